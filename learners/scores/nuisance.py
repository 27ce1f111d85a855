"""Each trial row's outcome under each arm, estimated by regression, IPW or AIPW."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from itr_core.checks import Array, RandomState, check_count, generator
from itr_core.data.study_data import StudyData
from learners.scores.outcome import OutcomeFit, OutcomeModel, fit_outcome, is_glm
from learners.scores.propensity import Propensity, fit_propensity, is_model


def even_allocation(study: StudyData, propensity: Array) -> Array:
    """Return the trial's sampling weights, changed to give everyone the same chance of an arm."""
    shares = np.bincount(study.arm) / len(study)
    return study.base * (inverse_propensity(study.arm, propensity) @ shares)


def inverse_propensity(arm: Array, propensity: Array) -> Array:
    """Return ``1{A = a} / P(A = a | X)``, a column per arm."""
    own = arm[:, None] == np.arange(propensity.shape[1])
    return own / propensity[own][:, None]


def aipw_scores(study: StudyData, propensity: Array, fitted: Array) -> Array:
    """Return ``Q(X, a) + 1{A = a} (Y - Q(X, a)) / P(A = a | X)``, a column per arm."""
    residual = study.outcome[:, None] - fitted
    return fitted + inverse_propensity(study.arm, propensity) * residual


def against_control(outcomes: Array) -> Array:
    """Return each other arm's difference from the first: a vector for two arms, else a matrix."""
    effects = outcomes[:, 1:] - outcomes[:, :1]
    return effects[:, 0] if effects.shape[1] == 1 else effects


def check_some_benefit(weighted_benefit: Array, study: StudyData) -> None:
    """Refuse to learn a rule from effects that are only rounding."""
    if np.abs(weighted_benefit).sum() <= 1e-12 * np.abs(study.outcome).max():
        raise ValueError(
            "The estimated benefit of treatment is zero for everyone, so all rules are equally "
            "good. Check the outcome and treatment columns."
        )


@dataclass(frozen=True)
class Nuisance:
    """How to fit the propensity and outcome models."""

    propensity: Propensity = "constant"
    outcome_model: OutcomeModel = "linear"
    n_folds: int = 5
    random_state: RandomState = 0
    n_jobs: int | None = None

    def _folds(self, study: StudyData, needed: bool) -> tuple[Array, int]:
        n_folds = check_count("n_folds", self.n_folds, 2)
        if not needed:
            return np.zeros(0, dtype=int), 0
        rng = generator(self.random_state)
        return study.folds(n_folds, rng), int(rng.integers(2**31))

    def fit_propensity(self, study: StudyData, weights: Array) -> Array:
        """Return each row's probability of each arm."""
        folds, seed = self._folds(study, is_model(self.propensity))
        return fit_propensity(self.propensity, study, weights, folds, seed, self.n_jobs)

    def fit_outcome(
        self, study: StudyData, weights: Array, *, cross_fit: bool = False
    ) -> OutcomeFit:
        """Return the outcome model. A flexible one is always cross-fitted."""
        folds, seed = self._folds(study, cross_fit or not is_glm(self.outcome_model))
        return fit_outcome(self.outcome_model, study, weights, folds, seed, self.n_jobs)


def trial_scores(kind: str, nuisance: Nuisance, study: StudyData, weights: Array) -> Array:
    """Estimate each trial row's outcome under each arm, by "regression", "ipw" or "aipw"."""
    # IPW is AIPW with an outcome model of zero.
    scores = np.zeros((len(study), len(study.arms)))
    if kind != "ipw":
        scores = nuisance.fit_outcome(study, weights).fitted
    if kind != "regression":
        scores = aipw_scores(study, nuisance.fit_propensity(study, weights), scores)
    return scores
