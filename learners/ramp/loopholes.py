"""How filling gaps could take a person around a user's bar: terms that it adds, and its values."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from itr_core.checks import Array
from itr_core.data.columns import MISSING_LEVEL, Column
from itr_core.data.covariates import Encoding
from itr_core.solving.constraints import Labelled

Build = Callable[[Any, Any], Labelled]  # Makes the constraints from an intercept and slopes.
_FAR = 1e9  # A move that shows through any maximum or minimum.
_ROUNDING = 1e-6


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


def loopholes(build: Build, encoding: Encoding, n_arms: int) -> Array:
    """Mark each added feature, for each arm, if some limit on that arm's intercept leaves it out.

    Gaps also turn the one coefficient of a two-level category into a vector. A limit that was
    written for the number then has it in one entry alone, so it is marked too. The control has no
    column.
    """
    features = encoding.features
    marks = np.zeros((len(features), n_arms - 1), dtype=bool)
    if not (added := [features.index(name) for name in added_by_filling(encoding)]):
        return marks
    pairs = [(name, levels) for name, levels in _with_missing_level(encoding) if len(levels) == 2]
    seconds = [features.index(f"{name}[{levels[1]}]") for name, levels in pairs]
    probe = _Probe(build, len(features), n_arms)
    for arm in range(n_arms - 1):
        if not (limits := probe.involve([0], arm)).any():
            continue
        marks[added, arm] = [(limits & ~probe.involve([j + 1], arm)).any() for j in added]
        for j in seconds:
            has = probe.involve([j + 1], arm)
            marks[j, arm] = np.isin(probe.owner[limits & has], probe.owner[limits & ~has]).any()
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


def out_of_reach(
    build: Build, encoding: Encoding, n_arms: int, names: Collection[str]
) -> Iterator[tuple[Column, str]]:
    """Yield each named column whose filled value a limit on the score leaves out, with the limit.

    A limit on the intercept plus x times a slope speaks of people with the value x, and one with a
    maximum over two such values speaks of the range between. So do two limits that differ only in
    x. Nothing tells whether the user means those with a gap too.
    """
    features, probe = encoding.features, _Probe(build, len(encoding.features), n_arms)
    for column in (column for column in encoding.columns if column.name in names):
        own = [1 + features.index(name) for name in column.features]
        flags = [1 + features.index(c.name) for c in encoding.columns if c.flags == column.name]
        moved, filled = own, column.fill
        if column.levels:  # Someone with a gap has none of the other levels.
            filled, gap = 0.0, f"{column.name}[{column.fill}]"
            moved = [row for row in own if features[row - 1] != gap]
        for arm in range(n_arms - 1):
            entry = _leaves_out(probe, moved, [*own, *flags], arm, float(filled or 0))
            if entry is not None:
                yield column, probe.labels[probe.owner[entry]]
                break


def _leaves_out(
    probe: _Probe, moved: list[int], own: list[int], arm: int, value: float
) -> int | None:
    """Return an entry whose range for some ``moved`` rows lacks a value, if there is one."""
    up, down = probe.rates([0], arm)
    limits = (up != 0) & np.isclose(up, down) & probe.scalar
    unit = np.where(limits, up, 1.0)
    low, high = np.sort(probe.rates(moved, arm) / unit, axis=0)
    rest, slack = probe.without(own) / unit, _ROUNDING * max(abs(value), 1)
    for entry in np.flatnonzero(limits & probe.involve(moved, arm)).tolist():
        alike = limits & (up * up[entry] > 0) & np.isclose(rest, rest[:, [entry]], 1e-9).all(axis=0)
        if not low[alike].min() - slack <= value <= high[alike].max() + slack:
            return int(entry)
    return None


class _Probe:
    """Evaluates constraints, entry by entry, as cells of the table of coefficients move.

    The intercept is row 0. ``owner`` is each entry's constraint, and a cone is one entry, which is
    not ``scalar``.
    """

    def __init__(self, build: Build, n_features: int, n_arms: int):
        import cvxpy as cp

        table = self._table = cp.Variable((n_features + 1, n_arms - 1))
        own = table[:, 0] if n_arms == 2 else table
        labelled = build(own[0], own[1:])
        self.labels, self._constraints = [n for n, _ in labelled], [each for _, each in labelled]
        self._start = np.sqrt(2.0 + np.arange(table.size)).reshape(table.shape)  # None cancel.
        self._before = self._values(self._start)
        self.owner = np.repeat(np.arange(len(labelled)), [len(each) for each in self._before])
        self.scalar = np.array([each.shape[1] == 1 for each in self._before], bool)[self.owner]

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

    def _moved(self, rows: list[int], column: int, value: float) -> list[Array]:
        point = self._start.copy()
        point[rows, column] = value
        return self._values(point)

    def involve(self, rows: list[int], column: int) -> Array:
        """Mark the entries that change when some cells move far, either way."""
        changed = np.zeros(len(self.owner), dtype=bool)
        for value in _FAR, -_FAR:
            pairs = zip(self._before, self._moved(rows, column, value), strict=True)
            changed |= np.array([e for old, new in pairs for e in (old != new).any(axis=1)], bool)
        return changed

    def rates(self, rows: list[int], column: int) -> Array:
        """Return each entry's slope in some cells where they are far above 0, and far below."""
        ends = [_first(self._moved(rows, column, times * _FAR)) for times in (2, 1, -1, -2)]
        with np.errstate(all="ignore"):
            return np.array([ends[0] - ends[1], ends[2] - ends[3]]) / _FAR

    def without(self, rows: list[int]) -> Array:
        """Return each entry's values with some rows at 0, and the others above 0 and below."""
        point = self._start.copy()
        point[rows] = 0
        return np.array([_first(self._values(sign * point)) for sign in (1, -1)])


def _first(values: list[Array]) -> Array:
    return np.array([row[0] for each in values for row in each])
