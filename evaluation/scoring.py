"""The weighted AIPW value of a set of decisions, and its influence values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from balancing.protocol import Weighting, Weights
from balancing.tilt import tilted
from evaluation.estimate import Estimate, Group, shares_within
from evaluation.policy import Policy, on_target
from evaluation.variance import ErrorTerms, Sampling
from itr_core.checks import Array
from itr_core.data.outcome import Outcome
from itr_core.data.people import People
from itr_core.data.study_data import StudyData
from learners.scores.nuisance import Nuisance, inverse_propensity
from learners.scores.outcome import OutcomeFit
from learners.scores.pooled import Responder, Response
from learners.scores.propensity import is_default


def _fit_outcome(
    nuisance: Nuisance, study: StudyData, weights: Weights, in_target: bool
) -> tuple[OutcomeFit, Array | None]:
    """Return the outcome model and, if asked, its predictions for the target's rows."""
    fit = nuisance.fit_outcome(study, weights.values)
    return fit, fit.predict(study.target_rows().covariates.predictors()) if in_target else None


@dataclass(frozen=True)
class Scorer:
    """Weights and nuisance models, fitted once to score any number of policies.

    ``predicted`` holds the outcome model on the target's rows; without it, the model is
    averaged over the weighted trial, which is the paper's form. ``held_out`` says that the
    residuals are out of fold.
    """

    study: StudyData
    weights: Weights
    nuisance: Nuisance
    propensity: Array
    outcome: OutcomeFit
    predicted: Array | None
    held_out: bool = False

    @classmethod
    def fit(
        cls, study: StudyData, weighting: Weighting | Weights | None, nuisance: Nuisance, form: str
    ) -> Scorer:
        """Fit everything, but for weights that are given already fitted."""
        study.check_arms()
        weights = weighting if isinstance(weighting, Weights) else Weights.fit(weighting, study)
        propensity = nuisance.fit_propensity(study, weights.values)
        outcome, predicted = _fit_outcome(nuisance, study, weights, on_target(study, form))
        return cls(study, weights, nuisance, propensity, outcome, predicted)

    def measuring(self, outcome: Outcome) -> Scorer:
        """Return a scorer of another outcome of the same rows, with the same weights."""
        study = self.study.measuring(outcome)
        fit, predicted = _fit_outcome(
            self.nuisance, study, self.weights, self.predicted is not None
        )
        return replace(self, study=study, outcome=fit, predicted=predicted, held_out=False)

    @cached_property
    def _residual(self) -> Array:
        study = self.study
        return study.outcome - self.outcome.fitted[np.arange(len(study)), study.arm]

    @cached_property
    def averaged_over(self) -> People:
        """The rows that stand for the target: its own, or else the weighted trial's."""
        if self.predicted is None:
            return People(self.study.trial, self.weights.values)
        return self.study.target_rows()

    @cached_property
    def sampling(self) -> Sampling:
        """What the standard errors need besides the influence values."""
        return Sampling.of(self.study, self._residual_weight(1.0))

    @cached_property
    def arms(self) -> list[Estimate]:
        """The value of giving everyone each arm."""
        return [self.estimate(self._for_everyone(each)) for each in np.eye(len(self.study.arms))]

    def contrast(self, arm: int) -> Estimate:
        """Return an arm's value less the control's, in one pass over the rows."""
        return self.estimate(self.against_control(arm))

    def against_control(self, arm: int) -> Policy:
        """Return the weights on the arms whose value is that difference."""
        arms = np.eye(len(self.study.arms))
        return self._for_everyone(arms[arm] - arms[0])

    def _for_everyone(self, shares: Array) -> Policy:
        rows = 0 if self.predicted is None else len(self.predicted)
        return Policy(self.outcome.fitted, np.empty((rows, 0))).mixing(shares)

    def share_of(self, group: Group) -> float:
        """Return the share of the target that a group is."""
        members = group.trial if self.predicted is None else group.target
        return float(self.averaged_over.weight @ members)

    @cached_property
    def _inverse_propensity(self) -> Array:
        return inverse_propensity(self.study.arm, self.propensity)

    def _residual_weight(self, shares: Array | float) -> Array:
        """Return ``w * 1{A = d(X)} / P(A | X)``."""
        return self.weights.values * np.sum(shares * self._inverse_propensity, axis=1)

    def decisions(self, policy: Policy) -> Array:
        """Return a policy's weight on each arm, for the rows that are averaged over."""
        return policy.trial if self.predicted is None else policy.target

    def _modelled(self, policy: Policy) -> Array:
        """Return ``Q(X, d(X))``, net of cost, on the rows that it is averaged over."""
        outcomes = self.outcome.fitted if self.predicted is None else self.predicted
        net = outcomes - self.study.goal.sign * self.study.costs
        return np.sum(self.decisions(policy) * net, axis=1)

    def mean_of(self, policy: Policy) -> Array:
        """Return the share of the target that a policy gives each arm."""
        return self.averaged_over.weight @ self.decisions(policy)

    def mean_under(self, policy: Policy, values: Array) -> float:
        """Return the target's mean of some values, a column per arm, under a policy."""
        return float(self.averaged_over.weight @ np.sum(self.decisions(policy) * values, axis=1))

    def _scales(self, group: Group | None) -> tuple[Array | float, Array]:
        """Return a factor for the trial's rows, and the weights of those averaged over.

        The weights balance the whole target, and not each group. So within one they are scaled to
        sum to 1, and tilted to match its modelled effects, which then cannot carry it astray.
        """
        weight, own = self.averaged_over.weight, self.weights.values
        if group is None:
            return 1.0, weight
        weight = weight * shares_within(
            weight, group.trial if self.predicted is None else group.target
        )
        scale = group.trial / (own @ group.trial or 1)
        rows = group.trial & (own > 0)
        if self.predicted is not None and not self.study.own_target and rows.any():
            ours, theirs = self.outcome.fitted[rows], weight @ self.predicted
            found = tilted(own[rows], ours[:, 1:] - ours[:, :1], theirs[1:] - theirs[0])
            scale[rows] = found / own[rows]
        return scale, weight

    def value(self, policy: Policy, group: Group | None = None) -> float:
        """Return the mean of ``Q(X, d(X))`` plus the weighted inverse-propensity residuals."""
        return self._value(policy, *self._scales(group))

    def _value(self, policy: Policy, scale: Array | float, weight: Array) -> float:
        pairing = 0.0 if self.predicted is None else policy.pairing
        residuals = (scale * self._residual_weight(policy.trial)) @ self._residual
        value = float(weight @ (self._modelled(policy) + pairing) + residuals)
        if (explained := self.study.explained) is not None:
            value += float(self._weight_of_explained(policy, scale) @ explained)
        return value

    def _weight_of_explained(self, policy: Policy, scale: Array | float) -> Array:
        """Return the weights that put back what ``adjust_for`` took off; a contrast has none."""
        return scale * self.weights.values * policy.trial.sum(axis=1)

    def estimate(self, policy: Policy, group: Group | None = None) -> Estimate:
        """Return a policy's value, with each row's influence on it."""
        study, (scale, weight) = self.study, self._scales(group)
        residual_weight = scale * self._residual_weight(policy.trial)
        response = self._through_outcome_model(policy, weight, residual_weight)
        modelled = self._modelled(policy)
        centred = weight * (modelled - weight @ modelled)
        # With uneven weights the plain sandwich is too small, so leverage inflates each residual.
        inflation = 1 if self.held_out else np.maximum(1 - response.leverage, 1e-4)
        effect = response.outcome_weight * self._residual / inflation
        if group is not None:  # The group's share of the weighted trial is an estimate too.
            effect = effect - scale * self.weights.values * (residual_weight @ self._residual)
        if (explained := study.explained) is not None:
            mean = (scale * self.weights.values) @ explained
            effect = effect + self._weight_of_explained(policy, scale) * (explained - mean)
        on_trial = self.predicted is None
        trial, target = self.weights.influence(effect + centred if on_trial else effect)
        if study.target is not None:
            target = target if on_trial else target + centred
            target = target - study.target_rows().weight * np.sum(target)
        terms = ErrorTerms(
            trial,
            target,
            residual_weight,
            residual_weight * self._residual if self._estimates_shares else 0.0,
            response.outcome_weight,
            response.shrinkage,
        )
        if policy.final is not None:
            terms = replace(terms, **self._learning(policy, policy.final, group))
        cost = float(-study.goal.sign * weight @ self.decisions(policy) @ study.costs)
        within = partial(self.estimate, policy)
        return Estimate(self.sampling, self._value(policy, scale, weight), terms, within, cost)

    def _learning(self, policy: Policy, final: Array, group: Group | None) -> dict[str, Array]:
        """Return the terms for a learned rule's error, a row for each split.

        Averaging the splits removes their chance from the estimate, but not the gap between their
        rules and the user's. So that variance is the mean of the splits' own. The jackknife's is
        their median, since one stray fold among many says little of the rule from all the rows.
        """
        splits, scale = policy.splits or (policy,), self._scales(group)[0]
        count = len(splits)
        apart = np.array([scale * self._residual_weight(final - each.trial) for each in splits])
        folds = np.array([[self.value(fold, group) for fold in each.folds] for each in splits])
        folds -= folds.mean(axis=1, keepdims=True)
        middle = np.argsort(np.sum(folds**2, axis=1))[(count - 1) // 2 : count // 2 + 1]
        values = np.array([self.value(each, group) for each in splits])
        return {
            "disagreement_weight": np.sqrt(np.mean(apart**2, axis=0)),
            "disagreement": apart * self._residual / np.sqrt(count),
            "jackknife": folds[middle] * np.sqrt((1 - 1 / folds.shape[1]) / len(middle)),
            "between_splits": (values - values.mean()) / np.sqrt(count * max(count - 1, 1)),
        }

    @property
    def _estimates_shares(self) -> bool:
        design = self.study.design
        return is_default(self.nuisance.propensity) and (
            design.probability is None or design.estimated
        )

    @cached_property
    def _responder(self) -> Responder:
        designs = [self.averaged_over.covariates.predictors(), self.study.trial.predictors()]
        return self.outcome.models[0].responder(self.study, self.weights.values, designs)

    def _through_outcome_model(self, policy: Policy, weight: Array, direct: Array) -> Response:
        """Return the value's derivative in each row's outcome, and the row's leverage."""
        own = np.eye(len(self.study.arms))[self.study.arm] * direct[:, None]
        indirect = self._responder([self.decisions(policy) * weight[:, None], -own])
        return indirect._replace(outcome_weight=direct + indirect.outcome_weight)
