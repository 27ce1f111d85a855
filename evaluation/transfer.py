"""Evidence on the transfer itself: the target's own outcomes, and what would overturn a gain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from sklearn.base import clone

from balancing.entropy import EntropyBalancing
from balancing.omission import weights_without_each
from balancing.protocol import Weighting, Weights
from balancing.weighting import UniformWeights
from evaluation.estimate import target_mean
from evaluation.intervals import LEVEL, Interval, t_interval, value_interval
from evaluation.policy import Policy
from evaluation.rivals import Option
from evaluation.scoring import Scorer
from itr_core.checks import Array
from itr_core.data.study import Study, as_study, data_of
from itr_core.data.study_data import StudyData
from itr_core.display import Scale, Summarized, Summary
from itr_core.errors import OptionError, ResamplingWarning, warn
from itr_core.parallel import attempt
from learners.scores.nuisance import Nuisance

_NOT_PROVEN = (
    "Passing does not prove that the effect of treatment carries over: it tests only the outcome "
    "without it, and a wide interval passes easily."
)


@dataclass(frozen=True, repr=False)
class TransferCheck(Summarized):
    """The result of `check_transfer`.

    Attributes
    ----------
    observed, predicted : float
        The target's own mean outcome, and the trial's prediction of it under the control arm.
    difference, std_error : float
        Observed less predicted.
    ci : tuple of float
        The difference's 95% interval.
    passed : bool
        Whether that holds 0.
    text : str
    """

    observed: float
    predicted: float
    difference: float
    std_error: float
    ci: tuple[float, float]
    passed: bool
    text: str

    def summary(self) -> Summary:
        """Return the check, for a terminal or a notebook."""
        return Summary("Check against the target's own outcomes", lead=self.text)


def check_transfer(study: Study, *, weighting: Weighting | None = None) -> TransferCheck:
    """Compare the target's own mean outcome with what the trial predicts for it untreated.

    This is LaLonde's test. If it fails, the samples differ in something that the covariates
    miss. If it passes, the effect of treatment may still differ between them. The prediction uses
    no external score, which may have been fitted on these very outcomes.

    Parameters
    ----------
    study : Study
        With ``target_outcome``, of people who all had the control arm. Those whose outcome is
        unknown are left out of both means.
    weighting : estimator, optional
        As in `estimate_value`.

    Returns
    -------
    TransferCheck
    """
    if not isinstance(study, Study) or (data := data_of(study)).target_outcome is None:
        raise OptionError("check_transfer needs a Study with target_outcome=.")
    part = data.without_external().with_target(np.flatnonzero(~np.isnan(data.target_outcome)))
    scorer = Scorer.fit(part, weighting, Nuisance("constant", "ridge"), "augmented")
    return _compared(scorer, data)


def check_with(scorer: Scorer) -> TransferCheck:
    """Do the same with an analysis's own scorer, so that it shows one prediction throughout.

    A scorer with external scores cannot serve, and is fitted again without them.
    """
    study = scorer.study
    if np.isnan(cast(Array, study.target_outcome)).any():
        return check_transfer(as_study(study), weighting=scorer.weights.estimator)
    if study.external is not None:
        scorer = Scorer.fit(study.without_external(), scorer.weights, scorer.nuisance, "augmented")
    return _compared(scorer, study)


def _compared(scorer: Scorer, whole: StudyData) -> TransferCheck:
    study, n_target = scorer.study, whole.n_target
    alone = ", without the external data," * (whole.external is not None)
    seen, control = cast(Array, study.target_outcome), scorer.arms[0].before_cost()
    recorded = target_mean(scorer.sampling, seen)
    observed, predicted, difference = recorded.value, control.value, recorded - control
    gap = t_interval(difference.value, difference.spread, LEVEL)
    if study.measured.is_share:  # With few events the prediction's own interval is the wider.
        own = value_interval(control)
        gap = gap._replace(
            low=min(gap.low, observed - own.high), high=max(gap.high, observed - own.low)
        )
    scale, passed = Scale(study.measured.is_share, gap.std_error), bool(gap.low <= 0 <= gap.high)
    who = (
        ""
        if len(seen) == n_target
        else f", among the {len(seen):,} of {n_target:,} rows that have it"
    )
    text = (
        f"The trial{alone} predicts {scale.value(predicted)} for {study.measured.words} under "
        f"{study.arm_names[0]}, and the target's own records show {scale.value(observed)}{who}: a "
        f"difference of {scale.sentence(gap.value, gap.low, gap.high, gain=True)}. "
    ) + (
        f"The check passes. {_NOT_PROVEN}"
        if passed
        else "The check fails: the samples differ in something that the covariates miss, or the "
        "outcome is measured otherwise."
    )
    return TransferCheck(
        observed, predicted, gap.value, gap.std_error, (gap.low, gap.high), passed, text
    )


@dataclass(frozen=True, repr=False)
class TippingPoint(Summarized):
    """How large an unmeasured difference in the effect would erase a recommendation's gain.

    The difference is one amount, in the outcome's units, for everyone whom the rule and its best
    rival treat differently, and in the direction that is worst for the rule.

    Attributes
    ----------
    rival : str
    gain, low : float
        The difference that erases the gain, and the one that brings its lower limit to 0.
    measured : Series
        For each covariate, how far the gain moves when the weights leave it out, as such a
        difference. It is empty if the trial is its own target.
    text : str
    """

    rival: str
    gain: float
    low: float
    measured: pd.Series
    text: str

    def summary(self) -> Summary:
        """Return it for a terminal or a notebook."""
        return Summary("Tipping point", lead=self.text)


def tipping_point(
    scorer: Scorer, rule: Option, rival: Option, gain: Interval, scale: Scale
) -> TippingPoint | None:
    """Return the tipping point of a rule's ``gain`` over a rival, if it has one."""
    ours, theirs = rule.policy, rival.policy
    apart = Policy(np.abs(ours.trial - theirs.trial), np.abs(ours.target - theirs.target))
    if gain.value <= 0 or not (share := scorer.mean_of(apart).sum() / 2):
        return None
    scored = rule.scored_as.trial - rival.scored_as.trial
    moves = _without_each(scorer, Policy(scored, scored[:0])) / share
    who = "everyone" if share > 0.995 else f"the {share:.0%} whom it treats otherwise"
    text = (
        f"An unmeasured difference in the effect of {scale.gain(gain.value / share)}, for {who}, "
        f"would erase the gain over {rival.name}; "
    )
    text += (
        f"{scale.gain(gain.low / share)} would bring its lower limit to 0."
        if gain.low > 0
        else "its interval reaches 0 already."
    )
    if moves.notna().any():
        name = moves.abs().idxmax()
        text += (
            " Leaving one measured covariate out of the transfer amounts to "
            f"{scale.gain(abs(moves[name]))} at most ({name})."
        )
    return TippingPoint(rival.name, gain.value / share, max(gain.low, 0) / share, moves, text)


def _without_each(scorer: Scorer, difference: Policy) -> pd.Series:
    """Return how a gain moves when entropy weights leave out each covariate.

    The trial's own scores are averaged, since a model on the target's rows would put it back.
    """
    study, fitted = scorer.study, scorer.weights.estimator
    names = [] if study.own_target else study.trial.encoding.sources
    tolerance = getattr(fitted, "tolerance_", "auto")
    tolerance = tolerance if isinstance(tolerance, float) else "per_term"
    like = EntropyBalancing(
        tolerance,
        getattr(fitted, "moments", 2),
        "fast",
        base_weights=getattr(fitted, "base_weights", None),
    )

    def refit(kept: list[str], what: str) -> Weights | None:
        weighting = clone(like).set_params(terms=kept) if kept else UniformWeights()
        found = attempt(Weights.fit, weighting, study)
        if found.value is None:
            warn(f"The tipping point has no figure for {what}. {found.error}", ResamplingWarning)
        return found.value

    def gain(weights: Weights | None) -> float:
        if weights is None:
            return np.nan
        return study.goal.sign * replace(scorer, weights=weights, predicted=None).value(difference)

    if not names or (whole := refit(names, "the measured covariates")) is None:
        return pd.Series(dtype=float, name="measured")
    moved = {
        name: gain(
            refit([n for n in names if n != name], repr(name))
            if values is None
            else replace(whole, values=values)
        )
        for name, values in zip(names, weights_without_each(like, study), strict=True)
    }
    return pd.Series(moved, dtype=float, name="measured") - gain(whole)
