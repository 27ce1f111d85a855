"""Ridge regression, linear or logistic, with each penalty chosen by marginal likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, helmert
from scipy.linalg.lapack import dtrtri
from scipy.special import expit

from itr_core.checks import Array
from itr_core.data.covariates import Encoding
from itr_core.linalg import backtrack, column_scales, weighted_gram

FREE = -1  # The group of the features that are not shrunk, such as an intercept.
# Their prior variance, for an outcome of variance 1 or on the logit scale. It is wide enough not
# to matter, and keeps the intercept of an arm without events finite.
_WIDE = 100.0
_ROUNDS = 40
_SETTLED = 0.01  # A change in the fitted values, in standard errors, that decides nothing.
_OWN_GROUP = 8  # A covariate with this many levels has enough of them to learn their own spread.


@dataclass(frozen=True)
class Ridge:
    """A fitted model. ``coef`` has a ``prior`` variance and a posterior ``covariance``.

    ``noise`` is the outcome's variance around the fit, or 1 if it is logistic.
    """

    coef: Array
    covariance: Array
    prior: Array
    noise: float
    logistic: bool

    def mean(self, linear: Array) -> Array:
        """Turn the linear predictor into the mean outcome."""
        return expit(linear) if self.logistic else linear

    def slope(self, linear: Array) -> Array:
        """Return the derivative of `mean`."""
        return expit(linear) * expit(-linear) if self.logistic else np.ones_like(linear)


def fit_ridge(features: Array, y: Array, weight: Array, group: Array, logistic: bool) -> Ridge:
    """Fit with one prior variance per ``group`` of features, by MacKay's updates.

    ``y`` is 0 or 1 if ``logistic``, and otherwise standardized. ``weight`` counts observations.
    """
    shrunk = group != FREE
    member = np.unique(group[shrunk], return_inverse=True)[1]
    variance, coef = np.full(len(group), _WIDE), np.zeros(len(group))
    variance[shrunk] = 1 / np.bincount(member)[member]
    noise, gram, cross = 1.0, weighted_gram(features, weight), (weight * y) @ features

    def loss(point: Array) -> float:
        linear = features @ point
        return weight @ (np.logaddexp(0, linear) - y * linear) + point @ (point / variance) / 2

    for _ in range(_ROUNDS):
        if logistic:
            mean = expit(features @ coef)
            gram = weighted_gram(features, weight * mean * (1 - mean))
            cross = (weight * (y - mean)) @ features + gram @ coef
        root = np.sqrt(variance)
        inverse = _inverse_factor(gram, root / np.sqrt(noise))
        inverse *= root
        step = inverse.T @ (inverse @ cross) / noise - coef
        coef = coef + (backtrack(loss, coef, step) if logistic else step)
        if step @ gram @ step <= _SETTLED**2 * noise * len(coef):
            break
        determined = 1 - np.einsum("ij,ij->j", inverse, inverse) / variance
        spread = np.bincount(member, coef[shrunk] ** 2) / (
            np.bincount(member, determined[shrunk]) + 1e-9
        )
        variance[shrunk] = spread.clip(1e-10, _WIDE)[member]
        if not logistic:
            error = weight @ y**2 - 2 * coef @ cross + coef @ gram @ coef
            noise = max(error / max(weight.sum() - determined.sum(), 1), 1e-8)
    return Ridge(coef, inverse.T @ inverse, root**2, noise, logistic)


def _inverse_factor(gram: Array, scale: Array) -> Array:
    """Invert the lower Cholesky factor of ``1 + scale * gram * scale``, with one copy of it."""
    inner = gram * scale
    inner *= scale[:, None]
    inner.flat[:: len(inner) + 1] += 1
    # It is symmetric, and its transpose is in the order in which LAPACK works in place.
    return dtrtri(cholesky(inner.T, lower=True, overwrite_a=True), lower=1, overwrite_c=1)[0]


def left_out(residual: Array, leverage: Array) -> Array:
    """Return each row's residual from a fit without it, bounded for a row that fits itself."""
    return residual / np.maximum(1 - leverage, 0.05)


def counted(weight: Array) -> Array:
    """Scale sampling weights to sum to their effective size, as counts of observations would."""
    return weight * (weight.sum() / (weight @ weight))


def level_groups(encoding: Encoding) -> Array:
    """Number each feature's covariate from 1 if that has many levels; the others are 0."""
    sizes = np.array([len(column.features) for column in encoding.columns])
    return np.repeat(np.cumsum(sizes >= _OWN_GROUP) * (sizes >= _OWN_GROUP), sizes)


@dataclass(frozen=True)
class Slopes:
    """The covariates, centred and scaled, in groups whose slopes are alike in size.

    All share group 0, except that a covariate with many levels has a group of its own, and so has
    each external score.
    """

    center: Array
    scale: Array
    group: Array

    @classmethod
    def of(cls, design: Array, encoding: Encoding) -> Slopes:
        """Measure a design matrix."""
        group = level_groups(encoding)
        scale = np.where(group > 0, 1.0, column_scales(design))
        if count := sum(column.score is not None for column in encoding.columns):
            group[-count:] = group.max() + 1 + np.arange(count)
        return cls(design.mean(axis=0), scale, group)

    def __call__(self, design: Array) -> Array:
        """Return the features of some rows."""
        return (design - self.center) / self.scale


def arm_codes(shares: Array) -> Array:
    """Code the arms, a row each, so that they average to 0 and any two lie 1 apart."""
    codes = helmert(len(shares)).T / np.sqrt(2)
    return codes - shares @ codes
