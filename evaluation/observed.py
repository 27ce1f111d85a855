"""The trial's own result: each arm as observed, and the average effects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from evaluation.intervals import effect_interval, value_interval
from evaluation.ratios import ratios_of
from evaluation.scoring import Scorer
from itr_core.data.study_data import StudyData
from learners.scores.nuisance import Nuisance
from learners.scores.propensity import Propensity, is_model


class TrialResult(NamedTuple):
    """A row per arm, and each arm against the first: as a difference, and on other scales."""

    arms: pd.DataFrame
    effects: pd.DataFrame
    ratios: pd.DataFrame


def trial_result(study: StudyData, propensity: Propensity) -> TrialResult:
    """Return what the trial shows without its covariates."""
    bare = study.unadjusted()
    known = "constant" if isinstance(propensity, str) or is_model(propensity) else propensity
    scorer = Scorer.fit(bare, None, Nuisance(known, "ridge"), "paper")
    rows = [value_interval(arm.before_cost()) for arm in scorer.arms]
    table = pd.DataFrame(rows, pd.Index(study.arms, name="arm")).rename(columns={"value": "mean"})
    table.insert(0, "people", np.bincount(study.arm))
    for place, (name, marked) in enumerate(study.measured.counts.items(), 1):
        table.insert(place, name, np.bincount(study.arm, marked).astype(int))
    return TrialResult(table, average_effects(scorer), ratios_of(scorer))


def average_effects(scorer: Scorer) -> pd.DataFrame:
    """Return how each arm changes the mean outcome from the first arm's."""
    (control, *others), arms = scorer.arms, scorer.study.arms
    rows = [effect_interval(other - control) for other in others]
    return pd.DataFrame(rows, pd.Index(arms[1:], name="arm")).rename(columns={"value": "effect"})
