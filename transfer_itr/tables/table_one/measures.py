"""A measurement's published figures: one reading of each cell, checked against the others."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from itr_core.data.columns import Column
from itr_core.display import joined
from itr_core.errors import InputWarning, warn
from transfer_itr.tables.table_one.figures import Number, Reading, Scope, readings
from transfer_itr.tables.table_one.headers import is_count
from transfer_itr.tables.table_one.labels import Entry
from transfer_itr.tables.table_one.layout import Cell, Line, LineError
from transfer_itr.tables.table_one.reader import Reader
from transfer_itr.tables.table_one.rows import WHOLE_NUMBER
from transfer_itr.tables.table_one.statements import (
    CENTRES,
    is_statistic_label,
    leads,
    names_a_statistic,
)
from transfer_itr.tables.table_one.unread import check_scale, check_unread_words

USED = {
    "mean": "mean",
    "sd": "SD",
    "median": "median",
    "q1": "lower quartile",
    "q3": "upper quartile",
}
_WORDS = USED | {"min": "minimum", "max": "maximum"}
_ORDERS = [("min", "q1", "median", "q3", "max"), ("min", "mean", "max")]
_COUNTS = {"count", "percent"}
_KINDS = (CENTRES, {"sd", "se", "ci", "range", "iqr"})  # Two of one kind contradict each other.
_SLOTS = {"low": "ci", "min": "range", "q1": "iqr", "width": "iqr"}
_IF_CODES = "If the trial's numbers are codes, name the column with --categorical"


def read_measure(
    reader: Reader, column: Column, entries: Sequence[Entry]
) -> Iterator[tuple[Entry, dict[str, float]]]:
    """Yield the figures of each line."""
    known: dict[str, Number] = {}
    for given in entries:
        entry, figures = _as_one_cell(reader, column, given), dict[str, Number]()
        for cell in entry.line.cells:
            own = _read_cell(reader, column, entry, cell)
            if twice := [name for name in USED if name in own and name in figures]:
                problem = f"two of its columns give the {USED[twice[0]]}. Correct their headers"
                raise LineError(reader.table, entry.line, problem)
            figures |= own
        problems = [
            *_against_headers(reader, column, entry, figures),
            *_disagreements(figures, known),
            *_impossibilities(known := known | figures, reader.table.size),
        ]
        if problems:
            raise LineError(reader.table, entry.line, problems[0])
        check_scale(reader, column, entry)
        check_unread_words(reader, column, entry, figures)
        yield entry, {name: number.value for name, number in figures.items()}


def _as_one_cell(reader: Reader, column: Column, entry: Entry) -> Entry:
    """Join a mean and its SD that stand under headers such as n and %, as some journals do."""
    line = entry.line
    if not all(leads(cell.header) and leads(cell.header) <= _COUNTS for cell in line.cells):
        return entry
    first, *rest = (cell.text for cell in line.cells)
    cell = Cell("", first + "".join(f" ({text.strip('()')})" for text in rest))
    merged = entry._replace(line=replace(line, cells=(cell,)))
    own = [
        f
        for scope in reader.scopes.of(column, merged, cell)
        if not scope.is_general
        for f in scope.formats
    ]
    # Beside a heading, a lone n counts those with a value.
    is_measure = rest or is_statistic_label(line.level or line.label)
    return merged if is_measure and not all(each.is_share for each in own) else entry


def _read_cell(reader: Reader, column: Column, entry: Entry, cell: Cell) -> dict[str, Number]:
    line, scopes = entry.line, reader.scopes.of(column, entry, cell)
    says = (cell.header, line.statistic, line.level, line.label)
    count = re.fullmatch(rf"({WHOLE_NUMBER})([.,]0{{1,2}})?", cell.text)
    if count and any(names_a_statistic(text) and is_count(text) for text in says):
        return {"count": Number(float(re.sub(r"\D", "", count[1])), 1)}
    near = [each for scope in scopes if not scope.is_general for each in scope.formats]
    is_stated_near = not all(each.is_share for each in near)
    # "(%)" alone may be a unit.
    if not is_stated_near and re.search(r"\b(n|no\.|number)\W+%", " ".join(says[1:])):
        raise LineError(reader.table, line, f"it counts people. {_IF_CODES}")
    found = reader.readings(column, entry, cell, is_share=False)
    if any("geometric" in each.figures for each in found):
        problem = "a geometric mean cannot be balanced. Give the mean or the median"
        raise LineError(reader.table, line, problem)
    distinct: dict[object, Reading] = {}
    for each in found:
        distinct.setdefault(tuple(each.values(USED).items()), each)
    rivals = [] if is_stated_near or reader.scopes.is_given else _as_a_count(reader, cell)
    if len(distinct) + len(rivals) > 1:
        raise reader.two_readings(column, line, [*distinct.values(), *rivals])
    if not (is_stated_near or reader.scopes.is_given):
        _check_unplaced(reader, line, cell, found[0])
    # Only what every reading has is known.
    return {k: v for k, v in found[0].figures.items() if all(e.figures.get(k) == v for e in found)}


def _check_unplaced(reader: Reader, line: Line, cell: Cell, taken: Reading) -> None:
    """Point out a footnote that fits the cell too, since it may use another name for the line."""
    with suppress(ValueError):
        scope = Scope(reader.scopes.unplaced, is_general=True)
        for each in readings(cell.text, [scope], reader.style, is_share=False)[:1]:
            is_unlike_the_rest = reader.style.pairs and "width" in each.figures
            if (
                each.is_stated
                and each.values(USED) != taken.values(USED)
                and not is_unlike_the_rest
            ):
                warn(
                    f"{reader.table.name}, row {line.row}: {line.as_typed!r} is read as "
                    f"{taken.format}. A footnote gives {each.format} for something that no line "
                    "names; if this line is meant, say so in its label.",
                    InputWarning,
                )


def _as_a_count(reader: Reader, cell: Cell) -> list[Reading]:
    """Return a reading as a count with its percentage, if the table's size bears one out."""
    with suppress(ValueError):
        for each in readings(cell.text, [], reader.style, is_share=True):
            if (size := reader.table.size) and each.format.slots == ("count", "percent"):
                count, percent = each.figures.values()
                if abs(100 * count.value / size - percent.value) <= percent.unit / 2:
                    return [each]
    return []


def _against_headers(
    reader: Reader, column: Column, entry: Entry, read: dict[str, Number]
) -> Iterator[str]:
    """Say where the headers of a line's several columns contradict what is stated for the line."""
    if len(cells := entry.line.cells) < 2:
        return
    headless = reader.scopes.of(column, entry, cells[0]._replace(header=""))
    near = (each for each in headless if not each.is_general)
    measures = ([f for f in each.formats if f.slots[0] in CENTRES] for each in near)
    stated = next(filter(None, measures), [])
    slots = {_SLOTS.get(name, name) for name in read}

    def contradicts(own: set[str]) -> bool:
        return any(own & kind and slots & kind and not own & slots & kind for kind in _KINDS)

    if stated and all(contradicts({_SLOTS.get(slot, slot) for slot in f.slots}) for f in stated):
        headers = joined([repr(cell.header) for cell in cells])
        yield f"it is stated to be {stated[0]}, but its columns say {headers}. Correct one"


def _disagreements(own: dict[str, Number], earlier: dict[str, Number]) -> Iterator[str]:
    """Say where a line contradicts itself, or an earlier line."""
    read = set(own) & {"mean", "median"}
    for name in (name for name in USED if name in own and name in earlier):
        if abs(own[name].value - earlier[name].value) > max(own[name].unit, earlier[name].unit) / 2:
            yield f"it gives a second {USED[name]}. Remove the line that is not meant. {_IF_CODES}"
    if "low" in own and read and not own["low"].value <= own[min(read)].value <= own["high"].value:
        yield "the interval does not hold the estimate. Correct it, or its label"


def _impossibilities(known: dict[str, Number], size: int | None) -> Iterator[str]:
    """Say what no sample could give, allowing for rounding."""
    value, remedy = {k: each.value for k, each in known.items()}, ". Correct it, or its label"
    slack = max((each.unit for k, each in known.items() if k != "count"), default=0)

    def gap(lower: str, upper: str) -> float:
        return value[upper] - value[lower] if lower in value and upper in value else math.nan

    if any(value.get(name, 0) < 0 for name in ("sd", "se", "width")):
        yield "a spread cannot be negative" + remedy
    for order in _ORDERS:
        for lower, upper in pairwise(name for name in order if name in value):
            if gap(lower, upper) < -abs(known[lower].unit - known[upper].unit) / 2:
                yield f"the {_WORDS[lower]} is above the {_WORDS[upper]}" + remedy
    if size and value.get("count", 0) > size:
        yield f"it counts more people than the table's {size:,}" + remedy
    # In any sample the mean is within 1 SD of the median, the quartiles are within √8 SD of each
    # other, and the range is at least √2 SD.
    sd = value.get("sd", math.nan)
    if any(
        sd < least - 1.5 * slack for least in (abs(gap("mean", "median")), gap("q1", "q3") / 8**0.5)
    ):
        yield "the SD is too small for that median or those quartiles, so it may be an SE" + remedy
    if sd > gap("min", "max") / 2**0.5 + 1.5 * slack:
        yield "the SD is too large for the range" + remedy
