"""`MultiArmRule`: a linear score per arm, and the arm with the highest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd

from itr_core.checks import Array
from itr_core.data.arms import arm_names
from itr_core.data.covariates import Encoding, Sample
from learners.rules.base import BaseRule
from learners.rules.file import Parameters
from learners.rules.linear import LinearRule, linear_scores, with_slopes
from learners.rules.scores import ScoreRule


class MultiArmRule(ScoreRule):
    """Give the arm with the highest ``intercept + x @ coef``; a tie goes to the earlier arm.

    Attributes
    ----------
    arms : tuple
        The arms' labels, control first.
    intercept : Series
        Per arm, against the control's, which is 0.
    coef : DataFrame
        Features by arms, likewise, in the user's own units.
    """

    kind = "arms"

    def __init__(self, encoding: Encoding, arms: Sequence[object], intercept: Array, slopes: Array):
        super().__init__(encoding, arms)
        self.intercept = pd.Series(intercept + 0.0, list(arms), name="intercept")
        self.coef = pd.DataFrame(slopes + 0.0, encoding.features, list(arms))

    def parameters(self) -> Parameters:
        """Return what the rule's file holds of it."""
        return Parameters(self.intercept.to_numpy(), self.coef.to_numpy())

    @classmethod
    def rebuilt(cls, encoding: Encoding, arms: Sequence[object], found: Parameters) -> Self:
        """Make the rule from its `parameters`."""
        return cls(encoding, arms, found.intercept, found.slopes)

    @property
    def needed(self) -> Encoding:
        """The columns that have a slope."""
        return with_slopes(self.encoding, self.coef.to_numpy())

    def widened(self, encoding: Encoding) -> BaseRule:
        """Return the same rule, with slopes of 0 for each further covariate."""
        encoding = encoding.adding(self.encoding.steps)
        slopes = self.coef.reindex(encoding.features, fill_value=0.0).to_numpy()
        return MultiArmRule(encoding, self.arms, self.intercept.to_numpy(), slopes)

    def _score(self, sample: Sample) -> Array:
        return linear_scores(sample, self.encoding, self.parameters())

    def table(self) -> pd.DataFrame:
        """Return the intercepts and the slopes."""
        return pd.concat([self.intercept.to_frame().T, self.coef])

    def __str__(self) -> str:
        return " ".join(self.steps(arm_names(self.arms)))


def constant_rule(encoding: Encoding, arms: Sequence[object], arm: int) -> ScoreRule:
    """Return the rule that gives everyone the arm at this position."""
    slopes = np.zeros((len(encoding.features), len(arms)))
    if len(arms) == 2:
        return LinearRule.from_encoding(encoding, 2 * arm - 1, slopes[:, 0])
    chosen = np.eye(len(arms))[arm]
    return MultiArmRule(encoding, arms, chosen - chosen[0], slopes)
