"""`bootstrap_rule`: how much a rule changes when the whole pipeline is rerun on resamples."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from evaluation.refits import check_learner, refit, relay_warnings
from evaluation.rules import common_goal, learned_rule
from itr_core.checks import Array, RandomState, check_choice, check_count, generator
from itr_core.data.covariates import Sample, Table
from itr_core.data.outcome import Outcome
from itr_core.data.people import People
from itr_core.data.study import Study, read_study
from itr_core.data.study_data import StudyData
from itr_core.data.trial_and_target import Target
from itr_core.display import Summarized, Summary
from itr_core.errors import OptionError, ResamplingWarning, messages, recording, warn
from itr_core.parallel import Attempt, attempt, run_tasks
from learners.base import AnyLearner, Learner, fit_learner
from learners.rules.arms import MultiArmRule
from learners.rules.base import BaseRule
from learners.rules.linear import LinearRule

FIRM = 0.9


@dataclass(frozen=True, repr=False)
class Stability(Summarized):
    """The result of `bootstrap_rule`.

    Ramp-loss coefficients are not regular estimators, so the bootstrap does not give them
    confidence intervals. These figures describe stability only.

    Attributes
    ----------
    coefficients : DataFrame
        Normalized coefficients, resamples by terms. A rule that is not linear has none.
    table : DataFrame
        Per term: the full-data ``fit``, the 5th, 50th and 95th percentiles over resamples, and
        the share of resamples with the ``same_sign`` as the fit.
    recommendation : Series
        The full-data rule's decision for each person.
    agreement : Series
        For each person, the share of resamples that give the same decision.
    failures : Series
        The error of each failed resample.
    warnings : list of str
    usage : Series
        For each covariate, the share of resamples whose rule uses it.
    weight : Series
        The share of the people that each row stands for. At weight 0 the others hold NaN.
    mean_agreement, firm_share : float
        The weighted mean of ``agreement``, and the share of people for whom it is 90% or more.
    """

    coefficients: pd.DataFrame
    table: pd.DataFrame
    recommendation: pd.Series
    agreement: pd.Series
    failures: pd.Series
    warnings: list[str]
    usage: pd.Series
    weight: pd.Series

    @property
    def mean_agreement(self) -> float:
        """The share of resamples that give a person the same decision, on average."""
        return float(np.nansum(self.weight.to_numpy() * self.agreement.to_numpy()))

    @property
    def firm_share(self) -> float:
        """The share of people whose decision holds in nine resamples of ten."""
        return float(self.weight.to_numpy() @ (self.agreement.to_numpy() >= FIRM))

    def summary(self) -> Summary:
        """Return the spread of the coefficients and decisions, for a terminal or a notebook."""
        firm = self.firm_share
        facts = {
            "Resamples": f"{len(self.coefficients)} fitted, {len(self.failures)} failed",
            "Mean agreement": f"{self.mean_agreement:.0%} of resamples give a person's decision",
            "Firm decisions": f"{firm:.0%} keep theirs in {FIRM:.0%} of resamples or more",
        }
        tables = {"Normalized coefficients (spread, not confidence intervals)": self.table}
        tables = tables if len(self.table) else {}
        if self.usage.min() < 1:
            tables["Share of resamples that use each covariate"] = self.usage.to_frame()
        return Summary("Stability of the rule", facts, tables, self.warnings)


def bootstrap_rule(
    learner: AnyLearner,
    X: Table | Study,
    treatment: ArrayLike | None = None,
    outcome: ArrayLike | Outcome | None = None,
    X_target: Target = None,
    *,
    target_weight: ArrayLike | None = None,
    X_new: Table | None = None,
    n_resamples: int = 200,
    normalize: str = "length",
    random_state: RandomState = 0,
    n_jobs: int | None = None,
) -> Stability:
    """Refit a learner on resamples of the trial, within each arm, and of the target.

    Parameters
    ----------
    learner : estimator
        It is cloned, so it need not be fitted.
    X, treatment, outcome, X_target, target_weight
        A `Study`, or the data as in `TransferLearner.fit`.
    X_new : DataFrame or array, optional
        The people to report on; by default the target's rows, or the trial's if it has none.
    n_resamples : int, default 200
    normalize : {"length", "intercept"}, default "length"
        ``"length"`` standardizes the covariates on the trial and scales the coefficients to
        length 1. ``"intercept"`` divides by ``abs(intercept)`` as the paper does, which is
        erratic when the intercept is near zero.
    random_state : int, Generator or None, default 0
    n_jobs : int, optional
        Processes for the resamples. Results do not depend on it.

    Returns
    -------
    Stability
    """
    check_learner(learner, "learner")
    check_choice("normalize", normalize, ["length", "intercept"])
    check_count("n_resamples", n_resamples, 2)
    study = read_study(
        X, treatment, outcome, X_target, target_weight, common_goal(X, learners=[learner])
    )
    fitted = fit_learner(clone(learner), study)
    if (rule := learned_rule(fitted)) is None:
        raise OptionError(f"{type(fitted).__name__} has no rule_ of the toolkit's to bootstrap.")
    people = study.people(getattr(fitted, "weights_", study.base))
    if X_new is not None:  # A resample's rule may use any covariate that this one could.
        names = getattr(fitted, "rule_covariates", None)
        encoding = study.trial.encoding
        sample = (encoding.select(names, "rule_covariates") if names else encoding).read(
            X_new, "X_new", rule.layout
        )
        people = People(sample, np.full(len(sample), 1 / len(sample)))
    return stability_of(
        fitted,
        rule,
        study,
        people,
        StudyData.resample,
        n_resamples,
        random_state,
        n_jobs,
        normalize,
    )


Resample: TypeAlias = Callable[[StudyData, np.random.Generator], StudyData]


def stability_of(
    fitted: AnyLearner,
    rule: BaseRule,
    study: StudyData,
    reported_on: People,
    resample: Resample,
    n_resamples: int,
    random_state: RandomState,
    n_jobs: int | None,
    normalize: str = "length",
) -> Stability:
    """Do the work of `bootstrap_rule` for a fitted learner, against a ``rule``."""
    people = reported_on.covariates

    def per_row(values: Array, name: str) -> pd.Series:
        if people is study.target:
            return study.as_given(values).rename(name)
        return pd.Series(values, people.index, name=name)

    seeds = generator(random_state).integers(2**63, size=n_resamples)
    with recording() as heard:
        work = partial(_refitted, clone(fitted), study, resample)
        results = run_tasks(work, seeds.tolist(), n_jobs, "Bootstrap")
        failures = pd.Series({k: r.error for k, r in enumerate(results) if r.error}, dtype=object)
        if len(failures) > n_resamples - 2:
            raise ValueError("Nearly every resample failed. The first: " + failures.iloc[0])
        if len(failures):
            warn(
                f"{len(failures)} of {n_resamples} resamples failed and are left out, so the rule "
                "may look more stable than it is. The first error: " + failures.iloc[0],
                ResamplingWarning,
            )
        relay_warnings([result.warnings for result in results], "resamples")
    rules = {k: result.value for k, result in enumerate(results) if result.value is not None}
    decisions = rule.predict(people)
    same = sum(each.predict(people) == decisions for each in rules.values()) / len(rules)
    used = Counter(name for each in rules.values() for name in each.used)
    return Stability(
        *_spread(rule, rules, study.trial, normalize),
        per_row(decisions, "recommendation"),
        per_row(np.asarray(same), "agreement"),
        failures,
        messages(heard),
        pd.Series({n: used[n] / len(rules) for n in people.encoding.sources}, name="usage"),
        per_row(reported_on.weight, "weight").fillna(0.0),
    )


def _spread(
    rule: BaseRule, rules: Mapping[int, BaseRule], trial: Sample, normalize: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the resamples' coefficients and their spread; both are empty for other rules."""
    linear = [
        each for each in (rule, *rules.values()) if isinstance(each, LinearRule | MultiArmRule)
    ]
    if len(linear) <= len(rules):
        return pd.DataFrame(index=list(rules)), pd.DataFrame()
    # A finder may give rules on different covariates; one that is left out has a slope of 0.
    every = pd.DataFrame([_normalized(each, trial, normalize) for each in linear]).fillna(0.0)
    coefficients = every.iloc[1:].set_axis(list(rules))
    table = coefficients.quantile([0.05, 0.5, 0.95]).T.set_axis(["5%", "50%", "95%"], axis=1)
    table.insert(0, "fit", every.iloc[0])
    table["same_sign"] = (np.sign(coefficients) == np.sign(table["fit"])).mean()
    return coefficients, table


def _refitted(
    learner: Learner, study: StudyData, resample: Resample, seed: int
) -> Attempt[BaseRule]:
    return attempt(lambda: refit(learner, resample(study, np.random.default_rng(seed))).rule_)


def _normalized(rule: LinearRule | MultiArmRule, trial: Sample, normalize: str) -> pd.Series:
    """Return a rule's coefficients on a common scale.

    Cuts move from one resample to the next, so each covariate's steps up are added together, and so
    are its steps down. In one sum, those of "in the middle" would cancel.
    """
    (intercept, slopes, _), encoding = rule.parameters(), rule.encoding
    terms = [("intercept", False)]
    for column in encoding.columns:
        terms += [(column.origin, True)] if column.step else [(n, False) for n in column.features]
    if normalize == "intercept":
        if isinstance(rule, MultiArmRule):
            raise OptionError("normalize='intercept' is for two arms. Use 'length'.")
        table = rule.normalized().to_numpy()
    else:
        at, design = np.isin(encoding.owners, rule.needed.names), trial.select(rule.needed).design()
        table = np.concatenate([[intercept + design.mean(axis=0) @ slopes[at]], 0 * slopes])
        table[1:][at] = (slopes[at].T * design.std(axis=0)).T
        if table.ndim == 2:
            table = table[:, 1:].ravel()
            terms = [(f"{name}: {arm}", step) for name, step in terms for arm in rule.arms[1:]]
        table = table / (np.linalg.norm(table) or 1.0)
    names = [
        f"steps {'down' if value < 0 else 'up'} in {name}" if step else name
        for (name, step), value in zip(terms, table, strict=True)
    ]
    found = pd.Series(table, names)
    return found.groupby(level=0, sort=False).sum() if encoding.steps else found
