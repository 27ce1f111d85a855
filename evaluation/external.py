"""What external data added to a trial, and how far the trial bears them out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from evaluation.intervals import FEW_EVENTS, LEVEL, Interval, effect_interval, t_interval
from evaluation.policy import Policy
from evaluation.scoring import Scorer
from evaluation.variance import Spread
from itr_core.checks import Array
from itr_core.data.covariates import Sample
from itr_core.data.study_data import StudyData
from itr_core.display import Scale, Summarized, Summary, joined
from itr_core.errors import listing, recording
from learners.external.registry import Registry

_CLEAR = 2.0  # Standard errors.
_FAR = 0.1  # The share of the target, beyond what they can show, that is worth saying.
_SAME_UNITS = 2.0  # Outcomes whose standard deviations differ by more are on different scales.
_FIGURES, _ENDS = ("trial", "external", "gap", "slope"), ("value", "low", "high")


@dataclass(frozen=True, repr=False)
class Contribution(Summarized):
    """What external data added. None of its figures enters the verdict.

    Attributes
    ----------
    rows : int
        The external rows that were fitted.
    narrowing : float
        The share by which they narrow the intervals of the average effects.
    correlation : float
        That of their prognostic score with the trial's outcomes on the same arm.
    table : DataFrame
        A row for each ``arm`` that they compare ``against`` another. ``trial`` and ``external`` are
        the two estimates of its effect in the target; the second is NaN with few events. Their
        ``gap``, external less trial, is NaN unless both are on one scale. ``slope`` is the rise in
        the trial's effect for a standard deviation of the external one, if that varies, with their
        outcome turned the trial's way. Each has its ``_low`` and ``_high``.
    text : str
    """

    rows: int
    narrowing: float
    correlation: float
    table: pd.DataFrame
    text: str

    def summary(self) -> Summary:
        """Return it, for a terminal or a notebook."""
        return Summary("What the external data added", lead=self.text)


class _ArmContrast(NamedTuple):
    """One arm against the external rows' first."""

    arm: int
    trial: Interval
    external: Interval | None
    gap: Interval | None
    slope: Interval | None


def contribution_of(whole: Scorer, scorer: Scorer, scale: Scale) -> Contribution | None:
    """Describe a study's external data; ``scorer`` is the ``whole`` trial's, or a held-out one."""
    study = whole.study
    if (registry := cast(Registry | None, study.external)) is None:
        return None
    narrowing, same_arm = _narrowing(whole), study.arm == registry.arms[0]
    correlation, cluster = _correlation(study, same_arm), study.design.cluster
    units = same_arm.sum() if cluster is None else len(np.unique(cluster[same_arm]))
    # A score that clearly runs against the trial's outcome is of an outcome coded the other way.
    turned = (clearly := correlation * math.sqrt(units)) < -_CLEAR
    alike = not turned and _on_one_scale(whole, registry)
    arms = [_compared(scorer, registry, k, alike, turned) for k in range(1, len(registry.arms))]
    used, size = sum(registry.sizes), f"{abs(narrowing):.0%}"
    change = "no narrower" if size == "0%" else f"{size} {'narrower' if narrowing > 0 else 'wider'}"
    among = f" of {registry.n_given:,}" * (used < registry.n_given)
    first = study.arm_names[registry.arms[0]]
    only = f", all on {first}," * (not arms)
    way = ", so theirs is taken to run the other way" * turned
    if arms and abs(clearly) < _CLEAR:
        way = ", too little to confirm that theirs runs the same way, as is assumed"
    lines = [
        f"Scores from {used:,}{among} external rows{only} make the interval of the average effect "
        f"{change}. Their prognostic score has a correlation of {correlation:.2f} with the trial's "
        f"outcome on {first}{way}.",
        *(" ".join(_words(each, study, registry, scale, turned)) for each in arms),
        " ".join(
            _reservations(scorer, registry, alike) if any(each.external for each in arms) else ()
        ),
    ]
    lines = list(filter(None, lines))
    return Contribution(
        used, narrowing, correlation, _table(arms, study, registry), "\n".join(lines)
    )


def _narrowing(whole: Scorer) -> float:
    with recording(mute=True):
        form = "paper" if whole.predicted is None else "augmented"
        bare = Scorer.fit(whole.study.without_external(), whole.weights, whole.nuisance, form)
    ours, theirs = (
        sum(each.contrast(arm).spread.std_error for arm in range(1, len(whole.study.arms)))
        for each in (whole, bare)
    )
    return 1 - ours / theirs if theirs else 0.0


def _unadjusted(study: StudyData) -> Array:
    return study.outcome + (0 if study.explained is None else study.explained)


def _correlation(study: StudyData, rows: Array) -> float:
    prognostic = next(iter(study.trial.scores.values()))
    y, score = (each[rows] - each[rows].mean() for each in (_unadjusted(study), prognostic))
    return float(y @ score / (math.sqrt((y @ y) * (score @ score)) or 1))


def _on_one_scale(whole: Scorer, registry: Registry) -> bool:
    """Compare the outcomes' spreads; and around their models, since entry criteria narrow them."""
    study = whole.study
    if study.measured.estimand != registry.measured.estimand:
        return False
    y, fitted = _unadjusted(study), whole.outcome.fitted[np.arange(len(study)), study.arm]
    pairs = (y.std(), registry.spread), ((y - fitted).std(), registry.noise)
    return study.measured.is_share or any(max(pair) < _SAME_UNITS * min(pair) for pair in pairs)


def _compared(
    scorer: Scorer, registry: Registry, k: int, alike: bool, turned: bool
) -> _ArmContrast:
    arm, first, people = registry.arms[k], registry.arms[0], scorer.averaged_over
    trial = effect_interval(scorer.arms[arm] - scorer.arms[first])
    mean, error = registry.average_effect(people, k)
    external = gap = slope = None
    if registry.rarer_results[[0, k]].min() >= FEW_EVENTS:
        external = t_interval(mean, Spread(error, math.inf), LEVEL)
    if alike and external:
        both = Spread(math.hypot(error, trial.std_error), math.inf)
        gap = t_interval(mean - trial.value, both, LEVEL)
    if registry.scores.varies:
        slope = _slope(scorer, registry, k, -1 if turned else 1)
    return _ArmContrast(arm, trial, external, gap, slope)


def _slope(scorer: Scorer, registry: Registry, k: int, sign: int) -> Interval | None:
    """Return the covariance, in the target, of the effect with the standardized external one."""
    people, arms = scorer.averaged_over, np.eye(len(scorer.study.arms))
    effect = registry.effects(people.covariates, k)
    center = people.weight @ effect
    if (spread := math.sqrt(people.weight @ (effect - center) ** 2)) < 1e-9 * registry.spread:
        return None

    def weights(sample: Sample) -> Array:
        score = sign * (registry.effects(sample, k) - center) / spread
        return np.outer(score, arms[registry.arms[k]] - arms[registry.arms[0]])

    trial = weights(scorer.study.trial)
    target = trial[:0] if scorer.predicted is None else weights(people.covariates)
    found = scorer.estimate(Policy(trial, target)).before_cost()
    return t_interval(found.value, found.spread, LEVEL)


def _words(
    found: _ArmContrast, study: StudyData, registry: Registry, scale: Scale, turned: bool
) -> Iterator[str]:
    def said(figure: Interval, scale: Scale = scale) -> str:
        return scale.sentence(figure.value, figure.low, figure.high, gain=True)

    names = study.arm_names
    effect = f"the effect of {names[found.arm]}"
    effect += f" against {names[registry.arms[0]]}" * (len(names) > 2)
    if found.external is None:
        yield f"They have too few events, or too few without one, to estimate {effect}."
    elif found.gap is None:
        own = said(found.external, Scale(registry.measured.is_share, found.external.std_error))
        yield (
            f"For the same people they put {effect} at {own} on {registry.measured.words}, which "
            f"does not seem to be on the scale of the trial's {said(found.trial)}."
        )
    else:
        yield (
            f"For the same people they put {effect} at {said(found.external)}, and the trial at "
            f"{said(found.trial)}: a gap of {said(found.gap)}."
        )
    if (slope := found.slope) is None:
        ratio = ", as an odds ratio," * registry.measured.is_risk
        yield f"They show no pattern in that effect{ratio} for the trial to test."
        return
    verb = "bears out" if slope.low > 0 else "contradicts" if slope.high < 0 else "does not confirm"
    yield (
        f"The trial {verb} their pattern of who benefits: where their effect is a standard "
        f"deviation {'lower' if turned else 'higher'}, its own differs by {said(slope)}."
    )


def _reservations(scorer: Scorer, registry: Registry, alike: bool) -> Iterator[str]:
    """Say what else than confounding may set their effects apart from the trial's."""
    yield "Their figure and its interval trust a model of their outcomes."
    if alike:
        yield (
            "A gap measures their confounding if that model fits, both sources record things "
            "alike, and the covariates explain how the effect differs between their people."
        )
    lacking = [n for n in scorer.study.trial.encoding.sources if n not in registry.covariates]
    if lacking:
        yield f"Their figures cannot allow for {listing(lacking)}."
    if (outside := registry.outside(scorer.averaged_over)) > _FAR:
        yield f"They are an extrapolation for the {outside:.0%} of the target outside their range."
    if (share := registry.without_overlap(scorer.averaged_over)) > _FAR:
        yield (
            f"For {share:.0%} of the target, hardly anyone like them had one of the arms, so these "
            "rows cannot show their effect, whatever the interval says."
        )


def _table(arms: list[_ArmContrast], study: StudyData, registry: Registry) -> pd.DataFrame:
    columns = [name + end for name in _FIGURES for end in ("", "_low", "_high")]
    rows = [
        [getattr(getattr(each, name), end, np.nan) for name in _FIGURES for end in _ENDS]
        for each in arms
    ]
    index = pd.Index([study.arms[each.arm] for each in arms], dtype=object, name="arm")
    table = pd.DataFrame(rows, index, columns, dtype=float)
    table.insert(0, "against", study.arms[registry.arms[0]])
    return table


def methods_sentence(study: StudyData) -> str:
    """Say how a study's external data were used."""
    registry = cast(Registry, study.external)
    scores = (
        "A prognostic score" + " and a confounded estimate of the effect" * registry.scores.varies
    )
    models = f", using {joined(registry.own_models)}" if registry.own_models else ""
    return (
        f"{scores} came from {sum(registry.sizes):,} external rows that were not randomized, as "
        f"functions of {joined(registry.covariates)}{models}. Such scores entered only as "
        "covariates of the outcome's model and as candidate modifiers, with coefficients estimated "
        "in the trial"
    )
