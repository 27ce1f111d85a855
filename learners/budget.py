"""A rule that treats at most a given share of the target.

At the budget, the rule's boundary passes through a quantile of the target's scores. Near a
given direction, that quantile moves like the mean score of the target rows on the boundary. So
holding the boundary to their mean is the budget to first order, and the d.c. algorithm can turn
the rule about that point. The threshold is then set exactly, and the two moves alternate.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from balancing.checks import Array
from balancing.covariates import Sample
from balancing.errors import ConstraintError
from learners.cvxpy_step import Feasible
from learners.dc import Descent, Optimizer
from learners.problem import RuleProblem

_ROUNDS = 6
_SEARCH_STEPS = 5
_SINGLE_COVARIATE_STARTS = 2


@dataclass(frozen=True)
class Budget:
    """The largest share to treat, and the target's rows with their weights."""

    share: float
    target: Sample
    weight: Array


@dataclass(frozen=True)
class _Target:
    rows: Array
    weight: Array
    share: float

    def allows(self, theta: Array) -> bool:
        return bool(self.weight @ (self.rows @ theta[1:] + theta[0] > 0) <= self.share + 1e-12)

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

    It is never worse than moving the threshold of the unconstrained rule ``free``, in the
    penalized objective or in the 0-1 risk.
    """
    target = _Target(problem.standardize(budget.target), budget.weight, budget.share)
    if target.allows(free.theta):
        return free
    feasible = Feasible(problem) if problem.constraints else None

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
    ceiling = problem.risk(moved.theta)

    def rank(run: Descent | None) -> float:
        fair = run is not None and problem.risk(run.theta) <= ceiling
        return problem.objective(run.theta) if run and fair else np.inf

    search = optimizer.for_search()
    if not search.uses_newton(problem):  # Cone solvers are too slow to finish every candidate.
        search = replace(search, max_iter=min(search.max_iter, _SEARCH_STEPS))
    starts = _starts(problem, target, moved.theta)
    turns = [turn for start in starts for turn in _turns(problem, search, target, start)]
    if not turns:
        return moved
    turned, run = min(turns, key=lambda turn: rank(place(*turn)))
    finished = optimizer.confirm(turned, run) if run.converged else optimizer.run(turned, run.theta)
    for candidate in (place(turned, finished), place(turned, run)):
        if candidate and rank(candidate) < rank(moved):
            return candidate
    return moved


def _turns(
    problem: RuleProblem, optimizer: Optimizer, target: _Target, theta: Array
) -> Iterator[tuple[RuleProblem, Descent]]:
    """Turn the rule about its boundary, moving the pivot each round."""
    point, last = target.boundary(theta), np.inf
    for _ in range(_ROUNDS):
        turned = problem.through(point)
        try:
            run = optimizer.run(turned, theta)
        except ConstraintError:  # The user's constraints allow no boundary through this point.
            return
        yield turned, run
        theta = run.theta
        objective = problem.objective(target.at_budget(theta))
        if abs(objective - last) < 1e-4:
            return
        point, last = (point + target.boundary(theta)) / 2, objective


def _starts(problem: RuleProblem, target: _Target, moved: Array) -> list[Array]:
    """Start from the moved rule, a regression of the benefit, and the best single covariates.

    An unconstrained rule knows who benefits, but not who benefits most.
    """
    rows = problem.signed * problem.label[:, None]
    regression = np.linalg.lstsq(rows, problem.cost * problem.label)[0]
    axes = np.eye(problem.size)[1:][problem.free[1:]]
    singles = sorted((target.at_budget(2 * a) for a in [*axes, *-axes]), key=problem.objective)
    starts = [moved, *singles[:_SINGLE_COVARIATE_STARTS]]
    if size := np.linalg.norm(regression[1:]):
        starts.append(2 * regression / size)
    return starts


def _restricted(
    problem: RuleProblem, optimizer: Optimizer, target: _Target, theta: Array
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

    restricted = replace(problem, constraints=[*problem.constraints, stay_untreated])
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
    raise ConstraintError(
        f"No rule was found that meets both the constraints and budget={target.share:g}. Raise "
        "the budget, or loosen the constraint on the intercept."
    )
