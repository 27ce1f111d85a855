"""Relaxing only the terms that cannot be balanced, so that one far covariate costs no other."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from balancing.feasibility import MARGIN
from balancing.program import WeightProgram
from balancing.tuning import bootstrap_imbalance
from itr_core.checks import Array
from itr_core.errors import InputWarning, listing, warn

HELD = 0.02  # The tolerance of the other terms. Half of it must be feasible, to leave some room.
TIGHT = 0.05  # If every term can come this close, none needs relaxing.
_FRACTIONS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05)


def needs_relaxing(program: WeightProgram) -> bool:
    """Tell whether no tight common tolerance is feasible."""
    tight = np.full(len(program.gaps.names), TIGHT)
    if program.has_dual and program.try_newton(tight):
        return False
    return program.shortfall(tight).amount > MARGIN


def relaxed_tolerances(
    program: WeightProgram, newton: bool, rng: np.random.Generator, grid: Sequence[float] | None
) -> Array:
    """Return a tolerance per term, from any sorted ``grid`` as far as that reaches.

    Linear programs pick the covariates to set free, each time the one that binds most. Their
    terms then keep a common fraction of the imbalance that the other terms' weights leave. As in
    tuning, it is the fraction that best balances bootstrap samples.
    """
    gaps = program.gaps
    owners = np.array(
        [column or name for name, column in zip(gaps.names, gaps.columns, strict=True)]
    )

    def without(free: Sequence[str], held: float) -> Array:
        return np.where(np.isin(owners, free), np.inf, held)

    free: list[str] = []
    while (short := program.shortfall(without(free, HELD / 2))).amount > MARGIN:
        # A program with integer variables has no prices, so the widest gap stands in for them.
        prices = (
            short.prices if np.isfinite(short.prices).all() else np.abs(gaps.matrix.mean(axis=0))
        )
        free.append(pd.Series(prices).groupby(owners).sum().drop(free).idxmax())
    for name in free[:-1]:  # A later one may have been all the trouble.
        if (
            program.shortfall(without(rest := [n for n in free if n != name], HELD / 2)).amount
            <= MARGIN
        ):
            free = rest
    left = np.isin(owners, free) * np.abs(
        program.solve(without(free, HELD), newton).weights @ gaps.matrix
    )
    tolerances: list[Array] = []
    weights: list[Array] = []
    for fraction in _FRACTIONS:
        tolerance = _rounded_up(HELD + fraction * left, grid)
        found = program.try_newton(tolerance) if newton else None
        if found is None and weights and (newton or program.shortfall(tolerance).amount > 0):
            break
        tolerances.append(tolerance)
        weights.append((found or program.solve_feasible(tolerance)).weights)
    scores = bootstrap_imbalance(gaps.matrix, weights, rng, program.draw_order)
    best = tolerances[int(np.argmin(scores))]
    if grid is not None and (beyond := best > grid[-1]).any():
        warn(
            f"grid= was not used for {listing(np.array(gaps.names)[beyond].tolist())}: it ends at "
            f"{grid[-1]:g}, and their tolerances reach {best.max():.3g}. Extend it that far.",
            InputWarning,
        )
    return best


def _rounded_up(tolerance: Array, grid: Sequence[float] | None) -> Array:
    if grid is None:
        return tolerance
    place = np.minimum(np.searchsorted(grid, tolerance), len(grid) - 1)
    return np.maximum(np.array(grid)[place], tolerance)
