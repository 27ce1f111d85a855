"""Handling estimators alike, whether they are the toolkit's or a user's own."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from itr_core.data.trial_and_target import TrialAndTarget
from itr_core.errors import PACKAGES, OptionError

E = TypeVar("E")


def is_native(estimator: object, *methods: str) -> bool:
    """Tell whether these methods are the toolkit's, and so take its objects in place of tables.

    A user's class, or a subclass that overrides one of them, gets the plain arguments.
    """
    found = [getattr(estimator, name) for name in methods if hasattr(estimator, name)]
    homes = {str(getattr(method, "__module__", "")).split(".")[0] for method in found}
    return bool(homes) and homes <= set(PACKAGES)


def forget_fit(estimator: object) -> None:
    """Drop earlier results, so that a failed refit cannot pass for a fit."""
    for name in [name for name in vars(estimator) if name.endswith("_") and name[0] != "_"]:
        delattr(estimator, name)


class ScaledSize(float):
    """A population size that has shrunk with a split of the trial, from ``whole``."""

    whole: float


def fast_clone(estimator: E, samples: TrialAndTarget | None = None) -> E:
    """Clone an estimator for one of many fits, with ``solver="fast"`` in place of ``"auto"``.

    Each estimator within it states its own changes in ``fast_options(samples)``. They may change
    how long a fit takes, but not the rule or the weights that it finds.
    """
    estimator = clone(estimator)
    for each in _nested(estimator):
        if is_native(each, "fast_options"):
            for name, value in each.fast_options(samples).items():
                setattr(each, name, value)
    return estimator


def clone_for(estimator: E, part: TrialAndTarget) -> E:
    """Make a `fast_clone` for a split or a resample of the data that it was written for.

    Options with a value per row follow their rows, and a population size shrinks with the
    trial, which keeps the selection probabilities the same.
    """
    assert part.origin is not None
    estimator = fast_clone(estimator, part)
    for each in _nested(estimator):
        for name, value in each.get_params(deep=False).items():
            if name in getattr(each, "size_parameters", ()) and isinstance(value, Real):
                size = ScaledSize(float(value) * len(part) / part.origin.size)
                size.whole = getattr(value, "whole", float(value))
                setattr(each, name, size)
            if name in getattr(each, "row_parameters", ()):
                setattr(each, name, rows_of(value, part, name))
    return estimator


def _nested(estimator: Any) -> Iterator[Any]:
    """Yield an estimator, and then those among its options as they stand after its turn."""
    yield estimator
    for value in estimator.get_params(deep=False).values():
        for inner in value.values() if isinstance(value, Mapping) else [value]:
            if isinstance(inner, BaseEstimator):
                yield from _nested(inner)


def rows_of(setting: Any, part: TrialAndTarget, name: str) -> Any:
    """Subset an option if it has a value per row; otherwise return it as it is."""
    if isinstance(setting, Mapping):
        return {key: rows_of(each, part, name) for key, each in setting.items()}
    if part.origin is None or isinstance(setting, BaseEstimator) or np.ndim(setting) == 0:
        return setting
    if len(setting) != part.origin.size:
        raise OptionError(
            f"{name} has length {len(setting)} but the trial has {part.origin.size} rows."
        )
    rows = part.origin.rows
    return setting.iloc[rows] if isinstance(setting, pd.DataFrame) else np.asarray(setting)[rows]


def check_takes(method: Callable[..., Any], keywords: Iterable[str]) -> None:
    """Refuse a user's method that has no place for some of the data."""
    known = inspect.signature(method).parameters
    if any(each.kind is each.VAR_KEYWORD for each in known.values()):
        return
    for name in keywords:
        if name not in known:
            raise OptionError(
                f"{method.__qualname__} does not take {name}=, so it would ignore those weights. "
                "Add that argument."
            )
