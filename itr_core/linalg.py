"""Small pieces of linear algebra that several layers use."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from itr_core.checks import Array
from itr_core.parallel import threads_for_blocks

_BLOCK = 2048  # Rows at a time, so that a block stays in the processor's cache.


def weighted_covariance(matrix: Array, weights: Array, mean: Array) -> Array:
    """Return the covariance of the columns, in blocks that stay in the processor's cache."""
    total = np.zeros((matrix.shape[1],) * 2)
    with threads_for_blocks(*matrix.shape):
        for start in range(0, len(matrix), _BLOCK):
            block = matrix[start : start + _BLOCK] - mean
            block *= np.sqrt(weights[start : start + _BLOCK, None])
            total += block.T @ block
    return total


def column_scales(design: Array) -> Array:
    """Return each column's standard deviation, or infinity for a constant column."""
    return np.where(np.ptp(design, axis=0) > 0, design.std(axis=0), np.inf)


def backtrack(loss: Callable[[Array], float], point: Array, step: Array) -> Array:
    """Halve a step until it does not raise the loss."""
    start = loss(point)
    for _ in range(12):
        if loss(point + step) <= start:
            return step
        step = step / 2
    return 0 * step


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """Return ``matrix.T @ diag(weights) @ matrix``, for nonnegative weights."""
    return weighted_covariance(matrix, weights, np.zeros(matrix.shape[1]))


def cluster_moves(scaled: Array, solved: Array, root: Array, error: Array, cluster: Array) -> Array:
    """Return for each row how far its whole cluster has moved a regression's coefficients.

    ``scaled`` is the features times the ``root`` of each row's information, ``solved`` the features
    times the coefficients' covariance, and ``error`` the weighted residuals.
    """
    moves, sizes = np.empty_like(solved), np.bincount(cluster)
    order = np.argsort(cluster, kind="stable")
    for size in np.unique(sizes):  # Clusters of one size are solved together.
        rows = order[sizes[cluster[order]] == size].reshape(-1, size)
        own, gain = scaled[rows], (solved[rows] * root[rows, None]).transpose(0, 2, 1)
        errors = (error[rows] / np.maximum(root[rows], 1e-150))[:, :, None]
        # The same solution from the smaller of two systems: in the rows, or in the features.
        if size <= scaled.shape[1]:
            move = gain @ np.linalg.solve((1 + 1e-6) * np.eye(size) - own @ gain, errors)
        else:
            move = np.linalg.solve((1 + 1e-6) * np.eye(scaled.shape[1]) - gain @ own, gain @ errors)
        moves[rows] = move.transpose(0, 2, 1)
    return moves
