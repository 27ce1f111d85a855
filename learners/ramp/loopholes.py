"""Terms that filling gaps adds to a rule, by which it could get around a user's constraint."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from itr_core.checks import Array
from itr_core.data.columns import MISSING_LEVEL
from itr_core.data.covariates import Encoding
from itr_core.solving.constraints import LabelledConstraints

Build = Callable[
    [Any, Any], LabelledConstraints
]  # Makes the constraints from an intercept and slopes.
_FAR = 1e6  # A move that shows through any maximum or minimum.


def added_by_filling(encoding: Encoding) -> list[str]:
    """Name the features that could have no points if the same covariates had no gaps."""
    added = [column.name for column in encoding.columns if column.flags]
    for column, levels in _with_missing_level(encoding):
        # One level alone is a constant. Of two, the first has a feature only once there is a third.
        added += [f"{column}[{level}]" for level in (MISSING_LEVEL, *levels[: len(levels) <= 2])]
    return [name for name in added if name in encoding.features]


def _with_missing_level(encoding: Encoding) -> Iterator[tuple[str, list[str]]]:
    """Yield the name and the other levels of each category that has a level for its gaps."""
    for column in encoding.columns:
        if column.levels and column.fill == MISSING_LEVEL:
            yield column.name, [level for level in column.levels if level != MISSING_LEVEL]


def two_levels(encoding: Encoding) -> list[tuple[str, list[str]]]:
    """Return the categories that would have one term but for their gaps, with their two levels."""
    return [(name, levels) for name, levels in _with_missing_level(encoding) if len(levels) == 2]


class Loopholes(NamedTuple):
    """The features whose points ``marks`` adds to each arm's intercept, and those ``held`` at 0.

    The control has no column of marks.
    """

    marks: Array
    held: list[int]


def loopholes(build: Build, encoding: Encoding, n_arms: int) -> Loopholes:
    """Find the terms that constraints which were written without gaps in mind would miss.

    An added feature is marked if some limit on an arm's intercept leaves it out. Gaps also give a
    two-level category a term for each level. If the constraints single out only the second, the
    first is held at 0, which leaves the second its meaning. If a limit takes the terms as a vector,
    the second is in one entry alone, so it is marked too.
    """
    features = encoding.features
    found = Loopholes(np.zeros((len(features), n_arms - 1), dtype=bool), [])
    if not (added := [features.index(name) for name in added_by_filling(encoding)]):
        return found
    probe, arms = _Probe(build, len(features), n_arms), range(n_arms - 1)
    pairs = [[features.index(f"{name}[{v}]") for v in two] for name, two in two_levels(encoding)]
    for pair in pairs:
        first, second = (
            {k for arm in arms for k in probe.owner[probe.involve(j + 1, arm)]} for j in pair
        )
        if first < second:
            found.held.append(pair[0])
            added.remove(pair[0])
    for arm in arms:
        if not (limits := probe.involve(0, arm)).any():
            continue
        found.marks[added, arm] = [(limits & ~probe.involve(j + 1, arm)).any() for j in added]
        for _, j in pairs:
            has, owner = probe.involve(j + 1, arm), probe.owner
            found.marks[j, arm] = np.isin(owner[limits & has], owner[limits & ~has]).any()
    return found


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


def coefficient_table(n_features: int, n_arms: int) -> tuple[Any, Any, Any]:
    """Return a variable for all of a rule's coefficients, and its intercept and slopes."""
    import cvxpy as cp

    table = cp.Variable((n_features + 1, n_arms - 1))
    own = table[:, 0] if n_arms == 2 else table
    return table, own[0], own[1:]


class _Probe:
    """Tells which constraints, entry by entry, change with a cell of the table of coefficients.

    The intercept is row 0. ``owner`` numbers each entry's constraint.
    """

    def __init__(self, build: Build, n_features: int, n_arms: int):
        table, *parts = coefficient_table(n_features, n_arms)
        self._table, self._constraints = table, [each for _, each in build(*parts)]
        self._start = np.sqrt(2.0 + np.arange(table.size)).reshape(table.shape)  # None cancel.
        self._before = self._values(self._start)
        self.owner = np.repeat(np.arange(len(self._before)), [len(each) for each in self._before])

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

    def involve(self, row: int, column: int) -> Array:
        """Mark the entries that change when this cell moves far, either way."""
        changed = np.zeros(len(self.owner), dtype=bool)
        for factor in _FAR, -_FAR:
            point = self._start.copy()
            point[row, column] *= factor
            pairs = zip(self._before, self._values(point), strict=True)
            changed |= np.array([e for old, new in pairs for e in (old != new).any(axis=1)], bool)
        return changed
