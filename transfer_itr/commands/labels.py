"""A column of labels as yes and no, by the labels that a flag names."""

from __future__ import annotations

import pandas as pd

from itr_core.checks import Array
from itr_core.display import joined
from itr_core.errors import listing
from transfer_itr.lists import listed
from transfer_itr.tables.layout import fold
from transfer_itr.tables.values import CORRECT_IT, Cells


class UnknownLabelError(ValueError):
    """A flag names a label that its column does not hold."""


def read_yes_no(
    cells: Cells, labels: str | None, flag: str, others: tuple[str, str]
) -> tuple[pd.Series, str]:
    """Return 1 where a column has one of some labels and else 0, and say how the rest count."""
    column = cells.strictly(cells.categories(), CORRECT_IT)
    levels = column.value_counts().index.tolist()
    if labels is None:
        raise ValueError(
            f"{cells.sheet.name}, column {cells.name!r} has the labels {listing(levels)}. Say "
            f"which counts as 1, as in {flag} LABEL, or give each a number with --recode."
        )
    hit = pd.Series(with_labels(cells, labels, flag), column.index)
    column = column.mask(
        column.index.isin(cells.rows_with(cells.coded if cells.is_numeric() else []))
    )
    ones, zeros = (sorted(column[side].dropna().unique()) for side in (hit, ~hit))
    note = f"{cells.name} {listing(ones)} counts as {others[0]}; {listing(zeros)} as {others[1]}"
    return hit.astype(float).where(column.notna()).rename(
        f"{cells.name} = {joined(ones, 'or')}"
    ), note


def with_labels(cells: Cells, labels: str, flag: str) -> Array:
    """Mark the rows with one of some labels. One that ends in * stands for all that start so."""

    def exists(text: str) -> bool:
        return any(cells.key_of(text) in cells.spellings(cell) for cell in cells.present)

    levels, wanted = cells.categories().values.dropna().unique(), list[str]()
    for text in [labels] if exists(labels) else listed(labels):
        many = text.endswith("*") and not exists(text)
        wanted += [each for each in levels if many and fold(each).startswith(fold(text[:-1]))] or [
            text
        ]
    try:
        return cells.matches(wanted, flag)
    except ValueError as error:
        raise UnknownLabelError(error) from None
