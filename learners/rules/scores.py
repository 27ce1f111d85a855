"""What rules with a linear score per arm share: their printed card."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np

from itr_core.data.people import People
from learners.rules.file import SavableRule
from learners.rules.rounding import DIGITS, MOST_DIGITS
from learners.rules.words import Card

# The share of people for whom the printed steps may differ from the rule.
_MOST_DISAGREEMENT = 2e-3


class ScoreRule(SavableRule):
    """A rule whose `parameters` are an intercept and slopes."""

    def card(self) -> Card:
        """Return the rule as it is printed."""
        (intercept, slopes, _), used = self.parameters(), self.needed
        if slopes.ndim == 1:
            intercept, slopes = np.array([0, intercept]), np.c_[0 * slopes, slopes]
        rank = np.zeros(len(intercept))
        if self.goal and len(self.arms) > 2:
            rank = self.goal.costs(self.arms)
        slopes = slopes[np.isin(self.encoding.owners, used.names)]
        return Card(used, intercept, slopes, self.ranges, rank, self.digits)

    def steps(self, arms: Sequence[str]) -> list[str]:
        """Return the steps that apply the rule by hand, given the arms' names."""
        return self.card().steps(arms)

    def checked_on(self, samples: Sequence[People]) -> Self:
        """Print with as many digits as it takes for the steps to give these people their arms."""
        arms = [self.choose(sample) for sample, _ in samples]
        for digits in range(DIGITS, MOST_DIGITS + 1):
            self.digits = digits
            card = self.card()
            pairs = zip(samples, arms, strict=True)
            if all(
                weight @ (card.follow(each) != own) <= _MOST_DISAGREEMENT
                for (each, weight), own in pairs
            ):
                break
        return self
