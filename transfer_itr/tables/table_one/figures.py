"""The readings of one cell of a published table, such as "61.2 (9.8)" or "2255 (55%)"."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from itr_core.errors import InputWarning, warn
from transfer_itr.tables.numbers import assumed_decimal, decimal_marks, is_ambiguous, to_number
from transfer_itr.tables.table_one.layout import Table
from transfer_itr.tables.table_one.statements import Format, formats_in, without_statistics

_SIGN = r"(?:(?<![\d%)\]])(?<![\d%] )-)?"  # After a number, a dash joins two.
_EXPONENT = r"(?:e[-+]?\d{1,3})?"
_PLAIN = rf"{_SIGN}(?:\d*\.\d+|\d+){_EXPONENT}"
_NUMBERS = {
    ".": [
        rf"{_SIGN}[1-9]\d{{0,2}}(?:[, ']\d{{3}})+(?!\d|,\d)(?:\.\d+)?|{_PLAIN}",
        # In brackets, "100,200" may also be two numbers.
        rf"^{_SIGN}[1-9]\d{{0,2}}(?:[, ']\d{{3}})+(?!\d|,\d)(?:\.\d+)?|{_PLAIN}",
    ],
    ",": [rf"{_SIGN}(?:[1-9]\d{{0,2}}(?:[. ']\d{{3}})+(?![\d.])(?:,\d+)?|\d+,\d+|\d+){_EXPONENT}"],
}
_LARGEST = 1e100  # Its square is still a number.
_PAIRS = {"range": ("min", "max"), "ci": ("low", "high"), "iqr": ("q1", "q3")}
# All that a cell may be when nothing says what it is.
_MEASURES = "mean; median; mean sd; mean se; median iqr; median range; mean range; mean ci"
_MEASURES += "; median ci; mean sd range; mean se range; median iqr range"
_SHARES = "count; percent; proportion; count percent; percent count; count total; count proportion"
_SHARES += "; count total percent; percent count total; percent se; percent ci; count percent ci"
_SHARES += "; proportion sd"
_POSSIBLE = {
    is_share: [Format(tuple(each.split())) for each in text.split(";")]
    for is_share, text in ((False, _MEASURES), (True, _SHARES))
}


class Number(NamedTuple):
    """A figure, the ``unit`` of its last digit, and the marks ``before`` and ``after`` it."""

    value: float
    unit: float
    before: str = ""
    after: str = ""

    @property
    def is_percent(self) -> bool:
        """Whether it has a percent sign."""
        return self.after.lstrip().startswith("%")


class Reading(NamedTuple):
    """A cell's ``figures`` under a ``format``; ``is_stated`` if the table names that format."""

    format: Format
    figures: dict[str, Number]
    is_stated: bool = False

    def values(self, names: Iterable[str]) -> dict[str, float]:
        """Return those of some figures that it has."""
        return {name: self.figures[name].value for name in names if name in self.figures}


class Scope(NamedTuple):
    """The formats that one place states. One that is not the line's own ``is_general``."""

    formats: list[Format]
    is_general: bool = False


class Style(NamedTuple):
    """A table's possible decimal ``marks``; whether it gives ``pairs`` in brackets anywhere."""

    marks: str
    pairs: bool
    has_fractional_counts: bool


def style_of(table: Table, separator: str | None, decimal: str | None) -> Style:
    """Find what all the cells together show."""
    cells = [cell.text for line in table.lines for cell in line.cells]
    leading = [found[0] for text in cells if (found := re.match(r"[\d.,]*\d", text))]
    inner = [each for text in cells for each in re.findall(r"[\d.,]+", text) if "," not in each]
    percents = [each for text in cells for each in re.findall(r"\((\d+,\d+) ?%", text)]
    proved = (
        "".join(decimal_marks([*leading, *inner, *percents])) or "," * table.has_thousands_points
    )
    has_points = separator == "," or (separator != ";" and not any("," in text for text in cells))
    marks = decimal or proved or ("." if has_points else ".,")
    if has_points and separator != "," and not (decimal or proved):
        for cell in list(filter(is_ambiguous, inner))[:1]:
            warn(f"{table.name}: {assumed_decimal(cell)}", InputWarning)
    # A range that a label states says nothing of how the table writes an IQR.
    texts = [
        cell.text
        for line in table.lines
        for cell in line.cells
        if not any({"range", "ci", "other"} & set(each.slots) for each in formats_in(line.label))
    ]
    pairs = any(
        {len(each) for each in _split(text, marks)} == {3} for text in texts if "/" not in text
    )
    return Style(marks, pairs, table.has_fractional_counts)


def _split(text: str, marks: str) -> list[list[Number]]:
    """Return each way to split a cell into numbers; none if it holds anything else."""
    found: list[list[Number]] = []
    text = re.sub(r"(^|[(\[,;]|to) ?- (?=[\d.])", r"\1-", text)  # A minus sign may stand apart.
    for mark in marks:
        for pattern in _NUMBERS[mark]:
            parts = re.split(f"({pattern})", text, flags=re.ASCII)
            gaps = parts[::2]
            numbers = [_number(each, mark, *gaps[k : k + 2]) for k, each in enumerate(parts[1::2])]
            is_plain = not re.search(r"[^\s()\[\]%±/,;:<>=-]", "".join(gaps).replace("to", ""))
            is_finite = all(abs(each.value) < _LARGEST and each.unit for each in numbers)
            if numbers and is_plain and is_finite and numbers not in found:
                found.append(numbers)
    return found


def _number(text: str, mark: str, before: str, after: str) -> Number:
    digits, _, power = text.partition("e")
    value, unit = to_number(text, mark), f"1e{int(power or 0) - len(digits.partition(mark)[2])}"
    return Number(math.nan if value is None else value, float(unit), before, after)


def readings(text: str, scopes: Sequence[Scope], style: Style, is_share: bool) -> list[Reading]:
    """Return what a cell may be, by the first of the ``scopes`` that states a format which fits."""
    if inline := formats_in(re.sub(r"[\d%]", " ", text)):  # As in "61 (SD 9.8)".
        text = re.sub("[a-z][a-z.]*", lambda word: without_statistics(word[0]), text)
        scopes = [Scope(inline), *scopes]
    if re.search(r"(?<![\d%] )(?<![\d%])-[\d.,]*\d -[\d.]", text):
        raise ValueError("its last dash may be a minus sign, or may join two figures, as 'to' does")
    if not (splits := _split(text, style.marks)):
        raise ValueError("it is not a figure such as 61.2 (9.8), 81 [72-90] or 2255 (55%)")
    named: set[str] = set()  # What an earlier scope says, short of a whole format.
    rivals: list[Reading] = []  # What a footnote says against that: "mean" may be part of a name.
    for formats, is_general in scopes:
        own = list(_of_family(formats, is_share))
        if is_general and not is_share and named & {"mean", "median"}:
            rivals += [e for e in _fitting(own, splits, is_share) if len(e.figures) > 2]
        fitting = [
            each._replace(is_stated=True)
            for each in _fitting(own, splits, is_share)
            if named <= set(each.format.slots)
            and (not is_general or _looks_as_stated(each))
            and not (is_share and each.format.is_implied and not _is_usual(each, style))
        ]
        if fitting:
            return _closest(fitting, style, is_general)
        if own and not is_general:
            if not is_share and all(len(each.slots) > 1 for each in own):
                raise ValueError(f"its figures do not fit {own[0]}, which is stated for it")
            named |= {each.slots[0] for each in own if len(each.slots) == 1}
    possible = [each for each in _fitting(_POSSIBLE[is_share], splits, is_share) if _is_whole(each)]
    found = [
        each for each in possible if named <= set(each.format.slots) and _is_usual(each, style)
    ]
    if not found:
        kind = "a count or a share" if is_share else "a mean or a median"
        raise ValueError(
            f"it cannot be {kind}" + f", with a {' and '.join(sorted(named))}" * bool(named)
        )
    return found + rivals


def _of_family(formats: Iterable[Format], is_share: bool) -> Iterator[Format]:
    """Keep the formats for a covariate's kind. The mean of 0 and 1 is a proportion."""
    for each in formats:
        if each.is_share == is_share:
            yield each
        elif is_share and each.slots[0] == "mean":
            yield each._replace(slots=("proportion", *each.slots[1:]))


def _fitting(
    formats: Iterable[Format], splits: list[list[Number]], is_share: bool
) -> Iterator[Reading]:
    for each in formats:
        for numbers in splits:
            for names in _names(each.slots, numbers):
                figures = dict(zip(names, numbers, strict=False))
                reading = Reading(each, figures)
                is_possible = _share_is_possible if is_share else _measure_is_possible
                if is_possible(reading) and (_is_whole(reading) or not each.is_implied):
                    yield reading


def _names(slots: Sequence[str], numbers: list[Number]) -> Iterator[list[str]]:
    """Name a cell's numbers. It may stop short of its format, or add a bracket to it."""
    count = len(numbers)
    is_margin = "ci" in slots and count > 1 and "±" in numbers[1].before  # Half of the interval.
    for has_width in (False, True)[: 1 + ("iqr" in slots)]:
        names: list[str] = []
        for k, slot in enumerate(slots):
            own = ("width",) if slot == "iqr" and has_width else _PAIRS.get(slot, (slot,))
            own = ("other",) if slot == "ci" and is_margin else own
            names += [f"other {k}" if name == "other" or name in names else name for name in own]
            if len(names) == count and not (slot == "q1" and "q3" in slots):
                yield names
                break
        else:
            starts = numbers[1 : len(names) + 1 : max(len(names) - 1, 1)]
            if 1 < len(names) < count and all(re.search(r"[(\[±]", n.before) for n in starts):
                yield names


def _is_whole(reading: Reading) -> bool:
    """Tell whether a cell has a figure for every part of its format."""
    last, names = reading.format.slots[-1], set(reading.figures)
    if last == "other":
        return f"other {len(reading.format.slots) - 1}" in names
    return (
        last in names
        or _PAIRS.get(last, ("",))[-1] in names
        or (last == "iqr" and "width" in names)
    )


def _is_usual(reading: Reading, style: Style) -> bool:
    """Rule out, where no format is stated, what no one writes."""
    figures = reading.figures
    second = next(iter(list(figures.values())[1:]), None)
    if second and "±" in second.before and not {"sd", "se"} & set(figures):
        return False
    return "count" not in figures or figures["count"].unit == 1 or style.has_fractional_counts


def _share_is_possible(reading: Reading) -> bool:
    figures = reading.figures
    most = {"percent": 100, "row": 100, "proportion": 1, "sd": 0.51}
    most |= {"count": figures["total"].value} if "total" in figures else {}
    for name, number in figures.items():
        if number.is_percent and name in ("count", "total", "proportion"):
            return False
        if ("/" in number.before) != (name == "total") or (name == "total" and not number.value):
            return False
        if re.search("[<>]", number.before) and name != "percent":  # "<5" people is no count.
            return False
        if not 0 <= number.value <= most.get(name, math.inf):
            return False
    if "se" in figures and figures["se"].is_percent and not next(iter(figures.values())).is_percent:
        return False
    # Under "n (%)", a lone figure could be either.
    return len(figures) > 1 or len(reading.format.slots) == 1 or "count" not in reading.format.slots


def _measure_is_possible(reading: Reading) -> bool:
    first, *rest = reading.figures.values()
    if rest and rest[0].is_percent and not first.is_percent and "other 1" not in reading.figures:
        return False  # That is a count with its percentage.
    if rest and {"mean", "median"} & set(reading.figures):
        # Two figures that no bracket parts are the ends of something.
        apart = r"[(\[±]" if "width" in reading.figures else r"[(\[±,;]|^\s+$"
        if not re.search(apart, rest[0].before):
            return False
    return not any(re.search("[/<>]", each.before) for each in (first, *rest))


def _looks_as_stated(reading: Reading) -> bool:
    """Tell whether a cell has a spread, and a plus-minus sign, just if its format has."""
    _, *rest = reading.figures.values()
    opens = reading.format.opens
    if not rest:  # Among means with SDs, a lone figure may be a median.
        return reading.format.slots[0] not in ("mean", "median") or _is_whole(reading)
    return not opens or (opens == "±") == ("±" in rest[0].before)


def _closest(found: list[Reading], style: Style, is_general: bool) -> list[Reading]:
    """Among several stated formats, prefer those that the cell and the table bear out."""

    def opens_alike(reading: Reading) -> bool:
        _, *rest = reading.figures.values()
        return bool(rest and reading.format.opens and reading.format.opens in rest[0].before)

    tests = [
        lambda each: is_general or _is_whole(each),
        opens_alike,
        lambda each: not (style.pairs and "width" in each.figures),
        lambda each: "count" not in each.figures or each.figures["count"].unit == 1,
    ]
    for test in tests:
        found = list(filter(test, found)) or found
    return found
