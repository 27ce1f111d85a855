"""An effect that saturates, which can extend a threshold beyond the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from itr_core.checks import Array
from itr_core.linalg import backtrack
from learners.effects.basis import Basis
from learners.effects.process import ROUNDS, Process, left_out

# Prior variances of the index. A slope of 5 per standard deviation makes tanh nearly a step, so
# the linear part may be that steep; a curve may only bend the boundary.
_INDEX_PRIORS = {"constant": 25.0, "linear": 25.0, "curve": 1.0}
_ROUNDS_AFTER_PILOT = 5  # A fit on a sample leaves only the last, quick steps of Gauss-Newton.
_FIXED_ROUNDS = 3  # The index's variances adapt once the fit has left its first guess.
_GUESS_RIDGE = 10  # The first guess regresses a fitted curve, whose wiggles it should not chase.
_GUESS_REACH = 1.5  # tanh(1.5) is 0.9: the guess is near its limits at the effect's extremes.


@dataclass(frozen=True)
class Threshold:
    """``tau = level + height * tanh(index) + local terms``, with an additive index."""

    additive: Array
    params: Array
    covariance: Array
    variance: Array
    local: Array
    evidence: float
    residual: Array

    def __call__(self, features: Array) -> Array:
        """Return the effect."""
        terms = features[:, self.additive]
        variance = np.sum((terms @ self.covariance) * terms, axis=1)
        # Dividing so approximates the mean of tanh over the index's posterior.
        index = terms @ self.params[2:] / np.sqrt(1 + np.pi / 2 * variance)
        return self.params[0] + self.params[1] * np.tanh(index) + features @ self.local


def fit_threshold(
    basis: Basis,
    features: Array,
    y: Array,
    process: Process,
    local: Array,
    pilot: Threshold | None = None,
) -> Threshold:
    """Fit by Gauss-Newton, with ``m`` and the ``local`` terms of tau integrated out."""
    code, noise = process.code, process.noise
    kept = process.variance[0] > 1e-7 * noise
    others = np.c_[features[:, kept] * process.root[:, None], features[:, local] * code[:, None]]
    ridge = noise / np.r_[process.variance[0, kept], process.variance[1, local]]
    factor = cholesky(others.T @ others + np.diag(ridge), lower=True)
    smoother = solve_triangular(factor, others.T, lower=True)
    terms = features[:, basis.additive]
    groups, group = np.unique(basis.group[basis.additive], return_inverse=True)
    variance = base = np.array([_INDEX_PRIORS[kind] for kind in basis.kinds[groups]])

    def unexplained(values: Array) -> Array:
        return values - smoother.T @ (smoother @ values)

    def error(params: Array) -> Array:
        return y - code * (params[0] + params[1] * np.tanh(terms @ params[2:]))

    def loss(params: Array) -> float:
        residual = error(params)
        explained = smoother @ residual
        return (residual @ residual - explained @ explained) / noise + params @ (params / prior)

    if pilot is None:
        params, rounds = _first_guess(terms, process(features), base[group]), ROUNDS
    else:
        params, variance, rounds = pilot.params, pilot.variance, _ROUNDS_AFTER_PILOT
    for turn in range(rounds):
        prior, shape = np.r_[1, 1, variance[group]], np.tanh(terms @ params[2:])
        slope = params[1] * (1 - shape**2)
        # The Jacobian with the errors beside it: one product gives the Hessian and the gradient.
        stacked = np.c_[code, code * shape, (code * slope)[:, None] * terms, error(params)]
        explained = smoother @ stacked
        products = (stacked.T @ stacked - explained.T @ explained) / noise
        covariance = np.linalg.inv(products[:-1, :-1] + np.diag(1 / prior))
        step = covariance @ (products[:-1, -1] - params / prior)
        params = params + backtrack(loss, params, step)
        if pilot is not None or turn >= _FIXED_ROUNDS:
            determined = np.bincount(group, (1 - covariance.diagonal() / prior)[2:])
            variance = np.clip(
                (np.bincount(group, params[2:] ** 2) + base) / (determined + 1), 1e-4, 1e4
            )
    reduced = unexplained(stacked[:, :-1])
    leverage = (
        np.sum(smoother**2, axis=0) + np.sum((reduced @ covariance) * reduced, axis=1) / noise
    )
    slopes = np.zeros(features.shape[1])
    slopes[local] = solve_triangular(factor.T, smoother @ error(params))[kept.sum() :]
    residual = left_out(unexplained(error(params)), leverage)
    # Laplace's approximation to the marginal likelihood.
    volume = np.linalg.slogdet(covariance / prior)[1] - np.sum(
        np.log(factor.diagonal() ** 2 / ridge)
    )
    evidence = (volume - loss(params) - len(y) * np.log(noise)) / 2
    return Threshold(
        basis.additive, params, covariance[2:, 2:], variance, slopes, evidence, residual
    )


def _first_guess(terms: Array, effect: Array, variance: Array) -> Array:
    """Return the level, height and index of a threshold that resembles an effect."""
    low, high = np.quantile(effect, [0.02, 0.98])
    level, height = (low + high) / 2, (high - low) / 2 + 1e-3
    index = np.linalg.solve(
        terms.T @ terms + np.diag(_GUESS_RIDGE / variance), terms.T @ (effect - level)
    )
    return np.r_[level, height, _GUESS_REACH * index / height]
