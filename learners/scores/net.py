"""`NetBenefit`: an outcome less a weighted harm."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cache
from typing import Self

import pandas as pd
from numpy.typing import ArrayLike

from itr_core.checks import Array, check_number
from itr_core.data.outcome import Adjusters, Outcome, OutcomePart, Unobserved, as_outcome
from itr_core.display import decimal
from itr_core.errors import OptionError
from itr_core.message import option

_OTHER_WEIGHTS = (0, 0.25, 0.5, 2, 4)  # Times the user's: from ignoring the harm to four times it.


class NetBenefit(Outcome):
    """An outcome, with a harm that counts against it.

    The net is the outcome less ``weight`` times the harm or, with ``lower_is_better``, plus that.
    An analysis also gives both ``components``, and its verdict at other weights.

    Parameters
    ----------
    outcome : array of shape (n,), Survival or Incomplete
    harm : array of shape (n,), Survival or Incomplete
        More of it is worse. For a `Survival`, the harm is its event: the time lost to it, or with
        ``measure="probability"`` its risk by the horizon.
    weight : float, default 1.0
        What one unit of the harm costs, in the outcome's units. This is a judgment.

    Examples
    --------
    >>> stroke, bleed = pd.Series([1, 0, 0], name="stroke"), pd.Series([0, 1, 0], name="bleed")
    >>> NetBenefit(stroke, bleed, weight=0.5)
    NetBenefit(3 rows; the rate of stroke less 0.5 times the rate of bleed)
    """

    is_direct = False

    def __init__(
        self, outcome: ArrayLike | Outcome, harm: ArrayLike | Outcome, weight: float = 1.0
    ):
        self.outcome, self.harm = as_outcome(outcome, "outcome"), as_outcome(harm, "harm")
        if self.outcome.variants or self.harm.variants:
            raise OptionError("A NetBenefit cannot hold another. Add the harms up into one column.")
        if (count := len(self.harm.recorded)) != len(self.outcome.recorded):
            raise ValueError(
                f"harm has length {count} but outcome has {len(self.outcome.recorded)}. Give one "
                "value per row."
            )
        self.weight = check_number(option("harm_weight", text="weight"), weight, 0)
        super().__init__(self.outcome.recorded, self.outcome.name, self.outcome.index)
        self.is_share = self.is_risk = False

    @property
    def counts(self) -> dict[str, Array]:
        """The outcome's counts, and the harm's."""
        harms = self.harm.counts.items()
        return self.outcome.counts | {
            "harms" if name == "events" else f"harm {name}": rows for name, rows in harms
        }

    def tally(self, arm: Array, names: Sequence[str]) -> list[str]:
        """Count the outcome's events, and then the harm's."""
        harms = self.harm.tally(arm, names)
        return [*self.outcome.tally(arm, names), *["The harm:"] * bool(harms), *harms]

    @property
    def words(self) -> str:
        """What its mean is called."""
        times = f"{decimal(self.weight)} times " * (self.weight != 1)
        joint = "less" if self.sign > 0 else "plus"
        return f"{self.outcome.words} {joint} {times}{self.harm.as_harm().words}"

    @property
    def estimand(self) -> tuple[object, ...]:
        """What must be the same for another outcome's mean to be comparable."""
        return self.outcome.estimand, self.harm.estimand, self.sign * self.weight

    @property
    def methods(self) -> list[tuple[str, tuple[str, ...]]]:
        """How each part's numbers are made, and how they are weighed."""
        own = (
            f"One unit of the harm counted as {decimal(self.weight)} of the outcome; the two were "
            "also estimated apart, and the verdict was found again at other weights"
        )
        return list(dict.fromkeys([*self.outcome.methods, *self.harm.methods, (own, ())]))

    @property
    def parts(self) -> dict[str, OutcomePart]:
        """The outcome and the harm, and whatever guards either."""
        outcome = self.outcome
        parts = {
            "outcome": OutcomePart(outcome, outcome.words, self.sign),
            "harm": self.harm.as_harm(),
        }
        for name, each in ("outcome", outcome), ("harm", self.harm):
            for inner, part in each.parts.items():
                if part.outcome is not None:
                    parts[f"{name}_{inner}"] = part._replace(guards=part.guards and name)
        return parts

    @property
    def unobserved(self) -> dict[str, Unobserved]:
        """Either part that has gaps."""
        found = self.outcome.unobserved
        if self.harm.unobserved:
            found["harm"] = Unobserved(self.harm, -1, self.weight)
        return found

    @property
    def variants(self) -> dict[float, Outcome]:
        """The same at other weights, and itself."""
        others = {times * (self.weight or 1.0): copy.copy(self) for times in _OTHER_WEIGHTS}
        for weight, other in others.items():
            other.weight = weight
        return dict(sorted((others | {self.weight: self}).items()))

    def towards(self, sign: int) -> Self:
        """Return it with the direction that is better for the outcome."""
        turned = copy.copy(self)
        turned.sign, turned.outcome = sign, self.outcome.towards(sign)
        return turned

    def rows(self, rows: Array) -> Self:
        """Keep some rows."""
        part = super().rows(rows)
        part.outcome, part.harm = self.outcome.rows(rows), self.harm.rows(rows)
        return part

    def columns(self) -> list[Array]:
        """Return both parts' columns."""
        return [*self.outcome.columns(), *self.harm.columns()]

    def check_rows(self, n: int, index: pd.Index | None) -> None:
        """Check both parts' rows, against each other's labels if the covariates have none."""
        for part in self.outcome, self.harm:
            part.check_rows(n, self.index if index is None else index)

    def check(self, arm: Array, names: Sequence[str], adjusters: Adjusters) -> None:
        """Check both parts."""
        for part in self.outcome, self.harm:
            part.check(arm, names, adjusters)

    def numbers(self, arm: Array, adjusters: Adjusters) -> Array:
        """Return each row's net."""
        adjusters = cache(adjusters)
        harm, ceiling = self.harm.numbers(arm, adjusters), self.harm.as_harm().ceiling
        harm = harm if ceiling is None else ceiling - harm
        return self.outcome.numbers(arm, adjusters) - self.sign * self.weight * harm
