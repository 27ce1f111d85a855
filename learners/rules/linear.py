"""`LinearRule`: treat where a linear score is positive."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from os import PathLike
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from itr_core.checks import Array, check_number
from itr_core.data.columns import Column, Step, label
from itr_core.data.covariates import Encoding, Sample
from itr_core.errors import listing
from learners.rules.base import BaseRule
from learners.rules.file import Parameters, read_rule
from learners.rules.scores import ScoreRule


class LinearRule(ScoreRule):
    """Treat where ``intercept + coef @ x > 0``, with ``x`` in the user's own units.

    Parameters
    ----------
    intercept : float
        The score when every covariate is zero.
    coef : mapping, Series or array
        The slopes by name. An array makes a rule for arrays, with columns ``x0``, ``x1``, ...
    levels : mapping, optional
        The levels of each categorical column. Their slopes are named ``"site[north]"``, and a
        level that ``coef`` omits has a slope of 0.
    log1p : sequence of str, optional
        Columns that enter as ``log(1 + x)``. Their slopes are named ``"log1p(income)"``.
    steps : mapping, optional
        The cuts above which a number adds points. ``{"age": [70]}`` reads the slope
        ``"age > 70"`` as such a step.

    Attributes
    ----------
    intercept : float
    coef : Series

    Examples
    --------
    >>> rule = LinearRule(-40, {"age": 1.0, "smoker": 15.0})
    >>> rule
    LinearRule(treat if -40 + 1 * age + 15 * smoker > 0)
    >>> rule.predict(pd.DataFrame({"smoker": [0, 1], "age": [30, 30]}))
    array([0, 1])
    """

    kind = "linear"

    def __init__(
        self,
        intercept: float,
        coef: Mapping[str, float] | pd.Series | Sequence[float] | Array,
        *,
        levels: Mapping[str, Iterable[Any]] | None = None,
        log1p: Iterable[str] = (),
        steps: Mapping[str, Iterable[float]] | None = None,
    ):
        named = isinstance(coef, Mapping | pd.Series)
        pairs = coef.items() if named else ((f"x{j}", v) for j, v in enumerate(coef))  # type: ignore[union-attr]
        slopes = {str(k): check_number(f"The coefficient of {k!r}", v) for k, v in pairs}
        if not slopes:
            raise ValueError("coef is empty. For a constant rule, give one covariate a slope of 0.")
        self.intercept = check_number("intercept", intercept)
        logged = [log1p] if isinstance(log1p, str) else list(log1p)
        columns = _columns(slopes, levels or {}, logged, steps or {})
        for column in columns:
            if column.levels and len(column.levels) == 2:  # Only the second level has a feature.
                first, second = (f"{column.name}[{level}]" for level in column.levels)
                base = slopes.pop(first, 0.0)
                self.intercept += base
                slopes[second] = slopes.get(second, 0.0) - base
        super().__init__(Encoding(columns, named))
        self.coef = pd.Series({f: slopes.get(f, 0.0) for f in self.encoding.features}, name="coef")

    @classmethod
    def from_encoding(cls, encoding: Encoding, intercept: float, slopes: Array) -> Self:
        """Make a rule from a slope per feature of an encoding."""
        rule = cls.__new__(cls)
        BaseRule.__init__(rule, encoding)
        rule.intercept = float(intercept)
        rule.coef = pd.Series(slopes + 0.0, encoding.features, name="coef")
        return rule

    @property
    def needed(self) -> Encoding:
        """The columns that have a slope."""
        return with_slopes(self.encoding, self.parameters().slopes)

    def parameters(self) -> Parameters:
        """Return what the rule's file holds of it."""
        features = self.encoding.features
        in_order = self.coef.index.to_numpy().tolist() == features  # Far quicker than a lookup.
        slopes = self.coef if in_order else self.coef[features]
        return Parameters(np.array(self.intercept), slopes.to_numpy())

    @classmethod
    def rebuilt(cls, encoding: Encoding, arms: Sequence[object], found: Parameters) -> Self:
        """Make the rule from its `parameters`."""
        return cls.from_encoding(encoding, float(found.intercept), found.slopes)

    def widened(self, encoding: Encoding) -> BaseRule:
        """Return the same rule, with a slope of 0 for each further covariate."""
        encoding = encoding.adding(self.encoding.steps)
        if not set(self.encoding.columns) <= set(encoding.columns):
            return self
        slopes = self.coef.reindex(encoding.features, fill_value=0.0).to_numpy()
        return self.from_encoding(encoding, self.intercept, slopes)

    def _score(self, sample: Sample) -> Array:
        return linear_scores(sample, self.encoding, self.parameters())

    def normalized(self) -> pd.Series:
        """Return the intercept and slopes divided by ``abs(intercept)``, as the paper does."""
        if self.intercept == 0:
            raise ValueError("The intercept is 0, so there is nothing to divide by. Use .coef.")
        return self.table() / abs(self.intercept)

    def table(self) -> pd.Series:
        """Return the intercept and the slopes."""
        return pd.Series([self.intercept, *self.coef], ["intercept", *self.coef.index], name="coef")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> LinearRule:
        """Read a saved linear rule for two arms; `load_rule` reads any kind. No code is run.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        LinearRule
        """
        return cast(LinearRule, read_rule(path, [cls]))

    def __str__(self) -> str:
        if not self.used:
            return "treat everyone" if self.intercept > 0 else "treat no one"
        start, coef = self.card().points
        coef = coef.rename({step.name: f"({step.name})" for step in self.encoding.steps})
        terms = [f"{'-' if v < 0 else '+'} {abs(v):.14g} * {k}" for k, v in coef[1].items() if v]
        return " ".join(["treat if", f"{start[1]:.14g}", *terms, "> 0"])


def with_slopes(encoding: Encoding, slopes: Array) -> Encoding:
    """Keep the columns for which some slope, a row per feature, is not zero.

    A step keeps its source too, whose range and missing values are checked.
    """
    owners = encoding.owners
    kept = encoding.only(set(owners[slopes.reshape(len(owners), -1).any(axis=1)]))
    return (
        encoding.only({*kept.names, *(step.origin for step in kept.steps)}) if kept.steps else kept
    )


def linear_scores(sample: Sample, encoding: Encoding, rule: Parameters) -> Array:
    """Add up the scores, from a sample that may lack the columns without slopes."""
    slopes = dict(zip(encoding.features, rule.slopes, strict=True))
    scores = np.full((len(sample), *rule.intercept.shape), rule.intercept)
    for name, feature in zip(sample.encoding.features, sample.features(), strict=True):
        scores += np.multiply.outer(feature, slopes[name])
    return scores


def _columns(
    slopes: Mapping[str, float],
    levels: Mapping[str, Iterable[Any]],
    log1p: Sequence[str],
    steps: Mapping[str, Iterable[float]],
) -> tuple[Column, ...]:
    """Work out the columns from the slopes' names, in their order."""
    owners = {f"log1p({name})": Column(name, log1p=True) for name in log1p}
    for name, values in levels.items():
        column = Column(str(name), tuple(sorted({label(value) for value in values})))
        owners |= {f"{name}[{level}]": column for level in column.levels or ()}
    for name, cuts in steps.items():
        for cut in [cuts] if isinstance(cuts, Real) else cuts:
            source = Column(str(name), log1p=name in log1p)
            column = Step.above(source, check_number(f"A step in {name!r}", cut)).column()
            owners[column.name] = column
    named = [owners.get(name, Column(name)) for name in slopes]
    plain = (column.step.source if column.step else column for column in named)
    columns = tuple(dict.fromkeys([*plain, *(column for column in named if column.step)]))
    if unused := [c.name for c in dict.fromkeys(owners.values()) if c not in columns]:
        raise ValueError(
            f"coef has no slope for {listing(unused)}. Name a level's slope like 'site[north]', "
            "a transformed column's like 'log1p(income)', and a step's like 'age > 70'."
        )
    if len({column.name for column in columns}) < len(columns):
        raise ValueError("coef uses a column both as it is and encoded. Keep one of the two.")
    return columns
