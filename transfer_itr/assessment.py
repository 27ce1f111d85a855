"""From a fitted learner to the decision, and the figures that go with it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import pandas as pd

from balancing.protocol import Weights
from balancing.weighting import BaseWeighting
from evaluation.adjustment import check_adjustment
from evaluation.benefit import Benefit
from evaluation.budgets import BudgetCurve
from evaluation.components import Components, components_of
from evaluation.decision import Decision, Evidence, decide, leading
from evaluation.dropout import Dropout, dropout_of
from evaluation.estimate import Estimate
from evaluation.external import Contribution, contribution_of
from evaluation.grouping import by_covariate
from evaluation.intervals import LEVEL
from evaluation.observed import average_effects, trial_result
from evaluation.ratios import ratios_of
from evaluation.rivals import comparisons
from evaluation.rules import common_propensity, scoring_weights
from evaluation.scoring import Scorer
from evaluation.spending import Spending, spending_of
from evaluation.transfer import TippingPoint, TransferCheck, check_with, tipping_point
from evaluation.value import ValueEstimate, conclude
from evaluation.verdict import Verdict, Wording, in_brief
from itr_core.data.assumptions import shifted_with_gaps
from itr_core.data.recorded import unlogged
from itr_core.data.study_data import StudyData
from itr_core.display import Scale
from itr_core.errors import listing, recording
from itr_core.message import either, option
from learners.rules.base import JUDGED_BY, BaseRule
from learners.scores.nuisance import Nuisance
from transfer_itr.evidence import AssessmentOptions, form_for, gather, optional
from transfer_itr.findings import Allocation, scale_of
from transfer_itr.tradeoff import Tradeoff, row_of

_FEW_ROWS_LEFT = 0.05  # Weights that keep less of the trial leave the outcome model to extrapolate.


class Assessment(NamedTuple):
    """The fields of `Analysis` that hold the evidence."""

    verdict: Verdict
    rule: BaseRule
    value: ValueEstimate | None
    comparisons: pd.DataFrame | None
    trial: pd.DataFrame
    effects: pd.DataFrame
    ratios: pd.DataFrame
    scoring: BaseWeighting | None
    benefit: Benefit | None = None
    curve: BudgetCurve | None = None
    check: TransferCheck | None = None
    tipping: TippingPoint | None = None
    spending: Spending | None = None
    allocation: Allocation | None = None
    parts: Components | None = None
    dropout: Dropout | None = None
    tradeoff: Tradeoff | None = None
    external: Contribution | None = None


def assess(fitted: Any, study: StudyData, request: AssessmentOptions) -> Assessment:
    """Value a learner's rule on held-out rows, decide, and describe the decision."""
    propensity = common_propensity([fitted], None)
    trial, observed, ratios = trial_result(study, propensity)
    weighting = request.weighting
    if not isinstance(weighting, Weights):
        weighting = scoring_weights([fitted], weighting)
    prepare = partial(Scorer.fit, study, weighting, Nuisance(propensity, "ridge"), form_for(study))
    learner = getattr(fitted, "learner_", fitted)
    allowed = learner.allowed(study)
    with recording() as heard:
        whole = optional("held-out value", prepare) if request.named else prepare()
        if whole is None:
            text = "No arm is shown to be better. Nothing could be estimated; see the warnings."
            blank = Verdict("no difference", text, text.split(".")[0], None)
            effects, ratios = pd.concat({"trial": observed}), pd.concat({"trial": ratios})
            return Assessment(blank, fitted.rule_, None, None, trial, effects, ratios, None)
        evidence, scorer, simple, method, curve, risk = gather(fitted, allowed, whole, request)
        decision, scale = decide(evidence), scale_of(study, observed)
        value = check = None
        if (estimate := decision.chosen.estimate) is not None:
            value = conclude(scorer, estimate, {}, LEVEL, method, heard, False, decision.contenders)
        tipping = _tipping(decision, scorer, scale)
        groups = by_covariate(study, scorer.averaged_over, request.protocol)
        adjustment_note = check_adjustment(scorer, groups, observed, scale)
        if study.target_outcome is not None:
            check = optional("check of the transfer", lambda: check_with(scorer))
        parts = components_of(scorer, decision.chosen.scored_as, estimate)
        dropout = _dropout(scorer, evidence)
        external = contribution_of(whole, scorer, scale)
    spending = tradeoff = None
    if parts and study.measured.variants:
        own = row_of(decision)
        tradeoff = Tradeoff(learner, replace(whole), request, allowed.fitted, own, parts)
    if allowed.budget is not None:
        wanted = None if curve is None else float(curve.table["spent"].max())
        spending = spending_of(decision, simple, allowed.budget, wanted)
    verdict = Wording(decision, scorer.arms, spending, scale, risk).verdict()
    verdict = qualified(verdict, parts, dropout)
    rule = cast(BaseRule, decision.chosen.rule).inherit(fitted.rule_).checked_on(study.everyone())
    rule.verdict = verdict.headline
    if tradeoff or (study.costs.any() and unlogged(study.measured.name)):
        rule.verdict += JUDGED_BY + study.measured.words
    unproven = [decision.chosen, *decision.ranked] if decision.kind == "promising" else []
    policies = [each.policy for each in unproven]
    return Assessment(
        verdict.adding(*limits(study, value, check), adjustment_note),
        rule,
        value,
        _comparisons(decision),
        trial,
        pd.concat({"trial": observed, "target": average_effects(scorer)}),
        pd.concat({"trial": ratios, "target": ratios_of(scorer)}),
        scorer.weights.diagnosed,
        Benefit(replace(scorer), request.protocol, request.random_state, policies),
        curve,
        check,
        tipping,
        spending,
        Allocation.of(propensity, scorer),
        parts,
        dropout,
        tradeoff,
        external,
    )


def _dropout(scorer: Scorer, evidence: Evidence) -> Dropout | None:
    policies = [each.scored_as for each in evidence.valued]
    estimates = [cast(Estimate, each.estimate) for each in evidence.valued]
    return dropout_of(
        scorer, policies, estimates, lambda moved: in_brief(*leading(evidence.revalued(moved)))
    )


def qualified(verdict: Verdict, parts: Components | None, dropout: Dropout | None) -> Verdict:
    """Lead with any part that favours another arm, and say what is assumed of the missing."""
    for conflict in parts.conflicts if parts else ():
        verdict = verdict.warning(*conflict)
    return verdict.adding(dropout.caveat if dropout else "")


def _comparisons(decision: Decision) -> pd.DataFrame | None:
    if not decision.gains:
        return None
    return comparisons(decision.gains, {decision.chosen: decision.contenders})


def _tipping(decision: Decision, scorer: Scorer, scale: Scale) -> TippingPoint | None:
    if not decision.gains or (rival := decision.runner_up) is None:
        return None
    return tipping_point(scorer, decision.chosen, rival, decision.gains[rival], scale)


def limits(
    study: StudyData, value: ValueEstimate | None, check: TransferCheck | None
) -> Iterator[str]:
    """Say for whom a verdict holds, and what casts doubt on it."""
    if study.seems_clustered:
        yield (
            "The trial's rows repeat as if they came in groups, so these intervals may be too "
            "narrow to show anything. Name the person or group as " + option("cluster") + "."
        )
    if shifted := shifted_with_gaps(study):
        yield (
            f"These figures are in doubt: the target differs from the trial on {listing(shifted)}, "
            "and no weights can correct that among the people who lack it."
        )
    if study.region is not None:
        share = study.covered_share
        yield f"This is for the {share:.0%} of the target that the trial covers, and no one else."
    if value is not None and (
        value.extrapolates or value.effective_sample_size < _FEW_ROWS_LEFT * len(study)
    ):
        yield "The trial covers this target poorly, so this rests on extrapolation."
        if study.region is None and study.target is not None:
            yield (
                "For an answer about the people whom it does cover, use "
                + either("study.covered()", "--covered")
                + "."
            )
    if check is not None and not check.passed:
        yield "The target's own outcomes contradict the trial, so the transfer is in doubt."
