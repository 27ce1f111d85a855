"""Checks of options, and of inputs with one value per row."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itr_core.errors import InputWarning, OptionError, suggestion, warn
from itr_core.frames import as_pandas

Array: TypeAlias = NDArray[Any]
RandomState: TypeAlias = int | np.random.Generator | np.random.RandomState | None


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return ``value`` if it is a finite number in range; ``strict`` excludes the ends."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (low < number < high if strict else low <= number <= high):
            return number
    words = ("above", "below") if strict else ("at least", "at most")
    limits = [f" {w} {v:g}" for w, v in zip(words, (low, high), strict=True) if math.isfinite(v)]
    raise OptionError(name + f" must be a finite number{' and'.join(limits)}; got {value!r}.")


def check_count(name: str, value: Any, low: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``low``."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= low:
        return int(value)
    raise OptionError(f"{name} must be a whole number of at least {low}; got {value!r}.")


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if isinstance(value, str) and value in choices:
        return value
    raise OptionError(f"{name}={value!r} is not known. {suggestion(value, choices)}")


def check_flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is a boolean: the text "False" would count as true."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise OptionError(f"{name} must be True or False; got {value!r}.")


def generator(random_state: RandomState) -> np.random.Generator:
    """Make a generator from a seed, or draw on the generator given."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31))
    if random_state is not None and not isinstance(random_state, np.random.Generator):
        check_count("random_state", random_state, 0)
    return np.random.default_rng(random_state)


def reject_rows(bad: Array, what: str, problem: str, remedy: str, values: Any = None) -> None:
    """Raise an error that counts the flagged rows and shows the first."""
    if bad.any():
        first = int(np.argmax(bad))
        shown = "" if values is None else f" ({np.asarray(values, dtype=object)[first]!r})"
        raise ValueError(
            what
            + f" has {int(bad.sum())} {problem}, the first at position {first}{shown}. "
            + remedy
        )


def check_finite(values: Array, what: str, remedy: str = "") -> None:
    """Refuse missing and infinite numbers."""
    if not np.isfinite(values).all():
        reject_rows(np.isnan(values), what, "missing value(s) (NaN)", remedy or FILL_OR_DROP)
        reject_rows(np.isinf(values), what, "infinite value(s)", FILL_OR_DROP, values)


FILL_OR_DROP = "Fill in or remove those rows first; the toolkit never drops rows for you."


def read_vector(
    values: Any, n: int, what: str, index: pd.Index | None = None, missing: str = FILL_OR_DROP
) -> Array:
    """Return one value per row, paired by position. ``missing`` is the remedy for any gap."""
    if values is None or isinstance(values, str):
        raise ValueError(f"{what} must hold one value per row, such as a column; got {values!r}.")
    values = as_pandas(values)
    if np.ma.is_masked(values):
        reject_rows(np.ma.getmaskarray(values), what, "missing (masked) value(s)", missing)
    # NumPy would turn a NaN among text labels into the label "nan".
    array = np.asarray(pd.Series(values) if isinstance(values, list | tuple) else values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{what} must be one column; got an array of shape {array.shape}.")
    if len(array) != n:
        raise ValueError(
            f"{what} has length {len(array)} but the covariates have {n} rows. "
            "Give one value per row."
        )
    if getattr(values, "name", None) is not None:
        what = f"{what} (column {values.name!r})"
    reject_rows(pd.isna(array), what, "missing value(s) (NaN)", missing)
    warn_if_reordered(values, index, what)
    return array


def warn_if_reordered(values: Any, index: pd.Index | None, what: str) -> None:
    """Warn of a column that has the covariates' row labels, but not in their order."""
    if (
        index is not None
        and isinstance(values, pd.Series | pd.DataFrame)
        and not values.index.equals(index)
        and values.index.isin(index).all()
    ):
        warn(
            f"{what} has the covariates' row labels in another order. Rows are paired by "
            "position, not by label; if that is not meant, reorder it with .loc[X.index].",
            InputWarning,
        )


def read_numbers(
    values: Any, n: int, what: str, index: pd.Index | None = None, missing: str = FILL_OR_DROP
) -> Array:
    """Return one finite number per row."""
    array = read_vector(values, n, what, index, missing)
    if getattr(values, "name", None) is not None:
        what = f"{what} (column {values.name!r})"
    if array.dtype.kind in "mMc":
        raise ValueError(f"{what} has type {array.dtype}. Convert it to real numbers.")
    if array.dtype.kind not in "biuf":
        numbers = np.asarray(pd.to_numeric(array, errors="coerce"), dtype=float)
        reject_rows(np.isnan(numbers), what, "non-numeric value(s)", "Recode them.", array)
        array = numbers
    array = array.astype(float)
    check_finite(array, what)
    return array


def read_with_gaps(values: Any, n: int, what: str, index: pd.Index | None = None) -> Array:
    """Return one number per row, or NaN where it is missing."""
    values = as_pandas(values)
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if values is None or np.ndim(values) == 0 or np.size(values) != len(values):
        return read_numbers(values, n, what)  # It says what is wrong.
    labelled = isinstance(values, pd.Series)
    column = values if labelled else pd.Series(np.ravel(np.asarray(values, dtype=object)))
    known = column.notna().to_numpy()
    filled = column if column.dtype.kind in "mMc" else column.astype(object).where(known, 0)
    return np.where(known, read_numbers(filled, n, what, index if labelled else None), np.nan)


def read_weights(values: Any, n: int, what: str, index: pd.Index | None = None) -> Array:
    """Return nonnegative weights scaled to sum to 1; ``None`` gives equal weights."""
    if values is None:
        return np.full(n, 1 / n)
    weights = read_numbers(values, n, what, index)
    reject_rows(weights < 0, what, "negative value(s)", "Weights must be 0 or more.", weights)
    if not weights.any():
        raise ValueError(f"{what} is zero in every row. Give at least one positive weight.")
    return weights / weights.sum()


def called_on(function: Callable[[Any], Any], X: Any, what: str) -> Any:
    """Call a user's function on a table, and put any labelled rows back in the table's order."""
    return aligned(as_pandas(function(X)), X, what)


def aligned(result: Any, X: Any, what: str) -> Any:
    """Return a result that has a table's row labels in another order, in the table's order."""
    if isinstance(result, Mapping):
        return {name: aligned(column, X, what) for name, column in result.items()}
    if not (isinstance(result, pd.Series | pd.DataFrame) and isinstance(X, pd.DataFrame)):
        return result
    index = result.index
    # A new Series is numbered from 0 whatever the table's labels are, and so goes by position.
    fresh = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    if fresh or len(index) != len(X) or index.equals(X.index):
        return result
    repeated = X.index.duplicated()
    # In a resample a label repeats only with its whole row, so any copy's result will do.
    copies = (
        not repeated.any()
        or (X.assign(_label=pd.factorize(X.index)[0]).duplicated().to_numpy() == repeated).all()
    )
    if not (copies and X.index.isin(index).all()):
        raise OptionError(
            f"{what} has its rows in another order, or under other labels, and they cannot be "
            "matched to the table's. Keep the order given, or give the table a unique index."
        )
    return result[~index.duplicated()].reindex(X.index)
