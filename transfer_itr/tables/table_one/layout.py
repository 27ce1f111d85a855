"""The parts of a published table: the lines of one column of people, their number, and notes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

from itr_core.errors import InputWarning, warn
from transfer_itr.tables.layout import tidy
from transfer_itr.tables.sheet import Grid
from transfer_itr.tables.table_one.headers import Headers, is_count
from transfer_itr.tables.table_one.rows import (
    COMPOSITE,
    CORNER,
    EMPTY,
    LAYOUT,
    MARKS,
    SIZE,
    WHOLE_NUMBER,
    Row,
    is_figure,
    plain,
    rows_of,
)
from transfer_itr.tables.table_one.statements import names_a_statistic, without_statistics

_PEOPLE = r"patients|participants|people|persons|subjects|individuals|respondents|observations"
_SIZE_LABEL = re.compile(rf"(total|all|sample size|(un)?weighted|(total |all )?(of )?({_PEOPLE}))?")
_NUMBER = re.compile(r"\d{1,3}(?:,\d{3}){1,4}(?![\d.])|\d{1,15}(?:[.,]\d{1,15})?")


class Cell(NamedTuple):
    """A cell's plain ``text``, under its column's ``header``."""

    header: str
    text: str


@dataclass(frozen=True)
class Line:
    """A row. Without ``cells`` it is a heading. It may count those ``known``.

    Its cell under ``missing`` is a count in Python's tableone, and a percentage in R's. Its
    ``group_sums`` are the sums of each of its figures over the table's groups of people, and its
    ``row_totals`` are the figures for everyone, or else those sums.
    """

    row: int
    label: str
    level: str
    statistic: str
    cells: tuple[Cell, ...]
    known: int | None
    missing: str
    indent: int
    marks: frozenset[str]
    as_typed: str
    row_totals: tuple[float, ...]
    group_sums: tuple[float, ...]


class Note(NamedTuple):
    """A title or a footnote, with the ``mark`` that it starts with."""

    mark: str
    text: str


@dataclass(frozen=True)
class Table:
    """The ``lines`` of some ``people``, who number ``size`` if the table says.

    A size such as "4.000" shows that the table ``has_thousands_points``, and one such as "400.25",
    a sum of weights, that it ``has_fractional_counts``. It ``is_everyone`` unless the people are
    one group among several, to whom the column of the missing does not apply.
    """

    name: str
    lines: list[Line]
    notes: list[Note]
    size: int | None
    people: str
    has_unnamed_levels: bool
    has_thousands_points: bool
    has_fractional_counts: bool
    is_everyone: bool


class LineError(ValueError):
    """A line cannot be read as it stands."""

    def __init__(self, table: Table, line: Line, problem: str):
        super().__init__(f"{table.name}, row {line.row} ({line.as_typed[:200]!r}): {problem}.")


def read_layout(grid: Grid, chosen: str | None) -> Table:
    """Find the table's parts, for the ``chosen`` column of people."""
    rows = rows_of(grid)
    filled = [k for k, row in enumerate(rows) if any(map(is_figure, row.cells[1:]))]
    if not filled:
        raise ValueError(f"{grid.name} has no figures. {LAYOUT}")
    # A marked footnote may also stand in the middle, as where a table ran over a page.
    is_note = [k > filled[-1] or (k > filled[0] and _is_marked(row)) for k, row in enumerate(rows)]
    footnotes = list(compress(rows, is_note))
    titles, top, body = _top([row for row, own in zip(rows, is_note, strict=True) if not own])
    headers = Headers(grid.name, top, body)
    people = headers.choose(chosen)
    lines, sizes = list(_lines(body, headers, people)), _sizes(headers.over(people), "the header")
    is_fraction = False
    if line := _size_line(lines, bool(sizes)):
        lines.remove(line)
        text = line.cells[0].text
        if is_fraction := _is_fraction(text, lines):
            text = str(round(float(text.replace(",", ""))))
        sizes |= _sizes([f"n={text}"], f"row {line.row}")
        if (other := _size_line(lines[:1], True)) and other.cells[0].text != line.cells[0].text:
            warn(
                f"{grid.name}: the number of people is taken from {line.as_typed!r}, and not from "
                f"{other.as_typed!r}. Remove the line that is not meant.",
                InputWarning,
            )
    if not sizes and len(headers.people) == 1:
        sizes = _sizes([row.cells[0] for row in (*titles, *top)], "the title")
    if len(sizes) > 1:
        said = " and ".join(f"{size:,} in {where}" for size, where in sizes.items())
        raise ValueError(f"{grid.name} gives the number of people as {said}. Correct one.")
    notes = [each for row in (*titles, *footnotes) for each in _notes(row)] + [
        Note("", r.cells[0]) for r in top
    ]
    notes += [
        Note("", "weighted") for text in headers.over(people) if re.search(r"\bweighted", text)
    ]
    size = next((size for size in sizes if size > 1), None)
    points = any(re.search(r"\bn ?= ?\d{1,3}\.\d{3}\b", text) for text in headers.over(people))
    return Table(
        grid.name,
        lines,
        notes,
        size,
        people,
        headers.has_unnamed_levels,
        points,
        is_fraction,
        headers.is_everyone(people),
    )


def _is_marked(row: Row) -> bool:
    """Tell a row of text alone that starts with a footnote's mark."""
    return bool(MARKS.match(row.typed[0].strip())) and not set(row.cells[1:]) - set(EMPTY)


def _is_fraction(size: str, lines: list[Line]) -> bool:
    """Tell a size with decimals. "400.125" has them if the table's other points are decimal."""
    others = " ".join(cell.text for line in lines for cell in line.cells)
    has_decimals = re.search(r"\.\d\d?\b|\(\d+\.\d+%?\)", others)
    if re.fullmatch(r"[0-9]{1,3}\.[0-9]{3}", size):
        return bool(has_decimals) and not re.search(r"(^|[ (])\d+,\d\d?[ %)]", others)
    return bool(re.fullmatch(r"[0-9][0-9,]{0,18}\.[0-9]+", size))


def _top(rows: list[Row]) -> tuple[list[Row], list[Row], list[Row]]:
    """Split off the titles and the headers."""
    start = end = next(k for k, row in enumerate(rows) if set(row.cells[1:]) - set(EMPTY))
    while end < len(rows) - 1 and _is_header(rows[end], end == start):
        end += 1
    if end == start:  # There is no header, so a first row of its own may be a heading.
        return rows[:start], [], rows[max(start - 1, 0) :]
    return rows[:start], rows[start:end], rows[end:]


def _is_header(row: Row, is_first: bool) -> bool:
    corner, filled = row.cells[0], [cell for cell in row.cells[1:] if cell not in EMPTY]
    if corner in EMPTY or CORNER.match(corner):
        return bool(filled) and (is_first or not any(map(COMPOSITE.match, filled)))
    # Further down, "Sex | n (%)" is a heading.
    is_heading = len(filled) == 1 and names_a_statistic(filled[0]) and not is_first
    return bool(filled) and not any(map(is_figure, filled)) and not is_heading


def _notes(row: Row) -> Iterator[Note]:
    """Yield a row's footnotes, each of which may start with a mark."""
    whole = ", ".join(cell.strip() for cell in row.typed if cell.strip())
    # A footnote's number or letter, no longer raised.
    whole = re.sub(r"^\d(?=[A-Z])|\b[a-h](?=[A-Z][a-z])", "", whole)
    for text in re.split(rf"(?<=[.;,)]) +(?=(?:{MARKS.pattern}) ?\w)", whole):
        yield Note(mark[0] if (mark := MARKS.match(text)) else "", plain(text))


def _whole(text: str) -> int:
    return int(re.sub(r"\D", "", text))


def _column(rows: list[Row], j: int) -> set[str]:
    return {row.cells[j] for row in rows}


def _sizes(texts: list[str], where: str) -> dict[int, str]:
    return {_whole(found[1]): where for found in map(SIZE.search, texts) if found}


def _size_line(lines: list[Line], is_known: bool) -> Line | None:
    """Find a first line such as "n | 400"; or a last one, if nothing else gives the size."""
    is_level = any("y" in (line.label, line.level) for line in lines)
    may_be_last = (
        len(lines) > 1 and lines[-2].cells and not (is_known or is_level or lines[-1].indent)
    )
    for line in lines[:1] + lines[-1:] * bool(may_be_last):
        is_named = _SIZE_LABEL.fullmatch(without_statistics(line.label))
        is_measure = re.search("mean|median", line.label) or (
            line is not lines[0] and "%" in line.label
        )
        # Stata's dtable can put it under the headers, without a label.
        is_labelled = line.label or any(cell.text.endswith("%)") for cell in line.cells)
        if is_labelled and line.cells and is_named and not is_measure:
            return line if re.match(WHOLE_NUMBER, line.cells[0].text) else None
    return None


def _lines(body: list[Row], columns: Headers, people: str) -> Iterator[Line]:
    """Yield the rows, with just these people's figures."""
    headers, name = {j: columns.statement(j) for j in columns.people[people]}, ""
    for row in body:
        texts = {j: row.cells[j] for j in headers if row.cells[j] not in EMPTY}
        statistic = row.cells[columns.statistic] if columns.statistic else ""
        level = row.cells[columns.level] if columns.level else ""
        if columns.level and columns.level == columns.statistic:  # One column holds both.
            is_no = row.typed[columns.level].strip() == "N" and "y" in _column(body, columns.level)
            level, statistic = (
                ("", level) if names_a_statistic(level) and not is_no else (level, "")
            )
        if texts and all(names_a_statistic(t) and not is_figure(t) for t in texts.values()):
            if len(headers) > 1:  # Other headers, for the rows that follow.
                headers |= texts
            else:
                statistic = " ".join(texts.values())
            texts = {}
        known, counts = None, [j for j in texts if is_count(headers[j])]
        for j, found in ((j, SIZE.search(text)) for j, text in texts.items()):
            if found and found.start():  # As in "82 (14) [n = 388]".
                known, texts[j] = _whole(found[1]), texts[j][: found.start()].rstrip(" ;,")
        # Beside "140 (35%)", a column N counts everyone with a value.
        is_beside = any(re.search(r"\d.*[(\[±]", text) for text in texts.values())
        if counts and is_beside and re.fullmatch(WHOLE_NUMBER, texts[counts[0]]):
            known = _whole(texts.pop(counts[0]))
        if row.typed[0].isspace() and texts and not (columns.level or columns.statistic):
            name = "missing"  # R indents the level "" as it does any other.
        name, shown = row.cells[0] or name, (0, *filter(None, [columns.level]), *texts)
        # A logarithm is another quantity, wherever its unit is written.
        logs = [row.cells[j] for j in columns.units if re.search(r"\b(log|ln\b)", row.cells[j])]
        everyone, sums = _across(row, columns, people)
        yield Line(
            row=row.number,
            label=", ".join([name, *logs]),
            level=level,
            statistic=statistic,
            cells=tuple(Cell(headers[j], text) for j, text in texts.items()),
            known=known,
            missing=_missing(row, columns),
            indent=len(row.typed[0]) - len(row.typed[0].lstrip()),
            marks=frozenset(mark for j in shown for mark in MARKS.findall(row.typed[j])),
            as_typed=" | ".join(filter(None, (tidy(row.typed[j]) for j in shown))),
            row_totals=everyone or sums,
            group_sums=sums,
        )


def _missing(row: Row, columns: Headers) -> str:
    """Return the figure under the header Missing, with decimals if it is stated as a percentage."""
    cell = row.cells[columns.missing] if columns.missing else ""
    found = re.fullmatch(r"([0-9]{1,9}(\.[0-9]+)?)( ?%)?( ?\(.*\))?", cell)
    if not (columns.missing and found and float(found[1])):
        return ""
    is_percent = found[3] or ("%" in columns.of(columns.missing) and not found[4])
    return found[1] + ".0" * bool(is_percent and not found[2])


def _across(row: Row, columns: Headers, people: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return everyone's figures, and the sums over the groups, where written as these people's are.

    Everyone's may also be a count alone.
    """
    figures = {
        name: tuple(_value(each) for j in own for each in _NUMBER.findall(row.cells[j]))
        for name, own in columns.people.items()
    }
    if len(figures) == 1:
        return (), ()
    width, whole = len(figures[people]), list(filter(columns.is_everyone, figures))
    everyone = next((figures[name] for name in whole if len(figures[name]) in (1, width)), ())
    groups = [own for name, own in figures.items() if name not in whole and len(own) == width]
    return everyone, tuple(map(sum, zip(*groups, strict=True)))


def _value(text: str) -> float:
    return _whole(text) if re.fullmatch(WHOLE_NUMBER, text) else float(text.replace(",", "."))
