"""`ImaiLearner`: the weighted two-penalty lasso of Imai and Ratkovic (2013)."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from balancing.bart import BartWeights
from balancing.protocol import Weighting, Weights
from itr_core.checks import Array, RandomState, check_number
from itr_core.data.covariates import Sample
from itr_core.data.goal import Goal
from itr_core.data.study_data import StudyData
from itr_core.data.terms import distinct_values
from itr_core.errors import OptionError, SolverFailedError
from itr_core.linalg import column_scales
from itr_core.solving.newton import newton_step, optimality_gap
from learners.base import Learner
from learners.rules.base import BaseRule

MAX_FEATURES = 500
# Each block's penalty is tried at these fractions of the one that zeroes the whole block.
_FRACTIONS = np.geomspace(1, 1e-4, 13)


class QuadraticRule(BaseRule):
    """Treat where an effect that is quadratic in the covariates, ``effect``, is a benefit."""

    effect: Array

    def __init__(self, sample: Sample):
        super().__init__(sample.encoding)
        design, names = sample.design(), sample.encoding.features
        self._center, self._scale = design.mean(axis=0), column_scales(design)
        owners = sample.encoding.owners
        self._pairs = [
            (j, k)
            for j, k in combinations_with_replacement(range(len(names)), 2)
            if owners[j] != owners[k] or (j == k and len(distinct_values(design[:, j])) > 2)
        ]
        if len(names) + len(self._pairs) > MAX_FEATURES:
            raise OptionError(
                f"These covariates give {len(names) + len(self._pairs)} quadratic features; the "
                f"limit is {MAX_FEATURES}. Use fewer covariates or levels."
            )
        raw = np.column_stack(list(self._raw(sample)))
        self._feature_center, self._feature_scale = raw.mean(axis=0), column_scales(raw)
        products = [f"{names[j]}^2" if j == k else f"{names[j]}*{names[k]}" for j, k in self._pairs]
        self.names = [*names, *products]

    def _raw(self, sample: Sample) -> Iterator[Array]:
        standard = (sample.design() - self._center) / self._scale
        yield from standard.T
        yield from (standard[:, j] * standard[:, k] for j, k in self._pairs)

    def features(self, sample: Sample) -> Array:
        """Return the covariates, their squares and their products, each standardized."""
        raw = np.column_stack(list(self._raw(sample)))
        return (raw - self._feature_center) / self._feature_scale

    def _score(self, sample: Sample) -> Array:
        slopes = self.effect[1:] / self._feature_scale
        effect = np.full(len(sample), self.effect[0] - slopes @ self._feature_center)
        for slope, feature in zip(slopes, self._raw(sample), strict=True):
            effect += slope * feature
        return (self.goal or Goal()).sign * effect

    def __str__(self) -> str:
        return "treat where a quadratic model of the effect predicts a benefit"


class ImaiLearner(Learner):
    """Treat where a weighted lasso predicts a benefit. The rule is quadratic, not linear.

    With features ``z`` (the standardized covariates, their squares and pairwise products, each
    scaled to unit variance) and weights ``w`` that sum to 1, it minimizes::

        sum(w * (Y - a - b*A - beta @ z - A * gamma @ z)**2) / 2
            + penalties[0] * |beta|  +  penalties[1] * |gamma|

    Parameters
    ----------
    weighting : estimator, optional
        The transfer weights; by default `BartWeights`, which needs the ``bart`` extra.
    penalties : pair of float, optional
        For the main effects and for the interactions with treatment. By default both are chosen
        by generalized cross-validation.
    treated, lower_is_better
        As in `TransferLearner`.
    random_state : int, Generator or None, default 0
        Seeds the default weighting.

    Attributes
    ----------
    effect_ : Series
        ``b`` and ``gamma``, the coefficients of the treatment effect.
    main_ : Series
        ``a`` and ``beta``.
    penalties_ : tuple of float
    weighting_, weights_, treated_share_, warnings_
        As in `TransferLearner`.
    """

    def __init__(
        self,
        weighting: Weighting | None = None,
        *,
        penalties: tuple[float, float] | None = None,
        treated: object = None,
        lower_is_better: bool = False,
        random_state: RandomState = 0,
    ):
        self.weighting = weighting
        self.penalties = penalties
        self.treated = treated
        self.lower_is_better = lower_is_better
        self.random_state = random_state

    def _learn(self, study: StudyData) -> BaseRule:
        study.refuse_designs("ImaiLearner")
        rule = QuadraticRule(study.trial)
        features, names = rule.features(study.trial), rule.names
        weighting = self.weighting or BartWeights(random_state=self.random_state)
        weights = Weights.fit(weighting, study)
        self.weighting_, self.weights_ = weights.estimator, weights.values
        root, size = np.sqrt(self.weights_)[:, None], len(names)
        free = root * np.c_[np.ones(len(study)), study.arm]
        rest = root * np.c_[features, study.arm[:, None] * features, study.outcome]
        # The intercept and the treatment's main effect are unpenalized, so they project out.
        projection = np.linalg.lstsq(free, rest)[0]
        rest -= free @ projection
        self.penalties_, slopes = _tuned_lasso(rest[:, :-1], rest[:, -1], self._penalties())
        a, b = projection[:, -1] - projection[:, :-1] @ slopes
        self.main_ = pd.Series([a, *slopes[:size]], ["intercept", *names])
        self.effect_ = pd.Series([b, *slopes[size:]], ["treatment", *names])
        rule.effect, rule.goal = self.effect_.to_numpy(), study.goal
        return rule

    def _penalties(self) -> tuple[float, float] | None:
        if self.penalties is None:
            return None
        if np.shape(self.penalties) != (2,):
            raise OptionError(f"penalties must be two numbers; got {self.penalties!r}.")
        first, second = (check_number("Each penalty", value, 0) for value in self.penalties)
        return first, second

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        facts = {
            "Penalties": "{:.3g} (main effects), {:.3g} (interactions)".format(*self.penalties_)
        }
        kept = self.effect_[self.effect_ != 0].to_frame("coef")
        return facts, {"Treatment effect, in standardized features": kept}


def _tuned_lasso(
    design: Array, response: Array, fixed: tuple[float, float] | None
) -> tuple[tuple[float, float], Array]:
    """Return the pair of penalties with the least GCV score, and its coefficients."""
    gram, cross, n = design.T @ design, design.T @ response, len(response)
    tops = np.abs(cross).reshape(2, -1).max(axis=1)
    # Each row of the grid runs the other way, so that every start is a neighbour's solution.
    grid = [
        (float(tops[0] * first), float(tops[1] * second))
        for row, first in enumerate(_FRACTIONS)
        for second in _FRACTIONS[:: -1 if row % 2 else 1]
    ]
    slopes, fits = np.zeros(len(cross)), []
    for penalties in [fixed] if fixed else grid:
        slopes = _lasso(gram, cross, np.repeat(penalties, len(cross) // 2), slopes)
        degrees, error = 2 + np.count_nonzero(slopes), np.sum((response - design @ slopes) ** 2)
        fits.append((error / (1 - degrees / n) ** 2 if degrees < n else np.inf, penalties, slopes))
    return min(fits, key=lambda fit: fit[0])[1:]


def _lasso(gram: Array, cross: Array, l1: Array, slopes: Array) -> Array:
    size = np.abs(cross).max() or 1.0  # Solved on a unit scale, whatever the outcome's units.
    cross, l1, slopes = cross / size, l1 / size, slopes / size
    damped = gram + 1e-10 * np.eye(len(gram))
    for _ in range(50):
        slopes = slopes + newton_step(damped, gram @ slopes - cross, slopes, l1)
        if optimality_gap(gram @ slopes - cross, slopes, l1).max() <= 1e-8:
            return slopes * size
    raise SolverFailedError("The lasso did not converge. Remove nearly collinear covariates.")
