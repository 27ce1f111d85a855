"""The d.c. subproblem by Newton's method or L-BFGS, for a smooth loss without constraints."""

from __future__ import annotations

import numpy as np

from itr_core.checks import Array
from itr_core.errors import SolverFailedError
from itr_core.message import option
from itr_core.solving.newton import newton_step, optimality_gap, solve_positive
from learners.ramp.base import Problem

_PRECISION = 1e-10


class StepSolver:
    """A solver of ``min convex part + penalty + linear @ theta``, for one problem."""

    name = ""

    def __init__(self, problem: Problem):
        self.problem = problem
        self.ridge = problem.strengths("ridge")
        self.l1 = problem.strengths("lasso")
        self._last: tuple[Array, float, Array] | None = None

    def solve(self, linear: Array, start: Array) -> Array:
        """Return the subproblem's minimizer."""
        raise NotImplementedError

    def convex(self, theta: Array) -> tuple[float, Array]:
        """Return the weighted convex part of the loss and, if it is smooth, its gradient."""
        if self._last is None or self._last[0] is not theta:
            self._last = theta, *self.problem.convex(theta)
        return self._last[1:]

    def gradient(self, theta: Array, linear: Array) -> Array:
        """Return the gradient of the subproblem's smooth terms."""
        return self.convex(theta)[1] + self.ridge * theta + linear

    def error(self, theta: Array, linear: Array) -> float:
        """Return how far ``theta`` is from meeting the optimality conditions."""
        return float(optimality_gap(self.gradient(theta, linear), theta, self.l1).max())


class NewtonStep(StepSolver):
    """Warm-started Newton. The ramp's subproblem is piecewise quadratic, so it ends exactly."""

    name = "newton"

    def __init__(self, problem: Problem):
        super().__init__(problem)
        self._sparse = bool(self.l1.any())
        self._hessian: Array | None = None

    def solve(self, linear: Array, start: Array) -> Array:
        """Return the subproblem's minimizer."""
        theta, gradient, previous = start, self.gradient(start, linear), np.inf
        for _ in range(500):
            gap = optimality_gap(gradient, theta, self.l1) if self._sparse else np.abs(gradient)
            error = gap.max()
            if error <= _PRECISION:
                return theta
            # The Hessian costs the most, so it is kept for as long as it converges quickly.
            if self._hessian is None or error > previous / 100:
                # Damping keeps the step finite where no margin lies on the loss's curved part.
                damping = 1e-13 + 1e-4 * error / (1 + np.abs(theta).max())
                self._hessian = self.problem.curvature(theta) + np.diag(self.ridge + damping)
            previous = error
            if self._sparse:
                step = newton_step(self._hessian, gradient, theta, self.l1)
            else:
                step = solve_positive(self._hessian, -gradient)
            theta, gradient = self._search(theta, gradient, step, linear)
        if self.error(theta, linear) <= 1e-7:
            return theta
        raise SolverFailedError(
            "Newton's method did not converge on the rule's subproblem. Use a larger penalty, or "
            + option("solver", "CLARABEL")
            + "."
        )

    def _slope(self, point: Array, gradient: Array, step: Array, side: int) -> float:
        """Return the derivative along ``step``, just before (-1) or after (+1) the point."""
        slope = gradient @ step
        if self._sparse:
            slope += self.l1 @ (np.where(point == 0, side * np.sign(step), np.sign(point)) * step)
        return float(slope)

    def _search(
        self, theta: Array, gradient: Array, step: Array, linear: Array
    ) -> tuple[Array, Array]:
        """Take the whole step unless it overshoots; then bracket the minimum along it.

        Slopes guide the search, since near the optimum values differ only by rounding.
        """
        first = self._slope(theta, gradient, step, 1)
        low, high, low_slope, high_slope, size = 0.0, 1.0, first, 0.0, 1.0
        for attempt in range(100):
            point = theta + size * step
            gradient = self.gradient(point, linear)
            slope = self._slope(point, gradient, step, -1)
            if abs(slope) <= -0.01 * first or (size == 1 and slope <= 0) or first >= 0:
                break
            if slope < 0:
                low, low_slope = size, slope
            else:
                high, high_slope = size, slope
            if high - low <= 1e-6 * high:
                break
            secant = low_slope / (low_slope - high_slope)
            size = low + (high - low) * (0.5 if attempt % 2 else secant)
        return point, gradient


class LbfgsStep(StepSolver):
    """L-BFGS, as in the paper."""

    name = "lbfgs"

    def solve(self, linear: Array, start: Array) -> Array:
        """Return the subproblem's minimizer."""
        from scipy.optimize import minimize

        def objective(theta: Array) -> tuple[float, Array]:
            theta = theta.copy()  # SciPy reuses its array, and the cache goes by identity.
            value = self.convex(theta)[0] + (self.ridge * theta / 2 + linear) @ theta
            return value, self.gradient(theta, linear)

        options = {"ftol": 0.0, "gtol": _PRECISION, "maxiter": 2000, "maxcor": 30, "maxls": 100}
        theta = start
        for _ in range(5):  # A restart clears curvature learned on another piece of the loss.
            theta = minimize(objective, theta, jac=True, method="L-BFGS-B", options=options).x
            if self.error(theta, linear) <= 1e-6:
                return theta
        raise SolverFailedError(
            "L-BFGS did not converge on the rule's subproblem. Use a larger penalty, or "
            + option("solver", "newton")
            + "."
        )
