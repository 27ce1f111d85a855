"""`Registry`: what a study keeps of its external data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from itr_core.checks import Array
from itr_core.data.covariates import Sample
from itr_core.data.outcome import Outcome
from itr_core.data.people import People
from learners.effects.proposed import ExternalScores
from learners.external.choice import Choice

_SELDOM = 0.05  # Of an arm's share overall.
_BLOCK = 50_000  # Rows that are scored at once.


@dataclass(frozen=True, repr=False)
class Registry:
    """The ``scores`` that were learned, and none of the rows.

    ``covariance`` is that of the default model's coefficients. It was fitted on ``sizes`` rows of
    the trial's ``arms`` at these positions, out of ``n_given``, and on these ``covariates``.
    ``measured`` is the kind of outcome, and ``spread`` its standard deviation. ``notes`` say what
    was not used, and ``own_models`` names any that replace the default scores.
    """

    scores: ExternalScores
    covariance: Array
    choice: Choice
    arms: tuple[int, ...]
    sizes: tuple[int, ...]
    rarer_results: Array  # Per arm: its events, or its rows if the outcome has none.
    n_given: int
    covariates: list[str]
    measured: Outcome
    spread: float
    noise: float  # The same around the default model.
    notes: list[str]
    ranges: Array  # The least and the greatest value of each feature.
    own_models: list[str]

    def scored(self, sample: Sample) -> Sample:
        """Return some rows with their scores."""
        values = np.concatenate([self.scores(design) for _, design in _blocks(sample)])
        return replace(sample, scores=dict(zip(self.scores.columns, values.T.copy(), strict=True)))

    def effects(self, sample: Sample, arm: int) -> Array:
        """Return the effect of one of its arms against its first, in its outcome's units."""
        scores = self.scores
        if scores.effects:
            return sample.scores[scores.columns[arm]]
        means = (scores.surface.predict(scores.own_design(each)) for _, each in _blocks(sample))
        return np.concatenate([each[:, arm] - each[:, 0] for each in means])

    def outside(self, people: People) -> float:
        """Return the share of some people who lie outside its range on any shared covariate."""
        at = self.scores.positions
        low, high = self.ranges[: len(at)].T
        marks = [
            ((d[:, at] < low) | (d[:, at] > high)).any(1) for _, d in _blocks(people.covariates)
        ]
        return float(people.weight @ np.concatenate(marks))

    def without_overlap(self, people: People) -> float:
        """Return the share of some people whose like hardly ever had one of its arms."""
        least = _SELDOM * np.divide(self.sizes, sum(self.sizes))
        chances = (self.choice(self.scores.own_design(d)) for _, d in _blocks(people.covariates))
        return float(people.weight @ np.concatenate([(each < least).any(1) for each in chances]))

    def average_effect(self, people: People, arm: int) -> tuple[float, float]:
        """Return the default model's mean of that effect among some people, and its error."""
        arms, total = np.eye(len(self.arms)), np.zeros(1 + len(self.scores.surface.coef))
        for rows, design in _blocks(people.covariates):
            shares = np.outer(people.weight[rows], arms[arm] - arms[0])
            total += self.scores.surface.total_contrast(self.scores.own_design(design), shares)
        return float(total[0]), float(np.sqrt(total[1:] @ self.covariance @ total[1:]))


def _blocks(sample: Sample) -> Iterator[tuple[slice, Array]]:
    for start in range(0, len(sample), _BLOCK):
        yield (rows := slice(start, start + _BLOCK)), sample.rows(rows).design()
