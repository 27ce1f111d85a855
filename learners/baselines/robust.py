"""`RobustLearner`: the distributionally robust rule of Mo, Qi and Liu (2021), the paper's DBN."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from itr_core.checks import Array, RandomState, check_count, check_number
from itr_core.data.study_data import StudyData
from itr_core.errors import ConvergenceWarning, OptionError, warn
from itr_core.solving.solvers import Solver, fast_options
from learners.base import Learner
from learners.ramp.dc import Descent, Optimizer
from learners.ramp.losses import SmoothedRamp
from learners.ramp.penalties import Penalty
from learners.ramp.problem import RuleProblem
from learners.rules.base import BaseRule
from learners.rules.linear import LinearRule
from learners.scores.nuisance import Nuisance, aipw_scores, check_some_benefit
from learners.scores.outcome import OutcomeModel
from learners.scores.propensity import Propensity

RADII = (1.0, 1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0)
_STEPS_PER_SEARCH = 3


@dataclass(frozen=True)
class WorstCase:
    """The dual of the worst-case risk, over density ratios whose ``L^k`` norm is at most ``c``.

    A row loses ``size``, the absolute contrast, with probability ``wrong``, and otherwise gains it.
    """

    size: Array
    c: float
    k: float

    @property
    def _power(self) -> float:
        return self.k / (self.k - 1)

    def _moment(self, wrong: Array, t: float, power: float) -> float:
        loss, gain = (np.maximum(s * self.size - t, 0) ** power for s in (1, -1))
        return float(np.mean(wrong * loss + (1 - wrong) * gain))

    def dual(self, wrong: Array, t: float) -> float:
        """Return ``t + c * E[(loss - t)_+ ** k*] ** (1 / k*)``."""
        return t + self.c * self._moment(wrong, t, self._power) ** (1 / self._power)

    def minimize(self, wrong: Array) -> tuple[float, float]:
        """Return the worst-case risk, and the ``t`` that attains it."""
        from scipy.optimize import minimize_scalar

        top = self.size.max()
        # Below this bound the dual exceeds its value at t = top, since c > 1.
        bounds = (-top * (self.c + 1) / (self.c - 1), top)
        found = minimize_scalar(
            lambda t: self.dual(wrong, t), bounds=bounds, options={"xatol": 1e-9 * top}
        )
        return float(found.fun), float(found.x)

    def costs(self, wrong: Array, t: float) -> Array:
        """Return the dual's derivative in each row's ramp loss, which is ``2 * wrong``."""
        moment = self._moment(wrong, t, self._power)
        if moment <= 0:
            return np.zeros(len(wrong))
        loss, gain = (np.maximum(s * self.size - t, 0) ** self._power for s in (1, -1))
        slope = self.c / self._power * moment ** (1 / self._power - 1)
        return slope * (loss - gain) / (2 * len(wrong))


class RobustLearner(Learner):
    """A linear rule with the best worst case over populations near the trial.

    With AIPW contrasts ``C``, ``k* = k / (k - 1)`` and the smoothed ramp ``l``, it minimizes
    over the linear ``f`` and a number ``t``::

        t + c * mean(l(f)/2 * (C - t)_+**k*  +  l(-f)/2 * (-C - t)_+**k*) ** (1/k*)

    divided by ``mean(abs(C))``, plus the ridge of `RampClassifier`. A search in ``t`` alternates
    with d.c. steps. At ``c = 1`` this is the unweighted `TransferLearner`.

    Parameters
    ----------
    c : float or sequence of float, default (1, 1.1, 1.25, 1.5, 2, 3, 5, 10)
        The bound on the ``L^k`` norm of the density ratio to the trial. Of several, the one
        whose rule the outcome model values most on the target's rows is chosen.
    k : float, default 2
    penalty, max_iter, tol, solver, solver_options
        As in `RampClassifier`.
    propensity, outcome_model, treated, lower_is_better, random_state
        As in `TransferLearner`. The models are fitted without weights.

    Attributes
    ----------
    rule_ : LinearRule
    c_ : float
        The bound used.
    path_ : DataFrame
        For each bound, the ``worst_case_risk`` and the ``predicted_gain`` over treating no one.
    worst_case_risk_ : float
        The program's value without the penalty, in the outcome's units.
    contrast_ : ndarray
    objective_history_ : ndarray
    converged_ : bool
    solver_ : str
    """

    row_parameters = ("propensity",)

    def __init__(
        self,
        c: float | Sequence[float] = RADII,
        k: float = 2.0,
        *,
        penalty: float = 1e-3,
        max_iter: int = 500,
        tol: float = 1e-6,
        solver: str = "auto",
        solver_options: dict[str, Any] | None = None,
        propensity: Propensity = "constant",
        outcome_model: OutcomeModel = "linear",
        treated: object = None,
        lower_is_better: bool = False,
        random_state: RandomState = 0,
    ):
        self.c = c
        self.k = k
        self.penalty = penalty
        self.max_iter = max_iter
        self.tol = tol
        self.solver = solver
        self.solver_options = solver_options
        self.propensity = propensity
        self.outcome_model = outcome_model
        self.treated = treated
        self.lower_is_better = lower_is_better
        self.random_state = random_state

    def fast_options(self, samples: object) -> dict[str, str]:
        """Return the options that speed up one of many fits."""
        return fast_options(self.solver)

    def _learn(self, study: StudyData) -> BaseRule:
        study.refuse_designs("RobustLearner")
        radii = sorted({check_number("c", value, 1) for value in np.ravel(self.c).tolist()})
        if not radii:
            raise OptionError("c is empty. Give at least one bound.")
        if len(radii) > 1:
            study.target_rows("Choosing c", ", or give one value of c")
        check_number("k", self.k, 1, strict=True)
        solver = Solver.read(self.solver, self.solver_options, ("newton", "lbfgs"))
        limits = check_count("max_iter", self.max_iter), check_number("tol", self.tol, 0)
        optimizer = Optimizer(solver, *limits)
        benefit, predicted = self._benefits(study)
        penalty = Penalty(check_number("penalty", self.penalty, 0))
        equal, unit = np.full(len(study), 1 / len(study)), np.abs(benefit).mean()
        problem = RuleProblem.build(
            study.trial, benefit, equal, loss=SmoothedRamp(), penalty=penalty
        )
        plain = optimizer.for_search().run(problem)
        cases = [WorstCase(np.abs(benefit) / unit, c, self.k) for c in radii]
        fits = [_solve(problem, optimizer.for_search(), case, plain) for case in cases]
        gains = [_gain(problem, study, predicted, run.theta) for _, run in fits]
        best = int(np.argmax(gains))
        run = optimizer.confirm(*fits[best])
        if not run.converged:
            warn(
                f"RobustLearner had not converged at max_iter={self.max_iter}.", ConvergenceWarning
            )
        risks = [
            unit * _risk(problem, case, r.theta)[0]
            for case, (_, r) in zip(cases, fits, strict=True)
        ]
        figures = {"worst_case_risk": risks, "predicted_gain": gains}
        self.path_ = pd.DataFrame(figures, pd.Index(radii, name="c"))
        self.c_ = radii[best]
        self.worst_case_risk_ = unit * _risk(problem, cases[best], run.theta)[0]
        self.objective_history_ = np.array(fits[best][1].history)
        self.converged_, self.solver_ = run.converged, run.solver
        return LinearRule.from_encoding(problem.encoding, *problem.in_user_units(run.theta))

    def _benefits(self, study: StudyData) -> tuple[Array, Array | None]:
        """Return the AIPW benefit of each trial row, and the predicted one of each target row."""
        equal = np.full(len(study), 1 / len(study))
        nuisance = Nuisance(self.propensity, self.outcome_model, random_state=self.random_state)
        outcome = nuisance.fit_outcome(study, equal)
        scores = aipw_scores(study, nuisance.fit_propensity(study, equal), outcome.fitted)
        self.contrast_ = scores[:, 1] - scores[:, 0]
        check_some_benefit(self.contrast_ * equal, study)
        if study.target is None:
            return study.goal.sign * self.contrast_, None
        predicted = outcome.predict(study.target.predictors()) @ [-1, 1]
        return study.goal.sign * self.contrast_, study.goal.sign * predicted

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        return {"Bound c": f"{self.c_:g}", "Solver": self.solver_}, {"Bounds tried": self.path_}


def _gain(problem: RuleProblem, study: StudyData, predicted: Array | None, theta: Array) -> float:
    if study.target is None:
        return np.nan
    treat = problem.standardize(study.target) @ theta[1:] + theta[0] > 0
    return float(study.target_rows().weight @ (predicted * treat))


def _risk(problem: RuleProblem, case: WorstCase, theta: Array) -> tuple[float, Array]:
    """Return the worst-case risk, and its derivative in each row's loss."""
    wrong = problem.loss(problem.signed @ theta) / 2
    if case.c == 1:
        return float(np.mean(case.size * (2 * wrong - 1))), problem.cost
    risk, t = case.minimize(wrong)
    return risk, case.costs(wrong, t)


def _solve(
    problem: RuleProblem, optimizer: Optimizer, case: WorstCase, plain: Descent
) -> tuple[RuleProblem, Descent]:
    """Descend from the unweighted rule and from zero, since the first is often a trap."""
    if case.c == 1:
        return problem, plain
    starts = plain, replace(plain, theta=np.zeros(problem.size))
    fits = (_descend(problem, optimizer, case, start) for start in starts)
    return min(fits, key=lambda fit: fit[1].history[-1])


def _descend(
    problem: RuleProblem, optimizer: Optimizer, case: WorstCase, run: Descent
) -> tuple[RuleProblem, Descent]:
    """Alternate the search in ``t`` with d.c. steps, and return the last subproblem too.

    For a fixed ``t`` the dual is concave in the rows' losses, so its tangent lies above it: a
    weighted classification problem whose every improvement lowers the dual.
    """
    inner, tangent = replace(optimizer, max_iter=_STEPS_PER_SEARCH), problem
    history: list[float] = []
    for _ in range(optimizer.max_iter):
        risk, cost = _risk(problem, case, run.theta)
        history.append(risk + problem.penalty(run.theta[1:]))
        settled = len(history) > 1 and history[-2] - history[-1] <= optimizer.tol / 100
        if settled or not cost.any():
            return tangent, replace(run, history=history, converged=True)
        penalty = Penalty(problem.penalty.strength / cost.sum())
        tangent = replace(problem, cost=cost / cost.sum(), penalty=penalty)
        run = inner.run(tangent, run.theta)
    return tangent, replace(run, history=history, converged=False)
