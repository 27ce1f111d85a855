"""What was measured on each trial row. A new kind of outcome is a subclass of `Outcome`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from itr_core.checks import Array, read_numbers, read_vector, reject_rows
from itr_core.data.covariates import Sample
from itr_core.errors import OptionError
from itr_core.frames import as_pandas
from itr_core.message import option


class Outcome:
    """A number per row. Other kinds turn what was ``recorded`` into numbers with the right mean.

    ``is_risk`` says that the numbers are 0 and 1, and ``is_share`` that their mean is a
    probability. ``is_event_free`` says that it measures going without the event. ``events`` marks
    the rows that had one, if that has a meaning. ``index`` holds the row labels that the data came
    with, if any.
    """

    is_event_free = False

    def __init__(self, recorded: Array, name: str, index: pd.Index | None = None):
        self.recorded, self.name, self.index = recorded, name, index
        self.is_share = self.is_risk = bool(np.all((recorded == 0) | (recorded == 1)))

    @property
    def events(self) -> Array | None:
        """Which rows had the event."""
        return self.recorded == 1 if self.is_risk else None

    @property
    def words(self) -> str:
        """What its mean is called."""
        return f"the rate of {self.name}" if self.is_risk else f"the mean {self.name}"

    def rows(self, rows: Array) -> Self:
        """Keep some rows."""
        part = copy.copy(self)
        part.recorded = self.recorded[rows]
        part.index = None if self.index is None else self.index[rows]
        return part

    def column(self) -> pd.Series | Array:
        """Return what was recorded, with its row labels, to be checked as any other column is."""
        if self.index is None:
            return self.recorded
        return pd.Series(self.recorded, self.index, name=self.name)

    def check(self, arm: Array, names: Sequence[str]) -> None:
        """Refuse, or warn of, an outcome that some arm cannot support."""

    def numbers(self, arm: Array, adjusters: Callable[[], Array]) -> Array:
        """Return the numbers. ``adjusters`` gives the standardized columns for any model."""
        return self.recorded


def read_outcome(values: ArrayLike | Outcome | None, trial: Sample) -> Outcome:
    """Check a study's outcome."""
    if not isinstance(values, Outcome):
        numbers = read_numbers(values, len(trial), "outcome", trial.index)
        return Outcome(numbers, str(getattr(values, "name", None) or "outcome"))
    read_vector(values.column(), len(trial), "outcome", trial.index)
    return values


def read_target_outcome(values: Any, like: Outcome, target: Any) -> Array:
    """Check the target's own outcomes, which are NaN where unknown, against its table."""
    name = option("target_outcome")
    if target is None or type(like) is not Outcome:
        raise OptionError(name + " needs a target's own rows, and an outcome that is not censored.")
    values = as_pandas(values)
    column = values if isinstance(values, pd.Series) else pd.Series(np.ravel(values))
    known = column.notna().to_numpy()
    numbers = read_numbers(
        column.astype(object).where(known, 0),
        len(target),
        name,
        getattr(target, "index", None) if column is values else None,
    )
    if known.sum() < 2:
        raise ValueError(name + " is known for fewer than two rows. Check the column.")
    if like.is_risk:
        remedy = "The trial's outcome is yes/no, so code it alike."
        reject_rows(
            (numbers != 0) & (numbers != 1), name, "value(s) other than 0 and 1", remedy, numbers
        )
    return np.where(known, numbers, np.nan)
