"""A flexible, smooth model of the treatment effect, fitted on the whole unweighted trial.

Three models are blended by their leave-one-out errors: a Gaussian `Process`, a `Threshold`, and
that threshold with its own linear term where the target lies.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from itr_core.checks import Array
from itr_core.data.people import People
from itr_core.data.study_data import StudyData
from itr_core.parallel import single_threaded
from learners.effects.basis import Basis
from learners.effects.process import Process, fit_process
from learners.effects.threshold import Threshold, fit_threshold

FEWEST_ROWS = 10  # Per arm; with fewer, the noise and the effect cannot be told apart.
_BASIS_ROWS = 5000  # Enough target rows to place the basis; the rule uses them all.
_PILOT_ROWS = 2000  # A trial of over twice this takes the slow first steps on such a sample.
_CLEAR_EVIDENCE = 2.0  # In log marginal likelihood: odds of about 7 to 1.
_THRESHOLD_ALLOWANCE = 3.0  # A threshold keeps half its share at odds of 20 to 1 in its favour.
_MIXTURE_STEPS = 20  # The three shares move in steps of 5%.


class SmoothEffect(NamedTuple):
    """Each arm's effect on some people, and each trial row's leave-one-out residual."""

    effect: Array
    residual: Array


def fit_smooth_effect(
    study: StudyData,
    propensity: Array,
    target: People,
    rng: np.random.Generator,
    known: Array | float = 0.0,
) -> SmoothEffect:
    """Fit the blend to each arm beside the control, on the covariates that ``target`` has.

    ``propensity`` has a column per arm, and ``known`` is a part of the outcome to leave out.
    """
    if (fewest := np.bincount(study.arm).min()) < FEWEST_ROWS:
        raise ValueError(
            f"Too few rows: an arm has {fewest}, and the smooth model needs {FEWEST_ROWS}."
        )
    order = study.trial.draw_order
    design = study.trial.select(target.covariates.encoding).rows(order).design()
    theirs, outcome = target.covariates.design(), (study.outcome - known)[order]
    arms, propensity = study.arm[order], propensity[order]
    rows, unit = np.flatnonzero(target.weight), outcome.std()
    if len(rows) > _BASIS_ROWS:
        rows = rng.choice(rows, _BASIS_ROWS, replace=False)
    root, count = np.sqrt(len(study) * study.base * study.allocation_weight)[order], len(study.arms)
    if study.design.probability is not None:  # The weights have evened the allocation out.
        propensity = np.tile(np.bincount(study.arm), (len(study), 1))
    effect, residual = np.zeros((len(theirs), count)), np.zeros(len(study))
    with single_threaded():  # The matrices are too small for threads to pay.
        basis = Basis(design, theirs[rows], target.weight[rows], rng)
        features, y = basis(design), root * (outcome - outcome.mean()) / unit
        for arm in range(1, count):
            pair = np.isin(arms, (0, arm))
            share = propensity[pair, arm] / (propensity[pair, 0] + propensity[pair, arm])
            given = arms[pair] == arm
            models, shares = _fit_models(
                basis, features[pair], y[pair], given, share, root[pair], rng
            )
            effect[:, arm] = basis.apply(partial(_blended, models, shares), theirs)
            residual[pair] += (
                shares @ np.array([m.residual for m in models]) / np.where(given, 1, count - 1)
            )
    return SmoothEffect(unit * effect, (unit * residual / root)[np.argsort(order)])


def _blended(models: list[Process | Threshold], shares: Array, features: Array) -> Array:
    return shares @ np.array([model(features) for model in models])


def _fit_models(
    basis: Basis,
    features: Array,
    y: Array,
    arm: Array,
    propensity: Array,
    root: Array,
    rng: np.random.Generator,
) -> tuple[list[Process | Threshold], Array]:
    """Return the three models and their shares."""
    # m is the mean outcome under control, overall, or under treatment: whichever is simplest.
    # The second leaks least of a misfitted m into tau, so the others must beat it clearly.
    processes = [
        fit_process(basis, features, y, root * (arm - c), root) for c in (0.0, propensity, 1.0)
    ]
    favour = np.array([0, _CLEAR_EVIDENCE, 0])
    rows = rng.choice(len(y), _PILOT_ROWS, replace=False) if len(y) > 2 * _PILOT_ROWS else None

    def threshold(process: Process, local: Array) -> Threshold:
        pilot = None
        if rows is not None:
            sample = replace(process, code=process.code[rows], root=root[rows])
            pilot = fit_threshold(basis, features[rows], y[rows], sample, local)
        return fit_threshold(basis, features, y, process, local, pilot)

    thresholds = [threshold(each, basis.of_kind()) for each in processes]
    process = processes[np.argmax(favour + [each.evidence for each in processes])]
    best = int(np.argmax(favour + [each.evidence for each in thresholds]))
    local = threshold(processes[best], basis.of_kind("target"))
    models: list[Process | Threshold] = [process, thresholds[best], local]
    shares = _blend(np.array([model.residual for model in models]))
    # In heavy noise a bare threshold fades to a constant, which ignores the target's own rows.
    # It keeps its share only as far as the data show a threshold.
    unshown = expit(process.evidence - thresholds[best].evidence + _THRESHOLD_ALLOWANCE)
    return models, shares + shares[1] * unshown * np.array([0, -1, 1])


def _blend(residuals: Array) -> Array:
    """Average the mixtures of three models, each by its leave-one-out likelihood."""
    steps = _MIXTURE_STEPS
    grid = [(i, j, steps - i - j) for i in range(steps + 1) for j in range(steps + 1 - i)]
    mixtures = np.array(grid) / steps
    errors = np.sum((mixtures @ (residuals @ residuals.T)) * mixtures, axis=1)
    return softmax(-residuals.shape[1] / 2 * np.log(np.maximum(errors, 1e-300))) @ mixtures
