"""From influence values to a standard error: the one place that allows for the design."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from itr_core.checks import Array
from itr_core.data.study_data import StudyData

_FEWEST_BLOCKS = 10  # Fewer would leave too few degrees of freedom.


@dataclass(frozen=True)
class ErrorTerms:
    """What an estimate's error is made of. Each part is linear in the estimate, and may be 0.

    Attributes
    ----------
    trial, target
        Each row's influence value, through the weights and the outcome model.
    residual_weight
        ``w * 1{A = d(X)} / P(A | X)``, the inverse-propensity weight of each row's residual.
    through_shares
        The weighted residuals, if the propensity is the arms' shares and so is estimated too.
    outcome_weight
        The estimate's derivative in each row's outcome.
    shrinkage
        The error that a ridge's prior leaves, in independent parts.
    disagreement_weight, disagreement
        Where the folds' rules differ from the user's: the residuals' weights, and their products.
    jackknife
        How far each fold's rule's value lies from their mean, scaled to the jackknife variance.
    between_splits
        How far each split's estimate lies from their mean, scaled to that mean's variance.
    """

    trial: Array | float = 0.0
    target: Array | float = 0.0
    residual_weight: Array | float = 0.0
    through_shares: Array | float = 0.0
    outcome_weight: Array | float = 0.0
    shrinkage: Array | float = 0.0
    disagreement_weight: Array | float = 0.0
    disagreement: Array | float = 0.0
    jackknife: Array | float = 0.0
    between_splits: Array | float = 0.0


class Spread(NamedTuple):
    """A standard error and its degrees of freedom."""

    std_error: float
    degrees: float


class Sampling(NamedTuple):
    """A study, and the weight ``w / P(A | X)`` with which each trial row enters its estimates."""

    study: StudyData
    row_weight: Array

    @classmethod
    def of(cls, study: StudyData, row_weight: Array) -> Sampling:
        """Take pairs and small blocks as the independent units if the probabilities are given.

        Estimating the arms' shares allows for them otherwise.
        """
        if study.design.strata is not None and not study.design.estimated:
            study = copy.copy(study)
            study.design = study.design.by_blocks(len(study.arms), _FEWEST_BLOCKS)
        return cls(study, row_weight)

    def effective_units(self, rows: Array) -> float:
        """Return Kish's effective number of independent units among some trial rows."""
        weight = self.row_weight * rows
        if self.study.design.cluster is not None:
            weight = np.bincount(self.study.design.cluster, weight)
        return float(weight.sum() ** 2 / (_squares(weight) or 1))


def spread_of(terms: ErrorTerms, sampling: Sampling) -> Spread:
    """Return the sandwich standard error, from each independent unit's influence in both samples.

    With uneven weights a few rows dominate, so the degrees of freedom count the rows that matter
    (Satterthwaite's approximation).

    Cross-fitted rules share training rows with each other and with the rule that the user is
    given, so their scores are correlated and its value is not quite theirs. Both errors grow
    with their disagreement. The variance of the score of that disagreement is added or, if it
    is larger, the jackknife variance of the rules' values: it is where a few folds flip to
    another kind of rule.
    """
    study = sampling.study
    zeros: Array = np.zeros(len(study))
    trial, target = _by_sample(terms, study)
    disagreement: Array = np.atleast_2d(zeros + terms.disagreement)
    weight: Array = zeros + np.hypot(terms.outcome_weight, terms.disagreement_weight)
    most = np.inf
    if study.design.cluster is not None:
        inflation = _cluster_inflation(study, unit := _units(study), sampling.row_weight)
        trial, weight = (np.bincount(unit, each) * inflation for each in (trial, weight))
        disagreement = np.array([np.bincount(unit, split) for split in disagreement])
        most = _cluster_degrees(study)
    elif study.design.estimated and study.design.strata is not None:
        # Each stratum's shares use some up, which leaves the paired t test's in matched pairs.
        used = len(np.unique(study.design.strata)) * (len(study.arms) - 1)
        most = max(len(study) - used - 1.0, 1.0)
    learning = max(_squares(disagreement), _squares(terms.jackknife))
    learning += _squares(terms.between_splits)
    in_trial, in_target = _squares(trial) + learning + _squares(terms.shrinkage), _squares(target)
    std_error = float(np.sqrt(in_trial + in_target))
    if not in_trial or not weight.any():
        return Spread(std_error, most)
    rows = _squares(weight) ** 2 / _squares(weight**2)
    return Spread(std_error, float(min(rows * (1 + in_target / in_trial) ** 2, most)))


def _by_sample(terms: ErrorTerms, study: StudyData) -> tuple[Array, Array | float]:
    """Return each row's influence, in the trial and in a target that is independent of it."""
    zeros: Array = np.zeros(len(study))
    trial = _with_estimated_shares(zeros + terms.trial, zeros + terms.through_shares, study)
    return (trial + terms.target, 0.0) if study.own_target else (trial, terms.target)


def covariance_of(several: Sequence[ErrorTerms], sampling: Sampling) -> Array:
    """Return the covariance of fixed policies' estimates, whose variances are `spread_of`'s."""
    study = sampling.study
    trial, target = zip(*(_by_sample(terms, study) for terms in several), strict=True)
    if study.design.cluster is not None:
        inflation = _cluster_inflation(study, unit := _units(study), sampling.row_weight)
        trial = tuple(np.bincount(unit, each) * inflation for each in trial)
    parts = trial, target, [terms.shrinkage for terms in several]
    errors = (np.array(np.broadcast_arrays(*map(np.atleast_1d, part))) for part in parts)
    return np.sum([each @ each.T for each in errors], axis=0)


def skewness_of(terms: ErrorTerms, sampling: Sampling) -> float:
    """Return an estimate's skewness, from the trial's influence values."""
    study = sampling.study
    trial: Array = np.zeros(len(study)) + terms.trial
    if study.design.cluster is not None:
        trial = np.bincount(_units(study), trial)
    return float(np.sum(trial**3) / ((_squares(trial) + _squares(terms.target)) ** 1.5 or 1))


def _squares(values: Array | float) -> float:
    return float(np.sum(np.square(values)))


def _with_estimated_shares(influence: Array, residual: Array, study: StudyData) -> Array:
    """Add each row's influence through the arms' shares, overall or in its stratum."""
    design, count = study.design, len(study.arms)
    stratum = design.strata if design.estimated else None
    groups = np.zeros(len(study), dtype=int) if stratum is None else stratum
    cell, sizes = groups * count + study.arm, np.bincount(groups)[groups]
    influence = influence + np.bincount(groups, residual)[groups] / sizes
    influence -= np.bincount(cell, residual)[cell] / np.bincount(cell)[cell]
    if stratum is None:
        return influence
    # Each stratum's shares use up degrees of freedom, which matters in pairs and small blocks.
    if design.cluster is None:
        influence = influence * np.sqrt(sizes / np.maximum(sizes - count + 1, 1))
        return influence if design.pooled is None else _with_pooling(influence, design.pooled)
    return influence / np.sqrt(_variance_left(study))[stratum]


def _with_pooling(influence: Array, pooled: Array) -> Array:
    """Inflate the pooled strata's rows by their design effect, since each tends to share an arm."""
    own = influence[rows := pooled >= 0]
    ratio = _squares(np.bincount(pooled[rows], own)) / (_squares(own) or 1)
    return np.where(rows, np.sqrt(max(ratio, 1)) * influence, influence)


def _rows_by_cluster(study: StudyData) -> tuple[Array, Array]:
    """Count each cluster's rows in each stratum by arm; and say which stratum each count is in."""
    keys = np.asarray(study.design.strata) * len(study) + _units(study)
    found, piece = np.unique(keys, return_inverse=True)
    counts = np.zeros((len(found), len(study.arms)))
    np.add.at(counts, (piece, study.arm), 1)
    return counts, found // len(study)


def _variance_left(study: StudyData) -> Array:
    """Return the share of each stratum's variance between clusters that its shares leave.

    A cluster's rows in one arm are taken to have one error. Estimating the shares moves part of
    it to the stratum's other clusters: half in a matched pair, and none if the cluster is the
    whole stratum.
    """
    counts, stratum = _rows_by_cluster(study)

    def total(values: Array) -> Array:
        return np.column_stack([np.bincount(stratum, column) for column in values.T])

    in_arm = counts / np.maximum(total(counts), 1)[stratum]
    moved = (counts.sum(axis=1) / total(counts).sum(axis=1)[stratum])[:, None] - in_arm
    left, size = 1 + 2 * moved + total(moved**2)[stratum], in_arm**2
    return total(size * left).sum(axis=1) / np.maximum(total(size).sum(axis=1), 1e-300)


def _units(study: StudyData) -> Array:
    """Number each row's cluster from 0."""
    return np.unique(np.asarray(study.design.cluster), return_inverse=True)[1]


def _cluster_inflation(study: StudyData, unit: Array, row_weight: Array) -> Array:
    """Return what undoes the shrinking of a large cluster's residuals, from its leverage."""
    count = unit.max() + 1
    mass = np.zeros((count, len(study.arms)))
    np.add.at(mass, (unit, study.arm), row_weight)
    leverage = np.max(mass / mass.sum(axis=0), axis=1)
    return np.sqrt(np.maximum(count / (count - 1), 1 / np.maximum(1 - leverage, 0.01)))


def _cluster_degrees(study: StudyData) -> float:
    """Return one fewer than the clusters, less what the shares take where whole clusters drew."""
    degrees = study.design.n_clusters - 1
    if study.design.estimated:
        counts, stratum = _rows_by_cluster(study)
        mixed = np.bincount(stratum, np.count_nonzero(counts, axis=1) > 1) > 0
        sizes = np.bincount(stratum)
        # Clusters that span strata are counted in each, so the loss is scaled to their number.
        lost = (len(study.arms) - 1) * np.sum(~mixed & (sizes > 0)) * (degrees + 1) / sizes.sum()
        degrees -= lost
    return max(float(degrees), 1.0)
