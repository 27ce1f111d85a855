"""The report's tables, for a spreadsheet."""

from __future__ import annotations

from typing import Any

import pandas as pd

from transfer_itr.findings import Findings
from transfer_itr.result import Analysis

# Each table's attribute, and the names of its index.
_SHARED = {
    "flow": (),
    "baseline": ("covariate",),
    "trial": ("arm",),
    "effects": ("population", "arm"),
    "ratios": ("population", "arm", "measure"),
    "arms": ("arm",),
    "comparisons": ("over",),
    "components": ("arm",),
}
OF_BENEFIT = ("subgroups", "interactions", "ranking")
_WITH_TEXT = ("dropout", "tradeoff", "external")  # Each has a table among its attributes.
TABLES = (*_SHARED, *OF_BENEFIT, *_WITH_TEXT)


def tables_of(found: Findings) -> dict[str, pd.DataFrame]:
    """Return each table that has any rows, with its index as columns."""
    tables: dict[str, Any] = {}
    for name, index in _SHARED.items():
        if (table := getattr(found, name)) is not None:
            tables[name] = table.rename_axis(list(index)).reset_index() if index else table
    if isinstance(found, Analysis) and found.benefit is not None:
        tables |= {name: getattr(found, name) for name in OF_BENEFIT}
    for name in _WITH_TEXT:
        if (part := getattr(found, name, None)) is not None:
            tables[name] = part.table.reset_index()
    return {name: table for name, table in tables.items() if len(table)}
