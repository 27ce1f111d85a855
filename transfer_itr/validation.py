"""`validate`: test a fixed rule on a new trial."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.base import clone

from balancing.choice import relaxed_if_cheap
from balancing.entropy import EntropyBalancing
from balancing.protocol import Weighting
from evaluation.adjustment import check_adjustment
from evaluation.components import components_of
from evaluation.dropout import Dropout, dropout_of
from evaluation.estimate import Estimate
from evaluation.external import contribution_of
from evaluation.grouping import by_covariate
from evaluation.intervals import LEVEL
from evaluation.observed import average_effects, trial_result
from evaluation.policy import Policy, on_target
from evaluation.ratios import ratios_of
from evaluation.rivals import Rival, comparisons, simple_policies, within_budget
from evaluation.scoring import Scorer
from evaluation.validation import Comparison, validation_verdict
from evaluation.value import conclude
from itr_core.checks import Array
from itr_core.data.columns import MISSING_LEVEL
from itr_core.data.covariates import Encoding
from itr_core.data.goal import Cost
from itr_core.data.study import Study, data_of
from itr_core.data.study_data import StudyData
from itr_core.display import Summary, decimal
from itr_core.errors import (
    InputWarning,
    MalformedConstraintError,
    OptionError,
    listing,
    messages,
    recording,
    warn,
)
from learners.adaptive import AdaptiveLearner
from learners.finding import is_constrained
from learners.rules.base import BaseRule
from learners.scores.nuisance import Nuisance
from learners.weighted import WeightedRuleLearner
from transfer_itr.assessment import limits, qualified
from transfer_itr.evidence import form_for
from transfer_itr.findings import Findings, SharedWords, scale_of
from transfer_itr.fixed import (
    arms_in,
    check_allocation,
    covered_by,
    goal_for,
    matched_arms,
    positions,
    read_fixed,
    was_learned_here,
)
from transfer_itr.flow import Stage, Stages, stages_of
from transfer_itr.result import Analysis

_OVERSPENT = 1.1  # Times a budget. Other people from the same population can cost a little more.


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
    constrained : bool
        Whether its rivals keep to the constraints that it was learned under.
    rule, arms, trial, effects, ratios, shares, scoring, flow, baseline, warnings, study
        As in `Analysis`.
    components, dropout, external
        Likewise.
    """

    seen_before: bool
    constrained: bool = False

    def summary(self) -> Summary:
        """Return the findings, for a terminal or a notebook."""
        words = ValidationWords(self)
        facts = {"Rule": "\n".join(words.steps()), "Treats": words.shares()} | words.worth()
        facts |= words.assumptions()
        facts |= {"Goal": words.goal(), "Design": words.design()} | self.notes
        return Summary(self.verdict.headline, facts, {}, self.warnings, words.lead, words.opening())


class ValidationWords(SharedWords):
    """A validation's figures as text."""

    value_name = "Value"

    def limits(self) -> list[str]:
        """Name what the rivals had to keep to."""
        return ["the constraints"] * cast(Validation, self._found).constrained

    def steps(self) -> list[str]:
        """Return the steps that apply the rule, whose arms may stand in another order."""
        rule, study = self.rule(), self._found.study_data
        order = arms_in(rule, study) if isinstance(rule, BaseRule) else range(len(study.arms))
        return rule.steps([study.arm_names[arm] for arm in order])


def validate(
    rule: Any,
    study: Study,
    *,
    then: object = None,
    otherwise: object = None,
    lower_is_better: bool | None = None,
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
    lower_is_better : bool, optional
        By default true if the study or the rule says so. Give it where this trial
        codes the outcome the other way, as survival in place of death.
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
    learner = getattr(learner, "learner_", learner)
    goal, direction = goal_for(rule, data_of(study), lower_is_better, cost)
    whole = data_of(study).pursuing(goal)
    with recording() as heard:
        fixed = read_fixed(rule, whole, then, otherwise)
        check_allocation(fixed, whole)
        given, for_whom = covered_by(fixed, whole)
        data = given.ranked()
        form, arms = form_for(data), np.eye(len(data.arms))
        target = positions(fixed, data, target=True) if on_target(data, form) else slice(0)
        policy = Policy(arms[positions(fixed, data)], arms[target])
        seen = was_learned_here(fixed, whole)
        if weighting is None and not data.own_target:
            weighting = relaxed_if_cheap(EntropyBalancing(), data)
        scorer = Scorer.fit(data, weighting, Nuisance("constant", "ridge"), form)
        rivals, estimate = _rivals(learner, policy, scorer), scorer.estimate(policy)
        twin = next((rival for rival in rivals if rival.policy.decides_as(policy)), None)
        estimate = twin.estimate if twin else estimate
        rivals = [rival for rival in rivals if rival is not twin]
        compared = Comparison.of(estimate, rivals)
        value = conclude(scorer, estimate, {}, LEVEL, f"{form} AIPW", heard, seen)
        observed = trial_result(data, "constant")
        effects, ratios = average_effects(scorer), ratios_of(scorer)
        scale, shares = scale_of(data, observed.effects), scorer.mean_of(policy)
        spending = _spending(learner, shares, data)
        groups = by_covariate(data, scorer.averaged_over, {})
        adjustment_note = check_adjustment(scorer, groups, observed.effects, scale)
        parts = components_of(scorer, policy, estimate)
        dropout = _dropout(scorer, policy, estimate, rivals, not (seen or data.seems_clustered))
    objection = "Undeclared clusters could make any gain seem real." * data.seems_clustered
    if seen:
        objection = "The rule seems to have been learned from these rows, which cannot confirm it."
    verdict = validation_verdict(compared, estimate, twin, objection, scale)
    notes = spending, direction, matched_arms(fixed, data), for_whom, adjustment_note
    return Validation(
        verdict=qualified(verdict, parts, dropout).adding(*notes, *limits(data, value, None)),
        rule=fixed,
        value=value,
        comparisons=comparisons(compared.gains, {}),
        trial=observed.arms,
        effects=pd.concat({"trial": observed.effects, "target": effects}),
        ratios=pd.concat({"trial": observed.ratios, "target": ratios}),
        shares=pd.Series(shares, pd.Index(data.arms, name="arm")),
        scoring=scorer.weights.diagnosed,
        warnings=messages([*data.heard, *heard]),
        study_data=given,
        settings={},
        stages=_stages(whole, given),
        parts=parts,
        dropout=dropout,
        external=contribution_of(scorer, scorer, scale),
        seen_before=seen,
        constrained=_is_constrained(learner),
    )


def _dropout(
    scorer: Scorer, rule: Policy, value: Estimate, rivals: list[Rival], may_confirm: bool
) -> Dropout | None:
    def judge(moved: Sequence[Estimate]) -> str:
        others = [replace(r, estimate=new) for r, new in zip(rivals, moved[1:], strict=True)]
        return f'"{Comparison.of(moved[0], others).kind(may_confirm)}"'

    policies, estimates = [r.scored_as for r in rivals], [r.estimate for r in rivals]
    return dropout_of(scorer, [rule, *policies], [value, *estimates], judge)


def _stages(whole: StudyData, study: StudyData) -> Stages:
    left, why = {"trial": len(study), "target": study.n_target}, "outside the rule's region"
    return {name: [*own, Stage(left[name], "", why)] for name, own in stages_of(whole).items()}


def _is_constrained(learner: object) -> bool:
    return isinstance(learner, WeightedRuleLearner) and is_constrained(learner.classifier_)


def _rivals(learner: Any, policy: Policy, scorer: Scorer) -> list[Rival]:
    """Return the simple policies that are allowed or, under a budget, their lotteries."""
    study, source = scorer.study, AdaptiveLearner()
    if _is_constrained(learner):
        # The constraints say nothing of a further covariate, whose slope could get round them.
        columns = learner.rule_.columns
        if lacking := [name for name in columns if name not in study.trial.encoding.sources]:
            raise OptionError(
                f"The constraints are written for covariates that include {listing(lacking)}. Add "
                "those to the study, so that the rule's rivals can keep to them."
            )
        _check_levels(learner.rule_.encoding, study.trial.encoding)
        if arms_in(learner.rule_, study)[0]:
            raise OptionError(
                f"The constraints are written against the arm {learner.rule_.arms[0]!r}. Name that "
                "as the study's control=."
            )
        source = clone(learner).set_params(rule_covariates=columns)
    try:
        rules = source.allowed(study).simple_rules
    except MalformedConstraintError as error:
        raise OptionError(
            "The constraints name a level or a term that this trial lacks, so the rule's rivals "
            "cannot keep to them. If they bar no one here, pass the rule alone."
        ) from error
    simple = simple_policies(scorer, rules, form_for(study))
    spent = float(scorer.mean_of(policy) @ study.budget_costs)
    return within_budget(simple, spent if study.goal.budgeted else None)


def _check_levels(known: Encoding, new: Encoding) -> None:
    """Refuse a level that the constraints say nothing of, since its slope could get round them."""
    levels = {column.name: column.levels for column in known.columns}
    for column in new.columns:
        if column.levels and column.name in levels:
            further = sorted(set(column.levels) - {*(levels[column.name] or ()), MISSING_LEVEL})
            if further:
                raise OptionError(
                    f"The constraints were written without the level(s) {listing(further)} of "
                    f"{column.name!r}, so the rule's rivals cannot keep to them. Merge those with "
                    "a level that the rule was learned on, or leave their rows out."
                )


def _spending(learner: object, shares: Array, study: StudyData) -> str:
    """Say what a rule that was learned within a budget spends here, and warn if it is far more."""
    if not study.goal.budgeted:
        return ""

    def amount(spent: float) -> str:
        return f"{spent:.1%}" if study.budget_in_shares else f"{decimal(spent, 4)} a person"

    spent, verb = (
        float(shares @ study.budget_costs),
        "treats" if study.budget_in_shares else "spends",
    )
    budget = learner.spending if isinstance(learner, WeightedRuleLearner) else None
    limit = "" if budget is None else f" of {amount(budget)}"
    text = f"The rule was learned within a budget{limit}, and here it {verb} {amount(spent)}."
    if budget is not None and spent > _OVERSPENT * budget:
        warn(f"{text} To keep to the budget, learn a rule for these people.", InputWarning)
    return text
