"""What was measured on each trial row. A new kind of outcome is a subclass of `Outcome`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from itr_core.checks import Array, read_numbers, read_vector, read_with_gaps, reject_rows
from itr_core.data.covariates import Sample
from itr_core.errors import OptionError
from itr_core.frames import as_pandas
from itr_core.message import option

Adjusters: TypeAlias = Callable[[], Array]  # Gives the standardized columns for any model.


class OutcomePart(NamedTuple):
    """Something to show beside an outcome, and the ``sign`` that makes more of it better.

    With a ``ceiling``, it is shown as that less the ``outcome``. It is the study's own outcome if
    that is ``None``. A part that ``guards`` another should favour the same arm, and has a
    ``brief`` name for the warning if it does not.
    """

    outcome: Outcome | None
    words: str
    sign: int
    ceiling: float | None = None
    guards: str | None = None
    brief: str = ""


class Unobserved(NamedTuple):
    """A part that has gaps, the ``sign`` that makes more of it better, and its ``weight``."""

    outcome: Outcome
    sign: int
    weight: float = 1.0


class Outcome:
    """What was measured on each trial row; the base of `Survival`, `Incomplete` and your own kinds.

    A kind of outcome turns what was recorded into one number per row, whose mean under an arm is
    the quantity to compare. A subclass overrides `numbers`, and `words` for what that is called.
    It sets ``is_direct`` to false if that changes the mean. If it holds further columns, it also
    overrides `rows`, so that they follow each split.

    Parameters
    ----------
    recorded : array of shape (n,)
    name : str
    index : Index, optional
        The row labels that the data came with, to check against the covariates'.

    Attributes
    ----------
    is_risk, is_share : bool
        Whether the numbers are all 0 and 1, and whether their mean is a probability.
    is_direct : bool
        Whether their mean is that of what was recorded.
    is_event_free : bool
        Whether they measure going without an event.
    sign : {1, -1}
        Set by the study, from its ``lower_is_better``: -1 if less of it is better.
    """

    is_event_free = False
    is_direct = True
    sign = 1

    def __init__(self, recorded: ArrayLike, name: str, index: pd.Index | None = None):
        self.name, self.index = name, labels_of(recorded) if index is None else index
        recorded = self.recorded = np.asarray(recorded, dtype=float)
        gaps = np.isnan(recorded)
        self.is_share = self.is_direct and bool(np.all((recorded == 0) | (recorded == 1) | gaps))
        self.is_risk = self.is_share and not gaps.any()

    @property
    def events(self) -> Array | None:
        """Which rows had the event."""
        return self.recorded == 1 if self.is_share else None

    @property
    def known(self) -> Array:
        """Which rows' results were seen; only those count towards an exact interval."""
        return np.ones(len(self.recorded), dtype=bool)

    @property
    def counts(self) -> dict[str, Array]:
        """The rows to count in each arm, by the name of the count."""
        return {} if self.events is None else {"events": self.events}

    @property
    def words(self) -> str:
        """What its mean is called."""
        return f"the rate of {self.name}" if self.is_share else f"the mean {self.name}"

    @property
    def estimand(self) -> tuple[object, ...]:
        """What must be the same for another outcome's mean to be comparable."""
        return (self.is_share,)

    @property
    def methods(self) -> list[tuple[str, tuple[str, ...]]]:
        """Sentences on how the numbers are made, each with the keys of its references."""
        return []

    @property
    def parts(self) -> dict[str, OutcomePart]:
        """What to show beside it."""
        return {}

    @property
    def unobserved(self) -> dict[str, Unobserved]:
        """Those of its parts whose ``recorded`` values have gaps."""
        return {}

    @property
    def variants(self) -> dict[float, Outcome]:
        """The same under other values of a weight that is the user's judgment, and this one."""
        return {}

    def tally(self, arm: Array, names: Sequence[str]) -> list[str]:
        """Count in words, for each arm, what a reader should check was read the right way."""
        return []

    def as_harm(self) -> OutcomePart:
        """Return it as something of which less is better."""
        return OutcomePart(self, self.words, -1)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.recorded)} rows; {self.words})"

    def towards(self, sign: int) -> Self:
        """Return it with the direction that is better."""
        if sign == self.sign:
            return self
        turned = copy.copy(self)
        turned.sign = sign
        return turned

    def rows(self, rows: Array) -> Self:
        """Keep some rows."""
        part = copy.copy(self)
        part.recorded = self.recorded[rows]
        part.index = None if self.index is None else self.index[rows]
        return part

    def columns(self) -> list[Array]:
        """Return all that was measured after treatment, which no covariate may be."""
        return [self.recorded]

    def check_rows(self, n: int, index: pd.Index | None) -> None:
        """Check its length and its row labels, as any other column's are."""
        stand_in = np.zeros(len(self.recorded))
        column = stand_in if self.index is None else pd.Series(stand_in, self.index, name=self.name)
        read_vector(column, n, "outcome", index)

    def check(self, arm: Array, names: Sequence[str], adjusters: Adjusters) -> None:
        """Refuse, or warn of, an outcome that some arm cannot support."""

    def numbers(self, arm: Array, adjusters: Adjusters) -> Array:
        """Return a number per row, given each row's arm and a function for its covariates."""
        return self.recorded


def numbers_of(outcome: Outcome, arm: Array, adjusters: Adjusters) -> Array:
    """Return an outcome's numbers, checked, since the kind may be a user's own."""
    what = f"The result of {type(outcome).__name__}.numbers"
    numbers = read_numbers(outcome.numbers(arm, adjusters), len(arm), what)
    if outcome.is_risk and not np.array_equal(numbers, outcome.recorded):
        raise OptionError(f"{what} is not the 0 and 1 that were recorded. Set is_direct = False.")
    return numbers


def labels_of(*columns: Any) -> pd.Index | None:
    """Return the row labels of the first of some columns that has any."""
    return next((c.index for c in columns if isinstance(c, pd.Series | pd.DataFrame)), None)


def as_outcome(values: Any, what: str, n: int | None = None) -> Outcome:
    """Read plain numbers as an outcome, and pass any other kind on."""
    if isinstance(values, Outcome):
        return values
    values = as_pandas(values)
    remedy = "To model them, wrap it in Incomplete(...). The toolkit never drops rows for you."
    numbers = read_numbers(values, np.size(values) if n is None else n, what, missing=remedy)
    return Outcome(numbers, str(getattr(values, "name", None) or what), labels_of(values))


def read_outcome(values: ArrayLike | Outcome | None, trial: Sample) -> Outcome:
    """Check a study's outcome."""
    outcome = as_outcome(values, "outcome", len(trial))
    outcome.check_rows(len(trial), trial.index)
    return outcome


def read_target_outcome(values: Any, like: Outcome, target: Any) -> Array:
    """Check the target's own outcomes, which are NaN where unknown, against its table."""
    name = option("target_outcome")
    if target is None or not like.is_direct:
        raise OptionError(
            name
            + " needs a target's own rows, and an outcome that is not censored or a net benefit."
        )
    numbers = read_with_gaps(values, len(target), name, getattr(target, "index", None))
    known = ~np.isnan(numbers)
    if known.sum() < 2:
        raise ValueError(name + " is known for fewer than two rows. Check the column.")
    if like.is_share:
        remedy = "The trial's outcome is yes/no, so code it alike."
        reject_rows(
            known & (numbers != 0) & (numbers != 1),
            name,
            "value(s) other than 0 and 1",
            remedy,
            numbers,
        )
    return numbers
