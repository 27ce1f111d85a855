"""A categorical covariate's published shares: the one reading of its lines that adds up."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import product

from itr_core.data.columns import MISSING_LEVEL, Column
from itr_core.errors import InputWarning, listing, warn
from transfer_itr.tables.table_one.arithmetic import Arithmetic, Part, Result
from transfer_itr.tables.table_one.figures import Reading
from transfer_itr.tables.table_one.labels import Entry, levels_of
from transfer_itr.tables.table_one.layout import LineError
from transfer_itr.tables.table_one.reader import Reader
from transfer_itr.tables.table_one.statements import Format, is_statistic_label, leads
from transfer_itr.tables.values import level_key

_SOME_LACK = re.compile(r"(?<!no )missing|(unknown|unavailable|not available) (for|in)\b")
_SAME = 0.005  # Two readings whose shares are this close are one.


def read_shares(reader: Reader, column: Column, entries: Sequence[Entry]) -> dict[str, float]:
    """Return each level's share among those whose level is known."""
    entries = _with_levels(reader, column, entries)
    options = [[Part.of(e, each) for each in _readings(reader, column, e)] for e in entries]
    results, errors = list[Result](), list[LineError]()
    for parts in _interpretations(options):
        try:
            results.append(Arithmetic(reader, column, parts).result())
        except LineError as error:
            errors.append(error)
    counted = [each for each in results if _is_counted(each, reader.table.size)]
    if reader.scopes.has_row_percentages and not (results := counted):
        problem = "a footnote says that the percentages are of rows. Give those of the column"
        raise LineError(reader.table, entries[0].line, problem + ", and remove that footnote")
    if not results:
        raise errors[0] if errors else _two_readings(reader, column, options)
    first, *others = [each for each in results if each.is_proved] or results
    for other in others:
        if any(abs(share - other.shares[level]) > _SAME for level, share in first.shares.items()):
            raise _two_readings(reader, column, list(zip(first.parts, other.parts, strict=True)))
    for message in first.warnings:
        warn(f"{reader.table.name}, row {entries[0].line.row}: {message}", InputWarning)
    _check_footnoted_gaps(reader, first.parts)
    return first.shares


def _check_footnoted_gaps(reader: Reader, parts: Sequence[Part]) -> None:
    """Point out a lone share of everyone, whose own footnote says that some lack a value."""
    (part, *others), table = parts, reader.table
    line, percent = part.entry.line, part.reading.figures.get("percent")
    if others or not table.size or part.count is None or line.known:
        return
    is_of_all = part.total in (None, table.size) and (
        percent is None or abs(100 * part.count / table.size - percent.value) <= percent.unit / 2
    )
    notes = (note.text for note in table.notes if note.mark in line.marks)
    for text in list(filter(_SOME_LACK.search, notes))[:is_of_all]:
        warn(
            f"{table.name}, row {line.row}: the share is of all {table.size:,} people, but a "
            f"footnote says {text!r}. If some lack a value, count them in a line 'Missing' under "
            "this one.",
            InputWarning,
        )


def _is_counted(result: Result, size: int | None) -> bool:
    """Tell shares that come from counts of the column's people, or that such counts prove."""
    counted = all(part.count is not None and part.total in (None, size) for part in result.parts)
    return counted and (result.is_proved or all(part.share is None for part in result.parts))


def _two_readings(reader: Reader, column: Column, options: Sequence[Sequence[Part]]) -> LineError:
    own = next((each for each in options if each[0] != each[-1]), options[0])
    return reader.two_readings(column, own[0].entry.line, [part.reading for part in own])


def _with_levels(reader: Reader, column: Column, entries: Sequence[Entry]) -> list[Entry]:
    """Give a line that names no level the level yes, unless other lines name theirs."""
    # A 0/1 number may be described as any other is, and its median is of no use.
    entries = [each for each in entries if not _is_other_statistic(each)] or entries
    levels, unnamed = levels_of(column), [each for each in entries if not each.level]
    if any(each.level not in ("", MISSING_LEVEL) for each in entries):
        return [each for each in entries if each.level]  # It then counts those with a value.
    keys = {level_key(level): level for level in levels}
    if unnamed and set(keys) != {0, 1}:
        raise LineError(
            reader.table,
            unnamed[0].line,
            f"it names none of the levels of {column.name!r} ({listing(levels)}). Give each level "
            f"a line, as in '{column.name} = {levels[0]}', or name them in a column 'level'",
        )
    return [each._replace(level=each.level or keys[1]) for each in entries]


def _is_other_statistic(entry: Entry) -> bool:
    text = entry.line.statistic or entry.line.level or entry.line.label
    useful = leads(text) & {"mean", "count", "percent", "proportion"}
    return not entry.level and is_statistic_label(text) and not useful


def _readings(reader: Reader, column: Column, entry: Entry) -> list[Reading]:
    """Return the readings of a line, whose figures may stand in several columns."""
    if len(cells := entry.line.cells) == 1:
        return reader.readings(column, entry, cells[0], is_share=True)
    kinds = {cell: leads(cell.header) or {"count"} for cell in cells}
    has_mean = any(each <= {"mean", "proportion"} for each in kinds.values())
    # Beside a mean, n is the size of the sample.
    wanted = {"mean", "proportion", "percent"} | (set() if has_mean else {"count"})
    used = [cell for cell in cells if kinds[cell] & wanted][:3] or cells[:1]
    found = []
    for each in product(*(reader.readings(column, entry, cell, is_share=True) for cell in used)):
        figures = {name: number for reading in each for name, number in reading.figures.items()}
        if sum(len({"percent", "proportion"} & set(r.figures)) for r in each) > 1 and not _agree(
            each
        ):
            raise LineError(reader.table, entry.line, "its columns give two shares. Remove one")
        found.append(Reading(Format(tuple(figures)), figures, all(r.is_stated for r in each)))
    return found


def _agree(cells: Sequence[Reading]) -> bool:
    shares = [v for each in cells for v in each.values(["proportion"]).values()]
    shares += [v / 100 for each in cells for v in each.values(["percent"]).values()]
    return max(shares) - min(shares) <= 2 * _SAME


def _interpretations(options: list[list[Part]]) -> Iterator[list[Part]]:
    """Yield the ways to read all the lines in one format."""

    def under(own: list[Part], slots: tuple[str, ...]) -> list[Part]:
        if alike := [part for part in own if part.reading.format.slots == slots]:
            return alike
        if len(own) == 1 or not any(part.count or part.share for part in own):
            return own[:1]
        # Whatever the format of the levels, the missing are counted.
        is_gap = own[0].entry.level == MISSING_LEVEL
        return [part for part in own if is_gap and part.reading.format.slots[0] == "count"][:1]

    levels = [own for own in options if own[0].entry.level != MISSING_LEVEL] or options
    for slots in dict.fromkeys(part.reading.format.slots for own in levels for part in own):
        if all(way := [under(own, slots) for own in options]):
            yield [own[0] for own in way]
            if any(len(own) > 1 for own in way):  # Under the other decimal mark.
                yield [own[-1] for own in way]
