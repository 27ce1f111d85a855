"""The d.c. subproblem as a CVXPY program, compiled once per fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from itr_core.checks import Array
from itr_core.errors import SolverFailedError
from itr_core.solving.constraints import (
    SLACK,
    LabelledConstraints,
    are_met,
    check_can_be_met,
    verify_constraints,
)
from itr_core.solving.solvers import Program, RejectedAnswerError, Solver, is_feasible
from learners.ramp.base import Problem
from learners.ramp.coefficients import constraints_on
from learners.ramp.smooth_steps import StepSolver

if TYPE_CHECKING:
    import cvxpy as cp

    from learners.ramp.subproblem import Subproblem

# An interior-point solver only approaches zero. A standardized slope below this is its rounding.
_ZERO = 1e-6
_FAR = 1e8  # Beyond any standardized coefficient.
# The objective is multiplied by n to one of these powers; a solver may stall on some.
_SCALINGS = (0.5, 0.0, 1.0)


class Feasible:
    """A rule's coefficients as a CVXPY variable, under the user's constraints."""

    def __init__(self, problem: Problem, bounds: list[float] | None = None):
        self._pose(problem, bounds)
        if bounds is None and not self.is_convex:  # See Solver.bounds.
            self._pose(problem, [-_FAR, _FAR])

    def _pose(self, problem: Problem, bounds: list[float] | None) -> None:
        import cvxpy as cp

        self.theta = cp.Variable(problem.size, name="theta", bounds=bounds)
        fixed = np.flatnonzero(~problem.free)
        self.pinned = [self.theta[fixed] == 0] if len(fixed) else []
        self.labelled: LabelledConstraints = []
        if problem.constraints:
            self.labelled = constraints_on(
                problem.constraints,
                problem.encoding,
                problem.arms,
                *problem.in_user_units(self.theta),
            )

    @property
    def _own_variables(self) -> list[cp.Variable]:
        return [v for _, c in self.labelled for v in c.variables() if v is not self.theta]

    @property
    def is_convex(self) -> bool:
        """Whether the constraints have no integer variables."""
        return not any(
            v.attributes["boolean"] or v.attributes["integer"] for v in self._own_variables
        )

    def holds(self, theta: Array) -> bool:
        """Tell whether coefficients meet the constraints."""
        if self._own_variables:  # They need values too, so this is a small program of its own.
            room = SLACK * (1 + np.abs(theta))
            near = [self.theta <= theta + room, self.theta >= theta - room]
            return is_feasible([*near, *(constraint for _, constraint in self.labelled)])
        self.theta.value = theta
        return are_met(self.labelled)


class CvxpyStep(StepSolver):
    """Only the linear term changes between steps, so it is the program's one parameter."""

    def __init__(self, problem: Problem, solver: Solver):
        import cvxpy as cp

        super().__init__(problem)
        self.solver = solver
        self.feasible = Feasible(problem, solver.bounds(-_FAR, _FAR))
        self.linear = cp.Parameter(problem.size, name="tangent")
        self._posed: dict[float, cp.Problem] = {}
        self._previous: Array | None = None
        smooth = problem.loss.smooth and problem.separable
        self._certified = smooth and not problem.constraints

    @property
    def name(self) -> str:  # type: ignore[override]
        """The solver that took the last step."""
        return self.solver.used

    def solve(self, linear: Array, start: Array) -> Array:
        """Return the subproblem's minimizer."""
        self.linear.value = linear
        try:
            self._previous = self.solver.solve(self._forms, "the rule's subproblem")
        except SolverFailedError:
            check_can_be_met(self.feasible.labelled, self.feasible.pinned, "by any linear rule")
            raise
        return self._previous

    def _forms(self) -> Iterator[Program[Array]]:
        for power in _SCALINGS:
            if power not in self._posed:
                self._posed[power] = self._pose(len(self.problem.cost) ** power)
            yield Program(self._posed[power], self._read, self._certified)

    def _loss(self) -> cp.Expression:
        return self.problem.expression(self.feasible.theta)

    def first(self) -> Subproblem:
        """Return the first step's program, with its objective unscaled."""
        self.linear.value = self.problem.concave(np.zeros(self.problem.size))[1]
        return self._pose(1.0)

    def _pose(self, scale: float) -> Subproblem:
        import cvxpy as cp

        from learners.ramp.subproblem import Subproblem

        problem, theta = self.problem, self.feasible.theta
        objective = self._loss() + self.linear @ theta
        if problem.penalty.strength:
            objective += problem.penalty.expression(problem.slopes(theta))
        constraints = self.feasible.pinned + [c for _, c in self.feasible.labelled]
        posed = Subproblem(cp.Minimize(scale * objective), constraints)
        posed.whole = problem
        return posed

    def _value(self, theta: Array) -> float:
        return self.convex(theta)[0] + self.problem.penalized(theta) + self.linear.value @ theta

    def _excess_error(self, theta: Array) -> float:
        return max(self.error(theta, self.linear.value), 1e-6)

    def _read(self) -> Array:
        found: Any = self.feasible.theta.value
        if found is None or not np.isfinite(found).all():
            raise RejectedAnswerError("the coefficients are not finite")
        verify_constraints(self.feasible.labelled)
        theta = exact_zeros(found * self.problem.free, self.problem, self.feasible.holds)
        # A true slope can be as small as rounding, and then it has to stay.
        if self._certified:
            theta = min(theta, found * self.problem.free, key=self._excess_error)
        # A steep loss turns the same error in the coefficients into a larger gradient.
        error = self.error(theta, self.linear.value) if self._certified else 0.0
        if error > 1e-6 and error > 1e-6 * self.problem.loss.curvature(np.zeros(1))[0]:
            raise RejectedAnswerError(f"the gradient is {error:.0e}, not 0")
        if self._previous is not None:
            rounding = 1e-7 * (1 + np.abs(self._previous).max())
            if self._value(theta) > self._value(self._previous) + rounding:
                raise RejectedAnswerError("the answer is worse than the previous step's")
        return theta


def exact_zeros(theta: Array, problem: Problem, holds: Callable[[Array], bool]) -> Array:
    """Make zero what a lasso or a constraint sets to zero, if the constraints still hold."""
    tiny = (np.abs(theta) < _ZERO) & (theta != 0)
    tiny[: len(problem.arms) - 1] = False
    if not tiny.any():
        return theta
    cleaned = np.where(tiny, 0.0, theta)
    return cleaned if holds(cleaned) else theta
