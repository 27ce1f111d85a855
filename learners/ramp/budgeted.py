"""Which way a rule is brought within a budget."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import cast

import numpy as np

from itr_core.checks import Array
from itr_core.errors import ConstraintError
from learners.ramp.base import Problem
from learners.ramp.blend import affordable_under, blended
from learners.ramp.budget import meet_budget, unaffordable
from learners.ramp.dc import Descent, Optimizer
from learners.ramp.pricing import priced_rule
from learners.ramp.problem import RuleProblem
from learners.ramp.sqp import checks_of
from learners.rules.finder import Budget, Rewards


def within_budget(
    rewards: Rewards,
    pose: Callable[[Rewards], Problem],
    solve: Callable[[Problem], tuple[Problem, Descent]],
    optimizer: Optimizer,
) -> tuple[Problem, Descent]:
    """Find a shadow price or, for two arms' noisy rewards, turn the rule about its boundary.

    If the constraints block that, the rule is blended with the one that spends the least.
    """
    budget, two_arms = cast(Budget, rewards.budget), len(rewards.labels) == 2

    @cache
    def cheapest() -> tuple[Problem, Array]:
        problem = pose(replace(rewards, values=-np.outer(rewards.weight, budget.costs)))
        return problem, optimizer.for_search().run(problem).theta

    def cut_back(run: Descent) -> Descent | None:
        problem, cheap = cheapest()
        theta = blended(cheap, run.theta, affordable_under(problem, budget))
        holds = theta is not None and checks_of(problem).holds(theta)
        return replace(run, theta=theta) if theta is not None and holds else None

    if rewards.modelled or not two_arms:
        if found := priced_rule(rewards, pose, solve, cut_back):
            return found
        if not two_arms:
            raise unaffordable(budget.share)
    problem, run = solve(pose(rewards))
    try:
        return problem, meet_budget(cast(RuleProblem, problem), optimizer, run, budget)
    except ConstraintError:
        if less := cut_back(run):
            return problem, less
        raise
