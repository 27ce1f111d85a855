"""Weighted means and standard deviations that merge across chunks."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from itr_core.checks import Array
from itr_core.data.people import count_unit
from itr_core.data.terms import Term


@dataclass
class Moments:
    """Running moments of named terms. A term that a chunk lacks is zero there.

    ``unit`` is the weight of one person, if the weights count people.
    """

    rows: int = 0
    total: float = 0.0
    total_squared: float = 0.0
    unit: float | None = None
    mean: dict[str, float] = field(default_factory=dict)
    spread: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, terms: Iterable[Term], weight: Array) -> Moments:
        """Measure terms under weights that need not sum to 1."""
        result = cls(len(weight), float(weight.sum()), float(weight @ weight), count_unit(weight))
        anchor = int(np.argmax(weight))
        work = np.empty(len(weight))
        for name, _, values in terms:
            if name in result.mean:
                raise ValueError(f"Two balance terms are named {name!r}. Rename that column.")
            with np.errstate(over="ignore", invalid="ignore"):
                # Measured from one of its own values, a constant term has a spread of exactly 0.
                origin = float(values[anchor])
                np.subtract(values, origin, out=work)
                shift = float(weight @ work) / result.total
                work -= shift
                spread = float(weight @ np.square(work, out=work))
            if not math.isfinite(spread):
                raise ValueError(f"The term {name!r} overflows. Rescale it or lower moments.")
            result.mean[name], result.spread[name] = origin + shift, spread
        return result

    def merge(self, other: Moments) -> Moments:
        """Combine two disjoint sets of rows, by the pairwise update that avoids cancellation."""
        total = self.total + other.total
        result = Moments(self.rows + other.rows, total, self.total_squared + other.total_squared)
        units = np.array([each.unit or np.nan for each in (self, other) if each.total])
        result.unit = count_unit(units) if len(units) and np.isfinite(units).all() else None
        share = other.total / total if total else 0.0
        for name in {**self.mean, **other.mean}:
            gap = other.mean.get(name, 0.0) - self.mean.get(name, 0.0)
            result.mean[name] = self.mean.get(name, 0.0) + gap * share
            within = self.spread.get(name, 0.0) + other.spread.get(name, 0.0)
            result.spread[name] = within + gap**2 * self.total * share
        return result

    def std(self) -> dict[str, float]:
        """Standard deviations that equal those with ``ddof=1`` on a row per person."""
        degrees = self.total - (self.unit or self.total_squared / self.total) if self.total else 0.0
        if degrees <= 1e-12 * self.total:
            raise ValueError("Too few rows: the target needs two or more with positive weight.")
        return {name: math.sqrt(spread / degrees) for name, spread in self.spread.items()}
