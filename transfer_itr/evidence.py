"""The evidence on a learner's rule: what its model expects, and what held-out rows say."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

from balancing.protocol import Weighting, Weights
from evaluation.budgets import BudgetCurve, agreeing_at, curve_of, default_budgets
from evaluation.crossfit import Folds, cross_fit
from evaluation.decision import BORDER, Evidence, Perturbation, neighbour
from evaluation.expected import Expectation, RiskGradient, resolution
from evaluation.grouping import SubgroupPlan
from evaluation.policy import Policy
from evaluation.repeats import repeated
from evaluation.rivals import Option, Rival, simple_policies, within_budget
from evaluation.scoring import Scorer
from itr_core.checks import generator
from itr_core.data.study_data import StudyData
from itr_core.errors import ResamplingWarning, repeat, warn
from itr_core.parallel import attempt
from learners.allowed import Allowed
from learners.rules.base import BaseRule
from learners.rules.tree import TreeRule

T = TypeVar("T")
_FOLDS = 5
# How far one split may move a rule's gain, and one arm's lead over another, in standard errors:
# about three times the standard deviation between splits.
_RULE_NOISE, _ARMS_NOISE = 1.0, 0.2


@dataclass(frozen=True)
class AssessmentOptions:
    """How to assess a learner.

    A ``named`` method keeps its rule whatever the verdict, and the one split that its published
    numbers come from. ``curve`` asks for the budget curve, and ``protocol`` holds the subgroups
    that were specified. ``most_splits`` stops the repeated cross-fitting early.
    """

    weighting: Weighting | Weights | None
    random_state: int
    n_jobs: int | None
    named: str | None = None
    curve: bool = True
    protocol: SubgroupPlan = field(default_factory=dict)
    most_splits: float = math.inf


class Gathered(NamedTuple):
    """The evidence, and what it came from. ``simple`` holds the simple policies at any cost."""

    evidence: Evidence
    scorer: Scorer
    simple: Sequence[Rival]
    method: str
    curve: BudgetCurve | None = None
    risk: RiskGradient | None = None


def optional(name: str, work: Callable[[], T]) -> T | None:
    """Compute a part that the rule does not depend on; if it fails, say why and go on."""
    result = attempt(work)
    repeat(result.warnings)
    if result.error:
        warn(f"The {name} could not be computed. " + result.error, ResamplingWarning)
    return result.value


def form_for(study: StudyData) -> str:
    """Return the form of the value's estimator that a study allows."""
    return "augmented" if study.n_target else "paper"


def gather(fitted: Any, allowed: Allowed, whole: Scorer, request: AssessmentOptions) -> Gathered:
    """Value the learner's rule and every rival, on the same out-of-fold residuals."""
    case = _Case(fitted, allowed, whole, request)
    found = optional("held-out value", case.held_out) or case.in_sample
    if (curve := case.curve) and (value := found.evidence.learned.estimate) is not None:
        curve = agreeing_at(curve, allowed.budget or 0.0, value, found.simple)
    risk = None
    if case.expectation and len(fitted.rule_.used) > 1:  # One covariate says it more plainly.
        risk = case.expectation.risk_gradient(found.evidence.learned.policy)
    return found._replace(curve=curve, risk=risk)


def _terms(rule: BaseRule) -> int:
    """Count a tree's cuts, or another rule's lines and steps."""
    return rule.n_leaves - 1 if isinstance(rule, TreeRule) else len(rule.needed.features)


class _Case:
    """A fitted learner's rule against the simple policies, under the ``whole`` trial's scorer."""

    def __init__(self, fitted: Any, allowed: Allowed, whole: Scorer, request: AssessmentOptions):
        self._fitted, self._allowed, self._whole, self._request = fitted, allowed, whole, request
        study, learner = whole.study, getattr(fitted, "learner_", fitted)
        form = self._form = form_for(study)
        given = self._given = Policy.of(fitted.rule_, study, form)
        # A simple rule is worth its own value, whatever smaller trials would have given.
        self._twin = next(
            (r for r, *_ in allowed.simple_rules if Policy.of(r, study, form).decides_as(given)),
            None,
        )
        self.expectation = Expectation.of(learner, whole)
        self.curve = None
        if allowed.budget is not None and request.curve:
            budgets = [*default_budgets(study), allowed.budget]
            options = allowed.simple_rules, whole, self._folds(request.random_state), budgets
            self.curve = optional(
                "budget curve", lambda: curve_of(learner, *options, request.n_jobs)
            )

    def _folds(self, random_state: Any) -> Folds:
        study = self._whole.study
        if self._request.named:
            return Folds.draw(
                study, min(_FOLDS, study.design.n_clusters or len(study)), random_state
            )
        return Folds.of_blocks(study, _FOLDS, random_state)

    @cached_property
    def in_sample(self) -> Gathered:
        """The evidence without folds, which gives a learned rule no value."""
        return self._weighed(self._whole, None, f"{self._form} AIPW")

    def held_out(self) -> Gathered:
        """Cross-fit, on further splits for as long as their chance could change the verdict."""
        request, rng = self._request, generator(self._request.random_state)
        tested = self._is_worth_testing()
        refits = partial(cross_fit, self._fitted if tested else None, self._given, self._whole)
        method = partial(self._folds(request.random_state).method, self._form)

        def split() -> tuple[Scorer, Policy]:
            return refits(self._folds(rng), self._form, request.n_jobs, self._allowed.fitted)

        rounds = [(1, *split())] if request.named else repeated(split, self._whole.study)
        for count, scorer, policy in rounds:
            found = self._weighed(scorer, policy if tested else None, method(count))
            root = math.sqrt(max(count - 1.5, 0.5))  # Two splits cannot outvote a stray fold.
            noise = Perturbation(_RULE_NOISE / root, _ARMS_NOISE / root)
            if count >= request.most_splits or neighbour(found.evidence, noise) is None:
                break
        return found

    def _is_worth_testing(self) -> bool:
        """Tell whether the rule may be returned, and so needs a held-out value of its own."""
        if self._twin is not None or self._request.named:
            return self._twin is None
        evidence = self.in_sample.evidence
        stands_in = any(rival.is_lottery for rival in evidence.rivals)
        return stands_in or not evidence.is_within_noise(BORDER.expected)

    def _weighed(self, scorer: Scorer, scored_as: Policy | None, method: str) -> Gathered:
        named, given = self._request.named, self._given
        simple = simple_policies(scorer, self._allowed.simple_rules, self._form)
        rivals = within_budget(simple, self._allowed.budget)
        learned: Option | None = next(
            (r for r in rivals if self._twin and r.rule is self._twin), None
        )
        if learned is None or named:
            if self._twin and scorer.held_out:  # It may be over the budget, and so no rival.
                scored_as = given
            estimate = scorer.estimate(scored_as) if scored_as else None
            learned = Option(
                name=named or "the learner",
                rule=self._fitted.rule_,
                policy=given,
                scored_as=learned.policy if learned else scored_as or given,
                shares=scorer.mean_of(given),
                estimate=learned.estimate if learned else estimate,
            )
        expected = self.expectation and self.expectation.gain(
            given, _terms(self._fitted.rule_), [rival.policy for rival in rivals]
        )
        p_value = self.curve.p_value if self.curve else math.nan
        evidence = Evidence(
            learned, rivals, p_value, bool(named), expected, resolution(self._whole)
        )
        return Gathered(evidence, scorer, simple, method)
