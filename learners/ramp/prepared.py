"""A user's constraints, built and compiled once for all the fits behind one rule."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from itr_core.checks import Array
from itr_core.data.covariates import Encoding
from itr_core.solving.compiled import CompiledSet
from itr_core.solving.constraints import are_met
from learners.ramp.coefficients import constraints_on


class PreparedConstraints:
    """Constraints on the coefficients in the user's units, which no standardization changes.

    A point holds the intercept and then each feature's slope, for each arm but the control.
    ``compiled`` is ``None`` if the constraints bring variables of their own.
    """

    def __init__(
        self, functions: Sequence[Callable[..., Any]], encoding: Encoding, arms: Sequence[object]
    ):
        import cvxpy as cp

        shape = len(encoding.features) + 1, len(arms) - 1
        self._point = cp.Variable(shape[0] * shape[1])
        table = self._point if len(arms) == 2 else self._point.reshape(shape, order="C")
        self._labelled = constraints_on(functions, encoding, arms, table[0], table[1:])
        self._constraints = [constraint for _, constraint in self._labelled]
        found = {variable.id for each in self._constraints for variable in each.variables()}
        plain = found == {self._point.id}
        self.compiled = CompiledSet.of(self._point, self._constraints) if plain else None

    def holds(self, point: Array) -> bool:
        """Tell whether a point meets the constraints."""
        self._point.value = point
        return are_met(self._labelled)

    def permits(self, intercept: Array, slopes: Array) -> bool:
        """Tell whether a rule's parameters meet the constraints."""
        table = np.concatenate([[intercept], slopes])
        return self.holds(table if table.ndim == 1 else table[:, 1:].ravel())
