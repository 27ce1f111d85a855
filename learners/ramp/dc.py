"""Algorithm 1: minimize a difference of convex functions through a sequence of convex steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from itr_core.checks import Array
from itr_core.errors import OptionError
from itr_core.message import option
from itr_core.solving.solvers import Solver
from learners.ramp.base import Problem
from learners.ramp.cvxpy_step import CvxpyStep, Feasible
from learners.ramp.model_step import ModelStep
from learners.ramp.smooth_steps import LbfgsStep, NewtonStep, StepSolver
from learners.ramp.sqp import search

MAX_CONE_ROWS = 5000
_LBFGS, _SQP = "lbfgs", "sqp"


@dataclass(frozen=True)
class Descent:
    """Where one d.c. run ended, and the objective after each of its steps."""

    theta: Array
    history: list[float]
    converged: bool
    solver: str


def descend(step: StepSolver, start: Array, max_iter: int, tol: float) -> Descent:
    """Replace the concave part by its tangent and minimize, until the tangent stops moving."""
    problem, theta = step.problem, start
    linear = problem.concave(theta)[1]
    history: list[float] = []
    for _ in range(max_iter):
        moved = step.solve(linear, theta)
        concave, tangent = problem.concave(moved)
        objective = step.convex(moved)[0] + concave + problem.penalized(moved)
        if history and objective >= history[-1]:  # Only the solver's rounding is left.
            return Descent(theta, history, True, step.name)
        history.append(float(objective))
        change = np.abs(tangent - linear).max()
        theta, linear = moved, tangent
        if change <= tol or (len(history) > 1 and history[-2] - objective < problem.patience):
            return Descent(theta, history, True, step.name)
    return Descent(theta, history, False, step.name)


def quasi_newton(problem: Problem, start: Array) -> Descent:
    """Minimize the whole objective by L-BFGS. Where its gradient is zero, a d.c. step stays put."""
    from scipy.optimize import minimize

    ridge = problem.strengths("ridge")

    def objective(theta: Array) -> tuple[float, Array]:
        (up, rise), (down, fall) = problem.convex(theta), problem.concave(theta)
        return up + down + ridge @ theta**2 / 2, rise + fall + ridge * theta

    options = {"ftol": problem.patience / 1000, "gtol": 1e-7, "maxiter": 2000}
    result = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    return Descent(result.x * problem.free, [float(result.fun)], result.status != 1, _LBFGS)


@dataclass(frozen=True)
class Optimizer:
    """Runs the d.c. algorithm with the user's solver and limits.

    With ``searching``, the runs are candidates rather than the answer, so "auto" may use Newton.
    """

    solver: Solver
    max_iter: int
    tol: float
    searching: bool = False

    def for_search(self) -> Optimizer:
        """Return the optimizer for candidate runs."""
        return replace(self, searching=True)

    def check(self, problem: Problem) -> None:
        """Refuse options that the toolkit's own solvers cannot honour."""
        if self.solver.is_own and (obstacle := self._obstacle(problem)):
            raise OptionError(
                option("solver", self.solver.name)
                + f" cannot take {obstacle}. Use "
                + option("solver", "auto")
                + " or a CVXPY solver."
            )

    def _obstacle(self, problem: Problem) -> str | None:
        if problem.constraints:
            return "constraints"
        if not problem.loss.smooth:
            return "the hinge loss or your own loss"
        if not problem.separable:
            return "your own regularizer, or the lasso with several arms"
        return (
            "the lasso" if self.solver.name == "lbfgs" and problem.penalty.kind == "lasso" else None
        )

    def uses_newton(self, problem: Problem) -> bool:
        """Tell whether Newton's method takes the steps."""
        quick = self._prefers_newton(problem) and not self._obstacle(problem)
        return self.solver.name == "newton" or quick

    def _prefers_newton(self, problem: Problem) -> bool:
        return self.solver.prefers_newton(self.searching or len(problem.cost) > MAX_CONE_ROWS)

    def step(self, problem: Problem) -> StepSolver:
        """Prepare the subproblem's solver."""
        if self.solver.name == "lbfgs":
            return LbfgsStep(problem)
        if self.uses_newton(problem):
            return NewtonStep(problem)
        # Its line search needs every point between two that meet the constraints to meet them.
        modelled = (
            self._prefers_newton(problem) and problem.loss.smooth and Feasible(problem).is_convex
        )
        return (ModelStep if modelled else CvxpyStep)(problem, self.solver)

    def run(self, problem: Problem, start: Array | None = None) -> Descent:
        """Descend from ``start``; from zero, the first step is the convex part alone."""
        start = np.zeros(problem.size) if start is None else start * problem.free
        if found := self._sqp(problem, start):
            return found if self._prefers_newton(problem) else self._finish(problem, found)
        if not (problem.patience and self.solver.name.islower()):
            return descend(self.step(problem), start, self.max_iter, self.tol)
        # With several arms the steps are many and short, so a quicker search comes first.
        if self._obstacle(problem):
            found = descend(self.for_search().step(problem), start, self.max_iter, self.tol)
        else:
            found = quasi_newton(problem, start)
        return self._finish(problem, found)

    def confirm(self, problem: Problem, found: Descent) -> Descent:
        """Hand a candidate that Newton found to the solver of the answer, if that differs."""
        if found.solver not in ("newton", _SQP) or self._prefers_newton(problem):
            return found
        return found if self.solver.is_own else self._finish(problem, found)

    def _sqp(self, problem: Problem, start: Array) -> Descent | None:
        """Search under prepared constraints, if the solver is "auto" and the objective smooth."""
        smooth = problem.loss.smooth and problem.penalty.kind == "ridge"
        if problem.prepared is None or self.solver.name != "auto" or not smooth:
            return None
        if (found := search(problem, start)) is None:
            self.solver.log.append("sqp: no verified answer")
            return None
        return Descent(found[0], [found[1]], True, _SQP)

    def _finish(self, problem: Problem, found: Descent) -> Descent:
        """Take a search's result as a warm start, and run the d.c. algorithm to convergence.

        A search that stopped at ``max_iter`` has used up the user's steps, and gets just one more.
        """
        steps = self.max_iter if found.converged else 1
        last = descend(self.step(problem), found.theta * problem.free, steps, self.tol)
        history = np.minimum.accumulate([*found.history, *last.history]).tolist()
        return Descent(last.theta, history, found.converged and last.converged, last.solver)
