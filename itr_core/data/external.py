"""External rows, such as a registry's: take what a trial can use of them, and say what is left."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from itr_core.checks import Array, warn_if_reordered
from itr_core.data.arms import same_label
from itr_core.data.columns import MISSING_LEVEL, Column, encode_column, label, middle
from itr_core.data.covariates import Encoding, Sample, columns_of
from itr_core.data.order import content_ranks, group_ranks, refined
from itr_core.data.outcome import Outcome
from itr_core.data.own_rows import Records, own_rows
from itr_core.display import joined
from itr_core.errors import listing
from itr_core.message import either

ROLE = "the external data"
FEWEST = 20  # Rows in an arm; fewer would add nothing to any trial.
# Rows that are fitted. A score's error is then small beside that of any trial's use of it.
MOST = 100_000
_OTHER = -1  # The code of a level that the trial lacks.


class Trial(NamedTuple):
    """What external rows are matched to. ``arm`` gives positions among the ``arms``' labels."""

    covariates: Sample
    arm: Array
    arms: tuple[object, ...]
    outcome: Outcome


class Learned(Protocol):
    """What a study keeps of external rows."""

    @property
    def scores(self) -> Any:
        """The scores, as a function of the trial's design."""

    @property
    def notes(self) -> list[str]:
        """What was not used."""

    def scored(self, sample: Sample) -> Sample:
        """Return some rows with their scores."""


@runtime_checkable
class External(Protocol):
    """External rows, with the way to learn scores from them."""

    X: Any
    outcome: Outcome
    treatment: Any
    distinct: bool

    def learn(self, trial: Trial) -> Learned:
        """Fit the scores for a trial."""


class ExternalRows(NamedTuple):
    """The rows to learn from, coded as the trial's are.

    The ``covariates`` are those that both have, whose features stand at ``positions`` in the
    trial's design, and then indicators of gaps and levels that only these rows have. ``arm`` gives
    positions among ``arms``, which lists the trial's arms that they had. ``notes`` say what was not
    used.
    """

    covariates: Sample
    positions: Array
    arm: Array
    arms: tuple[int, ...]
    outcome: Outcome
    notes: list[str]


class _Shared(NamedTuple):
    """One of the trial's covariates, with its external values as ``given`` and as ``coded``."""

    column: Column
    given: Any
    coded: Array


def read_external(data: External, trial: Trial, rng: np.random.Generator) -> ExternalRows:
    """Match external rows to a trial."""
    X, outcome, treatment = data.X, data.outcome, data.treatment
    notes, encoding = list[str](), trial.covariates.encoding
    raw, index = columns_of(X, ROLE, set(encoding.sources) if encoding.named else None)
    columns = _shared(raw, index is not None, trial.covariates, notes)
    size = len(next(iter(raw.values())))
    arm = _arms(treatment, size, index, trial.arms, notes)
    if not outcome.unobserved and (unknown := np.isnan(outcome.recorded) & (arm >= 0)).any():
        notes.append(f"{unknown.sum():,} row(s) lack the outcome.")
        arm[unknown] = -1
    records = Records([each.coded for each in columns], outcome.recorded, arm)
    ours, rows = trial.covariates, _sampled(arm, _draw_order(records, columns, outcome), rng, notes)
    if len(rows) and not data.distinct:
        given = [_as_given(ours, each.column) for each in columns]
        known = Records(given, trial.outcome.recorded, trial.arm)
        known = known.rows(_draw_order(known, columns, trial.outcome))
        if (own := own_rows(known, records.rows(rows), by_arm=treatment is not None)).any():
            notes.append(
                f"{own.sum():,} row(s) seem to be the trial's own people, or match them. Any who "
                "are recorded too differently remain, so it is safer to remove them yourself."
            )
        rows = rows[~own]
    rows = rows[_in_large_arms(arm[rows], trial.arms, notes)]
    covariates, shared = _encoded(columns, rows, ours.encoding, notes)
    arms, arm = np.unique(arm[rows], return_inverse=True)
    positions = np.flatnonzero(np.isin(ours.encoding.owners, shared))
    return ExternalRows(covariates, positions, arm, tuple(arms.tolist()), outcome.rows(rows), notes)


def _shared(raw: dict[str, Any], named: bool, trial: Sample, notes: list[str]) -> list[_Shared]:
    """Pair each of the trial's covariates with its external column, if that can be used."""
    sources = trial.encoding.sources
    if named != trial.encoding.named or (not named and len(raw) != len(sources)):
        raise ValueError(
            "The columns of the external data cannot be matched with the trial's "
            f"({listing(sources)}). Give two DataFrames, or two arrays with the same columns."
        )
    if absent := [name for name in sources if name not in raw]:
        notes.append(f"It lacks the covariate(s) {listing(absent)}.")
    found = []
    for column in trial.encoding.columns:
        if column.name in raw and not column.flags:
            try:
                coded = _coded(column, raw[column.name])
                reason = _unusable(column, coded, _as_given(trial, column))
            except ValueError:
                reason = "it holds values that are not finite numbers, and the trial's is a number"
            if reason:
                notes.append(f"Its column {column.name!r} is not used, since {reason}.")
            else:
                found.append(_Shared(column, raw[column.name], coded))
    if not found:
        raise ValueError(
            " ".join(["The external data share no covariate with the trial.", *notes])
            + " Give its columns the trial's names and coding."
        )
    return found


def _unusable(column: Column, theirs: Array, ours: Array) -> str:
    """Say why a column cannot be the trial's covariate of that name, if it cannot."""
    if np.isnan(theirs).all():
        return "it is empty"
    if column.levels is not None:
        levels = listing(level for level in column.levels if level != MISSING_LEVEL)
        return "" if np.nanmax(theirs) > _OTHER else f"it has none of the trial's levels ({levels})"
    (low, high), (least, most) = (np.nanquantile(each, [0.01, 0.99]) for each in (theirs, ours))
    if low > most or high < least:
        return (
            f"it runs from {low:.4g} to {high:.4g}, and the trial's from {least:.4g} to "
            f"{most:.4g}; check the units"
        )
    return ""


def _coded(column: Column, values: Any) -> Array:
    """Return numbers, or positions among the trial's levels; NaN marks a gap."""
    gaps = np.asarray(pd.isna(values))
    if column.levels is None:
        return np.where(gaps, np.nan, encode_column(replace(column, fill=0.0), values, ROLE))
    codes, distinct = pd.factorize(values)
    places = {level: k for k, level in enumerate(column.levels)}
    return np.array([*(places.get(label(each), _OTHER) for each in distinct), np.nan])[codes]


def _as_given(sample: Sample, column: Column) -> Array:
    return np.where(sample.gaps.get(column.name, False), np.nan, sample.values[column.name])


def _arms(
    treatment: Any, size: int, index: pd.Index | None, arms: tuple[object, ...], notes: list[str]
) -> Array:
    """Return each row's position among the trial's arms, or -1."""
    if treatment is None:
        return np.zeros(size, dtype=np.int8)
    if isinstance(treatment, str) or np.size(treatment) != size:
        raise ValueError(
            f"The external treatment must have one value for each of {size:,} rows; got "
            f"{np.size(treatment):,}."
        )
    warn_if_reordered(treatment, index, "The external treatment")
    codes, found = pd.factorize(np.asarray(treatment, dtype=object).ravel())
    places = [next((k for k, a in enumerate(arms) if same_label(a, each)), -1) for each in found]
    if max(places, default=-1) < 0:
        raise ValueError(
            f"The external treatment has the labels {listing(found)}, but the trial's arms are "
            f"{listing(arms)}. "
            + either(
                "Give them the same labels.", "Match them, as in --recode external.COLUMN:1=ARM."
            )
        )
    arm = np.array([*places, -1], dtype=np.int8)[codes]
    if others := [each for each, k in zip(found, places, strict=True) if k < 0]:
        count = np.sum((arm < 0) & (codes >= 0))
        notes.append(f"{count:,} row(s) had an arm that the trial lacks ({listing(others, 5)}).")
    if (codes < 0).any():
        notes.append(f"{np.sum(codes < 0):,} row(s) lack the treatment.")
    return arm


def _in_large_arms(arm: Array, arms: tuple[object, ...], notes: list[str]) -> Array:
    """Mark the rows of the arms that have enough to learn from."""
    sizes = np.bincount(arm, minlength=len(arms))
    notes += [
        f"Only {size} row(s) had {name!r}, and learning from an arm takes {FEWEST}."
        for name, size in zip(arms, sizes, strict=True)
        if 0 < size < FEWEST
    ]
    if sizes.max() < FEWEST:
        raise ValueError(
            " ".join(["Too few external rows are left to learn from.", *notes])
            + " Give other people's rows, or fit without them."
        )
    return sizes[arm] >= FEWEST


def _draw_order(records: Records, columns: list[_Shared], outcome: Outcome) -> Array:
    """Order some rows by what they hold, so that the file's own order plays no part."""
    coded = {
        column.name: np.nan_to_num(values, nan=_OTHER - 1).astype(int) if column.levels else values
        for (column, *_), values in zip(columns, records.covariates, strict=True)
    }
    ranks = content_ranks((coded[name], coded[name]) for name in sorted(coded))
    ranks = refined(ranks, *outcome.columns(), *outcome.counts.values())
    return np.argsort(refined(ranks, group_ranks(ranks, records.arm + 1), records.arm))


def _sampled(arm: Array, order: Array, rng: np.random.Generator, notes: list[str]) -> Array:
    """Return the rows that have an arm, in an ``order``, and no more than `MOST` of them."""
    arm = arm[order]
    members = sorted((np.flatnonzero(arm == k) for k in range(max(arm.max(), 0) + 1)), key=len)
    room, kept = MOST, []
    for k, rows in enumerate(members):  # A rare arm keeps all its rows.
        count = min(len(rows), room // (len(members) - k))
        kept.append(rng.choice(rows, count, replace=False))
        room -= count
    if (usable := sum(map(len, members))) > MOST:
        notes.append(f"A random {MOST:,} of {usable:,} rows were fitted, which is plenty.")
    return order[np.sort(np.concatenate(kept))]


def _encoded(
    columns: list[_Shared], rows: Array, encoding: Encoding, notes: list[str]
) -> tuple[Sample, list[str]]:
    """Fill the gaps as the trial does, or add indicators; also name the trial's columns in it."""
    values, added, lacking = dict[str, Array](), dict[str, Array](), dict[str, Array]()
    flags = {column.flags: column.name for column in encoding.columns if column.flags}
    for column, given, everyone in columns:
        coded, name = everyone[rows], column.name
        if (gaps := np.isnan(coded)).any():
            lacking[name] = gaps
        if column.levels is None:
            fill = middle(coded[~gaps]) if column.fill is None and not gaps.all() else column.fill
            values[name] = np.where(gaps, float(fill or 0), coded)
            (values if name in flags else added)[flags.get(name, f"{name} (missing)")] = 1.0 * gaps
            continue
        if (others := coded == _OTHER).any():
            levels = listing(pd.unique(np.asarray(given, dtype=object)[rows[others]]), 5)
            notes.append(f"Levels of {name!r} that the trial lacks count as one ({levels}).")
        absent = column.levels.index(MISSING_LEVEL) if MISSING_LEVEL in column.levels else _OTHER
        values[name] = np.where(gaps, absent, coded).astype(np.int16)
        added[f"{name} (other)"] = 1.0 * (values[name] == _OTHER)
    if filled := [f"{name!r} in {gaps.sum():,}" for name, gaps in lacking.items()]:
        notes.append(f"Gaps were filled in, each with an indicator (rows lack {joined(filled)}).")
    added = {name: marks for name, marks in added.items() if marks.any()}
    whole = encoding.only(values).adding(Column(name, binary=True) for name in added)
    return Sample(whole, values | added, gaps=lacking), list(values)
