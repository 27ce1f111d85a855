"""The formats that a label, a header or a footnote states, such as "median (IQR)" or "n (%)"."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

_CENTILE = r"(?: (?:per)?centiles?)?"
# Where two could start at one place, the earlier wins.
_WORDS = {
    "geometric": r"geometric means?|geo\.? ?mean",
    "ci": r"(?:\d\d ?% ?)?(?:cr?i|ui|(?:confidence|credible|uncertainty) (?:interval|limit)s?)",
    "iqr": r"inter-? ?quartile(?: ranges?| intervals?)?|iqrs?",
    "q1": rf"q1|p25|quartile 1(?=\W+quartile 3)|25(?:th|%){_CENTILE}"
    r"|25(?=(?:\W{1,3}| and | to )75(?:th|%| (?:per)?centile))"
    r"|(?:lower|first|1st)(?: qu\w*\.?|(?=\W{1,3}(?:and )?(?:upper|third|3rd) qu))",
    "q3": rf"q3|p75|75(?:th|%| (?:per)?centiles?){_CENTILE}|(?:upper|third|3rd) qu\w*\.?"
    r"|(?:(?<=1, )|(?<=1-))quartile 3",
    "quartiles": r"quartiles",
    "median": r"m[eé]dian[aes]?(?! household| nerve)|mdn|^(?:p50|q2|50%)$",
    "range": r"ranges?|extremes|(?:min(?:imum)?\.?|lowest)\W{1,3}(?:to |and )?"
    r"(?:max(?:imum)?|highest)",
    "se": r"(?:std?\.? ?err\w*\.?|standard errors?|sems|(?:(?<=±)|(?<=± ))ses|s\.?e\.?m?\.?)"
    r"(?: (?:of )?(?:the )?mean|\(mean\))?",
    "sd": r"std?\.? ?dev\w*\.?|standard deviations?|[eé]cart.type|standardabweichung|std"
    r"|s\.?ds?\.?",
    "other": rf"%? ?cv ?%?|mad|variance|\d\d?(?:\.5)?th{_CENTILE}|p\d\d?|^m(?:in|ax)(?:imum)?\.?$"
    r"|\d\d?(?:\.5)?(?=\W{1,3}\d\d(?:\.5)?(?:th)? (?:per)?centile)|\d\d(?:\.5)? (?:per)?centiles?"
    r"|inter-? ?decile(?: ranges?)?|idr|[23] ?sds?|min(?=[;,] ?q1)|(?<=q3[;,] )max"
    r"|(?<=[(\[])\d\d?(?:\.5)?%(?=\W{1,3}\d)|(?:(?<=%, )|(?<=%[,-]))\d\d(?:\.5)?%",
    "mean": r"means?(?! (?:arterial|corpuscular|platelet|cell))|average|avg|mittelwert|moyenne"
    r"|m(?= ?[(±] ?sd)",
    "total": r"(?:(?<=[n.]/)|(?<=no/)|(?<=n / ))(?:total(?: no\.?| n)?|no\.?|n)",
    "count": r"(?<!y/)n(?! ?=|/[ay])|no\.|no(?= ?/ ?(?:total|n\b))|numbers?|counts?|obs"
    r"|frequenc(?:y|ies)|freq\.?",
    "row": r"row (?:%|percent\w*)",
    "percent": r"per ?cent(?:ages?|s)?%?|pct|%",
    "proportion": r"proportions?|prop|shares?|fraction",
}
_TOKEN = re.compile(
    "|".join(rf"(?<![a-z0-9])(?P<{slot}>{words})(?![a-z0-9])" for slot, words in _WORDS.items())
)
_PERCENT = r"(?:%|per ?cent|pct)"
# A count and the share that it is given with, as in "n (%)", "N %" or "No. (valid percent)".
COUNT_WITH_SHARE = (
    rf"\b(?:n|no\.?|number) ?(?:{_PERCENT}|[(\[][^()\[\]]*{_PERCENT}[^()\[\]]*[)\]]?)"
)
CENTRES = {"mean", "median", "geometric"}
_SPREADS = {"sd", "se", "ci", "range", "iqr", "q1", "q3", "other"}
# What may follow each figure that can open a cell.
_FOLLOWERS = {
    "mean": _SPREADS,
    "median": _SPREADS,
    "geometric": _SPREADS,
    "count": {"total", "percent", "proportion", "row", "se", "ci"},
    "percent": {"count", "total", "se", "ci"},
    "proportion": {"count", "total", "se", "sd", "ci"},
    "q1": {"q3"},
}
_IMPLIED = {"sd": "mean", "se": "mean", "iqr": "median", "q1": "median"}
_BREAK = re.compile(r"[;:]|\.\s|\b(?:or|for|unless|except)\b")
_FILLER = (
    r"\b(?:or|and|to|of|patients|people|participants|subjects|(?:un)?weighted|column"
    r"|non-missing)\b"
)
_SHOWN = {
    "count": "n",
    "total": "N",
    "percent": "%",
    "row": "row %",
    "other": "another figure",
    "geometric": "geometric mean",
    **{slot: slot.upper() for slot in ("sd", "se", "ci", "iqr", "q1", "q3")},
}


class Format(NamedTuple):
    """What a cell's figures are, in order, and what ``opens`` the second: "(", "[", "±" or "".

    It ``is_implied`` if only its bracket was named, as in "Age (SD)" or "Smoker (%)".
    """

    slots: tuple[str, ...]
    opens: str = ""
    is_implied: bool = False

    @property
    def is_share(self) -> bool:
        """Whether it counts people, and does not describe a measurement."""
        return self.slots[0] in ("count", "percent", "proportion", "row")

    def __str__(self) -> str:
        first, *rest = (_SHOWN.get(slot, slot) for slot in self.slots)
        if rest[:1] == ["N"]:
            first, rest = "n/N", rest[1:]
        return first + f" ({', '.join(rest).replace('n, N', 'n/N')})" * bool(rest)


def formats_in(text: str, *, is_note: bool = False) -> list[Format]:
    """Return the formats that some folded text states.

    A footnote also mentions statistics in passing, and spells out abbreviations. So a single word
    counts there only where it ends a clause, as in "Values are means."
    """
    return list(dict.fromkeys(each for each, _, _ in formats_among_words(text, is_note=is_note)))


def formats_among_words(text: str, *, is_note: bool) -> Iterator[tuple[Format, str, str]]:
    """Yield each format with the text before it and after it."""
    for slots, opens, before, after in _runs(text):
        bracketed = before.rstrip().endswith(("(", "["))
        if slots[0] in _IMPLIED and (not is_note or re.search("parenthes|bracket", before)):
            implied = Format((_IMPLIED[slots[0]], *slots), opens * (slots[0] != "q1"), True)
            yield implied, before, after
        if slots == ("percent",) and bracketed:  # As in "Smoker (%)", over "140 (35)".
            yield Format(("count", "percent"), "(", True), before, after
        ends_clause = re.match(r"\s*($|[;.)]|,? (or|and|unless|for)\b|, (me|n\b))", after)
        if not is_note or (slots[0] not in _SPREADS and (len(slots) > 1 or ends_clause)):
            yield Format(slots, opens), before, after


def _runs(text: str) -> Iterator[tuple[tuple[str, ...], str, str, str]]:
    """Yield each run of statistics that make one format, its opening mark, and the text around."""
    slots, opens, start, end = list[str](), "", 0, 0
    for token in _TOKEN.finditer(text):
        slot, gap = str(token.lastgroup), text[end : token.start()]
        own = ["q1", "q3"] if slot == "quartiles" else [slot]
        is_other_spread = len(slots) > 1 and slot in _SPREADS and gap.strip(" ,") in ("or", "/")
        if slots and not is_other_spread and _continues(slots, own[0], gap):
            opens = opens if len(slots) > 1 else _opening(gap) or _opening(text[:start][-8:], "±")
            slots += [each for each in own if each not in slots or each == "other"]
        else:
            if slots:
                yield tuple(slots), opens, text[:start], text[end:]
            if is_other_spread:  # As in "mean (SD or SE)".
                slots = [slots[0], *own]
            else:
                slots, opens, start = own, "", token.start()
        end = token.end()
    if slots:
        yield tuple(slots), opens, text[:start], text[end:]


def _continues(slots: list[str], slot: str, gap: str) -> bool:
    gap = gap.replace("plus or minus", "±")
    if _BREAK.search(gap if len(slots) == 1 else gap.replace(";", ",")) or len(gap) > 40:
        return False
    if re.match(r" [\d.]+, ", gap):  # As in "median 63, range 20-95".
        return False
    if len(slots) > 1 and re.search(r"[)\]]", gap) and not re.search(r"[(\[]", gap):
        return False
    if slots == ["percent"] and gap.startswith((")", "]")):  # A unit, as in "Stenosis (%), n".
        return False
    if {slots[0], slot} == {"mean", "median"}:
        return gap.strip() in ("(", "[")
    return slot in _FOLLOWERS.get(slots[0], ())


def _opening(gap: str, among: str = "±([") -> str:
    gap = gap.replace("plus or minus", "±")
    return next((mark for mark in reversed(gap) if mark in among), "")


def leads(text: str) -> set[str]:
    """Return the first figure of each format that some text names."""
    return {each.slots[0] for each in formats_in(text) if each.is_share or not each.is_implied}


def without_statistics(text: str, stand_in: str = " ") -> str:
    """Return folded text without its names of statistics, or the brackets that they leave."""
    text = _TOKEN.sub(stand_in, text)
    for _ in range(2):  # As in "(mean (SD))".
        text = re.sub(r"[(\[][\s,;/±-]*[)\]]", " ", text)
    return " ".join(text.split()).strip(" ,;:/±-")


def names_a_statistic(text: str) -> bool:
    """Tell text such as "Mean (SD)" or "n (%)" from one that names a covariate or a level."""
    rest = re.sub(_FILLER, "", without_statistics(text))
    return bool(_TOKEN.search(text)) and not re.search(r"[\w<>≤≥]", rest)


def starts_with_count(text: str) -> bool:
    """Tell "n (col %)" or "No. (%)" from a level's name. After "n", any bracket will do."""
    return bool(re.match(rf"n ?[(\[]|{COUNT_WITH_SHARE}", text))


def is_statistic_label(text: str) -> bool:
    """Tell a label that names a statistic and perhaps its unit, as "Median (IQR), kg" does."""
    return names_a_statistic(text) or names_a_statistic(re.sub(r"( -|,) [^,()]{1,15}$", "", text))
