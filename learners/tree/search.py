"""The exact search. A tree of depth 2 needs only the summed rewards for each pair of answers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from itr_core.checks import Array
from learners.tree.cuts import Cuts

_BLOCK = 2048  # Rows that are summed at once.


class Split(NamedTuple):
    """A question's number, and the trees under its answers; a leaf is its arm's position."""

    question: int
    yes: Split | int
    no: Split | int


class Found(NamedTuple):
    """A tree, and its total over the first arm's, less the penalty of its splits."""

    value: float
    tree: Split | int


@dataclass(frozen=True)
class TreeSearch:
    """Seek the tree with the highest total of ``values``, less ``penalty`` for each split.

    ``weight`` is each row's share of the target, of which a leaf must hold ``least``.
    """

    cuts: Cuts
    values: Array
    weight: Array
    penalty: float
    least: float = 0.0

    @cached_property
    def channels(self) -> Array:
        """Each other arm's rewards over the first's, and then the weights if they are needed."""
        gains = (self.values[:, 1:] - self.values[:, :1]).T
        return np.ascontiguousarray(np.r_[gains, [self.weight]] if self.least else gains)

    def tables(self, rows: Array, channels: Array) -> Array:
        """Sum each channel over the rows that answer two questions with yes, for every two."""
        size, starts = self.cuts.yes.shape[1], [first for first, _ in self.cuts.edges.values()]
        upper = np.zeros((len(channels), size, size))
        for start in range(0, len(rows), _BLOCK):
            part = rows[start : start + _BLOCK]
            bins = np.ascontiguousarray(self.cuts.bins[part].T)
            repeated = np.tile(channels[:, part], len(bins))
            # One covariate at a time, against itself and the later ones, stays in the cache.
            for j, (low, high) in enumerate(pairwise([*starts, size])):
                cells = ((bins[j] - low) * size + bins[j:]).ravel()
                for total, channel in zip(upper, repeated, strict=True):
                    sums = np.bincount(cells, channel[: len(cells)], (high - low) * size)
                    total[low:high] += sums.reshape(-1, size)
        both = upper + upper.transpose(0, 2, 1)
        both[:, np.arange(size), np.arange(size)] /= 2
        return self.cuts.yes @ both @ self.cuts.yes.T

    def _worth(self, sums: Array) -> Array:
        """Return the value of the best arm for leaves with these sums."""
        worth = np.maximum(sums[0], 0)
        for arm in sums[1 : self.values.shape[1] - 1]:
            worth = np.maximum(worth, arm)
        return np.where(sums[-1] >= self.least - 1e-12, worth, -np.inf) if self.least else worth

    def _leaf(self, sums: Array) -> Found:
        return Found(
            float(self._worth(sums)), int(np.argmax(np.r_[0, sums[: self.values.shape[1] - 1]]))
        )

    def _stump(self, yes: Array, total: Array) -> Found:
        """Return the best tree of depth 1, given the sums under each question's yes."""
        worth = self._worth(yes) + self._worth(total[:, None] - yes) - self.penalty
        best, leaf = int(np.argmax(worth)), self._leaf(total)
        if worth[best] <= leaf.value:
            return leaf
        return Found(
            float(worth[best]),
            Split(best, self._leaf(yes[:, best]).tree, self._leaf(total - yes[:, best]).tree),
        )

    def _two_deep(self, both: Array, total: Array) -> Found:
        yes = np.einsum("kcc->kc", both)
        no, first_only = total[:, None] - yes, yes[:, :, None] - both
        mixed = self._worth(first_only)
        left = np.max(self._worth(both) + mixed, axis=1)
        right = np.max(self._worth(no[:, None, :] - first_only) + mixed, axis=0)
        worth = np.maximum(left - self.penalty, self._worth(yes)) + np.maximum(
            right - self.penalty, self._worth(no)
        )
        root = int(np.argmax(worth))
        sides = (
            self._stump(both[:, root], yes[:, root]),
            self._stump(yes - both[:, root], no[:, root]),
        )
        return max(
            self._stump(yes, total), self._joined(root, *sides), key=lambda found: found.value
        )

    def _joined(self, question: int, yes: Found, no: Found) -> Found:
        return Found(yes.value + no.value - self.penalty, Split(question, yes.tree, no.tree))

    def best(self, depth: int, rows: Array | None = None) -> Found:
        """Return the best tree of at most this depth, on some rows or on all."""
        rows = np.arange(len(self.values)) if rows is None else rows
        total = self.channels[:, rows].sum(axis=1)
        if not self.cuts.questions or not depth or not len(rows):
            return self._leaf(total)
        if depth == 1:
            bins, size = self.cuts.bins[rows].T, self.cuts.yes.shape[1]
            sums = [
                np.bincount(bins.ravel(), np.tile(each[rows], len(bins)), size)
                for each in self.channels
            ]
            return self._stump(np.array(sums) @ self.cuts.yes.T, total)
        whole = self.tables(rows, self.channels)
        best = self._two_deep(whole, total)
        held, inside = np.zeros_like(whole), np.zeros(len(rows), dtype=bool)
        for question in range(len(self.cuts.questions) if depth > 2 else 0):
            yes = self.cuts.answers(question, rows)
            if depth > 3:
                sides = self.best(depth - 1, rows[yes]), self.best(depth - 1, rows[~yes])
            else:  # One question's rows are mostly the last one's, so only the others are summed.
                if (inside & ~yes).any():
                    held, inside = np.zeros_like(whole), np.zeros_like(inside)
                held += self.tables(rows[yes & ~inside], self.channels)
                inside, own = yes, whole[:, question, question]
                sides = self._two_deep(held, own), self._two_deep(whole - held, total - own)
            best = max(best, self._joined(question, *sides), key=lambda found: found.value)
        return best

    def arms(self, tree: Split | int) -> Array:
        """Return the arm that a tree gives each row."""
        if not isinstance(tree, Split):
            return np.full(len(self.values), tree)
        yes = self.cuts.answers(tree.question, np.arange(len(self.values)))
        return np.where(yes, self.arms(tree.yes), self.arms(tree.no))
