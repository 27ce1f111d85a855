"""The trial's outcome from its columns: plain, censored or incomplete, and less any harm."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import pandas as pd

from itr_core.errors import InputWarning, warn
from learners.scores.incomplete import Incomplete
from learners.scores.net import NetBenefit
from learners.scores.survival import Survival
from transfer_itr.commands.design import read_numeric
from transfer_itr.commands.labels import read_yes_no
from transfer_itr.commands.options import FitOptions
from transfer_itr.commands.status import COMPETING, EVENT, read_status
from transfer_itr.tables.codes import means_missing
from transfer_itr.tables.layout import fold
from transfer_itr.tables.values import CORRECT_IT, Cells

_HORIZON = "--horizon: the time up to which the arms are compared"
_EVENT_LABEL = "--event and --event-label: the status column, and the event's own code"


def with_status(options: FitOptions) -> FitOptions:
    """Make ``event`` name the status column, whichever flag gave it."""
    if options.censored and (options.event or options.event_label):
        raise ValueError(
            "--censored stands in place of --event and --event-label. Give one or the other."
        )
    return replace(options, event=options.event or options.censored)


def outcome_columns(options: FitOptions) -> list[str]:
    """Return every column that the outcome is made of. Two causes may share a time and a status."""
    own = [*filter(None, [options.outcome, options.event])]
    shared = [*map(fold, own)] if options.event and options.harm_event else []
    harm = [
        name for name in (options.harm, options.harm_event) if name and fold(name) not in shared
    ]
    return [*own, *harm, *options.earlier]


def modelled_columns(options: FitOptions) -> list[str]:
    """Return those whose gaps are modelled, and so cost no row."""
    parts = (options.outcome, options.event), (options.harm, options.harm_event)
    plain = [name for name, status in parts if name and not status]
    return [*plain, *options.earlier] if options.model_missing else []


def check_outcome_flags(options: FitOptions) -> None:
    """Refuse a flag that lacks another which it depends on."""
    timed = options.event or options.harm_event
    own = "--censored" if options.censored else "--event"
    status = "--event or --censored: the column that says whether the event was seen"
    needs = [
        (own if options.event else "--harm-event", timed, options.horizon, _HORIZON),
        ("--horizon", options.horizon, timed, status),
        ("--measure", options.measure, timed, status),
        ("--event-label", options.event_label, options.event, status),
        (
            "--competing-label",
            options.competing_label,
            options.event_label or options.censored,
            _EVENT_LABEL,
        ),
        ("--earlier", options.earlier or None, options.model_missing or None, "--model-missing"),
        ("--harm-weight", options.harm_weight, options.harm, "--harm"),
        ("--harm-label", options.harm_label, options.harm, "--harm"),
        ("--harm-event", options.harm_event, options.harm, "--harm: the time to the harm"),
        (
            "--harm-competing-label",
            options.harm_competing_label,
            options.harm_event and options.harm_label,
            "--harm-event and --harm-label",
        ),
    ]
    for flag, given, other, words in needs:
        if given is not None and other is None:
            raise ValueError(f"{flag} needs {words}.")
    if options.event and (options.outcome_label or options.outcome in options.log1p):
        raise ValueError(
            "With --event the outcome is a time, so it takes no --outcome-label or --log1p."
        )
    if options.event and options.earlier:
        raise ValueError("--earlier is for an outcome that is not a time. Remove it.")
    if options.model_missing and not modelled_columns(options):
        raise ValueError(
            "--model-missing is for an outcome that is not a time. Someone who left is censored "
            "when last seen; for a time that is unknown, use --drop-missing."
        )


class Measured(NamedTuple):
    """The outcome or the harm: its ``columns`` by name, and which of them is which."""

    columns: dict[str, pd.Series]
    name: str
    status: str | None = None
    earlier: tuple[str, ...] = ()


def read_outcome_columns(
    cells: Callable[[str], Cells], options: FitOptions
) -> tuple[list[Measured], list[str]]:
    """Read the outcome and then any harm, and say how their labels were counted."""
    columns, notes = {}, list[str]()
    for name in options.outcome, *options.earlier:
        columns[name], said = read_outcome_column(cells(name), options, name)
        notes += said
    if options.event:
        labels = options.event_label, options.competing_label
        columns[options.event], note = read_status(
            cells(options.event), *labels, "", bool(options.censored)
        )
        notes.append(note)
    parts = [Measured(columns, options.outcome, options.event, options.earlier)]
    if (harm := options.harm) and options.harm_event:
        labels = options.harm_label, options.harm_competing_label
        status, note = read_status(cells(options.harm_event), *labels, "harm")
        columns = {harm: read_numeric(cells(harm)).rename(harm), options.harm_event: status}
        return [*parts, Measured(columns, harm, options.harm_event)], [
            *notes,
            f"For the harm, {note}",
        ]
    if harm:
        logged = harm in options.log1p
        values, said = read_measure(cells(harm), harm, options.harm_label, "harm", logged)
        return [*parts, Measured({harm: values}, harm)], notes + said
    return parts, notes


def outcome_of(parts: Sequence[Measured], kept: pd.Series, options: FitOptions) -> Any:
    """Put the ``kept`` rows of the columns together, as `Study` takes an outcome."""

    def built(part: Measured, competing: str | None) -> Any:
        table = {name: values[kept] for name, values in part.columns.items()}
        if part.status:
            times = table[part.name], table[part.status]
            return survival_of(*times, options.horizon, options.measure, competing)
        visits = (
            pd.DataFrame({name: table[name] for name in part.earlier}) if part.earlier else None
        )
        return Incomplete(table[part.name], visits) if options.model_missing else table[part.name]

    outcome, *harm = map(built, parts, (options.competing_label, options.harm_competing_label))
    weight = 1.0 if options.harm_weight is None else options.harm_weight
    return NetBenefit(outcome, harm[0], weight) if harm else outcome


def survival_of(
    time: pd.Series, status: pd.Series, horizon: float | None, measure: object, competing: object
) -> Survival:
    """Make a censored outcome from the codes that `read_status` gives."""
    others = status == COMPETING if competing else None
    limit, named = cast(float, horizon), str(measure or "rmst")
    # Without its name, which has been questioned already.
    return Survival(time, (status == EVENT).rename(None), limit, named, competing=others)


def read_outcome_column(
    cells: Cells, options: FitOptions, name: str | None = None
) -> tuple[pd.Series, list[str]]:
    """Return the outcome, named for what it measures, and any note on how it was read.

    ``name`` is that of an earlier visit, which takes the outcome's labels if it has labels.
    """
    name, labels = name or options.outcome, options.outcome_label
    if name != options.outcome and cells.is_numeric():
        return read_numeric(cells, name in options.log1p), []
    better = "lower" if options.lower_is_better else "higher"
    return read_measure(cells, name, labels, "outcome", name in options.log1p, better)


def read_measure(
    cells: Cells, name: str, labels: str | None, role: str, logged: bool, better: str = "lower"
) -> tuple[pd.Series, list[str]]:
    """Read numbers, or labels as yes and no, with any note on how those were counted."""
    if labels or not (cells.is_numeric() or cells.is_yes_no):
        values, note = read_yes_no(cells, labels, f"--{role}-label", ("1", "0"))
        for text in filter(means_missing, cells.categories().values[values == 0].unique()):
            warn(
                f"{cells.sheet.name}, column {cells.name!r}: {text!r} counts as 0. If it means "
                f"missing, add --missing-codes {shlex.quote(f'{cells.name}:{text}')}.",
                InputWarning,
            )
        return values, [note]
    values = read_numeric(cells, logged, f"The {role} must be numbers or yes/no. " + CORRECT_IT)
    found = sorted(values.dropna().unique())
    if len(found) == 2 and found != [0, 1] and not logged:
        warn(
            f"{cells.sheet.name}, column {cells.name!r} has only the values {found[0]:g} and "
            f"{found[1]:g}, and the {better} is taken as better. If they are codes, name one with "
            f"--{role}-label.",
            InputWarning,
        )
    return values.rename(f"log1p({name})" if logged else name), []
