"""A budget by its shadow price: charge each arm for its cost, so that the best rule just fits."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from itr_core.checks import Array
from learners.ramp.arms import ArmsProblem
from learners.ramp.base import Problem
from learners.ramp.blend import affordable_under, blended
from learners.ramp.dc import Descent
from learners.ramp.sqp import checks_of
from learners.rules.finder import Budget, Rewards, least_price, price_to_next_change

# As multiples of the price that a regression of the rewards implies.
_PRICES = (1.0, 0.0, 0.5, 2.0)
# A constraint may stop the intercepts from moving one way. A rule that was priced for another
# budget, these times as large, then comes to the true one from the other side.
_OTHER_BUDGETS = (1.25, 2.0, 0.7)
# A rule that spends less of the budget than this was priced for people whom it cannot single out.
_ENOUGH = 0.8


def priced_rule(
    rewards: Rewards,
    pose: Callable[[Rewards], Problem],
    solve: Callable[[Problem], tuple[Problem, Descent]],
    cut_back: Callable[[Descent], Descent | None],
) -> tuple[Problem, Descent] | None:
    """Fit a rule at some prices, move its intercepts onto the budget, and keep the best.

    A modelled effect gives the price itself, so it seldom needs a second fit. Where the constraints
    allow no such move, ``cut_back`` may find another way. ``None`` says that it did not.
    """
    budget, plain = cast(Budget, rewards.budget), pose(rewards)
    intercepts, found = _Intercepts(plain, budget), list[tuple[Problem, Descent]]()
    ours = np.c_[np.ones(len(rewards.weight)), plain.standardize(rewards.covariates)]
    implied = _implied_price(rewards, budget, ours, intercepts.design)
    prices, cheaper = list(_prices(rewards, budget, implied)), [implied, implied / 2]

    def best() -> tuple[Problem, Descent] | None:
        return min(found, key=lambda each: plain.risk(each[1].theta), default=None)

    while prices:
        price = prices.pop(0)
        charged = rewards.values - price * rewards.weight[:, None] * budget.costs
        flat = np.ptp(charged, axis=1).sum() <= 1e-9 * np.ptp(rewards.values, axis=1).sum()
        problem, run = solve(plain if flat else pose(replace(rewards, values=charged)))
        moved = list(intercepts.onto_budget(run.theta, price > 0, rewards.modelled))
        kept = list(filter(intercepts.permitted, moved))
        blocked = len(kept) < len(moved)
        if blocked and rewards.modelled and len(budget.costs) > 2:
            kept += filter(intercepts.permitted, intercepts.one_arm_raised(run.theta))
        found += [(problem, replace(run, theta=theta)) for theta in kept]
        if blocked and (rewards.modelled or not found) and (less := cut_back(run)):
            found.append((problem, less))
        if rewards.modelled and not (blocked and prices):
            last = (blocked and best()) or (problem, run)
            short = intercepts.falls_short(last[1].theta)
            prices = [each for each in cheaper if each < price][:1] if short else []
    return best()


class _Intercepts:
    """Moves a rule's intercepts to change what it spends. ``design`` holds the budget's rows."""

    def __init__(self, problem: Problem, budget: Budget):
        self._budget, self._width = budget, len(budget.costs) - 1
        self._basis = problem.basis if isinstance(problem, ArmsProblem) else np.array([[-0.5, 0.5]])
        self._checks = checks_of(problem) if problem.constraints else None
        self._affordable = affordable_under(problem, budget)
        self.design = np.c_[np.ones(len(budget.target)), problem.standardize(budget.target)]

    def _scores(self, theta: Array) -> Array:
        return self.design @ theta.reshape(-1, self._width) @ self._basis

    def _adding(self, theta: Array, points: Array) -> Array:
        """Return the rule that gives each arm these further points."""
        return np.r_[theta[: self._width] + 2 * self._basis @ points, theta[self._width :]]

    def permitted(self, theta: Array) -> bool:
        """Tell whether a rule meets the constraints."""
        return self._checks is None or self._checks.holds(theta)

    def falls_short(self, theta: Array) -> bool:
        """Tell whether a rule leaves much of the budget."""
        budget, least = self._budget, self._budget.costs.min()
        spent = budget.spent(self._scores(theta).argmax(axis=1))
        return bool(spent - least < _ENOUGH * (budget.share - least))

    def onto_budget(self, theta: Array, spend: bool, centred: bool) -> Iterator[Array]:
        """Charge each arm by its cost: as little as fits and, to ``spend`` it all, even less.

        A ``centred`` cut leaves no one on the edge.
        """
        budget, scores = self._budget, self._scores(theta)
        for shift in {least_price(scores, budget), least_price(scores, budget, spend=spend)}:
            room = price_to_next_change(scores - shift * budget.costs, budget.costs)
            if centred and shift and np.isfinite(room):
                shift += room / 2
            yield self._adding(theta, -shift * budget.costs)

    def one_arm_raised(self, theta: Array) -> Iterator[Array]:
        """Spend what is left on each arm in turn, since a bar on one need not hold the others."""
        costs, reach = self._budget.costs, 2 * np.ptp(self._scores(theta))
        for arm in np.eye(len(costs))[costs > costs.min()]:
            found = blended(theta, self._adding(theta, reach * arm), self._affordable)
            if found is not None and self._affordable(found):
                yield found


def _implied_price(rewards: Rewards, budget: Budget, ours: Array, theirs: Array) -> float:
    """Return a regression's price; ``ours`` and ``theirs`` are the rewards' and budget's rows."""
    slopes = np.linalg.lstsq(ours.T @ (ours * rewards.weight[:, None]), ours.T @ rewards.values)[0]
    return least_price(theirs @ slopes, budget)


def _prices(rewards: Rewards, budget: Budget, implied: float) -> Iterator[float]:
    """Return the prices to try."""
    if rewards.modelled:
        least, own = budget.costs.min(), replace(budget, weight=rewards.weight)
        shares = [least + times * (budget.share - least) for times in (1, *_OTHER_BUDGETS)]
        yield from (least_price(rewards.per_person, replace(own, share=share)) for share in shares)
        return
    yield from dict.fromkeys(implied * np.array(_PRICES))
