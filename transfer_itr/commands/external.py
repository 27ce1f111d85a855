"""``--external``: a registry's file, read as far as it matches the trial's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import pandas as pd

from itr_core.data.columns import Column, label
from itr_core.errors import InputWarning, listing, warn
from learners.external.data import ExternalData
from learners.scores.survival import Survival
from transfer_itr.commands.design import read_numeric
from transfer_itr.commands.labels import UnknownLabelError
from transfer_itr.commands.options import FitOptions
from transfer_itr.commands.outcomes import read_measure, survival_of
from transfer_itr.commands.reading import request_for
from transfer_itr.commands.status import EVENT, read_status
from transfer_itr.lists import recode_flag
from transfer_itr.tables.edits import Edits
from transfer_itr.tables.files import open_sheet
from transfer_itr.tables.filters import choose_rows, parse_condition
from transfer_itr.tables.layout import fold
from transfer_itr.tables.matching import read_to_fit, with_own_labels
from transfer_itr.tables.sheet import Sheet, among
from transfer_itr.tables.table_one.labels import shown_name
from transfer_itr.tables.values import Cells

_FLAGS = ("outcome", "treatment", "event", "label", "competing_label", "horizon", "rows")


class TrialAsRead(NamedTuple):
    """The trial's ``sheet``, the arm of each row that is analysed, and its covariates."""

    sheet: Sheet
    treatment: pd.Series
    columns: Sequence[Column]


def with_external_defaults(options: FitOptions) -> FitOptions:
    """Fill in what the flags leave to the trial's, and refuse one that lacks another."""
    for name in _FLAGS:
        if getattr(options, f"external_{name}") is not None and options.external is None:
            raise ValueError(f"--external-{name.replace('_', '-')} needs --external FILE.")
    if options.external_distinct and options.external is None:
        raise ValueError("--external-distinct needs --external FILE.")
    own = _completed(options)
    if own.external_event and own.external_horizon is None:
        raise ValueError("--external-event needs --external-horizon.")
    if not own.external_event and (options.external_horizon or options.external_competing_label):
        raise ValueError("--external-horizon and --external-competing-label need --external-event.")
    if own.external_competing_label and not (own.external_label or options.censored):
        raise ValueError("--external-competing-label needs --external-label: the event's own code.")
    return own


def _completed(options: FitOptions) -> FitOptions:
    """Give a column that has the trial's name the trial's flags too."""
    outcome = options.external_outcome or options.outcome
    same = fold(outcome) == fold(options.outcome)
    event = options.external_event or (options.event if same else None)
    same = fold(event) == fold(options.event or "") if event else same
    labels = (options.event_label if event else options.outcome_label), options.competing_label
    first, second = labels if same and options.external_label is None else (None, None)
    return replace(
        options,
        external_outcome=outcome,
        external_event=event,
        external_label=options.external_label or first,
        external_competing_label=options.external_competing_label or second,
        external_horizon=options.horizon
        if options.external_horizon is None
        else options.external_horizon,
    )


def open_external(options: FitOptions, edits: Edits, trial: Sheet) -> Sheet:
    """Open the file, before any recoding of the ``trial``'s sheet."""
    path = cast(Path, options.external)
    condition = parse_condition(options.external_rows, "--external-rows")
    measured = [*filter(None, [options.external_outcome, options.external_event])]
    needed = [*measured, *filter(None, [options.external_treatment])]
    needed += condition.columns if condition else ()
    wanted = [*needed, *options.covariates, options.treatment]
    sources = edits.sources(wanted)
    sheet = open_sheet(path, request_for(options, sources, among(sources)))
    sheet = edits.renamed(sheet, wanted, "external")
    offer = " Name its own with --external-outcome." * (not sheet.has(measured[0]))
    sheet.require(list(dict.fromkeys(needed)), options.covariates, offer)
    # A file is recoded alike in each of its roles.
    files = {"trial": options.trial, "target": options.target or options.trial}
    roles = [role for role, other in files.items() if _same(path, other)]
    if not roles:
        edits.settle(trial, sheet, "external")
    return edits.recoded(sheet, [*measured, *options.covariates], "external", *roles)


def _same(path: Path, other: Path | None) -> bool:
    return other is not None and path.exists() and other.exists() and path.samefile(other)


def read_external(
    sheet: Sheet, trial: TrialAsRead, options: FitOptions
) -> tuple[ExternalData, list[str]]:
    """Return the external data, and notes on how they were read."""
    notes = [f"{len(sheet):,} rows in {sheet.name}"]
    condition = parse_condition(options.external_rows, "--external-rows")
    sheet, chosen = choose_rows(sheet, condition, options.decimal)
    notes[0] = "; ".join([notes[0], *map(str, chosen)])
    if _same(cast(Path, options.external), options.trial):
        sheet = sheet.rows(~sheet.cells.index.isin(trial.treatment.index))
        if not len(sheet):
            raise ValueError(
                "--external holds only the trial's own rows, whose outcomes would leak into the "
                "held-out value. Give other people's."
            )
        notes[0] += f"; {len(sheet):,} that are not the trial's own"
    try:
        outcome, kept, said = _outcome(sheet, options)
    except UnknownLabelError as error:
        lent = options.external_label in (options.event_label, options.outcome_label)
        hint = " That label is the trial's, until the flag names another."
        raise ValueError(f"{error}" + hint * lent) from None
    if not kept.all():
        sheet, notes[0] = sheet.rows(kept), notes[0] + f"; {kept.sum():,} with a time and a status"
    present = [column for column in trial.columns if sheet.has(column.name)]
    table = {shown_name(column): _covariate(column, sheet, options) for column in present}
    X = pd.DataFrame({k: v for k, v in table.items() if v is not None}, sheet.cells.index)
    if X.columns.empty:
        raise ValueError(
            f"{sheet.name} has none of the covariates. If their names differ, use --rename."
        )
    data = ExternalData(
        X,
        outcome,
        _treatment(sheet, trial, options),
        distinct=options.external_distinct,
        random_state=options.seed,
    )
    return data, notes + said


def _outcome(
    sheet: Sheet, options: FitOptions
) -> tuple[pd.Series | Survival, pd.Series, list[str]]:
    """Return the outcome, the rows that it is for, and how its labels were counted."""
    name, labels = cast(str, options.external_outcome), options.external_label
    cells = Cells(sheet, name, options.decimal)
    if not options.external_event:
        if options.event:
            warn(
                f"The trial's outcome is a censored time, but {name!r} in {sheet.name} is taken as "
                "a plain outcome. If it is a time too, name its status with --external-event.",
                InputWarning,
            )
        logged, better = (
            options.outcome in options.log1p,
            "lower" if options.lower_is_better else "higher",
        )
        values, said = read_measure(cells, name, labels, "external", logged, better)
        return values, pd.Series(True, values.index), said
    competing = options.external_competing_label
    codes = Cells(sheet, options.external_event, options.decimal)
    like_trial = (
        bool(options.censored) and fold(codes.name) == fold(options.censored) and not labels
    )
    status, note = read_status(codes, labels, competing, "external", like_trial)
    time = read_numeric(cells).rename(name)
    kept = time.notna() & status.notna()
    how = options.external_horizon, options.measure, competing
    events = f"{(status[kept] == EVENT).sum():,} of {kept.sum():,} had the event"
    return survival_of(time[kept], status[kept], *how), kept, [note, events]


def _covariate(column: Column, sheet: Sheet, options: FitOptions) -> pd.Series | None:
    try:
        return read_to_fit(column, sheet, options.decimal, new_levels=True)
    except ValueError as error:
        warn(f"The external {column.name!r} is not used. {error}", InputWarning)
        return None


def _treatment(sheet: Sheet, trial: TrialAsRead, options: FitOptions) -> pd.Series | None:
    """Read the arms. Without the flag, a column of the trial's name must not contradict that."""
    if not sheet.has(name := options.external_treatment or options.treatment):
        return None
    arms, cells = [label(arm) for arm in trial.treatment.unique()], Cells(sheet, name)
    codes = Cells(trial.sheet, options.treatment).label_codes(arms)
    given = with_own_labels(cells.categories(arms, codes), cells)
    if options.external_treatment:
        return given
    if given.nunique() > 1:
        raise ValueError(
            f"{sheet.name} has several values in {name!r}, but without --external-treatment "
            "everyone in it counts as a control. Name the column with that flag, or keep the "
            "controls with --external-rows."
        )
    if given.notna().any() and not given.isin(arms).any():
        value = given.dropna().iloc[0]
        flag = recode_flag(f"external.{name}", {value: "CONTROL"})
        raise ValueError(
            f"{sheet.name} has {value!r} in {name!r}, which is no arm of the trial "
            f"({listing(arms)}). If that is the trial's control, say so with {flag}."
        )
    return given if given.notna().any() else None
