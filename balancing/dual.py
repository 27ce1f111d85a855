"""Entropy weights by Newton's method on the K-dimensional dual.

The weights are ``w ∝ base * exp(gaps @ x)``, where ``x`` minimizes
``log sum(base * exp(gaps @ x)) + tolerance @ |x|``. The gradient of the first term is the
imbalance, so a converged ``x`` proves that the tolerance is feasible.
"""

from __future__ import annotations

import numpy as np

from itr_core.checks import Array
from itr_core.linalg import weighted_covariance
from itr_core.solving.newton import MANY_TERMS, newton_step, optimality_gap

_PILOT_ROWS = 30_000
_PRECISION = 1e-11
_NEAR = 0.8  # A term within this share of its tolerance is unlikely to bind after one step.


def tilt(logits: Array) -> tuple[Array, float]:
    """Return the softmax of ``logits`` and their log-sum-exp."""
    top = logits.max()
    weights = logits - top
    np.exp(weights, out=weights)
    total = weights.sum()
    weights /= total
    return weights, float(top + np.log(total))


def solve_dual(
    gaps: Array, tolerance: Array, log_base: Array, start: Array | None = None
) -> tuple[Array, Array] | None:
    """Return the weights and the dual point, or ``None`` if the iteration did not converge."""
    l1 = np.minimum(tolerance, 1e100)
    point = np.zeros(gaps.shape[1]) if start is None else start
    if start is None and len(gaps) > 3 * _PILOT_ROWS:
        # A thinned sample gets close for a fraction of the cost.
        rows = slice(None, None, len(gaps) // _PILOT_ROWS)
        pilot = solve_dual(np.asfortranarray(gaps[rows]), tolerance, log_base[rows])
        point = point if pilot is None else pilot[1]
    logits = log_base + gaps @ point
    weights, smooth = tilt(logits)
    # By weak duality, any feasible weights keep the dual objective above this.
    floor = log_base.min() - 1e-6
    previous, hessian = np.inf, np.empty(0)
    working = np.ones(len(point), dtype=bool)
    for _ in range(300):
        gradient = weights @ gaps
        error = optimality_gap(gradient, point, l1).max()
        if error <= _PRECISION or previous / 2 < error <= 20 * _PRECISION:
            return weights, point
        if smooth + l1 @ np.abs(point) < floor:
            return None
        # The Hessian costs the most, so it is kept for as long as it converges quickly.
        missed = (np.abs(gradient) > l1)[~working].any()
        if not hessian.size or missed or error > min(previous / 30, 1e-3):
            if len(point) >= MANY_TERMS:  # Most have slack, and can sit this step out.
                working = (point != 0) | (np.abs(gradient) >= _NEAR * l1)
            columns = gaps if working.all() else gaps[:, working]
            hessian = weighted_covariance(columns, weights, gradient[working])
            # Damping keeps the step finite when terms are collinear or the weights collapse.
            damping = 1e-14 * hessian.diagonal() + 1e-4 * min(error, 1.0) ** 2 + 1e-18
            hessian = hessian + np.diag(damping)
        previous = error
        step = np.zeros_like(point)
        step[working] = newton_step(hessian, gradient[working], point[working], l1[working])
        change = gaps @ step
        slope = gradient @ step + l1 @ (np.abs(point + step) - np.abs(point))
        rounding = 1e-14 * (1 + abs(smooth) + np.abs(point).max())
        for size in 0.5 ** np.arange(80):
            moved = logits + size * change
            weights, value = tilt(moved)
            rise = value - smooth + l1 @ (np.abs(point + size * step) - np.abs(point))
            if rise <= 1e-4 * size * slope + rounding:
                break
        else:
            return None
        point, logits, smooth = point + size * step, moved, value
    return None
