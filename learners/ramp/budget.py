"""A rule that treats at most a given share of the target.

At the budget, the rule's boundary passes through a quantile of the target's scores. Near a
given direction, that quantile moves like the mean score of the target rows on the boundary. So
holding the boundary to their mean is the budget to first order, and the d.c. algorithm can turn
the rule about that point. The threshold is then set exactly, and the two moves alternate.

When many who would benefit must go untreated, the ramp prefers to flatten the rule. So each turn
is also tried with the shadow price, the benefit on the boundary, taken off every benefit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from itr_core.checks import Array
from itr_core.errors import ConstraintError
from learners.ramp.dc import Descent, Optimizer
from learners.ramp.problem import RuleProblem
from learners.ramp.sqp import checks_of
from learners.rules.finder import Budget

_ROUNDS = 6
_SEARCH_STEPS = 5
_SINGLE_COVARIATE_STARTS = 2


@dataclass(frozen=True)
class _BudgetRows:
    rows: Array
    weight: Array
    share: float

    def treated(self, theta: Array) -> float:
        return float(self.weight @ (self.rows @ theta[1:] + theta[0] > 0))

    def allows(self, theta: Array) -> bool:
        return self.treated(theta) <= self.share + 1e-12

    def _ranked(self, slopes: Array) -> tuple[Array, Array, int]:
        """Return the rows from the highest score down, their scores, and how many fit."""
        scores = self.rows @ slopes
        order = np.argsort(-scores, kind="stable")
        fit = np.searchsorted(np.cumsum(self.weight[order]), self.share + 1e-12, side="right")
        return order, scores[order], min(int(fit), len(order) - 1)

    def at_budget(self, theta: Array) -> Array:
        """Set the threshold just above the best score that does not fit; its ties go with it."""
        _, scores, fit = self._ranked(theta[1:])
        # The gap keeps a row untreated when its score is recomputed in the user's units.
        return np.r_[-scores[fit] - 1e-9 * (1 + np.abs(scores).max()), theta[1:]]

    def boundary(self, theta: Array) -> Array:
        """Return the mean of the rows whose scores are nearest the threshold."""
        order, _, fit = self._ranked(theta[1:])
        reach = min(max(5, len(order) // 40), fit + 1, len(order) - fit)
        near = order[max(0, fit - reach) : fit + reach]
        return self.weight[near] @ self.rows[near] / self.weight[near].sum()


def meet_budget(
    problem: RuleProblem, optimizer: Optimizer, free: Descent, budget: Budget
) -> Descent:
    """Return the best rule found within the budget.

    Its weighted 0-1 risk is never above that of the unconstrained rule ``free`` with its
    threshold moved. Nor is its penalized objective, unless a flat rule's is as low.
    """
    target = _BudgetRows(problem.standardize(budget.target), budget.weight, budget.share)
    if target.allows(free.theta):
        return free
    feasible = checks_of(problem) if problem.constraints else None

    def place(source: RuleProblem, run: Descent) -> Descent | None:
        """Move a run's threshold to the budget, if the constraints allow it."""
        theta = target.at_budget(run.theta)
        if feasible is not None and not feasible.holds(theta):
            # A constraint ties the intercept. Rescaling restores it and changes no decision.
            tied, moved = source.in_user_units(run.theta)[0], problem.in_user_units(theta)[0]
            if tied * moved <= 0 or not feasible.holds(theta := theta * (tied / moved)):
                return None
        return replace(run, theta=theta)

    moved = place(problem, free) or _restricted(problem, optimizer, target, free.theta)
    # A surrogate that rates the moved rule no better than a flat one cannot rank rules.
    ceiling = problem.objective(moved.theta)
    if ceiling > problem.objective(0 * moved.theta) - 1e-3:
        ceiling = np.inf

    starts, most = _starts(problem, target, moved.theta), problem.risk(moved.theta)
    price = _shadow_price(problem, target.at_budget(starts[-1]))
    net = problem.cost * problem.label - price * problem.weight

    def rank(run: Descent | None) -> float:
        """Return minus the benefit, with the part up to the price counted on the target.

        Counted on the trial, it would reward a rule that by chance treats more there.
        """
        if run is None or problem.objective(run.theta) > ceiling or problem.risk(run.theta) > most:
            return np.inf
        return -float(net @ (problem.scores(run.theta) > 0) + price * target.treated(run.theta))

    search = optimizer.for_search()
    if not search.uses_newton(problem):  # Cone solvers are too slow to finish every candidate.
        search = replace(search, max_iter=min(search.max_iter, _SEARCH_STEPS))
    turns = [
        turn
        for start, priced in product(starts, (False, True))
        for turn in _turns(problem, search, target, start, priced)
    ]
    if not turns:
        return moved
    turned, run = min(turns, key=lambda turn: rank(place(*turn)))
    finished = optimizer.confirm(turned, run) if run.converged else optimizer.run(turned, run.theta)
    for candidate in (place(turned, finished), place(turned, run)):
        if candidate and rank(candidate) < rank(moved):
            return candidate
    return moved


def _turns(
    problem: RuleProblem, optimizer: Optimizer, target: _BudgetRows, theta: Array, priced: bool
) -> Iterator[tuple[RuleProblem, Descent]]:
    """Turn the rule about its boundary, moving the pivot each round."""
    point, last = target.boundary(theta), np.inf
    for _ in range(_ROUNDS):
        price = _shadow_price(problem, target.at_budget(theta)) if priced else 0.0
        turned = problem.charged(price).through(point)
        try:
            run = optimizer.run(turned, theta)
        except ConstraintError:  # The user's constraints allow no boundary through this point.
            return
        yield turned, run
        theta = run.theta
        risk = problem.risk(target.at_budget(theta))
        if abs(risk - last) < 1e-4:
            return
        point, last = (point + target.boundary(theta)) / 2, risk


def _shadow_price(problem: RuleProblem, theta: Array) -> float:
    """Return the mean benefit of the quarter of the weight that is nearest the boundary."""
    order = np.argsort(np.abs(problem.scores(theta)), kind="stable")
    near = order[: np.searchsorted(np.cumsum(problem.weight[order]), 0.25) + 1]
    return max(float(problem.cost[near] @ problem.label[near] / problem.weight[near].sum()), 0.0)


def _starts(problem: RuleProblem, target: _BudgetRows, moved: Array) -> list[Array]:
    """Start from the moved rule, a regression of the benefit, and the best single covariates.

    An unconstrained rule knows who benefits, but not who benefits most.
    """
    rows = problem.signed * problem.label[:, None]
    gram = rows.T @ (rows * problem.weight[:, None])
    regression = np.linalg.lstsq(gram, problem.cost @ problem.signed, rcond=1e-10)[0]
    axes = np.eye(problem.size)[1:][problem.free[1:]]
    singles = sorted((target.at_budget(2 * a) for a in [*axes, *-axes]), key=problem.risk)
    starts = [moved, *singles[:_SINGLE_COVARIATE_STARTS]]
    if size := np.linalg.norm(regression[1:]):
        starts.append(2 * regression / size)
    return starts


def _restricted(
    problem: RuleProblem, optimizer: Optimizer, target: _BudgetRows, theta: Array
) -> Descent:
    """Meet the budget when a constraint on the intercept stops the threshold from moving.

    Keeping a fixed set of target rows untreated is convex, and implies the budget. Few of those
    rows bind, so they are added as they are violated.
    """
    import cvxpy as cp

    theta = target.at_budget(theta)
    untreated = np.unique(target.rows[target.rows @ theta[1:] + theta[0] <= 0], axis=0)
    held = np.zeros(len(untreated), dtype=bool)

    def stay_untreated(coef: dict[str, cp.Expression]) -> cp.Constraint:
        slopes = cp.hstack([coef[name] for name in problem.encoding.features])
        raw = untreated[held] * problem.scale + problem.center
        return raw @ slopes + coef["intercept"] <= -1e-5

    restricted = replace(problem, constraints=[*problem.constraints, stay_untreated], prepared=None)
    while True:  # Each round holds at least one more row, so this ends.
        scores = np.where(held, -np.inf, untreated @ theta[1:])
        held[np.argsort(-scores)[:200]] = True
        try:
            run = optimizer.run(restricted, theta)
        except ConstraintError:
            break
        if target.allows(theta := run.theta):
            return run
        if held.all():
            break
    raise unaffordable(target.share)


def unaffordable(budget: float) -> ConstraintError:
    """Return the error for a budget that no rule under the constraints was found to meet."""
    return ConstraintError(
        f"No rule was found that meets both the constraints and budget={budget:g}. Raise "
        "the budget, or loosen the constraint on the intercept."
    )
