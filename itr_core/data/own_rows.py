"""Finding the trial's own people among external rows.

A score fitted on a trial's outcomes would leak into its held-out rows. But other people can match a
trial's row by chance, so matches count only if they are far more common than among the external
rows themselves.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from itr_core.checks import Array

_ODDS = 3.0  # A trial that recruits common kinds of people has higher odds of a match by chance.
_BY_CHANCE = 1e-3
_TELLING = 0.01  # Where chance matches fewer outcomes than this, a match is the same person.
_SPLIT = np.uint64(0x9E3779B97F4A7C15)  # Any odd number mixes the bits.


def row_hashes(columns: Iterable[Array], start: Array | int = 0) -> Array:
    """Hash each row, to the digits that survive saving in single precision."""
    hashes = np.asarray(start, dtype=np.uint64).reshape(-1)
    for values in columns:
        single = np.nan_to_num(np.clip(values, -1e38, 1e38), nan=np.inf, posinf=np.inf) + 0.0
        hashes = pd.util.hash_array(hashes * _SPLIT + single.astype(np.float32).view(np.uint32))
    return hashes


class Keys(NamedTuple):
    """Each row's hash of its ``covariates``, and of those ``with_outcome``; and its arm."""

    covariates: Array
    with_outcome: Array
    arm: Array

    @classmethod
    def of(cls, covariates: Iterable[Array], outcome: Array, arm: Array) -> Keys:
        """Hash some columns."""
        hashes = row_hashes(covariates)
        return cls(hashes, row_hashes([outcome], hashes), arm)

    def rows(self, rows: Array) -> Keys:
        """Keep some rows."""
        return Keys(*(part[rows] for part in self))


def own_rows(trial: Keys, external: Keys, by_arm: bool) -> Array:
    """Mark the external rows to leave out, or refuse them all if they cannot be told apart.

    Rows go by their outcome only where that identifies a person. Otherwise all go that have a
    trial row's covariates: leaving out just those that agree with its outcome would leak too.
    """
    own = np.zeros(len(external.arm), dtype=bool)
    if not _repeats(trial, external, by_arm):
        return own
    if _chance(external.with_outcome) < _TELLING:
        own = _among(external.with_outcome, trial.with_outcome)
        if not _repeats(trial, external.rows(~own), by_arm):
            return own
    own = _among(external.covariates, trial.covariates)
    if own.mean() > 0.9:
        raise ValueError(
            "The external rows seem to hold the trial's own people, and too few others can be told "
            "from them. A score fitted on the trial's outcomes would make any rule look better "
            "than it is. Leave those people out of the external data."
        )
    return own


def _repeats(trial: Keys, external: Keys, by_arm: bool) -> bool:
    """Tell whether the trial's rows, or those of one arm, stand among the external ones."""
    return any(
        _is_copy(ours, theirs) or _too_many(ours, theirs)
        for pair in _pairs(trial, external, by_arm)
        for ours, theirs in zip(*(keys[:2] for keys in pair), strict=True)
        if len(theirs)
    )


def _pairs(trial: Keys, external: Keys, by_arm: bool) -> Iterator[tuple[Keys, Keys]]:
    yield trial, external
    for arm in np.unique(trial.arm):
        yield trial.rows(trial.arm == arm), external.rows(external.arm == arm * by_arm)


def _is_copy(ours: Array, theirs: Array) -> bool:
    """Spot rows in the same order, or in the same numbers, however coarse their covariates."""
    if np.count_nonzero(ours[1:] != ours[:-1]) > 30 and ours.tobytes() in theirs.tobytes():
        return True
    same = len(ours) == len(theirs) and np.array_equal(np.sort(ours), np.sort(theirs))
    return same and len(np.unique(ours)) > 2


def _too_many(ours: Array, theirs: Array) -> bool:
    chance = max(_chance(theirs), 0.01 / len(theirs))
    most = _ODDS * chance / (1 + (_ODDS - 1) * chance)
    matches = int(_among(ours, theirs).sum())
    return matches > 1 and bool(bdtrc(matches - 1, len(ours), most) < _BY_CHANCE)


def _chance(keys: Array) -> float:
    """Return the share of rows that match another: a stranger's chance (after Good and Turing)."""
    return float(pd.Series(keys).duplicated(keep=False).mean())


def _among(keys: Array, others: Array) -> Array:
    return pd.Series(keys).isin(others).to_numpy()
