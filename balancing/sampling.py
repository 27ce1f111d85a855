"""Parametric transfer weights: the inverse of a logistic model of selection into the trial."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from balancing.dual import solve_dual, tilt
from balancing.feasibility import MARGIN, shortfall
from balancing.gaps import Gaps, target_gaps, trial_gaps
from balancing.influence import Calibration, Influence, Linearization
from balancing.weighting import BaseWeighting
from itr_core.checks import Array, check_number
from itr_core.data.terms import Terms, TermSpec
from itr_core.data.trial_and_target import TrialAndTarget
from itr_core.errors import OptionError, SamplingModelError, SolverFailedError, listing
from itr_core.message import Message, option
from itr_core.quiet import ignoring

_ENTROPY = option("method", "entropy", text="EntropyBalancing")


class _SamplingModel(BaseWeighting):
    """Weights ``1 / P(trial | X)``, with ``logit P`` linear in the terms."""

    size_parameters = ("population_size",)

    def __init__(self, population_size: float | None = None, *, terms: Terms = None):
        self.population_size = population_size
        self.terms = terms

    def _spec(self) -> TermSpec:
        return TermSpec(terms=self.terms)

    def _solve(self, samples: TrialAndTarget, gaps: Gaps) -> Array:
        if self.population_size is None:
            raise OptionError(
                f"{type(self).__name__} needs "
                + option("population_size")
                + ", the number of people in the "
                "target population. If that is unknown, use " + _ENTROPY + "."
            )
        size, n = check_number(option("population_size"), self.population_size), len(samples.trial)
        rows = samples.n_target
        # A split shrinks the population with the trial, whatever it keeps of the target.
        if size <= n or getattr(self.population_size, "whole", size) < rows:
            raise SamplingModelError(
                _size(size) + f" is too small: the population holds the trial's {n} "
                f"rows and the target's {rows}. Give the size of the whole population."
            )
        self.sampling_score_ = expit(self._logits(samples, gaps, size))
        weights = _counts(samples) / self.sampling_score_
        return weights / weights.sum()

    def _logits(self, samples: TrialAndTarget, gaps: Gaps, size: float) -> Array:
        raise NotImplementedError


class LikelihoodWeights(_SamplingModel):
    """Weights from the paper's modified likelihood, fitted as a statsmodels GLM.

    With ``eta = alpha @ (1, g(X))``, maximizes::

        sum over the trial of eta  -  N * target mean of log(1 + exp(eta))

    Parameters
    ----------
    population_size : float
        ``N``, the number of people in the target population.
    terms : list of str or callable, optional
        The model's columns, or a function from covariates to its terms. By default, all columns.

    Attributes
    ----------
    sampling_score_ : ndarray
        Each trial row's fitted probability of selection. The rest are as in `Weighting`.

    Raises
    ------
    SamplingModelError
        From ``fit``, on separation or a population size that is too small.
    """

    def _designs(self, samples: TrialAndTarget, gaps: Gaps) -> tuple[Array, Array]:
        """Return both samples' designs in one orthonormal basis, without redundant terms."""
        both = np.r_[gaps.matrix, target_gaps(samples, self._spec(), gaps)]
        both -= both.mean(axis=0)
        basis, singular, _ = np.linalg.svd(both, full_matrices=False)
        kept = basis[:, singular > 1e-9 * max(singular[0], 1.0)] * np.sqrt(len(both))
        design = np.c_[np.ones(len(both)), kept]
        return design[: len(samples.trial)], design[len(samples.trial) :]

    def _logits(self, samples: TrialAndTarget, gaps: Gaps, size: float) -> Array:
        target = samples.target_rows("LikelihoodWeights", ", or use EstimatingEquationWeights")
        ours, theirs = self._designs(samples, gaps)
        people = size * target.weight
        # The likelihood sees the trial only through its total, which a row's weight multiplies.
        rows, ours = ours, ours * _counts(samples)[:, None]
        alpha = _fit_glm(ours, theirs, people, _start(ours, people))
        if not _is_maximum(alpha, ours, theirs, people):
            # statsmodels' Newton has no line search, and can overshoot from a distant start.
            alpha = _fit_glm(ours, theirs, people, _ascend_likelihood(ours, theirs, people))
        if not _is_maximum(alpha, ours, theirs, people):
            raise self._no_maximum(samples, gaps, size)
        return rows @ alpha

    def _no_maximum(self, samples: TrialAndTarget, gaps: Gaps, size: float) -> SamplingModelError:
        theirs = target_gaps(samples, self._spec(), gaps)
        mean = gaps.matrix.mean(axis=0)
        short = shortfall(theirs - mean, np.zeros(len(mean)))
        edge = (mean <= theirs.min(axis=0)) | (mean >= theirs.max(axis=0))
        separating = [gaps.names[k] for k in np.flatnonzero(edge & (np.ptp(theirs, axis=0) > 0))]
        if apart := short.binding(gaps.names) if short.amount > MARGIN else separating:
            return SamplingModelError(
                f"The likelihood has no maximum because of separation: on {listing(apart)} the "
                "trial lies at or past the edge of the target. Leave those terms out, or use "
                + _ENTROPY
                + "."
            )
        return SamplingModelError(
            f"The likelihood has no maximum: a population of {size:g} like this target holds too "
            "few people like those in the trial (separation). Either "
            + option("population_size")
            + " is too "
            "small, or the model needs fewer terms; " + _ENTROPY + " needs neither."
        )

    def linearized(self, samples: TrialAndTarget) -> Linearization:
        """Do the part of `influence` that every estimate on the same data shares."""
        share = samples.target_rows().weight
        assert self.population_size is not None
        ours, theirs = self._designs(samples, trial_gaps(samples, self._spec()))
        people = self.population_size * share
        counted = ours * _counts(samples)[:, None]
        score = expit(theirs @ _ascend_likelihood(counted, theirs, people))
        information = theirs.T @ (theirs * (people * score * (1 - score))[:, None])
        return _ThroughModel(
            self.weights_,
            np.linalg.solve(information, ours.T * (1 - self.sampling_score_)),
            counted,
            score[:, None] * theirs,
            people,
        )


@dataclass(frozen=True)
class _ThroughModel:
    """Linearizes weights from a fitted model, whose coefficients move an estimate by ``slopes``."""

    weights: Array
    slopes: Array
    observed: Array
    expected: Array
    people: Array

    def __call__(self, effect: Array) -> Influence:
        effect = effect - self.weights * effect.sum()
        slopes = self.slopes @ effect
        expected = self.expected @ slopes
        centred = expected - np.average(expected, weights=self.people)
        return Influence(effect - self.observed @ slopes, self.people * centred)


class EstimatingEquationWeights(_SamplingModel):
    """Weights from the paper's estimating equations, which balance the terms' means exactly.

    With ``p = expit(alpha @ (1, g(X)))``, solves::

        sum over the trial of (1, g(X)) / p  =  N * target mean of (1, g(X))

    Parameters
    ----------
    population_size : float
        ``N``, the number of people in the target population.
    terms : list of str or callable, optional
        The model's columns, or a function from covariates to its terms. By default, all columns.

    Attributes
    ----------
    sampling_score_ : ndarray
        Each trial row's fitted probability of selection. The rest are as in `Weighting`.

    Raises
    ------
    SamplingModelError
        From ``fit``, if the equations have no root or the population size is too small.
    """

    def _logits(self, samples: TrialAndTarget, gaps: Gaps, size: float) -> Array:
        # As 1 / p = 1 + exp(-logit), the exponentials must sum to N - n and match the mean of
        # the people outside the trial. That is the entropy dual, shifted: a convex problem.
        n, exact = len(gaps.matrix), np.zeros(len(gaps.names))
        counts = _counts(samples)
        shifted = gaps.matrix + counts @ gaps.matrix / (size - n)
        if found := solve_dual(shifted, exact, np.log(counts / n)):
            logits = shifted @ found[1]
            return tilt(logits + np.log(counts))[1] - logits - np.log(size - n)
        if (short := shortfall(gaps.matrix, exact)).amount > MARGIN:
            raise SamplingModelError(
                "The estimating equations have no root, because exact balance is infeasible: the "
                f"smallest feasible tolerance is {short.amount:.5g}, and the terms that bind are "
                f"{listing(short.binding(gaps.names))}. Use " + _ENTROPY + ", or fewer terms."
            )
        if (short := shortfall(shifted, exact)).amount > MARGIN:
            raise SamplingModelError(
                "The estimating equations have no root: " + _size(size) + " is too small "
                f"to hold the trial and match the target on {listing(short.binding(gaps.names))}. "
                "Check the size, or use " + _ENTROPY + "."
            )
        raise SolverFailedError("The estimating equations did not converge. Use " + _ENTROPY + ".")

    def linearized(self, samples: TrialAndTarget) -> Linearization:
        """Do the part of `influence` that every estimate on the same data shares."""
        gaps = trial_gaps(samples, self._spec())
        theirs = None if samples.target is None else target_gaps(samples, self._spec(), gaps)
        response = 1 - self.sampling_score_
        return Calibration(self.weights_, response, gaps.matrix, theirs, samples)


def _counts(samples: TrialAndTarget) -> Array:
    """Return how many of the trial's people each of its rows stands for."""
    return np.ones(len(samples)) if samples.trial_weight is None else len(samples) * samples.base


def _size(size: float) -> Message:
    return option("population_size", f"{size:g}", text=f"population_size={size:g}")


def _start(ours: Array, people: Array) -> Array:
    """Return the model in which everyone is equally likely to be in the trial."""
    return np.r_[np.log(len(ours) / people.sum()), np.zeros(ours.shape[1] - 1)]


def _fit_glm(ours: Array, theirs: Array, people: Array, start: Array) -> Array:
    """Maximize the modified likelihood as a binomial GLM.

    A trial row entered with y = 1, and again with y = 0 and weight -1, contributes just its
    linear predictor.
    """
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.tools.sm_exceptions import ModelWarning

    ones = np.ones(len(ours))
    theirs, people = theirs[people > 0], people[people > 0]  # statsmodels divides by each weight.
    with ignoring(ModelWarning, RuntimeWarning), np.errstate(all="ignore"):  # The score is checked.
        model = GLM(
            np.r_[ones, 0 * ones, 0 * people],
            np.r_[ours, ours, theirs],
            family=Binomial(),
            var_weights=np.r_[ones, -ones, people],
        )
        try:
            return model.fit(start, method="newton", max_start_irls=0, maxiter=50).params
        except (np.linalg.LinAlgError, ValueError):
            return np.full_like(start, np.nan)


def _score(alpha: Array, ours: Array, theirs: Array, people: Array) -> tuple[Array, Array]:
    """Return the score and the information of the modified likelihood, per trial row."""
    p = expit(theirs @ alpha)
    information = theirs.T @ (theirs * (people * p * (1 - p))[:, None])
    return (ours.sum(axis=0) - theirs.T @ (people * p)) / len(ours), information / len(ours)


def _is_maximum(alpha: Array, ours: Array, theirs: Array, people: Array) -> bool:
    if not np.isfinite(alpha).all() or np.abs(ours @ alpha).max() > 500:
        return False
    score, information = _score(alpha, ours, theirs, people)
    # Under separation the score also tends to zero, but the information vanishes with it.
    return bool(np.abs(score).max() < 1e-7 and np.linalg.eigvalsh(information)[0] > 1e-7)


def _ascend_likelihood(ours: Array, theirs: Array, people: Array) -> Any:
    """Approach the maximum by a trust-region method, which cannot overshoot."""
    from scipy.optimize import minimize

    def loss(alpha: Array) -> float:
        return (people @ np.logaddexp(0, theirs @ alpha) - np.sum(ours @ alpha)) / len(ours)

    return minimize(
        loss,
        _start(ours, people),
        jac=lambda alpha: -_score(alpha, ours, theirs, people)[0],
        hess=lambda alpha: _score(alpha, ours, theirs, people)[1],
        method="trust-ncg",
        options={"maxiter": 100, "gtol": 1e-8},
    ).x
