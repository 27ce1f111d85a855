"""Choosing a few steps, such as ``age > 70``, where lines alone cannot follow the effect."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from itr_core.checks import Array
from itr_core.data.columns import Column, Step
from itr_core.data.covariates import Encoding
from itr_core.linalg import column_scales
from learners.rules.finder import Rewards
from learners.tree.cuts import roundest

MOST_STEPS = 3  # With more, the rule no longer fits on a card.
_SEARCHED = 5  # Numbers in which steps are sought: those that say most about the best arm.
# Where a cut may lie. The marks are just off the percentiles, which rounding could put in two rows.
_MARKS = (np.arange(2, 99) - 1e-4) / 100
_LEEWAY = 0.01  # The share of the target that a cut may pass, to reach a round number.
_PATIENCE = 2  # Terms to try past the best set: "in the middle" gains nothing from its first step.


class _Choice(NamedTuple):
    """Some terms, by their numbers, and the value of their rule less their price."""

    terms: list[int]
    value: float


def with_steps(rewards: Rewards, price: float) -> Encoding | None:
    """Return the lines and steps of a rule that beats lines alone, at ``price`` for each term.

    Terms enter one at a time, as they best predict each row's best arm by least squares, weighted
    by what is at stake. Each set is valued by the rule that follows that prediction.
    """
    net = rewards.charged(rewards.per_person)
    ceiling = rewards.total(net.argmax(axis=1))
    if rewards.budget is None and ceiling - 2 * price <= rewards.values.sum(axis=0).max():
        return None  # A step is of use only beside another term, since one line is one cut.
    terms = _Terms(rewards, net)
    lines = _forward(terms, rewards, price, ceiling, 0)
    if ceiling - 2 * price <= lines.value or not terms.find_steps():
        return None
    found = _forward(
        terms, rewards, price, ceiling, MOST_STEPS
    )  # It pays once more, for the search.
    if found.value <= lines.value + price or max(found.terms, default=0) < terms.n_lines:
        return None
    return terms.encoding(found.terms)


def _forward(terms: _Terms, rewards: Rewards, price: float, ceiling: float, steps: int) -> _Choice:
    """Add terms, of which some may be ``steps``, and return the best set on the way."""
    fit = _Fit(terms, [])
    best = _Choice([], rewards.ranked_by(fit.fitted))
    while len(fit.chosen) < len(best.terms) + _PATIENCE + (not best.terms):
        if ceiling - price * (len(fit.chosen) + 1) <= best.value:
            break
        gains = fit.gains()
        if sum(term >= terms.n_lines for term in fit.chosen) >= steps:
            gains = gains[: terms.n_lines]
        if gains.max() <= 1e-9:
            break
        fit.add(int(gains.argmax()))
        fit = fit.with_cuts_moved()
        if (value := rewards.ranked_by(fit.fitted) - price * len(fit.chosen)) > best.value:
            best = _Choice(list(fit.chosen), value)
    return best


class _Terms:
    """The candidates: each covariate as it is, and then each searched number's step at each mark.

    ``label`` marks each row's best arm, and ``stake`` is its share of all that is at stake.
    """

    def __init__(self, rewards: Rewards, net: Array):
        self._sample, self._weight = rewards.covariates, rewards.weight
        ranked = np.sort(net, axis=1)
        stake = rewards.weight * (ranked[:, -1] - ranked[:, -2])
        self.stake, self.label = (
            stake / (stake.sum() or 1),
            np.eye(net.shape[1])[net.argmax(axis=1)],
        )
        self._design = self._sample.design()
        self._design -= self.stake @ self._design
        self._design /= column_scales(self._design)
        sizes = [len(column.features) for column in self._sample.encoding.columns]
        self.n_lines, self._starts = len(sizes), np.cumsum([0, *sizes])
        self._searched: list[Column] = []
        self._cuts, self._bins = np.empty((0, len(_MARKS))), np.empty((0, len(net)), dtype=int)
        self.sizes = np.einsum("i,ij,ij->j", self.stake, self._design, self._design)

    def find_steps(self) -> bool:
        """Add the steps to the candidates, and tell whether there are any."""
        numbers = [c for c in self._sample.encoding.columns if not (c.levels or c.flags)]
        told = [self._told_by(self._sample.values[column.name]) for column in numbers]
        first = np.argsort(np.negative(told), kind="stable")[:_SEARCHED]
        self._searched = [numbers[j] for j in first if told[j] > 0]
        if not self._searched:
            return False
        values = [self._sample.values[column.name] for column in self._searched]
        self._cuts = np.array([_quantiles(each, self._weight, _MARKS) for each in values])
        self._bins = np.array([*map(np.searchsorted, self._cuts, values)])
        above = self._above(self.stake)
        self.sizes = np.r_[self.sizes, above * (1 - above)]
        return True

    def _told_by(self, values: Array) -> float:
        """Return the variance of the label between a number's bins; 0 if it has but two values."""
        centred = values - self._weight @ values
        spread = np.sqrt(self._weight @ centred**2)
        if not ((values > values.min()) & (values < values.max())).any():
            return 0.0
        bins = np.clip(centred * (3 / spread) + 8.01, 0, 15).astype(int)
        mass = np.bincount(bins, self.stake) + 1e-300
        sums = [np.bincount(bins, self.stake * arm) for arm in self.label.T]
        return float(sum(each @ (each / mass) - each.sum() ** 2 for each in sums))

    def _above(self, values: Array) -> Array:
        sums = [np.bincount(bins, values, len(_MARKS) + 1) for bins in self._bins]
        return np.cumsum(np.reshape(sums, (-1, len(_MARKS) + 1))[:, :0:-1], axis=1)[:, ::-1].ravel()

    def products(self, values: Array) -> Array:
        """Return every feature's weighted product with some values whose mean is 0."""
        weighted = self.stake * values
        return np.concatenate([weighted @ self._design, self._above(weighted)])

    def per_term(self, gains: Array) -> Array:
        """Add up the gains of each covariate's levels."""
        count = self._starts[-1]
        return np.concatenate([np.add.reduceat(gains[:count], self._starts[:-1]), gains[count:]])

    def features(self, term: int) -> Array:
        """Return a term's features, a row each."""
        if term < self.n_lines:
            return self._design[:, self._starts[term] : self._starts[term + 1]].T
        number, mark = divmod(term - self.n_lines, len(_MARKS))
        return 1.0 * (self._bins[number : number + 1] > mark)

    def alike(self, step: int) -> slice:
        """Return the steps in the same number."""
        first = step - (step - self.n_lines) % len(_MARKS)
        return slice(first, first + len(_MARKS))

    def encoding(self, terms: list[int]) -> Encoding:
        """Return the columns of some terms, with each cut at a round number."""
        whole = self._sample.encoding
        steps = []
        for term in (term for term in terms if term >= self.n_lines):
            number, mark = divmod(term - self.n_lines, len(_MARKS))
            column = self._searched[number]
            values = self._sample.values[column.name]
            steps.append(_rounded(column, values, self._weight, self._cuts[number, mark]))
        steps.sort(key=lambda step: (whole.columns.index(step.source), step.cut))
        lines = whole.only([whole.names[term] for term in terms if term < self.n_lines])
        # A covariate may already go by a step's name.
        return lines.adding(c for c in map(Step.column, steps) if c.name not in whole.features)


class _Fit:
    """The weighted least-squares fit of the label on the ``chosen`` terms, by Gram and Schmidt."""

    def __init__(self, terms: _Terms, chosen: list[int]):
        self._terms, self.chosen = terms, list[int]()
        self.fitted = np.tile(terms.stake @ terms.label, (len(terms.stake), 1))
        self._basis, self._left = np.ones((1, len(terms.stake))), terms.sizes.copy()
        for term in chosen:
            self.add(term)

    def add(self, term: int) -> None:
        terms, stake = self._terms, self._terms.stake
        self.chosen.append(term)
        for feature in terms.features(term):
            new = feature - (self._basis @ (stake * feature)) @ self._basis
            if (size := stake @ new**2) > 1e-9:
                new /= np.sqrt(size)
                self._basis = np.concatenate([self._basis, [new]])
                self._left -= terms.products(new) ** 2
                self.fitted += np.outer(new, (stake * new) @ terms.label)

    def gains(self) -> Array:
        """Return what each further term would explain."""
        terms = self._terms
        squares = sum(terms.products(arm) ** 2 for arm in (terms.label - self.fitted).T)
        gains = terms.per_term(squares / np.where(self._left > 1e-7, self._left, np.inf))
        return np.round(gains, 12)  # So that a tie goes to the first, whatever the units.

    def with_cuts_moved(self) -> _Fit:
        """Move each earlier step to its best cut, given the other terms."""
        fit = self
        for step in (term for term in self.chosen[:-1] if term >= self._terms.n_lines):
            alike, fit = (
                self._terms.alike(step),
                _Fit(self._terms, [t for t in fit.chosen if t != step]),
            )
            fit.add(alike.start + int(fit.gains()[alike].argmax()))
        return fit


def _quantiles(values: Array, weight: Array, marks: Array) -> Array:
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(weight[order]), marks * weight.sum())]]


def _rounded(column: Column, values: Array, weight: Array, cut: float) -> Step:
    """Return the step at the roundest number, in the user's units, that moves few people."""
    share = weight @ (values <= cut) / weight.sum()
    low, high = _quantiles(values, weight, np.clip([share - _LEEWAY, share + _LEEWAY], 0, 1 - 1e-9))
    low, high = min(low, cut), max(high, values[values > cut].min())
    if column.log1p or column.name.startswith("log1p("):
        raw = roundest(*(float(f"{end:.13g}") for end in np.expm1([low, high])))
        place = float(np.log1p(raw))
    else:
        place = roundest(float(low), float(high))
    return Step(column, place, (float(values.min()), float(values.max())))
