"""Observed rows on a common scale, and their baseline: the outcome apart from any modifier."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from itr_core.checks import Array
from itr_core.data.covariates import Sample
from itr_core.data.people import People
from itr_core.data.study_data import StudyData
from learners.effects.baseline import Baseline, StandardizedTrial
from learners.effects.covariates import Covariates
from learners.effects.features import Features, Surface
from learners.effects.products import find_products
from learners.effects.shapes import Shapes
from learners.scores.ridge import counted, level_groups


class DistinctRows(NamedTuple):
    """Distinct rows with their arms, outcomes and sampling weights.

    ``sign`` makes more of the outcome better, and ``strata`` has a column for each stratum.
    """

    covariates: Sample
    arm: Array
    y: Array
    weight: Array
    logistic: bool
    sign: int = 1
    cluster: Array | None = None
    strata: Array | None = None

    @classmethod
    def of(cls, study: StudyData, weight: Array) -> DistinctRows:
        """Take a trial's rows, with any external scores among the covariates."""
        kept, copies = study.distinct_rows()
        design = study.design.rows(kept)
        return cls(
            study.trial.rows(kept).with_scores(),
            study.arm[kept],
            study.outcome[kept],
            weight[kept] * copies,
            study.measured.is_risk,
            study.goal.sign,
            None if design.cluster is None else np.unique(design.cluster, return_inverse=True)[1],
            design.stratum_terms(len(kept)),
        )


class Prognosis:
    """The ``baseline`` of some ``rows``, and the ``plain`` one without its ``products``.

    ``points`` are the rows on the scale of the ``covariates``. The outcome is standardized by
    ``center`` and ``unit``. An ``anonymous`` model holds no one's row.
    """

    def __init__(self, observed: DistinctRows, target: People, anonymous: bool):
        encoding, design = observed.covariates.encoding, observed.covariates.design()
        y, logistic = observed.y, observed.logistic
        self.center, self.unit = (
            (0.0, 1.0) if logistic else (float(y.mean()), float(y.std()) or 1.0)
        )
        self.covariates = Covariates(
            encoding,
            design,
            target.covariates.predictors(),
            target.weight,
            level_groups(encoding) > 0,
            anonymous,
        )
        points = self.points = self.covariates(design)
        rows = self.rows = StandardizedTrial(
            design,
            self.covariates.curves(points),
            observed.arm,
            (y - self.center) / self.unit,
            counted(observed.weight),
            observed.cluster,
            np.zeros((len(y), 0)) if observed.strata is None else observed.strata,
        )
        self.plain = Baseline(rows, encoding, logistic, points[:, :0])
        self.products = find_products(points, self.covariates, self.plain)
        products = self.products(points)
        self.baseline = (
            Baseline(rows, encoding, logistic, products) if products.size else self.plain
        )

    def features(self, risk_scale: float, shapes: Shapes) -> Features:
        """Return what makes the baseline's features, and the terms of the effect."""
        covariates, baseline = self.covariates, self.baseline
        return Features(
            covariates.center,
            covariates.scale,
            covariates.lines,
            covariates.kernel,
            self.products,
            baseline.slopes,
            baseline.fit.coef[baseline.covariate_part] / risk_scale,
            shapes,
        )

    def surface(self, features: Features, own: Array, varying: Array) -> Surface:
        """Return the model with the baseline's ``own`` coefficients, for no stratum."""
        baseline = self.baseline
        coef = np.r_[own[: baseline.covariate_part.stop], varying]
        return Surface(
            features, baseline.codes, coef, self.center, self.unit, baseline.fit.logistic
        )

    def of_one_arm(self) -> Surface:
        """Return the whole model of rows that all had the same arm."""
        none = np.zeros((0, 2))
        shapes = Shapes(none.astype(int), none, none, none[:, 0], none[:, 0])
        return self.surface(self.features(np.inf, shapes), self.baseline.fit.coef, np.zeros(0))
