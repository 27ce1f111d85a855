"""The scales that journals print: risk ratio, odds ratio, and number needed to treat."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from evaluation.estimate import Estimate
from evaluation.intervals import (
    FEW_EVENTS,
    LEVEL,
    effective_rows,
    exact_limits,
    few_discordant,
    gain_interval,
    t_interval,
)
from evaluation.scoring import Scorer

NEEDED = "number needed to treat"


class Ratio(NamedTuple):
    """An estimate and its interval."""

    estimate: float
    low: float
    high: float


def ratios_of(scorer: Scorer) -> pd.DataFrame:
    """Compare each arm with the control on every scale that the outcome has, before any cost."""
    study, (control, *others) = scorer.study, [arm.before_cost() for arm in scorer.arms]
    rows = [
        (label, measure, *ratio)
        for label, arm in zip(study.arms[1:], others, strict=True)
        for measure, ratio in _scales(arm, control)
    ]
    return pd.DataFrame(rows, columns=["arm", "measure", *Ratio._fields]).set_index(
        ["arm", "measure"]
    )


def _scales(arm: Estimate, control: Estimate) -> Iterator[tuple[str, Ratio]]:
    measured = arm.study.measured
    if measured.is_share:
        ours, theirs = (_Risk.of(each, measured.is_event_free) for each in (arm, control))
        yield "risk ratio", _compared(ours, theirs, lambda risk: risk, lambda risk: 1 / risk)
        yield "odds ratio", _compared(ours, theirs, _odds, lambda risk: 1 / (risk * (1 - risk)))
        gain = gain_interval(arm - control)
        same = ours.interval.estimate == theirs.interval.estimate
        if same or abs(gain.value) < 1e-4 * (gain.high - gain.low):  # A tie, but for rounding.
            gain = gain._replace(value=0.0)
        # In this order the ends run from benefit, through infinity if need be, to harm.
        yield NEEDED, Ratio(*(_divided(1, each) for each in (gain.value, gain.high, gain.low)))
    elif measured.is_event_free and not measured.parts and min(arm.value, control.value) > 0:
        error = (1 / arm.value) * arm - (1 / control.value) * control
        yield "ratio of restricted means", _on_log_scale(arm.value / control.value, error)


class _Risk(NamedTuple):
    """An arm's risk of the event, and its effective number of rows with the rarer result."""

    estimate: Estimate
    interval: Ratio
    events: float

    @classmethod
    def of(cls, arm: Estimate, event_free: bool) -> _Risk:
        """Take the exact interval on an effective number of rows (after Korn and Graubard)."""
        weight, spread = np.asarray(arm.terms.residual_weight), arm.spread
        risk = min(max(1 - arm.value if event_free else arm.value, 0.0), 1.0)
        events = arm.study.measured.events
        if events is not None and not events[weight != 0].any():
            risk = 0.0  # Whatever the outcome model borrows from the other arms.
        elif events is not None and events[weight != 0].all():
            risk = 1.0
        size = effective_rows(weight, arm.study)
        rarer = size * min(risk, 1 - risk)
        if rarer >= 1 and spread.std_error:  # Clusters and censoring count only through this.
            reach = t_interval(0, spread, LEVEL).high / ndtri((1 + LEVEL) / 2)
            size = min(size, risk * (1 - risk) / reach**2)
        return cls(arm, Ratio(risk, *exact_limits(risk, size, LEVEL)), rarer)


def _compared(
    arm: _Risk, control: _Risk, scale: Callable[[float], float], slope: Callable[[float], float]
) -> Ratio:
    """Return the ratio of two risks on some ``scale``, whose logarithm has this ``slope``."""
    ours, theirs = (Ratio(*map(scale, each.interval)) for each in (arm, control))
    ratio = _divided(ours.estimate, theirs.estimate)
    few = min(arm.events, control.events) < FEW_EVENTS
    if few or few_discordant(arm.estimate - control.estimate):
        return Ratio(ratio, _lower_limit(ours, theirs), _divided(1, _lower_limit(theirs, ours)))
    first, second = (slope(each.interval.estimate) * each.estimate for each in (arm, control))
    return _on_log_scale(ratio, first - second)


def _on_log_scale(ratio: float, error: Estimate) -> Ratio:
    """Return the delta method's interval, given an estimate whose error is the log ratio's."""
    log = t_interval(math.log(ratio), error.spread, LEVEL)
    return Ratio(ratio, math.exp(log.low), math.exp(log.high))


def _lower_limit(top: Ratio, bottom: Ratio) -> float:
    """Combine two exact intervals into a ratio's lower limit, which holds with no event too.

    This is the method of variance estimates recovery (MOVER), applied to Fieller's equation.
    """
    if math.isinf(top.estimate) or math.isinf(bottom.high):
        return _divided(top.low, bottom.high)
    product = top.estimate * bottom.estimate
    lower = top.low * (2 * top.estimate - top.low)
    upper = bottom.high * (2 * bottom.estimate - bottom.high)
    return lower and lower / (product + math.sqrt(max(product**2 - lower * upper, 0.0)))


def _odds(risk: float) -> float:
    return _divided(risk, 1 - risk)


def _divided(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.inf if top else math.nan
