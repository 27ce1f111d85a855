"""The ramp for several arms: a score per arm, and the arm with the highest."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate, combinations_with_replacement
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
from scipy.linalg import helmert

from itr_core.checks import Array
from learners.ramp.base import Problem, standardized
from learners.ramp.losses import SmoothedRamp
from learners.rules.arms import MultiArmRule
from learners.rules.finder import Rewards

if TYPE_CHECKING:
    import cvxpy as cp

_ROUNDING = 1e-7  # A standardized difference between arms below this is a solver's rounding.


@dataclass(frozen=True, kw_only=True)
class ArmsProblem(Problem):
    """Minimize ``cost @ (smax(f + regret / 2) - smax(f - regret / 2))``, plus the penalty.

    ``f`` holds a row's scores, which sum to zero, and ``regret`` what each arm loses against the
    row's best, scaled to at most 1. ``smax(z)`` is the least ``t + sum(pos(z - t)**2)``, a
    smooth maximum. Once the margins are wide the loss is the chosen arm's regret, and for two
    arms it is the paper's ramp. ``theta`` holds the scores' coefficients in Helmert's basis.
    """

    features: Array
    regret: Array
    patience: ClassVar[float] = 1e-5

    @classmethod
    def build(cls, rewards: Rewards, needed: Collection[str] = (), **objective: Any) -> ArmsProblem:
        """Pose the problem of picking the highest rewards."""
        values = rewards.values
        regret, stakes = values.max(axis=1, keepdims=True) - values, np.ptp(values, axis=1)
        features, scaling = standardized(rewards.covariates, rewards.weight, needed)
        scaling["free"] = np.repeat(scaling["free"], values.shape[1] - 1)
        return cls(
            features=features,
            regret=regret / np.where(stakes, stakes, 1)[:, None],
            label=values.argmax(axis=1),
            cost=stakes / stakes.sum(),
            arms=rewards.labels,
            **scaling,
            **objective,
        )

    @cached_property
    def basis(self) -> Array:
        """What turns a row of ``theta`` into a coefficient per arm."""
        return -helmert(len(self.arms)) / np.sqrt(2)

    @property
    def _ramp(self) -> SmoothedRamp:
        return cast(SmoothedRamp, self.loss)

    def per_arm(self, theta: Any) -> Any:
        """Return the standardized coefficients, the intercept and then the features by arms."""
        return theta.reshape((self.features.shape[1], len(self.basis)), order="C") @ self.basis

    def slopes(self, theta: Any) -> Any:
        """Return every arm's slopes, scaled to the length of their part of ``theta``."""
        return np.sqrt(2) * self.per_arm(theta)[1:].flatten(order="C")

    def _smooth_max(self, theta: Array, side: int) -> tuple[Array, Array]:
        """Return each row's smooth maximum and its gradient, which is a share per arm."""
        z = self.per_arm(self._ramp.zeta1 * theta).T @ self.features.T + side / 2 * self.regret.T
        # The least t is the largest of the candidates that k arms above it would give.
        sums = accumulate(_descending(z))
        t = reduce(np.maximum, ((total - 0.5) / k for k, total in enumerate(sums, 1)))
        above = np.maximum(z - t, 0)
        return t + np.sum(above**2, axis=0), 2 * above

    def _part(self, theta: Array, side: int) -> tuple[float, Array]:
        (value, shares), height = self._smooth_max(theta, side), 2 * side / self._ramp.zeta2
        gradient = ((self.basis @ shares) * self.cost) @ self.features
        return float(height * self.cost @ value), height * self._ramp.zeta1 * gradient.T.ravel()

    def convex(self, theta: Array) -> tuple[float, Array]:
        """Return the loss's convex part and its gradient."""
        return self._part(theta, 1)

    def concave(self, theta: Array) -> tuple[float, Array]:
        """Return the loss's concave part and its gradient."""
        return self._part(theta, -1)

    def curvature(self, theta: Array) -> Array:
        """Return the Hessian of the convex part."""
        active = self._smooth_max(theta, 1)[1] > 0
        contested = active.sum(axis=0) > 1
        active, rows, width = active[:, contested], self.features[contested], len(self.basis)
        cost = self.cost[contested] * 4 * self._ramp.zeta1**2 / self._ramp.zeta2
        totals, hessian = self.basis @ active, np.empty((self.size, self.size))
        for j, k in combinations_with_replacement(range(width), 2):
            inner = (self.basis[j] * self.basis[k]) @ active - totals[j] * totals[k] / active.sum(
                axis=0
            )
            hessian[j::width, k::width] = hessian[k::width, j::width] = (
                rows.T * (cost * inner)
            ) @ rows
        return hessian

    def expression(self, theta: cp.Expression) -> cp.Expression:
        """Return the convex part, in CVXPY; each row's ``t`` is a further variable."""
        import cvxpy as cp

        used = self.cost > 0
        cost, t = self.cost[used], cp.Variable(int(used.sum()))
        z = self._ramp.zeta1 * self.features[used] @ self.per_arm(theta) + self.regret[used] / 2
        above = sum(cost @ cp.square(cp.pos(z[:, k] - t)) for k in range(len(self.arms)))
        return 2 / self._ramp.zeta2 * (cost @ t + above)

    def risk(self, theta: Array) -> float:
        """Return the share of the cost that the rule loses."""
        chosen = np.argmax(self.features @ self.per_arm(theta), axis=1)
        return float(self.cost @ self.regret[np.arange(len(chosen)), chosen])

    def rows(self, rows: Array) -> ArmsProblem:
        """Keep some rows, on the same standardization."""
        parts = {
            name: getattr(self, name)[rows] for name in ("features", "regret", "label", "weight")
        }
        return replace(self, cost=self.cost[rows] / self.cost[rows].sum(), **parts)

    def spread(self, theta: Array) -> float:
        """Return the typical size of the scores."""
        return float(np.sqrt(self.cost @ np.ptp(self.features @ self.per_arm(theta), axis=1) ** 2))

    def direction(self, rng: np.random.Generator) -> Array:
        """Return a random mix of the rows."""
        mix = np.sqrt(self.cost)[:, None] * rng.standard_normal((len(self.cost), len(self.basis)))
        return (self.features.T @ mix).ravel()

    def in_user_units(self, theta: Any) -> tuple[Any, Any]:
        """Return each arm's intercept and slopes against the control's, for raw features."""
        count = len(self.arms)
        against = self.per_arm(theta) @ (np.eye(count)[:, 1:] - np.eye(count)[:, :1])
        if isinstance(against, np.ndarray):
            against = np.where(np.abs(against) < _ROUNDING, 0, against)
        slopes = np.diag(1 / self.scale) @ against[1:]
        return against[0] - self.center @ slopes, slopes

    def rule(self, theta: Array) -> MultiArmRule:
        """Return the rule, in the user's units."""
        intercept, slopes = self.in_user_units(theta)
        return MultiArmRule(
            self.encoding, self.arms, np.r_[0, intercept], np.c_[0 * self.scale, slopes]
        )


def _descending(table: Array) -> list[Array]:
    """Sort within each column. For a few long rows, exchanging whole rows beats NumPy's sort."""
    rows = list(table)
    for last in range(1, len(rows)):
        for k in range(last, 0, -1):
            rows[k - 1], rows[k] = (
                np.maximum(rows[k - 1], rows[k]),
                np.minimum(rows[k - 1], rows[k]),
            )
    return rows
