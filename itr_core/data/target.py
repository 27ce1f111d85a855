"""A target population known only by its moments."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from itr_core.data.covariates import ONLY_IN_TRIAL, Encoding, Sample
from itr_core.data.terms import Term, TermSpec, distinct_values
from itr_core.errors import InputWarning, OptionError, listing, warn

_TIED = 0.15  # The share of the trial on one value, beyond which a quantile there says too little.


class TargetMoments:
    """The ``mean`` and ``std`` of each term, among ``n`` people if that is known.

    ``levels`` holds each column's levels, or ``None`` for a number, and ``distinct`` up to three
    of a number's values. ``approximate`` names the terms whose ``std`` is only a guess.
    ``quantiles`` maps a column to the value under which each of some shares lies.
    """

    def __init__(self, n: int | None):
        self.n = n
        self.mean: dict[str, float] = {}
        self.std: dict[str, float] = {}
        self.levels: dict[str, set[str] | None] = {}
        self.distinct: dict[str, set[float]] = {}
        self.approximate: set[str] = set()
        self.quantiles: dict[str, dict[float, float]] = {}

    def check_against(self, encoding: Encoding) -> None:
        """Refuse a summary that lacks a column of the trial, or reads it differently."""
        if missing := [name for name in encoding.sources if name not in self.levels]:
            raise ValueError(
                f"The target summary lacks the column(s) {listing(missing)} (it has "
                f"{listing(self.levels)}). Add them, or fit without them." + ONLY_IN_TRIAL
            )
        for column in encoding.only(encoding.sources).columns:
            levels = self.levels[column.name]
            if (levels is None) != (column.levels is None):
                kind = (
                    "numeric: give its mean" if levels else "categorical: give each level's share"
                )
                raise ValueError(f"In the trial, column {column.name!r} is {kind} in the summary.")
            if unseen := sorted((levels or set()) - set(column.levels or ())):
                raise ValueError(
                    f"Column {column.name!r} of the target has the level(s) {listing(unseen)}, "
                    "which the trial lacks. Merge them with a level of the trial."
                )

    def known_terms(self, terms: Iterable[Term], trial: Sample) -> list[Term]:
        """Leave out the terms for which no figure was published, and add those of the quantiles."""
        kept = []
        for term in terms:
            name = term.column or ""
            unpublished = name in self.levels and self.levels[name] is None and name not in self.std
            if not (
                unpublished and term.name in (name, f"{name}^2") and term.name not in self.mean
            ):
                kept.append(term)
        for name in (name for name in trial.values if name in self.quantiles):
            values = trial.values[name]
            for share, cut in self.quantiles[name].items():
                if np.mean(values == cut) > _TIED:
                    warn(
                        f"The {share:.0%} quantile of {name!r} is not balanced: so many rows are "
                        f"exactly {cut:g} that the share below it is unknown.",
                        InputWarning,
                    )
                else:  # A rounded value may lie on either side of the quantile.
                    kept.append(
                        Term(self._below(name, share), name, (values < cut) + (values == cut) / 2)
                    )
        if not kept:
            raise ValueError(
                "The target summary has no figure that can be balanced. Give the means."
            )
        return kept

    def _below(self, name: str, share: float) -> str:
        return f"{name} below {self.quantiles[name][share]:g} ({share:.0%})"

    def look_up(self, term: Term, spec: TermSpec, encoding: Encoding) -> tuple[float, float]:
        """Return the mean and standard deviation of one of the trial's terms."""
        key = f"terms:{term.name}" if callable(spec.terms) else term.name
        zero_one = key in self.mean and distinct_values(term.values) == {0, 1}
        if zero_one and not -1e-9 <= self.mean[key] <= 1 + 1e-9:
            mean = self.mean[key]
            hint = (
                f"{mean:g} looks like a percentage; give {mean / 100:g}"
                if 2 < mean <= 100
                else "check its coding"
            )
            raise ValueError(
                f"{term.name!r} is 0 or 1 in the trial, but its mean in the target is {mean:g}: "
                f"{hint}."
            )
        if key in self.std:
            return self.mean[key], self.std[key]
        if key in self.mean:
            if distinct_values(term.values) <= {0, 1} and 0 <= self.mean[key] <= 1:
                return self.mean[key], self._indicator_std(self.mean[key])
            return self.mean[key], 0.0  # The trial's own spread is then the tolerance's unit.
        absent = [
            f"{column.name}[{level}]"
            for column in encoding.columns
            for level in set(column.levels or ()) - (self.levels.get(column.name) or set())
        ]
        # A summary describes people whose values are known.
        absent += [column.name for column in encoding.columns if column.flags]
        if any(key == a or key.startswith(f"{a}*") or key.endswith(f"*{a}") for a in absent):
            return 0.0, 0.0
        raise OptionError(
            f"The target summary does not hold the term {term.name!r}. Build it with the same "
            "moments=, interactions= and terms= as the weights, or give the target's rows."
        )

    @property
    def _bessel(self) -> float:
        return 1.0 if self.n is None else self.n / (self.n - 1)

    def _indicator_std(self, share: float) -> float:
        return math.sqrt(share * (1 - share) * self._bessel)

    def __repr__(self) -> str:
        return f"TargetSummary(n={self.n}, columns={list(self.levels)})"
