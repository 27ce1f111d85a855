"""A convex set that CVXPY compiles once, for a search that solves many small programs over it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from itr_core.checks import Array

if TYPE_CHECKING:
    import cvxpy as cp

# Tighter than the check that the search's result has to pass.
_SETTINGS = {"tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "time_limit": 120.0}


@dataclass(frozen=True)
class CompiledSet:
    """The points ``x`` for which some ``y`` puts ``b - ours @ x - others @ y`` in the cones."""

    ours: Array
    others: Any
    b: Array
    cones: Any
    solver: Any

    @classmethod
    def of(cls, variable: cp.Variable, constraints: Sequence[cp.Constraint]) -> CompiledSet:
        """Compile constraints on a vector, for Clarabel."""
        import cvxpy as cp

        # This objective only marks where each entry of the variable ends up.
        marked = cp.Minimize(np.arange(1, variable.size + 1) @ variable)
        data, chain, _ = cp.Problem(marked, list(constraints)).get_problem_data("CLARABEL")
        order, matrix = np.argsort(data["c"], kind="stable"), sparse.csc_array(data["A"])
        others, ours = order[: -variable.size], order[-variable.size :]
        return cls(
            matrix[:, ours].toarray(), matrix[:, others], data["b"], data["dims"], chain.solver
        )

    def over(self, transform: Array) -> QuadraticPrograms:
        """Prepare programs in ``z``, where the point is ``transform @ z``."""
        matrix = sparse.hstack([sparse.csc_array(self.ours @ transform), self.others], "csc")
        return QuadraticPrograms(self, matrix, transform.shape[1])


@dataclass(frozen=True)
class QuadraticPrograms:
    """Quadratic programs in ``size`` unknowns over one compiled set."""

    within: CompiledSet
    matrix: Any
    size: int

    def minimize(self, hessian: Array, linear: Array) -> Array | None:
        """Minimize ``linear @ z + z @ hessian @ z / 2``; ``None`` if the solver finds no answer."""
        size, total = self.size, self.matrix.shape[1]
        starts = size * np.minimum(np.arange(total + 1), size)
        padded = (hessian.ravel(), np.tile(np.arange(size), size), starts)
        data = {
            "P": sparse.csc_array(padded, shape=(total, total)),
            "c": np.r_[linear, np.zeros(total - size)],
            "A": self.matrix,
            "b": self.within.b,
            "dims": self.within.cones,
        }
        found = self.within.solver.solve_via_data(data, False, False, dict(_SETTINGS))
        return np.array(found.x[:size]) if str(found.status).endswith("Solved") else None
