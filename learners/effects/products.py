"""Squares and products of covariates, where the outcome clearly has them.

They sharpen the risk score and lower the noise. A smooth surface in many covariates is too thinly
spread to find one such term.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from itr_core.checks import Array
from learners.effects.baseline import Baseline
from learners.effects.covariates import Covariates

_FACTORS = 12  # The strongest predictors are multiplied together.
_HALVED = 6  # The strongest numbers also enter as their parts above and below the centre.
_SCREENED = 24  # Products that are weighed exactly, against all that the baseline already holds.
_MOST = 5
_FAR = 4.0  # Standard deviations, past which a factor is flat.


class Products(NamedTuple):
    """Each product's two ``features``, the limits that each is held within, and its scaling."""

    features: Array
    low: Array
    high: Array
    center: Array | float = 0.0
    scale: Array | float = 1.0

    def __call__(self, points: Array) -> Array:
        """Return each product's value in some rows."""
        factors = np.clip(points[:, self.features], self.low, self.high)
        return (factors[:, :, 0] * factors[:, :, 1] - self.center) / self.scale


def find_products(points: Array, covariates: Covariates, baseline: Baseline) -> Products:
    """Add products one at a time, while the squared z is above twice the log of their number.

    That is about the most that chance gives (Foster and George's risk inflation criterion).
    """
    ranked = covariates.lines[np.argsort(-baseline.strengths[covariates.lines], kind="stable")]
    numbers = ranked[covariates.numeric[ranked]][:_HALVED]
    whole = np.union1d(ranked[:_FACTORS], numbers)
    at, counts = np.r_[whole, numbers, numbers], [len(whole), len(numbers), len(numbers)]
    low, high = np.repeat([-_FAR, 0, -_FAR], counts), np.repeat([_FAR, _FAR, 0], counts)
    factors, information = np.clip(points[:, at], low, high), baseline.information
    sums = (factors.T * (baseline.weight * baseline.residual)) @ factors
    means = (factors.T * information) @ factors / information.sum()
    sizes = (factors.T**2 * information) @ factors**2 - means**2 * information.sum()
    pairs = np.argwhere(np.triu(sizes > 1e-6 * information.sum()))
    rough = np.round((sums**2 / np.maximum(sizes, 1e-300))[tuple(pairs.T)], 9)
    least, pairs = 2 * np.log(len(pairs) + 1), pairs[np.argsort(-rough, kind="stable")[:_SCREENED]]
    terms = factors[:, pairs[:, 0]] * factors[:, pairs[:, 1]]
    center, scale = terms.mean(axis=0), terms.std(axis=0)
    score, left = baseline.beside((terms - center) / scale)
    chosen: list[int] = []
    for _ in range(min(_MOST, len(pairs))):
        # The prior keeps out a term that the baseline all but holds already.
        size = left.diagonal() + 0.02 * information.sum()
        if (squares := np.round(score**2 / size, 9)).max() < least:
            break
        chosen.append(best := int(squares.argmax()))
        give = left[best] / left[best, best]
        score, left = score - give * score[best], left - np.outer(give, left[best])
    pairs = pairs[chosen]
    return Products(at[pairs], low[pairs], high[pairs], center[chosen], scale[chosen])
