"""The ways in which an effect may vary: the terms that the averaged models are made of."""

from __future__ import annotations

import numpy as np

from itr_core.checks import Array
from itr_core.data.covariates import Sample
from itr_core.data.people import People
from itr_core.data.terms import distinct_values
from learners.scores.kernel import Curves

_LINE = 2 / 3  # A number is taken to act along a line twice as often as by a step.
_MOST_CUTS, _FEWEST_CUTS = 15, 3  # Steps per covariate; finer ones are beyond any trial's power.
_STEP_BUDGET = 400  # With many covariates each gets fewer steps, so that the time stays bounded.
_CURVES = 40  # Features that span the kernel.
_PLACING_ROWS = 2000  # Per sample; enough to place the cuts and the kernel.


class Modifiers:
    """Candidate terms, each scaled so that it varies by about 1 across the trial and the target.

    First come the ``n_simple`` terms in one covariate: its value, then its steps or its levels.
    ``prior`` is each one's chance of being picked, equal between covariates, and ``owner`` numbers
    its covariate. Of those that are not steps, ``levels`` lists the features that are marked in
    ``many``, and ``lines`` the others. The last ``n_curves`` terms span a Gaussian kernel on those.
    """

    def __init__(self, trial: Sample, target: People, many: Array, rng: np.random.Generator):
        ours = People(trial, np.ones(len(trial))).draw(_PLACING_ROWS, rng)
        both = ours.stack(target.draw(_PLACING_ROWS, rng))
        design, columns = both.design(), trial.encoding.columns
        sizes = np.array([len(column.features) for column in columns])
        self._center = design.mean(axis=0)
        varied = [j for j, values in enumerate(design.T) if len(distinct_values(values)) > 2]
        # A term with two values is coded -1 and 1, so that a rare one gets no larger a prior.
        self._scale = np.where(np.ptp(design, axis=0) > 0, np.ptp(design, axis=0) / 2, np.inf)
        self._scale[varied] = design[:, varied].std(axis=0)
        count = int(np.clip(_STEP_BUDGET // max(len(varied), 1), _FEWEST_CUTS, _MOST_CUTS))
        cuts = [_cuts(design[:, j], count) for j in varied]
        self._stepped = np.repeat(varied, [len(each) for each in cuts]).astype(int)
        self._cuts = np.concatenate([[], *cuts])
        values = np.repeat(1 / sizes, sizes)
        values[varied] *= _LINE
        steps = [np.full(len(each), (1 - _LINE) / len(each)) for each in cuts]
        self.prior = np.concatenate([values, *steps]) / len(columns)
        owner = np.repeat(np.arange(len(columns)), sizes)
        self.owner = np.r_[owner, owner[self._stepped]]
        self.n_simple = len(self.prior)
        self.levels, self.lines = np.flatnonzero(many), np.flatnonzero(~many)
        points = self._points(design, self.lines)
        self._curves = Curves(points, self.covariates_in(self.lines), _CURVES, rng)
        self.n_curves = self._curves.count

    def covariates_in(self, terms: Array) -> int:
        """Count the covariates behind some terms, as at least one."""
        return len(set(self.owner[terms])) or 1

    def _points(self, design: Array, at: Array | slice = slice(None)) -> Array:
        return (design[:, at] - self._center[at]) / self._scale[at]

    def curves(self, design: Array) -> Array:
        """Return the kernel's features, whose variances sum to 1."""
        return self._curves(self._points(design, self.lines))

    def __call__(self, design: Array, curves: Array) -> Array:
        """Return every term, given the rows' `curves`."""
        steps = 2.0 * (design[:, self._stepped] > self._cuts) - 1
        return np.hstack([self._points(design), steps, curves])


def _cuts(values: Array, count: int) -> Array:
    """Return quantiles to step at; a value above one is on its upper side."""
    cuts = np.quantile(values, np.arange(1, count + 1) / (count + 1), method="lower")
    return np.unique(np.minimum(cuts, values[values < values.max()].max()))
