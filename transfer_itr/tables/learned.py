"""What `fit` did to a column's cells: kept in the rule, and held against the files that follow."""

from __future__ import annotations

from dataclasses import replace

from itr_core.data.columns import Column, label
from itr_core.errors import InputWarning, warn
from transfer_itr.lists import recode_flag
from transfer_itr.tables.cells import quoted
from transfer_itr.tables.codes import code_key
from transfer_itr.tables.numbers import could_be_number
from transfer_itr.tables.sheet import Sheet
from transfer_itr.tables.values import Cells, level_key


def with_reading(column: Column, cells: Cells) -> Column:
    """Add how a file's cells were read, as far as another file's could silently be misread."""
    valid = {level_key(each) for each in (*(column.levels or ()), *dict(column.codes))}
    recoded = {
        old: new
        for old, new in cells.recoded.items()
        if level_key(old) != level_key(new)
        and (level_key(old) in valid if column.levels else could_be_number(old))
    }
    ambiguous = None if column.levels else cells.ambiguous()
    is_unusual = ambiguous and (cells.decimal or ambiguous[1] == ",")
    return replace(
        column,
        missing_codes=tuple(cells.missing_codes),
        recoded=tuple((recoded | dict(column.recoded)).items()),
        decimal=column.decimal or (ambiguous[1] if ambiguous and is_unusual else None),
    )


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
    if was and not cells.recoded and (cell := cells.first_of(was)) is not None:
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
