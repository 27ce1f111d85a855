"""`validate`: test a fixed rule on a new trial."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from balancing.choice import relaxed_if_cheap
from balancing.entropy import EntropyBalancing
from balancing.protocol import Weighting
from evaluation.intervals import LEVEL
from evaluation.observed import average_effects, trial_result
from evaluation.policy import Policy, on_target
from evaluation.ratios import ratios_of
from evaluation.rivals import Rival, comparisons, simple_policies, within_budget
from evaluation.rules import common_goal
from evaluation.scoring import Scorer
from evaluation.validation import Comparison, validation_verdict
from evaluation.value import conclude
from itr_core.data.goal import Cost
from itr_core.data.study import Study
from itr_core.display import Summary
from itr_core.errors import OptionError, messages, recording
from learners.adaptive import AdaptiveLearner
from learners.rules.base import BaseRule
from learners.scores.nuisance import Nuisance
from learners.weighted import WeightedRuleLearner
from transfer_itr.assessment import limits
from transfer_itr.evidence import form_for
from transfer_itr.findings import Findings, SharedWords, scale_of
from transfer_itr.fixed import arms_in, covered_by, positions, read_fixed, was_learned_here
from transfer_itr.flow import Stage, Stages, stages_of
from transfer_itr.result import Analysis


@dataclass(frozen=True, repr=False, kw_only=True)
class Validation(Findings):
    """The result of `validate`.

    Attributes
    ----------
    verdict : Verdict
        Its ``kind`` is ``"confirmed"``, ``"not shown"`` or ``"refuted"``.
    value : ValueEstimate
        The rule's value in the target.
    comparisons : DataFrame
        Its gain over each simple policy, and that rival's own ``value``.
    seen_before : bool
        Whether the trial's rows look like those that the rule was learned from.
    rule, arms, trial, effects, ratios, shares, scoring, flow, baseline, warnings, study
        As in `Analysis`.
    """

    seen_before: bool

    def summary(self) -> Summary:
        """Return the findings, for a terminal or a notebook."""
        words = ValidationWords(self)
        facts = {"Rule": "\n".join(words.steps()), "Treats": words.shares()} | words.worth()
        facts |= {"Goal": words.goal(), "Design": words.design()} | self.notes
        return Summary(self.verdict.headline, facts, {}, self.warnings, words.lead, words.opening())


class ValidationWords(SharedWords):
    """A validation's figures as text."""

    value_name = "Value"

    def steps(self) -> list[str]:
        """Return the steps that apply the rule, whose arms may stand in another order."""
        rule, study = self.rule(), self._found.study
        order = arms_in(rule, study) if isinstance(rule, BaseRule) else range(len(study.arms))
        return rule.steps([study.arm_names[arm] for arm in order])


def validate(
    rule: Any,
    study: Study,
    *,
    then: object = None,
    otherwise: object = None,
    cost: Cost | None = None,
    weighting: Weighting | None = None,
) -> Validation:
    """Test a fixed rule on a new trial, with no learning.

    The rule is "confirmed" if it is shown to beat every single arm, "refuted" if it is shown to be
    worse than one, and otherwise "not shown". A rule that is itself one arm is set against the
    others. One that was learned within a budget is set against the lotteries that spend as much.

    Parameters
    ----------
    rule : Rule, Analysis, fitted learner, str or callable
        A rule, as from `load_rule`; a condition such as ``"age < 75 and killip >= 2"``; an arm's
        label; or a function, as in `estimate_value`. An analysis or a learner also brings its
        constraints, so that its rule is set only against policies that keep to them.
    study : Study
        The new trial, with the rule's covariates among its own.
    then, otherwise : label, optional
        The arms for those who meet a condition and for the rest; by default the treatment and the
        control.
    cost : float or mapping, optional
        As in `TransferLearner`; by default, what the rule was learned with.
    weighting : estimator, optional
        The weights that carry the trial to its target; by default those of `recommend`.

    Returns
    -------
    Validation
        Print it, or pass it to `write_report`.
    """
    if not isinstance(study, Study):
        raise OptionError(
            f"validate takes Study(X, treatment, outcome, X_target); got {type(study).__name__}."
        )
    learner, rule = (rule.learner, rule.rule) if isinstance(rule, Analysis) else (rule, rule)
    whole = Study.of(study, None, None, None, None, common_goal(study, rules=[rule], cost=cost))
    with recording() as heard:
        fixed = read_fixed(rule, whole, then, otherwise)
        study, for_whom = covered_by(fixed, whole)
        form, arms = form_for(study), np.eye(len(study.arms))
        target = positions(fixed, study, target=True) if on_target(study, form) else slice(0)
        policy = Policy(arms[positions(fixed, study)], arms[target])
        seen = was_learned_here(fixed, whole)
        if weighting is None and not study.own_target:
            weighting = relaxed_if_cheap(EntropyBalancing(), study)
        scorer = Scorer.fit(study, weighting, Nuisance("constant", "ridge"), form)
        rivals, estimate = _rivals(learner, policy, scorer), scorer.estimate(policy)
        twin = next((rival for rival in rivals if rival.policy.decides_as(policy)), None)
        estimate = twin.estimate if twin else estimate
        compared = Comparison.of(estimate, [rival for rival in rivals if rival is not twin])
        value = conclude(scorer, estimate, {}, LEVEL, f"{form} AIPW", heard, seen)
        observed = trial_result(study, "constant")
        effects, ratios = average_effects(scorer), ratios_of(scorer)
    objection = "Undeclared clusters could make any gain seem real." * study.seems_clustered
    if seen:
        objection = "The rule seems to have been learned from these rows, which cannot confirm it."
    scale = scale_of(study, observed.effects)
    verdict = validation_verdict(compared, estimate, twin, objection, scale)
    return Validation(
        verdict=verdict.adding(for_whom, *limits(study, value, None)),
        rule=fixed,
        value=value,
        comparisons=comparisons(compared.gains, {}),
        trial=observed.arms,
        effects=pd.concat({"trial": observed.effects, "target": effects}),
        ratios=pd.concat({"trial": observed.ratios, "target": ratios}),
        shares=pd.Series(scorer.mean_of(policy), pd.Index(study.arms, name="arm")),
        scoring=scorer.weights.diagnosed,
        warnings=messages([*study.heard, *heard]),
        study=study,
        settings={},
        stages=_stages(whole, study),
        seen_before=seen,
    )


def _stages(whole: Study, study: Study) -> Stages:
    left, why = {"trial": len(study), "target": study.n_target}, "outside the rule's region"
    return {name: [*own, Stage(left[name], "", why)] for name, own in stages_of(whole).items()}


def _rivals(learner: object, policy: Policy, scorer: Scorer) -> list[Rival]:
    """Return the simple policies that are allowed or, under a budget, their lotteries."""
    study, learner = scorer.study, getattr(learner, "learner_", learner)
    source = learner if isinstance(learner, WeightedRuleLearner) else AdaptiveLearner()
    simple = simple_policies(scorer, source.allowed(study).simple_rules, form_for(study))
    spent = float(scorer.mean_of(policy) @ study.prices)
    return within_budget(simple, spent if study.goal.budgeted else None)
