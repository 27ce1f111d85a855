"""Terms that filling gaps adds to a rule, by which it could get around a user's bar."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from itr_core.checks import Array
from itr_core.data.columns import MISSING_LEVEL
from itr_core.data.covariates import Encoding
from itr_core.solving.constraints import Labelled

_FAR = 1e6  # A move that shows through any maximum or minimum.


def added_by_filling(encoding: Encoding) -> list[str]:
    """Name the features that the same covariates would not have without their gaps."""
    added = []
    for column in encoding.columns:
        if column.flags:
            added.append(column.name)
        elif column.levels and column.fill == MISSING_LEVEL:
            others = [level for level in column.levels if level != MISSING_LEVEL]
            # Of two levels, the first has a feature only once there is a third.
            levels = [MISSING_LEVEL, *others[: len(others) == 2]]
            added += [f"{column.name}[{level}]" for level in levels]
    return [name for name in added if name in encoding.features]


def loopholes(build: Callable[[Any, Any], Labelled], encoding: Encoding, n_arms: int) -> Array:
    """Mark each added feature, for each arm, if some limit on that arm's intercept leaves it out.

    ``build`` makes the constraints from an intercept and slopes. The control has no column.
    """
    marks = np.zeros((len(encoding.features), n_arms - 1), dtype=bool)
    if not (added := [encoding.features.index(name) for name in added_by_filling(encoding)]):
        return marks
    import cvxpy as cp

    table = cp.Variable((len(marks) + 1, n_arms - 1))
    own = table[:, 0] if n_arms == 2 else table
    involve = _Involvement([each for _, each in build(own[0], own[1:])], table)
    for arm in range(n_arms - 1):
        if (limits := involve(0, arm)).any():
            marks[added, arm] = [(limits & ~involve(j + 1, arm)).any() for j in added]
    return marks


def intercepts_with_gaps(marks: Array, intercept: Any, slopes: Any) -> Iterator[Any]:
    """Yield intercepts between which lies that of any person, with the marked features' points.

    With k such features, any sum of their points is an average of 0 and k times each one's. A
    convex constraint that holds at those k + 1 intercepts therefore holds whatever a person lacks.
    """
    import cvxpy as cp

    yield intercept
    for j in (rows := np.flatnonzero(marks.any(axis=1)).tolist()):
        points = slopes[j] if marks[j].all() else cp.multiply(1.0 * marks[j], slopes[j])
        yield intercept + len(rows) * points


class _Involvement:
    """Tells which of some constraints, entry by entry, change with a cell of a ``table``."""

    def __init__(self, constraints: list[Any], table: Any):
        self._constraints, self._table = constraints, table
        self._start = np.sqrt(2.0 + np.arange(table.size)).reshape(table.shape)  # None cancel.
        self._before = self._values(self._start)

    def _values(self, point: Array) -> list[Array]:
        """Return a row for each entry of a comparison, or one row for the whole of a cone."""
        from cvxpy.constraints import Equality, Inequality

        unset = [v for each in self._constraints for v in each.variables() if v.value is None]
        for variable in unset:
            variable.value = variable.project(np.ones(variable.shape))
        self._table.value = point
        with np.errstate(all="ignore"):
            values = [
                np.reshape(each.expr.value, (-1, 1))
                if isinstance(each, Equality | Inequality)
                else np.concatenate([np.ravel(side.value) for side in each.args])[None]
                for each in self._constraints
            ]
        for variable in unset:
            variable.value = None
        return [np.nan_to_num(each) for each in values]

    def __call__(self, row: int, column: int) -> Array:
        """Mark the constraints' entries that change when this cell moves far, either way."""
        changed = []
        for factor in _FAR, -_FAR:
            point = self._start.copy()
            point[row, column] *= factor
            pairs = zip(self._before, self._values(point), strict=True)
            changed.append([each for old, new in pairs for each in (old != new).any(axis=1)])
        return np.any(changed, axis=0)
