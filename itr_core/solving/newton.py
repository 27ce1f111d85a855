"""A Newton step under an L1 penalty, shared by the entropy dual and the lasso rule."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dposv

from itr_core.checks import Array

# From this many coordinates on, arithmetic costs more than the calls that would save some of it.
MANY_TERMS = 50
_EXCHANGES = 12  # They settle in about five rounds, or else cycle.


def solve_positive(matrix: Array, vector: Array) -> Array:
    """Solve a small positive definite system, with little call overhead."""
    _, solution, info = dposv(matrix, vector)
    return solution if info == 0 else np.linalg.lstsq(matrix, vector)[0]


def optimality_gap(gradient: Array, point: Array, l1: Array) -> Array:
    """Return how far each coordinate is from the optimality condition of ``f + l1 @ |x|``."""
    at_zero = np.maximum(np.abs(gradient) - l1, 0)
    return np.where(point == 0, at_zero, np.abs(gradient + np.copysign(l1, point)))


def newton_step(hessian: Array, gradient: Array, point: Array, l1: Array) -> Array:
    """Minimize ``gradient @ d + d @ hessian @ d / 2 + l1 @ |point + d|`` over the step ``d``.

    This is an active-set method. It solves for the nonzero coordinates with their signs held,
    stops where one of them reaches zero, and frees a zero coordinate whose gradient exceeds
    its penalty. Zeros in ``point + d`` are exact.
    """
    if not l1.any():
        return solve_positive(hessian, -gradient)
    if len(point) >= MANY_TERMS and (found := _exchanged(hessian, gradient, point, l1)) is not None:
        return found
    step, sign = np.zeros_like(point), np.sign(point)
    free = (point != 0) | (l1 == 0)
    for _ in range(20 * len(point) + 20):
        slope = gradient + hessian @ step
        active = np.flatnonzero(free)
        if len(active):
            penalized = slope[active] + l1[active] * sign[active]
            move = solve_positive(hessian[active][:, active], -penalized)
            shrinking = (move * sign[active] < 0) & (l1[active] > 0)
            reach = np.full(len(active), np.inf)
            reach[shrinking] = -(point + step)[active][shrinking] / move[shrinking]
            first = int(np.argmin(reach))
            step[active] += min(reach[first], 1.0) * move
            if reach[first] < 1:
                k = active[first]
                step[k], sign[k], free[k] = -point[k], 0, False
                continue
            slope = gradient + hessian @ step
        excess = np.where(free, 0, np.abs(slope) - l1)
        k = np.argmax(excess)
        if excess[k] <= 1e-13:
            break
        free[k], sign[k] = True, -np.sign(slope[k])
    return step


def _exchanged(hessian: Array, gradient: Array, point: Array, l1: Array) -> Array | None:
    """Find the same step by freeing and zeroing many coordinates at once, if that settles.

    This is the primal-dual active-set method, which needs far fewer factorizations but can cycle.
    """
    sign = np.sign(point)
    free = (point != 0) | (l1 == 0)
    for _ in range(_EXCHANGES):
        step = np.where(free, 0, -point)
        if free.any():
            slope = gradient + hessian @ step + l1 * sign
            step[free] = solve_positive(hessian[free][:, free], -slope[free])
        slope = gradient + hessian @ step
        leaving = free & (l1 > 0) & ((point + step) * sign < 0)
        entering = ~free & (np.abs(slope) - l1 > 1e-13)
        if not (leaving.any() or entering.any()):
            return step
        free ^= leaving | entering
        sign[entering] = -np.sign(slope[entering])
    return None
