"""Keeping two of a trial's arms, without changing what any other argument means."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from itr_core.checks import Array, read_vector, warn_if_reordered
from itr_core.data.arms import read_arms
from itr_core.data.covariates import take
from itr_core.data.outcome import Outcome
from itr_core.data.probabilities import is_one_column, probability_in_pair


def keep_two_arms(
    X: pd.DataFrame | Array, facts: dict[str, Any], treated: object, control: object
) -> tuple[pd.DataFrame | Array, dict[str, Any]]:
    """Return the covariates, and the other arguments of `Study`, for the rows in two arms."""
    arms = read_arms(facts["treatment"], len(X), treated, control)
    if (kept := arms.codes >= 0).all():
        return X, facts
    if is_one_column(given := facts["propensity"]) and np.size(given) in (1, len(X)):
        column = np.broadcast_to(pd.to_numeric(np.ravel(given), errors="coerce"), len(X))
        arm = read_vector(facts["treatment"], len(X), "treatment")
        if (chance := probability_in_pair(column, arm, *arms.labels)) is not None:
            facts = facts | {"propensity": chance}
    index = X.index if isinstance(X, pd.DataFrame) else None
    return take(X, kept), {name: _some(each, kept, index, name) for name, each in facts.items()}


def _some(values: Any, kept: Array, index: pd.Index | None, name: str) -> Any:
    """Keep some rows of an argument that may have a value per row.

    Its order is checked here, since the rows that are left no longer show it.
    """
    if isinstance(values, Outcome):
        values.check_rows(len(kept), index)
        return values.rows(kept)
    if isinstance(values, Mapping):
        return {key: _some(each, kept, index, name) for key, each in values.items()}
    if np.ndim(values) == 0 or len(values) != len(kept):  # Reading it says what is wrong.
        return values
    warn_if_reordered(values, index, name)
    if isinstance(values, list | tuple) and np.ndim(values) == 1:
        return pd.Series(values).to_numpy()[kept]
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.loc[kept]
    return np.asanyarray(values)[kept]
