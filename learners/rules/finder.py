"""The seam between estimating and deciding: covariates and rewards in, a rule out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from itr_core.checks import Array, aligned, read_numbers
from itr_core.data.covariates import Encoding, Sample, Table, read_covariates
from itr_core.data.people import People
from itr_core.frames import as_pandas
from learners.rules.base import Rule


@runtime_checkable
class Finder(Protocol):
    """What ``classifier=`` takes: a scikit-learn-style estimator that turns rewards into a rule.

    Attributes
    ----------
    rule_ : Rule
        After ``fit_rewards``, the rule found.
    """

    @property
    def rule_(self) -> Rule:
        """The rule found."""

    def fit_rewards(self, X: Any, rewards: Any) -> Self:
        """Seek the rule whose picks from ``rewards``, an array of rows by arms, sum highest."""


@dataclass(frozen=True)
class Budget:
    """The most to spend per person, on the target's rows with their weights.

    ``costs`` holds what each arm uses of it; any cost to the outcome is already off the rewards.
    With two arms, ``share`` is the largest share to treat.
    """

    share: float
    target: Sample
    weight: Array
    costs: Array = field(default_factory=lambda: np.array([0.0, 1.0]))

    def spent(self, arms: Array) -> float:
        """Return the mean cost of giving the target's rows these arms."""
        return float(self.weight @ self.costs[arms])

    def allows(self, arms: Array) -> bool:
        """Tell whether these arms for the target's rows are within the budget."""
        return self.spent(arms) <= self.share + 1e-12 * self.costs.max()


def least_price(scores: Array, budget: Budget, *, spend: bool = False) -> float:
    """Return the least shadow price, per unit of cost, at which the highest scores fit the budget.

    With ``spend`` it may be negative, so that none of the budget is left.
    """
    steps = np.diff(np.unique(budget.costs))
    reach = (np.ptp(scores) or 1.0) * 2 / steps.min(initial=np.inf)

    def chosen(charge: float, rows: Array | slice = slice(None)) -> Array:
        return np.argmax(scores[rows] - charge * budget.costs, axis=1)

    low, high = -reach * spend, reach
    if budget.allows(dear := chosen(low)):
        return 0.0
    cheap = chosen(high)
    for _ in range(36):
        # A row that has one arm at both ends has it all the way between.
        arms, rows = cheap.copy(), np.flatnonzero(dear != cheap)
        arms[rows] = chosen(middle := (low + high) / 2, rows)
        if budget.allows(arms):
            high, cheap = middle, arms
        else:
            low, dear = middle, arms
    return high + 1e-9 * reach  # The gap keeps a tie on its side in the user's units.


def price_to_next_change(scores: Array, costs: Array) -> float:
    """Return how much further a charge can rise before any row moves to a cheaper arm."""
    chosen = scores.argmax(axis=1)
    saving, lead = costs[chosen, None] - costs, scores.max(axis=1, keepdims=True) - scores
    return float(np.min(lead[saving > 0] / saving[saving > 0], initial=np.inf))


@dataclass(frozen=True)
class Rewards:
    """What each row gains under each arm. A rule's value is the sum of the entries it picks.

    ``weight`` is the share of the target that each row stands for. ``modelled`` says that the
    values are a model's, free of noise. ``target`` is the target's own rows.
    ``complexity_penalty`` is what each further term, step or leaf of a rule must add.
    ``held`` names covariates whose slopes must be 0, and ``prepared`` is what the finder made of
    its constraints beforehand. The toolkit's own finders take this in place of the bare array.
    """

    covariates: Sample
    values: Array
    weight: Array
    budget: Budget | None = None
    modelled: bool = False
    arms: tuple[object, ...] = ()
    target: People | None = None
    complexity_penalty: float = 0.0
    held: tuple[str, ...] = ()
    prepared: Any = None

    @classmethod
    def read(cls, X: Table, rewards: ArrayLike | Rewards, *, ties: bool = False) -> Rewards:
        """Check the arguments of ``fit_rewards``; ``ties`` lets every rule be as good."""
        if isinstance(rewards, Rewards):
            return rewards
        rewards = as_pandas(rewards)
        sample, table = read_covariates(X, "X"), np.asarray(rewards)
        if table.ndim != 2 or table.shape[1] < 2:
            raise ValueError(
                "rewards must have a row per row of X and a column for each of two or more arms; "
                f"got shape {table.shape}."
            )
        table = np.asarray(aligned(rewards, X, "rewards"))
        values = np.column_stack([read_numbers(arm, len(sample), "rewards") for arm in table.T])
        if not (stakes := np.ptp(values, axis=1)).any() and not ties:
            raise ValueError("rewards are equal across the arms in every row, so all rules tie.")
        arms = tuple(rewards.columns) if isinstance(rewards, pd.DataFrame) else ()
        return cls(sample, values, stakes / (stakes.sum() or 1), arms=arms)

    @property
    def benefit(self) -> Array:
        """What each row gains by treatment."""
        return self.values[:, 1] - self.values[:, 0]

    @property
    def per_person(self) -> Array:
        """The values per unit of weight."""
        weight = self.weight[:, None]
        return np.divide(self.values, weight, out=0 * self.values, where=weight > 0)

    @property
    def labels(self) -> tuple[object, ...]:
        """The arms' labels, or else their numbers."""
        return self.arms or tuple(range(self.values.shape[1]))

    @property
    def best_arm(self) -> int:
        """The best arm for everyone."""
        return int(np.argmax(self.values.sum(axis=0)))

    def total(self, arms: Array) -> float:
        """Return the value of giving each row an arm."""
        return float(self.values[np.arange(len(arms)), arms].sum())

    def charged(self, scores: Array) -> Array:
        """Take from each arm's score the least charge on its cost that keeps to any budget."""
        if (budget := self.budget) is None:
            return scores
        return scores - budget.costs * least_price(scores, replace(budget, weight=self.weight))

    def ranked_by(self, scores: Array) -> float:
        """Return the value of treating the highest scores, at the best threshold in the budget."""
        if scores.shape[1] > 2:
            return self.total(self.charged(scores).argmax(axis=1))
        score = scores[:, 1] - scores[:, 0]
        order = np.argsort(-score)
        ends = np.r_[np.diff(score[order]) < -1e-9 * np.abs(score).max(), True]  # Ties go together.
        if self.budget is not None:
            ends &= np.cumsum(self.weight[order]) <= self.budget.share + 1e-12
        return float(self.values[:, 0].sum() + np.cumsum(self.benefit[order])[ends].max(initial=0))

    def merged(self) -> Rewards:
        """Sum the rows whose covariates are the same. Every rule keeps its value."""
        pattern = self.covariates.patterns()
        first = np.unique(pattern, return_index=True)[1]
        values = np.column_stack([np.bincount(pattern, arm) for arm in self.values.T])
        if len(first) == len(pattern) or not np.ptp(values, axis=1).any():
            return self
        covariates, weight = self.covariates.rows(first), np.bincount(pattern, self.weight)
        return replace(self, covariates=covariates, values=values, weight=weight)

    def holding(self, kept: Sequence[str]) -> Rewards:
        """Hold the other covariates' slopes at 0. They are made constant, so rows can merge."""
        sample = self.covariates
        held = tuple(name for name in sample.encoding.names if name not in kept)
        values = sample.values | {name: np.zeros_like(sample.values[name]) for name in held}
        return replace(self, covariates=replace(sample, values=values, gaps={}), held=held)

    def within(self, may_have: Array) -> Rewards:
        """Make each arm that a row may not have worse than all that it may, by a typical stake."""
        stake = np.ptp(self.values, axis=1).sum() * self.weight[:, None]
        worst = np.min(self.values, axis=1, keepdims=True, where=may_have, initial=np.inf)
        return replace(self, values=np.where(may_have, self.values, worst - stake))

    def select(self, names: Sequence[str]) -> Rewards:
        """Keep some of the covariates."""
        return self.on(self.covariates.encoding.only(names))

    def on(self, encoding: Encoding) -> Rewards:
        """Give the rule these columns, which may be steps in the covariates."""
        budget = self.budget
        if budget is not None:
            budget = replace(budget, target=budget.target.select(encoding))
        target = self.target and self.target._replace(
            covariates=self.target.covariates.select(encoding)
        )
        return replace(
            self, covariates=self.covariates.select(encoding), budget=budget, target=target
        )
