"""`Samples`: the covariates of a trial and of its target, which is all that weights may see."""

from __future__ import annotations

import copy
from typing import NamedTuple, Self, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from itr_core.checks import Array, read_numbers, read_weights, reject_rows
from itr_core.data.covariates import Sample, Table, is_part, mark_as_part, read_covariates, take
from itr_core.data.target import TargetMoments
from itr_core.errors import OptionError, listing
from itr_core.frames import collected
from itr_core.message import option

Target: TypeAlias = Table | TargetMoments | None


class Origin(NamedTuple):
    """The positions that a split or a resample took, out of ``size`` trial rows."""

    rows: Array
    size: int


class People(NamedTuple):
    """Some rows, and the share of the target that each stands for."""

    covariates: Sample
    weight: Array

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        """Take rows in proportion to their weights, at even intervals to leave little to chance."""
        return self.covariates.rows(_spaced(self.weight, size, rng))

    def rows_for(self, size: int, rng: np.random.Generator) -> Array:
        """Return the positions of such a draw, in which the order of the rows plays no part."""
        order = rng.permutation(len(self.weight))
        return order[_spaced(self.weight[order], size, rng)]

    def evenly(self, rows: Array) -> People:
        """Return some rows, with equal weights."""
        return People(self.covariates.rows(rows), np.full(len(rows), 1 / len(rows)))


def _spaced(weight: Array, size: int, rng: np.random.Generator) -> Array:
    marks = (np.arange(size) + rng.random()) / size * weight.sum()
    return np.minimum(np.searchsorted(np.cumsum(weight), marks, side="right"), len(weight) - 1)


class Samples:
    """A checked trial, and a target as rows, as a summary, or absent.

    ``trial`` and ``target`` are the encoded rows. ``own_target`` says that they are the same
    people. ``hurried`` says that a fit on these data is one of many, so "auto" may use Newton.
    """

    def __init__(
        self,
        X: Table,
        X_target: Target = None,
        target_weight: ArrayLike | None = None,
        trial_weight: ArrayLike | None = None,
        fill: bool = False,
    ):
        X, X_target = collected(X), collected(X_target)
        self.trial, self.fills = read_covariates(X, fill=fill), fill
        self.hurried, self.own_target = is_part(X), False
        self.origin: Origin | None = None
        self._X, self._rows = X, np.zeros(0, dtype=int)
        self._read_target(X_target, target_weight)
        self.trial_weight: Array | None = None
        if trial_weight is not None:
            name = option("trial_weight")
            weight = self.trial_weight = read_numbers(
                trial_weight, len(self), name, self.trial.index
            )
            remedy = "Correct them, or leave those rows out."
            reject_rows(weight <= 0, name, "value(s) that are not positive", remedy, weight)

    @property
    def base(self) -> Array:
        """The share of its own population that each trial row stands for."""
        return read_weights(self.trial_weight, len(self), "trial_weight")

    def _read_target(self, X_target: Target, target_weight: ArrayLike | None) -> None:
        if len(self.trial) < 2:
            raise ValueError("Too few rows: the trial has 1. Weighting needs two or more.")
        self._X_target, self._target_rows = X_target, np.zeros(0, dtype=int)
        self._survey: Array | None = None
        self.target: Sample | None = None
        self.summary = X_target if isinstance(X_target, TargetMoments) else None
        if X_target is None or isinstance(X_target, TargetMoments):
            if target_weight is not None:
                raise OptionError("target_weight applies to target rows only. Remove it.")
            if self.summary is not None:
                self.summary.check_against(self.trial.encoding)
            return
        self.target = self.trial.encoding.read(X_target, "the target")
        if target_weight is not None:
            read_weights(target_weight, len(self.target), "target_weight", self.target.index)
            self._survey = read_numbers(target_weight, len(self.target), "target_weight")

    def _target_itself(self) -> None:
        self.target, self.own_target, self._survey = self.trial, True, self.trial_weight

    def __len__(self) -> int:
        return len(self.trial)

    @property
    def n_target(self) -> int:
        """The number of target rows; 0 for a summary."""
        return 0 if self.target is None else len(self.target)

    @property
    def row_numbers(self) -> Array:
        """Each trial row's position in the whole trial; copies in a resample share theirs."""
        return self._rows if len(self._rows) else np.arange(len(self))

    def distinct_rows(self) -> tuple[Array, Array]:
        """Return where each row first stands, and its copies: they add weight, but no evidence."""
        return np.unique(self.row_numbers, return_index=True, return_counts=True)[1:]

    @property
    def has_target(self) -> bool:
        """Whether there are target rows or a summary."""
        return self.target is not None or self.summary is not None

    def target_rows(self, who: str = "This step", remedy: str = "") -> People:
        """Return the target's rows and their weights, or say that ``who`` needs them."""
        if self.target is None:
            got = "a TargetSummary holds only moments" if self.summary else "none were given"
            raise OptionError(
                who + f" needs the target's rows, but {got}. Pass X_target rows{remedy}."
            )
        return People(self.target, read_weights(self._survey, len(self.target), "target_weight"))

    def people(self, weights: Array) -> People:
        """Return the target's rows, or else the trial's under these transfer weights."""
        return People(self.trial, weights) if self.target is None else self.target_rows()

    @property
    def X(self) -> Table:
        """The trial's covariates, as they were given but for any filling."""
        if self.fills:
            return (
                mark_as_part(self.trial.for_user(), self.trial.encoding)
                if self.hurried
                else self.trial.for_user()
            )
        if not len(self._rows):
            return self._X
        return mark_as_part(take(self._X, self._rows), self.trial.encoding)

    @property
    def X_target(self) -> Target:
        """The target, as it was given."""
        if self.own_target:
            return self.X
        if self.fills and self.target is not None:
            return self.target.for_user()
        if self._X_target is None or self.summary or not len(self._target_rows):
            return self._X_target
        return take(cast(Table, self._X_target), self._target_rows)

    def keywords(self) -> dict[str, Array]:
        """Return the keyword arguments for the ``fit`` of a user's own estimator."""
        return {} if self._survey is None else {"target_weight": self._survey}

    def rows(self, rows: Array, target_rows: Array | None = None) -> Self:
        """Keep some trial rows and, if given, some target rows, by position.

        A summary stays as it is, and a trial that is its own target stays so.
        """
        part, rows = copy.copy(self), np.arange(len(self))[rows]
        part._keep(rows, rows if self.own_target else target_rows)  # noqa: SLF001
        return part

    def _keep(self, rows: Array, target_rows: Array | None) -> None:
        self.origin, self.hurried = Origin(rows, len(self)), True
        self._rows = self.row_numbers[rows]
        self.trial = self.trial.rows(rows)
        if target_rows is not None and self.target is not None:
            self._keep_target(target_rows)
        if self.trial_weight is not None:
            self.trial_weight = self.trial_weight[rows]
        if self.trial.gaps:
            self.trial = self.trial.refilled()
            self.target = self.target and self.target.select(self.trial.encoding)

    def _keep_target(self, rows: Array) -> None:
        assert self.target is not None
        kept = self._target_rows if len(self._target_rows) else np.arange(len(self.target))
        self.target, self._target_rows = self.target.rows(rows), kept[rows]
        self._survey = None if self._survey is None else self._survey[rows]

    def with_target(self, rows: Array) -> Self:
        """Keep the whole trial, and some of the target's rows."""
        part = copy.copy(self)
        part._keep_target(rows)  # noqa: SLF001
        return part

    def in_a_hurry(self) -> Self:
        """Return the same data, marked for fits that are one of many."""
        same = copy.copy(self)
        same.hurried = True
        return same


def as_samples(X: Table | Samples, X_target: Target, target_weight: ArrayLike | None) -> Samples:
    """Read the plain arguments of a call, unless a `Study` stands in their place."""
    if not isinstance(X, Samples):
        return Samples(X, X_target, target_weight)
    refuse_beside_study(X_target=X_target, target_weight=target_weight)
    return X


def refuse_beside_study(**arguments: object) -> None:
    """Refuse data that a `Study` already holds."""
    if given := [name for name, value in arguments.items() if value is not None]:
        raise OptionError(
            f"A Study holds all the data, so {listing(given)} cannot be given beside it. Give "
            "data to Study(...), and any later argument by keyword."
        )
