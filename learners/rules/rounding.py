"""A linear rule's numbers as they are printed, so that a sum by hand gives the rule's own arm."""

from __future__ import annotations

import math

import numpy as np

from itr_core.checks import Array
from itr_core.data.covariates import Encoding
from learners.rules.ranges import Ranges

DIGITS = 4
MOST_DIGITS = 13  # Past this, a double's own rounding shows.
_WITHOUT_RANGES = 3  # Further digits for a rule that does not know how large its covariates are.
_ROUNDING = 1e-7  # Of a covariate's most points: a level with fewer has only a solver's rounding.


def significant(value: float, digits: int) -> float:
    """Round to some significant digits."""
    return float(f"{value:.{min(digits, 15)}g}") + 0.0


def rounded_points(
    encoding: Encoding, intercept: Array, slopes: Array, ranges: Ranges, rank: Array, digits: int
) -> tuple[Array, Array]:
    """Round a score per arm, of which the first is 0. ``slopes`` is features by arms.

    A slope's rounding error is multiplied by the covariate, which for a year is about 2,000. So
    each intercept takes up that error over the covariates' ranges. It errs towards the arms of
    lower ``rank``: a budget or a constraint leaves whole groups just short of a dearer arm.
    """
    ends = _ends(encoding, ranges)
    if ends is None:
        digits += _WITHOUT_RANGES
    shown = np.vectorize(significant, otypes=[float])(slopes, digits)
    for name in (column.name for column in encoding.columns if column.levels):
        own = shown[encoding.owners == name]
        shown[encoding.owners == name] = own * (np.abs(own) > _ROUNDING * np.abs(own).max(axis=0))
    if ends is None:
        return np.array([significant(each, digits) for each in intercept]), shown
    reach = np.max(np.abs(shown) * np.ptp(ends, axis=1)[:, None], initial=0)
    places = digits - 1 - math.floor(math.log10(reach or 1))
    start = np.zeros(len(intercept))
    order = np.argsort(rank, kind="stable")
    for k, arm in enumerate(order[1:], 1):
        # Against each cheaper arm, the printed lead is never above the true one.
        limits = [
            start[other]
            + intercept[arm]
            - intercept[other]
            + _least((slopes - shown)[:, arm] - (slopes - shown)[:, other], ends, encoding)
            for other in order[:k]
        ]
        start[arm] = math.floor(round(min(limits) * 10.0**places, 4)) / 10.0**places
    return np.round(start - start[0], places), shown


def _ends(encoding: Encoding, ranges: Ranges) -> Array | None:
    """Return each feature's least and greatest value, if they are known."""
    ends = [
        (0.0, 1.0) if column.levels or column.origin != column.name else ranges.get(column.name)
        for column in encoding.columns
        for _ in column.features
    ]
    return None if None in ends else np.array(ends, dtype=float).reshape(-1, 2)


def _least(slopes: Array, ends: Array, encoding: Encoding) -> float:
    """Return the least that some slopes can add. A person has one level of a covariate."""
    least, owners = np.min(slopes[:, None] * ends, axis=1), encoding.owners
    return float(sum(least[owners == name].min(initial=np.inf) for name in set(owners)))
