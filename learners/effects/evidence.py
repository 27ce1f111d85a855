"""Bayes factors for many small normal models, from one score vector and its covariance.

The data say ``score ~ Normal(information @ beta, information)``. A model gives some entries of
``beta`` a normal prior and sets the rest to zero, so its Bayes factor against ``beta = 0`` and
its posterior mean are closed forms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.special import logsumexp

from itr_core.checks import Array

_BEAM = 25  # The likeliest models of each size that are extended; the others carry little mass.
_NEGLIGIBLE = 16.0  # A log weight this far below the total adds nothing to a variance.


class Fits(NamedTuple):
    """Per model: its terms, their prior spreads, log(prior × Bayes factor), and posterior means."""

    terms: Array
    spread: Array
    log_weight: Array
    mean: Array


class Posterior(NamedTuple):
    """Some models' log(prior × Bayes factor) in all, and their posterior mean, terms by width.

    ``covariance`` is that of the mean's entries, if it was asked for.
    """

    log_weight: float
    mean: Array
    covariance: Array | None = None

    def times(self, chance: float) -> Posterior:
        """Multiply the prior."""
        return self._replace(log_weight=self.log_weight + math.log(chance))


@dataclass(frozen=True)
class TermEvidence:
    """The score and the information of every term, which has ``width`` entries.

    ``dispersion`` is each entry's observed variance over the one that ``information`` implies.
    A model's evidence is divided by the mean over its entries, as in Rao and Scott's correction.
    ``covariances`` asks for them beside each posterior's mean, which a rule does not need.
    """

    score: Array
    information: Array
    dispersion: Array
    width: int
    covariances: bool = False

    def _entries(self, terms: Array, spread: Array | float) -> tuple[Array, Array, Array]:
        """Return each model's entries and their spreads, as columns, and its dispersion's root."""
        entries = np.repeat(terms.T * self.width, self.width, axis=0)
        entries += np.arange(len(entries))[:, None] % self.width
        spread = np.repeat(np.broadcast_to(spread, terms.shape).T, self.width, axis=0)
        stake = spread**2 * np.maximum(self.information.diagonal(), 0)[entries] + 1e-300
        stake /= stake.sum(axis=0)
        return entries, spread, np.sqrt(np.sum(stake * self.dispersion[entries], axis=0))

    def fit(self, terms: Array, spread: Array | float, log_prior: Array | float = 0.0) -> Fits:
        """Fit a model per row of ``terms``; ``spread`` is their prior standard deviation."""
        entries, spread, noise = self._entries(terms, spread)
        root, score = spread / noise, spread * self.score[entries] / noise**2
        inner = self.information.take(entries[:, None] * len(self.score) + entries)
        solved, log_size = _solve_each(inner * root[:, None] * root, score)
        log_factor = (np.sum(solved * score, axis=0) - log_size) / 2
        return Fits(terms, spread[:: self.width].T, log_prior + log_factor, (spread * solved).T)

    def given(self, model: Fits) -> tuple[TermEvidence, Callable[[Posterior], Posterior]]:
        """Integrate one model out; also return what puts it back beside a fit to the rest."""
        entries, spread, noise = (each.ravel() for each in self._entries(model.terms, model.spread))
        cross = self.information[entries]
        give = np.linalg.solve(cross[:, entries] + np.diag((noise / spread) ** 2), cross)

        def joined(rest: Posterior) -> Posterior:
            mean = rest.mean.flatten()
            mean[entries] += model.mean[0] - give @ mean
            covariance = rest.covariance
            if covariance is not None:
                moves = np.eye(len(mean))
                moves[entries] -= give
                own = self._second_moment(model, model.log_weight[0])
                own[np.ix_(entries, entries)] -= np.outer(model.mean, model.mean)
                covariance = moves @ covariance @ moves.T + own
            weight = rest.log_weight + model.log_weight[0]
            return Posterior(weight, mean.reshape(-1, self.width), covariance)

        score, information = self.score - model.mean[0] @ cross, self.information - cross.T @ give
        return replace(self, score=score, information=information), joined

    def sparse(self, prior: Array, sizes: Sequence[float], spreads: Sequence[float]) -> list[Fits]:
        """Fit models of a few terms, which are picked with the chances in ``prior``.

        ``sizes`` holds the prior probabilities of one term, two, and so on. Every single term is
        tried, and each larger model extends one of the likeliest of the size below.
        """
        found, parents, possible = [], np.zeros((1, 0), dtype=int), np.flatnonzero(prior)
        for size, chance in enumerate(sizes[: len(possible)], 1):
            terms = np.c_[
                np.repeat(parents, len(possible), axis=0), np.tile(possible, len(parents))
            ]
            terms = np.sort(terms, axis=1)
            terms = terms[np.all(np.diff(terms, axis=1) > 0, axis=1)]
            terms = terms[np.unique(terms @ len(prior) ** np.arange(size), return_index=True)[1]]
            log_prior = np.log(prior[terms]).sum(axis=1)
            log_prior += np.log(chance * math.factorial(size) / len(spreads))
            fits = [self.fit(terms, spread, log_prior) for spread in spreads]
            found += fits
            best = np.max([each.log_weight for each in fits], axis=0)
            parents = terms[np.argsort(-best, kind="stable")[:_BEAM]]
        return found

    def average(self, fits: Sequence[Fits]) -> Posterior:
        """Pool some models by their weights."""
        weights = np.concatenate([each.log_weight for each in fits])
        total = float(weights.max() + np.log(np.exp(weights - weights.max()).sum()))
        mean = np.zeros((len(self.score) // self.width, self.width))
        for each in fits:
            weighted = np.exp(each.log_weight - total)[:, None] * each.mean
            for column, part in zip(mean.T, weighted.reshape(-1, self.width).T, strict=True):
                column += np.bincount(each.terms.ravel(), part, len(mean))
        if not self.covariances:
            return Posterior(total, mean)
        square = np.sum([self._second_moment(each, total) for each in fits], axis=0)
        return Posterior(total, mean, square - np.outer(mean, mean))

    def _second_moment(self, fits: Fits, total: float) -> Array:
        """Return some models' part in the posterior's second moments."""
        size, likely = len(self.score), fits.log_weight > total - _NEGLIGIBLE
        fits = Fits(*(part[likely] for part in fits))
        entries, spread, noise = (each.T for each in self._entries(fits.terms, fits.spread))
        cells, root = entries[:, :, None] * size + entries[:, None], spread / noise[:, None]
        inner = self.information.take(cells) * root[:, :, None] * root[:, None]
        own = np.linalg.inv(inner + np.eye(entries.shape[1])) * spread[:, :, None] * spread[:, None]
        own += fits.mean[:, :, None] * fits.mean[:, None]
        own *= np.exp(fits.log_weight - total)[:, None, None]
        return np.bincount(cells.ravel(), own.ravel(), size**2).reshape(size, size)

    def nothing(self) -> Posterior:
        """Return the posterior of the model without any term."""
        size = len(self.score)
        covariance = np.zeros((size, size)) if self.covariances else None
        return Posterior(0.0, np.zeros((size // self.width, self.width)), covariance)


def pooled(parts: Sequence[Posterior]) -> Posterior:
    """Mix some posteriors by their weights."""
    total = float(logsumexp([part.log_weight for part in parts]))
    shares = [(np.exp(part.log_weight - total), part) for part in parts]
    mean = np.sum([share * part.mean for share, part in shares], axis=0)
    if parts[0].covariance is None:
        return Posterior(total, mean)
    each = (w * (p.covariance + np.outer(p.mean - mean, p.mean - mean)) for w, p in shares)
    return Posterior(total, mean, reduce(np.add, each))


def _solve_each(inner: Array, score: Array) -> tuple[Array, Array]:
    """Solve ``(1 + inner) x = score`` for each model on the last axis; give its log determinant."""
    size, count = score.shape
    inner[np.arange(size), np.arange(size)] += 1
    if count < size:
        found = [dgesv(inner[:, :, k], score[:, k]) for k in range(count)]
        sizes = [np.log(np.abs(factor.diagonal())).sum() for factor, *_ in found]
        return np.array([each[2] for each in found]).T.reshape(size, count), np.array(sizes)
    # For thousands of tiny systems, eliminating in all at once beats a LAPACK call for each.
    solved = score.copy()
    for k in range(size - 1):
        ratio = inner[k + 1 :, k] / inner[k, k]
        inner[k + 1 :, k + 1 :] -= ratio[:, None] * inner[k, k + 1 :]
        solved[k + 1 :] -= ratio * solved[k]
    for k in reversed(range(size)):
        solved[k] /= inner[k, k]
        solved[:k] -= inner[:k, k] * solved[k]
    return solved, np.log(np.abs(inner.diagonal())).sum(axis=1)
