"""Tables of covariates: the one place where DataFrames and arrays become numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, TypeAlias, Union

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from itr_core.checks import Array
from itr_core.data.columns import Column, encode_column, label, learn_column, learn_filled, middle
from itr_core.data.order import content_ranks
from itr_core.errors import InputWarning, OptionError, listing, suggestion, warn
from itr_core.frames import as_pandas
from itr_core.message import option

# A DataFrame, an array, or whatever converts to one. A `Sample` is a table that is already read.
Table: TypeAlias = Union[pd.DataFrame, ArrayLike, "Sample"]
_BLOCK = 2048
ONLY_IN_TRIAL = (
    " To use a covariate that only the trial has, for precision alone, give it as "
    + option("adjust_for")
    + "."
)
_LEVELS = "transfer_itr.levels"


@dataclass(frozen=True)
class Encoding:
    """The columns of the trial, and how to read the same columns from another table."""

    columns: tuple[Column, ...]
    named: bool = True

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]

    @property
    def sources(self) -> list[str]:
        """The names of the columns that a table must have."""
        return list(dict.fromkeys(column.origin for column in self.columns))

    @property
    def steps(self) -> tuple[Column, ...]:
        """The columns that are steps in others."""
        return tuple(column for column in self.columns if column.step)

    def adding(self, columns: Iterable[Column]) -> Encoding:
        """Append those of some columns that it lacks."""
        return Encoding(tuple(dict.fromkeys([*self.columns, *columns])), self.named)

    def restated(self, restate: Callable[[Column], Column]) -> Encoding:
        """Rename or transform each column; a step follows its source."""
        columns = (
            c.step._replace(source=restate(c.step.source)).column() if c.step else restate(c)
            for c in self.columns
        )
        return Encoding(tuple(columns), self.named)

    def only(self, names: Collection[str]) -> Encoding:
        """Keep just these columns."""
        return Encoding(tuple(c for c in self.columns if c.name in names), self.named)

    @cached_property
    def _owner_of(self) -> list[tuple[str, str]]:
        return [(name, column.name) for column in self.columns for name in column.features]

    @property
    def features(self) -> list[str]:
        """The names of the design matrix's columns."""
        return [name for name, _ in self._owner_of]

    @property
    def owners(self) -> Array:
        """The name of the column that each feature comes from."""
        return np.array([owner for _, owner in self._owner_of])

    def select(self, names: Iterable[Any], argument: str) -> Encoding:
        """Keep the columns that a user names or numbers, with their missingness indicators."""
        known = self._by_name
        names = [names] if isinstance(names, str) else list(names)
        wanted = [f"x{n}" if not self.named and not isinstance(n, str) else str(n) for n in names]
        if not wanted:
            raise OptionError(f"{argument} is empty. Name at least one column.")
        for name in wanted:
            if name not in known:
                raise OptionError(
                    f"{argument} names {name!r}, which is not a covariate. "
                    f"{suggestion(name, known)}"
                )
        wanted += [column.name for column in self.columns if column.flags in wanted]
        return Encoding(tuple(known[name] for name in dict.fromkeys(wanted)), self.named)

    @cached_property
    def _by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}

    def can_give(self, other: Encoding) -> bool:
        """Tell whether each of another encoding's columns is one of these, or a step in one."""

        def held(column: Column) -> bool:
            return (own := self._by_name.get(column.name)) is column or own == column

        known = all(held(c) or (c.step and held(c.step.source)) for c in other.columns)
        return known and self.named == other.named

    def new_levels(self, X: Table, role: str) -> tuple[Array, dict[str, list[str]]]:
        """Mark a table's rows that have a level which these columns lack, and name those levels."""
        if isinstance(X, Sample):
            X = X.for_user()
        table, found = in_memory(X, role), {}
        raw, marks = columns_of(table, role, set(self.sources))[0], np.zeros(len(table), dtype=bool)
        for column in (each for each in self.columns if each.levels and each.name in raw):
            codes, distinct = pd.factorize(raw[column.name])
            is_new = [label(each) not in (column.levels or ()) for each in distinct]
            marks |= np.array([*is_new, False])[codes]
            if any(is_new):
                found[column.name] = sorted(map(label, compress(distinct, is_new)))
        return marks, found

    def read(self, X: Table, role: str, layout: list[str] | None = None) -> Sample:
        """Encode a table. ``layout`` gives an array's columns, if they are more than these."""
        if isinstance(X, Sample):
            if X.encoding.can_give(self):
                return X.select(self)
            X = X.for_user()
        table: Any = X if X is None else in_memory(X, role)
        raw, index = columns_of(table, role, {*self.names, *self.sources} if self.named else None)
        layout = layout or self.sources
        by_name = index is not None and (self.named or set(layout) <= set(raw))
        if not by_name:
            if len(raw) != len(layout):
                raise ValueError(
                    f"{role} has {len(raw)} columns but the trial has {len(layout)} "
                    f"({listing(layout)}). Give the same columns in the same order."
                )
            if self.named or index is not None:
                warn(
                    f"Only one of the trial and {role} has column names, so columns are matched "
                    f"by position ({listing(layout)}). Give two DataFrames to match by name.",
                    InputWarning,
                )
            raw = dict(zip(layout, raw.values(), strict=True))
        if missing := [name for name in self.sources if name not in raw]:
            others = [str(c) for c in pd.DataFrame(table) if str(c) not in self.names]
            hint = f" Its other columns are {listing(others)}." if others else ""
            hint += ONLY_IN_TRIAL if role == "the target" else ""
            raise ValueError(
                f"{role} lacks the column(s) {listing(missing)}. Add or rename them, or fit "
                "without them." + hint
            )
        return replace(_encode(self, raw, index, role), size=len(table))


@dataclass(frozen=True)
class Sample:
    """Checked covariates: a float64 vector, or a vector of level codes, per column.

    ``gaps`` marks the values that were filled in, for the columns that have any. ``size`` counts
    the rows where there is no column to count, as for a rule that gives everyone one arm.
    ``scores`` holds any that were learned from external rows. Models of the outcome see them, and
    neither a rule nor the weights do. ``ranks``, if set, replace the rows' positions in any random
    draw.
    """

    encoding: Encoding
    values: dict[str, Array]
    index: pd.Index | None = None
    gaps: dict[str, Array] = field(default_factory=dict)
    size: int = 0
    scores: dict[Column, Array] = field(default_factory=dict)
    ranks: Array | None = None

    def __len__(self) -> int:
        return len(next(iter(self.values.values()))) if self.values else self.size

    def select(self, encoding: Encoding) -> Sample:
        """Keep the columns of another encoding, filled as that one says, and with its steps."""
        values = {column.name: self._values_of(column) for column in encoding.columns}
        return replace(self, encoding=encoding, values=values, size=len(self))

    def _values_of(self, column: Column) -> Array:
        if column.step and column not in self.encoding.columns:
            return 1.0 * (self._values_of(column.step.source) > column.step.cut)
        if column.name in self.gaps and isinstance(column.fill, float):
            return np.where(self.gaps[column.name], column.fill, self.values[column.name])
        return self.values[column.name]

    def refilled(self) -> Sample:
        """Learn the numbers that fill the gaps again, from these rows alone."""
        columns = list(self.encoding.columns)
        for j, column in enumerate(columns):
            gaps = self.gaps.get(column.name)
            if gaps is not None and column.levels is None and not gaps.all():
                columns[j] = replace(column, fill=middle(self.values[column.name][~gaps]))
        return self.select(replace(self.encoding, columns=tuple(columns)))

    def rows(self, rows: Array | slice) -> Sample:
        """Keep some rows, by position or by mask."""
        index = None if self.index is None else self.index[rows]
        values, gaps = ({k: v[rows] for k, v in part.items()} for part in (self.values, self.gaps))
        scores = {column: each[rows] for column, each in self.scores.items()}
        ranks = None if self.ranks is None else self.ranks[rows]
        return Sample(self.encoding, values, index, gaps, scores=scores, ranks=ranks)

    @cached_property
    def draw_order(self) -> Array:
        """The rows' positions, in the order in which a random draw meets them."""
        return np.arange(len(self)) if self.ranks is None else np.argsort(self.ranks, kind="stable")

    def content_ranks(self, reference: Sample) -> Array:
        """Rank the rows by where their values lie in a sample with the same columns."""
        names = sorted(self.values)
        return content_ranks((self.values[name], reference.values[name]) for name in names)

    def patterns(self) -> Array:
        """Number the distinct rows in order of appearance, and return each row's number."""
        number = np.zeros(len(self), dtype=np.int64)
        for values in self.values.values():
            codes, distinct = pd.factorize(values)
            number = pd.factorize(number * len(distinct) + codes)[0]
            if number[-1] == len(self) - 1:  # All differ already.
                break
        return number

    def features(self) -> Iterator[Array]:
        """Yield the design matrix's columns one at a time."""
        for column in self.encoding.columns:
            values = self.values[column.name]
            for code in column.features.values():
                yield values if code is None else values == code

    def design(self) -> Array:
        """Return the design matrix, without an intercept."""
        design = np.empty((len(self), len(self.encoding.features)), order="F")
        for j, feature in enumerate(self.features()):
            design[:, j] = feature
        return design

    def with_scores(self) -> Sample:
        """Return the same rows with any scores as further columns."""
        if not self.scores:
            return self
        values = self.values | {column.name: each for column, each in self.scores.items()}
        return replace(self, encoding=self.encoding.adding(self.scores), values=values, scores={})

    def predictors(self) -> Array:
        """Return the design matrix of a model of the outcome."""
        return self.with_scores().design()

    def frame(self) -> pd.DataFrame:
        """Return the covariates with float64 numbers, so that squares cannot overflow."""
        data: dict[str, Any] = dict(self.values)
        for column in self.encoding.columns:
            values = self.values[column.name]
            if column.levels is not None:
                data[column.name] = pd.Categorical.from_codes(values, column.levels)
            elif column.binary and self.encoding.named and np.isin(values, (0, 1)).all():
                data[column.name] = values == 1
        return pd.DataFrame(data, index=self.index)

    def for_user(self) -> pd.DataFrame | Array:
        """Return what a user's function receives: a DataFrame, or an array if they gave one."""
        return self.frame() if self.encoding.named else self.frame().to_numpy(copy=True)

    def stack(self, other: Sample) -> Sample:
        """Append another sample's rows."""
        values = {name: np.concatenate([v, other.values[name]]) for name, v in self.values.items()}
        gaps = {
            name: np.concatenate([s.gaps.get(name, np.zeros(len(s), bool)) for s in (self, other)])
            for name in {*self.gaps, *other.gaps}
        }
        scores = {
            c: np.r_[each, other.scores[c]] for c, each in self.scores.items() if other.scores
        }
        return Sample(self.encoding, values, None, gaps, scores=scores)


def read_covariates(
    X: Table, role: str = "the trial", *, whole: bool = True, fill: bool = False
) -> Sample:
    """Learn a table's encoding and encode it."""
    if isinstance(X, Sample):
        return X
    raw, index = columns_of(X, role, None)
    levels = X.attrs.get(_LEVELS, {}) if isinstance(X, pd.DataFrame) else {}
    known = {name: Column(name, tuple(each)) for name, each in levels.items()}
    columns: list[Column] = []
    for name, values in raw.items():
        if fill:
            columns += learn_filled(name, values, role)
        else:
            columns.append(known.get(name) or learn_column(name, values, role, whole=whole))
    encoding = Encoding(tuple(columns), named=index is not None)
    if clash := [name for name, count in Counter(encoding.features).items() if count > 1]:
        raise ValueError(f"{listing(clash)} names both a column and a level. Rename the column.")
    return _encode(encoding, raw, index, role)


def _encode(encoding: Encoding, raw: dict[str, Any], index: pd.Index | None, role: str) -> Sample:
    values, gaps = {}, {}
    for column in encoding.columns:
        name = column.name
        if step := column.step:
            values[name] = 1.0 * (encode_column(step.source, raw[column.origin], role) > step.cut)
            continue
        if column.flags:  # A table that the toolkit has filled brings its own indicator.
            values[name] = np.maximum(
                np.asarray(pd.isna(raw[column.flags]), float), raw.get(name, 0)
            )
            continue
        values[name] = encode_column(column, raw[name], role)
        if column.fill is not None and (absent := np.asarray(pd.isna(raw[name]))).any():
            gaps[name] = absent
    return Sample(encoding, values, index, gaps)


def mark_as_part(X: Table, encoding: Encoding) -> Table:
    """Note on some rows of a trial every level of the whole, drawn or not.

    A user's own learner gets a plain table. If it hands that on to one of the toolkit's, the
    note lets the fit score a rare level.
    """
    if isinstance(X, pd.DataFrame):
        X.attrs = {
            **X.attrs,
            _LEVELS: {c.name: list(c.levels) for c in encoding.columns if c.levels},
        }
    return X


def take(X: Table, rows: Array) -> pd.DataFrame | Array:
    """Return rows by position, keeping a DataFrame a DataFrame."""
    X = in_memory(X, "The table")
    return X.iloc[rows] if isinstance(X, pd.DataFrame) else X[rows]


def in_memory(X: Any, role: str) -> pd.DataFrame | Array:
    """Return any kind of table as a DataFrame or an array."""
    if isinstance(X := as_pandas(X), pd.DataFrame):
        return X
    if isinstance(X, pd.Series):
        return X.to_frame("x0" if X.name is None else X.name)
    if sparse.issparse(X):
        raise TypeError(f"{role} is a sparse matrix. Convert it with .toarray().")
    if isinstance(X, Mapping):
        return pd.DataFrame(X)
    if hasattr(X, "npartitions"):
        raise ValueError(f"{role} is a Dask table. Use .compute() or TargetSummary.from_dask.")
    if np.ma.is_masked(X):
        return np.ma.filled(X.astype(float), np.nan)
    array = np.asarray(X)
    # Nested lists with one text column would otherwise turn their numbers into text.
    return np.asarray(X, dtype=object) if array.dtype.kind in "US" else array


def columns_of(
    X: Table, role: str, wanted: set[str] | None
) -> tuple[dict[str, Any], pd.Index | None]:
    """Return a table's columns by name, and its index if it is a DataFrame."""
    if X is None:
        raise ValueError(f"Covariates are needed for {role}; got None.")
    X = in_memory(X, role)
    if X.ndim != 2:
        raise ValueError(
            f"Expected a 2D table for {role}, got shape {X.shape}. Reshape your data to one row "
            "per person, with .reshape(-1, 1) for a single covariate."
        )
    if 0 in X.shape:
        lacking = "0 sample(s)" if X.shape[0] == 0 else "0 feature(s)"
        raise ValueError(
            f"Too few rows or columns: {role} has {lacking} (shape={X.shape}) while a minimum "
            "of 1 is required."
        )
    if not isinstance(X, pd.DataFrame):
        return {f"x{j}": column for j, column in enumerate(_transpose(X))}, None
    raw: dict[str, Any] = {}
    for key, series in X.items():
        name = str(key)
        if wanted is not None and name not in wanted:
            continue
        if name in raw:
            raise ValueError(f"Two columns of {role} are named {name!r}. Rename or remove one.")
        raw[name] = series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array
    return raw, X.index


def _transpose(X: Array) -> Array:
    """Make columns contiguous; copying in blocks is several times faster on a tall array."""
    if X.flags.f_contiguous:
        return X.T
    columns = np.empty(X.shape[::-1], dtype=X.dtype)
    for start in range(0, len(X), _BLOCK):
        columns[:, start : start + _BLOCK] = X[start : start + _BLOCK].T
    return columns
