"""What `fit` did to a column's cells: kept in the rule, and held against the files that follow."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from itr_core.data.columns import Column, label
from itr_core.errors import InputWarning, warn
from transfer_itr.lists import recode_flag
from transfer_itr.tables.cells import quoted
from transfer_itr.tables.codes import code_key
from transfer_itr.tables.numbers import could_be_number, truth
from transfer_itr.tables.sheet import Sheet
from transfer_itr.tables.values import Cells, keys_among, level_key


def with_reading(column: Column, cells: Cells) -> Column:
    """Add how a file's cells were read, as far as another file's could silently be misread."""
    valid = {level_key(each) for each in (*(column.levels or ()), *dict(column.codes))}

    def is_readable(text: str) -> bool:
        if column.levels:
            return level_key(text) in valid
        return could_be_number(text) or bool(column.binary and truth(text) is not None)

    key_of = keys_among([*cells.recoded, *cells.recoded.values()])
    recoded = {
        old: new
        for old, new in cells.recoded.items()
        if key_of(old) != key_of(new) and is_readable(old)
    }
    ambiguous = None if column.levels else cells.ambiguous()
    is_unusual = ambiguous and (cells.decimal or ambiguous[1] == ",")
    return replace(
        column,
        missing_codes=tuple(cells.missing_codes),
        recoded=tuple((recoded | dict(column.recoded)).items()),
        decimal=column.decimal or (ambiguous[1] if ambiguous and is_unusual else None),
    )


def _left_as_it_was(column: Column, cells: Cells) -> Any:
    """Return a cell that `fit` recoded and that this run's flags say nothing of, or ``None``."""
    if not column.recoded:
        return None
    stated = [*cells.recoded, *cells.recoded.values()]
    key_of = keys_among([*stated, *dict(column.recoded)])
    left = [old for old, _ in column.recoded if key_of(old) not in map(key_of, stated)]
    cell = cells.first_of(left) if left else None
    if cell is not None or not left or not (column.binary or column.levels):
        return cell
    keys = set(map(key_of, left))  # "Y" and "TRUE" stand for a recoded "Yes" too.
    return next((c for c in cells.present if truth(cells.labels.get(c, c)) in keys), None)


def as_learned(column: Column, sheet: Sheet, decimal: str | None) -> Sheet:
    """Mark the rule's codes for missing, and speak up where this file could be read another way."""
    header, cells = sheet.find(column.name), Cells(sheet, column.name, decimal)
    ambiguous = cells.ambiguous() if column.decimal and not decimal else None
    if ambiguous and ambiguous[1] != column.decimal and not cells.proves_its_mark:
        raise ValueError(
            f"{cells.where(ambiguous[0])}: {ambiguous[0]!r} could be a decimal or thousands, and "
            f"the rule was learned with {column.decimal!r} as the decimal mark. Say which it is "
            "here (--decimal)."
        )
    was = dict(column.recoded)
    if (cell := _left_as_it_was(column, cells)) is not None:
        warn(
            f"{cells.where(cell)}: {quoted(cell)} is read as it stands, but the rule was learned "
            f"with {recode_flag(column.name, was)}. If this file is coded as that one was, add the "
            "flag.",
            InputWarning,
        )
    declared = sheet.absent.get(header, set())
    stated = {code_key(each) for each in (*cells.recoded, *declared)}
    if not (codes := [code for code in column.missing_codes if code_key(code) not in stated]):
        return sheet
    if (cell := cells.first_of(codes)) is not None:
        warn(
            f"{cells.where(cell)}: {quoted(cell)} is read as missing, as it was when the rule was "
            f"learned. If here it is a value, add "
            f"{recode_flag(column.name, {label(cell): label(cell)})}.",
            InputWarning,
        )
    return replace(sheet, absent=sheet.absent | {header: {*declared, *codes}})
