"""Reading a column of a target or a patient file as the trial's column was read."""

from __future__ import annotations

import math

import pandas as pd

from itr_core.data.columns import Column, label
from learners.rules.ranges import Ranges
from transfer_itr.lists import recode_flag
from transfer_itr.tables.codes import Span
from transfer_itr.tables.guards import check_bare_codes, check_codes, check_zero_one
from transfer_itr.tables.layout import tidy
from transfer_itr.tables.learned import as_learned
from transfer_itr.tables.numbers import could_be_number, fault
from transfer_itr.tables.sheet import Sheet, closest
from transfer_itr.tables.values import CORRECT_IT, Cells, Parsed, with_log1p


def read_like(
    column: Column, sheet: Sheet, decimal: str | None, span: Span | None = None
) -> tuple[Cells, Parsed]:
    """Return a column's cells, and its values before any transform, spelled as in the trial."""
    cells = Cells(sheet, column.name, decimal, column.levels or (), span)
    check_bare_codes(column, cells)
    if column.levels is not None:
        return cells, cells.categories(column.levels, dict(column.codes))
    # Yes and no are 1 and 0 only if the trial's column is too; otherwise a label's code counts.
    parsed = cells.numbers(words=column.binary)
    if column.binary:
        check_zero_one(parsed.values, cells)
    return cells, parsed


def read_to_fit(column: Column, sheet: Sheet, decimal: str | None, new_levels: bool) -> pd.Series:
    """Return a column's values after any transform, or refuse the first that cannot be read."""
    cells, parsed = read_like(column, sheet, decimal)
    if column.levels is not None and new_levels:
        return with_own_labels(parsed, cells)
    remedy = remedy_for(column, cells, parsed)
    if column.levels is not None:
        offer = "If the trial had no such people, leave them out with --covered. "
        return cells.strictly(parsed, offer * ("--recode" in remedy) + remedy)
    check_codes(cells.strictly(parsed, remedy), cells)
    return cells.strictly(with_log1p(parsed), CORRECT_IT) if column.log1p else parsed.values


def with_own_labels(parsed: Parsed, cells: Cells) -> pd.Series:
    """Keep a label that the trial lacks as the file has it."""
    if not len(parsed.problems):
        return parsed.values
    own = cells.strictly(cells.categories(), CORRECT_IT)
    return parsed.values.where(parsed.values.notna(), own)


def read_to_score(
    column: Column, sheet: Sheet, decimal: str | None, ranges: Ranges
) -> tuple[Cells, Parsed]:
    """Read a column as `fit` read the trial's, given the trial's ``ranges``."""
    span = ranges.get(column.name)
    if span and column.log1p:
        span = math.expm1(span[0]), math.expm1(span[1])
    cells, parsed = read_like(column, as_learned(column, sheet, decimal), decimal, span)
    if column.levels is None and span:  # Values outside it get a warning of their own.
        cells.warn_of_labels()
    elif column.levels is None:
        check_codes(parsed.values, cells)
    return cells, parsed


def remedy_for(column: Column, cells: Cells, parsed: Parsed) -> str:
    """Say how to mend the values that do not match the trial's, with a flag ready to paste."""
    if not len(parsed.problems):
        return ""
    header = cells.sheet.find(column.name)
    distinct = cells.sheet.cells.loc[parsed.problems.index[:1000], header].unique()
    odd = list(dict.fromkeys(tidy(label(cells.labels.get(c, c))) for c in distinct))
    if any(map(fault, odd)) or not (column.levels or column.binary) or len(odd) > 12:
        return CORRECT_IT
    known = column.levels or ()
    if all(map(could_be_number, odd)) and any(map(could_be_number, known)):
        flag = recode_flag(column.name, dict.fromkeys(sorted(odd), "LEVEL"))
        return (
            f"If these are codes, map them with {flag}, and add any code that looks like a level."
        )
    guesses = {text: closest(text, known) or ("LEVEL" if known else "0_OR_1") for text in odd}
    return f"Correct it, or map it to the trial's coding with {recode_flag(column.name, guesses)}"
