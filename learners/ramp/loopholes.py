"""Terms that filling gaps adds to a rule, by which it could get around a user's bar."""

from __future__ import annotations

from collections.abc import Callable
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


def loopholes(
    build: Callable[[Any, Any], Labelled], encoding: Encoding, n_arms: int
) -> list[tuple[int, int]]:
    """Return the added features that a limit on an arm's score leaves out, each with that arm.

    Such a limit involves the intercept and some slope. One on the intercept alone counts too, if no
    constraint involves the feature. ``build`` makes the constraints from an intercept and slopes.
    Arms are counted from the first that is not the control.
    """
    added = [encoding.features.index(name) + 1 for name in added_by_filling(encoding)]
    if not added:
        return []
    import cvxpy as cp

    table = cp.Variable((len(encoding.features) + 1, n_arms - 1))
    own = table[:, 0] if n_arms == 2 else table
    involve = _Involvement([each for _, each in build(own[0], own[1:])], table)
    found, slopes = [], involve(np.s_[1:])
    for arm in range(n_arms - 1):
        intercept = involve((0, arm))
        for row in added if intercept.any() else ():
            feature = involve((row, arm))
            if not feature.any() or (intercept & slopes & ~feature).any():
                found.append((row - 1, arm))
    return found


class _Involvement:
    """Tells which of some constraints, entry by entry, change with part of a ``table``."""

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

    def __call__(self, part: Any) -> Array:
        """Mark the entries that change when this part of the table moves far, either way."""
        changed = []
        for factor in _FAR, -_FAR:
            point = self._start.copy()
            point[part] *= factor
            pairs = zip(self._before, self._values(point), strict=True)
            changed.append([row for old, new in pairs for row in (old != new).any(axis=1)])
        return np.any(changed, axis=0)
