"""Covariates that only the trial has: the part of the outcome's noise that they explain."""

from __future__ import annotations

from typing import Any

import numpy as np

from itr_core.checks import Array, warn_if_reordered
from itr_core.data.covariates import Encoding, Sample, read_covariates
from itr_core.errors import InputWarning, listing, warn
from itr_core.linalg import cluster_moves, column_scales
from itr_core.message import option

_PENALTIES = np.logspace(-5, 2, 29)  # Per row, for standardized columns.


def read_prognostic(table: Any, trial: Sample, fill: bool) -> Sample:
    """Check ``adjust_for``."""
    name = option("adjust_for")
    if isinstance(table, str) or (isinstance(table, list) and table and isinstance(table[0], str)):
        raise ValueError(
            name + f" takes the columns themselves, not their names; got {table!r:.60}."
        )
    if np.ndim(table) == 1 and not hasattr(table, "to_frame"):
        table = np.reshape(np.asarray(table, dtype=object), (-1, 1))
    sample = read_covariates(table, "adjust_for", fill=fill)
    if len(sample) != len(trial):
        raise ValueError(
            name + f" has {len(sample)} rows but the covariates have {len(trial)}. Give one each."
        )
    warn_if_reordered(table, trial.index, "adjust_for")
    shared = set(sample.encoding.sources) & set(trial.encoding.sources)
    if shared and getattr(table, "name", "") is not None and sample.encoding.named:
        raise ValueError(
            f"{listing(sorted(shared))} is both a covariate and in " + name + ". Keep it as a "
            "covariate if the target has it, and otherwise only there."
        )
    if sample.gaps:
        counts = ", ".join(f"{column!r} in {gaps.sum():,}" for column, gaps in sample.gaps.items())
        warn("Gaps in " + name + f" were filled in (trial rows lack {counts}).", InputWarning)
    return sample


def standardized(sample: Sample) -> Array:
    """Return the design, centred, with each number on a scale of 1."""
    design = sample.design()
    return (design - design.mean(axis=0)) / scales_of(design, sample.encoding)


def scales_of(design: Array, encoding: Encoding) -> Array:
    """Return each number's standard deviation, and 1 for each level."""
    numeric = np.array([c.levels is None for c in encoding.columns for _ in c.features])
    return np.where(numeric, column_scales(design), 1)


def explained(y: Array, arm: Array, known: Array, further: Array, cluster: Array | None) -> Array:
    """Return what some ``further`` columns predict of the outcome, beyond the ``known`` ones.

    That is the same for every arm, so taking it off the outcome changes no effect. Each row's
    slopes are fitted without it, or its cluster, so that it takes none of its own noise off.
    """
    arms = np.eye(arm.max() + 1)[arm][:, np.unique(arm)]

    def within_arms(values: Array) -> Array:
        return values - arms @ (arms.T @ values / arms.sum(axis=0)[:, None])

    left = _ridge_residuals(known, np.c_[within_arms(y[:, None]), further])[0]
    y, further, count = left[:, :1], left[:, 1:], further.shape[1]
    residual, (penalty,) = _ridge_residuals(within_arms(further), within_arms(y))
    features = np.c_[further, arms]
    gram = features.T @ features + np.diag(np.r_[np.full(count, penalty), np.zeros(arms.shape[1])])
    solved = features @ np.linalg.inv(gram)
    if cluster is None:
        moves = solved * residual / (1 + 1e-6 - np.einsum("ij,ij->i", solved, features)[:, None])
    else:
        unit = np.unique(cluster, return_inverse=True)[1]
        moves = cluster_moves(features, solved, np.ones(len(y)), residual[:, 0], unit)
    return np.einsum("ij,ij->i", further, (y.T @ solved - moves)[:, :count])


def _ridge_residuals(features: Array, responses: Array) -> tuple[Array, Array]:
    """Return each centred response's residuals and penalty, by generalized cross-validation."""
    values, vectors = np.linalg.eigh(features.T @ features)
    values, n = np.maximum(values, 0)[:, None], len(features)
    cross = vectors.T @ (features.T @ responses)
    inverse = 1 / (values + n * _PENALTIES)
    errors = np.sum(responses**2, axis=0) - (2 * inverse - values * inverse**2).T @ cross**2
    freedom = np.maximum(n - 1 - np.sum(values * inverse, axis=0), 1e-9)
    best = np.argmin(errors / freedom[:, None] ** 2, axis=0)
    return responses - features @ (vectors @ (inverse[:, best] * cross)), n * _PENALTIES[best]
