"""Cox models of an event's or of censoring's hazard, in one arm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from itr_core.checks import Array
from itr_core.errors import ConvergenceWarning, warn
from itr_core.linalg import backtrack, weighted_gram
from itr_core.solving.newton import solve_positive

_PRIOR_SPREAD = 2.0  # Of a row's log hazard ratio; it keeps the fit finite when events are few.
_LAST_STEP = 1e-5  # Convergence is quadratic, so the error after such a step is rounding.
_CERTAIN = 600.0  # A cumulative hazard whose survival is 0 to rounding, but can still divide.


@dataclass(frozen=True)
class Hazard:
    """A row survives past ``times[k]`` with probability ``exp(-risk * cumulative[k + 1])``."""

    risk: Array
    times: Array
    cumulative: Array

    def up_to(self, time: Array, *, inclusive: bool = True) -> Array:
        """Return the baseline's cumulative hazard at some times, or just before them."""
        return self.cumulative[np.searchsorted(self.times, time, "right" if inclusive else "left")]


def survival(risk: Array | float, cumulative: Array) -> Array:
    """Return the probability of surviving a cumulative hazard."""
    return np.exp(-np.minimum(risk * cumulative, _CERTAIN))


def fit_hazard(time: Array, order: Array, ended: Array, design: Array) -> Hazard:
    """Fit to the rows that ``ended``. ``order`` ranks the times, with ties broken as they leave.

    The baseline has the product-limit form, so without covariates it is Kaplan and Meier's.
    """
    design = design[:, np.ptp(design, axis=0) > 0]
    rows = np.argsort(order, kind="stable")
    ranks, first, deaths = np.unique(order[ended], return_index=True, return_counts=True)
    starts, risk = np.searchsorted(order[rows], ranks), np.ones(len(time))
    if design.size and len(ranks):
        slopes = _slopes(_Likelihood(design[rows], ended[rows], starts, deaths))
        risk = np.exp(design @ slopes - np.mean(design @ slopes))
    at_risk = len(time) - starts
    steps = -np.log(np.maximum(1 - deaths / at_risk, np.exp(-_CERTAIN)))
    return Hazard(
        risk, time[ended][first], np.r_[0, np.cumsum(steps * at_risk / _tail(risk[rows])[starts])]
    )


def _tail(values: Array) -> Array:
    return np.cumsum(values[::-1], axis=0)[::-1]


@dataclass(frozen=True)
class _Likelihood:
    """Breslow's partial likelihood, for rows in order of time; a risk set begins at a start."""

    design: Array
    ended: Array
    starts: Array
    deaths: Array

    def value(self, slopes: Array) -> float:
        linear = self.design @ slopes
        totals = np.logaddexp.accumulate(linear[::-1])[::-1][self.starts]
        return float(linear @ self.ended - self.deaths @ totals)

    def derivatives(self, slopes: Array) -> tuple[Array, Array]:
        """Return the score and the information."""
        risk = np.exp(self.design @ slopes)
        totals = _tail(risk)[self.starts]
        means = _tail(risk[:, None] * self.design)[self.starts] / totals[:, None]
        expected = risk * np.cumsum(np.bincount(self.starts, self.deaths / totals, len(risk)))
        information = weighted_gram(self.design, expected) - weighted_gram(means, self.deaths)
        return (self.ended - expected) @ self.design, information


def _slopes(likelihood: _Likelihood) -> Array:
    """Maximize the penalized partial likelihood by Newton's method."""
    size = likelihood.design.shape[1]
    ridge = max(likelihood.design.var(axis=0).sum() / _PRIOR_SPREAD**2, 1.0)
    slopes = np.zeros(size)
    for _ in range(50):
        score, information = likelihood.derivatives(slopes)
        step = solve_positive(information + ridge * np.eye(size), score - ridge * slopes)
        if np.abs(step).max() < _LAST_STEP:
            return slopes + step
        slopes = slopes + backtrack(
            lambda b: float(ridge * b @ b) / 2 - likelihood.value(b), slopes, step
        )
    warn(
        "A Cox model behind the censored outcome did not converge. Use fewer covariates.",
        ConvergenceWarning,
    )
    return slopes
