"""Algorithm 2: choose among learners by their value on held-out halves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from balancing.protocol import Weighting, or_default
from evaluation.policy import Policy
from evaluation.refits import check_learner, refit, relay_warnings
from evaluation.rules import common_goal, common_propensity, scoring_weights
from evaluation.scoring import Scorer
from itr_core.checks import Array, RandomState, check_count, generator
from itr_core.data.covariates import Sample, Table
from itr_core.data.goal import Cost, Goal
from itr_core.data.outcome import Outcome
from itr_core.data.study import Study, read_study
from itr_core.data.study_data import StudyData
from itr_core.data.trial_and_target import Target
from itr_core.display import Summarized, Summary
from itr_core.errors import OptionError, ResamplingWarning, listing, messages, recording, warn
from itr_core.estimators import clone_for, is_native, rows_of
from itr_core.parallel import Attempt, attempt, run_tasks
from learners.base import AnyLearner, fit_learner
from learners.scores.nuisance import Nuisance
from learners.scores.outcome import OutcomeModel
from learners.scores.propensity import Propensity

SCORING = "(scoring)"


@dataclass(frozen=True, repr=False)
class Selection(Summarized):
    """The result of `select_method`.

    Attributes
    ----------
    best : str
        The winner's name.
    learner : estimator or None
        The winner, refitted on all the data.
    values : DataFrame
        Held-out values, splits by methods; NaN where a fit failed.
    table : DataFrame
        Per method: the ``mean`` value, its paired ``difference`` from the best, that
        difference's ``std_error`` over splits, and how many splits ``failed``. Splits share
        rows, so the standard error says how firm the ranking is on these data; it is no test.
    failures : DataFrame
        The ``split``, ``method`` and ``error`` of each failure.
    warnings : list of str
    """

    best: str
    learner: Any
    values: pd.DataFrame
    table: pd.DataFrame
    failures: pd.DataFrame
    warnings: list[str]

    def summary(self) -> Summary:
        """Return the comparison, for a terminal or a notebook."""
        facts = {"Best": str(self.best), "Splits": str(len(self.values))}
        tables = {"Held-out value, and the paired difference from the best": self.table}
        return Summary("Cross-validated choice of method", facts, tables, self.warnings)


def select_method(
    candidates: Mapping[str, AnyLearner],
    X: Table | Study,
    treatment: ArrayLike | None = None,
    outcome: ArrayLike | Outcome | None = None,
    X_target: Target = None,
    n_splits: int = 10,
    random_state: RandomState = 0,
    *,
    target_weight: ArrayLike | None = None,
    weighting: Weighting | None = None,
    propensity: Propensity | None = None,
    outcome_model: OutcomeModel = "linear",
    cost: Cost | None = None,
    refit: bool = True,
    n_jobs: int | None = None,
) -> Selection:
    """Choose the learner with the best held-out value in the target.

    Each split halves the trial, within each arm, and the target. Every learner is refitted on
    one half, with any population size halved, and scored on the other by the paper's weighted
    AIPW value, with weights and nuisance models fitted there.

    A failed split is reported and never redrawn. A method that fails on more than half of the
    splits cannot win; the others are compared on the splits where all of them succeeded.

    Parameters
    ----------
    candidates : mapping of str to learner
        They must agree on ``treated`` and ``lower_is_better``. A tie goes to the first.
    X, treatment, outcome, X_target, target_weight
        A `Study`, or the data as in `TransferLearner.fit`. A `TargetSummary` serves both halves.
    n_splits : int, default 10
    random_state : int, Generator or None, default 0
    weighting, propensity, outcome_model, cost
        How the held-out half scores a rule, as in `estimate_value`.
    refit : bool, default True
        Whether to refit the winner on all the data.
    n_jobs : int, optional
        Processes for the splits. Results do not depend on it.

    Returns
    -------
    Selection
    """
    if not isinstance(candidates, Mapping) or not candidates:
        raise OptionError("candidates must map names to learners, as in {'weighted': learner}.")
    for name, learner in candidates.items():
        check_learner(learner, f"Candidate {name!r}")
    goal = common_goal(X, learners=candidates.values(), cost=cost)
    with recording() as heard:
        study = read_study(X, treatment, outcome, X_target, target_weight, goal)
        nuisance = Nuisance(common_propensity(candidates.values(), propensity), outcome_model)
        seeds = generator(random_state).integers(2**63, size=check_count("n_splits", n_splits))
        unfitted = {name: clone(learner) for name, learner in candidates.items()}
        work = partial(
            _score_split, unfitted, study, scoring_weights(candidates.values(), weighting), nuisance
        )
        splits = run_tasks(work, seeds.tolist(), n_jobs, "Splits")
        values, failures = _tabulate(splits, list(candidates))
        best, table = compare(values, goal.sign, failures)
        _report(splits, table, failures)
    winner = fit_learner(clone(candidates[best]), study) if refit else None
    return Selection(best, winner, values, table, failures, messages(heard))


def _score_split(
    candidates: Mapping[str, AnyLearner],
    study: StudyData,
    weighting: Weighting | None,
    nuisance: Nuisance,
    seed: int,
) -> dict[str, Attempt[float]]:
    train, test = study.halves(np.random.default_rng(seed))

    def fit_scorer() -> Scorer:
        weights = clone_for(or_default(weighting, test), test)
        models = replace(nuisance, propensity=rows_of(nuisance.propensity, test, "propensity"))
        return Scorer.fit(test, weights, models, "paper")

    def score(learner: AnyLearner, scorer: Scorer) -> float:
        return scorer.value(Policy.of(refit(learner, train), test, "paper"))

    scoring = attempt(fit_scorer)
    results: dict[str, Attempt[float]] = {SCORING: Attempt(None, scoring.error, scoring.warnings)}
    if scoring.value is not None:
        results |= {name: attempt(score, each, scoring.value) for name, each in candidates.items()}
    return results


def _tabulate(
    splits: list[dict[str, Attempt[float]]], names: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    rows = [{name: result.value for name, result in split.items()} for split in splits]
    values = pd.DataFrame(rows, columns=names, dtype=float).rename_axis("split")
    failed = [
        (number, name, result.error)
        for number, split in enumerate(splits)
        for name, result in split.items()
        if result.error
    ]
    return values, pd.DataFrame(failed, columns=["split", "method", "error"], dtype=object).astype(
        {"split": int}
    )


def compare(values: pd.DataFrame, sign: int, failures: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """Pick the best method on the splits that the eligible methods share."""
    scored = values.dropna(how="all")
    eligible = scored.loc[:, scored.isna().mean() <= 0.5].dropna()
    if eligible.empty:
        first = " The first failure was: " + failures["error"].iloc[0] if len(failures) else ""
        raise ValueError(
            "Too many splits failed to compare the methods, so choose one yourself." + first
        )
    best = (sign * eligible.mean()).idxmax()
    difference = eligible.sub(eligible[best], axis=0)
    table = {
        "mean": eligible.mean(),
        "difference": difference.mean(),
        "std_error": difference.sem(),
    }
    return best, pd.DataFrame(table, index=values.columns).assign(failed=values.isna().sum())


def _report(
    splits: list[dict[str, Attempt[float]]], table: pd.DataFrame, failures: pd.DataFrame
) -> None:
    for name, group in failures.groupby("method", sort=False):
        who = "Scoring" if name == SCORING else repr(name)
        excluded = name != SCORING and np.isnan(table.loc[name, "mean"])
        effect = "it cannot win" if excluded else "those splits are left out for every method"
        warn(
            f"{who} failed on {len(group)} of {len(splits)} splits ({listing(group['split'])}), "
            f"so {effect}. The first error: " + group["error"].iloc[0],
            ResamplingWarning,
        )
    heard = [[w for result in split.values() for w in result.warnings] for split in splits]
    relay_warnings(heard, "splits")


class SelectedLearner(BaseEstimator):
    """`select_method` as a learner, so that the choice itself can be cross-fitted.

    Parameters
    ----------
    candidates, n_splits, random_state, weighting, n_jobs
        As in `select_method`.

    Attributes
    ----------
    selection_ : Selection
    learner_ : estimator
        The winner, fitted on all the data.
    """

    def __init__(
        self,
        candidates: Mapping[str, AnyLearner],
        *,
        n_splits: int = 10,
        random_state: RandomState = 0,
        weighting: Weighting | None = None,
        n_jobs: int | None = None,
    ):
        self.candidates = candidates
        self.n_splits = n_splits
        self.random_state = random_state
        self.weighting = weighting
        self.n_jobs = n_jobs

    @property
    def goal(self) -> Goal:
        """The goal that the candidates share."""
        return common_goal(None, learners=self.candidates.values())

    @property
    def rule_(self) -> Any:
        """The winner's rule."""
        return self.learner_.rule_

    def fit(
        self,
        X: Table | Study,
        treatment: ArrayLike | None = None,
        outcome: ArrayLike | Outcome | None = None,
        X_target: Target = None,
        *,
        target_weight: ArrayLike | None = None,
    ) -> Self:
        """Choose a learner and fit it; the arguments are those of `TransferLearner.fit`."""
        self.selection_ = select_method(
            self.candidates,
            X,
            treatment,
            outcome,
            X_target,
            self.n_splits,
            self.random_state,
            target_weight=target_weight,
            weighting=self.weighting,
            n_jobs=self.n_jobs,
        )
        self.learner_ = self.selection_.learner
        return self

    def predict(self, X: Table) -> Array:
        """Return the winner's recommendations."""
        check_is_fitted(self, "learner_")
        plain = isinstance(X, Sample) and not is_native(
            self.learner_, "predict", "decision_function"
        )
        return self.learner_.predict(cast(Sample, X).for_user() if plain else X)
