"""The weighted classification problem whose solution is the rule."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from itr_core.checks import Array
from itr_core.data.covariates import Sample
from itr_core.parallel import threads_for_blocks
from learners.ramp.base import Problem, standardized
from learners.rules.linear import LinearRule

if TYPE_CHECKING:
    import cvxpy as cp

_BLOCK = 8192
_WIDE = 20  # From this many coefficients on, picking rows costs less than multiplying them.


@dataclass(frozen=True, kw_only=True)
class RuleProblem(Problem):
    """Minimize ``cost @ loss(signed @ theta) + penalty(theta[1:])``.

    ``theta`` is the intercept and the slopes of the standardized features. A row of ``signed``
    is (1, features) times the row's ``label``, +1 or -1, so ``signed @ theta`` holds the margins.
    """

    signed: Array

    @classmethod
    def build(
        cls,
        sample: Sample,
        benefit: Array,
        scale_weight: Array,
        needed: Collection[str] = (),
        **objective: Any,
    ) -> RuleProblem:
        """Pose the problem of treating the rows whose weighted ``benefit`` is positive."""
        label, cost = np.where(benefit > 0, 1.0, -1.0), np.abs(benefit)
        signed, scaling = standardized(sample, scale_weight, needed)
        signed *= label[:, None]
        return cls(signed=signed, label=label, cost=cost / cost.sum(), **scaling, **objective)

    @cached_property
    def blocks(self) -> list[tuple[Array, Array]]:
        """The rows and their costs, in pieces that stay in the processor's cache."""
        starts = range(0, len(self.cost), _BLOCK)
        return [(self.signed[k : k + _BLOCK], self.cost[k : k + _BLOCK]) for k in starts]

    def convex(self, theta: Array) -> tuple[float, Array]:
        """Return the loss's convex part and, if it is smooth, its gradient."""
        total, gradient = 0.0, np.zeros(len(theta))
        for rows, cost in self.blocks:
            value, slope = self.loss.convex(rows @ theta)
            total += cost @ value
            if slope is not None:
                gradient += (cost * slope) @ rows
        return total, gradient

    def concave(self, theta: Array) -> tuple[float, Array]:
        """Return the loss's concave part and its gradient, the paper's ``sum(xi * du)``."""
        total, gradient = 0.0, np.zeros(len(theta))
        for rows, cost in self.blocks:
            value, slope = self.loss.subtracted(rows @ theta)
            total -= cost @ value
            gradient -= (cost * slope) @ rows
        return total, gradient

    def curvature(self, theta: Array) -> Array:
        """Return the Hessian of the convex part."""
        hessian = np.zeros((len(theta), len(theta)))
        with threads_for_blocks(len(self.cost), len(theta)):
            for rows, cost in self.blocks:
                bend = cost * self.loss.curvature(rows @ theta)
                if len(theta) >= _WIDE:  # Most rows lie off the curved part of the loss.
                    rows, bend = rows[bend > 0], bend[bend > 0]
                hessian += (rows.T * bend) @ rows
        return hessian

    def expression(self, theta: cp.Expression) -> cp.Expression:
        """Return the convex part, in CVXPY."""
        used = self.cost > 0
        return self.cost[used] @ self.loss.expression(self.signed[used] @ theta)

    def objective(self, theta: Array) -> float:
        """Return the penalized surrogate risk."""
        return float(self.cost @ self.loss(self.signed @ theta)) + self.penalized(theta)

    def spread(self, theta: Array) -> float:
        """Return the typical size of the scores."""
        return float(np.sqrt(self.cost @ (self.signed @ theta) ** 2))

    def direction(self, rng: np.random.Generator) -> Array:
        """Return a random mix of the rows."""
        return (np.sqrt(self.cost) * rng.standard_normal(len(self.cost))) @ self.signed

    def rule(self, theta: Array) -> LinearRule:
        """Return the rule, in the user's units."""
        return LinearRule.from_encoding(self.encoding, *self.in_user_units(theta))

    def scores(self, theta: Array) -> Array:
        """Return the rule's score for each row."""
        return self.label * (self.signed @ theta)

    def risk(self, theta: Array) -> float:
        """Return the weighted 0-1 risk: the share of the cost on the wrong side."""
        return float(self.cost @ ((self.scores(theta) > 0) != (self.label > 0)))

    def rows(self, rows: Array) -> RuleProblem:
        """Keep some rows, on the same standardization."""
        cost = self.cost[rows] / self.cost[rows].sum()
        signed = np.asfortranarray(self.signed[rows])
        return replace(
            self, signed=signed, label=self.label[rows], cost=cost, weight=self.weight[rows]
        )

    def charged(self, price: float) -> RuleProblem:
        """Take a shadow price, per unit of weight, off every row's benefit."""
        net = self.cost * self.label - price * self.weight
        if not price or np.abs(net).sum() < 1e-9:  # With equal benefits, nothing would be left.
            return self
        label = np.where(net > 0, 1.0, -1.0)
        signed = self.signed * (label * self.label)[:, None]
        return replace(self, signed=signed, label=label, cost=np.abs(net) / np.abs(net).sum())

    def through(self, point: Array) -> RuleProblem:
        """Hold the rule's boundary to a standardized point: recentre there, with no intercept."""
        signed = np.asfortranarray(self.signed - np.outer(self.label, np.r_[1.0, point]))
        center, free = self.center + self.scale * point, np.r_[False, self.free[1:]]
        return replace(self, signed=signed, center=center, free=free)

    def in_user_units(self, theta: Any) -> tuple[Any, Any]:
        """Return the intercept and slopes for raw features; ``theta`` may be a CVXPY expression."""
        slopes = theta[1:] / self.scale
        return theta[0] - self.center @ slopes, slopes
