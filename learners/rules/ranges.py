"""The trial's ranges, by which a rule notices other units or a code for a missing value."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from itr_core.checks import Array
from itr_core.data.columns import Column
from itr_core.data.covariates import Sample
from itr_core.display import decimal
from itr_core.errors import OverlapWarning, warn

_WELL_OUTSIDE = 0.25  # Of the range's width. A new patient a little older than any is no alarm.
Ranges: TypeAlias = Mapping[str, tuple[float, float]]


def coarse_ranges(sample: Sample) -> dict[str, tuple[float, float]]:
    """Return each number's range, rounded outwards so that it gives no one's value away."""
    ranges = {}
    for column in sample.encoding.columns:
        if column.levels is None and column.origin == column.name:
            values = sample.values[column.name]
            low, high = float(values.min()), float(values.max())
            power = math.floor(math.log10((high - low) / 4 or abs(low) / 10 or 1))
            ends = math.floor(round(low / 10**power, 6)), math.ceil(round(high / 10**power, 6))
            ranges[column.name] = float(f"{ends[0]}e{power}"), float(f"{ends[1]}e{power}")
    return ranges


def outside(sample: Sample, ranges: Ranges, beyond: float = _WELL_OUTSIDE) -> dict[str, Array]:
    """Mark the rows outside the range by over some share of it, for each column that has any."""
    marks = {}
    for name in (name for name in sample.values if name in ranges):
        (low, high), values = ranges[name], sample.values[name]
        margin = beyond * (high - low)
        if (far := (values < low - margin) | (values > high + margin)).any():
            marks[name] = far
    return marks


def describe_outside(column: Column, ranges: Ranges, count: int, total: int, first: str) -> str:
    """Say that some rows are far from the trial's range; ``first`` shows the first."""
    low, high = (decimal(np.expm1(end) if column.log1p else end) for end in ranges[column.name])
    return (
        f"{column.name!r} is well outside the trial's range ({low} to {high}) in {count:,} of "
        f"{total:,} rows, first {first}. Check its units, its coding, and any code for a missing "
        "value. The trial says nothing about such people."
    )


def warn_if_outside(sample: Sample, ranges: Ranges) -> None:
    """Warn of each column with values far from the trial's."""
    for name, far in outside(sample, ranges).items():
        first, (column,) = f"at position {far.argmax()}", sample.encoding.only([name]).columns
        warn(describe_outside(column, ranges, far.sum(), len(far), first), OverlapWarning)
