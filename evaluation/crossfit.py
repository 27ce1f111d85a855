"""`cross_fit_value`: an honest value for a learner, from rows that it never saw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from balancing.protocol import Weighting
from evaluation.policy import Policy
from evaluation.refits import check_learner, refit, relay_warnings
from evaluation.rules import (
    AnyRule,
    by_position,
    common_goal,
    common_propensity,
    scoring_weights,
    warn_if_trained_on,
)
from evaluation.scoring import Scorer
from evaluation.value import ValueEstimate, check_request, conclude
from itr_core.checks import Array, RandomState, check_count, generator
from itr_core.data.covariates import Table
from itr_core.data.goal import Cost
from itr_core.data.order import renumbered
from itr_core.data.outcome import Outcome
from itr_core.data.study import Study, read_study
from itr_core.data.study_data import StudyData
from itr_core.data.trial_and_target import Target
from itr_core.errors import recording
from itr_core.parallel import attempt, run_tasks
from learners.allowed import Fitted
from learners.base import AnyLearner
from learners.scores.nuisance import Nuisance
from learners.scores.outcome import ArmsModel, OutcomeFit, OutcomeModel, fit_arms
from learners.scores.propensity import Propensity

T = TypeVar("T")


class Folds(NamedTuple):
    """A mask of each fold's rows, and a seed for the models that are fitted without them."""

    held_out: list[Array]
    seed: int

    @classmethod
    def draw(cls, study: StudyData, n_folds: int, random_state: RandomState) -> Folds:
        """Deal the trial into folds, as the named methods' published numbers have it."""
        if check_count("n_folds", n_folds, 2) > len(study):
            raise ValueError(f"Too few rows: {len(study)} cannot fill n_folds={n_folds}.")
        rng = generator(random_state)
        folds = study.folds(n_folds, rng)
        return cls([folds == fold for fold in range(n_folds)], int(rng.integers(2**31)))

    @classmethod
    def of_blocks(cls, study: StudyData, most: int, random_state: RandomState) -> Folds:
        """Deal up to ``most`` folds that keep pairs whole, and ignore the order of the arms."""
        rng, design = generator(random_state), study.design.by_blocks(len(study.arms), most)
        count = min(most, design.n_clusters or len(study))
        order = study.trial.draw_order
        folds = design.folds(renumbered(study.arm, order), count, rng, order)
        return cls([folds == fold for fold in range(count)], int(rng.integers(2**31)))

    def method(self, form: str, splits: int = 1) -> str:
        """Name the estimator."""
        mean = f", the mean of {splits} splits" * (splits > 1)
        return f"{len(self.held_out)}-fold cross-fitted {form} AIPW{mean}"


class _FoldFit(NamedTuple):
    """An outcome model and the rules' decisions, all fitted without the fold's rows."""

    model: ArmsModel
    policies: Sequence[Policy]


def cross_fit_value(
    learner: AnyLearner,
    X: Table | Study,
    treatment: ArrayLike | None = None,
    outcome: ArrayLike | Outcome | None = None,
    X_target: Target = None,
    *,
    target_weight: ArrayLike | None = None,
    n_folds: int = 5,
    baseline: AnyRule | None = None,
    weighting: Weighting | None = None,
    form: str = "augmented",
    propensity: Propensity | None = None,
    outcome_model: OutcomeModel = "ridge",
    cost: Cost | None = None,
    level: float = 0.95,
    random_state: RandomState = 0,
    n_jobs: int | None = None,
) -> ValueEstimate:
    """Estimate the value of the rule that a learner gives on these data, without optimism.

    For each fold of the trial, the whole learner (weights, tuning, nuisance models and rule)
    and the scoring outcome model are refitted on the other folds. The fold's rows then score
    that rule. They are carried to the target by separate scoring weights, which use the whole
    trial's covariates and no treatment or outcome.

    The estimate is the mean value of the ``n_folds`` rules, each from a slightly smaller trial.
    The interval is for the rule learned from all the rows, and widens as the folds' rules differ
    from it. If that rule gives everyone one arm, its value is that arm's.

    Parameters
    ----------
    learner : estimator
        It is cloned, so it need not be fitted. Use `SelectedLearner` to include the choice of
        method.
    X, treatment, outcome, X_target, target_weight
        A `Study`, or the data as in `TransferLearner.fit`.
    n_folds : int, default 5
    baseline, weighting, form, propensity, cost, level
        As in `estimate_value`. The baseline is a fixed rule.
    outcome_model : default "ridge"
        The model that scores, as in `estimate_value`.
    random_state : int, Generator or None, default 0
    n_jobs : int, optional
        Processes for the folds. Results do not depend on it.

    Returns
    -------
    ValueEstimate
    """
    check_learner(learner, "learner")
    goal = common_goal(X, learners=[learner], rules=[baseline], cost=cost)
    with recording() as heard:
        study = read_study(X, treatment, outcome, X_target, target_weight, goal)
        check_request(form, level, study)
        folds = Folds.draw(study, n_folds, random_state)
        nuisance = Nuisance(common_propensity([learner], propensity), outcome_model, 5, folds.seed)
        scorer = Scorer.fit(study, scoring_weights([learner], weighting), nuisance, form)
        with recording(mute=True):  # Its warnings are those of the user's own fit.
            fitted = refit(learner, study.rows(np.arange(len(study))))
        given = Policy.of(fitted, study, form)
        # One arm for all is worth that arm's value, whatever smaller trials would have given.
        varies = given.only_arm is None
        scorer, rule = cross_fit(fitted if varies else None, given, scorer, folds, form, n_jobs)
        warn_if_trained_on(baseline, "baseline", study)
        fixed = {}
        if baseline is not None:
            policy = Policy.of(by_position(baseline, X, study), study, form)
            fixed["baseline"] = scorer.estimate(policy)
        return conclude(scorer, scorer.estimate(rule), fixed, level, folds.method(form), heard)


def cross_fit(
    learner: AnyLearner | None,
    given: Policy,
    scorer: Scorer,
    folds: Folds,
    form: str,
    n_jobs: int | None,
    simple_rules: Fitted | None = None,
) -> tuple[Scorer, Policy]:
    """Return a scorer with out-of-fold residuals, and the policy that values the rule ``given``.

    Without a ``learner`` to refit, that is the rule itself.
    """
    learn = None if learner is None else partial(_one_rule, clone(learner), simple_rules)
    scorer, (policy,) = cross_fit_rules(learn, [given], scorer, folds, form, n_jobs)
    return scorer, policy


def _one_rule(learner: AnyLearner, simple_rules: Fitted | None, part: StudyData) -> list[AnyRule]:
    return [refit(learner, part, simple_rules)]


Learn: TypeAlias = Callable[[StudyData], Sequence[AnyRule]]


def cross_fit_rules(
    learn: Learn | None,
    given: Sequence[Policy],
    scorer: Scorer,
    folds: Folds,
    form: str,
    n_jobs: int | None,
) -> tuple[Scorer, list[Policy]]:
    """Do the same for several rules that are learned together; ``given`` are the whole trial's."""
    study = scorer.study
    fits = each_fold(partial(_fit_fold, learn, scorer, form, folds.seed), folds.held_out, n_jobs)
    design, predictions = study.trial.predictors(), np.empty((len(study), len(study.arms)))
    for fit, rows in zip(fits, folds.held_out, strict=True):
        predictions[rows] = fit.model.predict(design[rows])
    scorer = replace(scorer, outcome=OutcomeFit(scorer.outcome.models, predictions), held_out=True)
    if scorer.predicted is not None:
        target = study.target_rows().covariates
        predicted = np.array([fit.model.predict(target.predictors()) for fit in fits])
        scorer = replace(scorer, predicted=predicted.mean(axis=0))
    if learn is None:
        return scorer, list(given)
    policies = []
    for k, whole in enumerate(given):
        decisions, targets = whole.trial.copy(), np.array([fit.policies[k].target for fit in fits])
        for fit, rows in zip(fits, folds.held_out, strict=True):
            decisions[rows] = fit.policies[k].trial[rows]
        own = tuple(fit.policies[k] for fit in fits)
        policy = Policy(decisions, targets.mean(axis=0), final=whole.trial, folds=own)
        if scorer.predicted is not None:  # Each fold's rule goes with that fold's outcome model.
            paired = np.mean(predicted * (targets - policy.target), axis=0).sum(axis=1)
            policy = replace(policy, pairing=paired)
        policies.append(policy)
    return scorer, policies


def each_fold(work: Callable[[Any], T], tasks: Sequence[Any], n_jobs: int | None) -> list[T]:
    """Do the work of every fold; the failure of one is an error."""
    results = run_tasks(partial(attempt, work), tasks, n_jobs, "Held-out value")
    for number, result in enumerate(results):
        if result.error:
            raise ValueError(
                f"Fold {number + 1} of {len(results)} failed, and an estimate without it would be "
                "biased. More folds leave more rows to fit on. " + result.error
            )
    relay_warnings([result.warnings for result in results], "folds")
    return [result.value for result in results if result.value is not None]


def _fit_fold(
    learn: Learn | None, scorer: Scorer, form: str, seed: int, held_out: Array
) -> _FoldFit:
    study = scorer.study
    policies = [
        Policy.of(rule, study, form) for rule in (learn(study.rows(~held_out)) if learn else ())
    ]
    model, design = scorer.nuisance.outcome_model, study.trial.predictors()
    return _FoldFit(
        fit_arms(model, study, design, scorer.weights.values, seed, ~held_out), policies
    )
