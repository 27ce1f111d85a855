"""A Bayesian average over models of how the effect varies, from not at all to a smooth surface.

The outcome, or its logit if it is yes/no, is ``m(X) + tau(X, arm)``. The baseline ``m`` is a
ridge fit, and is integrated out. ``tau`` is each arm's own constant plus one of: nothing; a few
lines, steps, bends, two-way steps or products, in the covariates or the risk score; a line in every
covariate; or a smooth surface. Beside any of these, the levels of a covariate with many may each
have a random effect.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from itr_core.checks import Array
from itr_core.data.columns import EFFECT, PROGNOSTIC
from itr_core.data.people import People
from itr_core.linalg import weighted_gram
from learners.effects.baseline import Baseline, StandardizedTrial
from learners.effects.evidence import Fits, Posterior, TermEvidence, pooled
from learners.effects.features import BLOCK, Surface
from learners.effects.levels import Families, over_levels
from learners.effects.prognosis import DistinctRows, Prognosis
from learners.effects.shapes import LINE, ShapeSearch

# The prior probability of each family. Many trials show no variation, and few a complicated one.
PRIOR = {"constant": 0.3, "few": 0.4, "linear": 0.25, "smooth": 0.05}
_SIZES = (0.6, 0.25, 0.15)  # Of "few": one term, two, or three.
_SIZES_OF_ARMS = (0.15, 0.25, 0.3, 0.3)  # Several treatments may each have modifiers of their own.
_RISK = 0.25  # The prior chance that a term is in the risk score, not in one covariate.
# The prior weight of the external scores of each kind, beside the 1 that the others share. With it,
# an effect that does not vary is about as probable, after the fit, as without external data.
_PROPOSED = {PROGNOSTIC: 0.05, EFFECT: 1.0}
_PRODUCT = 0.02  # And that it is a square or a product that the baseline holds.
# How much the effect varies, in standard deviations of the noise: slightly, clearly, or vastly.
_SPREADS = (0.2, 0.35, 0.8)
_LOGISTIC_NOISE = np.pi / np.sqrt(3)  # The standard deviation of the latent logistic error.
# The chance that a shape also shows in the mean of the arms: if it modifies the effect, and if not.
_SHOWS, _SHOWS_ANYWAY = 0.75, 0.02
# Past this squared distance to the target, weights keep about a third of the trial. Steps and bends
# that fit the trial then guide badly, and the smooth family's log odds rise at this rate, not at 1.
_NEAR, _FAR_RATE = 1.0, 2.0


class EffectAverage:
    """The average, fitted on some ``observed`` rows.

    ``probability`` holds the posterior probability of each family of `PRIOR`, and ``std_error``
    is that of a difference between two arms' means. ``nearby`` holds the probabilities for a
    target that is not far away. ``plain`` encodes the covariates without many levels.

    The terms are each feature, the risk score, the shapes that were kept, the baseline's products,
    and the curves; ``features`` makes them. ``risk`` is each row's risk score, from a
    fit without it. A model ``to_publish`` holds no one's row, and has a `posterior`.
    """

    def __init__(self, observed: DistinctRows, target: People, to_publish: bool = False):
        found = self._prognosis = Prognosis(observed, target, anonymous=to_publish)
        covariates, baseline, rows = found.covariates, found.baseline, found.rows
        self._covariates, self._baseline = covariates, baseline
        encoding, products = observed.covariates.encoding, found.products(found.points)
        self.plain = encoding.only(set(encoding.owners[covariates.lines]))
        noise = _LOGISTIC_NOISE if observed.logistic else np.sqrt(baseline.fit.noise)
        self._spreads = [noise * spread for spread in _SPREADS]
        risk = baseline.left_out_scores()
        # A row at a cut counts as below it, so the score must rise one way however y is coded.
        self._risk_scale = observed.sign * risk.std() if np.ptp(risk) > 1e-12 else np.inf
        points = np.asfortranarray(np.c_[found.points, risk / self._risk_scale])
        self._shapes = self._search(points, rows).run(
            (baseline.weight * baseline.residual)[:, None] * baseline.codes[rows.arm],
            self._spreads[1],
        )
        shapes, count = self._shapes(points), products.shape[1]
        # The prior of each term that may be among the few.
        self._picks = np.r_[self._shapes.prior, np.full(count, _PRODUCT)]
        self._picks[points.shape[1] : len(self._shapes.prior)] *= self._heredity(
            found.plain, shapes
        )
        terms = np.hstack([points, shapes, products, rows.curves])
        self._average(replace(self._weigh(rows, terms), covariances=to_publish), covariates.shift)
        self.features = found.features(self._risk_scale, self._shapes)
        self.risk = points[:, -1]

    def _search(self, points: Array, rows: StandardizedTrial) -> ShapeSearch:
        """Give half of the covariates' prior to them as they predict the outcome itself.

        Risk factors are the likeliest modifiers, and their slopes say nothing of the interactions'
        errors, so this does not use the data twice.
        """
        covariates, baseline = self._covariates, self._baseline
        own, kinds = covariates.kinds == "", covariates.kinds[covariates.scores]
        owner = covariates.owner[own]
        strength = np.sqrt(np.bincount(owner, baseline.strengths[own])) + 1e-12
        chance = 1 / len(strength) + strength / strength.sum()
        # A number's line is as likely as a yes/no covariate's, and its shapes come on top.
        chance /= np.where(np.bincount(owner, covariates.numeric[own]) > 0, LINE, 1)
        chance /= chance.sum() * np.bincount(owner)
        paired = np.where(own, covariates.owner, -1)
        paired[covariates.levels] = -1
        codes = np.mean(baseline.codes**2, axis=1)[rows.arm]
        # With one covariate the risk score is that covariate again.
        risk = _RISK * (len(strength) > 1 and np.isfinite(self._risk_scale))
        proposed = np.array([_PROPOSED[kind] / np.sum(kinds == kind) for kind in kinds])
        chance = np.r_[(1 - risk) * chance[owner], proposed, risk]
        return ShapeSearch(
            points,
            np.r_[covariates.numeric, risk > 0],
            np.r_[paired, -1],
            chance,
            baseline.information * codes,
        )

    def _heredity(self, baseline: Baseline, shapes: Array) -> Array:
        """Return the factor by which each shape's main effect changes its prior as a modifier.

        A step in one arm's outcome is half a step in the arms' mean, which a baseline without
        products lacks.
        """
        (score, information), variance = baseline.beside(shapes), (self._spreads[1] / 2) ** 2
        inflation = baseline.design_effects(shapes, information.diagonal())
        score = score / inflation
        shrunk = 1 + variance * np.maximum(information.diagonal(), 0) / inflation
        factor = np.exp(np.minimum((variance * score**2 / shrunk - np.log(shrunk)) / 2, 30))
        return (1 + _SHOWS * (factor - 1)) / (1 + _SHOWS_ANYWAY * (factor - 1))

    def _by_arm(self, terms: Array, arm: Array) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows, with each term times each code of the row's arm."""
        for start in range(0, len(arm), BLOCK):
            part = slice(start, start + BLOCK)
            block = terms[part, :, None] * self._baseline.codes[arm[part], None]
            yield part, block.reshape(len(block), -1)

    def _weigh(self, rows: StandardizedTrial, terms: Array) -> TermEvidence:
        """Return each term's score and information, with the baseline integrated out."""
        baseline, codes = self._baseline, self._baseline.codes[rows.arm]
        fit, features, weight = baseline.fit, baseline.features, baseline.weight
        residual, slope, width = baseline.residual, baseline.slope, codes.shape[1]
        score = (terms.T @ ((weight * residual)[:, None] * codes)).ravel()
        gram, cross = np.zeros((len(score),) * 2), np.zeros((len(fit.coef), len(score)))
        for part, block in self._by_arm(terms, rows.arm):
            gram += weighted_gram(block, (weight * slope)[part])
            cross += (features[part].T * (weight * slope)[part]) @ block
        self._give = fit.covariance @ cross  # How the baseline gives way to each term.
        evidence = TermEvidence(score, gram - cross.T @ self._give, np.ones(len(score)), width)
        # The noise is measured around a first, flexible fit, so that a real effect is not in it.
        first = self._over_levels(evidence, self._flexible)["smooth"].mean
        varying = np.sum(terms @ first * codes, axis=1) - features @ (self._give @ first.ravel())
        rest = residual - slope * varying
        # Centred, since a step that sets a few people apart rests on their noise, not everyone's.
        squares = terms - baseline.information @ terms / baseline.information.sum()
        squares **= 2
        observed = (squares.T @ ((weight * rest)[:, None] * codes) ** 2).ravel()
        implied = (squares.T @ (baseline.information[:, None] * codes**2)).ravel()
        overall = 1.0 if fit.logistic else (weight @ rest**2) / (weight @ residual**2)
        variance = (
            2
            * np.mean(1 / np.bincount(rows.arm, rows.weight))
            * np.average(rest**2, weights=weight)
        )
        self.std_error = float(self._prognosis.unit * np.sqrt(variance))
        dispersion, inflation = _ratio(observed, implied, width), 1.0
        if rows.cluster is not None:
            between, inflation = self._between_clusters(rows, terms, weight * rest)
            # A term that sets a few clusters apart fits their noise, and leaves none to measure.
            # So it has at least the variance that the correlation within all clusters implies.
            within, shared = baseline.components(slope * varying)
            exposure = self._between_clusters(rows, terms, baseline.information)[0]
            own = evidence.information.diagonal()
            for each in between, within * own + shared * exposure:
                dispersion = np.maximum(dispersion, _ratio(each, own, width))
            self.std_error *= np.sqrt(inflation)
        of_arms = (weight * rest) ** 2 @ codes**2, baseline.information @ codes**2
        self._arms_dispersion = inflation * max(_ratio(*of_arms, width)[0], overall)
        return replace(evidence, dispersion=np.maximum(dispersion, overall))

    def _between_clusters(
        self, rows: StandardizedTrial, terms: Array, errors: Array
    ) -> tuple[Array, float]:
        """Return each score's variance between clusters, and the arms' design effect."""
        baseline, totals = self._baseline, self._baseline.summed(errors)
        count = totals.shape[0]
        size = count / max(count - len(baseline.codes), 1)
        sums = -(totals @ baseline.features) @ self._give
        for part, block in self._by_arm(terms, rows.arm):
            sums += totals[:, part] @ block
        codes = baseline.codes[rows.arm]
        inflation = size * np.sum((totals @ codes) ** 2) / np.sum((errors[:, None] * codes) ** 2)
        return size * np.sum(sums**2, axis=0), max(float(inflation), 1.0)

    def _lines(self) -> tuple[Array, Array]:
        """Return the linear terms, and spreads under which their sum has a spread of about 1."""
        lines = self._covariates.lines
        return lines, np.full(len(lines), 1 / np.sqrt(self._covariates.count(lines)))

    def _over_levels(self, evidence: TermEvidence, families: Families) -> dict[str, Posterior]:
        levels = self._covariates.levels
        unit = 2 * np.sqrt(self._covariates.count(levels))  # A level's term is -1 or 1.
        return over_levels(evidence, levels, [each / unit for each in self._spreads], families)

    def _flexible(self, evidence: TermEvidence, _: bool) -> dict[str, Posterior]:
        products = np.arange(len(self._shapes.prior), len(self._picks))
        spread = np.full(len(products), self._spreads[1])
        return {"smooth": evidence.average(self._surfaces(evidence, products, spread))}

    def _surfaces(self, evidence: TermEvidence, own: Array, own_spread: Array) -> list[Fits]:
        """Fit a smooth surface of each spread, beside any terms with their ``own`` spreads."""
        lines, spread = self._lines()
        terms = np.r_[lines, len(self._picks) + np.arange(self._covariates.kernel.count)]
        spread = np.r_[spread, np.ones(self._covariates.kernel.count)] / np.sqrt(2)
        return [
            evidence.fit(
                np.r_[own, terms][None], np.r_[own_spread, each * spread], -np.log(len(_SPREADS))
            )
            for each in self._spreads
        ]

    def _families(self, evidence: TermEvidence, beside_levels: bool) -> dict[str, Posterior]:
        picks = self._picks.copy()
        if beside_levels and len(self._covariates.lines):  # Each level has its effect already.
            picks[self._covariates.levels] = 0
        few = evidence.sparse(
            picks, _SIZES if evidence.width == 1 else _SIZES_OF_ARMS, self._spreads
        )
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
        alone, both = (self._surfaces(evidence, best.terms[:k], best.spread[:k]) for k in (0, None))
        both = [fits._replace(log_weight=fits.log_weight + rest) for fits in both]
        smooth = evidence.average(alone + both).times(1 / 2)
        return {"constant": evidence.nothing(), **found, "smooth": smooth}

    def _average(self, evidence: TermEvidence, distance: float) -> None:
        prior = PRIOR | {"constant": PRIOR["constant"] * constant_odds(evidence.width)}

        def families(each: TermEvidence, beside_levels: bool) -> dict[str, Posterior]:
            found = self._families(each, beside_levels)
            return {name: found[name].times(chance) for name, chance in prior.items()}

        found = self._over_levels(evidence, families)
        # A trial cannot vouch for a simple shape among people whom it hardly holds.
        smooth = np.array([name == "smooth" for name in PRIOR])
        near = [found[name].log_weight for name in PRIOR] + min(distance, _NEAR) * smooth
        chances = softmax(near + _FAR_RATE * max(distance - _NEAR, 0) * smooth)
        self.probability = dict(zip(PRIOR, chances.tolist(), strict=True))
        self.nearby = dict(zip(PRIOR, softmax(near).tolist(), strict=True))
        self._found = found

    def _surface(self, means: Array) -> Surface:
        """Return the model with these coefficients of the terms, for no stratum in particular."""
        own = self._baseline.fit.coef - self._give @ means.ravel()
        return self._prognosis.surface(self.features, own, means.ravel())

    def predict(self, design: Array, shares: Mapping[str, float]) -> Array:
        """Return the mean outcome under each arm, for a mixture of the families."""
        means = np.sum([share * self._found[name].mean for name, share in shares.items()], axis=0)
        return self._surface(means).predict(design)

    def posterior(self) -> tuple[Surface, Array]:
        """Return the whole average, and the covariance of its coefficients."""
        families = ((self._found[name], chance) for name, chance in self.probability.items())
        whole = pooled([each._replace(log_weight=np.log(p)) for each, p in families if p])
        own = slice(self._baseline.covariate_part.stop)
        moves = np.r_[-self._give[own], np.eye(whole.mean.size)]
        covariance = moves @ whole.covariance @ moves.T
        covariance[own, own] += self._arms_dispersion * self._baseline.fit.covariance[own, own]
        return self._surface(whole.mean), covariance

    def apart_from_plain(self, design: Array, shares: Mapping[str, float]) -> Array:
        """Return the part of `predict` that many levels, and external scores, account for."""
        others, average = np.r_[self._covariates.levels, self._covariates.scores], design.copy()
        average[:, others] = self._baseline.slopes.center[others]
        return self.predict(design, shares) - self.predict(average, shares)


def constant_odds(contrasts: int) -> float:
    """Return the prior odds that several arms' effects are all constant, over those for one."""
    one, every = PRIOR["constant"], PRIOR["constant"] ** contrasts
    return every / (1 - every) * (1 - one) / one


def _ratio(observed: Array, expected: Array, width: int) -> Array:
    """Return each term's variance ratio, pooled over the arms so that their order plays no part."""
    top, bottom = (each.reshape(-1, width).sum(axis=1) for each in (observed, expected))
    return np.repeat(top / np.maximum(bottom, 1e-300), width)
