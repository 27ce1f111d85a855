"""A rule's coefficients as a user's constraint sees them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from itr_core.data.arms import arm_positions
from itr_core.data.columns import MISSING_LEVEL, Column
from itr_core.data.covariates import Encoding
from itr_core.errors import InputWarning, MalformedConstraintError, listing, suggestion, warn
from itr_core.solving.constraints import LabelledConstraints, build_constraints
from learners.ramp.loopholes import coefficient_table, intercepts_with_gaps, loopholes, two_levels


class Coefficients(Mapping[Any, Any]):
    """What a constraint receives: each coefficient by name, in the user's units.

    A categorical column's own name gives the coefficients of all its levels. With several
    arms, a name gives a coefficient for each arm but the control, whose own are 0, and
    ``coef["age", arm]`` gives one arm's.
    """

    def __init__(self, encoding: Encoding, arms: Sequence[object], intercept: Any, slopes: Any):
        features = encoding.features
        if "intercept" in features:
            raise MalformedConstraintError(
                "A column is named 'intercept'. Rename it to use constraints."
            )
        self._each = {"intercept": intercept, **{n: slopes[j] for j, n in enumerate(features)}}
        self._groups, self._arms = {}, arms
        # A loop leaves out the reference levels, as it would if they had no gaps.
        references = {f"{name}[{first}]" for name, (first, _) in two_levels(encoding)}
        self._listed = [name for name in self._each if name not in references]
        self.asked: set[str] = set()  # The names that have been looked up.
        for column in encoding.columns:
            at = [features.index(name) for name in column.features]
            self._groups[column.name] = slopes[at[0]] if len(at) == 1 else slopes[at]

    def __repr__(self) -> str:
        return f"Coefficients({listing(self._listed, 20)})"

    def spellings(self) -> dict[str, str]:
        """Map CVXPY's text for each coefficient to its name, to quote a constraint readably."""
        return {str(value): name for name, value in {**self._groups, **self._each}.items()}

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, tuple) and len(name) == 2:
            (arm,), entry = arm_positions(name[1:], self._arms, "A constraint"), self[name[0]]
            if len(self._arms) > 2:
                entry = entry[arm - 1] if entry.ndim == 1 else entry[:, arm - 1]
            return entry if arm else 0 * entry
        known = {**self._groups, **self._each}
        if name not in known:
            raise MalformedConstraintError(
                f"A constraint names {name!r}, which is not a column of the rule. "
                f"{suggestion(name, known)}"
            )
        self.asked.add(name)
        return known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._each or name in self._groups

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)


def constraints_on(
    functions: Sequence[Callable[..., Any]],
    encoding: Encoding,
    arms: Sequence[object],
    intercept: Any,
    slopes: Any,
) -> LabelledConstraints:
    """Build a user's constraints on a rule, and on each other way to read its steps and gaps."""

    def build(intercept: Any, slopes: Any) -> LabelledConstraints:
        return _as_written(functions, encoding, Coefficients(encoding, arms, intercept, slopes))

    marks, held = loopholes(build, encoding, len(arms))
    references = [(f"The reference level {encoding.features[j]}", slopes[j] == 0) for j in held]
    return references + [
        each
        for start, lines in _readings(encoding, intercept, slopes)
        for moved in intercepts_with_gaps(marks, start, lines)
        for each in build(moved, lines)
    ]


def _as_written(
    functions: Sequence[Callable[..., Any]], encoding: Encoding, coef: Coefficients
) -> LabelledConstraints:
    try:
        return build_constraints(functions, (coef,), coef.spellings())
    except KeyError as error:
        if not error.args or error.args[0] not in [step.name for step in encoding.steps]:
            raise
        raise MalformedConstraintError(
            f"A constraint cannot look up {error}, which is a step that steps=True has added "
            "to coef. Name the covariates that it means, or leave steps unset."
        ) from error


def warn_of_gaps(
    functions: Sequence[Callable[..., Any]],
    encoding: Encoding,
    arms: Sequence[object],
    counts: Mapping[str, int],
) -> None:
    """Say how gaps, of which there are these ``counts``, may change what the constraints mean.

    Coefficients alone cannot tell whether a bar is meant for someone whose value is unknown.
    """
    if not (filled := [column for column in encoding.columns if counts.get(column.name)]):
        return
    _, *parts = coefficient_table(len(encoding.features), len(arms))
    _as_written(functions, encoding, coef := Coefficients(encoding, arms, *parts))
    if "intercept" in coef.asked:
        readings = (f"{c.name!r} as {_stand_in(c)} in {counts[c.name]} row(s)" for c in filled)
        warn(
            f"The constraints read gaps as the rule does: {', '.join(readings)}. A bar on a group "
            "covers those people only if it covers that value. Check their arms with predict.",
            InputWarning,
        )
    for name, (first, second) in (each for each in two_levels(encoding) if each[0] in coef.asked):
        warn(
            f"Column {name!r} has gaps, so coef[{name!r}] has an entry for each level, and a "
            f"constraint on it binds them all. For {second!r} against {first!r}, write "
            f"coef[{f'{name}[{second}]'!r}].",
            InputWarning,
        )


def _stand_in(column: Column) -> str:
    if isinstance(column.fill, float):
        return f"{np.expm1(column.fill) if column.log1p else column.fill:.10g}"
    return "a level of its own" if column.fill == MISSING_LEVEL else repr(column.fill)


def _readings(encoding: Encoding, intercept: Any, slopes: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the rule, and the rules without steps by which a step could get around a constraint.

    Between its cuts a rule is linear, with some steps' points in the intercept; a bar on some
    people must hold in each such piece. A step also acts as a slope does, so a limit on its
    covariate's slope must hold for the line that gains the same points over the covariate's range.
    A limit may span several covariates, so their steps are also read as lines together.
    """
    features = encoding.features
    places = [features.index(column.name) for column in encoding.steps]
    for taken in product((False, True), repeat=len(places)):
        yield sum((slopes[j] for j, on in zip(places, taken, strict=True) if on), intercept), slopes
    steps = dict(zip(places, (c.step for c in encoding.columns if c.step), strict=True))
    sources = {j: features.index(next(iter(step.source.features))) for j, step in steps.items()}
    for some in (some for size in range(len(places)) for some in combinations(places, size + 1)):
        if len({sources[j] for j in some}) < len(some):
            continue
        swap, start = np.eye(len(features)), intercept
        for j in some:
            low, high = steps[j].ends
            swap[sources[j]] = swap[j] / (high - low)
            start = start + low * (slopes[sources[j]] - slopes[j] / (high - low))
        yield start, swap @ slopes
