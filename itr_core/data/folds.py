"""Dealing rows into folds."""

from __future__ import annotations

import numpy as np

from itr_core.checks import Array


def stratified_folds(
    strata: Array, n_folds: int, rng: np.random.Generator, draw_order: Array | None = None
) -> Array:
    """Give each row a fold, spreading every stratum evenly over the folds."""
    shuffled = rng.permutation(len(strata) if draw_order is None else draw_order)
    order = shuffled[np.argsort(strata[shuffled], kind="stable")]
    folds = np.empty(len(strata), dtype=int)
    folds[order] = np.arange(len(strata)) % n_folds
    return folds
