"""The weighting program, posed in CVXPY or handed to Newton, and the checks on its answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from balancing.dual import solve_dual, tilt
from balancing.feasibility import MARGIN, Shortfall, infeasible, shortfall
from balancing.gaps import Gaps
from itr_core.checks import Array
from itr_core.errors import SolverFailedError, SolverWarning, warn
from itr_core.message import option
from itr_core.solving.constraints import (
    SLACK,
    LabelledConstraints,
    build_constraints,
    check_can_be_met,
    convex_scalar,
    verify_constraints,
)
from itr_core.solving.newton import MANY_TERMS
from itr_core.solving.solvers import Program, RejectedAnswerError, Solver

if TYPE_CHECKING:
    import cvxpy as cp

    from balancing.problem import BalancingProblem

# The variable is the weights times n to one of these powers. The programs are equivalent, but
# each cone solver stalls on some scalings and not on others.
_SCALINGS = (0.5, 0.0, 1.0, 0.25, 0.75)


class Solution(NamedTuple):
    """Verified weights, the signed dual value of each balance term, and who found them."""

    weights: Array
    dual: Array
    solver: str


def verify_weights(weights: Any, gaps: Array, tolerance: Array) -> Array:
    """Return weights that are finite, nonnegative, sum to 1 and meet the tolerance."""
    if weights is None or not np.isfinite(weights).all():
        raise RejectedAnswerError("the weights are not finite")
    if weights.min() < -SLACK / 10 or abs(weights.sum() - 1) > SLACK:
        raise RejectedAnswerError("the weights are negative or do not sum to 1")
    weights = np.maximum(weights, 0)  # Only the solver's rounding is left to remove.
    weights /= weights.sum()
    excess = np.max(np.abs(weights @ gaps) - tolerance)
    if excess > SLACK:
        raise RejectedAnswerError(f"the weights miss the tolerance by {excess:.1e}")
    return weights


@dataclass(frozen=True)
class WeightProgram:
    """Minimize the dispersion of weights that balance ``gaps`` and meet ``constraints``."""

    gaps: Gaps
    base: Array
    solver: Solver
    dispersion: str | Callable[..., Any] = "entropy"
    constraints: Sequence[Callable[..., Any]] = ()
    covariates: Any = None
    draw_order: Array | None = None  # In which tuning's bootstrap meets the rows.

    @property
    def has_dual(self) -> bool:
        """Whether this is the plain entropy program, which Newton solves."""
        return self.dispersion == "entropy" and not self.constraints

    @cached_property
    def _log_base(self) -> Array:
        return np.log(self.base)

    def solve(self, tolerance: Array, newton: bool) -> Solution:
        """Return verified weights, or raise an error that tells infeasibility from failure."""
        if newton and (solution := self.try_newton(tolerance)):
            return solution
        short = self.shortfall(tolerance)
        if short.amount > MARGIN:
            common = np.where(np.isfinite(tolerance), 0.0, np.inf)
            smallest = (
                short.amount + tolerance[0]
                if np.all(tolerance == tolerance[0])
                else self.shortfall(common).amount
            )
            names, constrained = self.gaps.names, bool(self.constraints)
            raise infeasible(names, tolerance, short, float(smallest), constrained)
        return self.solve_feasible(tolerance, newton)

    def solve_feasible(self, tolerance: Array, newton_failed: bool = False) -> Solution:
        """Solve a program that is known to be feasible."""
        if newton_failed:
            # On the very edge of feasibility the dual has no minimum; this step inside is
            # far below the accuracy to which any answer is verified.
            if solution := self.try_newton(tolerance + 2 * MARGIN):
                return solution
            if self.solver.is_own:
                raise SolverFailedError(
                    "Newton's method did not converge, though the tolerance is feasible. Use a "
                    "slightly larger tolerance, or " + option("solver", "CLARABEL") + "."
                )
            self.solver.log.append("newton: did not converge")
            warn("Newton's method did not converge, so CVXPY took over.", SolverWarning)
        try:
            forms = partial(self._forms, tolerance)
            weights, dual = self.solver.solve(forms, "the weighting program")
        except SolverFailedError:
            may_fall_back = self.solver.name == "auto" and self.has_dual
            if not (may_fall_back and (solution := self.try_newton(tolerance + 2 * MARGIN))):
                raise
            warn("Every CVXPY solver failed, so Newton's method found the weights.", SolverWarning)
            return solution
        return Solution(weights, dual, self.solver.used)

    def try_newton(self, tolerance: Array, start: Array | None = None) -> Solution | None:
        """Return Newton's answer if it converges and passes the checks."""
        found = solve_dual(self.gaps.matrix, tolerance, self._log_base, start)
        if found is None:
            return None
        try:
            weights = verify_weights(found[0], self.gaps.matrix, tolerance)
        except RejectedAnswerError:
            return None
        return Solution(weights, found[1], "newton")

    def shortfall(self, tolerance: Array) -> Shortfall:
        """Return how much every tolerance must grow, under the user's constraints too."""
        if not self.constraints:
            return shortfall(self.gaps.matrix, tolerance)
        import cvxpy as cp

        _, w, simplex, labelled = self._weights(0.5)
        check_can_be_met(labelled, simplex, f"by {len(self.base)} weights that sum to 1")
        extra = cp.Variable(nonneg=True)
        balance, prices = self._balance(w, tolerance, extra=extra)
        problem = cp.Problem(cp.Minimize(extra), simplex + balance + [c for _, c in labelled])

        def read() -> Shortfall:
            verify_constraints(labelled)
            amount = float(extra.value)
            return Shortfall(amount if amount > SLACK / 10 else 0.0, np.abs(prices()))

        solver = self.solver if problem.is_mixed_integer() else Solver("auto")
        return solver.solve(lambda: [Program(problem, read)], "the feasibility program")

    def _weights(
        self, power: float
    ) -> tuple[float, cp.Expression, list[cp.Constraint], LabelledConstraints]:
        """Return the scale, the weights, their simplex constraints, and the user's."""
        import cvxpy as cp

        scale = len(self.base) ** power
        scaled = cp.Variable(len(self.base), name="w", bounds=self.solver.bounds(0, scale))
        w = scaled / scale
        simplex = [cp.sum(scaled) == scale, scaled >= 0]
        labelled = build_constraints(self.constraints, (w, self.covariates), {str(w): "w"})
        return scale, w, simplex, labelled

    def _balance(
        self,
        w: cp.Expression,
        tolerance: Array,
        scale: float = 1.0,
        extra: Any = None,
        sides: Array | None = None,
    ) -> tuple[list[cp.Constraint], Callable[[], Array]]:
        """Return the balance constraints, and a function that reads their signed duals.

        ``sides`` keeps only each term's upper limit (1), its lower limit (-1), or neither (0).
        """
        exact = (tolerance == 0) & (extra is None)
        loose = np.isfinite(tolerance) & ~exact
        parts: list[tuple[Array, Any, cp.Constraint]] = []
        if exact.any():
            parts.append((exact, -1, scale * self.gaps.matrix[:, exact].T @ w == 0))
        if sides is not None:
            if (held := loose & (sides != 0)).any():
                imbalance = scale * (self.gaps.matrix[:, held] * sides[held]).T @ w
                parts.append((held, -sides[held], imbalance <= scale * tolerance[held]))
        elif loose.any():
            imbalance = scale * self.gaps.matrix[:, loose].T @ w
            bound = scale * tolerance[loose] + (0 if extra is None else extra)
            parts += [(loose, -1, imbalance <= bound), (loose, 1, -imbalance <= bound)]

        def duals() -> Array:
            dual = np.zeros(len(tolerance))
            for terms, sign, constraint in parts:
                # A program with integer variables has no dual values.
                dual[terms] += (
                    np.nan if constraint.dual_value is None else sign * constraint.dual_value
                )
            return dual

        return [constraint for _, _, constraint in parts], duals

    def unscaled(self, tolerance: Array) -> BalancingProblem:
        """Return the form of the program whose variable is the weights themselves."""
        return cast("BalancingProblem", self._pose(tolerance, 0.0).problem)

    def _forms(self, tolerance: Array) -> Iterator[Program[tuple[Array, Array]]]:
        if (sides := self._binding_sides(tolerance)) is not None:
            yield from (self._pose(tolerance, power, sides) for power in _SCALINGS)
        yield from (self._pose(tolerance, power) for power in _SCALINGS)

    def _binding_sides(self, tolerance: Array) -> Array | None:
        """Screen a wide program: return the side on which each term can bind, or 0 for neither.

        A cone solver's time grows with the square of the number of limits, and those with slack
        do not move the optimum. Its answer is still verified against every limit.
        """
        wide = np.count_nonzero(tolerance) >= MANY_TERMS
        if not (wide and self.has_dual and self.solver.name == "auto"):
            return None
        if (pilot := self.try_newton(tolerance)) is None:
            return None
        imbalance = pilot.weights @ self.gaps.matrix
        return np.sign(imbalance) * (np.abs(imbalance) >= 0.99 * tolerance - SLACK)

    def _pose(
        self, tolerance: Array, power: float, sides: Array | None = None
    ) -> Program[tuple[Array, Array]]:
        """Pose the program, with objective and constraints multiplied by ``n**power``."""
        import cvxpy as cp

        from balancing.problem import BalancingProblem

        scale, w, simplex, labelled = self._weights(power)
        if self.dispersion == "entropy":
            objective = -cp.sum(cp.entr(scale * w)) - np.log(scale * self.base) @ (scale * w)
            simplex = simplex[:1]  # The entropy's domain already keeps the weights nonnegative.
        elif callable(self.dispersion):
            objective = scale * convex_scalar(self.dispersion(w), "dispersion")
        else:
            objective = cp.sum_squares(cp.multiply(np.sqrt(scale / self.base), w - self.base))
        balance, duals = self._balance(w, tolerance, scale, sides=sides)
        constraints = simplex + balance + [c for _, c in labelled]
        problem = BalancingProblem(cp.Minimize(objective), constraints)
        problem.terms, problem.signed_duals = self.gaps.names, duals

        def read() -> tuple[Array, Array]:
            weights = verify_weights(w.value, self.gaps.matrix, tolerance)
            verify_constraints(labelled)
            if self.has_dual:
                self._verify_optimal(weights, duals(), tolerance)
            return weights, duals()

        return Program(problem, read, certified=self.has_dual)

    def _verify_optimal(self, weights: Array, dual: Array, tolerance: Array) -> None:
        """Check the optimality conditions: a solver's "optimal" can be 1e-3 off."""
        tilted, _ = tilt(self._log_base + self.gaps.matrix @ dual)
        distance = np.abs(tilted - weights).max()
        limited = dual != 0
        slackness = np.abs(dual[limited]) @ tolerance[limited] + weights @ self.gaps.matrix @ dual
        if not (distance <= 5e-7 and abs(slackness) <= 1e-7 * (1 + np.abs(dual).sum())):
            raise RejectedAnswerError(f"the weights are {distance:.0e} from optimal")
