"""The propensity score: each trial row's probability of each arm."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_classifier

from itr_core.checks import Array, check_choice, reject_rows
from itr_core.data.assumptions import warn_if_arm_is_predictable
from itr_core.data.probabilities import read_probabilities
from itr_core.data.study_data import StudyData
from itr_core.errors import OptionError, OverlapWarning, warn
from itr_core.linalg import column_scales
from itr_core.parallel import run_tasks
from learners.scores.flexible import FlexibleModel, check_model
from learners.scores.glm import fit_weighted

Propensity: TypeAlias = str | ArrayLike | BaseEstimator
_EXPECTED = "'constant', 'logistic', a probability, one per row, or a classifier"


def is_model(propensity: Propensity) -> bool:
    """Tell a scikit-learn model from a name or known probabilities."""
    return hasattr(propensity, "fit")


def is_default(propensity: Propensity) -> bool:
    """Tell whether the probabilities are left to the study's design."""
    return isinstance(propensity, str) and propensity == "constant"


def fit_propensity(
    propensity: Propensity,
    study: StudyData,
    weights: Array,
    folds: Array,
    seed: int,
    n_jobs: int | None,
) -> Array:
    """Return each row's probability of each arm. Extreme values are reported, never clipped."""
    given = np.eye(len(study.arms))[study.arm]
    if is_default(propensity):
        table = study.design.probability
        if table is None:
            treated = given[:, 1:].mean(axis=0)
            table = np.tile(np.r_[1 - treated.sum(), treated], (len(study), 1))
        units = study.design.n_clusters or len(study)
        warn_if_arm_is_predictable(study.trial, given / table - 1, units)
        return table
    if study.design.probability is not None:
        raise OptionError(
            "The study's strata or propensity already give the probabilities of the arms. Remove "
            "the other propensity=."
        )
    if isinstance(propensity, str):
        check_choice("propensity", propensity, ["constant", "logistic"])
        chance = partial(_logistic, study, weights)
    elif is_model(propensity):
        check_model(propensity, "propensity", _EXPECTED)
        if not is_classifier(propensity):
            raise OptionError(f"propensity must be {_EXPECTED}; got {propensity!r}.")
        model = partial(
            FlexibleModel, propensity, "propensity", study.trial.encoding.features, seed
        )
        chance = partial(_cross_fitted, model, study, weights, folds, n_jobs)
    else:
        return read_probabilities(propensity, study.arm, study.arms, study.trial.index)
    if len(study.arms) == 2:
        treated = chance(study.arm)
        return _checked(np.c_[1 - treated, treated], study, weights)
    table = np.column_stack(
        [chance(each.astype(int)) for each in given.T]
    )  # Each against the rest.
    return _checked(table / np.maximum(table.sum(axis=1, keepdims=True), 1e-300), study, weights)


def _cross_fitted(
    model: Callable[[], FlexibleModel],
    study: StudyData,
    weights: Array,
    folds: Array,
    n_jobs: int | None,
    given: Array,
) -> Array:
    held_out = [folds == fold for fold in range(folds.max() + 1)]
    work = partial(
        _out_of_fold, model, study.trial.design(), given, weights, study.trial.draw_order
    )
    scores = np.empty(len(study))
    for rows, part in zip(held_out, run_tasks(work, held_out, n_jobs, "Propensity"), strict=True):
        scores[rows] = part
    return scores


def _out_of_fold(
    model: Callable[[], FlexibleModel],
    design: Array,
    treatment: Array,
    weights: Array,
    order: Array,
    rows: Array,
) -> Array:
    others = order[~rows[order]]
    return model().fit(design[others], treatment[others], weights[others]).predict(design[rows])


def _logistic(study: StudyData, weights: Array, given: Array) -> Array:
    from statsmodels.genmod.families import Binomial

    design, encoding = study.trial.design(), study.trial.encoding
    response = given.astype(float)
    model = fit_weighted(design, response, weights, column_scales(design), encoding, Binomial())
    if not model.converged:
        raise ValueError(
            "The logistic propensity model has no maximum, because the covariates separate the "
            "arms. For a randomized trial use propensity='constant' or the known probability."
        )
    return model.predict(design)


def _checked(scores: Array, study: StudyData, weights: Array) -> Array:
    own = scores[np.arange(len(study)), study.arm]
    remedy = "Use a smoother classifier, or the known randomization probability."
    reject_rows(own <= 0, "The fitted propensity", "row(s) with no chance of their own arm", remedy)
    if extreme := int(np.sum((scores.min(axis=1) < 0.01) & (weights > 0))):
        warn(
            f"{extreme} fitted propensities lie outside 0.01 to 0.99, so a few rows may dominate. "
            f"{remedy}",
            OverlapWarning,
        )
    return scores
