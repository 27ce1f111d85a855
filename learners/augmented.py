"""`AugmentedTransferLearner`: a modelled effect on the target, corrected by the trial."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from balancing.protocol import Weighting
from itr_core.checks import Array, RandomState, check_choice, check_count, check_number, generator
from itr_core.data.covariates import Encoding
from itr_core.data.goal import Cost
from itr_core.data.people import People
from itr_core.data.study_data import StudyData
from itr_core.errors import OptionError
from itr_core.linalg import column_scales
from learners.effects.smooth import fit_smooth_effect
from learners.finding import AnyFinder, adapted
from learners.rules.finder import Rewards
from learners.scores.nuisance import Nuisance, against_control, inverse_propensity
from learners.scores.outcome import MODELS, OutcomeModel
from learners.scores.propensity import Propensity
from learners.weighted import WeightedRuleLearner

SHARPEN = 4


class AugmentedTransferLearner(WeightedRuleLearner):
    """Learn a linear rule from a smooth model of the effect, which uses the whole trial.

    `TransferLearner` rests on the few trial rows that carry weight. This learner fits the
    effect ``tau`` on every trial row, and seeks the rule ``d`` that maximizes::

        target mean of tau(X) * d(X)  +  correction * sum over the trial of w * r * d(X)

    where ``r`` is a row's cross-fitted residual, signed and divided by its propensity. A
    correction of 1 is the doubly robust value, and 0 trusts the model.

    Parameters
    ----------
    weighting, propensity, classifier, rule_covariates, budget, cost, treated, lower_is_better
        As in `TransferLearner`.
    contrast : {"aipw", "regression"}, default "aipw"
        ``"regression"`` leaves the correction out.
    outcome_model : "smooth", or as in `TransferLearner`, default "smooth"
        The model of the effect. It is fitted without transfer weights.
    correction : "auto" or float from 0 to 1, default "auto"
        ``"auto"`` keeps the share of the weighted residuals that noise does not explain.
    sharpen : int, default 4
        The least ``sharpen`` of a classifier with the ramp loss. Modelled effects are free of
        noise, so a blunt ramp would only bias the boundary.
    n_folds, random_state, n_jobs
        As in `TransferLearner`. The smooth model's residuals leave one row out at a time.

    Attributes
    ----------
    rule_, weighting_, classifier_, weights_, treated_share_, warnings_
        As in `TransferLearner`.
    effect_ : ndarray
        The modelled effect on the outcome, for each target row; NaN where its weight is 0.
    residual_ : ndarray
        ``r``, for each trial row.
    correction_ : float
        The share of the correction kept.
    """

    def __init__(
        self,
        weighting: Weighting | None = None,
        contrast: str = "aipw",
        propensity: Propensity = "constant",
        classifier: AnyFinder | None = None,
        *,
        outcome_model: OutcomeModel = "smooth",
        correction: float | str = "auto",
        sharpen: int = SHARPEN,
        rule_covariates: Sequence[str] | None = None,
        budget: float | None = None,
        cost: Cost = 0.0,
        treated: object = None,
        lower_is_better: bool = False,
        n_folds: int = 5,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
    ):
        self.weighting = weighting
        self.contrast = contrast
        self.propensity = propensity
        self.classifier = classifier
        self.outcome_model = outcome_model
        self.correction = correction
        self.sharpen = sharpen
        self.rule_covariates = rule_covariates
        self.budget = budget
        self.cost = cost
        self.treated = treated
        self.lower_is_better = lower_is_better
        self.n_folds = n_folds
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _finder(self) -> AnyFinder:
        return sharpened(super()._finder(), self.sharpen)

    def _rewards(self, study: StudyData, encoding: Encoding) -> Rewards:
        target = study.target_rows("AugmentedTransferLearner", ", or use TransferLearner")
        target = target.copies(rows := study.person_rows())
        fixed, weights = self._fixed_correction(), self._fit_weights(study)
        effect, residual = self._model(study, target, weights)
        self.effect_ = study.per_given_row(against_control(effect), rows)
        self.residual_ = against_control(residual)
        ours = study.trial.select(encoding).design()
        self.correction_ = (
            shrinkage(ours, weights, self.residual_, study.design.cluster)
            if fixed is None
            else fixed
        )
        correction = self.correction_ * weights[:, None] * residual
        return augmented_rewards(study, encoding, target, effect, correction)

    def _fixed_correction(self) -> float | None:
        automatic = isinstance(self.correction, str) and check_choice(
            "correction", self.correction, ["auto"]
        )
        if check_choice("contrast", self.contrast, ["aipw", "regression"]) == "aipw":
            return None if automatic else check_number("correction", self.correction, 0, 1)
        if not automatic:
            raise OptionError("correction= does not apply to contrast='regression'. Remove one.")
        return 0.0

    def _model(self, study: StudyData, target: People, weights: Array) -> tuple[Array, Array]:
        """Return the effects on the target's rows, and the trial's residuals, a column per arm."""
        options = self.n_folds, self.random_state, self.n_jobs
        nuisance = Nuisance(self.propensity, self.outcome_model, *options)
        propensity = nuisance.fit_propensity(study, weights)
        if isinstance(self.outcome_model, str) and self.outcome_model not in MODELS:
            check_choice("outcome_model", self.outcome_model, ["smooth", *MODELS])
            rng = generator(self.random_state)
            effect, residual = fit_smooth_effect(study, propensity, target, rng)
        else:
            fit = nuisance.fit_outcome(study, study.base, cross_fit=True)
            effect = fit.predict(target.covariates.predictors())
            residual = study.outcome - fit.fitted[np.arange(len(study)), study.arm]
        return effect, residual[:, None] * inverse_propensity(study.arm, propensity)

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        facts, tables = super()._describe()
        return {"Correction kept": f"{self.correction_:.0%}", **facts}, tables


def shrinkage(
    design: Array, weights: Array, residual: Array, cluster: Array | None = None
) -> float:
    """Return the share of the weighted residuals' linear trend that exceeds their noise.

    This is the positive-part James-Stein factor. If the model is right the trend is all noise,
    and the factor is near 0; if the model is biased it nears 1 as the trial grows.
    """
    centred = design - weights @ design
    rows = np.c_[np.ones(len(design)), centred / column_scales(design)]
    metric = np.linalg.pinv(rows.T @ (rows * weights[:, None]), rcond=1e-9, hermitian=True)
    trend = noise = 0.0
    for arm in residual.reshape(len(rows), -1).T:
        parts = rows * (weights * arm)[:, None]
        parts = parts if cluster is None else pd.DataFrame(parts).groupby(cluster).sum().to_numpy()
        noise += np.sum((parts @ metric) * parts)
        trend += parts.sum(axis=0) @ metric @ parts.sum(axis=0)
    return float(1 - noise / trend) if trend > noise else 0.0


def sharpened(finder: AnyFinder, stages: int) -> AnyFinder:
    """Give a finder with the ramp loss at least this ``sharpen``."""
    check_count("sharpen", stages, 0)
    if not adapted(finder).sharpen_to(stages) and stages not in (0, SHARPEN):
        raise OptionError("sharpen= applies only to the ramp loss. Remove it.")
    return finder


def augmented_rewards(
    study: StudyData, encoding: Encoding, target: People, effect: Array, correction: Array
) -> Rewards:
    """Stack modelled effects on the target's rows and a correction on the trial's.

    Only the effects are modelled, so the rewards are measured from the control arm's.
    """
    sample, weight = target.covariates.select(encoding), target.weight
    values = weight[:, None] * study.utility(effect)
    if correction.any():
        sample = sample.stack(study.trial.select(encoding))
        weight = np.r_[weight, np.zeros(len(study))]
        values = np.r_[values, study.goal.sign * correction]
    return Rewards(sample, values - values[:, :1], weight)
