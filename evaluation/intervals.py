"""Intervals for a value and for a gain, which also hold when events are few."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from balancing.diagnostics import effective_sample_size
from evaluation.estimate import Estimate
from evaluation.variance import Spread
from itr_core.checks import Array
from itr_core.data.study_data import StudyData
from itr_core.errors import EffectiveSizeWarning, InputWarning, warn

LEVEL = 0.95  # Of every interval in an analysis.
FEW_EVENTS = 10  # Below this many in an arm, the normal approximation fails even for a difference.
_FEW_FOR_A_RISK = 20  # A single risk is more skewed than a difference, and needs more.


class Interval(NamedTuple):
    """An estimate, its standard error, and its confidence interval."""

    value: float
    std_error: float
    low: float
    high: float


def value_interval(estimate: Estimate, level: float = LEVEL, contenders: int = 1) -> Interval:
    """Return the interval of a policy's value; it was picked as the best of ``contenders``."""
    plain = _value_interval(estimate, level)
    if contenders <= 2:
        return plain
    level, sign = _after_choice(level, contenders), estimate.study.goal.sign
    wide = _value_interval(estimate, level)
    # Where outcomes have a long bad tail, as restricted means do, a lucky arm also has too small a
    # standard error. That counts this far out, so Cornish and Fisher's term for skewness is added.
    skew = max(-sign * estimate.skewness, 0) * (2 * ndtri((1 + level) / 2) ** 2 + 1) / 6
    # A skewed risk is near 0 or 1, and has the exact binomial limit instead.
    reach = 0.0 if estimate.study.measured.is_share else float(skew * plain.std_error)
    return (
        plain._replace(low=wide.low - reach) if sign > 0 else plain._replace(high=wide.high + reach)
    )


def gain_interval(difference: Estimate, level: float = LEVEL, contenders: int = 1) -> Interval:
    """Return how much better one policy is than another, given the difference of their values."""
    plain = _gain_interval(difference, level)
    if contenders <= 2:
        return plain
    return plain._replace(low=_gain_interval(difference, _after_choice(level, contenders)).low)


def _after_choice(level: float, contenders: int) -> float:
    """Return the level for the side on which a winner is flattered.

    Any contender might have won by luck, so each gets an equal part of the error. A winner is
    seldom unlucky, which frees the other tail's part; so two contenders need no allowance.
    """
    return 1 - 2 * (1 - level) / contenders


def _value_interval(estimate: Estimate, level: float) -> Interval:
    """Return the t interval, unless it is of a risk with few events.

    That is joined with the exact binomial one on the effective number of rows (after Korn and
    Graubard), and kept inside 0 to 1.
    """
    plain = t_interval(estimate.value, estimate.spread, level)
    if not estimate.study.measured.is_share:
        return plain
    weight, cost = np.asarray(estimate.terms.residual_weight), estimate.cost
    size = effective_rows(weight, estimate.study)
    risk = min(max(plain.value - cost, 0.0), 1.0)
    low, high = plain.low - cost, plain.high - cost
    if size * min(risk, 1 - risk) >= _FEW_FOR_A_RISK and low >= 0 and high <= 1:
        return plain
    if abs(risk + cost - plain.value) > 1e-4:
        warn(
            "An estimated risk fell outside 0 to 1, as it can with few events, and is reported at "
            "the nearer end. Rely on its interval.",
            InputWarning,
        )
    exact = exact_limits(risk, size, level)
    low, high = max(min(low, exact[0]), 0.0), min(max(high, exact[1]), 1.0)
    return Interval(risk + cost, plain.std_error, float(low) + cost, float(high) + cost)


def effective_rows(weight: Array, study: StudyData) -> float:
    """Return the effective number of rows, under some weights, whose result was seen."""
    weight = weight * study.measured.known
    return effective_sample_size(weight) if weight.any() else 0.0


def exact_limits(risk: float, size: float, level: float) -> tuple[float, float]:
    """Return Clopper and Pearson's limits for a risk among a number of rows."""
    events, tail = size * risk, (1 - level) / 2
    low = betaincinv(events, size - events + 1, tail) if events > 0 else 0.0
    high = betaincinv(events + 1, size - events, 1 - tail) if events < size else 1.0
    return float(low), float(high)


def _gain_interval(difference: Estimate, level: float) -> Interval:
    """Compare the rows that followed the one policy with those that followed the other.

    If either has few events, each gets one more row with an event and one without (after Agresti
    and Caffo), and that interval is joined with the plain one.
    """
    study, value, spread = difference.study, difference.value, difference.spread
    plain = t_interval(study.goal.sign * value, spread, level)
    weight = np.asarray(difference.terms.residual_weight)
    if not (study.measured.is_share and weight.any()):
        return plain
    sides = [_side(part, weight, study) for part in (weight > 0, weight < 0)]
    if min(side.events for side in sides) >= FEW_EVENTS:
        return _in_pairs(plain, weight, study, level) if few_discordant(difference) else plain
    value += sides[0].shift - sides[1].shift
    error = np.sqrt(spread.std_error**2 + sides[0].variance + sides[1].variance)
    padded = t_interval(study.goal.sign * value, Spread(float(error), np.inf), level)
    cost = study.goal.sign * difference.cost
    low, high = min(plain.low, padded.low), max(plain.high, padded.high)
    return plain._replace(low=max(low, cost - 1), high=min(high, cost + 1))


def few_discordant(difference: Estimate) -> bool:
    """Tell whether a difference of risks has the standard error of a few pairs that disagree."""
    study, weight = difference.study, np.abs(difference.terms.residual_weight)
    groups = (each for each in (study.design.blocks, study.design.cluster) if each is not None)
    if not any(len(study) <= 2 * len(study.arms) * len(np.unique(each)) for each in groups):
        return False
    # With d such pairs among n, the standard error is about the root of d, over n.
    root = difference.spread.std_error * effective_rows(weight, study) / weight.sum()
    return bool(root**2 < FEW_EVENTS)


def _in_pairs(plain: Interval, weight: Array, study: StudyData, level: float) -> Interval:
    """Add a discordant pair of each kind (after Bonett and Price).

    It reaches at least as far as the exact limit on the share of such pairs when there is none.
    """
    share, pairs = np.abs(weight).sum() / 2, effective_rows(np.abs(weight), study) / 2
    added = ndtri((1 + level) / 2) * np.sqrt(2) / (pairs + 2)
    padded = np.hypot(plain.high - plain.value, share * added)
    reach = float(max(padded, share * exact_limits(0, pairs, level)[1]))
    return plain._replace(low=plain.value - reach, high=plain.value + reach)


def effect_interval(difference: Estimate, level: float = LEVEL) -> Interval:
    """Return how one policy changes the outcome from another, whatever the goal and the costs."""
    gain = gain_interval(difference.before_cost(), level)
    return reversed_interval(gain) if difference.study.goal.lower_is_better else gain


def reversed_interval(interval: Interval) -> Interval:
    """Return the interval of the estimate's negative."""
    return Interval(0 - interval.value, interval.std_error, 0 - interval.high, 0 - interval.low)


class _Side(NamedTuple):
    """The effective count of a side's rarer result, and what two more rows would change."""

    events: float
    shift: float
    variance: float


def _side(rows: Array, signed: Array, study: StudyData) -> _Side:
    if not (size := effective_rows(np.abs(signed) * rows, study)):
        # Nothing is known of this side, whose weight is as large as the other's.
        return _Side(0.0, 0.0, np.abs(signed).sum() ** 2 / 8)
    weight = np.abs(signed[rows])
    risk = np.clip(np.average(study.outcome[rows], weights=weight), 0, 1)
    padded = (size * risk + 1) / (size + 2)
    extra = max(padded * (1 - padded) / (size + 2) - risk * (1 - risk) / size, 0.0)
    return _Side(
        size * min(risk, 1 - risk), weight.sum() * (padded - risk), weight.sum() ** 2 * extra
    )


def t_interval(value: float, spread: Spread, level: float) -> Interval:
    """Return Student's interval."""
    half = spread.std_error * float(stdtrit(min(spread.degrees, 1e9), (1 + level) / 2))
    return Interval(value + 0.0, spread.std_error, value - half + 0.0, value + half + 0.0)


def warn_of_few_events(study: StudyData, which: str = "") -> None:
    """Name the arms in which events, or for a share their absence, are rare."""
    if study.measured.events is None:
        return
    events = np.bincount(study.arm, study.measured.events)
    sizes = np.bincount(study.arm, ~np.isnan(study.measured.recorded)).astype(int)
    few = [
        f"{count:.0f} of {size} on {name}"
        for name, count, size in zip(study.arm_names, events, sizes, strict=True)
        if min(count, size - count if study.measured.is_share else size) < FEW_EVENTS
    ]
    if few:
        warn(
            f"There are few events, or few without one{which}: {', '.join(few)}. The intervals "
            "allow for this, but such a trial says little about who benefits.",
            EffectiveSizeWarning,
        )
