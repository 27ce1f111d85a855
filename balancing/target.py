"""`TargetSummary`: a target's moments, from published figures or from a table in chunks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from itr_core.checks import check_count, check_number, read_numbers, reject_rows
from itr_core.data.columns import MAX_LEVELS, label
from itr_core.data.covariates import read_covariates
from itr_core.data.moments import Moments
from itr_core.data.target import TargetMoments
from itr_core.data.terms import (
    TermSpec,
    count_terms,
    distinct_values,
    moment_terms,
    user_terms,
)
from itr_core.errors import InputWarning, OptionError, listing, suggestion, warn
from itr_core.frames import as_pandas


class TargetSummary(TargetMoments):
    """The moments of a target population, accepted in place of ``X_target``.

    Call it with published figures, or use `from_chunks` or `from_dask` for a table that does
    not fit in memory.

    Parameters
    ----------
    means : mapping
        Each covariate's mean. For a categorical covariate, a mapping from level to share.
    stds : mapping, optional
        Standard deviations (``ddof=1``). Without one, a covariate's spread is not balanced, and
        its tolerance is in the trial's standard deviations.
    medians, quartiles : mapping, optional
        A covariate's median, and its pair of lower and upper quartiles, beside or in place of its
        mean. They are balanced as the shares below them; a value equal to one counts half.
    n : int, optional
        The number of people summarized. Without it the figures are the population's own.

    Notes
    -----
    A mean and a standard deviation give the mean of a square exactly, but not the square's own
    standard deviation, which is the unit of its tolerance. That unit is taken from a normal
    distribution, with a warning when it matters. Exact balance is unaffected.

    Examples
    --------
    >>> TargetSummary({"age": 33.2, "sex": {"F": 0.52, "M": 0.48}}, {"age": 11.0}, n=15992)
    TargetSummary(n=15992, columns=['age', 'sex'])
    """

    def __init__(
        self,
        means: Mapping[str, Any] | None = None,
        stds: Mapping[str, float] | None = None,
        *,
        n: int | None = None,
        medians: Mapping[str, float] | None = None,
        quartiles: Mapping[str, tuple[float, float]] | None = None,
    ):
        super().__init__(None if n is None else check_count("n", n, 2))
        given = {str(k): v for k, v in dict({} if stds is None else stds).items()}
        for name, mean in dict({} if means is None else means).items():
            if isinstance(mean, Mapping | pd.Series):
                self._add_shares(str(name), dict(mean))
            else:
                self._add_numeric(str(name), mean, given.pop(str(name), None))
        for name in given:
            hint = suggestion(name, self.levels)
            raise ValueError(f"stds names {name!r}, which has no numeric mean. {hint}")

        for name, median in dict({} if medians is None else medians).items():
            self._add_quantiles(str(name), {0.5: median})
        for name, pair in dict({} if quartiles is None else quartiles).items():
            if np.shape(pair) != (2,):
                raise OptionError(f"The quartiles of {name!r} must be two numbers; got {pair!r}.")
            self._add_quantiles(str(name), {0.25: pair[0], 0.75: pair[1]})

    def _add_quantiles(self, name: str, cuts: dict[float, float]) -> None:
        cuts = {share: check_number(f"A quantile of {name!r}", cut) for share, cut in cuts.items()}
        cuts = self.quantiles[name] = dict(sorted((self.quantiles.get(name, {}) | cuts).items()))
        if self.levels.setdefault(name, None) is not None or sorted(cuts.values()) != list(
            cuts.values()
        ):
            raise ValueError(
                f"The quantiles of {name!r} must be those of a number, with the median between the "
                f"quartiles; got {list(cuts.values())}."
            )
        for share in cuts:
            key = self._below(name, share)
            self.mean[key], self.std[key] = share, self._indicator_std(share)

    def _add_numeric(self, name: str, mean: Any, std: Any) -> None:
        self.levels[name] = None
        mean = self.mean[name] = check_number(f"The mean of {name!r}", mean)
        if std is None or pd.isna(std):
            return
        self.std[name] = check_number(f"The standard deviation of {name!r}", std, 0)
        variance = self.std[name] ** 2 / self._bessel
        self.mean[f"{name}^2"] = mean**2 + variance
        self.std[f"{name}^2"] = math.sqrt(4 * mean**2 * variance + 2 * variance**2)
        self.approximate.add(f"{name}^2")

    def _add_shares(self, name: str, given: dict[Any, Any]) -> None:
        shares = {
            label(k): check_number(f"The share of {name}[{k}]", v, 0, 1) for k, v in given.items()
        }
        total = sum(shares.values())
        if abs(total - 1) > 0.02:
            raise ValueError(f"The shares of {name!r} sum to {total:g}. Give every level's share.")
        if abs(total - 1) > 1e-9:
            warn(f"The shares of {name!r} sum to {total:g}; they were scaled to 1.", InputWarning)
        self.levels[name] = {level for level, share in shares.items() if share > 0}
        for level, share in shares.items():
            self.mean[f"{name}[{level}]"] = share / total
            self.std[f"{name}[{level}]"] = self._indicator_std(share / total)

    @classmethod
    def from_chunks(
        cls,
        chunks: Iterable[Any],
        *,
        columns: Sequence[str] | None = None,
        weight: str | None = None,
        moments: int = 2,
        interactions: bool = False,
        terms: Callable[[Any], Any] | None = None,
    ) -> TargetSummary:
        """Summarize a table in one pass, holding one chunk at a time.

        Parameters
        ----------
        chunks : iterable of DataFrame or array
            For example ``pandas.read_csv(path, chunksize=100_000)``.
        columns : sequence of str, optional
            The covariates; by default every column but ``weight``.
        weight : str, optional
            The column of survey weights.
        moments, interactions, terms
            The terms to measure, as in `EntropyBalancing`. A function sees one chunk at a time,
            so it must treat each row on its own.

        Returns
        -------
        TargetSummary
        """
        if isinstance(chunks := as_pandas(chunks), pd.DataFrame | np.ndarray):
            chunks = [chunks]
        spec = TermSpec(moments, interactions, terms)
        return cls._from_parts(_measure(c, columns, weight, spec) for c in chunks)

    @classmethod
    def from_dask(
        cls,
        frame: Any,
        *,
        columns: Sequence[str] | None = None,
        weight: str | None = None,
        moments: int = 2,
        interactions: bool = False,
        terms: Callable[[Any], Any] | None = None,
    ) -> TargetSummary:
        """Summarize a Dask DataFrame in one pass, each partition where it lives.

        Parameters
        ----------
        frame : dask.dataframe.DataFrame
            The target.
        columns, weight, moments, interactions, terms
            As in `from_chunks`.

        Returns
        -------
        TargetSummary
        """
        import dask

        spec = TermSpec(moments, interactions, terms)
        tasks = [dask.delayed(_measure)(p, columns, weight, spec) for p in frame.to_delayed()]
        return cls._from_parts(dask.compute(*tasks))

    @classmethod
    def _from_parts(cls, parts: Iterable[_ChunkSummary]) -> TargetSummary:
        whole = reduce(_ChunkSummary.merge, parts, _ChunkSummary())
        std = whole.moments.std()
        summary = cls({}, n=whole.moments.rows)
        summary.mean, summary.std = whole.moments.mean, std
        summary.levels, summary.distinct = whole.levels, whole.distinct
        return summary

    def to_frame(self) -> pd.DataFrame:
        """Return each term's ``mean`` and ``std``."""
        return pd.DataFrame({"mean": self.mean, "std": self.std}).rename_axis("term")


@dataclass
class _ChunkSummary:
    """What one or more chunks contribute to a summary."""

    moments: Moments = field(default_factory=Moments)
    levels: dict[str, set[str] | None] = field(default_factory=dict)
    distinct: dict[str, set[float]] = field(default_factory=dict)

    def merge(self, other: _ChunkSummary) -> _ChunkSummary:
        if not self.levels or not other.levels:
            return self if self.levels else other
        if differ := set(self.levels) ^ set(other.levels):
            raise ValueError(f"Only some chunks have the column(s) {listing(sorted(differ))}.")
        merged = _ChunkSummary(self.moments.merge(other.moments))
        for name, ours in self.levels.items():
            theirs = other.levels[name]
            if ours is None and theirs is None:
                merged.levels[name] = None
                merged.distinct[name] = set(sorted(self.distinct[name] | other.distinct[name])[:3])
            elif ours is None or theirs is None:
                raise ValueError(
                    f"Column {name!r} is numeric in one chunk and text in another "
                    f"({listing(sorted(ours or theirs or ()), 3)}). Read it with one dtype."
                )
            elif len(ours | theirs) > MAX_LEVELS:
                raise ValueError(f"Column {name!r} has over {MAX_LEVELS} levels. Leave it out.")
            else:
                merged.levels[name] = ours | theirs
        return merged


def _measure(
    chunk: Any, columns: Sequence[str] | None, weight: str | None, spec: TermSpec
) -> _ChunkSummary:
    if len(chunk := as_pandas(chunk)) == 0:
        return _ChunkSummary()
    for name in [*(() if columns is None else columns), *([] if weight is None else [weight])]:
        if name not in getattr(chunk, "columns", ()):
            raise ValueError(f"A chunk of the target lacks the column {name!r}. Check the name.")
    weights = np.ones(len(chunk))
    if weight is not None:
        weights = read_numbers(chunk[weight], len(chunk), "The survey weight")
        reject_rows(weights < 0, f"Column {weight!r}", "negative value(s)", "Correct them.")
        chunk = chunk.drop(columns=weight)
        if not weights.any():
            return _ChunkSummary()
    chunk = chunk if columns is None else chunk[list(columns)]
    sample = read_covariates(chunk, "a chunk of the target", whole=False)
    levels = {c.name: None if c.levels is None else set(c.levels) for c in sample.encoding.columns}
    distinct = {name: distinct_values(sample.values[name]) for name in levels if not levels[name]}
    count_terms(sample, spec, distinct)
    moments = Moments.of(moment_terms(sample, spec, distinct), weights)
    if callable(spec.terms):
        # Kept apart, since the function may reuse a covariate's name for something else.
        own = Moments.of(user_terms(spec.terms, sample), weights)
        moments.mean.update({f"terms:{name}": value for name, value in own.mean.items()})
        moments.spread.update({f"terms:{name}": value for name, value in own.spread.items()})
    return _ChunkSummary(moments, levels, distinct)
