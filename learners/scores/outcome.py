"""The outcome model Q(X, A), weighted to the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeAlias, Union

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from itr_core.checks import Array, check_choice, reject_rows
from itr_core.data.study_data import StudyData
from itr_core.errors import (
    ConvergenceWarning,
    OptionError,
    OverlapWarning,
    RankWarning,
    listing,
    warn,
)
from itr_core.linalg import column_scales
from itr_core.message import python_only
from itr_core.parallel import run_tasks
from learners.scores.flexible import FlexibleModel, check_model
from learners.scores.glm import WeightedModel, fit_weighted, outside_domain
from learners.scores.pooled import PooledRidge, Responder, Response

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family

# A name, a statsmodels family, or a scikit-learn model.
OutcomeModel: TypeAlias = Union[str, "Family", BaseEstimator]
# Times the range of the fitted values; no sound model spreads its predictions so far.
_MOST_EXTRAPOLATION = 20
MODELS = ("linear", "ridge")


class ArmModel(Protocol):
    """A fitted model of one arm's mean outcome."""

    def predict(self, design: Array) -> Array:
        """Return the mean outcome."""


class ArmsModel(Protocol):
    """A fitted model of the mean outcome under every arm."""

    def predict(self, design: Array) -> Array:
        """Return a column of predictions per arm."""

    def responder(self, study: StudyData, weights: Array, designs: Sequence[Array]) -> Responder:
        """Prepare to differentiate weighted sums of some rows' predictions in each outcome."""


@dataclass(frozen=True)
class ByArm:
    """A model per arm, each fitted with the transfer weights."""

    models: Sequence[ArmModel]

    def predict(self, design: Array) -> Array:
        """Return a column of predictions per arm."""
        return np.column_stack([model.predict(design) for model in self.models])

    def responder(self, study: StudyData, weights: Array, designs: Sequence[Array]) -> Responder:
        """Prepare each row's part in sums of predictions; a flexible model counts as known."""
        return partial(self._response, study, weights, designs)

    def _response(
        self, study: StudyData, weights: Array, designs: Sequence[Array], shares: Sequence[Array]
    ) -> Response:
        derivative, leverage = np.zeros((2, len(study)))
        design, weights = study.trial.predictors(), weights * study.allocation_weight
        for arm, model in enumerate(self.models):
            if isinstance(model, WeightedModel):
                rows = study.arm == arm
                gradient = np.sum(
                    [
                        (share[:, arm] * model.derivative(each)) @ model.coordinates(each)
                        for each, share in zip(designs, shares, strict=True)
                    ],
                    axis=0,
                )
                derivative[rows], leverage[rows] = model.sensitivity(
                    design[rows], weights[rows], gradient
                )
        return Response(derivative, leverage)


@dataclass(frozen=True)
class OutcomeFit:
    """A model per fold; a GLM or the ridge has one fold.

    ``fitted`` holds every arm's prediction for each trial row, out of fold if there are folds.
    """

    models: list[ArmsModel]
    fitted: Array

    def predict(self, design: Array) -> Array:
        """Return every arm's prediction for new rows, averaged over the folds."""
        predicted = np.mean([model.predict(design) for model in self.models], axis=0)
        if np.ptp(predicted) > _MOST_EXTRAPOLATION * np.ptp(self.fitted) > 0:
            warn(
                f"The outcome model predicts from {predicted.min():.3g} to {predicted.max():.3g} "
                "in the target, but from "
                f"{self.fitted.min():.3g} to {self.fitted.max():.3g} in the trial. Check the "
                "covariates' units" + python_only(", or use outcome_model='ridge'") + ".",
                OverlapWarning,
            )
        return predicted


def is_glm(model: OutcomeModel) -> bool:
    """Tell a name or a statsmodels family from a scikit-learn model."""
    return isinstance(model, str) or hasattr(model, "deviance")


def fit_outcome(
    model: OutcomeModel,
    study: StudyData,
    weights: Array,
    folds: Array,
    seed: int,
    n_jobs: int | None = None,
) -> OutcomeFit:
    """Cross-fit over ``folds``, or fit on the whole trial if there are none."""
    design = study.trial.predictors()
    if not len(folds):
        whole = fit_arms(model, study, design, weights, seed, np.ones(len(study), dtype=bool))
        return OutcomeFit([whole], whole.predict(design))
    held_out = [folds == fold for fold in range(folds.max() + 1)]
    work = partial(fit_arms, model, study, design, weights, seed)
    models = run_tasks(work, [~rows for rows in held_out], n_jobs, "Cross-fitting")
    fitted = np.empty((len(study), len(study.arms)))
    for each, rows in zip(models, held_out, strict=True):
        fitted[rows] = each.predict(design[rows])
    return OutcomeFit(models, fitted)


def fit_arms(
    model: OutcomeModel, study: StudyData, design: Array, weights: Array, seed: int, rows: Array
) -> ArmsModel:
    """Fit the ridge, or else each arm on its own, which equals one model on (1, X, A, AX)."""
    if isinstance(model, str) and check_choice("outcome_model", model, MODELS) == "ridge":
        return PooledRidge(study, design, weights, rows)
    arms = [rows & (study.arm == k) for k in range(len(study.arms))]
    weights = weights * study.allocation_weight
    for name, arm in zip(_names(study), arms, strict=True):
        if weights[arm].sum() < 1e-8:
            raise ValueError(f"The {name} arm has no weight left. Use a looser tolerance.")
    if is_glm(model):
        return ByArm(_fit_glms(_family(model, study.outcome), study, design, weights, arms))
    check_model(
        model, "outcome_model", "'linear', 'ridge', a statsmodels family or a scikit-learn model"
    )
    if is_classifier(model) and np.any(study.outcome % 1):
        raise OptionError(
            f"outcome_model is a classifier ({type(model).__name__}), but the outcome's numbers "
            "are not classes. Censoring, dropout, a harm or adjust_for make them so even for a "
            "yes/no outcome. Use a regressor, or 'ridge'."
        )
    features = study.trial.with_scores().encoding.features
    return ByArm(
        [
            FlexibleModel(model, "outcome_model", features, seed).fit(
                design[arm], study.outcome[arm], weights[arm]
            )
            for arm in arms
        ]
    )


def _names(study: StudyData) -> list[str]:
    return ["control", "treated"] if len(study.arms) == 2 else [repr(arm) for arm in study.arms]


def _family(model: OutcomeModel, outcome: Array) -> Family | None:
    if isinstance(model, str):
        return None
    family = model() if isinstance(model, type) else model
    problem = f"value(s) that the {type(family).__name__} family cannot take"
    reject_rows(
        outside_domain(family, outcome),
        "outcome",
        problem,
        "Recode it or change the family.",
        outcome,
    )
    return family


def _fit_glms(
    family: Family | None, study: StudyData, design: Array, weights: Array, arms: list[Array]
) -> list[WeightedModel]:
    scale, encoding = column_scales(design), study.trial.with_scores().encoding
    models = [
        fit_weighted(design[arm], study.outcome[arm], weights[arm], scale, encoding, family)
        for arm in arms
    ]
    for name, arm, model in zip(_names(study), arms, models, strict=True):
        if arm.sum() <= len(model.params):
            raise ValueError(
                f"Too few rows: the {name} arm has {arm.sum()}, and a model of {design.shape[1]} "
                "covariates would fit them exactly. Use fewer covariates or more rows."
            )
        if lacking := model.undetermined:
            warn(
                f"The outcome model is rank deficient in the {name} arm: "
                f"{listing(lacking)} are constant or collinear there, so the model "
                "gives them no slope of their own.",
                RankWarning,
            )
        if not model.converged:
            warn(
                f"The outcome model did not converge in the {name} arm; the covariates may "
                "separate the outcomes. Use fewer covariates, or outcome_model='linear'.",
                ConvergenceWarning,
            )
    return models
