"""An outcome model that stays steady when the weights leave few effective rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from itr_core.checks import Array
from itr_core.data.people import People
from itr_core.data.study_data import StudyData
from itr_core.linalg import column_scales
from learners.scores.kernel import CENTRES, Curves
from learners.scores.ridge import FREE, Slopes, arm_codes, counted, fit_ridge

_UNEVEN = 0.25  # An effective size below this share of the trial.
_CURVES, _PLACING_ROWS = 30, 500


class Response(NamedTuple):
    """A statistic's derivative in each row's outcome, and that row's leverage.

    ``shrinkage`` is the error that the prior leaves in the statistic, in independent parts.
    """

    outcome_weight: Array
    leverage: Array
    shrinkage: Array | float = 0.0


# From the shares of each arm in some designs' rows to the `Response` of the predictions' sum.
Responder: TypeAlias = Callable[[Sequence[Array]], Response]


class PooledRidge:
    """One ridge model of all arms, logistic for a yes/no outcome, fitted without transfer weights.

    The arms share their slopes, and depart from them only as far as the data support. A weighted
    regression per arm would instead extrapolate from the handful of rows that carry weight.

    Where the ``weights`` are very uneven, the estimate leans on the model. It then has smooth
    terms too, which bend with the trial and stay uncertain where the trial is thin.
    """

    def __init__(self, study: StudyData, design: Array, weights: Array, rows: Array):
        self._curves, self._extent = None, np.ones(0)
        if 1 / (weights @ weights) < _UNEVEN * len(weights):
            rng, people = np.random.default_rng(0), study.people(weights)
            both = (
                People(study.trial, study.base)
                .draw(_PLACING_ROWS, rng)
                .stack(people.draw(_PLACING_ROWS, rng))
                .predictors()
            )
            self._extent = column_scales(both)
            points, centres = both / self._extent, rng.choice(len(both), CENTRES, replace=False)
            self._curves = Curves.of(points, points[centres], both.shape[1], _CURVES)
        design, arm, y = design[rows], study.arm[rows], study.outcome[rows]
        logistic = study.measured.is_risk
        self._center, self._unit = (
            (0.0, 1.0) if logistic else (float(y.mean()), float(y.std()) or 1.0)
        )
        self._slopes = Slopes.of(design, study.trial.with_scores().encoding)
        counts = np.bincount(arm, minlength=len(study.arms))
        self._codes = np.c_[np.ones(len(counts)), arm_codes(counts / len(arm))]
        shared = np.r_[
            FREE, 2 * self._slopes.group + 2, np.zeros(self._curves.count if self._curves else 0)
        ]
        group = np.c_[
            shared, np.tile(np.r_[FREE, shared[1:] + 1][:, None], len(counts) - 1)
        ].ravel()
        y = (y - self._center) / self._unit
        weight = counted((study.base * study.allocation_weight)[rows])
        self._fit = fit_ridge(self._features(design, arm), y, weight, group, logistic)

    def _terms(self, design: Array) -> Array:
        terms = np.c_[np.ones(len(design)), self._slopes(design)]
        return np.c_[terms, self._curves(design / self._extent)] if self._curves else terms

    def _features(self, design: Array, arm: Array) -> Array:
        return (self._terms(design)[:, :, None] * self._codes[arm, None]).reshape(len(design), -1)

    def _linear(self, terms: Array) -> Array:
        return terms @ (self._fit.coef.reshape(-1, len(self._codes)) @ self._codes.T)

    def predict(self, design: Array) -> Array:
        """Return a column of predictions per arm."""
        return self._center + self._unit * self._fit.mean(self._linear(self._terms(design)))

    def responder(self, study: StudyData, weights: Array, designs: Sequence[Array]) -> Responder:
        """Prepare each row's part in sums of predictions, taking the penalties as known."""
        fit, features = self._fit, self._features(study.trial.predictors(), study.arm)
        solved = (
            counted(study.base * study.allocation_weight)[:, None]
            * features
            @ fit.covariance
            / fit.noise
        )
        leverage = fit.slope(features @ fit.coef) * np.sum(solved * features, axis=1)
        parts = [(terms, fit.slope(self._linear(terms))) for terms in map(self._terms, designs)]
        return partial(self._response, parts, solved, leverage)

    def _response(
        self,
        parts: Sequence[tuple[Array, Array]],
        solved: Array,
        leverage: Array,
        shares: Sequence[Array],
    ) -> Response:
        fit, gradient = self._fit, np.zeros(len(self._fit.coef))
        for (terms, slope), share in zip(parts, shares, strict=True):
            gradient += (terms.T @ (share * slope) @ self._codes).ravel()
        shrinkage = self._unit * (fit.covariance @ gradient) / np.sqrt(fit.prior)
        return Response(solved @ gradient, leverage, shrinkage)
