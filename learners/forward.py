"""Forward selection by weighted least squares, over a rule's covariates and steps in them."""

from __future__ import annotations

import numpy as np

from itr_core.checks import Array
from itr_core.data.covariates import Sample
from itr_core.linalg import column_scales

CHANCE = 8.0  # The least F ratio, over the rows, of a covariate that explains a guide.


class Candidates:
    """The candidates, by number: each covariate as it is, and then any steps.

    ``bins`` holds, for each number with steps, how many of its ``marks`` cuts each row is above.
    """

    def __init__(self, sample: Sample):
        self._design = sample.design()
        self._design -= self._design.mean(axis=0)
        self._design /= column_scales(self._design)
        self.widths = np.array([len(column.features) for column in sample.encoding.columns])
        self.n_lines, self._starts = len(self.widths), np.cumsum([0, *self.widths])
        self.bins, self.marks = np.empty((0, len(sample)), dtype=int), 1

    def sums(self, values: Array) -> Array:
        """Return the sum of each feature times some values."""
        return np.concatenate([values @ self._design, self._above(values)])

    def squares(self, weight: Array) -> Array:
        """Return each feature's weighted sum of squares."""
        lines = np.einsum("i,ij,ij->j", weight, self._design, self._design)
        return np.concatenate([lines, self._above(weight)])

    def _above(self, values: Array) -> Array:
        sums = [np.bincount(bins, values, self.marks + 1) for bins in self.bins]
        return np.cumsum(np.reshape(sums, (-1, self.marks + 1))[:, :0:-1], axis=1)[:, ::-1].ravel()

    def per_term(self, gains: Array) -> Array:
        """Add up the gains of each covariate's levels."""
        count = self._starts[-1]
        return np.concatenate([np.add.reduceat(gains[:count], self._starts[:-1]), gains[count:]])

    def features(self, term: int) -> Array:
        """Return a term's features, a row each."""
        if term < self.n_lines:
            return self._design[:, self._starts[term] : self._starts[term + 1]].T
        number, mark = self.place(term)
        return 1.0 * (self.bins[number : number + 1] > mark)

    def place(self, step: int) -> tuple[int, int]:
        """Return which number a step is in, and at which mark."""
        return divmod(step - self.n_lines, self.marks)


class Forward:
    """The fit of a ``guide``, rows by arms, on the ``chosen`` terms. ``weight`` sums to 1."""

    def __init__(self, terms: Candidates, guide: Array, weight: Array):
        self._terms, self._guide, self._weight = terms, guide, weight
        self._sizes = terms.squares(weight) - terms.sums(weight) ** 2
        self._restart([])
        self.total = self.unexplained

    def _restart(self, chosen: list[int]) -> None:
        self.chosen: list[int] = []
        self.fitted = np.tile(self._weight @ self._guide, (len(self._guide), 1))
        self._basis, self._left = np.ones((1, len(self._guide))), self._sizes.copy()
        for term in chosen:
            self.add(term)

    @property
    def unexplained(self) -> float:
        """The guide's variance around the fit."""
        return float(np.sum(self._weight @ (self._guide - self.fitted) ** 2))

    @property
    def by_chance(self) -> float:
        """The share of the guide's variance that a feature of pure noise would explain."""
        return float(self._weight @ self._weight) * self.unexplained / (self.total or 1)

    def add(self, term: int) -> None:
        """Take a term in, by Gram and Schmidt's method."""
        weight = self._weight
        self.chosen.append(term)
        for feature in self._terms.features(term):
            new = feature - (self._basis @ (weight * feature)) @ self._basis
            if (size := weight @ new**2) > 1e-9:
                new /= np.sqrt(size)
                self._basis = np.concatenate([self._basis, [new]])
                self._left -= self._terms.sums(weight * new) ** 2
                self.fitted += np.outer(new, (weight * new) @ self._guide)

    def gains(self) -> Array:
        """Return the share of the guide's variance that each further term would explain."""
        residual = (self._guide - self.fitted).T * self._weight
        if len(residual) == 2:  # The one arm's is minus the other's.
            residual = residual[1:] * np.sqrt(2)
        squares = sum(self._terms.sums(arm) ** 2 for arm in residual)
        gains = self._terms.per_term(squares / np.where(self._left > 1e-7, self._left, np.inf))
        return np.round(gains / (self.total or 1), 11)  # So a tie goes to the first, in any units.

    def move_cuts(self) -> None:
        """Move each earlier step to its best cut, given the other terms."""
        for step in [term for term in self.chosen[:-1] if term >= self._terms.n_lines]:
            self._restart([term for term in self.chosen if term != step])
            first = step - self._terms.place(step)[1]
            self.add(first + int(self.gains()[first : first + self._terms.marks].argmax()))
