"""A linear rule as steps that a clinician can follow."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from itr_core.checks import Array
from itr_core.data.columns import MISSING_LEVEL, Column
from itr_core.data.covariates import Encoding
from itr_core.display import decimal, joined

_LISTED_LEVELS = 6  # More levels than this share one step.
_ROUNDING = 1e-7  # Of a covariate's most points: a level with fewer has only a solver's rounding.


def linear_steps(
    encoding: Encoding, intercept: float, coef: pd.Series, arms: Sequence[str]
) -> list[str]:
    """Return a sentence for a rule on at most one covariate, and otherwise a sum of points."""
    used = [column for column in encoding.columns if coef[list(column.features)].any()]
    if not used:
        return [f"Give everyone {arms[int(intercept > 0)]}."]
    if len(used) == 1:
        slopes = pd.DataFrame({0: 0.0, 1: coef})
        return [_one_covariate(used[0], np.array([0, intercept]), slopes, arms), *fill_steps(used)]
    steps = [f"Start with {decimal(intercept)} points."]
    for column in used:
        steps += _points(column, coef)
    return [
        *fill_steps(used),
        *steps,
        f"Give {arms[1]} if the total is above 0, and otherwise {arms[0]}.",
    ]


def arms_steps(
    used: Encoding, intercept: Array, coef: pd.DataFrame, arms: Sequence[str]
) -> list[str]:
    """Do the same for a rule with a score per arm, of which the first is 0."""
    columns = used.columns
    if not columns:
        return [f"Give everyone {arms[int(intercept.argmax())]}."]
    if len(columns) == 1:
        return [_one_covariate(columns[0], intercept, coef, arms), *fill_steps(columns)]
    steps = [f"Score {arms[0]} 0 points."]
    for k in range(1, len(arms)):
        moves = [step for column in columns for step in _points(column, coef.iloc[:, k])]
        steps.append(
            " ".join([f"For {arms[k]}, start with {decimal(intercept[k])} points.", *moves])
        )
    return [*fill_steps(columns), *steps, "Give the arm with the most points."]


def fill_steps(columns: Sequence[Column]) -> list[str]:
    """Say what stands in for a missing value."""
    fills = [
        f"{c.name} as {c.fill if c.levels else decimal(_raw(c, float(c.fill)), 6)}"
        for c in columns
        if c.fill is not None and c.fill != MISSING_LEVEL
    ]
    return [f"Where it is missing, take {joined(fills)}."] if fills else []


def _raw(column: Column, value: float) -> float:
    return float(np.expm1(min(value, 700))) if column.log1p else value


def _level_points(column: Column, coef: pd.Series) -> dict[str, float]:
    """Return what each level adds; a yes/no column has the levels "0 (no)" and "1 (yes)"."""
    if column.levels is None:
        (name,) = column.features
        levels = ("known", "missing") if column.flags else ("0 (no)", "1 (yes)")
        return {levels[0]: 0.0, levels[1]: coef[name] * (np.log(2) if column.log1p else 1)}
    ordered = sorted(column.levels, key=_natural)
    return {level: coef.get(f"{column.name}[{level}]", 0.0) for level in ordered}


def _natural(level: str) -> list[str]:
    """Return a key that puts "site 2" before "site 10"."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", level)]


def _one_covariate(
    column: Column, intercept: Array, coef: pd.DataFrame, arms: Sequence[str]
) -> str:
    name = column.flags or column.name
    if column.levels or column.binary:
        points = pd.DataFrame([_level_points(column, coef[arm]) for arm in coef]).T + intercept
        given = points.to_numpy().argmax(axis=1)
        cases = [(k, joined(list(points.index[given == k]), "or")) for k in np.unique(given)[::-1]]
    else:
        slope = coef.loc[next(iter(column.features))].to_numpy()
        cuts = np.unique(
            [
                (intercept[j] - intercept[k]) / (slope[k] - slope[j])
                for j, k in combinations(range(len(arms)), 2)
                if slope[j] != slope[k]
            ]
        )
        inside = np.r_[
            cuts[0] - 1 - abs(cuts[0]), (cuts[:-1] + cuts[1:]) / 2, cuts[-1] + 1 + abs(cuts[-1])
        ]
        given = np.argmax(intercept + inside[:, None] * slope, axis=1)
        changes = np.flatnonzero(np.diff(given))
        ends = [decimal(_raw(column, cut), 6) for cut in cuts[changes]]
        spans = [
            f"below {ends[0]}",
            *(f"between {a} and {b}" for a, b in pairwise(ends)),
            f"above {ends[-1]}",
        ]
        cases = sorted(zip(given[np.r_[changes, -1]], spans, strict=True), reverse=True)
    if len(cases) == 1:
        return f"Give everyone {arms[cases[0][0]]}."
    clauses = ", ".join(f"{arms[k]} if {name} is {condition}" for k, condition in cases[:-1])
    return f"Give {clauses}, and otherwise {arms[cases[-1][0]]}."


def _points(column: Column, coef: pd.Series) -> list[str]:
    def move(points: float) -> str:
        return f"{'Add' if points > 0 else 'Subtract'} {decimal(abs(points))}"

    if column.levels or column.binary:
        every = _level_points(column, coef)
        least = _ROUNDING * max(map(abs, every.values()))
        every = {level: value * (abs(value) > least) for level, value in every.items()}
        points = {level: value for level, value in every.items() if value}
        if len(points) > _LISTED_LEVELS:
            table = "; ".join(f"{level}: {decimal(value)}" for level, value in every.items())
            return [f"Add the points for {column.name} ({table})."]
        return [
            f"{move(value)} if {column.flags or column.name} is {level}."
            for level, value in points.items()
        ]
    slope = coef[next(iter(column.features))]
    value = f"ln(1 + {column.name})" if column.log1p else column.name
    if not slope:
        return []
    if abs(slope) >= 0.01:
        return [f"{move(slope)} times {value}."]
    unit = 10.0 ** -np.ceil(np.log10(abs(slope)))
    return [f"{move(slope * unit)} for every {unit:,.0f} of {value}."]
