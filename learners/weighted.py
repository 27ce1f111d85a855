"""The steps from weights to rewards to a rule, which most learners share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.protocol import Weighting, Weights, or_default
from balancing.weighting import BaseWeighting
from itr_core.checks import Array, RandomState
from itr_core.data.covariates import Encoding
from itr_core.data.study_data import StudyData
from itr_core.data.trial_and_target import TrialAndTarget
from itr_core.errors import OptionError
from learners.allowed import Allowed, Fitted
from learners.base import Learner
from learners.finding import AnyFinder, ClassifierRule, adapted, find_rule, read_finder
from learners.ramp.classifier import RampClassifier
from learners.rules.base import BaseRule
from learners.rules.finder import Rewards
from learners.scores.nuisance import check_some_benefit


class WeightedRuleLearner(Learner):
    """A learner that weights the trial, estimates rewards, and hands them to a finder."""

    weighting: Weighting | None
    classifier: AnyFinder | None
    rule_covariates: Sequence[str] | None
    budget: float | None
    random_state: RandomState
    row_parameters = ("propensity",)
    _simple_rules = Fitted({}, {})

    @property
    def spending(self) -> float | None:
        """The budget, whether it was given here or to a tree."""
        own = adapted(self.classifier).own_budget()
        if own is not None and self.budget is not None:
            raise OptionError("budget= is given to both the learner and its tree. Remove one.")
        return own if self.budget is None else self.budget

    def fast_options(self, samples: TrialAndTarget) -> dict[str, Any]:
        """Spell out the default parts, so that they too can be given the fast solver."""
        finder = RampClassifier() if self.classifier is None else self.classifier
        return {"weighting": or_default(self.weighting, samples), "classifier": finder}

    def _learn(self, study: StudyData) -> BaseRule:
        (rule,) = self.rules_within(study, [self.spending])
        return rule

    def allowed(self, study: StudyData) -> Allowed:
        """Return what these options let a rule do in a study."""
        finder, encoding = self._finder(), study.trial.encoding
        if self.rule_covariates is not None:
            encoding = encoding.select(self.rule_covariates, "rule_covariates")
        return Allowed(study, finder, encoding, self.spending, self._simple_rules.copy())

    def share_simple_rules(self, fitted: Fitted) -> None:
        """Take over the simple rules of the whole trial, before a fit on a part of it."""
        self._simple_rules = fitted

    def rules_within(self, study: StudyData, budgets: Sequence[float | None]) -> list[BaseRule]:
        """Estimate the rewards once, and find a rule within each of some budgets."""
        # The options come first, so that a mistake in them does not wait for a long computation.
        allowed = self.allowed(study)
        finder, encoding = allowed.finder, allowed.encoding
        adapted(finder).check_size(study.trial.select(encoding), len(study.arms))
        limits = [allowed.limit(budget) for budget in budgets]
        allowed.warn_of_gaps()
        rewards = self._rewards(study, encoding)
        check_some_benefit(np.ptp(rewards.values, axis=1), study)
        target = study.target and study.target_rows()._replace(
            covariates=study.target.select(encoding)
        )
        rewards = replace(rewards, arms=study.arms, target=target or None)
        rules = [self._find(allowed, replace(rewards, budget=limit)) for limit in limits]
        self.classifier_: Any = rules[-1].model if isinstance(rules[-1], ClassifierRule) else finder
        return rules

    def _finder(self) -> AnyFinder:
        return read_finder(self.classifier, self.budget is not None)

    def _rewards(self, study: StudyData, encoding: Encoding) -> Rewards:
        """Return the rewards, beside the covariates that the rule may use."""
        raise NotImplementedError

    def _find(self, allowed: Allowed, rewards: Rewards) -> BaseRule:
        return find_rule(allowed.finder, rewards, self.random_state)

    def _fit_weights(self, study: StudyData) -> Array:
        weights = Weights.fit(self.weighting, study)
        self.weighting_: Any = weights.estimator
        self.weights_ = weights.values
        return self.weights_

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        facts = (
            {}
            if self.budget is None
            else {
                "Budget": f"{self.budget:g} per person"
                if len(self.rule_.arms) > 2
                else f"{self.budget:.1%} of the target"
            }
        )
        facts |= adapted(self.classifier_).fit_facts()
        facts["Weights"] = type(self.weighting_).__name__
        if not isinstance(self.weighting_, BaseWeighting):
            return facts, {}
        weights = self.weighting_.summary()
        return facts | dict(weights.facts), dict(weights.tables)
