"""Ranking rows by what they hold, so that a random draw does not depend on how a file is sorted.

The ranks look random, and do not change with the covariates' units, names or order, or with the
spelling of levels, except between rows that nothing else tells apart.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from itr_core.checks import Array


def content_ranks(columns: Iterable[tuple[Array, Array]]) -> Array:
    """Rank rows from 0 by their values, with one rank for equal rows.

    Each column comes with a reference sample, and a value is known by how many of the reference lie
    on either side of it. Floats are numbers, and integers are the codes of levels.
    """
    placed = ordered = np.zeros(1, dtype=np.uint64)
    for values, reference in columns:
        codes, distinct = pd.factorize(values, sort=True, use_na_sentinel=False)
        reference = np.sort(reference)
        below = np.searchsorted(reference, distinct, "left")
        above = len(reference) - np.searchsorted(reference, distinct, "right")
        nearer = np.minimum(below, above) * (values.dtype.kind == "f")
        place = _hashed(nearer * (len(reference) + 1) + below + above)
        placed = placed + place[codes]  # A sum ignores the columns' order.
        ordered = _hashed(ordered + codes.astype(np.uint64))
    ranks = np.unique(placed, return_inverse=True)[1]
    return refined(ranks, ordered)


def refined(ranks: Array, *columns: Array) -> Array:
    """Break the ties of some ranks by each column in turn."""
    for column in columns:
        if are_distinct(ranks):
            break
        codes = np.unique(column, return_inverse=True)[1]
        ranks = np.unique(ranks * (codes.max() + 1) + codes, return_inverse=True)[1]
    return ranks


def are_distinct(ranks: Array) -> bool:
    """Tell whether no two rows share a rank."""
    return bool(ranks.max() == len(ranks) - 1)


def group_ranks(ranks: Array, groups: Array) -> Array:
    """Rank each row's group by its members' ranks, and not by its label."""
    keys = np.zeros(groups.max() + 1, dtype=np.uint64)
    np.add.at(keys, groups, _hashed(ranks + 1))
    return np.unique(keys[groups], return_inverse=True)[1]


def renumbered(codes: Array, order: Array) -> Array:
    """Number some groups from 0, as they first appear when the rows are taken in an order."""
    numbers = np.empty(len(codes), dtype=np.int64)
    numbers[order] = pd.factorize(codes[order])[0]
    return numbers


def _hashed(numbers: Array) -> Array:
    return pd.util.hash_array(numbers.astype(np.uint64))
