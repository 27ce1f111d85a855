"""`Study`: a trial and its target, read and checked once."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from itr_core.checks import Array, check_choice, check_flag
from itr_core.data.assumptions import warn_of_filling, warn_of_repeats
from itr_core.data.covariates import Table, in_memory
from itr_core.data.external import External
from itr_core.data.goal import Goal
from itr_core.data.outcome import Outcome
from itr_core.data.pair import keep_two_arms
from itr_core.data.study_data import StudyData
from itr_core.data.target import TargetMoments
from itr_core.data.trial_and_target import Target, TrialAndTarget
from itr_core.errors import OptionError, listing, messages, recording
from itr_core.frames import as_pandas

# Undocumented, but a program written for release 0.2 may read them.
_READABLE_IN_0_2 = {"arm_names", "has_target", "n_target", "target_outcome", "trial_weight"}


class Study:
    """A randomized trial and the population that it should speak for.

    The data are read and checked here, once. A study goes wherever ``X, treatment, outcome,
    X_target`` or ``X, X_target`` go, and every split or resample of it is a study too.

    Parameters
    ----------
    X : DataFrame or array of shape (n, p)
        The trial's covariates. Text and categorical columns are encoded.
    treatment : array of shape (n,)
        The arms' labels. Two that are not 0 and 1 need ``treated`` or ``control``.
    outcome : array of shape (n,), Survival, Incomplete or NetBenefit
        Numbers or booleans; or censored times, outcomes with gaps, or a benefit against a harm.
    X_target : DataFrame, array or TargetSummary, optional
        The target's covariates; DataFrames are matched by column name. Without it, the trial is
        its own target.
    treated, control : label, optional
        Of several arms, both together keep just those two, and ``control`` alone names the arm
        that the others are compared with.
    lower_is_better : bool, default False
        Whether a rule should lower the outcome.
    target_weight : array of shape (m,), optional
        Survey weights of the target's rows, on any scale. A weight of 0 is the same as no row, and
        a weight of 2 gives the estimates of two rows, with the interval of a weighted survey.
    trial_weight : array of shape (n,), optional
        Sampling weights of the trial's rows, on any scale.
    target_outcome : array of shape (m,), optional
        The target's own outcomes, if all its people had the control arm; NaN where unknown. Only
        `check_transfer` reads them.
    propensity : float, array, DataFrame or mapping, optional
        Known probabilities of the arms: an entry per arm's label, or one column. That column is
        the probability of the treated arm or, with more than two arms, of the row's own. That
        meaning holds when two of them are kept, and then serves only for a fixed allocation.
    strata : array or DataFrame of shape (n,), optional
        The groups within which arms were assigned. Without ``propensity``, the probabilities are
        the arms' shares in each, and strata that lack an arm are pooled.
    cluster : array or DataFrame of shape (n,), optional
        Groups of rows that are not independent, whether or not they were randomized whole.
    missing : {"error", "fill"}, default "error"
        ``"fill"`` gives a missing number the trial's median and an indicator, and a missing
        category a level of its own.
    adjust_for : DataFrame or array of shape (n, k), optional
        Baseline covariates that only the trial has. They narrow the intervals and help to model
        censoring or dropout, but never enter the rule or the weights.
    external : ExternalData, optional
        Outcomes of people who were not randomized, such as the target's own. Scores learned from
        them may narrow the intervals and sharpen the rule, as far as the trial bears them out.
    covered : bool, default False
        Whether to restrict the target as `covered` does. It may then have levels that the trial
        lacks, since their people are among those who are not covered.

    Attributes
    ----------
    X, treatment, outcome, X_target
        The data, a row per person. For a kind of outcome such as `Survival`, ``outcome`` holds its
        pseudo-outcomes. It is less what ``adjust_for`` explains.
    arms : tuple
        The arms' labels, control first.
    own_target : bool
        Whether the trial is its own target.
    covered_share : float
        The share of the whole target that is left after `covered`; otherwise 1.
    warnings : list of str
        What reading the data warned of.

    Notes
    -----
    Its two methods are `covered`, which restricts the target to the people whom the trial can speak
    for, and `rows`, which keeps some rows by position.

    Examples
    --------
    >>> study = Study([[1], [2], [3], [4]], list("abab"), [1, 3, 2, 5], treated="b")
    >>> study
    Study(4 trial rows in arms 'a', 'b'; its own target; covariates 'x0')
    >>> study.rows([1, 3]).outcome
    array([3., 5.])
    """

    def __init__(
        self,
        X: Table,
        treatment: ArrayLike,
        outcome: ArrayLike | Outcome,
        X_target: Target = None,
        *,
        treated: object = None,
        control: object = None,
        lower_is_better: bool = False,
        target_weight: ArrayLike | None = None,
        trial_weight: ArrayLike | None = None,
        target_outcome: ArrayLike | None = None,
        propensity: Any = None,
        strata: Any = None,
        cluster: Any = None,
        missing: str = "error",
        adjust_for: Table | None = None,
        external: External | None = None,
        covered: bool = False,
    ):
        # Copied, so that what was checked cannot change under the study.
        X, goal = _snapshot(X, "the trial"), Goal(treated, lower_is_better)
        if X_target is not None and not isinstance(X_target, TargetMoments):
            X_target = _snapshot(X_target, "the target")
        fill = check_choice("missing", missing, ["error", "fill"]) == "fill"
        facts = {
            "treatment": treatment,
            "outcome": outcome,
            "trial_weight": trial_weight,
            "adjust_for": adjust_for,
            "propensity": propensity,
            "strata": strata,
            "cluster": cluster,
        }
        facts = {name: as_pandas(each) for name, each in facts.items()}
        with recording() as heard:
            given = X
            if treated is not None and control is not None and X is not None:
                X, facts = keep_two_arms(X, facts, treated, control)
            data = StudyData(
                X,
                X_target=X_target,
                target_weight=target_weight,
                goal=goal,
                control=control,
                fill=fill,
                allow_new_levels=check_flag("covered", covered),
                **facts,
            )
            data.n_given, data.heard = len(given), heard
            if external is not None:
                data.learn_from(external)
            if X_target is None:
                data.target_itself()
            if target_outcome is not None:
                data.add_target_outcome(target_outcome)
            warn_of_filling(data)
            if cluster is None:
                data.seems_clustered = warn_of_repeats(
                    data.trial, data.design.strata, data.arm, data.measured.recorded
                )
        self._data = data.covered() if covered else data

    @property
    def X(self) -> Any:
        """The trial's covariates, as they were given but for any filling."""
        return self._data.X

    @property
    def treatment(self) -> Array:
        """Each trial row's arm, by its label."""
        return self._data.treatment

    @property
    def outcome(self) -> Array:
        """The outcome as a number per row. Any model behind it is fitted on these rows alone."""
        return self._data.outcome

    @property
    def X_target(self) -> Any:
        """The target, as it was given but for any filling."""
        return self._data.X_target

    @property
    def arms(self) -> tuple[object, ...]:
        """The arms' labels, control first."""
        return self._data.arms

    @property
    def own_target(self) -> bool:
        """Whether the trial is its own target."""
        return self._data.own_target

    @property
    def covered_share(self) -> float:
        """The share of the whole target that this study's target is."""
        return self._data.covered_share

    @property
    def warnings(self) -> list[str]:
        """What reading the data warned of."""
        return messages(self._data.heard)

    def covered(self, quantile: float = 0.025) -> Self:
        """Restrict the target to the people whom the trial can speak for.

        They lie inside the trial's range on every covariate, and their fitted odds of being in the
        trial are at least the ``quantile`` of its own rows' odds. This is one tail of the
        asymmetric trimming of Stürmer and others (2010). Neither arms nor outcomes play a part.

        Parameters
        ----------
        quantile : float, default 0.025
            A higher one keeps fewer people, for whom the trial has more to say.

        Returns
        -------
        Study
            Its ``covered_share`` is their share of the whole target, and its rules remember them.
        """
        return self._holding(self._data.covered(quantile))

    def rows(self, rows: ArrayLike, target_rows: ArrayLike | None = None) -> Self:
        """Keep some rows, by position.

        Parameters
        ----------
        rows : array of int or bool
            The trial's rows to keep.
        target_rows : array of int or bool, optional
            The target's; by default all. A summary stays as it is, and a trial that is its own
            target stays so.

        Returns
        -------
        Study
        """
        _check_positions("rows", rows, self.X)
        if target_rows is not None:
            _check_positions("target_rows", target_rows, self.X_target)
        return self._holding(self._data.rows(cast(Array, rows), cast(Array, target_rows)))

    if not TYPE_CHECKING:  # A type checker should still notice a misspelt name.

        def __getattr__(self, name: str) -> Any:
            if name not in _READABLE_IN_0_2:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return getattr(self._data, name)

    def _holding(self, data: StudyData) -> Self:
        other = copy.copy(self)
        other._data = data  # noqa: SLF001
        return other

    def __len__(self) -> int:
        return len(self._data)

    def __repr__(self) -> str:
        data = self._data
        target = "a summary as target" if data.summary else f"{data.n_target} target rows"
        return (
            f"Study({len(self)} trial rows in arms {listing(self.arms)}; "
            f"{'its own target' if self.own_target else target}; "
            f"covariates {listing(data.trial.encoding.names)})"
        )


def data_of(study: Study | StudyData) -> StudyData:
    """Return the workings behind a study."""
    return study._data if isinstance(study, Study) else study  # noqa: SLF001


def as_study(data: StudyData) -> Study:
    """Return the study to show a user, without reading the data again."""
    study = Study.__new__(Study)
    study._data = data  # noqa: SLF001
    return study


def read_study(
    X: Table | Study | StudyData,
    treatment: ArrayLike | None,
    outcome: ArrayLike | Outcome | None,
    X_target: Target,
    target_weight: ArrayLike | None,
    goal: Goal,
) -> StudyData:
    """Read the plain arguments of a call, or take the study that stands in their place.

    ``goal`` holds the settings of the call and its learners, which the study's complete.
    """
    if not isinstance(X, Study | StudyData):
        return StudyData(X, treatment, outcome, X_target, target_weight, goal)
    data = {"treatment": treatment, "outcome": outcome, "X_target": X_target}
    _refuse_beside_study(**data, target_weight=target_weight)
    return data_of(X).pursuing(goal)


def read_samples(
    X: Table | Study | TrialAndTarget, X_target: Target, target_weight: ArrayLike | None
) -> TrialAndTarget:
    """Do the same for a call that needs only the covariates."""
    if not isinstance(X, Study | TrialAndTarget):
        return TrialAndTarget(X, X_target, target_weight)
    _refuse_beside_study(X_target=X_target, target_weight=target_weight)
    return data_of(X) if isinstance(X, Study) else X


def _refuse_beside_study(**arguments: object) -> None:
    """Refuse data that a `Study` already holds."""
    if given := [name for name, value in arguments.items() if value is not None]:
        raise OptionError(
            f"A Study holds all the data, so {listing(given)} cannot be given beside it. Give "
            "data to Study(...), and any later argument by keyword."
        )


def _check_positions(name: str, rows: Any, table: Any) -> None:
    """Refuse a choice of no rows, or a mask whose labels show it to be in another order."""
    is_mask = np.asarray(rows).dtype == bool
    if not (np.any(rows) if is_mask else np.size(rows)):
        raise ValueError(f"{name} keeps no row. Check the condition that made it.")
    if is_mask and isinstance(rows, pd.Series) and isinstance(table, pd.DataFrame):
        ours, theirs = table.index, rows.index
        if not ours.equals(theirs) and set(ours) == set(theirs):
            raise ValueError(
                f"{name} has the table's row labels in another order, and is read by position. "
                "Put it in the table's order with reindex."
            )


def _snapshot(X: Table, role: str) -> Any:
    return X if X is None else in_memory(X, role).copy()
