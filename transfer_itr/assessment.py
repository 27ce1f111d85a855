"""From a fitted learner to a verdict, and the rule that goes with it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from balancing.protocol import Weighting, Weights
from balancing.weighting import BaseWeighting
from evaluation.budgets import BudgetCurve, curve_of, default_budgets
from evaluation.crossfit import Folds, cross_fit
from evaluation.intervals import LEVEL, gain_interval, value_interval
from evaluation.observed import average_effects, trial_result
from evaluation.policy import Policy
from evaluation.rules import common_propensity, scoring_weights
from evaluation.scoring import Scorer
from evaluation.transfer import TippingPoint, TransferCheck, check_with, tipping_point
from evaluation.value import ValueEstimate, conclude
from evaluation.verdict import Judge, Rival, Verdict, rivals_of
from itr_core.data.study import Study
from itr_core.errors import ResamplingWarning, recording, repeat, warn
from itr_core.message import either
from itr_core.parallel import attempt
from learners.rules.arms import constant_rule
from learners.rules.base import BaseRule
from learners.scores.nuisance import Nuisance
from transfer_itr.result import scale_of

T = TypeVar("T")
_FOLDS = 5
# A budget forces a rule to choose people, and by chance alone half of such rules seem to gain. So
# one is promising only if the test of its ranking gives at least a hint, a p-value below this.
_HINT = 0.2


class Finding(NamedTuple):
    """The fields of `Analysis` that hold the evidence."""

    verdict: Verdict
    rule: BaseRule
    value: ValueEstimate | None
    comparisons: pd.DataFrame | None
    trial: pd.DataFrame
    effects: pd.DataFrame
    scoring: BaseWeighting | None
    curve: BudgetCurve | None = None
    check: TransferCheck | None = None
    tipping: TippingPoint | None = None


def optional(name: str, work: Callable[[], T]) -> T | None:
    """Compute a part that the rule does not depend on; if it fails, say why and go on."""
    result = attempt(work)
    repeat(result.warnings)
    if result.error:
        warn(f"The {name} could not be computed. " + result.error, ResamplingWarning)
    return result.value


def assess(
    fitted: Any,
    study: Study,
    weighting: Weighting | Weights | None,
    named: str | None,
    random_state: int,
    n_jobs: int | None,
) -> Finding:
    """Value a learner's rule on held-out rows, and judge it.

    A ``named`` method keeps its rule whatever the verdict. Otherwise a rule that does not earn
    its place gives way to the best single arm.
    """
    rule, form = fitted.rule_, "augmented" if study.n_target else "paper"
    propensity = common_propensity([fitted], None)
    trial, observed = trial_result(study, propensity)
    scale = scale_of(study, observed)
    folds = Folds.draw(study, min(_FOLDS, study.design.n_clusters or len(study)), random_state)
    if not isinstance(weighting, Weights):
        weighting = scoring_weights([fitted], weighting)
    prepare = partial(Scorer.fit, study, weighting, Nuisance(propensity, "ridge"), form)
    with recording() as heard:
        whole = optional("held-out value", prepare) if named else prepare()
        if whole is None:
            text = "No arm is shown to be better. Nothing could be estimated; see the warnings."
            blank = Verdict("no difference", text, text.split(".")[0], None)
            return Finding(blank, rule, None, None, trial, pd.concat({"trial": observed}), None)
        given = Policy.of(rule, study, form)
        held_out, curve = _held_out(fitted, given, whole, folds, form, n_jobs)
        scorer, policy = held_out or (whole, None)
        rivals = rivals_of(study, given, getattr(fitted, "learner_", fitted).spending)
        judge = Judge(scorer, rivals, scale)
        verdict = judge.for_rule(policy) if policy and given.only_arm is None else None
        forced = curve is not None and judge.best.share < 1 and curve.p_value >= _HINT
        if verdict and verdict.kind == "promising" and forced:
            verdict = None
        if verdict is None and named:
            verdict = _against(judge, policy, named)
        elif verdict is None:
            verdict, arm = _simplified(judge, study, given, policy)
            if arm is not None:
                encoding = study.trial.encoding.only(rule.encoding.names)
                rule = constant_rule(encoding, study.arms, arm).inherit(rule)
                policy = given = given.everyone(arm)
        value = comparisons = tipping = check = None
        if policy is not None:
            method = folds.method(form) if held_out else f"{form} AIPW"
            value = conclude(scorer, policy, {}, LEVEL, method, heard)
            comparisons = _comparisons(scorer, policy, rivals)
            if rival := judge.runner_up(policy):
                tipping = tipping_point(scorer, policy, given, rival, scale)
        if study.target_outcome is not None:
            check = optional("check of the transfer", lambda: check_with(scorer))
    verdict = verdict.adding(*_limits(study, value, check))
    effects = pd.concat({"trial": observed, "target": average_effects(scorer, given)})
    rule.verdict, scoring = verdict.headline, scorer.weights.diagnosed
    return Finding(
        verdict, rule, value, comparisons, trial, effects, scoring, curve, check, tipping
    )


def _held_out(
    fitted: Any, given: Policy, whole: Scorer, folds: Folds, form: str, n_jobs: int | None
) -> tuple[tuple[Scorer, Policy] | None, BudgetCurve | None]:
    """Cross-fit a learner and, under a budget, its curve, which has the same folds' rules."""
    learner, found = getattr(fitted, "learner_", fitted), None
    if (budget := learner.spending) is not None:
        budgets = [*default_budgets(whole.study), budget]
        found = optional("budget curve", lambda: curve_of(learner, whole, folds, budgets, n_jobs))
    if found and learner is fitted and given.only_arm is None and budget in found.policies:
        return (found.scorer, found.policies[budget]), found.curve
    held_out = optional("held-out value", lambda: cross_fit(fitted, whole, folds, form, n_jobs))
    return held_out, found.curve if found else None


def _comparisons(scorer: Scorer, policy: Policy, rivals: Sequence[Rival]) -> pd.DataFrame:
    """Return the gain over each rival, beside that rival's own value."""
    names = [rival.name for rival in rivals]
    gains = pd.DataFrame([gain_interval(scorer, policy, r.policy, LEVEL) for r in rivals], names)
    own = pd.DataFrame([value_interval(scorer, r.policy, LEVEL) for r in rivals], names)
    return gains.rename(columns={"value": "gain"}).assign(
        value=own["value"], value_low=own["low"], value_high=own["high"]
    )


def _limits(
    study: Study, value: ValueEstimate | None, check: TransferCheck | None
) -> Iterator[str]:
    """Say for whom a verdict holds."""
    if study.region is not None:
        share = study.covered_share
        yield f"This is for the {share:.0%} of the target that the trial covers, and no one else."
    if value is not None and value.extrapolates:
        yield "The trial covers this target poorly, so this rests on extrapolation."
        if study.region is None and study.target is not None:
            yield (
                "For an answer about the people whom it does cover, use "
                + either("study.covered()", "--covered")
                + "."
            )
    if check is not None and not check.passed:
        yield "The target's own outcomes contradict the trial, so the transfer is in doubt."


def _against(judge: Judge, policy: Policy | None, method: str) -> Verdict:
    """Return the verdict on the arms, led by any reason not to use a named method's rule."""
    verdict = judge.for_arms()
    if policy is None:
        headline = "Do not use this rule untested"
        reason = f"The rule from {method} could not be valued on held-out rows; see the warnings."
    elif reason := judge.shortfall(policy, method):
        headline = f"This rule is estimated to be worse than {judge.best.name}"
    else:
        return verdict
    return replace(verdict, headline=headline, text=f"{headline}. {reason} {verdict.text}")


def _simplified(
    judge: Judge, study: Study, given: Policy, policy: Policy | None
) -> tuple[Verdict, int | None]:
    """Return the verdict on the arms, and the arm for everyone, if a budget allows one."""
    verdict, best = judge.for_arms(), judge.best
    if best.share < 1:
        return verdict.adding(
            "No ranking of people is shown to beat chance, so the rule is only one way to stay "
            "within the budget."
        ), None
    if given.only_arm is not None:
        reason = "The trial gives no good reason to choose the arm person by person."
    elif policy is None:
        reason = "A rule that varies by person could not be tested, and was set aside."
    else:
        reason = "A rule that varies by person did no better on held-out rows, and was set aside."
    if verdict.kind == "no difference":
        reason += (
            f" The rule gives everyone {study.arm_names[best.arm]} only because its estimate is "
            "the best; choose on other grounds too."
        )
    return verdict.adding(reason), best.arm
