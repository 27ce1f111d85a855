"""Looking past one local optimum: several starts, a sharper ramp, and a tuned penalty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from itr_core.checks import Array
from itr_core.data.folds import stratified_folds
from itr_core.parallel import run_tasks
from learners.ramp.base import Problem
from learners.ramp.dc import Descent, Optimizer
from learners.ramp.losses import SmoothedRamp

PENALTY_GRID = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1)
_FOLDS = 5


def best_of_starts(
    problem: Problem,
    optimizer: Optimizer,
    n_starts: int,
    sharpen: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    negligible: float = 0.0,
) -> tuple[Problem, Descent]:
    """Return the run with the lowest weighted 0-1 risk, and the problem that it solved.

    Sharpening stops at a stage that changes the risk by less than ``negligible``.
    """
    search = optimizer.for_search()
    first = search.run(problem)
    starts = [first.theta, *_random_starts(problem, first.theta, n_starts - 1, rng)]
    work = partial(_sharpened, problem, search, sharpen, negligible)
    runs = [(problem.loss, first), *run_tasks(work, starts, n_jobs, "Starts")]
    loss, best = min(runs, key=lambda run: problem.risk(run[1].theta))
    problem = replace(problem, loss=loss)
    return problem, optimizer.confirm(problem, best)


def _random_starts(
    problem: Problem, theta: Array, count: int, rng: np.random.Generator
) -> list[Array]:
    """Scatter starts around the first solution, some near and some far.

    Each direction is a random mix of the rows, so it is the same rule whatever the order, units
    or labels of the columns.
    """
    spread, starts = problem.spread(theta) + 1, []
    for _ in range(count):
        direction = problem.direction(rng)
        starts.append(
            theta + spread * rng.uniform(0.3, 2.0) * direction / problem.spread(direction)
        )
    return starts


def _sharpened(
    problem: Problem, optimizer: Optimizer, stages: int, negligible: float, start: Array
) -> tuple[SmoothedRamp, Descent]:
    """Descend, then double the ramp's steepness and descend again; keep the best stage."""
    runs, risks = [], [np.inf]
    for _ in range(stages + 1):
        assert isinstance(problem.loss, SmoothedRamp) or not stages
        runs.append((problem.loss, optimizer.run(problem, start)))
        start = runs[-1][1].theta
        risks.append(problem.risk(start))
        if min(risks[-1], abs(risks[-2] - risks[-1])) < negligible:
            break
        if isinstance(problem.loss, SmoothedRamp):
            problem = replace(problem, loss=replace(problem.loss, zeta1=2 * problem.loss.zeta1))
    return runs[np.argmin(risks[1:])]  # type: ignore[return-value]


def cross_validate_penalty(
    problem: Problem,
    optimizer: Optimizer,
    strengths: Sequence[float],
    rng: np.random.Generator,
    n_jobs: int | None,
) -> pd.Series:
    """Return each strength's held-out weighted 0-1 risk, the strongest first."""
    problem = problem.rows(problem.cost > 0)
    if len(problem.cost) < 2 * _FOLDS:
        raise ValueError(f"Too few rows to cross-validate the penalty: {2 * _FOLDS} are needed.")
    strengths = sorted(strengths, reverse=True)
    folds = stratified_folds(problem.label, _FOLDS, rng)
    work = partial(_held_out_risks, problem, optimizer.for_search(), strengths)
    risks = run_tasks(work, [folds == k for k in range(_FOLDS)], n_jobs, "Tuning the penalty")
    return pd.Series(np.sum(risks, axis=0), pd.Index(strengths, name="penalty"), name="risk")


def _held_out_risks(
    problem: Problem, optimizer: Optimizer, strengths: Sequence[float], test: Array
) -> list[float]:
    train, held_out, share = problem.rows(~test), problem.rows(test), problem.cost[test].sum()
    problems = (replace(train, penalty=replace(train.penalty, strength=s)) for s in strengths)
    return [share * held_out.risk(optimizer.run(each).theta) for each in problems]
