"""Finding the trial's own people among external rows.

A score fitted on a trial's outcomes would leak into its held-out rows. Two files seldom record a
person quite alike, so rows are matched on several keys: all the covariates, all but one, and the
outcome with few or none. Strangers match too, so a key counts only if it matches far more often
between the samples than within either.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from itr_core.checks import Array
from itr_core.errors import InputWarning, warn

_ODDS = 3.0  # A trial that recruits common kinds of people has higher odds of a match by chance.
_BY_CHANCE = 1e-5  # Per key and arm, of which there can be hundreds.
_TELLING = 0.01  # Where chance matches fewer rows than this, a match is the same person.
_BLIND = 0.5  # Where it matches more, half of a trial could be there unnoticed.
_COLUMNS = 24  # The most varied covariates are matched on; more would tell no more people apart.
_MIX = np.uint64(0x9E3779B97F4A7C15)  # Any large odd number spreads the bits.


class Records(NamedTuple):
    """A sample's ``covariates``, with NaN for gaps; its ``outcome``; and each row's arm."""

    covariates: Sequence[Array]
    outcome: Array
    arm: Array


class _Key(NamedTuple):
    """A hash of each trial row and each external one; and the same ``blind`` to the outcome."""

    ours: Array
    theirs: Array
    blind: _Key | None = None

    def chance(self, kept: Array) -> float:
        """Return how often a stranger would match (after Good and Turing)."""
        return max(_repeated(self.ours), _repeated(self.theirs[kept]))

    def matches(self) -> Array:
        """Mark the external rows that match one of the trial's."""
        return _among(self.theirs, self.ours)


def row_hashes(columns: Iterable[Array], salt: int = 0) -> Array:
    """Hash each row, to the digits that survive saving in single precision."""
    hashes = np.array([salt], dtype=np.uint64)
    for values in columns:
        single = np.nan_to_num(np.clip(values, -1e38, 1e38), nan=np.inf, posinf=np.inf) + 0.0
        hashes = pd.util.hash_array(hashes * _MIX + single.astype(np.float32).view(np.uint32))
    return hashes


def own_rows(trial: Records, external: Records, by_arm: bool) -> Array:
    """Mark the external rows to leave out, or refuse them all if they cannot be told apart.

    Rows go by their outcome only where that identifies a person. Otherwise all go that have a
    trial row's covariates: leaving out just those that agree with its outcome would leak too.
    """
    keys, kept = list(_keys(trial, external)), np.ones(len(external.arm), dtype=bool)
    groups = [(trial.arm >= 0, kept.copy())]
    groups += [(trial.arm == k, external.arm == k * by_arm) for k in np.unique(trial.arm)]

    def repeats(key: _Key) -> bool:
        return any(_too_many(key.ours[ours], key.theirs[theirs & kept]) for ours, theirs in groups)

    while found := [key for key in keys if repeats(key)]:
        if kept.all():  # Once some are there, a single telling match is no coincidence.
            kept = ~np.any([~kept, *(k.matches() for k in keys if k.chance(kept) < _TELLING)], 0)
            if not kept.all():
                continue
        key = min(found, key=lambda each: each.chance(kept))
        kept &= ~(key if key.chance(kept) < _TELLING else key.blind or key).matches()
    if kept.mean() < 0.1:
        raise ValueError(
            "The external rows seem to hold the trial's own people, and too few others can be told "
            "from them. A score fitted on the trial's outcomes would make any rule look better "
            "than it is. Leave those people out of the external data."
        )
    if kept.all() and keys[0].chance(kept) > _BLIND:
        warn(
            "Too many rows are alike to check that the external data hold none of the trial's own "
            "people. Make sure of that: their outcomes would make a rule look better than it is.",
            InputWarning,
        )
    return ~kept


def _keys(trial: Records, external: Records) -> Iterator[_Key]:
    """Yield the keys, the fullest first. Hashes add, so a column can be taken off."""
    pairs = sorted(
        zip(trial.covariates, external.covariates, strict=True), key=lambda p: -len(pd.unique(p[0]))
    )
    outcome, *columns = (
        np.concatenate([row_hashes([each], salt) for each in _rounded_alike(*pair)])
        for salt, pair in enumerate([(trial.outcome, external.outcome), *pairs[:_COLUMNS]])
    )
    every, size = np.sum(columns, axis=0), len(trial.arm)
    many = [every, *(every - column for column in columns if len(columns) > 1)]
    for k, hashes in enumerate([*many, *columns * (len(columns) > 2), 0 * every]):
        blind = _Key(hashes[:size], hashes[size:])
        yield _Key(blind.ours + outcome[:size], blind.theirs + outcome[size:], blind)
        if k < len(many):
            yield blind


def _rounded_alike(*columns: Array) -> list[Array]:
    """Round two columns to the decimals of the coarser."""
    known = [each[np.isfinite(each)][:2000] for each in columns]
    for places in range(7):
        if any(np.allclose(each, each.round(places), rtol=1e-7, atol=0) for each in known):
            return [each.round(places) for each in columns]
    return list(columns)


def _too_many(ours: Array, theirs: Array) -> bool:
    if (matches := int(_among(ours, theirs).sum())) < 2:
        return False
    if matches == len(ours) and _is_copy(ours, theirs):
        return True
    chance = max(_repeated(ours), _repeated(theirs), 1 / len(theirs))
    most = _ODDS * chance / (1 + (_ODDS - 1) * chance)
    return bool(bdtrc(matches - 1, len(ours), most) < _BY_CHANCE)


def _is_copy(ours: Array, theirs: Array) -> bool:
    """Spot rows in the same order, or in the same numbers, however coarse their covariates."""
    if np.count_nonzero(ours[1:] != ours[:-1]) > 50 and ours.tobytes() in theirs.tobytes():
        return True
    return np.array_equal(np.sort(ours), np.sort(theirs)) and len(np.unique(ours)) > 4


def _repeated(keys: Array) -> float:
    return float(pd.Series(keys).duplicated(keep=False).mean()) if len(keys) else 0.0


def _among(keys: Array, others: Array) -> Array:
    return pd.Series(keys).isin(others).to_numpy()
