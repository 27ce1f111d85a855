"""Steps, bends and two-way steps: the shapes, other than lines, that an effect may take.

There are thousands, and each has its share of the prior, which pays for the search. Only those
that the data make likeliest are carried into the average; the others would add almost nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from itr_core.checks import Array

# How a number acts, a priori.
LINE, _STEP, _BEND = 0.5, 0.3, 0.2
_TWO_WAY = 0.15  # The prior chance that a term is a step in two covariates at once.
_QUANTILES = np.arange(2, 31) / 32  # Where a step may lie.
_KNOTS = [4, 9, 14, 19, 24]  # Of those, where a bend may lie: about the sextiles.
_COARSE = np.arange(2, 27, 4)  # And where a two-way step may: the octiles.
_SIDES = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])  # A bend rises above, below, or both.
_FAR = 2.5  # Standard deviations, past which a bend is flat, so that outliers do not steer it.
_PAIRED = 6  # A two-way step shows in each feature alone, so only the likeliest few are paired.
_KEPT = (24, 12, 6)  # Shapes kept at first, then after the likeliest term is taken out, and so on.


class Shapes(NamedTuple):
    """Some shapes, a row each, and the ``prior`` of each feature's line and then of each shape.

    A step is 1 where both its ``features`` lie on their ``sides`` (1 is above) of their ``cuts``,
    and else -1; a one-way step names its feature twice. Where ``scale`` is above 0, the shape is
    instead a bend at the cut, and its ``sides`` are its slopes above and below.
    """

    features: Array
    cuts: Array
    sides: Array
    scale: Array
    prior: Array

    def __call__(self, points: Array) -> Array:
        """Return each shape's value in some rows."""
        terms = np.empty((len(points), len(self.scale)), order="F")
        for k, (at, cuts, sides, scale) in enumerate(
            zip(*(p.tolist() for p in self[:4]), strict=True)
        ):
            first, second = points[:, at[0]], points[:, at[1]]
            if scale:
                terms[:, k] = _bend(first, cuts[0], *sides) / scale
            else:
                inside = ((first > cuts[0]) == sides[0]) & ((second > cuts[1]) == sides[1])
                terms[:, k] = 2.0 * inside - 1
        return terms


def _bend(values: Array, knot: Array | float, above: Array | float, below: Array | float) -> Array:
    past = np.minimum(np.maximum(values, -_FAR), _FAR) - knot
    return above * np.maximum(past, 0) - below * np.minimum(past, 0)


class ShapeSearch:
    """Finds the likeliest shapes, by each one's Bayes factor when it is alone.

    ``points`` are the trial's features, of which ``numeric`` marks those with over two values.
    ``chance`` is each one's prior chance to be the feature of a term. ``owner`` numbers its
    covariate, or is negative if it may not be paired. ``information`` is each row's.
    """

    def __init__(
        self, points: Array, numeric: Array, owner: Array, chance: Array, information: Array
    ):
        self._points, self._owner, self._chance = points, owner, chance
        self._information, self._at = information, np.flatnonzero(numeric)
        values = np.ascontiguousarray(points[:, self._at].T)
        ranked = np.sort(values, axis=1)
        below_top = np.max(ranked, axis=1, where=ranked < ranked[:, -1:], initial=-np.inf)
        cuts = np.minimum(
            ranked[:, (_QUANTILES * (len(points) - 1)).astype(int)], below_top[:, None]
        )
        self._cuts, count = cuts, len(_QUANTILES) + 1
        self._bins = np.array(
            [count * j + np.searchsorted(cuts[j], each) for j, each in enumerate(values)], dtype=int
        ).reshape(values.shape)
        mass = self._by_bin(information)
        middles = self._by_bin(information * values) / np.maximum(mass, 1e-300)
        knots, sides = (
            np.repeat(cuts[:, _KNOTS], len(_SIDES), axis=1),
            np.tile(_SIDES, (len(_KNOTS), 1)),
        )
        bends = _bend(middles[:, None], knots[:, :, None], sides[:, :1], sides[:, 1:])
        steps = np.broadcast_to(1 - 2 * np.tri(count - 1, count), (len(cuts), count - 1, count))
        # Each shape as a value per bin, centred: numbers by shapes by bins.
        table = np.concatenate([steps, bends], axis=1)
        table -= table @ mass[:, :, None] / information.sum()
        self._size = (table**2 @ mass[:, :, None])[:, :, 0]
        scale = np.sqrt(self._size / information.sum())
        flat = scale < 1e-3
        scale[:, : count - 1] = 0
        unit = np.where(flat | (scale == 0), 1, scale)
        self._table, self._size = table / unit[:, :, None], self._size / unit**2
        prior = np.c_[
            _STEP * _shared(cuts), _BEND / len(_SIDES) * _shared(cuts[:, _KNOTS]).repeat(3, axis=1)
        ]
        self._one_way = Shapes(
            np.repeat(self._at, 2 * table.shape[1]).reshape(-1, 2),
            np.c_[cuts, knots].repeat(2).reshape(-1, 2),
            np.tile(np.r_[np.ones((count - 1, 2)), sides], (len(cuts), 1)),
            scale.ravel(),
            ((1 - _TWO_WAY) * chance[self._at, None] * prior * ~flat).ravel(),
        )
        self._line_prior = (1 - _TWO_WAY) * chance * np.where(numeric, LINE, 1)

    def _by_bin(self, values: Array) -> Array:
        shape = len(self._bins), len(_QUANTILES) + 1
        every = np.broadcast_to(values, self._bins.shape).ravel()
        return np.bincount(self._bins.ravel(), every, shape[0] * shape[1]).reshape(shape)

    def run(self, scores: Array, spread: float) -> Shapes:
        """Search, given each row's score for each code of the arms, and a term's prior spread."""
        points, information = self._points, self._information
        means = information @ points / information.sum()
        sizes = information @ points**2 - means**2 * information.sum()
        scores = scores - np.outer(information, scores.sum(axis=0) / information.sum())

        def weigh(prior: Array, squared: Array, size: Array) -> Array:
            shrunk = 1 + spread**2 * np.maximum(size, 0)
            factor = (spread**2 * squared / shrunk - scores.shape[1] * np.log(shrunk)) / 2
            return factor + np.log(prior, out=np.full(len(prior), -np.inf), where=prior > 0)

        kept: dict[tuple[float, ...], tuple[Array, ...]] = {}
        for count in _KEPT:
            lines = weigh(self._line_prior, np.sum((points.T @ scores) ** 2, axis=1), sizes)
            sums = np.stack([self._by_bin(each) for each in scores.T], axis=2)
            squared = np.sum((self._table @ sums) ** 2, axis=2)
            alone = weigh(self._one_way.prior, squared.ravel(), self._size.ravel())
            best = lines.copy()
            best[self._at] = np.maximum(lines[self._at], alone.reshape(squared.shape).max(axis=1))
            pairs, *evidence = self._two_way(best, scores)
            shapes = Shapes(*map(np.concatenate, zip(self._one_way, pairs, strict=True)))
            weights = np.r_[alone, weigh(pairs.prior, *evidence)]
            order = _highest(weights, sum(_KEPT))
            keys = np.c_[
                shapes.features[order], shapes.cuts[order], shapes.sides[order], shapes.scale[order]
            ]
            fresh = [
                (key, k)
                for key, k in zip(map(tuple, keys.tolist()), order, strict=True)
                if key not in kept
            ]
            kept |= {key: tuple(part[k] for part in shapes) for key, k in fresh[:count]}
            term = points[:, np.argmax(lines)]
            if len(order) and weights[order[0]] > lines.max():
                term = Shapes(*(part[order[:1]] for part in shapes))(points)[:, 0]
            term = term - information @ term / information.sum()
            scores = scores - np.outer(
                information * term, term @ scores / (information @ term**2 + spread**-2)
            )
        parts = zip(*kept.values(), strict=True) if kept else (part[:0] for part in shapes)
        found = Shapes(*map(np.array, parts))
        return found._replace(prior=np.r_[self._line_prior, found.prior])

    def _two_way(self, weights: Array, scores: Array) -> tuple[Shapes, Array, Array]:
        """Return the two-way steps of the likeliest features, with squared scores and sizes."""
        points, information, total = self._points, self._information, self._information.sum()
        chosen = np.sort(_highest(np.where(self._owner < 0, -np.inf, weights), _PAIRED))
        places = dict(zip(self._at.tolist(), self._cuts[:, _COARSE], strict=True))
        own = [
            np.unique(places[j]) if j in places else points[:, j].min(keepdims=True)
            for j in chosen.tolist()
        ]
        counts = np.array([len(each) for each in own], dtype=int)
        at, cuts = np.repeat(chosen, counts), np.concatenate([[], *own])
        chance = self._chance[at] / np.repeat(2 * counts, counts)
        above = (points[:, at] > cuts).astype(float)
        first, second = np.nonzero(self._owner[at][:, None] < self._owner[at])

        def quadrants(values: Array) -> Array:
            both, one = ((above.T * values) @ above)[first, second], values @ above
            one, other = one[first], one[second]
            return np.concatenate(
                [both, one - both, other - both, values.sum() - one - other + both]
            )

        inside = quadrants(information)
        pairs = np.tile(np.c_[first, second], (4, 1))
        sides = np.repeat([[1.0, 1.0], [1.0, 0.0], [0.0, 1.0], [0.0, 0.0]], len(first), axis=0)
        size = 4 * inside * (1 - inside / total)
        prior = 2 * _TWO_WAY * chance[pairs[:, 0]] * chance[pairs[:, 1]] * (size > 1e-9 * total)
        squared = np.sum([4 * quadrants(each) ** 2 for each in scores.T], axis=0)
        return Shapes(at[pairs], cuts[pairs], sides, np.zeros(len(pairs)), prior), squared, size


def _shared(cuts: Array) -> Array:
    """Share a prior of 1 between each row's distinct cuts."""
    distinct = np.diff(cuts, axis=1, prepend=-np.inf) > 0
    return distinct / distinct.sum(axis=1, keepdims=True)


def _highest(weights: Array, count: int) -> Array:
    """Return where the highest finite weights stand, from the highest down."""
    some = (
        np.argpartition(-weights, count)[:count]
        if len(weights) > count
        else np.arange(len(weights))
    )
    some = some[np.argsort(-weights[some], kind="stable")]
    return some[np.isfinite(weights[some])]
