"""A budget by pricing: charge each arm for what it uses, so that the best rule just fits."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from itr_core.checks import Array
from learners.ramp.arms import ArmsProblem
from learners.ramp.base import Problem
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
    budget, count = rewards.budget, rewards.values.shape[1]
    assert budget is not None
    plain, weight = pose(rewards), rewards.weight[:, None]
    ours, theirs = (
        np.c_[np.ones(len(s)), plain.standardize(s)] for s in (rewards.covariates, budget.target)
    )
    basis = plain.basis if isinstance(plain, ArmsProblem) else np.array([[-0.5, 0.5]])
    feasible, found = checks_of(plain) if plain.constraints else None, []
    implied = _implied_price(rewards, budget, ours, theirs)
    prices, cheaper = list(_prices(rewards, budget, implied)), [implied, implied / 2]
    while prices:
        price = prices.pop(0)
        charged = rewards.values - price * weight * budget.prices
        flat = np.ptp(charged, axis=1).sum() <= 1e-9 * np.ptp(rewards.values, axis=1).sum()
        problem, run = solve(plain if flat else pose(replace(rewards, values=charged)))
        scores, blocked = theirs @ run.theta.reshape(-1, count - 1) @ basis, False
        for shift in {least_price(scores, budget), least_price(scores, budget, spend=price > 0)}:
            room = price_to_next_change(scores - shift * budget.prices, budget.prices)
            if rewards.modelled and shift and np.isfinite(room):  # No one is left on the edge.
                shift += room / 2
            theta = run.theta.copy()
            theta[: count - 1] -= 2 * shift * basis @ budget.prices
            if feasible is None or feasible.holds(theta):
                found.append((plain.risk(theta), problem, replace(run, theta=theta)))
            else:
                blocked = True
        if blocked and (rewards.modelled or not found) and (less := cut_back(run)):
            found.append((plain.risk(less.theta), problem, less))
        if rewards.modelled and not blocked:
            least = budget.prices.min()
            short = budget.spent(scores.argmax(axis=1)) - least < _ENOUGH * (budget.share - least)
            prices = [each for each in cheaper if each < price][:1] if short else []
    return min(found, key=lambda each: each[0])[1:] if found else None


def _implied_price(rewards: Rewards, budget: Budget, ours: Array, theirs: Array) -> float:
    """Return a regression's price; ``ours`` and ``theirs`` are the rewards' and budget's rows."""
    slopes = np.linalg.lstsq(ours.T @ (ours * rewards.weight[:, None]), ours.T @ rewards.values)[0]
    return least_price(theirs @ slopes, budget)


def _prices(rewards: Rewards, budget: Budget, implied: float) -> Iterator[float]:
    """Return the prices to try."""
    if rewards.modelled:
        least, own = budget.prices.min(), replace(budget, weight=rewards.weight)
        shares = [least + times * (budget.share - least) for times in (1, *_OTHER_BUDGETS)]
        yield from (least_price(rewards.per_person, replace(own, share=share)) for share in shares)
        return
    yield from dict.fromkeys(implied * np.array(_PRICES))
