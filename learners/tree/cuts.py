"""The questions that a tree may ask of each covariate."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from itr_core.checks import Array
from itr_core.data.covariates import Sample
from learners.rules.tree import Question

_EVERY_GROUP = 8  # Levels, up to which every way to part them in two is tried.


@dataclass(frozen=True)
class Cuts:
    """The ``questions``; each row's bin in each covariate; and which bins answer each with yes.

    Bins are numbered across the covariates, and ``yes`` is questions by bins. ``edges`` holds
    each covariate's first bin and, for a number, its cuts.
    """

    questions: list[Question]
    bins: Array
    yes: Array
    edges: dict[str, tuple[int, Array | None]]

    @classmethod
    def of(cls, sample: Sample, values: Array, count: int, rounded: bool = True) -> Cuts:
        """Place at most ``count - 1`` cuts on each number. ``values`` are the rows' rewards."""
        questions: list[Question] = []
        blocks: list[Array] = []
        edges: dict[str, tuple[int, Array | None]] = {}
        for j, column in enumerate(sample.encoding.columns):
            data, cuts = sample.values[column.name], None
            if column.levels is None:
                logged = column.log1p or column.name.startswith("log1p(")
                cuts = round_cuts(data, count, logged, leeway=1 / 3 if rounded else 0)
                own = [Question(j, float(cut)) for cut in cuts]
                yes = np.tri(len(cuts), len(cuts) + 1, dtype=bool)
            else:
                yes = _groups(data, len(column.levels), values)
                own = [
                    Question(j, levels=tuple(itertools.compress(column.levels, each)))
                    for each in yes
                ]
            if own:
                edges[column.name] = sum(block.shape[1] for block in blocks), cuts
                questions, blocks = questions + own, [*blocks, yes]
        empty = np.zeros((0, len(edges)), dtype=np.intp)
        return cls(questions, empty, block_diag(*blocks).astype(float), edges).extended(sample)

    def extended(self, sample: Sample) -> Cuts:
        """Add more rows."""
        bins = np.zeros((len(sample), len(self.edges)), dtype=np.intp)
        for j, (name, (first, cuts)) in enumerate(self.edges.items()):
            bins[:, j] = (
                sample.values[name] if cuts is None else np.searchsorted(cuts, sample.values[name])
            )
            bins[:, j] += first
        return replace(self, bins=np.r_[self.bins, bins])

    def answers(self, question: int, rows: Array) -> Array:
        """Return some rows' answers to one question."""
        own = self.yes[question].astype(bool)
        column = (
            np.searchsorted([first for first, _ in self.edges.values()], own.argmax(), "right") - 1
        )
        return own[self.bins[rows, column]]


def round_cuts(values: Array, count: int, logged: bool = False, *, leeway: float = 1 / 3) -> Array:
    """Return a cut between each two values if they are few, and else one near each quantile.

    That one may move ``leeway`` of the way to its neighbours, to find a round number.
    """
    ranked = np.sort(np.expm1(values).round(9) if logged else values)
    distinct = ranked[np.r_[True, ranked[1:] != ranked[:-1]]]
    if len(distinct) <= count:
        spans = zip(distinct[:-1], distinct[1:], strict=True)
    else:
        places = (np.arange(1, count) + np.array([[-1], [1]]) * leeway) * len(ranked) / count
        low, high = ranked[places.astype(int)]
        following = distinct[np.minimum(np.searchsorted(distinct, low, "right"), len(distinct) - 1)]
        low = np.minimum(low, distinct[-2])
        spans = zip(low, np.maximum(high, following), strict=True)
    cuts = np.unique([roundest(float(low), float(high)) for low, high in spans])
    return np.log1p(cuts) if logged else cuts


def roundest(low: float, high: float) -> float:
    """Return the number with the fewest digits from ``low`` up to, but not at, ``high``."""
    if high - low == 1 and low % 1 == 0:  # The commonest case: whole numbers.
        return low + 0.0
    top = math.floor(math.log10(high - low)) + 1
    for power, step in itertools.product((top, top - 1, top - 2), (10, 5, 2)):
        unit = step * 10.0 ** (power - 1)
        for count in (math.ceil(low / unit) - 1, math.ceil(low / unit)):
            if low <= (cut := round(count * unit, 1 - power)) < high:
                return cut + 0.0
    return low


def _groups(codes: Array, count: int, values: Array) -> Array:
    """Return the groups of levels to try, as masks. Many are first put in order of effect."""
    sizes = np.bincount(codes, minlength=count)
    seen = np.flatnonzero(sizes)
    if len(seen) <= _EVERY_GROUP:
        groups = (np.arange(1, 2 ** (len(seen) - 1))[:, None] >> np.arange(len(seen))) & 1 == 1
    else:
        means = (
            np.column_stack([np.bincount(codes, arm, count)[seen] for arm in values.T])
            / sizes[seen, None]
        )
        means -= means.mean(axis=1, keepdims=True)
        ranks = np.argsort(
            np.argsort(np.linalg.svd(means - means.mean(axis=0), full_matrices=False)[0][:, 0])
        )
        groups = ranks <= np.arange(len(seen) - 1)[:, None]
    masks = np.zeros((len(groups), count), dtype=bool)
    masks[:, seen] = np.where(
        groups.sum(axis=1, keepdims=True) > len(seen) / 2, groups == 0, groups
    )
    return masks
