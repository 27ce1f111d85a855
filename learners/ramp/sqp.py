"""A quick search under constraints, by sequential quadratic programming on the whole objective.

The d.c. algorithm takes hundreds of short steps here, each a cone program. This takes a few dozen
programs in the coefficients alone. Where it ends, a d.c. step stays put.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from itr_core.checks import Array
from itr_core.solving.compiled import QuadraticPrograms
from learners.ramp.base import Problem
from learners.ramp.cvxpy_step import Feasible, exact_zeros
from learners.ramp.prepared import PreparedConstraints

_STEPS = 300
_SETTLED = 1e-5  # A promised fall in the objective, which is at most 2, that is not worth a step.
_FLAT = 1e-3  # The first model's least curvature, for directions in which the loss has none.


class InProblem:
    """Prepared constraints, as checks on one problem's standardized coefficients."""

    def __init__(self, problem: Problem, prepared: PreparedConstraints):
        self._problem, self.prepared = problem, prepared

    def point(self, theta: Array) -> Array:
        """Return coefficients in the user's units."""
        return np.concatenate([np.ravel(each) for each in self._problem.in_user_units(theta)])

    def holds(self, theta: Array) -> bool:
        """Tell whether coefficients meet the constraints."""
        return self.prepared.holds(self.point(theta))


def checks_of(problem: Problem) -> InProblem | Feasible:
    """Return what tells whether a problem's coefficients meet its constraints."""
    return Feasible(problem) if problem.prepared is None else InProblem(problem, problem.prepared)


def search(problem: Problem, start: Array) -> tuple[Array, float] | None:
    """Return a local minimum that is verified to meet the constraints, and its objective.

    ``None`` says that the search failed, which leaves the problem to the d.c. algorithm.
    """
    assert problem.prepared is not None and problem.prepared.compiled is not None
    checks, free = InProblem(problem, problem.prepared), problem.free
    axes, ridge = np.eye(problem.size)[free], problem.strengths("ridge")
    programs = problem.prepared.compiled.over(np.array([checks.point(each) for each in axes]).T)

    def convex(z: Array) -> tuple[float, Array]:
        value, gradient = problem.convex(theta := z @ axes)
        return float(value + ridge @ theta**2 / 2), (gradient + ridge * theta)[free]

    def whole(z: Array) -> tuple[float, Array]:
        (up, rise), (down, fall) = convex(z), problem.concave(z @ axes)
        return up + down, rise + fall[free]

    def first_subproblem(z: Array) -> tuple[float, Array]:
        value, gradient = convex(z)
        return float(value + tangent @ z), gradient + tangent

    z, tangent = start[free], problem.concave(start)[1][free]
    # From zero, the convex subproblem comes first, as in the d.c. algorithm. Without it the ramp
    # gives up on small groups that a rule could have served.
    for objective in [whole] if start.any() else [first_subproblem, whole]:
        model = (problem.curvature(z @ axes) + np.diag(ridge + _FLAT))[np.ix_(free, free)]
        if (found := _minimize(objective, z, model, programs)) is None:
            return None
        z = found
    theta = exact_zeros(z @ axes, problem, checks.holds)
    return (theta, whole(theta[free])[0]) if checks.holds(theta) else None


def _minimize(
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    model: Array,
    programs: QuadraticPrograms,
) -> Array | None:
    """Descend by quadratic models, of which the first has the Hessian ``model``."""
    # The first step is taken whole, since the start need not meet the constraints.
    if (z := programs.minimize(model, objective(start)[1] - model @ start)) is None:
        return None
    value, gradient = objective(z)
    for _ in range(_STEPS):
        if (proposal := programs.minimize(model, gradient - model @ z)) is None:
            return None
        if gradient @ (step := proposal - z) > -_SETTLED:
            return z
        # Both ends meet the constraints, so every point between them does.
        while (moved := objective(z + step))[0] > value + 1e-4 * gradient @ step + 1e-14:
            step = step / 2
        model = _updated(model, step, moved[1] - gradient)
        z, (value, gradient) = z + step, moved
    return None


def _updated(model: Array, step: Array, change: Array) -> Array:
    """Make the BFGS update, with Powell's damping where the objective curves downwards."""
    expected = model @ step
    assumed, seen = step @ expected, step @ change
    if assumed <= 0:
        return model
    if seen < assumed / 5:
        share = 0.8 * assumed / (assumed - seen)
        change = share * change + (1 - share) * expected
    return (
        model + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / assumed
    )
