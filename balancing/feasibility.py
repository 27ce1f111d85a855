"""Whether a tolerance can be met, decided by a linear program and never by a solver's failure."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from itr_core.checks import Array
from itr_core.errors import InfeasibleBalanceError, SolverFailedError, listing
from itr_core.message import option

MARGIN = 1e-9
_WORKING_ROWS = 1500


@dataclass(frozen=True)
class Shortfall:
    """How much every tolerance must grow, and each term's share in that (its dual value)."""

    amount: float
    prices: Array

    def binding(self, names: list[str]) -> list[str]:
        """Name the terms that bind, the most influential first."""
        order = np.argsort(-self.prices.round(9), kind="stable")
        return [names[k] for k in order if self.prices[k] > 1e-6]


def shortfall(gaps: Array, tolerance: Array) -> Shortfall:
    """Solve ``min t  s.t.  |w @ gaps| <= tolerance + t``, over weights that sum to 1.

    A solution needs only K + 1 rows, so the program is solved on a working set, and rows with
    a negative reduced cost are added until there are none.
    """
    from scipy.optimize import linprog

    n, count = gaps.shape
    limited = np.flatnonzero(np.isfinite(tolerance))
    prices = np.zeros(count)
    if not len(limited):
        return Shortfall(0.0, prices)
    rows = np.arange(0, n, max(1, n // _WORKING_ROWS))
    each = np.eye(len(limited))
    sides = np.r_[each, -each]
    for _ in range(200):
        # The variables are w, the imbalance and t, so that the dense block enters only once.
        block, size = gaps[np.ix_(rows, limited)].T, len(rows)
        result = linprog(
            c=np.r_[np.zeros(size + len(limited)), 1.0],
            A_ub=np.c_[np.zeros((len(sides), size)), sides, -np.ones(len(sides))],
            b_ub=np.tile(tolerance[limited], 2),
            A_eq=np.r_[
                np.r_[np.ones(size), np.zeros(len(limited) + 1)][None],
                np.c_[block, -each, np.zeros(len(limited))],
            ],
            b_eq=np.r_[1.0, np.zeros(len(limited))],
            bounds=[(0, None)] * size + [(None, None)] * len(limited) + [(0, None)],
            options={
                "presolve": False,
                "time_limit": 120,
                "primal_feasibility_tolerance": 1e-10,
                "dual_feasibility_tolerance": 1e-10,
            },
        )
        if not result.success:
            raise SolverFailedError(f"The feasibility program failed: {result.message}")
        upper, lower = np.split(-result.ineqlin.marginals, 2)
        prices[limited] = upper - lower
        reduced = gaps @ prices - result.eqlin.marginals[0]
        reduced[rows] = 0
        if result.fun <= 0 or reduced.min() > -1e-10:
            return Shortfall(max(float(result.fun), 0.0), np.abs(prices))
        best = np.argpartition(reduced, min(_WORKING_ROWS // 5, n - 1))[: _WORKING_ROWS // 5]
        rows = np.union1d(rows, best)
    raise SolverFailedError("The feasibility program did not finish in 200 rounds.")


def round_up(value: float) -> float:
    """Round up to five digits, so that a printed tolerance is itself feasible."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 4)
    return float(f"{math.ceil(value / unit) * unit:.5g}")


def infeasible(
    names: list[str], tolerance: Array, short: Shortfall, smallest: float, constrained: bool
) -> InfeasibleBalanceError:
    """Explain an infeasible request."""
    binding = short.binding(names)
    common = bool(np.all(tolerance == tolerance[0]))
    request = f"tolerance {tolerance[0]:g}" if common else "these tolerances"
    remedy = (
        f"Use a tolerance of at least {round_up(smallest):g}"
        if common
        else f"Add at least {round_up(short.amount):g} to the tolerances"
    )
    return InfeasibleBalanceError(
        f"Balance is infeasible: no weights meet {request}"
        f"{' under your constraints' if constrained else ''}. The smallest feasible tolerance is "
        f"{smallest:.5g} target standard deviations, and the terms that bind are "
        f"{listing(binding, 12)}. {remedy}, use "
        + option("tolerance", "auto")
        + ", balance fewer terms, or "
        "narrow the target to people like those in the trial.",
        smallest,
        binding,
    )
