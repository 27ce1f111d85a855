"""A user's scikit-learn models of the external rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn.base import BaseEstimator

from itr_core.checks import Array
from itr_core.data.own_rows import row_hashes
from learners.scores.flexible import FlexibleModel

_FOLDS = 5
_RAREST = 0.005  # A forest gives chances of 0 and 1, which have no logit.


@dataclass(frozen=True)
class CrossFitted:
    """The mean of some ``models``, each fitted without one fold of the rows.

    The target may be those very rows, and a flexible model would give each its own outcome back. So
    a row that was ``seen``, by the hash of its first ``width`` features, is scored by the one model
    that did not see it.
    """

    models: list[FlexibleModel]
    seen: pd.Series
    width: int
    as_logit: bool

    def predict(self, design: Array) -> Array:
        """Return a score for each row."""
        each = np.column_stack([model.predict(design) for model in self.models])
        if self.as_logit:
            each = logit(each.clip(_RAREST, 1 - _RAREST))
        fold = self.seen.reindex(row_hashes(design[:, : self.width].T), fill_value=-1).to_numpy()
        return np.where(fold < 0, each.mean(axis=1), each[np.arange(len(each)), fold])


@dataclass(frozen=True)
class OwnModel:
    """A ``model``, the ``option`` that gave it, and the ``features``, ``width`` of them shared."""

    model: BaseEstimator
    option: str
    features: list[str]
    width: int

    def fit(
        self, design: Array, response: Array, rng: np.random.Generator, as_logit: bool = False
    ) -> CrossFitted:
        """Cross-fit it, with equal rows in one fold unless most rows have an equal."""
        codes, hashes = pd.factorize(row_hashes(design[:, : self.width].T))
        of_hash, seed = rng.permutation(len(hashes)) % _FOLDS, int(rng.integers(2**31))
        coarse = len(hashes) < len(design) / 2
        fold = rng.permutation(len(design)) % _FOLDS if coarse else of_hash[codes]
        of_hash[codes] = fold
        models = [
            FlexibleModel(self.model, self.option, self.features, seed, weighted=False).fit(
                design[fold != k], response[fold != k]
            )
            for k in range(_FOLDS)
        ]
        return CrossFitted(models, pd.Series(of_hash, hashes), self.width, as_logit)
