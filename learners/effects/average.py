"""A Bayesian average over models of how the effect varies, from not at all to a smooth surface.

The outcome, or its logit if it is yes/no, is ``m(X) + tau(X, arm)``. The baseline ``m`` is a
ridge fit, and is integrated out. ``tau`` is each arm's own constant plus one of: nothing; a few
lines or steps in single covariates; a line in every covariate; or a smooth surface. Beside any of
these, the levels of a covariate with many may each have a random effect.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.special import softmax

from itr_core.checks import Array
from itr_core.data.covariates import Sample
from itr_core.data.people import People
from itr_core.data.study import Study
from itr_core.linalg import column_scales, weighted_covariance, weighted_gram
from learners.effects.evidence import Evidence, Fits, Posterior
from learners.effects.levels import Families, over_levels
from learners.effects.modifiers import Modifiers
from learners.scores.ridge import FREE, Slopes, arm_codes, counted, fit_ridge

# The prior probability of each family. Many trials show no variation, and few a complicated one.
PRIOR = {"constant": 0.4, "few": 0.3, "linear": 0.2, "smooth": 0.1}
_SIZES = (0.5, 0.3, 0.2)  # Of "few": one term, two, or three.
# How much the effect varies, in standard deviations of the noise: slightly, clearly, or vastly.
_SPREADS = (0.15, 0.3, 0.9)
_LOGISTIC_NOISE = np.pi / np.sqrt(3)  # The standard deviation of the latent logistic error.
_STRATA = 10**6  # Their group in the baseline, apart from any covariate's.
_BLOCK = 10_000  # Rows whose terms are held in memory at once.


class _Rows(NamedTuple):
    """The trial, with the outcome standardized and the weights counting observations."""

    design: Array
    curves: Array
    arm: Array
    y: Array
    weight: Array
    cluster: Array | None


class EffectAverage:
    """The average, fitted on a trial whose rows have sampling weights ``weight``.

    ``probability`` holds the posterior probability of each family of `PRIOR`, and ``std_error``
    is that of a difference between two arms' means. ``plain`` encodes the covariates other than
    those with many levels.
    """

    def __init__(self, study: Study, weight: Array, target: People, rng: np.random.Generator):
        kept, copies = study.distinct_rows()
        weight, arm, y = counted(weight[kept] * copies), study.arm[kept], study.outcome[kept]
        design, logistic = study.trial.rows(kept).design(), study.measured.is_risk
        self._center, self._unit = (
            (0.0, 1.0) if logistic else (float(y.mean()), float(y.std()) or 1.0)
        )
        self._slopes = Slopes.of(design, study.trial.encoding)
        self._modifiers = Modifiers(study.trial, target, self._slopes.group > 0, rng)
        self.plain = study.trial.encoding.only(
            set(study.trial.encoding.owners[self._modifiers.lines])
        )
        self._codes = arm_codes(np.bincount(arm, weight) / weight.sum())
        rows = _Rows(
            design,
            self._modifiers.curves(design),
            arm,
            (y - self._center) / self._unit,
            weight,
            study.design.rows(kept).cluster,
        )
        strata = study.design.rows(kept).stratum_terms(len(kept))
        features = np.c_[self._codes[arm], self._shared(design, rows.curves), strata]
        groups = (
            [FREE] * len(study.arms),
            self._slopes.group + 1,
            [0] * self._modifiers.n_curves,
            [_STRATA] * strata.shape[1],
        )
        self._baseline = fit_ridge(features, rows.y, weight, np.concatenate(groups), logistic)
        noise = _LOGISTIC_NOISE if logistic else np.sqrt(self._baseline.noise)
        self._spreads = [noise * spread for spread in _SPREADS]
        self._picks = self._heredity(self._slopes(design))
        self._average(self._weigh(rows, features), shift(study.trial, target))

    def _heredity(self, slopes: Array) -> Array:
        """Give half of the terms' prior to the covariates as they predict the outcome itself.

        Risk factors are the likeliest modifiers, and their slopes say nothing of the interactions'
        errors, so this does not use the data twice.
        """
        modifiers, start = self._modifiers, len(self._codes)
        parts = (slopes * self._baseline.coef[start : start + slopes.shape[1]]).var(axis=0)
        strength = np.sqrt(np.bincount(modifiers.owner[: len(parts)], parts)) + 1e-12
        return modifiers.prior * (1 + strength / strength.mean())[modifiers.owner] / 2

    def _shared(self, design: Array, curves: Array) -> Array:
        """Return the baseline's features."""
        return np.c_[np.ones(len(design)), self._slopes(design), curves]

    def _terms(self, rows: _Rows) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows, with each term times each code of the row's arm."""
        for start in range(0, len(rows.y), _BLOCK):
            part = slice(start, start + _BLOCK)
            terms = self._modifiers(rows.design[part], rows.curves[part])
            yield (
                part,
                (terms[:, :, None] * self._codes[rows.arm[part], None]).reshape(len(terms), -1),
            )

    def _weigh(self, rows: _Rows, features: Array) -> Evidence:
        """Return each term's score and information, with the baseline integrated out."""
        fit, width = self._baseline, self._codes.shape[1]
        linear, weight = features @ fit.coef, rows.weight / fit.noise
        residual, slope = rows.y - fit.mean(linear), fit.slope(linear)
        size = (self._modifiers.n_simple + self._modifiers.n_curves) * width
        score, gram, cross = np.zeros(size), np.zeros((size, size)), np.zeros((len(fit.coef), size))
        for part, terms in self._terms(rows):
            score += (weight * residual)[part] @ terms
            gram += weighted_gram(terms, (weight * slope)[part])
            cross += (features[part].T * (weight * slope)[part]) @ terms
        self._give = fit.covariance @ cross  # How the baseline gives way to each term.
        evidence = Evidence(score, gram - cross.T @ self._give, np.ones(size), width)
        # The noise is measured around a first, flexible fit, so that a real effect is not in it.
        first = self._over_levels(evidence, self._flexible)["smooth"].mean.ravel()
        rest, observed = residual + slope * (features @ (self._give @ first)), np.zeros(size)
        for part, terms in self._terms(rows):
            rest[part] -= slope[part] * (terms @ first)
            observed += (weight * rest)[part] ** 2 @ terms**2
        overall = 1.0 if fit.logistic else (weight @ rest**2) / (weight @ residual**2)
        variance = (
            2
            * np.mean(1 / np.bincount(rows.arm, rows.weight))
            * np.average(rest**2, weights=weight)
        )
        self.std_error = float(self._unit * np.sqrt(variance))
        dispersion = _ratio(observed, gram.diagonal(), width)
        if rows.cluster is not None:
            between, inflation = self._between_clusters(rows, features, weight * rest)
            clustered = _ratio(between, evidence.information.diagonal(), width)
            dispersion = np.maximum(dispersion, clustered)
            self.std_error *= np.sqrt(inflation)
        return replace(evidence, dispersion=np.maximum(dispersion, overall))

    def _between_clusters(self, rows: _Rows, features: Array, errors: Array) -> tuple[Array, float]:
        """Return each score's variance between clusters, and the arms' design effect."""
        unit = np.unique(np.asarray(rows.cluster), return_inverse=True)[1]
        count = unit.max() + 1
        totals = csc_array((errors, (unit, np.arange(len(unit)))))
        size = count / max(count - len(self._codes), 1)
        sums = -(totals @ features) @ self._give
        for part, terms in self._terms(rows):
            sums += totals[:, part] @ terms
        codes = self._codes[rows.arm]
        inflation = size * np.sum((totals @ codes) ** 2) / np.sum((errors[:, None] * codes) ** 2)
        return size * np.sum(sums**2, axis=0), max(float(inflation), 1.0)

    def _lines(self) -> tuple[Array, Array]:
        """Return the linear terms, and spreads under which their sum has a spread of about 1."""
        lines = self._modifiers.lines
        return lines, np.full(len(lines), 1 / np.sqrt(self._modifiers.covariates_in(lines)))

    def _over_levels(self, evidence: Evidence, families: Families) -> dict[str, Posterior]:
        levels = self._modifiers.levels
        unit = 2 * np.sqrt(self._modifiers.covariates_in(levels))  # A level's term is -1 or 1.
        return over_levels(evidence, levels, [each / unit for each in self._spreads], families)

    def _flexible(self, evidence: Evidence, _: bool) -> dict[str, Posterior]:
        return {"smooth": evidence.average(self._surfaces(evidence))}

    def _surfaces(self, evidence: Evidence, beside: Fits | None = None) -> list[Fits]:
        """Fit a smooth surface of each spread, alone or ``beside`` one model of a few terms."""
        lines, spread = self._lines()
        terms = np.r_[lines, self._modifiers.n_simple + np.arange(self._modifiers.n_curves)]
        spread = np.r_[spread, np.ones(self._modifiers.n_curves)] / np.sqrt(2)
        own, own_spread = (
            (terms[:0], spread[:0]) if beside is None else (beside.terms, beside.spread)
        )
        return [
            evidence.fit(
                np.r_[own, terms][None], np.r_[own_spread, each * spread], -np.log(len(_SPREADS))
            )
            for each in self._spreads
        ]

    def _families(self, evidence: Evidence, beside_levels: bool) -> dict[str, Posterior]:
        picks = self._picks.copy()
        if beside_levels and len(self._modifiers.lines):  # Each level has its effect already.
            picks[self._modifiers.levels] = 0
        few = evidence.sparse(picks, _SIZES, self._spreads)
        lines, spread = self._lines()
        linear = [
            evidence.fit(lines[None], s * spread, -np.log(len(_SPREADS))) for s in self._spreads
        ]
        found = {"few": evidence.average(few), "linear": evidence.average(linear)}
        # Half of the surface's prior goes to a few terms plus a surface, which asks whether those
        # terms tell the whole story. The likeliest few stand in for them all.
        top = max(few, key=lambda fits: fits.log_weight.max())
        best = Fits(*(part[np.argmax(top.log_weight)] for part in top))
        rest = found["few"].log_weight - evidence.fit(best.terms[None], best.spread).log_weight
        both = [f._replace(log_weight=f.log_weight + rest) for f in self._surfaces(evidence, best)]
        smooth = evidence.average(self._surfaces(evidence) + both).times(1 / 2)
        return {"constant": Posterior(0.0, 0 * smooth.mean), **found, "smooth": smooth}

    def _average(self, evidence: Evidence, distance: float) -> None:
        alike = PRIOR["constant"] ** evidence.width  # Every arm's effect must be constant.
        prior = PRIOR | {"constant": alike * (1 - PRIOR["constant"]) / (1 - alike)}

        def families(each: Evidence, beside_levels: bool) -> dict[str, Posterior]:
            found = self._families(each, beside_levels)
            return {name: found[name].times(chance) for name, chance in prior.items()}

        found = self._over_levels(evidence, families)
        # A trial cannot vouch for a simple shape among people whom it hardly holds.
        chances = softmax(
            [found[name].log_weight + distance * (name == "smooth") for name in PRIOR]
        )
        self.probability = dict(zip(PRIOR, chances.tolist(), strict=True))
        self._means = {name: each.mean for name, each in found.items()}

    def predict(self, sample: Sample, shares: Mapping[str, float]) -> Array:
        """Return the mean outcome under each arm, for a mixture of the families."""
        return self._predict(sample.design(), shares)

    def through_levels(self, sample: Sample, shares: Mapping[str, float]) -> Array:
        """Return the part of `predict` that the covariates with many levels account for."""
        design, levels = sample.design(), self._modifiers.levels
        whole = self._predict(design, shares)
        design[:, levels] = self._slopes.center[levels]
        return whole - self._predict(design, shares)

    def _predict(self, design: Array, shares: Mapping[str, float]) -> Array:
        terms = np.sum([share * self._means[name] for name, share in shares.items()], axis=0)
        coef, width = self._baseline.coef - self._give @ terms.ravel(), self._codes.shape[1]
        parts = []
        for start in range(0, len(design), _BLOCK):
            rows = design[start : start + _BLOCK]
            curves = self._modifiers.curves(rows)
            effect = (coef[:width] + self._modifiers(rows, curves) @ terms) @ self._codes.T
            shared = self._shared(rows, curves)  # Of no stratum in particular.
            parts.append((shared @ coef[width : width + shared.shape[1]])[:, None] + effect)
        return self._center + self._unit * self._baseline.mean(np.concatenate(parts))


def _ratio(observed: Array, expected: Array, width: int) -> Array:
    """Return each term's variance ratio, pooled over the arms so that their order plays no part."""
    top, bottom = (each.reshape(-1, width).sum(axis=1) for each in (observed, expected))
    return np.repeat(top / np.maximum(bottom, 1e-300), width)


def shift(trial: Sample, target: People) -> float:
    """Return the squared Mahalanobis distance between the means of the trial and the target.

    With normal covariates, weighting to the target divides the effective size by its exponential.
    What chance alone would give is taken off.
    """
    ours, theirs = trial.design(), target.covariates.design()
    means = ours.mean(axis=0), target.weight @ theirs
    within = weighted_covariance(ours, np.full(len(ours), 0.5 / len(ours)), means[0])
    within += weighted_covariance(theirs, target.weight / 2, means[1])
    scale = column_scales(np.r_[ours, theirs])
    gap = (means[1] - means[0]) / scale
    precision = np.linalg.pinv(within / np.outer(scale, scale), 1e-8, hermitian=True)
    chance = np.sum(precision * within / np.outer(scale, scale)) * (
        1 / len(ours) + target.weight @ target.weight
    )
    return max(float(gap @ precision @ gap - chance), 0.0)
