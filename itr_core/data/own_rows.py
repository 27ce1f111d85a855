"""Finding the trial's own people among external rows.

A score fitted on a trial's outcomes would leak into its held-out rows. Two files seldom record a
person quite alike, so rows are matched on many keys, each a set of columns. Strangers match too, so
a key counts only if it matches far more often between the samples than within either.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import combinations, cycle
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from itr_core.checks import Array
from itr_core.errors import InputWarning, warn
from itr_core.message import either

_ODDS = 3.0  # A trial that recruits common kinds of people has higher odds of a match by chance.
_BY_CHANCE = 1e-5  # Per key and arm, of which there can be hundreds.
_IDENTIFYING = 0.01  # Where chance matches fewer rows than this, a match is the same person.
_UNINFORMATIVE = 0.5  # Where it matches more, half of a trial could be there unnoticed.
_COLUMNS = 24  # The most varied covariates are matched on; more would tell no more people apart.
_PAIRED = 6  # Of so many of the most varied, any two may differ between the files.
_PATTERNS = 6  # The commonest patterns of gaps, each of which gives a key of the other columns.
_PROBES = 300  # Rows of each sample that are looked up one by one, across gaps.
_SPARSE = 0.8  # Where more rows than this share have a gap, a hash finds no one.
_FEW_COMPLETE = 50  # Nor does it in a trial with fewer complete rows.
_OUTCOME = 0  # Its place among the columns.
_Key: TypeAlias = frozenset[int]
DISTINCT = either("ExternalData(..., distinct=True)", "--external-distinct")
_MIX = np.uint64(0x9E3779B97F4A7C15)  # Any large odd number spreads the bits.


class Records(NamedTuple):
    """A sample's ``covariates``, with NaN for gaps; its ``outcome``; and each row's arm."""

    covariates: Sequence[Array]
    outcome: Array
    arm: Array

    def rows(self, rows: Array) -> Records:
        """Keep some rows."""
        return Records([each[rows] for each in self.covariates], self.outcome[rows], self.arm[rows])


def row_hashes(columns: Iterable[Array], salt: int = 0) -> Array:
    """Hash each row, to the digits that survive saving in single precision."""
    hashes = np.array([salt], dtype=np.uint64)
    for values in columns:
        single = np.nan_to_num(np.clip(values, -1e38, 1e38), nan=np.inf, posinf=np.inf) + 0.0
        hashes = pd.util.hash_array(hashes * _MIX + single.astype(np.float32).view(np.uint32))
    return hashes


def own_rows(trial: Records, external: Records, by_arm: bool) -> Array:
    """Mark the external rows to leave out, or refuse them all if they cannot be told apart."""
    linkage = _Linkage(trial, external, by_arm)
    keys, kept, covariates = list(linkage.keys()), linkage.kept, linkage.covariates
    found_across_gaps, chance_across_gaps = linkage.across_gaps(covariates)
    if found_across_gaps:
        kept[linkage.compatible(covariates)] = False
    while found := [key for key in keys if linkage.matches(key)]:
        kept[linkage.compatible(linkage.narrowed(min(found, key=linkage.chance)))] = False
    if kept.mean() < 0.1:
        raise ValueError(
            "The external rows seem to hold the trial's own people, and too few others can be told "
            "from them. A score fitted on the trial's outcomes would make any rule look better "
            "than it is. Leave those people out. If they are others, such as matched controls, "
            "say so with " + DISTINCT + "."
        )
    chance = linkage.chance(covariates | {_OUTCOME})
    if kept.all() and max(chance, chance_across_gaps * linkage.is_sparse) > _UNINFORMATIVE:
        warn(
            "Too many rows are alike to check that the external data hold none of the trial's own "
            "people, whose outcomes would make a rule look better than it is. If you know that "
            "they hold none, say so with " + DISTINCT + ".",
            InputWarning,
        )
    return ~kept


class _Linkage:
    """Both samples' columns, the trial's rows first; and which external rows are still ``kept``.

    Rows are matched by hash, which is quick enough for hundreds of keys. A gap defeats a hash, so
    `across_gaps` also looks some rows up one by one, on the key of all the ``covariates``.
    """

    def __init__(self, trial: Records, external: Records, by_arm: bool):
        pairs = zip(trial.covariates, external.covariates, strict=True)
        varied = sorted(pairs, key=lambda pair: -len(pd.unique(pair[0])))[:_COLUMNS]
        columns = [(trial.outcome, external.outcome), *varied]
        values = [np.concatenate(_rounded_alike(*pair)) for pair in columns]
        self._hashes = [row_hashes([each], salt) for salt, each in enumerate(values)]
        self._gaps, self._size = [np.isnan(each) for each in values], len(trial.arm)
        self.covariates: _Key = frozenset(range(1, len(values)))
        self.kept = np.ones(len(external.arm), dtype=bool)
        self._groups = [(trial.arm >= 0, external.arm >= 0)] + [
            (trial.arm == k, external.arm == k * by_arm) for k in np.unique(trial.arm)
        ]

    def keys(self) -> Iterator[_Key]:
        """Yield nearly all the covariates, with the outcome and without; then it with few."""
        every = self.covariates
        left_out = [(), *combinations(every, 1), *combinations(sorted(every)[:_PAIRED], 2)]
        left_out.append(tuple(j for j in every if self._gaps[j].any()))
        patterns = pd.Series(sum(self._gaps[j] * 2**j for j in every)).value_counts().index
        left_out += [tuple(j for j in every if bits >> j & 1) for bits in patterns[:_PATTERNS]]
        for key in filter(None, dict.fromkeys(every.difference(each) for each in left_out)):
            yield from (key | {_OUTCOME}, key)
        yield from (frozenset({_OUTCOME, j}) for j in range(len(self._hashes)))

    def _hashed(self, key: _Key) -> list[Array]:
        return np.split(reduce(np.add, (self._hashes[j] for j in key)), [self._size])

    def _complete(self, key: _Key) -> tuple[Array, Array]:
        """Mark the rows to test: those with gaps would match each other on too little."""
        ours, theirs = np.split(~reduce(np.logical_or, (self._gaps[j] for j in key)), [self._size])
        return ours, theirs & self.kept

    def chance(self, key: _Key) -> float:
        """Return how often a stranger would match (after Good and Turing)."""
        pairs = zip(self._hashed(key), self._complete(key), strict=True)
        return max(_repeated(hashes[rows]) for hashes, rows in pairs)

    def matches(self, key: _Key) -> int:
        """Count the trial's rows that match, or one arm's, if chance cannot explain them."""
        ours, theirs = self._hashed(key)
        if np.count_nonzero(_among(ours, theirs)) < 2:
            return 0
        of_ours, of_theirs = self._complete(key)
        return max(_excess(ours[i & of_ours], theirs[j & of_theirs]) for i, j in self._groups)

    def narrowed(self, key: _Key) -> _Key:
        """Add the covariates on which those rows agree too, so that fewer strangers go with them.

        The outcome stays only where it takes that to identify a person. Otherwise leaving out just
        the strangers who agree with a trial row's outcome would leak too.
        """
        others = self.covariates
        while counts := {j: count for j in others - key if (count := self.matches(key | {j}))}:
            key |= {max(counts, key=counts.__getitem__)}
        without_outcome = key - {_OUTCOME}
        outcome_identifies = self.chance(key) < _IDENTIFYING and (
            not without_outcome or self.chance(without_outcome) >= _IDENTIFYING
        )
        return key if outcome_identifies else without_outcome

    def compatible(self, key: _Key) -> Array:
        """Return the kept rows that agree with a trial row on a key; a gap matches anything."""
        if not key:
            return np.flatnonzero(self.kept)
        (ours, theirs), size = self._hashed(key), self._size
        left = self.kept & ~_among(theirs, ours)
        for row in range(size) if any(self._gaps[j].any() for j in key) else ():
            known = self._known(row, key)
            if 2 * len(known) >= len(key):  # An emptier row would match nearly everyone.
                left[self._agreeing(row, size + np.flatnonzero(left), known) - size] = False
        return np.flatnonzero(self.kept & ~left)

    def _known(self, row: int, columns: Iterable[int]) -> list[int]:
        return [j for j in sorted(columns) if not self._gaps[j][row]]

    def _agreeing(self, row: int, rows: Array, columns: list[int]) -> Array:
        """Return those of some rows that differ from one in none of these columns."""
        for j in columns:
            rows = rows[(self._hashes[j][rows] == self._hashes[j][row]) | self._gaps[j][rows]]
        return rows

    @property
    def is_sparse(self) -> bool:
        """Whether too few rows of a sample are complete for a hash to find anyone."""
        lacking = np.split(np.any(self._gaps[1:], axis=0), [self._size])
        complete = np.count_nonzero(self._complete(self.covariates | {_OUTCOME})[0])
        return bool(max(each.mean() for each in lacking) > _SPARSE or complete < _FEW_COMPLETE)

    def across_gaps(self, key: _Key) -> tuple[bool, float]:
        """Make the same test where a gap matches anything, and give a stranger's chance too."""
        if not (gaps := np.sum([self._gaps[j] for j in key], axis=0)).any():
            return False, 0.0
        rows = np.flatnonzero(2 * gaps <= len(key))
        ours, theirs = rows[rows < self._size], rows[rows >= self._size]
        if not (len(ours) and len(theirs)):
            return False, 1.0

        def matched(probes: Array, among: Array, masks: Array) -> Array:
            pairs = zip(probes[:: len(probes) // _PROBES + 1], cycle(masks), strict=False)
            known = ((k, self._known(k, self._known(mask, key))) for k, mask in pairs)
            return np.array([(self._agreeing(k, among, each) != k).any() for k, each in known])

        # External rows stand in for strangers, and are given the trial's gaps too: files that lack
        # different columns have less to disagree on than either has within itself.
        ours_in_turn = ours[:: len(ours) // _PROBES + 1]
        found, within = (matched(ours, among, ours_in_turn) for among in (theirs, ours))
        chance = max(within.mean(), matched(theirs, theirs, ours_in_turn).mean(), 1 / _PROBES)
        return _beyond(int(found.sum()), len(found), chance), chance


def _rounded_alike(*columns: Array) -> list[Array]:
    """Round two columns to the decimals of the coarser."""
    known = [each[np.isfinite(each)][:2000] for each in columns]
    for places in range(7):
        if any(np.allclose(each, each.round(places), rtol=1e-7, atol=0) for each in known):
            return [each.round(places) for each in columns]
    return list(columns)


def _excess(ours: Array, theirs: Array) -> int:
    if (matches := int(_among(ours, theirs).sum())) < 2:
        return 0
    if matches == len(ours) and _is_copy(ours, theirs):
        return matches
    chance = max(_repeated(ours), _repeated(theirs), 1 / len(theirs))
    return matches * _beyond(matches, len(ours), chance)


def _beyond(matches: int, rows: int, chance: float) -> bool:
    most = _ODDS * chance / (1 + (_ODDS - 1) * chance)
    return bool(matches and bdtrc(matches - 1, rows, most) < _BY_CHANCE)


def _is_copy(ours: Array, theirs: Array) -> bool:
    """Spot rows in the same order, or in the same numbers, however coarse their covariates."""
    if np.count_nonzero(ours[1:] != ours[:-1]) > 50 and ours.tobytes() in theirs.tobytes():
        return True
    return np.array_equal(np.sort(ours), np.sort(theirs)) and len(np.unique(ours)) > 4


def _repeated(keys: Array) -> float:
    return float(pd.Series(keys).duplicated(keep=False).mean()) if len(keys) else 0.0


def _among(keys: Array, others: Array) -> Array:
    return pd.Series(keys).isin(others).to_numpy()
