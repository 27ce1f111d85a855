"""The outcome apart from how the effect varies, and the risk score that it gives."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from itr_core.checks import Array
from itr_core.data.covariates import Encoding
from itr_core.linalg import cluster_moves, weighted_gram
from learners.scores.ridge import FREE, Slopes, arm_codes, fit_ridge, left_out

_PRODUCTS, _STRATA = 10**6, 10**6 + 1  # Their groups of features, apart from any covariate's.


class StandardizedTrial(NamedTuple):
    """The trial, with the outcome standardized and the weights counting observations.

    ``cluster`` numbers any clusters from 0, and ``strata`` has a column for each stratum.
    """

    design: Array
    curves: Array
    arm: Array
    y: Array
    weight: Array
    cluster: Array | None
    strata: Array


class Baseline:
    """A ridge ``fit`` on the ``features``: the arms' ``codes``, 1, the covariates' and the strata.

    The covariates' are lines, curves and any ``products``. The risk score is what those predict, so
    neither arm nor stratum is in it. ``information`` is each row's, and ``covariate_part``
    says where the covariates' features stand.
    """

    def __init__(
        self, rows: StandardizedTrial, encoding: Encoding, logistic: bool, products: Array
    ):
        self._rows, self.slopes = rows, Slopes.of(rows.design, encoding)
        self.codes = arm_codes(np.bincount(rows.arm, rows.weight) / rows.weight.sum())
        covariates = np.hstack([self.slopes(rows.design), rows.curves, products])
        self.features = np.hstack(
            [self.codes[rows.arm], np.ones((len(rows.y), 1)), covariates, rows.strata]
        )
        groups = (
            [FREE] * len(self.codes),
            self.slopes.group + 1,
            [0] * rows.curves.shape[1],
            [_PRODUCTS] * products.shape[1],
            [_STRATA] * rows.strata.shape[1],
        )
        self.fit = fit_ridge(self.features, rows.y, rows.weight, np.concatenate(groups), logistic)
        self.covariate_part = slice(len(self.codes), len(self.codes) + covariates.shape[1])
        linear = self.features @ self.fit.coef
        self.residual, self.slope = rows.y - self.fit.mean(linear), self.fit.slope(linear)
        self.weight = rows.weight / self.fit.noise
        self.information = self.weight * self.slope

    def beside(self, terms: Array) -> tuple[Array, Array]:
        """Return the score and the information of further terms, with this fit integrated out."""
        cross, own = (
            self.features.T @ (terms * self.information[:, None]),
            weighted_gram(terms, self.information),
        )
        return (self.weight * self.residual) @ terms, own - cross.T @ self.fit.covariance @ cross

    def summed(self, values: Array) -> csc_array:
        """Return the matrix that sums a column, times these values, within each cluster."""
        return csc_array((values, (self._rows.cluster, np.arange(len(values)))))

    def components(self, explained: Array | float = 0.0) -> tuple[float, float]:
        """Return the noise's variance within clusters, over the fitted one, and that between them.

        A covariate that a whole cluster shares can fit that cluster's noise, so the residuals are
        from fits without it, less what another model has ``explained``.
        """
        errors, information = self.weight * (self._left_out[1] - explained), self.information
        totals, sizes = (self.summed(each).sum(axis=1) for each in (errors, information))
        squares, own = errors @ errors, information @ information
        pairs = sizes @ sizes - own
        between = max((totals @ totals - squares) / pairs, 0.0) if pairs > 1e-9 * own else 0.0
        return max(squares - between * own, 0.0) / information.sum(), between

    def design_effects(self, terms: Array, information: Array) -> Array | float:
        """Return by how much clusters inflate the variance of scores with this ``information``."""
        if self._rows.cluster is None:
            return 1.0
        give = self.fit.covariance @ ((self.features.T * self.information) @ terms)
        sums = self.summed(self.information) @ (terms - self.features @ give)
        return 1 + self.components()[1] * np.sum(sums**2, axis=0) / information.clip(1e-9)

    def left_out_scores(self) -> Array:
        """Return each trial row's risk score, from a fit without that row or its cluster.

        A score that had seen a row's own outcome would seem to modify the effect wherever the arms
        differ in size or in spread. Leaving out takes one Newton step, which is exact if the model
        is linear.
        """
        return self._left_out[0]

    @cached_property
    def _left_out(self) -> tuple[Array, Array]:
        """Each row's risk score and its residual, from such a fit."""
        features, fit, cluster = self.features, self.fit, self._rows.cluster
        solved, root = features @ fit.covariance, np.sqrt(self.information)
        error = self.weight * self.residual
        if cluster is None:
            leverage = root**2 * np.einsum("ij,ij->i", solved, features)
            moves = solved * left_out(error, leverage)[:, None]
        else:
            moves = cluster_moves(features * root[:, None], solved, root, error, cluster)
        part = self.covariate_part
        scores = np.einsum("ij,ij->i", features[:, part], fit.coef[part] - moves[:, part])
        return scores, self.residual + self.slope * np.einsum("ij,ij->i", features, moves)

    @cached_property
    def strengths(self) -> Array:
        """The variance that each line adds to the risk score."""
        lines = slice(self.covariate_part.start, self.covariate_part.start + len(self.slopes.group))
        return np.asfortranarray(self.features[:, lines]).var(axis=0) * self.fit.coef[lines] ** 2
