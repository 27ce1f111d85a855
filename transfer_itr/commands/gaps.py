"""Rows with missing values: stopping at them, or dropping them and saying so."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from itr_core.data.columns import label
from itr_core.display import joined
from itr_core.errors import InputWarning, listing, warn
from transfer_itr.commands.design import design_columns
from transfer_itr.commands.options import FitOptions
from transfer_itr.commands.outcomes import modelled_columns
from transfer_itr.tables.sheet import Sheet
from transfer_itr.tables.values import Cells

_FEW = 0.05  # The share of missing outcomes up to which leaving them out seldom matters.


def complete_rows(
    columns: Mapping[str, pd.Series],
    sheet: Sheet,
    options: FitOptions,
    arms: pd.Series | None = None,
) -> pd.Series:
    """Return a mask of the rows to keep. Gaps that will be filled or modelled do not count."""
    fillable = {*options.covariates, *options.adjust_for}
    fillable -= {options.target_weight, *design_columns(options)}
    spared = {*(fillable if options.fill_missing else ()), *modelled_columns(options)}
    counted = {k: v for k, v in columns.items() if k not in spared}
    missing = pd.DataFrame(counted, sheet.cells.index).isna()
    if not (lost := missing.any(axis=1)).any():
        return ~lost
    names = [name for name in missing if missing[name].any()]
    counts = ", ".join(
        f"{name!r} has {missing[name].sum()} (first in row {missing[name].idxmax()})"
        for name in names
    )
    marks = {name: Cells(sheet, name, options.decimal).describe_gaps() for name in names}
    counts += "".join(f". In {name!r} they include {text}" for name, text in marks.items() if text)
    if lost.all():
        raise ValueError(
            f"Every row of {sheet.name} has a missing value: {counts}. If a person's values are "
            "spread over "
            "several rows, reshape the file to one row per person; otherwise use other columns."
        )
    outcomes = [
        name for name in modelled_columns(replace(options, model_missing=True)) if name in names
    ]
    if not options.drop_missing:
        model = "--model-missing to model the missing outcomes, or " * bool(outcomes)
        fill = "--fill-missing to fill in the covariates, or " * bool(fillable & set(names))
        level = "".join(
            f" If 'NA' is a level of {n!r}, pass --recode '{n}:NA=ITS_NAME'."
            for n in names
            if marks[n] == "'NA'" and columns[n].dtype == object
        )
        merged = " If cells were merged, give each row its value." * bool(lost.mean() > 0.8)
        raise ValueError(
            f"{sheet.name} has missing values in {lost.sum()} of {len(lost)} rows: {counts}. Pass "
            f"{fill}{model}"
            f"--drop-missing to leave those rows out.{level}{merged}"
        )
    warn(
        f"Dropped {lost.sum()} of {len(lost)} rows of {sheet.name} for missing values: {counts}. "
        f"They are rows {listing(lost.index[lost].tolist(), 20)}.{_by_arm(lost, arms)} The results "
        "describe the rows that remain." + _better_modelled(missing[outcomes]),
        InputWarning,
    )
    return ~lost


def _better_modelled(gaps: pd.DataFrame) -> str:
    if (share := gaps.any(axis=1).mean()) <= _FEW:
        return ""
    return (
        f" {share:.0%} lack an outcome, and leaving them out can bias the effect: consider "
        "--model-missing, with any earlier visits as --earlier."
    )


def _by_arm(lost: pd.Series, arms: pd.Series | None) -> str:
    """Say how many each arm lost, and whether that is more uneven than chance."""
    if arms is None or (table := pd.crosstab(arms, lost)).shape[1] < 2 or len(table) < 2:
        return ""
    from scipy.stats import chi2_contingency  # Slow to load, and seldom needed.

    losses = (
        f"{row[True]} of {row.sum()} ({row[True] / row.sum():.0%}) in arm {label(arm)}"
        for arm, row in table.iterrows()
    )
    uneven = " The loss is uneven between the arms, so the rest may no longer be comparable."
    return f" That is {joined(list(losses))}." + uneven * bool(
        chi2_contingency(table).pvalue < 0.05
    )
