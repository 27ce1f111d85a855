"""Features for a smooth function of all the covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from itr_core.checks import Array


@dataclass(frozen=True)
class Kernel:
    """The leading features of a Gaussian kernel, by Nystrom's method."""

    centres: Array
    width: float
    transform: Array

    @classmethod
    def build(cls, centres: Array, width: float, count: int) -> Kernel:
        """Keep at most ``count`` features."""
        values, vectors = np.linalg.eigh(cls(centres, width, np.eye(len(centres)))(centres))
        kept = np.flatnonzero(values > 1e-5 * values[-1])[-count:]
        return cls(centres, width, vectors[:, kept] / np.sqrt(values[kept]))

    def __call__(self, Z: Array) -> Array:
        """Return the features of some rows."""
        middle = self.centres.mean(axis=0)  # From here, the squares lose no digits.
        points, centres = (Z - middle) / self.width, (self.centres - middle) / self.width
        closeness = points @ centres.T
        closeness -= np.einsum("ij,ij->i", points, points)[:, None] / 2
        closeness -= np.einsum("ij,ij->i", centres, centres) / 2
        return np.exp(closeness, out=closeness) @ self.transform


CENTRES = 60  # Rows that place the kernel.
_WIDTH = 0.9  # Per square root of the dimension: about the distance between two people.


@dataclass(frozen=True)
class Curves:
    """A kernel's features, centred and scaled."""

    kernel: Kernel
    center: Array
    scale: float

    @classmethod
    def of(cls, points: Array, centres: Array, dimension: int, count: int) -> Curves:
        """Make the features' variances sum to 1 over some standardized points."""
        kernel = Kernel.build(centres, _WIDTH * np.sqrt(dimension), count)
        features = kernel(points)
        return cls(kernel, features.mean(axis=0), np.sqrt(features.var(axis=0).sum()) or 1.0)

    @property
    def count(self) -> int:
        """The number of features."""
        return len(self.center)

    def __call__(self, points: Array) -> Array:
        """Return the features of some points."""
        return (self.kernel(points) - self.center) / self.scale
