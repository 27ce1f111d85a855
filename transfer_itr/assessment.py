"""From a fitted learner to the evidence, the decision, and the figures that go with it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import pandas as pd

from balancing.protocol import Weighting, Weights
from balancing.weighting import BaseWeighting
from evaluation.budgets import BudgetCurve, curve_of, default_budgets
from evaluation.crossfit import Folds, cross_fit
from evaluation.decision import Decision, Evidence, decide
from evaluation.intervals import LEVEL, value_interval
from evaluation.observed import average_effects, trial_result
from evaluation.policy import Policy
from evaluation.rivals import Option, Rival, simple_policies, within_budget
from evaluation.rules import common_propensity, scoring_weights
from evaluation.scoring import Scorer
from evaluation.spending import Spending, spending_of
from evaluation.transfer import TippingPoint, TransferCheck, check_with, tipping_point
from evaluation.value import ValueEstimate, conclude
from evaluation.verdict import Verdict, Wording
from itr_core.data.study import Study
from itr_core.display import Scale
from itr_core.errors import ResamplingWarning, recording, repeat, warn
from itr_core.message import either, option
from itr_core.parallel import attempt
from learners.allowed import Allowed
from learners.rules.base import BaseRule
from learners.scores.nuisance import Nuisance
from transfer_itr.result import scale_of

T = TypeVar("T")
_FOLDS = 5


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
    spending: Spending | None = None


@dataclass(frozen=True)
class Request:
    """How to assess a learner.

    A ``named`` method keeps its rule whatever the verdict. ``curve`` asks for the budget curve.
    """

    weighting: Weighting | Weights | None
    random_state: int
    n_jobs: int | None
    named: str | None = None
    curve: bool = True


class _Gathered(NamedTuple):
    """The evidence, and what it came from. ``simple`` holds the simple policies at any cost."""

    evidence: Evidence
    scorer: Scorer
    simple: Sequence[Rival]
    curve: BudgetCurve | None
    method: str


def optional(name: str, work: Callable[[], T]) -> T | None:
    """Compute a part that the rule does not depend on; if it fails, say why and go on."""
    result = attempt(work)
    repeat(result.warnings)
    if result.error:
        warn(f"The {name} could not be computed. " + result.error, ResamplingWarning)
    return result.value


def assess(fitted: Any, study: Study, request: Request) -> Finding:
    """Value a learner's rule on held-out rows, decide, and describe the decision."""
    propensity = common_propensity([fitted], None)
    trial, observed = trial_result(study, propensity)
    weighting = request.weighting
    if not isinstance(weighting, Weights):
        weighting = scoring_weights([fitted], weighting)
    prepare = partial(Scorer.fit, study, weighting, Nuisance(propensity, "ridge"), _form(study))
    allowed = getattr(fitted, "learner_", fitted).allowed(study)
    with recording() as heard:
        whole = optional("held-out value", prepare) if request.named else prepare()
        if whole is None:
            text = "No arm is shown to be better. Nothing could be estimated; see the warnings."
            blank = Verdict("no difference", text, text.split(".")[0], None)
            effects = pd.concat({"trial": observed})
            return Finding(blank, fitted.rule_, None, None, trial, effects, None)
        evidence, scorer, simple, curve, method = _gather(fitted, allowed, whole, request)
        decision, scale = decide(evidence), scale_of(study, observed)
        value = check = None
        if (estimate := decision.chosen.estimate) is not None:
            value = conclude(scorer, estimate, {}, LEVEL, method, heard, False, decision.contenders)
        tipping = _tipping(decision, scorer, scale)
        if study.target_outcome is not None:
            check = optional("check of the transfer", lambda: check_with(scorer))
    spending = None
    if allowed.budget is not None:
        wanted = None if curve is None else float(curve.table["spent"].max())
        spending = spending_of(decision, simple, allowed.budget, wanted)
    verdict = Wording(decision, scorer.arms, spending, scale).verdict()
    rule = cast(BaseRule, decision.chosen.rule).inherit(fitted.rule_).checked_on(study.everyone())
    rule.verdict = verdict.headline
    return Finding(
        verdict.adding(*_limits(study, value, check)),
        rule,
        value,
        _comparisons(decision),
        trial,
        pd.concat({"trial": observed, "target": average_effects(scorer)}),
        scorer.weights.diagnosed,
        curve,
        check,
        tipping,
        spending,
    )


def _form(study: Study) -> str:
    return "augmented" if study.n_target else "paper"


def _gather(fitted: Any, allowed: Allowed, whole: Scorer, request: Request) -> _Gathered:
    """Value the learner's rule and every rival, on the same out-of-fold residuals."""
    study, learner, n_jobs = whole.study, getattr(fitted, "learner_", fitted), request.n_jobs
    form, budget = _form(study), allowed.budget
    if request.named:
        count = min(_FOLDS, study.design.n_clusters or len(study))
        folds = Folds.draw(study, count, request.random_state)
    else:
        folds = Folds.of_blocks(study, _FOLDS, request.random_state)
    given = Policy.of(fitted.rule_, study, form)
    # A simple rule is worth its own value, whatever smaller trials would have given.
    twin = next(
        (r for r, *_ in allowed.simple_rules if Policy.of(r, study, form).decides_as(given)), None
    )
    found = None
    if budget is not None and request.curve:
        options = allowed.simple_rules, whole, folds, [*default_budgets(study), budget], n_jobs
        found = optional("budget curve", lambda: curve_of(learner, *options))
    held_out: tuple[Scorer, Policy] | None
    if found and learner is fitted and budget in found.policies:  # It has the same folds' rules.
        held_out = found.scorer, found.policies[budget]
    else:
        refits = partial(cross_fit, None if twin else fitted, given, whole, folds, form, n_jobs)
        held_out = optional("held-out value", refits)
    scorer, scored_as = held_out or (whole, given)
    simple = simple_policies(scorer, allowed.simple_rules, form)
    rivals = within_budget(simple, budget)
    learned: Option | None = next((rival for rival in rivals if twin and rival.rule is twin), None)
    if learned is None or request.named:
        learned = Option(
            name=request.named or "the learner",
            rule=fitted.rule_,
            policy=given,
            scored_as=learned.policy if learned else scored_as,
            shares=scorer.mean_of(given),
            estimate=learned.estimate if learned else held_out and scorer.estimate(scored_as),
        )
    p_value = found.curve.p_value if found else math.nan
    evidence = Evidence(learned, rivals, p_value, request.named is not None)
    method = folds.method(form) if held_out else f"{form} AIPW"
    return _Gathered(evidence, scorer, simple, found.curve if found else None, method)


def _comparisons(decision: Decision) -> pd.DataFrame | None:
    """Return the gain over each rival, beside that rival's own value."""
    if not decision.gains:
        return None
    names, picked = [rival.name for rival in decision.gains], {decision.chosen: decision.contenders}
    gains = pd.DataFrame(list(decision.gains.values()), names).rename(columns={"value": "gain"})
    own = pd.DataFrame(
        [value_interval(r.estimate, LEVEL, picked.get(r, 1)) for r in decision.gains], names
    )
    return gains.assign(value=own["value"], value_low=own["low"], value_high=own["high"])


def _tipping(decision: Decision, scorer: Scorer, scale: Scale) -> TippingPoint | None:
    if not decision.gains or (rival := decision.runner_up) is None:
        return None
    return tipping_point(scorer, decision.chosen, rival, decision.gains[rival], scale)


def _limits(
    study: Study, value: ValueEstimate | None, check: TransferCheck | None
) -> Iterator[str]:
    """Say for whom a verdict holds, and what casts doubt on it."""
    if study.seems_clustered:
        yield (
            "The trial's rows repeat as if they came in groups, so these intervals may be too "
            "narrow to show anything. Name the person or group as " + option("cluster") + "."
        )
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
