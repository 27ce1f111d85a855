"""`Choice`: how the external rows' treatment depended on their covariates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from itr_core.checks import Array
from itr_core.data.covariates import Sample
from itr_core.data.prognostic import scales_of
from learners.scores.ridge import FREE, fit_ridge

_FAR = 10.0  # Log odds past which a chance is as good as 0, and its inverse would overflow.


class Choice(NamedTuple):
    """Ridge logistic models of each arm against the first: a column of ``coef`` for each."""

    center: Array
    scale: Array
    coef: Array

    @classmethod
    def fit(cls, covariates: Sample, arm: Array) -> Choice:
        """Fit each on the rows of its two arms."""
        design = covariates.design()
        coef = np.zeros((1 + design.shape[1], arm.max() + 1))
        found = cls(design.mean(axis=0), scales_of(design, covariates.encoding), coef)
        features, group = found._features(design), np.r_[FREE, np.zeros(design.shape[1])]
        for k in range(1, coef.shape[1]):
            given = 1.0 * (arm[pair := np.isin(arm, (0, k))] == k)
            coef[:, k] = fit_ridge(features[pair], given, np.ones(len(given)), group, True).coef
        return found

    def _features(self, design: Array) -> Array:
        return np.c_[np.ones(len(design)), (design - self.center) / self.scale]

    def __call__(self, design: Array) -> Array:
        """Return each row's chance of each arm."""
        return softmax(np.clip(self._features(design) @ self.coef, -_FAR, _FAR), axis=1)
