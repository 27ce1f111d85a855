"""Meeting a budget where a constraint, such as forced treatment, holds the intercept in place."""

from __future__ import annotations

from collections.abc import Callable

from itr_core.checks import Array
from learners.ramp.base import Problem
from learners.rules.finder import Budget

_HALVINGS = 30


def affordable_under(problem: Problem, budget: Budget | None) -> Callable[[Array], bool]:
    """Return a test of whether coefficients keep to a budget."""
    return lambda theta: budget is None or budget.allows(problem.rule(theta).choose(budget.target))


def blended(cheap: Array, dear: Array, affordable: Callable[[Array], bool]) -> Array | None:
    """Go from a cheap rule towards a dear one as far as the budget allows, if it allows either.

    Both meet the constraints, so every rule between them meets those that are convex.
    """
    if not affordable(cheap):
        return None
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if affordable(cheap + middle * (dear - cheap)) else (low, middle)
    # A step back leaves no one so near the edge that rounding could move them over it.
    return cheap + low * (1 - 1e-5) * (dear - cheap)
