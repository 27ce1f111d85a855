"""The trial's arms and design, from their columns."""

from __future__ import annotations

import re
import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd

from itr_core.data.probabilities import probability_in_pair
from itr_core.errors import InputWarning, listing, warn
from transfer_itr.commands.options import FitOptions
from transfer_itr.lists import pairs
from transfer_itr.tables.guards import check_codes
from transfer_itr.tables.layout import fold, tidy
from transfer_itr.tables.numbers import could_be_number, to_number
from transfer_itr.tables.sheet import Sheet
from transfer_itr.tables.values import CORRECT_IT, Cells, level_key, with_log1p

_IDENTIFIER = re.compile(
    r"(u?subj(ect)?|pat(ient)?|pt|participant|person|record|study|case|p)?[ _.]?(id|idnum)"
    r"|(subject|patient|participant)([ _.]?(no|num|number))?"
)
_STATUS = re.compile(
    r"(.*[ _.])?(status|event|cens|censor(ed)?|cnsr|dead|death|died|fustat)([ _.].*)?"
)
_TIME = re.compile(r".*(time|days|months|weeks|years|surv|follow).*|aval|os|pfs|dfs|rfs")


def is_telling(header: str) -> bool:
    """Tell whether a column that was not asked for may show that a flag is lacking."""
    return bool(_IDENTIFIER.fullmatch(fold(header)) or _STATUS.fullmatch(fold(header)))


def probability_columns(options: FitOptions) -> dict[str, str]:
    """Return each arm's column or number of ``--propensity``; a single one is under ""."""
    text = options.propensity or ""
    return (
        pairs(text, "--propensity", "placebo=p0,drug=p1")
        if "=" in text
        else {"": text}
        if text
        else {}
    )


def design_columns(options: FitOptions) -> list[str]:
    """Return the columns that the design's flags name."""
    chances = [name for name in probability_columns(options).values() if not could_be_number(name)]
    return [*options.strata, *options.cluster, *chances, *filter(None, [options.trial_weight])]


def read_numeric(cells: Cells, log1p: bool = False, remedy: str = CORRECT_IT) -> pd.Series:
    """Read a column of measurements, and point out any that may be codes."""
    parsed = cells.numbers()
    values = cells.strictly(parsed, remedy)
    check_codes(values, cells)
    return (
        cells.strictly(with_log1p(parsed), f"{remedy} If it means missing, use --missing-codes.")
        if log1p
        else values
    )


class ArmColumn(NamedTuple):
    """Each row's arm, and the labels that ``--treated`` and ``--control`` name or imply."""

    values: pd.Series
    treated: str | None
    control: str | None


def read_arm_column(cells: Cells, options: FitOptions) -> ArmColumn:
    """Read the arms. Two that are 0 and 1, or no and yes, need no flag."""
    column = cells.strictly(cells.categories(), CORRECT_IT)
    column = column.map(
        {arm: re.sub(r"^(-?\d+)\.0+$", r"\1", arm) for arm in column.dropna().unique()}
    )
    counts, where = column.value_counts(), f"{cells.sheet.name}, column {cells.name!r}"

    def named(flag: str, text: str | None) -> str | None:
        return None if text is None else column[cells.matches([text], f"{flag} {text}")].iloc[0]

    treated, control = named("--treated", options.treated), named("--control", options.control)
    if len(counts) > 2 and counts.iloc[-1] == 1 and not (treated and control):
        rarest = counts.index[-1]
        raise ValueError(
            f"{where} has the arms {listing(counts.index)}, but only row "
            f"{(column == rarest).idxmax()} has {rarest!r}. Correct it, or map it with --recode."
        )
    if len(counts) == 2 and treated is None and control is None:
        keys = {level_key(arm): arm for arm in counts.index}
        codes = {level_key(code): arm for code, arm in cells.label_codes(counts.index).items()}
        if set(keys) == {0, 1}:
            return ArmColumn(column.map({keys[0]: 0, keys[1]: 1}), None, None)
        if set(codes) != {0, 1}:
            raise ValueError(
                f"{where} has the arms {listing(counts.index)}. Name the treated one with "
                "--treated."
            )
        treated = codes[1]
    return ArmColumn(column, treated, control)


def probability_of_two(whole: Sheet, arms: ArmColumn, options: FitOptions) -> float | None:
    """Read a single ``--propensity`` as `Study` would, if the flags keep two of the file's arms."""
    every = Cells(whole, options.treatment).categories().values.dropna()
    kept = arms.values.dropna()
    if kept.nunique() != 2 or every.nunique() <= 2:
        return None
    is_treated = kept != arms.control if arms.control else kept == (arms.treated or 1)
    control, treated = (every[kept.index[side]].iloc[0] for side in (~is_treated, is_treated))
    text = probability_columns(options)[""]
    if could_be_number(text):
        column = np.full(len(every), to_number(text, "."))
    else:
        column = Cells(whole, text, options.decimal).numbers().values[every.index].to_numpy(float)
    return probability_in_pair(column, every.to_numpy(), control, treated)


def warn_of_ignored(sheet: Sheet, outcome: pd.Series, options: FitOptions) -> None:
    """Point out a status beside a time, and an identifier that repeats."""
    headers = sheet.cells.columns
    for header in headers[~headers.duplicated(keep=False)]:
        column, name = sheet.cells[header], fold(header)
        if name in map(
            fold, [options.treatment, options.outcome, options.harm_event or "", *options.strata]
        ) or not is_telling(header):
            continue
        column = column[column.notna() & (column.astype(str).str.strip() != "")].astype(str)
        timed = (
            _TIME.fullmatch(fold(options.outcome)) and outcome.min() >= 0 and outcome.nunique() > 5
        )
        if _STATUS.fullmatch(name) and timed and not options.event and 2 <= column.nunique() <= 5:
            warn(
                f"{options.outcome!r} looks like a time, with its status in {tidy(header)!r}. It "
                "was taken as a plain number, which is wrong if some are censored: add --event "
                f"{shlex.quote(tidy(header))} and --horizon.",
                InputWarning,
            )
        repeats = (
            _IDENTIFIER.fullmatch(name)
            and len(column) / 50 < column.nunique() < len(column)
            and column.nunique() > 5
        )
        if repeats and not options.cluster:
            warn(
                f"{sheet.name}, column {tidy(header)!r} has {column.nunique():,} identifiers in "
                f"{len(column):,} rows, so people repeat (first in row "
                f"{column.duplicated().idxmax()}). Rows are taken as independent, so the "
                "intervals may be too narrow. Keep one row each with --trial-rows, or add "
                f"--cluster {shlex.quote(tidy(header))}.",
                InputWarning,
            )
