"""What the d.c. algorithm asks of a problem, for two arms or for more."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from itr_core.checks import Array
from itr_core.data.covariates import Encoding, Sample
from learners.ramp.losses import Loss
from learners.ramp.penalties import Penalty
from learners.ramp.prepared import PreparedConstraints

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Minimize a loss, which is ``convex + concave``, plus a penalty, over coefficients ``theta``.

    The intercepts come first in ``theta``; those that are not ``free`` stay at zero. Per row,
    ``label`` is the best arm, ``cost`` what is at stake, and ``weight`` the share of the target
    that it stands for. ``center`` and ``scale`` standardize the features. ``prepared`` holds the
    same ``constraints``, if they were compiled for a quick search.
    """

    label: Array
    cost: Array
    weight: Array
    center: Array
    scale: Array
    free: Array
    encoding: Encoding
    loss: Loss
    penalty: Penalty
    constraints: Sequence[Callable[..., Any]] = ()
    prepared: PreparedConstraints | None = None
    arms: tuple[object, ...] = (0, 1)
    patience: ClassVar[float] = 0.0  # A fall in the objective too small to be worth another step.

    @property
    def size(self) -> int:
        """The number of coefficients, with the intercepts."""
        return len(self.free)

    def slopes(self, theta: Any) -> Any:
        """Return what the penalty acts on; ``theta`` may be a CVXPY expression."""
        return theta[1:]

    def penalized(self, theta: Array) -> float:
        """Return the penalty's value."""
        return self.penalty(self.slopes(theta))

    def strengths(self, kind: str) -> Array:
        """Return each coefficient's strength, if the penalty is of this kind."""
        is_slope = np.arange(self.size) >= len(self.arms) - 1
        return is_slope * (self.penalty.strength if self.penalty.kind == kind else 0.0)

    @property
    def separable(self) -> bool:
        """Whether `strengths` describes the penalty."""
        return self.penalty.kind == "ridge" or (
            self.penalty.kind == "lasso" and len(self.arms) == 2
        )

    def standardize(self, sample: Sample) -> Array:
        """Return another sample's features on this problem's scale."""
        width = len(self.arms) - 1
        return (sample.design() - self.center) / self.scale * self.free[width::width]

    def objective(self, theta: Array) -> float:
        """Return the penalized surrogate risk."""
        return self.convex(theta)[0] + self.concave(theta)[0] + self.penalized(theta)

    def convex(self, theta: Array) -> tuple[float, Array]:
        """Return the loss's convex part and, if it is smooth, its gradient."""
        raise NotImplementedError

    def concave(self, theta: Array) -> tuple[float, Array]:
        """Return the loss's concave part and its gradient."""
        raise NotImplementedError

    def curvature(self, theta: Array) -> Array:
        """Return the Hessian of the convex part."""
        raise NotImplementedError

    def expression(self, theta: cp.Expression) -> cp.Expression:
        """Return the convex part, in CVXPY."""
        raise NotImplementedError

    def risk(self, theta: Array) -> float:
        """Return the share of the cost that the rule loses."""
        raise NotImplementedError

    def rows(self, rows: Array) -> Problem:
        """Keep some rows, on the same standardization."""
        raise NotImplementedError

    def spread(self, theta: Array) -> float:
        """Return the typical size of the scores."""
        raise NotImplementedError

    def direction(self, rng: np.random.Generator) -> Array:
        """Return a random direction that does not depend on the columns' order or units."""
        raise NotImplementedError

    def in_user_units(self, theta: Any) -> tuple[Any, Any]:
        """Return the intercept and slopes for raw features; ``theta`` may be a CVXPY expression."""
        raise NotImplementedError

    def rule(self, theta: Array) -> Any:
        """Return the rule, in the user's units."""
        raise NotImplementedError


def standardized(
    sample: Sample, weight: Array, needed: Collection[str] = ()
) -> tuple[Array, dict[str, Any]]:
    """Return a column of ones beside the standardized features, and the fields that describe them.

    A feature that does not vary is not free, and its column is zero, unless a constraint may have
    ``needed`` its covariate: a rule that must bar the pregnant needs a slope for pregnancy even
    where no one is pregnant.
    """
    count = len(sample.encoding.features)
    rows = np.zeros((len(sample), count + 1), order="F")
    rows[:, 0] = 1
    center, scale, free = np.zeros(count), np.ones(count), np.ones(count + 1, dtype=bool)
    anchor, owners = np.argmax(weight), sample.encoding.owners
    for j, feature in enumerate(sample.features()):
        # Measured from one of its own values, a constant column is exactly zero.
        shifted = feature - float(feature[anchor])
        offset = weight @ shifted
        shifted -= offset
        variance = weight @ shifted**2
        center[j] = feature[anchor] + offset
        # Variation among rows with no weight to speak of is no variation.
        free[j + 1] = variance > 1e-8 * (shifted @ shifted) / len(shifted)
        if free[j + 1]:
            scale[j] = np.sqrt(variance)
            rows[:, j + 1] = shifted * (1 / scale[j])
        elif owners[j] in needed:
            free[j + 1], rows[:, j + 1] = True, shifted
    scaling = {"center": center, "scale": scale, "free": free}
    return rows, {**scaling, "weight": weight, "encoding": sample.encoding}
