"""Keeping a solver's rounding from carrying people over a constraint."""

from __future__ import annotations

import numpy as np

from itr_core.checks import Array
from learners.ramp.base import Problem
from learners.ramp.sqp import checks_of

_MARGIN = 1e-6  # Ten times what a verified solution may miss a constraint by.


def off_the_edge(problem: Problem, theta: Array) -> Array:
    """Move each arm's intercept by a hair, if that puts the rule strictly inside its constraints.

    The fit presses barred people against a bound such as ``score <= 0``, and a score of 1e-9 would
    meet that to the solver's accuracy and yet treat them all.
    """
    feasible, count = checks_of(problem), len(problem.arms) - 1
    units = np.eye(problem.size)[:count]
    intercepts = np.array([np.ravel(problem.in_user_units(unit)[0]) for unit in units])
    nearness = feasible.nearness(theta, _MARGIN / 2)
    for step in _MARGIN * np.linalg.solve(intercepts, units):
        for moved in (theta - step, theta + step) if nearness else ():
            if (found := feasible.nearness(moved, _MARGIN / 2)) < nearness - _MARGIN / 100:
                theta, nearness = moved, found
                break
    return theta
