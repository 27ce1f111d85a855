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

    @classmethod
    def of(cls, variable: cp.Variable, constraints: Sequence[cp.Constraint]) -> CompiledSet:
        """Compile constraints on a vector, for Clarabel."""
        import cvxpy as cp

        # This objective only marks where each entry of the variable ends up.
        marked = cp.Minimize(np.arange(1, variable.size + 1) @ variable)
        data, _, _ = cp.Problem(marked, list(constraints)).get_problem_data("CLARABEL")
        order, matrix = np.argsort(data["c"], kind="stable"), sparse.csc_array(data["A"])
        others, ours = order[: -variable.size], order[-variable.size :]
        return cls(matrix[:, ours].toarray(), matrix[:, others], data["b"], data["dims"])

    def over(self, transform: Array) -> QuadraticPrograms:
        """Prepare programs in ``z``, where the point is ``transform @ z``."""
        matrix = sparse.hstack([sparse.csc_array(self.ours @ transform), self.others], "csc")
        return QuadraticPrograms(self, matrix, transform.shape[1])


class QuadraticPrograms:
    """Quadratic programs in ``size`` unknowns over one compiled set.

    They go straight to Clarabel, since restating each in CVXPY would take longer than solving it.
    """

    def __init__(self, within: CompiledSet, matrix: Any, size: int):
        import clarabel
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        settings, total = clarabel.DefaultSettings(), matrix.shape[1]
        settings.verbose = False
        for name, value in _SETTINGS.items():
            setattr(settings, name, value)
        self._solver, self._size = clarabel.DefaultSolver, size
        self._rest = matrix, within.b, dims_to_solver_cones(within.cones), settings
        self._upper = np.tril_indices(size)[::-1]  # Column by column.
        self._hessian = sparse.csc_array(
            (np.ones(len(self._upper[0])), self._upper), (total, total)
        )
        self._linear = np.zeros(total)

    def minimize(self, hessian: Array, linear: Array) -> Array | None:
        """Minimize ``linear @ z + z @ hessian @ z / 2``; ``None`` if the solver finds no answer."""
        self._hessian.data[:], self._linear[: self._size] = hessian.T[self._upper], linear
        found = self._solver(self._hessian, self._linear, *self._rest).solve()
        return np.array(found.x[: self._size]) if str(found.status).endswith("Solved") else None
