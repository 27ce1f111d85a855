"""A table of published figures as the target."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from balancing.target import TargetSummary
from itr_core.data.columns import MISSING_LEVEL, Column
from itr_core.display import joined
from itr_core.errors import InputWarning, listing, recording, repeat, warn
from transfer_itr.tables.edits import Edits
from transfer_itr.tables.files import first_rows
from transfer_itr.tables.sheet import Grid, Request, rename_flag
from transfer_itr.tables.table_one.figures import style_of
from transfer_itr.tables.table_one.labels import Entry, is_categorical, shown_name
from transfer_itr.tables.table_one.layout import Table, read_layout
from transfer_itr.tables.table_one.matching import entries_of
from transfer_itr.tables.table_one.measures import USED, read_measure
from transfer_itr.tables.table_one.reader import Reader
from transfer_itr.tables.table_one.rows import LAYOUT, bare, is_published
from transfer_itr.tables.table_one.scopes import Scopes
from transfer_itr.tables.table_one.shares import read_shares
from transfer_itr.tables.values import level_key

_LARGEST = 200_000  # Bytes; a larger file is taken to hold people.
_UNUSED = {"se": "an SE", "width": "the IQR's width", "min": "a range", "low": "an interval"}


class Stated(NamedTuple):
    """What the flags say of a table: its ``formats``, its ``column`` of people, and more."""

    formats: Sequence[str] = ()
    column: str | None = None
    decimal: str | None = None


def open_published(
    path: Path, request: Request, columns: Sequence[str], edits: Edits
) -> Grid | None:
    """Return a file's rows if it is a published table, and ``None`` if it holds people."""
    if not path.is_file() or path.stat().st_size >= _LARGEST:
        return None
    with recording(mute=True) as heard:  # A file of people is read again, and warns then.
        grid = first_rows(path, request)
    if not is_published(grid, columns, edits.sources(())):
        return None
    repeat(heard)
    return grid


def read_published(
    grid: Grid, columns: Sequence[Column], edits: Edits, stated: Stated
) -> tuple[TargetSummary, list[str]]:
    """Return the summary, and how each line was read."""
    table = read_layout(grid, stated.column)
    style = style_of(table, grid.separator, stated.decimal)
    reader = Reader(table, Scopes(table, columns, stated.formats), style)
    parts: dict[str, dict[str, Any]] = {name: {} for name in ("mean", "sd", "median", "quartiles")}
    notes, counts, lacking = dict[tuple[int, ...], str](), list[float](), list[str]()
    matched = entries_of(table, columns, edits)
    for column, entries in matched.items():
        name, rows = shown_name(column), tuple(dict.fromkeys(each.line.row for each in entries))
        if is_categorical(column) and entries:
            shares = read_shares(reader, column, entries)
            _check_recoding(table, column, entries, edits)
            parts["mean"][name] = shares if column.levels else shares["1"]
            notes[rows] = _said_of_shares(column, shares, entries)
            continue
        figures: dict[str, float] = {}
        for entry, own in read_measure(reader, column, [e for e in entries if not e.level]):
            figures, notes[(entry.line.row,)] = own | figures, _said(name, own)
        if not {"mean", "median"} & set(figures) and not {"q1", "q3"} <= set(figures):
            lacking.append(name)
        for kind in {"mean", "median", *["sd"] * ("mean" in figures)} & set(figures):
            parts[kind][name] = figures[kind]
        if {"q1", "q3"} <= set(figures):
            parts["quartiles"][name] = figures["q1"], figures["q3"]
        counts.append(figures.get("count", 0))
    unused = [
        line.row for line in table.lines if line.cells and not any(line.row in k for k in notes)
    ]
    if lacking:
        raise ValueError(_what_is_lacking(table, lacking, matched))
    size = table.size or (int(max(counts)) if max(counts, default=0) >= 2 else None)
    summary = TargetSummary(
        parts["mean"], parts["sd"], n=size, medians=parts["median"], quartiles=parts["quartiles"]
    )
    people = f", of {size:,} people" if size else ""
    said = [f"the column {table.people!r}{people}"] if table.people else []
    said += [f"row {listing(rows, 30)}: {text}" for rows, text in sorted(notes.items())]
    return summary, said + [f"not used: row {listing(unused, 30)}"] * bool(unused)


def _check_recoding(table: Table, column: Column, entries: Sequence[Entry], edits: Edits) -> None:
    """Point out a line that names no level, where --recode changes what 1 means."""
    if any(each.level not in ("", MISSING_LEVEL) for each in entries):
        return
    if level_key(new := edits.level_of(column.name, "1")) != 1:
        warn(
            f"{table.name}, row {entries[0].line.row}: this is read as the share for whom "
            f"{column.name!r} is 1 after --recode, which turns 1 into {new!r}. If it is the share "
            f"before, label the line '{column.name} = 1'.",
            InputWarning,
        )


def _said(name: str, figures: dict[str, float]) -> str:
    used = [f"{word} {figures[kind]:g}" for kind, word in USED.items() if kind in figures]
    rest = [word for kind, word in _UNUSED.items() if kind in figures]
    if not used:
        return f"{name} has " + (joined(rest) if rest else "a figure") + " that is not used"
    return f"{name} has {joined(used)}" + (f"; {joined(rest)} is not used" if rest else "")


def _said_of_shares(column: Column, shares: dict[str, float], entries: Sequence[Entry]) -> str:
    shown = shares if column.levels else {"yes": shares["1"]}
    text = f"{column.name} is {joined([f'{k} in {v:.1%}' for k, v in shown.items()])}"
    return text + ", of those with a value" * any(e.level == MISSING_LEVEL for e in entries)


def _what_is_lacking(table: Table, lacking: list[str], matched: dict[Column, list[Entry]]) -> str:
    for column, entries in matched.items():
        if shown_name(column) in lacking and entries:
            return (
                f"{table.name}, row {entries[0].line.row}: {column.name!r} has no mean or "
                "median. If its numbers are codes, name it with --categorical."
            )
    used = {each.line.row for entries in matched.values() for each in entries}
    names = (bare(line.label) for line in table.lines if line.row not in used and not line.indent)
    # Renaming "Non-smoker" to "smoker" would turn its share around.
    spare = [
        name for name in dict.fromkeys(names) if not re.search(r"^(no[nt]?|never)\b|/|^$", name)
    ]
    spare = [name for name in spare if name not in map(bare, lacking)]
    if any("log1p(" in name for name in lacking):
        return (
            f"{table.name} has no row for {listing(lacking)}. The mean of a logarithm does not "
            "follow from the mean, so give that row, or leave the covariate out of --log1p."
        )
    return (
        f"{table.name} has no row for {listing(lacking)}. If the names differ, use "
        f"{rename_flag(lacking, spare)}. {LAYOUT}"
    )
