"""The status at the end of a time: the event, a competing one, or censored."""

from __future__ import annotations

import shlex
from collections.abc import Callable

import pandas as pd

from itr_core.errors import InputWarning, listing, warn
from learners.scores.censoring import says_censored, suggests_censored, suggests_event
from transfer_itr.commands.labels import read_yes_no, with_labels
from transfer_itr.tables.values import CORRECT_IT, Cells

EVENT, COMPETING = 1, 2  # Beside 0, which is censored.
_SIDES = "the event", "censored"


def read_status(
    cells: Cells, event: str | None, competing: str | None, role: str, is_reversed: bool = False
) -> tuple[pd.Series, str]:
    """Read the outcome's status, or another ``role``'s, and warn if censoring hides a cause.

    A column that ``is_reversed`` marks the censored, and has 0 for the event.
    """
    own_flag = f"--{role or 'event'}-label"
    flag = f"--{role}-competing-label" if role else "--competing-label"
    status, note = (
        _read_censored(cells, role) if is_reversed else _read_event(cells, event, own_flag)
    )
    _check_labels(cells, status, says_censored if event else suggests_censored)
    if not (event or is_reversed):
        return status, note
    labels = cells.categories().values

    def having(code: int) -> list[str]:
        return sorted(labels[status == code].unique())

    if competing:
        others = with_labels(cells, competing, flag)
        if not (others & (status == 0)).any():
            raise ValueError(
                f"{flag} {competing} names only the event itself. Name "
                f"the other causes among {listing(having(0))}."
            )
        status = status.mask(others & (status == 0), COMPETING)
        note = (
            f"{cells.name} {listing(having(EVENT))} counts as the event; "
            f"{listing(having(COMPETING), 20)} as competing with it; "
            f"{listing(having(0)) or 'nothing'} as censored"
        )
    if len(censored := having(0)) > 1 and not is_reversed:
        warn(
            f"{cells.sheet.name}, column {cells.name!r}: {listing(censored, 20)} all count as "
            "censored, as if those people could still have had the event. If a code rules the "
            f"event out, as a death from another cause does, name it with {flag}; or "
            f"count it as the event too, with {own_flag}.",
            InputWarning,
        )
    return status, note


def _read_event(cells: Cells, labels: str | None, flag: str) -> tuple[pd.Series, str]:
    """Return 1 for the event and 0 for any other time, and say which is which."""
    where = f"{cells.sheet.name}, column {cells.name!r}"
    is_own = flag == "--event-label"
    instead = f"use --censored {shlex.quote(cells.name)} in place of --event"
    ways = f"If 1 means censored, {instead if is_own else f'add {flag} 0'}; if not, add {flag} 1."
    says = _name_that(says_censored, cells)
    if not labels and says and cells.is_numeric():
        raise ValueError(f"{where} is named as the event, but {says} says censored. {ways}")
    plain = cells.is_yes_no or (
        cells.is_numeric() and set(cells.strictly(cells.numbers(), CORRECT_IT).dropna()) <= {0, 1}
    )
    if labels or not plain or says:
        return read_yes_no(cells, labels, flag, _SIDES)
    status = cells.strictly(cells.numbers(), CORRECT_IT)
    if name := _name_that(suggests_censored, cells):
        warn(
            f"{where}: {name} suggests censoring, but its {status.sum():,.0f} row(s) with 1 "
            f"count as events. {ways}",
            InputWarning,
        )
    return status, f"{cells.name} 1 or yes counts as the event; 0 or no as censored"


def _name_that(suggests: Callable[[str], bool], cells: Cells) -> str:
    """Say which of a column's names suggests something, if any does."""
    name = next(filter(suggests, cells.names), "")
    return name and ("its name" if name == cells.name else f"its name in the file, {name!r},")


def _read_censored(cells: Cells, role: str) -> tuple[pd.Series, str]:
    """Read a column in which 0 is the event, and each whole number above it a reason to censor."""
    where, otherwise = f"{cells.sheet.name}, column {cells.name!r}", "use --event and --event-label"
    codes = cells.strictly(
        cells.numbers(), f"--censored takes 0, 1, 2... or yes/no; else {otherwise}."
    )
    if (odd := (codes < 0) | (codes % 1 > 0)).any():
        raise ValueError(
            f"{where}, row {odd.idxmax()}: {codes[odd].iloc[0]:g} is no code for censoring. If it "
            "means missing, add --missing-codes."
        )
    if not (codes == 0).any():
        raise ValueError(f"{where} has no 0, which --censored takes as the event; {otherwise}.")
    if name := _name_that(suggests_event, cells):
        remedy = f"add --{role}-label 1" if role else "use --event in place of --censored"
        warn(
            f"{where}: {name} suggests the event, but its {(codes > 0).sum():,} row(s) above 0 "
            f"count as censored. If they had the event, {remedy}.",
            InputWarning,
        )
    if cells.coded:
        cells.warn_of_labels()
    status = (codes == 0).astype(float).where(codes.notna())
    reasons = ", ".join(f"{code:g}" for code in sorted(codes[codes > 0].unique())[:20])
    return status, f"{cells.name} 0 or no counts as the event; {reasons or 'nothing'} as censored"


def _check_labels(cells: Cells, status: pd.Series, is_odd: Callable[[str], bool]) -> None:
    """Point out an event whose own label says that it is none."""
    labels = cells.categories().values[status == EVENT].dropna().unique()
    if odd := list(filter(is_odd, labels)):
        warn(
            f"{cells.sheet.name}, column {cells.name!r}: {listing(odd)} counts as the event, "
            "though it says censored. Check the flags.",
            InputWarning,
        )
