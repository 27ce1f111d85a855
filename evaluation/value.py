"""`estimate_value`: what a fixed rule is worth in the target, with an interval."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from balancing.diagnostics import POOR_OVERLAP
from balancing.protocol import Weighting
from evaluation.estimate import Estimate
from evaluation.intervals import gain_interval, value_interval, warn_of_few_events
from evaluation.policy import FORMS, Policy
from evaluation.rules import (
    AnyRule,
    by_position,
    common_goal,
    propensity_for,
    warn_if_trained_on,
    weighting_for,
)
from evaluation.scoring import Scorer
from itr_core.checks import RandomState, check_choice, check_number
from itr_core.data.covariates import Table
from itr_core.data.goal import Cost
from itr_core.data.outcome import Outcome
from itr_core.data.study import Study, read_study
from itr_core.data.study_data import StudyData
from itr_core.data.trial_and_target import Target
from itr_core.display import Summarized, Summary, joined, number
from itr_core.errors import (
    InputWarning,
    OverlapWarning,
    TransferWarning,
    messages,
    recording,
    warn,
)
from itr_core.message import python_only
from learners.scores.nuisance import Nuisance
from learners.scores.outcome import OutcomeModel
from learners.scores.propensity import Propensity

INEXACT_BALANCE = 0.05
_FORMS_APART = 0.5  # In standard deviations of the outcome; a sound model corrects by far less.


@dataclass(frozen=True, repr=False)
class ValueEstimate(Summarized):
    """A rule's mean outcome in the target, net of any treatment cost.

    Attributes
    ----------
    value, std_error : float
    ci : tuple of float
        The confidence interval.
    level : float
        Its confidence level.
    gains : DataFrame
        The gain over ``"treat none"``, ``"treat all"`` (or each of several arms) and any
        ``"baseline"``, with columns
        ``gain``, ``std_error``, ``low`` and ``high``. A positive gain is an improvement, also
        when a lower outcome is better.
    optimistic : bool
        Whether the rule was learned from the rows that score it.
    extrapolates : bool
        Whether balance is inexact or overlap poor, so that the interval rests on the outcome
        model's extrapolation.
    method : str
        How it was computed.
    effective_sample_size : float
        That of the scoring weights.
    warnings : list of str
    arms : DataFrame
        The ``value``, ``std_error``, ``low`` and ``high`` of giving everyone each arm.
    """

    value: float
    std_error: float
    ci: tuple[float, float]
    level: float
    gains: pd.DataFrame
    optimistic: bool
    extrapolates: bool
    method: str
    effective_sample_size: float
    warnings: list[str]
    arms: pd.DataFrame

    def summary(self) -> Summary:
        """Return the estimate, for a terminal or a notebook."""
        labels = {"optimistic": self.optimistic, "rests on extrapolation": self.extrapolates}
        notes = ", ".join(text for text, applies in labels.items() if applies)
        facts = {
            "Value": f"{number(self.value)} (standard error {number(self.std_error)})",
            f"{self.level * 100:g}% interval": f"{number(self.ci[0])} to {number(self.ci[1])}",
            "Method": self.method,
            "Effective sample size": f"{self.effective_sample_size:,.1f}",
        }
        title = "Value in the target" + (f" ({notes})" if notes else "")
        return Summary(title, facts, {"Gain over (positive is better)": self.gains}, self.warnings)


def estimate_value(
    rule: AnyRule,
    X: Table | Study,
    treatment: ArrayLike | None = None,
    outcome: ArrayLike | Outcome | None = None,
    X_target: Target = None,
    *,
    target_weight: ArrayLike | None = None,
    baseline: AnyRule | None = None,
    weighting: Weighting | None = None,
    form: str = "augmented",
    propensity: Propensity | None = None,
    outcome_model: OutcomeModel = "linear",
    treated: object = None,
    lower_is_better: bool | None = None,
    cost: Cost | None = None,
    level: float = 0.95,
    random_state: RandomState = 0,
) -> ValueEstimate:
    """Estimate a fixed rule's mean outcome in the target, and its gain over simple rules.

    The standard error accounts for both samples, the estimated weights and a GLM outcome model.
    For a rule learned from these same rows, use `cross_fit_value`.

    Parameters
    ----------
    rule : Rule, fitted learner, callable, an arm's label, "all" or "none"
        A callable maps covariates to 0 and 1 or, with several arms, to their labels.
    X, treatment, outcome, X_target, target_weight
        A `Study`, or the data as in `TransferLearner.fit`.
    baseline : rule, optional
        Another rule to give the gain over.
    weighting : estimator, optional
        The weights that score the rule; by default ``EntropyBalancing()``, on a learner's own
        ``base_weights``.
    form : {"augmented", "paper"}, default "augmented"
        Average the outcome model over the target's rows, or over the weighted trial as the
        paper does. Both add the weighted residuals. Only ``"paper"`` takes a `TargetSummary`.
    propensity, outcome_model
        As in `TransferLearner`. The propensity defaults to the learner's, or ``"constant"``.
        With few effective rows, ``outcome_model="ridge"`` is far steadier than the default.
    treated, lower_is_better, cost
        As in `TransferLearner`; by default, what the rule was learned with.
    level : float, default 0.95
        The confidence level.
    random_state : int, Generator or None, default 0
        Seeds the cross-fitting of flexible models.

    Returns
    -------
    ValueEstimate
    """
    rules = {"rule": rule} | ({} if baseline is None else {"baseline": baseline})
    goal = common_goal(
        X, rules=rules.values(), treated=treated, lower_is_better=lower_is_better, cost=cost
    )
    with recording() as heard:
        study = read_study(X, treatment, outcome, X_target, target_weight, goal)
        check_request(form, level, study)
        if propensity is None:
            propensity = propensity_for(rule, study)
        weighting = weighting_for(rule, study) if weighting is None else weighting
        scorer = Scorer.fit(
            study, weighting, Nuisance(propensity, outcome_model, 5, random_state), form
        )
        values = {
            name: scorer.estimate(Policy.of(by_position(each, X, study), study, form))
            for name, each in rules.items()
        }
        seen = [name for name, each in rules.items() if warn_if_trained_on(each, name, study)]
        own = values.pop("rule")
        return conclude(scorer, own, values, level, f"{form} AIPW", heard, "rule" in seen)


def check_request(form: str, level: float, study: StudyData) -> None:
    """Check the options that every value estimate has."""
    check_number("level", level, 0, 1, strict=True)
    if check_choice("form", form, FORMS) == "augmented":
        study.target_rows("The augmented value", ", or use form='paper'")


def conclude(
    scorer: Scorer,
    rule: Estimate,
    baselines: Mapping[str, Estimate],
    level: float,
    method: str,
    heard: list[TransferWarning],
    optimistic: bool = False,
    contenders: int = 1,
) -> ValueEstimate:
    """Give a rule's value, each arm's, and its gains over the arms and any baselines.

    ``contenders`` counts the policies among which the rule was picked by these same estimates.
    """
    study, arms = scorer.study, scorer.arms
    names: Sequence[Any] = ["treat none", "treat all"] if len(arms) == 2 else study.arms
    others = dict(zip(names, arms, strict=True)) | dict(baselines)
    value = value_interval(rule, level, contenders)
    gains = [gain_interval(rule - other, level, contenders) for other in others.values()]
    values = [value_interval(arm, level) for arm in arms]
    extrapolates = _warn_of_limits(scorer)
    if study.costs[0]:
        costs = zip(study.costs, study.arm_names, strict=True)
        method += f", net of a cost of {joined([f'{c:g} for {name}' for c, name in costs if c])}"
    elif study.costs.any():
        method += f", net of a treatment cost of {joined([f'{c:g}' for c in study.costs[1:]])}"
    if contenders > 2:
        method += f", allowing for the choice among {contenders} close policies"
    return ValueEstimate(
        value.value,
        value.std_error,
        (value.low, value.high),
        level,
        pd.DataFrame(gains, list(others)).rename(columns={"value": "gain"}),
        optimistic,
        extrapolates,
        method,
        scorer.weights.diagnosed.effective_sample_size_,
        messages(heard),
        pd.DataFrame(values, pd.Index(study.arms, name="arm")),
    )


def _warn_if_forms_disagree(scorer: Scorer) -> None:
    """Spot an outcome model that says far more, or less, of the target than of the trial."""
    if scorer.predicted is None:
        return
    study = scorer.study
    gaps = (
        study.target_rows().weight @ scorer.predicted
        - scorer.weights.values @ scorer.outcome.fitted
    )
    if np.abs(gaps).max() > _FORMS_APART * study.outcome.std():
        arm = int(np.argmax(np.abs(gaps)))
        warn(
            f"The augmented form and the paper's disagree by {number(abs(gaps[arm]))} on the value "
            f"of giving everyone {study.arm_names[arm]}, so it rests on how the outcome model "
            "extrapolates." + python_only(" Compare outcome_model='ridge' and form='paper'."),
            OverlapWarning,
        )


def _warn_of_limits(scorer: Scorer) -> bool:
    """Say what the interval leaves out, and tell whether it rests on extrapolation."""
    weighting, reasons = scorer.weights.diagnosed, []
    if weighting.imbalance_ > INEXACT_BALANCE + 1e-6:
        reasons.append(f"balance is inexact (by {weighting.imbalance_:.2f} standard deviations)")
    if weighting.outside_share_ > POOR_OVERLAP:
        reasons.append(f"{weighting.outside_share_:.0%} of the target is outside the trial's range")
    if reasons:
        warn(
            f"The interval rests on extrapolation: {' and '.join(reasons)}. It reflects sampling "
            "error only, not the bias that this may cause.",
            OverlapWarning,
        )
    _warn_if_forms_disagree(scorer)
    warn_of_few_events(scorer.study)
    if scorer.study.summary is not None:
        warn(
            "The target is a summary, so overlap could not be checked, and the interval treats "
            "its moments as exact.",
            InputWarning,
        )
    return bool(reasons)
