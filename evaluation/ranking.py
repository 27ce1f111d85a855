"""Is the ranking real? The held-out effect in each quarter of the predicted effect."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from evaluation.estimate import Estimate, Group
from evaluation.grouping import quartiles
from evaluation.intervals import effect_interval
from evaluation.scoring import Scorer
from evaluation.subgroups import why_too_small
from itr_core.checks import Array

_COLUMNS = "arm quarter people predicted effect std_error low high note"


def effect_by_quarter(
    scorer: Scorer, held_out: list[Array], predict: Callable[[Array], Array], whole: Array
) -> pd.DataFrame:
    """Rank each fold by a model that never saw it, and estimate the effect in each quarter.

    Given the rows to learn from, ``predict`` returns every trial row's effects, a column per arm.
    ``whole`` holds those from all the rows. Quarters are taken within a fold, since the folds'
    models differ in level.
    """
    scorer = replace(scorer, predicted=None)  # Only the trial's rows have held-out predictions.
    study, weight = scorer.study, scorer.weights.values
    predicted, quarter = np.empty_like(whole), np.empty(whole.shape, dtype=int)
    for rows in held_out:
        predicted[rows] = predict(~rows)[rows]
        quarter[rows] = _quarters(predicted[rows], weight[rows])
    table, final = [], _quarters(whole, weight)
    for arm in range(1, len(study.arms)):
        contrast = scorer.contrast(arm)
        for k in range(4):
            group, other = (Group(each[:, arm] == k, np.zeros(0)) for each in (quarter, final))
            people = np.count_nonzero(group.trial & np.isin(study.arm, (0, arm)))
            row = {"arm": study.arms[arm], "quarter": k + 1, "people": people}
            row["note"] = why_too_small(scorer, group, arm)
            if not row["note"]:
                estimate = contrast.restricted(group)
                if scorer.share_of(other):
                    estimate = _with_disagreement(estimate, contrast.restricted(other))
                interval = effect_interval(estimate)
                row |= interval._asdict() | {"effect": interval.value}
                row["predicted"] = np.average(predicted[:, arm], weights=weight * group.trial)
            table.append(row)
    return pd.DataFrame(table, columns=_COLUMNS.split())


def _quarters(effects: Array, weight: Array) -> Array:
    columns = (np.searchsorted(quartiles(each, weight), each, "right") for each in effects.T)
    return np.column_stack(list(columns))


def _with_disagreement(held_out: Estimate, in_sample: Estimate) -> Estimate:
    """Allow for folds that learn from each other, as for a cross-fitted rule.

    Where a ranking is noise their errors are correlated, and it differs from the whole trial's.
    """
    apart = (held_out - in_sample).terms.trial
    return replace(held_out, terms=replace(held_out.terms, disagreement=apart))
