"""`Benefit`: who gains, and by how much. Each part is worked out when it is first asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from evaluation.confirmation import confirmation_size
from evaluation.crossfit import Folds
from evaluation.grouping import RISK, Partition, SubgroupPlan, by_covariate, by_risk
from evaluation.policy import Policy
from evaluation.ranking import effect_by_quarter
from evaluation.scoring import Scorer
from evaluation.subgroups import SubgroupTables, subgroup_tables
from itr_core.checks import Array
from itr_core.data.study_data import StudyData
from itr_core.errors import recording
from itr_core.parallel import single_threaded
from learners.effects.average import EffectAverage
from learners.effects.personal import EffectModel
from learners.effects.prognosis import DistinctRows
from learners.scores.nuisance import even_allocation

_FOLDS = 5
_LARGE = 10_000  # Rows, past which half of a trial is plenty to learn a ranking from.


@dataclass(frozen=True, eq=False, repr=False)
class Benefit:
    """What follows from a ``scorer``, whichever learner gave the rule.

    ``unproven`` holds a promising rule's policy, and then its rivals'.
    """

    scorer: Scorer
    protocol: SubgroupPlan
    random_state: int
    unproven: Sequence[Policy] = ()

    @property
    def _study(self) -> StudyData:
        return self.scorer.study

    def _fit(self, rows: Array, to_publish: bool = False) -> EffectAverage:
        study = self._study
        people = study.persons(self.scorer.weights.values)[0]
        weight = even_allocation(study, self.scorer.propensity)[rows]
        with single_threaded(), recording(mute=True):
            return EffectAverage(DistinctRows.of(study.rows(rows), weight), people, to_publish)

    @cached_property
    def _whole(self) -> tuple[EffectModel, Array]:
        """The model from all the rows, and each row's risk score from a fit without it."""
        study = self._study
        average = self._fit(np.arange(len(study)), to_publish=True)
        fitted_to = pd.Index(study.row_numbers[study.distinct_rows()[0]])
        risk = average.risk[fitted_to.get_indexer(study.row_numbers)]
        return EffectModel.of(average, study), risk

    @property
    def model(self) -> EffectModel:
        """The model of a person's effect."""
        return self._whole[0]

    @cached_property
    def subgroups(self) -> SubgroupTables:
        """The effect in each subgroup, and the tests of interaction."""
        scorer = replace(self.scorer)  # What it caches need not be kept.
        partitions = list(by_covariate(self._study, scorer.averaged_over, self.protocol))
        with single_threaded(), recording(mute=True):
            risk = self._by_risk()
            if any(each.covariate == RISK for each in partitions):  # The user's column keeps it.
                risk = risk._replace(covariate=f"predicted {RISK}", specified=False)
            return subgroup_tables(scorer, [*partitions, risk])

    def _by_risk(self) -> Partition:
        model, trial = self._whole
        people, target = self.scorer.averaged_over, trial
        if self.scorer.predicted is not None:
            target = model.surface.features.risk_score(people.covariates.predictors())
        return by_risk(-trial, -target, people.weight, self.protocol)  # A low score is a high risk.

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The held-out effect in each quarter of the predicted effect."""
        study, design = self._study, self._study.trial.predictors()
        folds = Folds.of_blocks(study, 2 if len(study) > _LARGE else _FOLDS, self.random_state)

        def effects(outcomes: Array) -> Array:
            return outcomes - outcomes[:, :1]

        def predict(rows: Array) -> Array:
            study.rows(rows).check_arms()
            average = self._fit(rows)
            return effects(average.predict(design, average.probability))

        whole = effects(self.model.surface.predict(design))
        with single_threaded(), recording(mute=True):
            return effect_by_quarter(self.scorer, folds.held_out, predict, whole)

    @cached_property
    def confirmation_size(self) -> int | None:
        """The people that a new trial needs, to confirm a promising rule."""
        if not self.unproven:
            return None
        rule, *rivals = self.unproven
        return confirmation_size(replace(self.scorer), self.model, rule, rivals)
