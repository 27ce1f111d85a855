"""What all learners share: a study in, a rule out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from itr_core.checks import Array
from itr_core.data.covariates import Table
from itr_core.data.goal import Goal
from itr_core.data.outcome import Outcome
from itr_core.data.study import Study, read_study
from itr_core.data.study_data import StudyData
from itr_core.data.trial_and_target import Target
from itr_core.display import Summary
from itr_core.errors import ResamplingWarning, messages, recording, warn
from itr_core.estimators import check_takes, forget_fit, is_native
from learners.rules.arms import MultiArmRule
from learners.rules.base import BaseRule, chosen_arms
from learners.rules.fingerprint import Fingerprint
from learners.rules.linear import LinearRule
from learners.rules.ranges import coarse_ranges
from learners.scores.propensity import is_model


class AnyLearner(Protocol):
    """What the evaluation tools ask of a learner, besides that ``clone`` works on it."""

    def fit(self, X: Any, treatment: Any, outcome: Any, X_target: Any) -> Any:
        """Learn whom to treat, and return ``self``."""

    def predict(self, X: Any) -> Any:
        """Return 1 for each row to treat, and 0 for the others."""


L = TypeVar("L", bound=AnyLearner)


def fit_learner(learner: L, study: StudyData) -> L:
    """Fit a learner itself: the toolkit's on the study, a user's own on the plain arguments."""
    fit: Callable[..., L] = learner.fit
    if is_native(learner, "fit"):
        return fit(study)
    for name in ("treated", "lower_is_better"):  # Its options are the only way to tell it these.
        value = getattr(study.goal, name)
        if hasattr(learner, name) and value is not getattr(Goal(), name):
            setattr(learner, name, value)
    if study.trial_weight is not None or study.design.probability is not None:
        warn(
            f"{type(learner).__name__} gets the plain arguments, so it learns without the study's "
            "trial weights, strata or propensity. They still hold in its evaluation.",
            ResamplingWarning,
        )
    check_takes(fit, study.keywords())
    return fit(study.X, study.treatment, study.outcome, study.target_table, **study.keywords())


class Learner(BaseEstimator):
    """Base of the estimators that learn whom to treat.

    Attributes
    ----------
    rule_ : Rule
    treated_share_ : float
        The share of the target that the rule treats; NaN without target rows.
    warnings_ : list of str
        What the fit warned of.
    """

    treated: object
    lower_is_better: bool

    @property
    def goal(self) -> Goal:
        """The goal as the options state it; a `Study` may complete it."""
        cost, budget = getattr(self, "cost", 0.0), getattr(self, "spending", None)
        return Goal(self.treated, self.lower_is_better, cost, budget is not None)

    def fit(
        self,
        X: Table | Study,
        treatment: ArrayLike | None = None,
        outcome: ArrayLike | Outcome | None = None,
        X_target: Target = None,
        *,
        target_weight: ArrayLike | None = None,
    ) -> Self:
        """Learn a treatment rule for the target.

        Parameters
        ----------
        X : Study, or DataFrame or array of shape (n, p)
            A `Study` in place of all five arguments, or the trial's covariates.
        treatment, outcome, X_target, target_weight
            As in `Study`, except that without ``X_target`` there is no target.

        Returns
        -------
        self
        """
        forget_fit(self)
        with recording() as heard:
            study = read_study(X, treatment, outcome, X_target, target_weight, self.goal)
            if not np.ptp(study.outcome):
                raise ValueError(
                    f"outcome is {study.outcome[0]:g} in every row, so the trial cannot show who "
                    "benefits. Check that it is the right column."
                )
            try:
                rule = self._learn(study)
            except BaseException:
                forget_fit(self)
                raise
        self.rule_: Any = self._finished(rule, study)
        self.treated_share_ = np.nan
        if study.target is not None:
            self.treated_share_ = float(
                study.target_rows().weight @ (rule.choose(study.target) > 0)
            )
        self.warnings_ = messages(heard)
        return self

    def _finished(self, rule: BaseRule, study: StudyData) -> BaseRule:
        """Give a rule its goal, and what it must remember of the study."""
        propensity = getattr(self, "propensity", "")
        per_row = not is_model(propensity) and np.ndim(propensity) > 0
        rule.goal, rule.layout, rule.arms = study.goal, study.trial.encoding.sources, study.arms
        learned_from = rule.read(study.trial)
        seen = Fingerprint.of(learned_from, study.measured.recorded)
        rule.ranges, rule.region = coarse_ranges(learned_from), study.region
        rule.trained_on = replace(seen, own_propensities=per_row)
        return rule.checked_on(study.everyone())

    def _learn(self, study: StudyData) -> BaseRule:
        """Return the rule, and set the learner's own fitted attributes."""
        raise NotImplementedError

    def decision_function(self, X: Table) -> Array:
        """Return each row's score, which is positive to treat; or of several arms, one for each."""
        check_is_fitted(self, "warnings_")
        return self.rule_.decision_function(X)

    def predict(self, X: Table) -> Array:
        """Return 1 for each row to treat and 0 for the others or, of several arms, its label."""
        chosen, arms = chosen_arms(self.decision_function(X)), self.rule_.arms
        return pd.Index(arms).to_numpy()[chosen] if len(arms) > 2 else chosen

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        """Return the learner's own facts and tables."""
        return {}, {}

    def summary(self) -> Summary:
        """Return the rule, its diagnostics and its warnings, for a terminal or a notebook."""
        check_is_fitted(self, "warnings_")
        facts, tables, goal = {"Rule": str(self.rule_)}, {}, self.rule_.goal
        if isinstance(self.rule_, LinearRule | MultiArmRule):
            tables["Coefficients, in the covariates' own units"] = pd.DataFrame(self.rule_.table())
        if np.isfinite(self.treated_share_):
            facts["Treats"] = f"{self.treated_share_:.1%} of the target"
        facts["Goal"] = f"a {'lower' if goal.lower_is_better else 'higher'} outcome" + (
            f", net of a treatment cost of {goal.cost}" if goal.cost else ""
        )
        if goal.treated is not None:
            facts["Treated arm"] = str(goal.treated)
        own_facts, own_tables = self._describe()
        return Summary(type(self).__name__, facts | own_facts, tables | own_tables, self.warnings_)
