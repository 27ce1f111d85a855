"""`Incomplete`: an outcome that some people lack, turned into a doubly robust number per row."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from itr_core.checks import Array, read_with_gaps
from itr_core.data.outcome import Adjusters, Outcome, Unobserved, labels_of
from itr_core.display import joined
from itr_core.errors import EffectiveSizeWarning, InputWarning, warn
from itr_core.frames import as_pandas
from itr_core.linalg import column_scales
from learners.scores.ridge import FREE, arm_codes, fit_ridge, left_out

_FEWEST = 5  # Observed outcomes in an arm; with fewer, no split could model the others.
# Chances of being observed that are warned of: if a twentieth of an arm is below the first, or
# anyone below the second. They are those that grf uses for censoring.
_SMALL, _TINY = 0.2, 0.05
# The ridge's groups of features, each with a penalty of its own.
_COVARIATES, _COVARIATES_BY_ARM, _VISITS, _VISITS_BY_ARM, _SKIPPED, _LONG_TAILED = range(6)
_KURTOSIS = 6.0  # Above it a tail is long; the normal has 3, and the exponential 9.
_COMMON = 0.2  # The spread of a level that 4% have. Rarer ones, and strata, act alike in all arms.


class Incomplete(Outcome):
    """An outcome that is missing for some people, who are kept in the analysis.

    It assumes that they are missing at random: given the arm, the covariates and the ``earlier``
    visits that they made, those who left would have done as those who stayed. Each row is replaced
    by a pseudo-outcome with the right mean if either the model of the outcome or that of being
    observed is right.

    Parameters
    ----------
    values : array of shape (n,)
        Numbers or booleans, and NaN where they are missing.
    earlier : DataFrame or array of shape (n, k), optional
        A column of numbers for each earlier visit, from the first to the last, with NaN where it
        was missed. They come after treatment, so they never reach the rule or the weights.

    Examples
    --------
    >>> Incomplete([3, np.nan, 9], earlier=[[2], [7], [8]])
    Incomplete(3 rows, 1 missing, 1 earlier visit(s); the mean outcome)
    """

    def __init__(self, values: ArrayLike, earlier: Any = None):
        if isinstance(values, Outcome):
            raise TypeError(
                f"Incomplete takes the values themselves, with NaN where they are missing; got a "
                f"{type(values).__name__}."
            )
        values, earlier = as_pandas(values), as_pandas(earlier)
        name, index = str(getattr(values, "name", None) or "outcome"), labels_of(values, earlier)
        super().__init__(read_with_gaps(values, np.size(values), "outcome"), name, index)
        self.earlier, self.visits = np.zeros((len(self.recorded), 0)), list[str]()
        if earlier is not None:
            table = pd.DataFrame(earlier)
            own = index if isinstance(earlier, pd.Series | pd.DataFrame) else None
            visits = [
                read_with_gaps(v, len(self.recorded), "earlier", own) for _, v in table.items()
            ]
            self.earlier = np.column_stack([self.earlier, *visits])
            self.visits = [str(each) for each in table]
            self._check_visits()

    def _check_visits(self) -> None:
        for name, visit in zip(self.visits, self.earlier.T, strict=True):
            if np.isnan(visit).all():
                raise ValueError(
                    f"The earlier visit {name!r} is missing in every row. Leave it out."
                )
            if np.array_equal(visit, self.recorded, equal_nan=True):
                raise ValueError(f"The earlier visit {name!r} is the outcome itself. Leave it out.")
        seen = zip(self.visits, ~np.isnan(self.earlier.T), strict=True)
        for (first, before), (second, after) in pairwise(seen):
            back, gone = int(np.sum(after & ~before)), int(np.sum(before & ~after))
            if back - gone > 3 * np.sqrt(back + gone) or (back > 2 and not gone):
                warn(
                    f"More people made the visit {second!r} than {first!r}, which is listed before "
                    "it. Check that the earlier visits run from the first to the last.",
                    InputWarning,
                )

    @property
    def missing(self) -> Array:
        """Which rows lack the outcome."""
        return np.isnan(self.recorded)

    @property
    def known(self) -> Array:
        """Which rows have it."""
        return ~self.missing

    @property
    def counts(self) -> dict[str, Array]:
        """The rows with any event, and those that lack the outcome."""
        return super().counts | {"missing": self.missing}

    @property
    def methods(self) -> list[tuple[str, tuple[str, ...]]]:
        """How the missing outcomes are allowed for."""
        given = ["the arm", "the covariates", *["the earlier visits"] * bool(self.visits)]
        text = (
            f"We took the {self.missing.sum():,} missing values of {self.name} to be missing at "
            f"random, given {joined(given)}, and used doubly robust pseudo-outcomes, from "
            "ridge-penalized models of the outcome and of being observed"
            + f", a visit at a time ({joined(self.visits or [''])})"
            * bool(self.visits)
        )
        return [(text, ("dropout",))] * bool(self.missing.any())

    @property
    def unobserved(self) -> dict[str, Unobserved]:
        """Itself, if anyone lacks it."""
        return {"outcome": Unobserved(self, self.sign)} if self.missing.any() else {}

    def rows(self, rows: Array) -> Self:
        """Keep some rows."""
        part = super().rows(rows)
        part.earlier = self.earlier[rows]
        return part

    def columns(self) -> list[Array]:
        """Return the outcome and the earlier visits."""
        return [self.recorded, *self.earlier.T]

    def check(self, arm: Array, names: Sequence[str], adjusters: Adjusters) -> None:
        """Refuse an arm with hardly any outcome, and warn where few people stand for many."""
        if not self.missing.any():
            return
        for k, name in enumerate(names):
            if (gaps := self.missing[arm == k]).any() and (seen := np.sum(~gaps)) < _FEWEST:
                raise ValueError(
                    f"Too few rows: {self.name} is known for {seen} of {len(gaps)} on {name}, and "
                    f"modelling the others takes {_FEWEST}. Check the column."
                )
        chances = _follow_up(self, arm, adjusters()).chance
        thin = [
            f"{np.sum(chance < _SMALL):,} on {name} (down to {chance.min():.1%})"
            for k, name in enumerate(names)
            if np.mean((chance := chances[arm == k]) < _SMALL) > 0.05 or chance.min() < _TINY
        ]
        if thin:
            warn(
                f"The chance that {self.name} is observed is under {_SMALL:.0%} for some people: "
                f"{joined(thin)}. The few like them who stayed stand for many, so the estimates "
                "can be erratic, and their intervals too narrow.",
                EffectiveSizeWarning,
            )

    def numbers(self, arm: Array, adjusters: Adjusters) -> Array:
        """Return the pseudo-outcomes."""
        return _follow_up(self, arm, adjusters()).numbers if self.missing.any() else self.recorded

    def __repr__(self) -> str:
        return (
            f"Incomplete({len(self.recorded)} rows, {self.missing.sum()} missing, "
            f"{len(self.visits)} earlier visit(s); {self.words})"
        )


class _FollowUp(NamedTuple):
    """Each row's pseudo-outcome, and its chance of staying for as long as it was followed."""

    numbers: Array
    chance: Array


def _follow_up(data: Incomplete, arm: Array, design: Array) -> _FollowUp:
    """Go back from the last visit, each time giving a number to those who left just before it.

    A person leaves after their last visit, so one that they missed before that is no dropout.
    """
    arm = np.unique(arm, return_inverse=True)[1]
    if not np.bincount(arm, ~data.missing).all():
        raise ValueError(f"Too few rows: no one in an arm has {data.name}.")
    seen = ~np.isnan(np.c_[data.earlier, data.recorded])
    present = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    features, group, widths = _history(arm, design, data.earlier, present)
    numbers, chance, binary = data.recorded.copy(), np.ones(len(seen)), data.is_share
    for visit in reversed(range(seen.shape[1])):
        rows = present[:, visit - 1] if visit else np.ones(len(seen), bool)
        if (stayed := present[rows, visit]).all():
            continue
        known, own = features[rows, : widths[visit]], group[: widths[visit]]
        # A line through a long tail would give someone far out, who stayed, almost no chance.
        short_tailed = known[:, own != _LONG_TAILED]
        model = fit_ridge(
            short_tailed, 1.0 * stayed, np.ones(len(short_tailed)), own[own != _LONG_TAILED], True
        )
        staying = model.mean(short_tailed @ model.coef)
        # Earlier visits nearly always foretell the outcome, so their slopes are not shrunk.
        own = np.where(own == _VISITS, FREE, own)
        numbers[rows] = _augmented(known, own, numbers[rows], stayed, staying, binary)
        chance[rows] *= staying
        binary = False
    return _FollowUp(numbers, chance)


def _history(
    arm: Array, design: Array, earlier: Array, present: Array
) -> tuple[Array, Array, list[int]]:
    """Return the features, their groups of the ridge, and how many are known before each visit.

    The arms share their slopes, and depart from them as far as the data support. Someone who
    missed a visit and came back gets its prediction, and an indicator.
    """
    codes = arm_codes(np.bincount(arm) / len(arm))[arm]

    def by_arm(columns: Array) -> Array:
        return (columns[:, :, None] * codes[:, None]).reshape(len(arm), -1)

    # A column of zeros keeps one group to shrink where there is no covariate.
    design, long = _normal_scores(np.c_[design - design.mean(axis=0), np.zeros(len(arm))])
    blocks = [
        (np.c_[np.ones(len(arm)), codes], FREE),
        (design, _COVARIATES),
        (long, _LONG_TAILED),
        (by_arm(design[:, design.std(axis=0) > _COMMON]), _COVARIATES_BY_ARM),
    ]

    def so_far() -> tuple[Array, Array]:
        groups = [np.full(columns.shape[1], group) for columns, group in blocks]
        return np.hstack([columns for columns, _ in blocks]), np.concatenate(groups)

    widths = [sum(columns.shape[1] for columns, _ in blocks)]
    for values, stays in zip(earlier.T, present.T, strict=False):
        seen, column = ~np.isnan(values), np.zeros((len(arm), 1))
        if seen.any():
            known = values[seen, None]
            column[seen] = (known - known.mean()) / column_scales(known)
        if (skipped := stays & ~seen).any() and seen.any():
            features, group = so_far()
            model = fit_ridge(features[seen], column[seen, 0], np.ones(seen.sum()), group, False)
            column[skipped, 0] = features[skipped] @ model.coef
            blocks.append((1.0 * skipped[:, None], _SKIPPED))
        column[stays], long = _normal_scores(column[stays])
        raw = np.zeros((len(arm), long.shape[1]))
        raw[stays] = long
        blocks += [(column, _VISITS), (by_arm(column), _VISITS_BY_ARM), (raw, _LONG_TAILED)]
        widths.append(sum(columns.shape[1] for columns, _ in blocks))
    return *so_far(), widths


def _normal_scores(columns: Array) -> tuple[Array, Array]:
    """Return the columns with each long-tailed number as normal scores; and those as they were."""
    squares = (columns - columns.mean(axis=0)) ** 2
    long = np.mean(squares**2, axis=0) > _KURTOSIS * squares.mean(axis=0) ** 2
    scores = columns.copy()
    for j in np.flatnonzero(long):
        _, place, counts = np.unique(columns[:, j], return_inverse=True, return_counts=True)
        if len(counts) > 2:
            scores[:, j] = ndtri((np.cumsum(counts) - counts / 2) / len(columns))[place]
        long[j] = len(counts) > 2
    return scores, columns[:, long]


def _augmented(
    features: Array, group: Array, y: Array, stayed: Array, staying: Array, binary: bool
) -> Array:
    """Return ``m + R (Y - m) / pi``, where ``R`` marks those who ``stayed``.

    Two refinements let these numbers' spread show the error of ``m`` too. A row's own ``m`` is
    fitted without it. And ``1 / pi`` is calibrated to the features' totals, as in regression
    estimation, so that the mean does not move with ``m`` even where ``pi`` is wrong.
    """
    own, y = features[stayed], y[stayed]
    center, unit = (0.0, 1.0) if binary else (y.mean(), y.std() or 1.0)
    y = (y - center) / unit
    model = fit_ridge(own, y, np.ones(len(y)), group, binary)
    linear = features @ model.coef
    numbers, slope, weight = model.mean(linear), model.slope(linear), 1 / staying[stayed]
    solved = own @ model.covariance / model.noise
    weight = weight + solved @ (slope @ features - (weight * slope[stayed]) @ own)
    leverage = slope[stayed] * np.einsum("ij,ij->i", solved, own)
    numbers[stayed] = y + (weight - 1) * left_out(y - numbers[stayed], leverage)
    return center + unit * numbers
