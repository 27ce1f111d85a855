"""The paper's matched-pairs evaluation, for a target whose untreated outcomes are known."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from evaluation.rules import AnyRule, common_goal, decide_in
from itr_core.checks import Array, RandomState, aligned, check_count, generator, read_numbers
from itr_core.data.covariates import Table
from itr_core.data.study import Study, read_study
from itr_core.data.trial_and_target import Target
from itr_core.display import Summarized, Summary
from itr_core.errors import OptionError
from itr_core.linalg import column_scales
from itr_core.parallel import run_tasks

CAVEAT = (
    "This comparison is not randomized: it assumes that the covariates explain every difference "
    "between the target's people and the trial's treated. The standard errors cover only the "
    "draw of the pairs."
)


@dataclass(frozen=True, repr=False)
class MatchedEvaluation(Summarized):
    """The result of `matched_evaluation`.

    Attributes
    ----------
    values : DataFrame
        Replicates by rules, with "treat none" and "treat all" added.
    table : DataFrame
        Each rule's mean ``value`` and its ``std_error`` over the replicates.
    """

    values: pd.DataFrame
    table: pd.DataFrame

    def summary(self) -> Summary:
        """Return the values, for a terminal or a notebook."""
        facts = {"Replicates": str(len(self.values))}
        return Summary("Matched-pairs evaluation", facts, {"Mean outcome": self.table}, [CAVEAT])


def matched_evaluation(
    rules: Mapping[str, AnyRule],
    X: Table | Study,
    treatment: ArrayLike | None = None,
    outcome: ArrayLike | None = None,
    X_target: Target = None,
    outcome_target: ArrayLike | None = None,
    *,
    n_pairs: int = 100,
    n_replicates: int = 100,
    treated: object = None,
    pair_outcomes: Callable[[Array, Array], tuple[ArrayLike, ArrayLike]] | None = None,
    random_state: RandomState = 0,
    n_jobs: int | None = None,
) -> MatchedEvaluation:
    """Score rules with forests fitted on matched pairs.

    Each replicate draws target rows as controls, pairs them with treated trial rows at the
    least total Mahalanobis distance, fits a random forest per arm, and averages the prediction
    for each rule's decision over the whole target. Unlike `estimate_value`, it is confounded.

    Parameters
    ----------
    rules : mapping of str to rule
        Each as in `estimate_value`.
    X, treatment, outcome, X_target
        A `Study`, or the data as in `TransferLearner.fit`.
    outcome_target : array of shape (m,)
        The outcome of each target row, none of them treated.
    n_pairs, n_replicates : int, default 100
    treated : label, optional
        As in `TransferLearner`.
    pair_outcomes : callable, optional
        For sensitivity checks: maps the pairs' positions in the target and among the treated to
        the control and treated outcomes that replace their own.
    random_state : int, Generator or None, default 0
    n_jobs : int, optional
        Processes for the replicates. Results do not depend on it.

    Returns
    -------
    MatchedEvaluation
    """
    if not isinstance(rules, Mapping):
        raise OptionError("rules must map names to rules, as in {'weighted': learner.rule_}.")
    goal = common_goal(X, rules=rules.values(), treated=treated, cost=0)
    study = read_study(X, treatment, outcome, X_target, None, goal)
    study.refuse_designs("The matched evaluation")
    target, survey = study.target_rows("The matched evaluation")
    if np.ptp(survey):
        raise OptionError("The matched evaluation cannot take survey weights. Use estimate_value.")
    untreated = read_numbers(outcome_target, len(target), "outcome_target", target.index)
    arm = study.arm == 1
    if check_count("n_pairs", n_pairs, 2) > (most := min(int(arm.sum()), len(target))):
        raise OptionError(f"n_pairs={n_pairs} is more than the {most} rows there are to match.")
    rules = {**rules, "treat none": "none", "treat all": "all"}
    decisions = np.array([decide_in(rule, study, target=True) for rule in rules.values()])
    count = check_count("n_replicates", n_replicates, 2)
    seeds = generator(random_state).integers(2**31, size=count).tolist()
    outcomes = pair_outcomes or partial(_own_outcomes, untreated, study.outcome[arm])
    designs = target.design(), study.trial.design()[arm]
    work = partial(_replicate, *designs, outcomes, decisions, n_pairs)
    values = pd.DataFrame(run_tasks(work, seeds, n_jobs, "Matched pairs"), columns=list(rules))
    return MatchedEvaluation(
        values, pd.DataFrame({"value": values.mean(), "std_error": values.sem()})
    )


def _own_outcomes(
    untreated: Array, treated: Array, controls: Array, matches: Array
) -> tuple[Array, Array]:
    return untreated[controls], treated[matches]


def match_pairs(controls: Array, treated: Array) -> Array:
    """Give each control its own treated row, at the least total Mahalanobis distance."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    within = np.r_[controls - controls.mean(axis=0), treated - treated.mean(axis=0)]
    scale = column_scales(np.r_[controls, treated])
    _, singular, directions = np.linalg.svd(within / scale, full_matrices=False)
    kept = singular > 1e-8 * singular[0]
    whiten = directions[kept].T / singular[kept] / scale[:, None]
    return linear_sum_assignment(cdist(controls @ whiten, treated @ whiten))[1]


def _replicate(
    target: Array, treated: Array, outcomes: Any, decisions: Array, n_pairs: int, seed: int
) -> Array:
    from sklearn.ensemble import RandomForestRegressor

    controls = np.random.default_rng(seed).choice(len(target), n_pairs, replace=False)
    matches = match_pairs(target[controls], treated)
    # A third of the features per split, and small leaves, are the customary regression defaults.
    forest = RandomForestRegressor(100, max_features=1 / 3, min_samples_split=6, random_state=seed)
    found = zip((controls, matches), outcomes(controls, matches), strict=True)
    in_order = [
        aligned(values, pd.DataFrame(index=rows), "pair_outcomes")
        if isinstance(values, pd.Series) and values.index.isin(rows).all()
        else values
        for rows, values in found
    ]
    arms = zip((target[controls], treated[matches]), in_order, strict=True)
    without, with_treatment = (forest.fit(rows, values).predict(target) for rows, values in arms)
    return without.mean() + decisions @ (with_treatment - without) / len(target)
