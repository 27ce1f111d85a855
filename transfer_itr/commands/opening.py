"""Opening the files of ``transfer-itr fit``, with the columns that its flags name."""

from __future__ import annotations

from itr_core.data.covariates import ONLY_IN_TRIAL
from itr_core.message import option
from transfer_itr.commands.design import (
    design_columns,
    is_telling,
)
from transfer_itr.commands.external import (
    open_external,
)
from transfer_itr.commands.options import FitOptions
from transfer_itr.commands.outcomes import (
    outcome_columns,
)
from transfer_itr.commands.published import open_published
from transfer_itr.commands.reading import request_for
from transfer_itr.tables.edits import Edits
from transfer_itr.tables.files import open_sheet
from transfer_itr.tables.filters import parse_condition
from transfer_itr.tables.sheet import Grid, Sheet, among


def _target_names(options: FitOptions) -> list[str]:
    return [*options.covariates, *filter(None, [options.target_weight, options.target_outcome])]


def open_files(
    options: FitOptions, edits: Edits
) -> tuple[Sheet, Sheet | Grid | None, Sheet | None]:
    """Open the trial, any target and any external file, with only the columns that are needed."""
    conditions = (
        parse_condition(options.trial_rows, "--trial-rows"),
        parse_condition(options.target_rows, "--target-rows"),
    )
    filtered = [each.columns if each else [] for each in conditions]
    measured = [*outcome_columns(options), *options.covariates, *options.adjust_for]
    ours = [
        options.treatment,
        *measured,
        *design_columns(options),
        *filtered[0],
    ]
    theirs = [*_target_names(options), *filtered[1]]
    shared = options.target is None and options.target_rows is not None
    needed = among(edits.sources(ours + theirs * shared))
    request = request_for(options, edits.sources(ours), lambda h: needed(h) or is_telling(h))
    whole = open_sheet(options.trial, request)
    trial = edits.renamed(whole, ours, "trial")
    for name in ours:
        trial.find(name)
    target = whole if shared else _open_target(options, edits.sources(theirs), edits)
    _check_target_flags(options, isinstance(target, Grid))
    if isinstance(target, Sheet):
        target = edits.renamed(target, theirs, "target")
        offer = ONLY_IN_TRIAL if not all(map(target.has, options.covariates)) else ""
        target.require(list(dict.fromkeys(theirs)), ours, offer)
        edits.settle(trial, target)
        target = edits.recoded(target, [*measured, *_target_names(options)], "target")
        edits.warn_of_unmarked(target, filtered[1], options.decimal)
    external = open_external(options, edits, trial) if options.external else None
    trial = edits.recoded(trial, measured, "trial")
    unmeasured = [*filtered[0], options.treatment, *design_columns(options)]
    edits.warn_of_unmarked(trial, dict.fromkeys(unmeasured), options.decimal)
    return trial, target, external


def _open_target(options: FitOptions, wanted: list[str], edits: Edits) -> Sheet | Grid | None:
    if options.target is None:
        return None
    request = request_for(options, [*wanted, "mean"])
    return open_published(options.target, request, _target_names(options), edits) or open_sheet(
        options.target, request_for(options, wanted, among(wanted))
    )


def _check_target_flags(options: FitOptions, is_published: bool) -> None:
    for_people = "target_weight", "target_rows", "target_outcome"
    for flag in for_people if is_published else ("target_format", "target_column"):
        if getattr(options, flag):
            applies = " does not apply" if is_published else " applies only"
            raise ValueError(option(flag) + applies + " to a table of published figures.")
