"""Reading the known probabilities of the arms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from itr_core.checks import Array, check_number, read_numbers, reject_rows
from itr_core.data.arms import arm_positions
from itr_core.errors import InputWarning, OptionError, warn
from itr_core.frames import as_pandas
from itr_core.message import either, option

_MOST_Z = 5.0  # Standard errors between the arms drawn and those expected: not chance.
_ROUNDED = 0.02  # How far rounded probabilities, such as three of 0.33, may miss a sum of 1.


def read_probabilities(
    values: Any, arm: Array, labels: Sequence[object], index: pd.Index | None
) -> Array:
    """Return each row's known probability of each arm.

    A table or a mapping has an entry per arm. One column is the probability of the treated arm
    or, with more than two, of the row's own.
    """
    values = as_pandas(values)
    n, count, name = len(arm), len(labels), option("propensity")
    if isinstance(values, Mapping | pd.DataFrame) and len(list(values)) > 1:
        keys = list(values)
        columns = [values[keys[k]] for k in arm_positions(labels, keys, "The study")]
    elif np.ndim(values) == 2 and np.shape(values)[1] == count:
        columns = list(np.transpose(values))
    else:
        columns = [values]
    table = np.column_stack(
        [
            read_numbers(each, n, name, index)
            if np.ndim(each)
            else np.full(n, check_number(name, each, 0, 1, strict=True))
            for each in columns
        ]
    )
    outside, remedy = (table <= 0) | (table >= 1), "Everyone needs some chance of each arm."
    first = table[np.arange(n), outside.argmax(axis=1)]
    reject_rows(
        np.asarray(outside.any(axis=1)),
        name,
        "value(s) not strictly between 0 and 1",
        remedy,
        first,
    )
    own = np.eye(count)[arm]
    if len(columns) > 1:
        total = table.sum(axis=1)
        whole = len(list(values)) == count if isinstance(values, Mapping | pd.DataFrame) else True
        reject_rows(
            whole & (abs(total - 1) > _ROUNDED),
            name,
            "row(s) that do not sum to 1",
            "Correct them.",
            total,
        )
        table = table / total[:, None]
    else:
        table = (
            np.c_[1 - table, table]
            if count == 2
            else np.where(own, table, (1 - table) / (count - 1))
        )
    _check_fit(table, own, labels, len(columns) == 1)
    return table


def is_one_column(values: Any) -> bool:
    """Tell one number, or one per row, from an entry per arm."""
    if isinstance(values, Mapping | pd.DataFrame):
        return len(list(values)) == 1
    return values is not None and (np.ndim(values) < 2 or np.shape(values)[1] == 1)


def probability_in_pair(
    column: Array, arm: Array, control: object, treated: object
) -> float | None:
    """Read one column of probabilities from a trial of several arms, of which two are kept.

    It is the probability of each row's own arm. That gives the treated arm's among the two only
    where the allocation is fixed, and that number is returned. A column that cannot be each row's
    own gives ``None``, and is read as the treated arm's.
    """
    codes, labels = pd.factorize(arm)
    own = pd.Series(column).groupby(arm)
    if not np.all((column > 0) & (column < 1)):
        fits = False
    elif (own.nunique() == 1).all():
        chance = own.first()
        if fits := abs(chance.sum() - 1) <= _ROUNDED:
            return float(chance[treated] / (chance[treated] + chance[control]))
    else:
        fits = _weight_z_scores(np.eye(len(labels))[codes], column[:, None]).max() <= _MOST_Z
    remedy = "Give each arm's own, as in " + either(
        f"propensity={{{control!r}: p0, {treated!r}: p1}}",
        f"--propensity {control}=p0,{treated}=p1",
    )
    if fits:
        raise OptionError(
            option("propensity") + f" is one column in a trial of {len(labels)} arms, so it is the "
            f"probability of each row's own arm. That does not give the odds of {treated!r} "
            f"against {control!r}. " + remedy + ", or compare all the arms."
        )
    warn(
        option("propensity") + " does not fit as the probability of each row's own arm among all "
        f"{len(labels)}, so it is read as that of {treated!r} among the two that are kept. "
        + remedy
        + ", to leave no doubt.",
        InputWarning,
    )
    return None


def _weight_z_scores(own: Array, table: Array) -> Array:
    """Return by how many standard errors each arm's inverse-propensity weights miss a mean of 1."""
    excess = own / table - 1
    return abs(excess.sum(axis=0)) / np.sqrt(np.sum(excess**2, axis=0))


def _check_fit(table: Array, own: Array, labels: Sequence[object], single: bool) -> None:
    """Warn if the arms that were drawn are far from what the probabilities imply."""
    z = _weight_z_scores(own, table)
    if not single or len(labels) == 2:  # Every arm's probability is known, not just the row's own.
        counts = abs(np.sum(own - table, axis=0)) / np.sqrt(np.sum(table * (1 - table), axis=0))
        weights = abs(np.sum(own / table - 1, axis=0)) / np.sqrt(np.sum(1 / table - 1, axis=0))
        # The second catches a column of each row's own arm, which may be right on average.
        z = np.maximum(counts, np.minimum(z, weights))
    if z.max() > _MOST_Z:
        k = 1 if len(labels) == 2 else int(z.argmax())
        meant = "the treated arm" if len(labels) == 2 else "each row's own arm"
        warn(
            option("propensity") + f" averages {table[:, k].mean():.2f} for {labels[k]!r}, but "
            f"{own[:, k].mean():.0%} of the trial got that arm, and weighting them by its inverse "
            f"gives {np.mean(own[:, k] / table[:, k]):.0%} of the trial, not 100%. Check that it "
            f"is the probability of {meant}.",
            InputWarning,
        )
