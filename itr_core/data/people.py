"""`People`: some rows, and the share of the target that each stands for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from itr_core.checks import Array
from itr_core.data.covariates import Sample

_FINEST = 10  # The smallest weight may be this many counts, as 2 is among weights of 2 and 3.
# Counts are written out up to this many rows, or five times the table's. Beyond that they are
# treated as any survey's weights, which differs from repeated rows only by chance.
_MOST_ROWS = 20_000


class People(NamedTuple):
    """Some rows, and the share of the target that each stands for."""

    covariates: Sample
    weight: Array

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        """Take rows in proportion to their weights, at even intervals to leave little to chance."""
        order = self.covariates.draw_order
        return self.covariates.rows(order[_spaced(self.weight[order], size, rng)])

    def rows_for(self, size: int, rng: np.random.Generator) -> Array:
        """Return the positions of such a draw, made after shuffling the rows."""
        order = self.covariates.draw_order[rng.permutation(len(self.weight))]
        return order[_spaced(self.weight[order], size, rng)]

    def in_draw_order(self) -> People:
        """Return the same people, in the order in which a random draw meets them."""
        return self if self.covariates.ranks is None else self.copies(self.covariates.draw_order)

    def evenly(self, rows: Array) -> People:
        """Return some rows, with equal weights."""
        return People(self.covariates.rows(rows), np.full(len(rows), 1 / len(rows)))

    def copies(self, rows: Array) -> People:
        """Return every row once or more, with its weight shared between its copies."""
        return People(self.covariates.rows(rows), self.weight[rows] / np.bincount(rows)[rows])


def _spaced(weight: Array, size: int, rng: np.random.Generator) -> Array:
    marks = (np.arange(size) + rng.random()) / size * weight.sum()
    return np.minimum(np.searchsorted(np.cumsum(weight), marks, side="right"), len(weight) - 1)


def count_unit(weight: Array) -> float | None:
    """Return the weight of one person, if every weight is a whole number of them."""
    positive = weight[weight > 0]
    for parts in range(1, _FINEST + 1):
        counts = positive * (parts / positive.min())
        if counts.max() < 1e6 and np.abs(counts - counts.round()).max() < 1e-7:
            return float(positive.min() / parts)
    return None


def counts_of(weight: Array) -> Array | None:
    """Return weights as counts of people, if they are such and few enough to write out."""
    unit = count_unit(weight)
    if unit is None or weight.sum() / unit > max(_MOST_ROWS, 5 * len(weight)):
        return None
    return np.rint(weight / unit).astype(int)
