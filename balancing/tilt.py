"""Moving some weights towards other means, as far as the rows allow."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from itr_core.checks import Array
from itr_core.linalg import weighted_covariance

_PENALTY = 0.02  # Keeps the tilt finite where the means lie beyond the rows.
_STEPS = 25


def tilted(weights: Array, terms: Array, means: Array) -> Array:
    """Return entropy weights that start from ``weights`` and nearly give the terms these means."""
    weights = weights / weights.sum()
    sizes, axes = np.linalg.eigh(weighted_covariance(terms, weights, weights @ terms))
    varies = sizes > 1e-12 * np.mean(terms**2)
    gaps = (terms - means) @ (axes[:, varies] / np.sqrt(sizes[varies]))
    slopes, found = np.zeros(gaps.shape[1]), weights
    for _ in range(_STEPS):
        mean = found @ gaps
        curvature = weighted_covariance(gaps, found, mean) + _PENALTY * np.eye(len(slopes))
        step = np.linalg.solve(curvature, mean + _PENALTY * slopes)
        if (length := np.linalg.norm(step)) < 1e-8:
            break
        slopes -= step / max(length, 1)
        found = softmax(np.log(weights) + gaps @ slopes)
    return found
