"""A published table's rows as plain text, and whether a file is such a table at all."""

from __future__ import annotations

import html
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from itr_core.data.columns import label
from transfer_itr.tables.layout import fold
from transfer_itr.tables.numbers import MISSING, Percentage
from transfer_itr.tables.sheet import Grid
from transfer_itr.tables.table_one.statements import COUNT_WITH_SHARE, formats_in, names_a_statistic

LAYOUT = "Use the columns variable, mean and sd, or rows like: Age, mean (SD) | 61.2 (9.8)."
EMPTY = (*MISSING, "-", "--")
MARKS = re.compile(r"[*†‡§¶]+|(?<!m)[¹²³⁴-⁹ᵃ-ᶻ]+")  # That link a footnote; m² is a unit.
CORNER = re.compile(r"(\w+ )?(variables?|characteristics?)|covariates?|column|name|term")
WHOLE_NUMBER = r"[1-9]\d{0,2}(?:[,. ']\d{3})+(?!\d)|\d{1,15}"
SIZE = re.compile(rf"[(\[]?\bn ?= ?({WHOLE_NUMBER})[^a-z)\]]*[)\]]?")
COMPOSITE = re.compile(r"-?[\d.,]+ ?%? ?[(\[±] ?-?\d(?!\+)")  # As "61 (9.8)" starts.
_FIGURE = re.compile(r"[\s(\[<>±-]*[.,]?\d|(mean|median) ?[=:]? ?-?[\d.]+ ?[(\[,±]")
_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 1000, 200, 500  # No Table 1 has more.


class Row(NamedTuple):
    """A row's cells as they were ``typed``, and as `plain` text."""

    number: int
    typed: list[str]
    cells: list[str]


def plain(text: str) -> str:
    """Fold a cell, without footnote marks, and with one spelling for each sign."""
    text = fold(MARKS.sub("", text).replace("·", ".").replace("—", " - "))
    return re.sub("[−–‐‑]", "-", text).replace("+/-", "±").replace("’", "'")


def bare(text: str) -> str:
    """Return a label without its units and statistics, as "age" of "Age (years), mean (SD)"."""
    ends = rf"[,;=]| - |(?<=[ (\[])(?:mean|median)\b|{COUNT_WITH_SHARE}|% \("
    name = re.split(ends, plain(text))[0]
    name = re.sub(r"\([^()]*\)?|\[[^][]*\]?|^(mean|median) |[:%)]| in years| yrs?$", "", name)
    return re.sub(r"[\s_.]+", " ", name).strip()


def is_figure(text: str) -> bool:
    """Tell a cell of figures from a header or a label, such as "95% CI" or "2019 (N=400)"."""
    if SIZE.search(text):
        return bool(COMPOSITE.match(text))
    return bool(_FIGURE.match(text)) and not (names_a_statistic(text) and re.search("[a-z]", text))


def _text(cell: Any) -> str:
    if isinstance(cell, Percentage):
        return f"{100 * cell:.10g}%"
    text = "" if cell is None else label(cell)[:_MOST_CHARACTERS]
    # R's table1 leaves HTML's entities, and R outside UTF-8 spells out a no-break space.
    text = re.sub(r"&[a-z]+;", lambda entity: html.unescape(entity[0]), text)
    text = re.sub(r'^"([^"]*)"$', r"\1", text.replace("<U+00A0>", " "))  # tableone's quote = TRUE.
    text = re.sub(r"^(?:as\.)?factor\(([\w.]+)\)$", r"\1", text)  # From a formula in R.
    # A dash or a bullet may stand for an indent.
    text = re.sub("^-  |^[-–] (?=[A-Za-z])|^• ?", "  ", text)
    text = re.sub(
        r"^(\s*)(?:No\.?|[Nn]) \(%\) (?:of )?(?!or |and )([a-z].*)", r"\1\2, n (%)", text
    )  # The BMJ's.
    # gtsummary marks bold and italic type so.
    return re.sub(r"^(\s*)_(.+)_$", r"\1\2", re.sub(r"(\*\*|__)(\S.*?)\1", r"\2", text))


def rows_of(grid: Grid) -> list[Row]:
    """Return the rows and the columns that hold anything, with the column of labels first."""
    typed = [(k, [_text(cell) for cell in cells[:_MOST_COLUMNS]]) for k, cells in grid.rows]
    typed = [(k, cells) for k, cells in typed if re.search(r"[^\s:=-]", "".join(cells))]
    if grid.separator and _lacks_corner([cells for _, cells in typed]):
        typed[0][1].insert(0, "")
    used = sorted({j for _, cells in typed for j, cell in enumerate(cells) if cell.strip()})
    typed = [(k, [cells[j] if j < len(cells) else "" for j in used]) for k, cells in typed]
    corners = (
        j for _, cells in typed[:5] for j, c in enumerate(cells) if CORNER.fullmatch(plain(c))
    )
    first, numbers = next(corners, None), [str(k) for k in range(len(typed) + 1)]
    # R and pandas may have numbered the rows.
    is_numbered = len(used) > 2 and [c[0] for _, c in typed[1:]] in (numbers[1:-1], numbers[:-2])
    start = int(is_numbered and first != 0)
    order = [*range(first or start, len(used)), *range(start, first or start)]
    typed = [(k, [cells[j] for j in order]) for k, cells in typed]
    rows = [Row(k, cells, list(map(plain, cells))) for k, cells in typed]
    top = [row for row in rows[:3] if not any(map(is_figure, row.cells[1:]))]
    for j in range(1, len(order)):
        holds_figures = any(names_a_statistic(r.cells[j]) or SIZE.search(r.cells[j]) for r in top)
        for row in rows:
            row.cells[j] = _without_currency(row.cells[j], holds_figures)
    return rows


def _without_currency(text: str, holds_figures: bool) -> str:
    """Return the figures of "$52,300 ($12,000)". A lone "$10" may be a level, and keep its sign."""
    if re.search(r"\d\.\d{3}\b", text):  # In an amount, that point may well mark thousands.
        return text
    figures = re.sub(r"[$€£¥] ?(?=-?\d)|(?<=\d) ?[$€£¥]", "", text)
    is_lone = holds_figures and re.fullmatch(r"-?[\d.,]+", figures)
    return figures if is_lone or COMPOSITE.match(figures) else text


def _lacks_corner(rows: list[list[str]]) -> bool:
    """Tell R's write.table, which puts no header over tableone's labels or over row numbers."""
    if len(rows) < 3 or {len(cells) for cells in rows[1:]} != {len(rows[0]) + 1}:
        return False
    corner, *names = (cells[0] for cells in rows)
    is_tableone = names[0] == "n" and bool(corner) and not CORNER.fullmatch(plain(corner))
    return is_tableone or names == [str(k) for k in range(1, len(rows))]


def is_published(grid: Grid, columns: Sequence[str], aliases: Sequence[str]) -> bool:
    """Tell a table with a row per covariate from one with a row per person and these columns."""
    if len(grid.rows) > _MOST_ROWS:
        return False
    names = (needed := set(map(plain, columns))) | set(map(plain, aliases))
    top = [[plain(_text(cell)) for cell in cells] for _, cells in grid.rows[:50]]
    is_people = any(
        _heads_people(cells, top[k + 1 :], needed, names) and not _is_heading(cells, top[:k])
        for k, cells in enumerate(top)
    )
    _refuse_labels_last(grid, names, is_people)
    if is_people:
        _refuse_turned(grid.name, top)
        return False
    rows = rows_of(grid)
    if not rows or len(rows[0].cells) < 2:
        return False
    labels = [bare(row.cells[0]) for row in rows]
    words = {word for each in labels for word in (each, *each.split())}
    is_headed = any(
        CORNER.fullmatch(cell) or (names_a_statistic(cell) and re.search("mean|median", cell))
        for row in rows[:3]
        for cell in row.cells
    )
    has_labels = any(re.search(r"[^\W\d]", each) for each in labels[len(labels) > 1 :])
    return has_labels and (is_headed or any(bare(name) in words for name in names))


def _is_heading(cells: list[str], above: list[list[str]]) -> bool:
    """Tell a lone label, such as "Sex", in a later column that is headed as that of the labels."""
    filled = [j for j, cell in enumerate(cells) if cell]
    return (
        len(filled) == 1
        and filled[0] > 0
        and any(CORNER.fullmatch(cell) for row in above for cell in row[filled[0] : filled[0] + 1])
    )


def _heads_people(
    cells: list[str], below: list[list[str]], needed: set[str], names: set[str]
) -> bool:
    """Tell a header that names a covariate from a line or a heading about that covariate."""
    has_figures = any(is_figure(cell) and not re.search("[a-z]{3}", cell) for cell in cells)
    if has_figures or (names.isdisjoint(cells) and names.isdisjoint(map(bare, cells[1:]))):
        return False
    if len(needed) > 1 and needed <= set(cells):
        return True
    # A published table may be split by one of its covariates.
    own = [j for j, cell in enumerate(cells) if cell in names or (j and bare(cell) in names)]
    if any(COMPOSITE.match(row[j]) for row in below for j in own if j < len(row)):
        return False
    is_whole = needed <= set(cells) and not needed.isdisjoint(cells[1:])
    return is_whole or any(cell not in EMPTY and not names_a_statistic(cell) for cell in cells[1:])


def _refuse_labels_last(grid: Grid, names: set[str], has_header: bool) -> None:
    """Refuse labels to the right of figures, which would pass for people without covariates.

    Under what may be a header for people, a plain number may be an ID, and is no such figure.
    """
    rows, known = rows_of(grid._replace(rows=grid.rows[:50])), set(map(bare, names))
    if any(bare(row.cells[0]) in known for row in rows):
        return
    for k, row in enumerate(rows):
        if not (
            COMPOSITE.match(row.cells[0]) or (k and not has_header and is_figure(row.cells[0]))
        ):
            continue
        for j in (j for j, cell in enumerate(row.cells) if bare(cell) in known):
            # Among people, such a column would hold numbers or a few levels.
            words = {each.cells[j] for each in rows if re.match(r"[^\W\d]", each.cells[j])}
            if len(words) >= len(rows) / 2:
                raise ValueError(
                    f"{grid.name}, row {row.number}: the label {row.typed[j].strip()!r} stands to "
                    "the right of its figures. Move the labels to the first column, or head their "
                    "column 'variable'."
                )


def _refuse_turned(name: str, top: list[list[str]]) -> None:
    """Refuse rows named "mean" and "sd", which would pass for two people."""
    slots = {each.slots for cells in top if cells for each in formats_in(cells[0])}
    if len(top) <= 14 and {("mean",), ("sd",)} <= slots:
        raise ValueError(f"{name} has means and standard deviations in rows. Turn it. {LAYOUT}")
