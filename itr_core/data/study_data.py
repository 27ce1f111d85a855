"""`StudyData`: the workings behind a `Study`."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from itr_core.checks import Array, check_number
from itr_core.data.arms import arm_names, read_arms, same_label
from itr_core.data.covariates import Sample, Table
from itr_core.data.design import Design
from itr_core.data.external import External, Learned, Trial
from itr_core.data.goal import Goal
from itr_core.data.order import are_distinct, group_ranks, refined
from itr_core.data.outcome import Outcome, numbers_of, read_outcome, read_target_outcome
from itr_core.data.people import People
from itr_core.data.prognostic import explained, read_prognostic, standardized
from itr_core.data.region import Region
from itr_core.data.trial_and_target import Target, TrialAndTarget
from itr_core.display import joined
from itr_core.errors import InputWarning, OptionError, TransferWarning, listing, warn
from itr_core.frames import as_pandas
from itr_core.linalg import column_scales
from itr_core.message import either, option


class _Numbers(NamedTuple):
    outcome: Array
    explained: Array | None


class StudyData(TrialAndTarget):
    """What a `Study` holds, and all that the toolkit does with it. No user needs it.

    Public functions take it out of their arguments with `read_study` or `data_of`, and hand it on.
    A split or a resample is another.
    """

    target_outcome: Array | None
    prognostic: Sample | None = None  # The covariates that only the trial has.
    external: Learned | None = None
    seems_clustered = False  # The rows repeat as if in clusters, and none were declared.

    def __init__(
        self,
        X: Table,
        treatment: ArrayLike | None,
        outcome: ArrayLike | Outcome | None,
        X_target: Target,
        target_weight: ArrayLike | None,
        goal: Goal,
        *,
        control: object = None,
        trial_weight: ArrayLike | None = None,
        adjust_for: Table | None = None,
        propensity: Any = None,
        strata: Any = None,
        cluster: Any = None,
        fill: bool = False,
        allow_new_levels: bool = False,
    ):
        super().__init__(X, X_target, target_weight, trial_weight, fill, allow_new_levels)
        self.heard: list[TransferWarning] = []  # What `Study` warned of as it read the data.
        if adjust_for is not None:
            self.prognostic = read_prognostic(adjust_for, self.trial, fill)
        arms = read_arms(treatment, len(self), goal.treated, control, self.trial.index)
        self.arm, self.arms, self._knows_control = arms
        self.treatment = np.ravel(np.array(as_pandas(treatment)))
        measured = read_outcome(outcome, self.trial)
        if type(measured).sign < 0 < goal.sign:
            raise OptionError(
                f"{type(measured).__name__} sets sign = -1, but the direction belongs to the "
                "study. Give Study(..., lower_is_better=True)."
            )
        self.measured = measured.towards(goal.sign)
        self.design = Design()
        self._numbers: _Numbers | None = None
        self.target_outcome = None
        self.region: Region | None = None
        self.whole: StudyData | None = None
        self.goal = goal
        if control is not None and len(self.arms) == 2:
            self.goal = replace(goal, treated=self.arms[1])
        self.check_arms()
        self.design = Design.read(arms, self.trial.index, propensity, strata, cluster)
        self._refuse_later_columns()
        self.measured.check(self.arm, self.arm_names, self._adjusters)

    def add_target_outcome(self, values: ArrayLike) -> None:
        """Read the outcomes that the target's people had under the control."""
        self._need_control("the target's")
        rows = None if self.own_target or self.target is None else self._X_target
        seen = read_target_outcome(values, self.measured, rows)
        self.target_outcome = seen if self._counted is None else seen[self._counted]

    def _need_control(self, whose: str) -> None:
        if not self._knows_control:
            raise OptionError(
                f"It is not clear which of the arms {listing(self.arms)} {whose} people had. Name "
                "it as " + option("control") + "."
            )

    def learn_from(self, external: External) -> None:
        """Give both samples the scores that are learned from external rows."""
        if not isinstance(external, External):
            raise OptionError(
                "external takes ExternalData(X, outcome, treatment); got "
                f"{type(external).__name__}."
            )
        if external.treatment is None:
            self._need_control("the external")
        found = self.external = external.learn(
            Trial(self.trial, self.arm, self.arms, self.measured)
        )
        self.trial, self.target = (
            found.scored(self.trial),
            self.target and found.scored(self.target),
        )
        if found.notes:
            warn(" ".join(["Not all the external data are used.", *found.notes]), InputWarning)

    def without_external(self) -> StudyData:
        """Return the same trial and target, with no score from external rows."""
        bare = copy.copy(self)
        bare.external, bare.trial = None, replace(self.trial, scores={})
        bare.target = self.target and replace(self.target, scores={})
        return bare

    def _refuse_later_columns(self) -> None:
        later = [*(("outcome", each) for each in self.measured.columns()), ("treatment", self.arm)]
        for sample, where in (self.trial, "X"), (self.prognostic, "adjust_for"):
            for (name, column), (role, other) in product(
                sample.values.items() if sample else (), later
            ):
                known = ~np.isnan(other)
                same = column.dtype == float and np.array_equal(column[known], other[known])
                if same and known.any() and np.ptp(other[known]):
                    raise ValueError(
                        f"Column {name!r} is the {role} itself. Covariates must be known before "
                        f"treatment, so remove it from {where}."
                    )

    def pursuing(self, goal: Goal) -> StudyData:
        """Return the same data under a call's and its learners' goal, which this one completes."""
        if goal.treated is not None and len(self.arms) > 2:
            raise OptionError(
                f"treated={goal.treated!r} is for two arms, but the study has "
                f"{listing(self.arms)}. "
                "Give Study both treated= and control= to keep two, or remove treated=."
            )
        if goal.treated is not None and not same_label(goal.treated, self.arms[1]):
            raise OptionError(
                f"treated= differs: {listing([self.arms[1], goal.treated])}. The study's treated "
                "arm is the first; use one label throughout."
            )
        # False is the default on both sides, so it takes one of them to say that lower is better.
        lower = self.goal.lower_is_better or goal.lower_is_better
        treated = goal.treated if self.goal.treated is None else self.goal.treated
        same = copy.copy(self)
        same.goal = replace(goal, treated=treated, lower_is_better=lower)
        if self.measured.sign != same.goal.sign:
            same.measured = self.measured.towards(same.goal.sign)
            same._numbers = None  # noqa: SLF001
        same.check_arms()
        return same

    def check_arms(self) -> None:
        """Refuse a trial, or a split of one, that all but lacks an arm."""
        counts = np.bincount(self.arm, minlength=len(self.arms))
        if counts.min() < 2:
            raise ValueError(
                f"Too few rows: the arm {self.arms[int(counts.argmin())]!r} has "
                f"{'only one' if counts.min() else 'none'}. Each arm needs at least two."
            )
        self.design.check_clusters(self.arm, self.arms)
        spends = self.goal.cost or self.goal.budgeted
        if spends and not (
            self._knows_control or (self.goal.cost and isinstance(self.goal.cost, Mapping))
        ):
            raise OptionError(
                f"It is not clear which of the arms {listing(self.arms)} is free. Name it as "
                + option("control")
                + ", or give a "
                + option("cost")
                + " for each arm."
            )

    def _keep(self, rows: Array, target_rows: Array | None) -> None:
        super()._keep(rows, target_rows)
        self.arm, self.treatment = self.arm[rows], self.treatment[rows]
        self.measured, self._numbers = self.measured.rows(rows), None
        self.design = self.design.rows(rows)
        self.prognostic = self.prognostic and self.prognostic.rows(rows)

    def _keep_target(self, rows: Array) -> None:
        super()._keep_target(rows)
        self.target_outcome = None if self.target_outcome is None else self.target_outcome[rows]

    def _trial_ranks(self) -> Array:
        """Tell rows with equal covariates apart by all else that is known of them."""
        ranks, design = super()._trial_ranks(), self.design
        if are_distinct(ranks):
            return ranks
        # Rounded, since the last digits of a pseudo-outcome depend on the order of the rows.
        y = np.round(self.goal.sign * self.outcome / (self.outcome.std() or 1), 8)
        ranks = refined(ranks, y, *self.measured.columns())
        if self.prognostic is not None:
            ranks = refined(ranks, self.prognostic.content_ranks(self.prognostic))
        groups = [each for each in (self.arm, design.blocks, design.cluster) if each is not None]
        for each in groups:
            ranks = refined(ranks, group_ranks(ranks, each))
        chances = () if design.probability is None else design.probability.T
        return refined(ranks, *chances, *groups)

    def _take_ranks(self, ranks: Array) -> None:
        super()._take_ranks(ranks)
        self.design = self.design.numbered_in(self.trial.draw_order)

    def covered(self, quantile: float = 0.025) -> StudyData:
        """Restrict the target as `Study.covered` describes."""
        whole = self.whole or self
        if self.origin is not whole.origin:  # Starting again from the whole would undo rows().
            raise OptionError(
                "This study has been through covered() and then rows(). To cover it anew, call "
                "rows() on the original study, and covered() on the result."
            )
        if whole.own_target:
            raise OptionError(
                either("covered()", "--covered") + " needs a target other than the trial."
            )
        target = whole.one_by_one().target_rows(either("covered()", "--covered"))
        region = Region.of(
            People(whole.trial, whole.base), target, check_number("quantile", quantile, 0, 0.5)
        )
        return whole.within(region)

    def within(self, region: Region) -> StudyData:
        """Restrict the target to a region."""
        if np.count_nonzero(inside := region.holds(self.target_rows().covariates)) < 2:
            raise ValueError(
                "The trial covers no one in the target. Check that the covariates have the same "
                "units and coding in both, and leave out any on which the samples do not overlap."
            )
        part = self.with_target(np.flatnonzero(inside))
        part.region, part.whole = region, self
        return part

    @property
    def covered_share(self) -> float:
        """The share of the whole target that this study's target is."""
        known = 1 - self.with_new_levels.share
        if self.whole is None or self.region is None:
            return known
        target, weight = self.whole.target_rows()
        return known * float(weight @ self.region.holds(target))

    @property
    def outcome(self) -> Array:
        """The outcome as a number per row. Any model behind it is fitted on these rows alone."""
        return self._as_numbers().outcome

    @property
    def explained(self) -> Array | None:
        """What ``adjust_for`` explains of each row's outcome, and so has been taken off it."""
        return self._as_numbers().explained

    def _as_numbers(self) -> _Numbers:
        if self._numbers is None:
            self._numbers = _Numbers(
                y := numbers_of(self.measured, self.arm, self._adjusters), None
            )
            if self.prognostic is not None:
                columns = self._shared_adjusters(), standardized(self.prognostic)
                part = explained(y, self.arm, *columns, self.design.cluster)
                self._numbers = _Numbers(y - part, part)
        return self._numbers

    def _adjusters(self) -> Array:
        """Return all that is known of a row before treatment, standardized."""
        shared = self._shared_adjusters()
        return shared if self.prognostic is None else np.c_[shared, standardized(self.prognostic)]

    def _shared_adjusters(self) -> Array:
        """Return the covariates, and the design's own columns."""
        design = standardized(self.trial)
        if self.trial_weight is not None:
            weight = np.log(self.trial_weight)[:, None]
            design = np.c_[design, (weight - weight.mean()) / column_scales(weight)]
        return np.c_[design, self.design.stratum_terms(len(self))]

    @property
    def arm_names(self) -> list[str]:
        """What to call each arm in a sentence."""
        return arm_names(self.arms)

    @property
    def costs(self) -> Array:
        """What each arm takes off the outcome's worth. With several arms, a budget bears that."""
        costs = self.goal.costs(self.arms)
        return 0 * costs if self.goal.budgeted and len(self.arms) > 2 else costs

    @property
    def budget_costs(self) -> Array:
        """What each arm uses of a budget: 1 but for the control, or its ``cost=`` among several."""
        costs = self.goal.costs(self.arms)
        return costs if costs.any() and len(costs) > 2 else np.sign(np.arange(len(costs))) * 1.0

    @property
    def budget_in_shares(self) -> bool:
        """Whether a budget is the share that gets any arm but the control, or else a mean cost."""
        return np.array_equal(self.budget_costs, np.sign(np.arange(len(self.arms))))

    def utility(self, outcomes: Array) -> Array:
        """Turn outcomes, a column per arm, into gains net of cost: more is better."""
        return self.goal.sign * outcomes - self.costs

    @property
    def allocation_weight(self) -> Array | float:
        """The weights under which everyone has the same chance of each arm."""
        if (chance := self.design.probability) is None:
            return 1.0
        return (np.bincount(self.arm) / len(self))[self.arm] / chance[
            np.arange(len(self)), self.arm
        ]

    def refuse_designs(self, who: str) -> None:
        """Refuse what a method for two arms and plain rows would get wrong in silence."""
        facts = {
            "more than two arms": len(self.arms) > 2,
            "trial weights": self.trial_weight is not None,
            "strata or known probabilities": self.design.probability is not None,
            "clusters": self.design.cluster is not None,
        }
        if found := [name for name, present in facts.items() if present]:
            raise OptionError(
                f"{who} cannot take {joined(found, 'or')}. Use AdaptiveLearner or TransferLearner, "
                "and cross_fit_value."
            )

    def unadjusted(self) -> StudyData:
        """Return the trial without its covariates, as its own target."""
        bare = copy.copy(self)
        TrialAndTarget.__init__(bare, np.zeros((len(self), 1)), trial_weight=self.trial_weight)
        bare.target_itself()
        bare._numbers = bare.target_outcome = bare.prognostic = bare.external = None  # noqa: SLF001
        return bare

    def measuring(self, outcome: Outcome) -> StudyData:
        """Return the same trial and target with another outcome of the same rows."""
        other = copy.copy(self)
        other.measured, other._numbers, other.target_outcome = outcome, None, None  # noqa: SLF001
        return other

    def folds(self, n_folds: int, rng: np.random.Generator) -> Array:
        """Give each trial row a fold, spreading each arm evenly and keeping clusters whole."""
        return self.design.folds(self.arm, n_folds, rng, self.trial.draw_order)

    def halves(self, rng: np.random.Generator) -> tuple[StudyData, StudyData]:
        """Halve the trial, within each arm, and the target."""
        whole = self.one_by_one()
        half, order = self.folds(2, rng), rng.permutation(whole.n_target)
        first, second = map(np.sort, np.array_split(order, 2))
        return whole.rows(half == 0, first), whole.rows(half == 1, second)

    def resample(self, rng: np.random.Generator) -> StudyData:
        """Draw the trial, within each arm, and the target again, with replacement."""
        rows, whole = self.design.resample(self.arm, rng, self.trial.draw_order), self.one_by_one()
        return whole.rows(rows, rng.integers(max(whole.n_target, 1), size=whole.n_target))

    def resample_trial(self, rng: np.random.Generator) -> StudyData:
        """Draw the trial again, for the same target."""
        return self.rows(self.design.resample(self.arm, rng, self.trial.draw_order))
