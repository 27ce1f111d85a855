"""`TrialAndTarget`: the covariates of both samples, which is all that weights may see."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import NamedTuple, Self, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from itr_core.checks import Array, read_numbers, read_weights, reject_rows
from itr_core.data.covariates import Sample, Table, in_memory, mark_as_part, read_covariates, take
from itr_core.data.order import refined
from itr_core.data.people import People, counts_of
from itr_core.data.target import TargetMoments
from itr_core.errors import InputWarning, OptionError, listing, warn
from itr_core.frames import collected
from itr_core.message import either, option

Target: TypeAlias = Table | TargetMoments | None


class Origin(NamedTuple):
    """The positions that a split or a resample took, out of ``size`` trial rows."""

    rows: Array
    size: int


class LeftOut(NamedTuple):
    """Some ``rows`` of the target, and their ``share`` of it."""

    rows: int = 0
    share: float = 0.0


class TrialAndTarget:
    """A checked trial, and a target as rows, as a summary, or absent.

    ``trial`` and ``target`` are the encoded rows. ``own_target`` says that they are the same
    people. ``origin`` is set in a split or a resample. A target row of weight 0 stands for no one,
    so ``target`` leaves it out. ``n_given`` and ``n_target_given`` count every row given.
    Rows ``with_new_levels``, which the trial lacks, are left out too where that is allowed.
    """

    def __init__(
        self,
        X: Table,
        X_target: Target = None,
        target_weight: ArrayLike | None = None,
        trial_weight: ArrayLike | None = None,
        fill: bool = False,
        allow_new_levels: bool = False,
    ):
        X, X_target = collected(X), collected(X_target)
        self.trial, self.fills = read_covariates(X, fill=fill), fill
        self.own_target = False
        self.origin: Origin | None = None
        self._X, self._rows = X, np.zeros(0, dtype=int)
        self._read_target(X_target, target_weight, allow_new_levels)
        self.n_given = len(self)
        self.n_target_given = self.n_target if self._counted is None else len(self._counted)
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
        return _shares(self.trial_weight, self.trial)

    def _read_target(
        self, X_target: Target, target_weight: ArrayLike | None, allow_new_levels: bool
    ) -> None:
        if len(self.trial) < 2:
            raise ValueError("Too few rows: the trial has 1. Weighting needs two or more.")
        self._X_target, self._target_rows = X_target, np.zeros(0, dtype=int)
        self._survey: Array | None = None
        self._counted: Array | None = None  # Which of the given rows are kept, unless all are.
        self.with_new_levels = LeftOut()
        self.target: Sample | None = None
        self.summary = X_target if isinstance(X_target, TargetMoments) else None
        if X_target is None or isinstance(X_target, TargetMoments):
            if target_weight is not None:
                raise OptionError("target_weight applies to target rows only. Remove it.")
            if self.summary is not None:
                self.summary.check_against(self.trial.encoding)
            return
        if target_weight is None and not allow_new_levels:
            self.target = self.trial.encoding.read(X_target, "the target")
            return
        table = in_memory(X_target, "the target")
        index = table.index if isinstance(table, pd.DataFrame) else None
        weight = read_weights(target_weight, len(table), "target_weight", index)
        if target_weight is not None:
            self._survey = read_numbers(target_weight, len(table), "target_weight")
        counted = self._with_known_levels(table, weight) if allow_new_levels else weight > 0
        if counted.all():
            self.target = self.trial.encoding.read(table, "the target")
            return
        # The others are read as copies of a row that counts, so that errors give true positions.
        table = take(table, np.where(counted, np.arange(len(counted)), counted.argmax()))
        self.target = self.trial.encoding.read(table, "the target")
        TrialAndTarget._keep_target(self, np.flatnonzero(counted))
        self._counted = counted

    def _with_known_levels(self, table: Table, weight: Array) -> Array:
        """Mark the rows that count and whose levels the trial has, and say what the rest have."""
        rows, marks = np.flatnonzero(weight > 0), np.zeros(len(weight), dtype=bool)
        marks[rows], levels = self.trial.encoding.new_levels(take(table, rows), "the target")
        named = "; ".join(f"{listing(each)} in {name!r}" for name, each in levels.items())
        remedy = "If those are other spellings of the trial's levels, " + either(
            "recode them.", "match them with --recode."
        )
        if marks[rows].all():
            raise ValueError(
                f"Every target row has a level that the trial lacks: {named}. " + remedy
            )
        if levels:
            self.with_new_levels = LeftOut(int(marks.sum()), float(weight @ marks))
            warn(
                f"The trial does not cover {marks.sum():,} target row(s) ({weight @ marks:.1%}), "
                f"which have a level that it lacks: {named}. " + remedy,
                InputWarning,
            )
        return (weight > 0) & ~marks

    def target_itself(self) -> None:
        """Make the trial its own target."""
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
        first, copies = np.unique(self.row_numbers, return_index=True, return_counts=True)[1:]
        if self.trial.ranks is None:
            return first, copies
        order = np.argsort(self.trial.ranks[first], kind="stable")
        return first[order], copies[order]

    def ranked(self) -> Self:
        """Return the same data, to be drawn from by what each row holds and not by its position.

        No row moves, so a user's own weights and constraints still meet the rows that they expect.
        The named methods do not call this, since their published numbers come from positions.
        """
        if self.trial.ranks is not None:
            return self
        ranks, same = self._trial_ranks(), copy.copy(self)
        same._take_ranks(ranks)  # noqa: SLF001
        return same

    def _trial_ranks(self) -> Array:
        return refined(self.trial.content_ranks(self.trial), self.base)

    def _take_ranks(self, ranks: Array) -> None:
        self.trial = replace(self.trial, ranks=ranks)
        if self.own_target:
            self.target = self.trial
        elif self.target is not None:
            # Against the trial, since repeating a target's row must act as its weight does.
            ranks = refined(self.target.content_ranks(self.trial), self.target_rows().weight)
            self.target = replace(self.target, ranks=ranks)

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
        return People(self.target, _shares(self._survey, self.target))

    def person_rows(self) -> Array:
        """Return the target's positions, each as often as its weight counts people.

        What draws, splits or ranks rows goes through these, so a weight of 2 acts as two rows.
        """
        counts = None if self._survey is None or self.own_target else counts_of(self._survey)
        return np.repeat(np.arange(self.n_target), 1 if counts is None else counts)

    def persons(self, weights: Array) -> tuple[People, Array]:
        """Return the `people`, repeated as in `person_rows` and sorted by rank; and the positions.

        Whether a person comes as a weight or as a repeated row, and where, then makes no
        difference to a random draw.
        """
        people = self.ranked().people(weights)
        rows = people.covariates.draw_order
        rows = np.repeat(rows, np.bincount(self.person_rows(), minlength=len(rows))[rows].clip(1))
        return people.copies(rows), rows

    def one_by_one(self) -> Self:
        """Return the same data, with the target's rows repeated as in `person_rows`."""
        rows = self.person_rows()
        if len(rows) == self.n_target:
            return self
        same = self.with_target(rows)
        same._survey = None  # noqa: SLF001
        return same

    def per_given_row(self, values: Array, rows: Array, fill: float = np.nan) -> Array:
        """Lay out the values of some ``rows`` of the `people` by the rows that the user gave."""
        everyone = np.ones(self.n_target or len(self), dtype=bool)
        counted = everyone if self._counted is None else self._counted
        laid_out = np.full((len(counted), *values.shape[1:]), fill)
        laid_out[np.flatnonzero(counted)[rows]] = values
        return laid_out

    def as_given(self, values: Array) -> pd.Series:
        """Label a value per target row as the user's rows are, with NaN where the weight is 0."""
        if self._counted is None:
            return pd.Series(values, self.target_rows().covariates.index)
        given = pd.Series(values, np.flatnonzero(self._counted)).reindex(range(len(self._counted)))
        table = self._X_target
        return given.set_axis(table.index) if isinstance(table, pd.DataFrame) else given

    def everyone(self) -> list[People]:
        """Return the people whom a rule is sure to meet: the trial, and any rows of the target."""
        others = [] if self.own_target or self.target is None else [self.target_rows()]
        return [People(self.trial, self.base), *others]

    def people(self, weights: Array) -> People:
        """Return the target's rows, or else the trial's under these transfer weights."""
        return People(self.trial, weights) if self.target is None else self.target_rows()

    @property
    def X(self) -> Table:
        """The trial's covariates, as they were given but for any filling."""
        if self.fills:
            filled = self.trial.for_user()
            return filled if self.origin is None else mark_as_part(filled, self.trial.encoding)
        if not len(self._rows):
            return self._X
        return mark_as_part(take(self._X, self._rows), self.trial.encoding)

    @property
    def X_target(self) -> Target:
        """The target, as it was given but for any filling."""
        return self.target_table if self._counted is None or self.fills else self._X_target

    @property
    def target_table(self) -> Target:
        """The rows of ``target`` as a plain table, for a user's own estimator or rule."""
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
        self.origin = Origin(rows, len(self))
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
        self._counted = None

    def with_target(self, rows: Array) -> Self:
        """Keep the whole trial, and some of the target's rows."""
        part = copy.copy(self)
        part._keep_target(rows)  # noqa: SLF001
        return part


def _shares(weight: Array | None, sample: Sample) -> Array:
    """Scale weights to sum to 1, adding them up in an order that the file's own does not change."""
    if weight is None:
        return np.full(len(sample), 1 / len(sample))
    return weight / weight[sample.draw_order].sum()
