"""Whether a footnote speaks of the whole table, or of one thing such as the follow-up."""

from __future__ import annotations

import re
from collections.abc import Iterable

from transfer_itr.tables.table_one.statements import Format, formats_among_words, without_statistics

# Any other word may name a covariate, or a group of them.
_GENERAL = re.compile(
    r"(value|variable|characteristic|statistic|result|figure|measure(ment)?|estimate|parameter"
    r"|covariate|factor|cell|one|note|table|column|row|line|demographic|patient|participant"
    r"|subject|bracket|distribution|item|case|other)s?|data|entries|summar(y|ies)|people|all"
    r"|continuous(ly)?|categori(cal|es)|quantitative|qualitative|numeric(al)?|binary|dichotomous"
    r"|discrete|nominal|ordinal|(non)?(normal(ly)?|parametric)|skewed|symmetric(al)?|distributed"
    r"|baseline|descriptive|clinical|remaining|(un)?weighted|survey|sample|plus|minus|missing"
    r"|(present|express|report|display|describ|summari[sz]|list|provid|indicat|denot|represent"
    r"|stat|us|not|giv|calculat|includ)(e?[sd]?|ing)|given|show[ns]?|parenthes[ei]s|respectively"
    r"|are|is|w(as|ere)|be|as|by|in|of|for|with|the(ir|se)?|this|an?|and|or|not?n?|either|both"
    r"|we|which|that|here|each|form(at)?|while|whereas|otherwise|unless|at"
    r"|study|population|cohort|registry|features|specified|[a-fn]"  # A letter may mark a footnote.
)
_ASIDE = re.compile(
    r"\b(unless|if|when|where)\b[^,]*,|(?<=characteristics )(of|by|at|in|for)\b[^,]*"
    r"|\bcompared\b.*?(,|\band\b|$)"
)
# What follows a format is about something else from here on.
_END = re.compile(
    r"[,;.](?! for)|: ?p\b|\b(and|or|while|whereas|unless|if|when|where|as|compared|according"
    r"|depending|based|using|with|from|among)\b"
)
# How people's values were obtained, as in "imputed by the median" or "the mean of two readings".
_METHOD = re.compile(
    r"\b(imputed|replaced|substituted|filled|set|cent(e?red)|split|cut|dichotomi[sz]ed)( \w+){0,3} "
    r"(by|with|to|at|on|using|around) (\w+ ){0,2}(mean|median)\b"
    r"|\b(mean|median)[ -](value )?(imput|substitut|split|cent(e?r)(ed|ing))\w*"
    r"|(?<!geometric )\b(mean|average|median)( values?)? of (the )?(last |first )?"
    r"(two|three|four|five|six|several|both|repeated)\b"
)
# A statistic's value, as in "median 63" or "was 63", and unlike the number of people in "of 388".
_VALUE = re.compile(
    r"^( value)?[,:=]? ?(of )?-?\d[\d.,]*(?![\d.,]?\d| (\w+ )?(patient|participant|subject"
    r"|people|value|missing|wom[ae]n|m[ae]n\b|child|case|observation|individual|respondent|per\b))"
    r"|^[^,;.]*\b(was|were|follow-up):? -?\d"
)
_VALUES = re.compile(r"^[)\]]*(:| of| ?=|[^,;.]* (was|were))? ?-?[\d.]+ ?[(\[±] ?-?\d")
_NUMBER = re.compile(r"(?<![\w-])\d")


def without_mentions(note: str) -> str:
    """Leave out statistics that state no format: a method's, and those given with their values."""
    note = _METHOD.sub("…", note)
    mentions = {
        (len(before), len(note) - len(after))
        for stated, before, after in formats_among_words(note, is_note=False)
        if not stated.is_implied
        and _has_values(stated, note[len(before) : len(note) - len(after)], after)
    }
    for start, end in sorted(mentions, reverse=True):
        note = f"{note[:start]}…{note[end:]}"
    return note


def _has_values(stated: Format, words: str, after: str) -> bool:
    """Tell statistics with values after them, or between them, as in "mean 63 (SD 9)"."""
    if not stated.slots[1:]:
        return bool(_VALUE.search(after))
    is_interleaved = _NUMBER.search(without_statistics(words)) and re.match(r"[ ,:=]*-?\d", after)
    return bool(is_interleaved or _VALUES.search(after))


def lone_formats(clause: str, names: Iterable[str]) -> list[Format]:
    """Return what a clause states, even by one word, of nothing but the lines with these names."""
    for name in names:
        clause = re.sub(rf"\b{re.escape(name)}s?( (level|concentration|score)s?)?\b", " ", clause)
    return general_formats(clause, is_note=False)


def general_formats(clause: str, *, is_note: bool = True) -> list[Format]:
    """Return the formats of a clause whose subject is general, such as "values", or absent."""
    return [
        stated
        for stated, before, after in formats_among_words(clause, is_note=is_note)
        if _is_general(_subject(before)) and _is_general(_END.split(after)[0])
    ]


def _subject(before: str) -> str:
    """Leave out asides, and what an earlier format was "for"."""
    words = without_statistics(_ASIDE.sub("", before), "@")
    return re.sub(r"@\W*for\b.*?(,|\band\b|\bor\b|$)", " ", words)


def _is_general(text: str) -> bool:
    return all(map(_GENERAL.fullmatch, re.findall(r"[^\W\d_]+", without_statistics(text))))
