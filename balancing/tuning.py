"""Choosing the tolerance: the one whose weights also balance bootstrap samples best."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from balancing.feasibility import MARGIN, round_up
from balancing.program import Solution, WeightProgram
from itr_core.checks import Array
from itr_core.errors import OverlapWarning, listing, warn
from itr_core.parallel import threads_for_blocks

GRID = (0.0, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
DRAWS = 200
_EXTENSION = (1.05, 1.1, 1.25, 1.5, 2.0)
_BLOCK = 2048


@dataclass(frozen=True)
class Tuning:
    """The chosen tolerance, its solution, and a row of figures per grid value."""

    tolerance: float
    solution: Solution
    min_tolerance: float
    path: pd.DataFrame


def tune(
    program: WeightProgram, grid: Sequence[float], newton: bool, rng: np.random.Generator
) -> Tuning:
    """Solve along the grid, and keep the tolerance with the lowest bootstrap imbalance."""
    gaps = program.gaps.matrix
    ones = np.ones(gaps.shape[1])
    solved = _descend_grid(program, grid) if newton else {}
    smallest = 0.0
    if 0.0 not in solved:
        short = program.shortfall(0 * ones)
        smallest = short.amount
        if smallest > max(grid) + MARGIN:
            warn(
                f"No tolerance up to {max(grid):g} is feasible, so the grid was extended past "
                f"{smallest:.5g}. The trial is far from the target on "
                f"{listing(short.binding(program.gaps.names))}, and weights cannot close the gap.",
                OverlapWarning,
            )
            extension = [round_up(smallest * factor) for factor in _EXTENSION]
            solved = _descend_grid(program, extension) if newton else {}
            grid = [*grid, *extension]
    for value in grid:
        if value not in solved and value >= smallest - MARGIN:
            solved[value] = program.solve_feasible(value * ones, newton_failed=newton)
    values = sorted(solved)
    weights = [solved[value].weights for value in values]
    scores = bootstrap_imbalance(gaps, weights, rng, program.draw_order)
    best = values[int(np.argmin(scores))]
    figures = {
        "effective_size": [1 / (w @ w) for w in weights],
        "largest_weight": [w.max() for w in weights],
        "imbalance": [np.abs(w @ gaps).max() for w in weights],
        "score": scores,
    }
    path = pd.DataFrame(figures, index=values).reindex(pd.Index(sorted(grid), name="tolerance"))
    path.insert(0, "feasible", path.index.isin(values))
    path["chosen"] = path.index == best
    return Tuning(best, solved[best], smallest, path)


def _descend_grid(program: WeightProgram, grid: Sequence[float]) -> dict[float, Solution]:
    """Run Newton from loose to tight with warm starts, up to its first failure."""
    solved: dict[float, Solution] = {}
    start = None
    for value in sorted(grid, reverse=True):
        solution = program.try_newton(np.full(len(program.gaps.names), value), start)
        if solution is None:
            break
        solved[value], start = solution, solution.dual
    return solved


def bootstrap_imbalance(
    gaps: Array, weights: Sequence[Array], rng: np.random.Generator, order: Array | None = None
) -> Array:
    """Average the summed squared imbalance over bootstrap samples of half the trial.

    Every set of weights sees the same draws, and is renormalized within each. Draws are dealt
    to blocks of rows first, so memory does not grow with the trial.
    """
    n, count = gaps.shape
    starts = np.arange(0, n, _BLOCK)
    sizes = np.minimum(_BLOCK, n - starts)
    block_counts = rng.multinomial(max(n // 2, 1), sizes / n, size=DRAWS)
    sums = np.zeros((len(weights), DRAWS, count + 1))
    with threads_for_blocks(n, count):
        for start, size, draws in zip(starts, sizes, block_counts.T, strict=True):
            cells = np.repeat(np.arange(DRAWS) * size, draws) + rng.integers(size, size=draws.sum())
            counts = np.bincount(cells, minlength=DRAWS * size).reshape(DRAWS, size).astype(float)
            rows = slice(start, start + size) if order is None else order[start : start + size]
            block = np.c_[gaps[rows], np.ones(size)]
            for total, w in zip(sums, weights, strict=True):
                total += counts @ (block * w[rows, None])
    mass = sums[:, :, -1:]
    drawn = mass > 0  # A sample may hold only rows without weight; it has no imbalance to score.
    squares = (sums[:, :, :-1] / np.where(drawn, mass, 1)) ** 2
    return squares.sum(axis=(1, 2)) / drawn.sum(axis=(1, 2))
