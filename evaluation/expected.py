"""What a learner's own model expects of a rule. It chooses the rule, and proves nothing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from evaluation.policy import Policy
from evaluation.scoring import Scorer
from itr_core.checks import Array
from itr_core.linalg import weighted_covariance
from learners.adaptive import AdaptiveLearner
from learners.effects.average import constant_odds

_FOLLOWS_RISK = 0.85  # The correlation of benefit with risk from which risk carries a rule.
# The arms' mean outcome holds part of the effect itself. It counts as a risk only if the control's
# own outcome rises with it at least this steeply.
_IN_CONTROL = 0.4
_KAPPA = 0.6  # How well a rule that follows risk must agree with a cut in risk itself.
# The squared z that overfitting can give a gain over the target's rows: at least, and per term.
_OVERFIT, _OVERFIT_PER_TERM = 6, 4


class RiskGradient(NamedTuple):
    """Those at ``higher`` risk, or else lower, gain more from an ``arm`` against an ``other``."""

    higher: bool
    arm: int
    other: int


class ExpectedGain(NamedTuple):
    """A rule's expected ``gain`` over the best rival, and what to measure it against.

    ``lead`` is that rival's over the next, and ``stakes`` the mean gap between a person's best and
    worst arm. ``constant`` is the posterior probability that the effect does not vary.
    ``overfit_bound`` is the most that the rule could gain by fitting the target's own rows, and no
    one else. ``contrasts`` counts the arms other than the control.
    """

    gain: float
    lead: float
    stakes: float
    constant: float
    overfit_bound: float = 0.0
    contrasts: int = 1

    @property
    def noise(self) -> float:
        """How much of a two-arm trial's noise may be in the gain.

        Each contrast brings its own. With more arms the prior leans towards an effect that varies,
        which is no evidence that it does, so that is taken out of the probability.
        """
        alike = self.constant / constant_odds(self.contrasts)
        return self.contrasts * alike / (alike + 1 - self.constant)


class Expectation(NamedTuple):
    """Posterior mean outcomes under each arm, on the rows that a ``scorer`` averages over."""

    outcomes: Array
    constant: float
    scorer: Scorer

    @classmethod
    def of(cls, learner: object, scorer: Scorer) -> Expectation | None:
        """Return a fitted learner's expectation, if it has a posterior."""
        if not isinstance(learner, AdaptiveLearner):
            return None
        outcomes, constant = learner.nearby_
        return cls(outcomes[~np.isnan(learner.baseline_)], constant, scorer)

    def gain(self, policy: Policy, terms: int, rivals: Sequence[Policy]) -> ExpectedGain:
        """Return what a rule with some ``terms`` should gain over its best rival, net of cost."""
        scorer, weight = self.scorer, self.scorer.averaged_over.weight
        utility = scorer.study.utility(self.outcomes)
        own, *others = (scorer.mean_under(each, utility) for each in (policy, *rivals))
        best, second, *_ = sorted([*others, -np.inf], reverse=True)
        given, rival = (scorer.decisions(each) for each in (policy, rivals[others.index(best)]))
        overfit_bound = math.sqrt(
            (_OVERFIT + _OVERFIT_PER_TERM * terms) * _unfitted(utility, weight, given, rival)
        )
        stakes = float(weight @ np.ptp(utility, axis=1))
        contrasts = utility.shape[1] - 1
        return ExpectedGain(
            own - best, best - second, stakes, self.constant, overfit_bound, contrasts
        )

    def risk_gradient(self, policy: Policy) -> RiskGradient | None:
        """Tell whether risk decides between the two arms that a rule gives most.

        A person's risk is the mean of their outcomes under the arms; higher is worse.
        """
        shares = self.scorer.mean_of(policy)
        other, arm = sorted(np.argsort(-shares, kind="stable")[:2].tolist())
        bad = -self.scorer.study.goal.sign * self.outcomes
        table = np.c_[bad.mean(axis=1), bad[:, other] - bad[:, arm], bad[:, 0]]
        weight = self.scorer.averaged_over.weight
        moments = weighted_covariance(table, weight, weight @ table)
        risk, benefit, control = moments[0]
        follows = benefit**2 > _FOLLOWS_RISK**2 * risk * moments[1, 1]
        if not (follows and control > _IN_CONTROL * risk):
            return None
        given = weight[:, None] * self.scorer.decisions(policy)[:, [other, arm]]
        if _kappa(given[np.argsort(-benefit * table[:, 0])]) < _KAPPA:
            return None
        return RiskGradient(bool(benefit > 0), arm, other)


def _unfitted(utility: Array, weight: Array, given: Array, rival: Array) -> float:
    """Return the variance, between samples of the target, of the gain that a rule does not capture.

    There is none if its groups are each alike, or if it gives everyone their best arm.
    """
    means = (given.T * weight) @ utility / np.maximum(weight @ given, 1e-300)[:, None]
    within = np.sum((given - rival) * (utility - given @ means), axis=1)
    regret = utility.max(axis=1) - np.sum(given * utility, axis=1)
    return float(min(weight**2 @ within**2, weight**2 @ regret**2))


def _kappa(given: Array) -> float:
    """Return Cohen's kappa of two arms' weights with giving the second arm to the first rows."""
    first, second = given.sum(axis=0)
    misplaced = given[np.cumsum(given.sum(axis=1)) <= second, 0].sum()
    return float(1 - misplaced * (first + second) / (first * second)) if first * second else 0.0


def resolution(scorer: Scorer) -> float:
    """Return the standard error of a difference between two arms: how finely the trial can see."""
    pairs = combinations(scorer.arms, 2)
    return float(np.mean([(one - other).spread.std_error for one, other in pairs]))
