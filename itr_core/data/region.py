"""The part of a target that a trial covers, chosen from the covariates alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from itr_core.checks import Array
from itr_core.data.columns import Column
from itr_core.data.covariates import Encoding, Sample
from itr_core.data.people import People
from itr_core.linalg import column_scales
from itr_core.quiet import ignoring

_RIDGE = 0.01  # Per standardized slope; it only keeps the odds finite where the samples separate.


@dataclass(frozen=True)
class Region:
    """Those inside ``bounds`` on every number, for whom ``intercept + slopes @ x`` is not below 0.

    That score is the log odds of being in the trial, less their ``quantile`` among its own rows.
    """

    encoding: Encoding
    intercept: float
    slopes: Array
    bounds: dict[str, tuple[float, float]]
    quantile: float

    @classmethod
    def of(cls, trial: People, target: People, quantile: float) -> Region:
        """Fit the odds, and place the edge."""
        sample = trial.covariates
        numbers = (column.name for column in sample.encoding.columns if column.levels is None)
        bounds = {
            name: (float(sample.values[name].min()), float(sample.values[name].max()))
            for name in numbers
        }
        return cls(sample.encoding, 0.0, _odds(trial, target), bounds, 0.0).at(quantile, trial)

    def at(self, quantile: float, trial: People) -> Region:
        """Move the edge to another quantile of the trial's odds."""
        odds = trial.covariates.design() @ self.slopes
        edge = np.quantile(odds, quantile, weights=trial.weight, method="inverted_cdf")
        return replace(self, intercept=1e-9 - float(edge), quantile=quantile)

    def holds(self, sample: Sample) -> Array:
        """Mark the rows that are inside."""
        inside = sample.design() @ self.slopes + self.intercept >= 0
        for name, (low, high) in self.bounds.items():
            inside &= (sample.values[name] >= low - 1e-9) & (sample.values[name] <= high + 1e-9)
        return inside

    def restated(self, restate: Callable[[Column], Column]) -> Region:
        """Return the same region for tables whose columns are named or transformed otherwise."""
        encoding = self.encoding.restated(restate)
        names = dict(zip(self.encoding.names, encoding.names, strict=True))
        return replace(
            self, encoding=encoding, bounds={names[k]: v for k, v in self.bounds.items()}
        )


def _odds(trial: People, target: People) -> Array:
    """Return the slopes of a logistic model of being in the trial."""
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

    design = trial.covariates.stack(target.covariates).design()
    scale, size = column_scales(design), design.shape[1]
    rows = np.c_[np.ones(len(design)), (design - design.mean(axis=0)) / scale]
    # A light pseudo-row along each axis, half in the trial, is a ridge in a GLM's own terms.
    ridge_rows = np.c_[np.zeros(size), np.eye(size)]
    weight = np.r_[
        trial.weight * len(trial.weight),
        target.weight * len(target.weight),
        np.full(size, 4 * _RIDGE),
    ]
    member, used = np.r_[np.arange(len(design)) < len(trial.weight), np.full(size, 0.5)], weight > 0
    with ignoring(RuntimeWarning, PerfectSeparationWarning):  # Only the order of the odds matters.
        fit = GLM(
            member[used], np.r_[rows, ridge_rows][used], Binomial(), var_weights=weight[used]
        ).fit()
    return fit.params[1:] / scale
