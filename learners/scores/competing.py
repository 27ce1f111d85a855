"""Competing events: what a row that is still at risk can expect to lose to one cause."""

from __future__ import annotations

import numpy as np

from itr_core.checks import Array
from learners.scores.hazards import Hazard, survival


def expected_loss(
    causes: tuple[Hazard, Hazard],
    risks: tuple[Array, Array],
    edges: Array,
    in_time: bool,
    exact: bool,
) -> Array:
    """Return the first cause's incidence from each edge to the last, or the time lost to it.

    ``risks`` holds each cause's hazard ratios, in a column. The edges are ``exact`` if events
    happen only on them; the first cause then comes first at a tie, as in Aalen and Johansen's
    estimator. Otherwise the two causes share each stretch's events by their hazards.
    """
    own, other = (risk * cause.up_to(edges) for cause, risk in zip(causes, risks, strict=True))
    alive, hazard = survival(1.0, own + other), np.diff(own, axis=1)
    when = edges[1:]
    if exact:
        chance = -np.expm1(-hazard)
    else:
        both = hazard + np.diff(other, axis=1)
        chance = -np.expm1(-both) * hazard / np.maximum(both, 1e-300)
        cause, steps = causes[0], np.diff(causes[0].up_to(edges))
        moment = np.r_[0, np.cumsum(cause.times * np.diff(cause.cumulative))]
        when = np.diff(moment[np.searchsorted(cause.times, edges, "right")]) / steps.clip(1e-300)
        when = when.clip(edges[:-1], edges[1:])
    lost = alive[:, :-1] * chance * (edges[-1] - when if in_time else 1)
    later = np.cumsum(np.c_[lost, np.zeros(len(lost))][:, ::-1], axis=1)[:, ::-1]
    return later / alive


def incidence(time: Array, cause: Array, ended: Array, weights: Array) -> tuple[Array, Array]:
    """Return the distinct times, and Aalen and Johansen's weighted cumulative incidence at each.

    ``ended`` marks the rows with an event of any kind, and ``cause`` those with this one. If they
    are the same, it is 1 less Kaplan and Meier's curve.
    """
    times, place = np.unique(time, return_inverse=True)
    at_risk = np.cumsum(np.bincount(place, weights)[::-1])[::-1]
    own, every = (np.bincount(place, weights * rows) / at_risk for rows in (cause, ended))
    return times, np.cumsum(np.r_[1, np.cumprod(1 - every)[:-1]] * own)
