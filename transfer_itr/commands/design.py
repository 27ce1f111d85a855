"""The trial's arms, outcome and design, from their columns."""

from __future__ import annotations

import re
import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd

from itr_core.data.probabilities import probability_in_pair
from itr_core.display import joined
from itr_core.errors import InputWarning, listing, warn
from transfer_itr.commands.options import FitOptions
from transfer_itr.lists import listed, pairs
from transfer_itr.tables.guards import check_codes
from transfer_itr.tables.layout import fold, tidy
from transfer_itr.tables.numbers import could_be_number, fault, to_number, truth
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
    whole = any(level_key(labels) in cells.spellings(cell) for cell in cells.present)
    hit = pd.Series(cells.matches([labels] if whole else listed(labels), flag), column.index)
    column = column.mask(
        column.index.isin(cells.rows_with(cells.coded if cells.is_numeric() else []))
    )
    ones, zeros = (sorted(column[side].dropna().unique()) for side in (hit, ~hit))
    note = f"{cells.name} {listing(ones)} counts as {others[0]}; {listing(zeros)} as {others[1]}"
    return hit.astype(float).where(column.notna()).rename(
        f"{cells.name} = {joined(ones, 'or')}"
    ), note


def _is_yes_no(cells: Cells) -> bool:
    return all(
        truth(cells.labels.get(cell, cell)) is not None or fault(cell)
        for cell in cells.present
        if cell not in cells.coded
    )


def read_outcome_column(cells: Cells, options: FitOptions) -> tuple[pd.Series, list[str]]:
    """Return the outcome, named for what it measures, and any note on how it was read."""
    if options.outcome_label or not (cells.is_numeric() or _is_yes_no(cells)):
        values, note = read_yes_no(cells, options.outcome_label, "--outcome-label", ("1", "0"))
        return values, [note]
    logged = options.outcome in options.log1p
    values = read_numeric(cells, logged, "The outcome must be numbers or yes/no. " + CORRECT_IT)
    found = sorted(values.dropna().unique())
    if len(found) == 2 and found != [0, 1] and not logged:
        warn(
            f"{cells.sheet.name}, column {cells.name!r} has only the values {found[0]:g} and "
            f"{found[1]:g}, and the {'lower' if options.lower_is_better else 'higher'} is taken "
            "as better. If they are codes, name one with --outcome-label.",
            InputWarning,
        )
    return values.rename(f"log1p({options.outcome})" if logged else options.outcome), []


def read_event_column(cells: Cells, options: FitOptions) -> tuple[pd.Series, str]:
    """Return 1 for the event and 0 for a censored time, and say which is which."""
    plain = _is_yes_no(cells) or (
        cells.is_numeric() and set(cells.strictly(cells.numbers(), CORRECT_IT).dropna()) <= {0, 1}
    )
    if options.event_label or not plain or fold(cells.name) in ("cnsr", "censored"):
        return read_yes_no(cells, options.event_label, "--event-label", ("the event", "censored"))
    return cells.strictly(
        cells.numbers(), CORRECT_IT
    ), f"{cells.name} 1 or yes counts as the event; 0 or no as censored"


def warn_of_ignored(sheet: Sheet, outcome: pd.Series, options: FitOptions) -> None:
    """Point out a status beside a time, and an identifier that repeats."""
    headers = sheet.cells.columns
    for header in headers[~headers.duplicated(keep=False)]:
        column, name = sheet.cells[header], fold(header)
        if name in map(
            fold, [options.treatment, options.outcome, *options.strata]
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
