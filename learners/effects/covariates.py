"""The covariates on one scale across the trial and the target, and a smooth surface on them."""

from __future__ import annotations

import numpy as np

from itr_core.checks import Array
from itr_core.data.covariates import Encoding
from itr_core.data.terms import distinct_values
from itr_core.linalg import weighted_covariance
from learners.scores.kernel import CENTRES, Curves

_CURVES = 40  # Features that span the kernel.
_PLACING_ROWS = 240  # Per sample; enough to centre and scale those features.
_NEIGHBOURS = 5  # The usual least size of a group whose mean may be published.


class Covariates:
    """Scales each feature to vary by about 1, given both samples' designs and the target's weights.

    ``owner`` numbers each feature's covariate, and ``numeric`` marks those with over two values.
    ``levels`` lists the features that are marked in ``many``, ``scores`` the external ones, whose
    ``kinds`` are named, and ``lines`` the others, on which `curves` spans a Gaussian kernel.
    Nothing here is random, or depends on the order of the rows.

    The kernel is centred on some of the rows or, to be ``anonymous``, on means of their neighbours.
    """

    def __init__(
        self,
        encoding: Encoding,
        trial: Array,
        target: Array,
        weight: Array,
        many: Array,
        anonymous: bool = False,
    ):
        samples = (trial, np.full(len(trial), 1 / len(trial))), (target, weight)
        sizes = [len(column.features) for column in encoding.columns]
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.kinds = np.repeat([column.score or "" for column in encoding.columns], sizes)
        self.scores, own = np.flatnonzero(self.kinds != ""), self.kinds == ""
        self.levels, self.lines = np.flatnonzero(many), np.flatnonzero(~many & own)
        self.numeric = np.array([len(distinct_values(values)) > 2 for values in trial.T])
        means = [share @ design for design, share in samples]
        self.center = (means[0] + means[1]) / 2
        within = sum(weighted_covariance(*s, m) for s, m in zip(samples, means, strict=True)) / 2
        gap = means[1] - means[0]
        spread = np.sqrt(np.diagonal(within) + gap**2 / 4)
        span = np.maximum(trial.max(axis=0), target.max(axis=0))
        span -= np.minimum(trial.min(axis=0), target.min(axis=0))
        spread[span == 0] = span[span == 0] = np.inf
        # A feature with two values is coded -1 and 1, so that a rare one gets no larger a prior.
        self.scale = np.where(self.numeric | (np.ptp(trial, axis=0) == 0), spread, span / 2)
        within = (within / np.outer(spread, spread))[own][:, own]
        self.shift = _shift((gap / spread)[own], within, 1 / len(trial) + weight @ weight)
        placing = np.concatenate([self._from_the_centre_out(*sample) for sample in samples])
        step = len(placing) // CENTRES
        centres = placing[step // 2 :: step]
        centres = _neighbourhoods(centres, placing) if anonymous else centres
        self.kernel = Curves.of(placing, centres, self.count(self.lines), _CURVES)

    def _from_the_centre_out(self, design: Array, weight: Array) -> Array:
        """Return points at even quantiles of the distance from the centre."""
        squares = design - self.center
        squares *= squares
        scale = np.zeros(len(self.scale))
        scale[self.lines] = self.scale[self.lines] ** -2
        order = np.argsort(np.round(squares @ scale, 9), kind="stable")
        # Just off the middle of each share, where rounding would choose between two rows.
        marks = (np.arange(_PLACING_ROWS) + 0.4999) / _PLACING_ROWS
        return self(design[order[np.searchsorted(np.cumsum(weight[order]), marks)]])[:, self.lines]

    def count(self, features: Array) -> int:
        """Count the covariates behind some features, as at least one."""
        return len(set(self.owner[features].tolist())) or 1

    def __call__(self, design: Array) -> Array:
        """Return the rows as points on the common scale."""
        return (design - self.center) / self.scale

    def curves(self, points: Array) -> Array:
        """Return the kernel's features, whose variances sum to 1."""
        return self.kernel(points[:, self.lines] if len(self.lines) < points.shape[1] else points)


def _neighbourhoods(centres: Array, points: Array) -> Array:
    """Replace each centre by the mean of the distinct points nearest to it (microaggregation)."""
    if not points.shape[1]:
        return centres
    points = np.unique(points, axis=0)
    distance = np.round(np.sum(points**2, axis=1) - 2 * centres @ points.T, 9)
    nearest = np.argsort(distance, axis=1, kind="stable")[:, :_NEIGHBOURS]
    return points[nearest].mean(axis=1)


def _shift(gap: Array, within: Array, chance: float) -> float:
    """Return the squared Mahalanobis distance between the means of the trial and the target.

    With normal covariates, weighting to the target divides the effective size by its exponential.
    What ``chance`` alone would give in each dimension is taken off.
    """
    values, vectors = np.linalg.eigh(within)
    kept = values > 1e-8 * max(values[-1], 1e-8)
    return max(float(np.sum((gap @ vectors[:, kept]) ** 2 / values[kept] - chance)), 0.0)
