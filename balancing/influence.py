"""How estimated weights pass each row's sampling error on to an estimate."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from itr_core.checks import Array
from itr_core.data.trial_and_target import TrialAndTarget


class Influence(NamedTuple):
    """An estimate's error, as a part per trial row and a part per target row."""

    trial: Array
    target: Array | float = 0.0


# From an estimate's derivative in each log weight to its error.
Linearization: TypeAlias = Callable[[Array], Influence]


def known_influence(weights: Array, effect: Array) -> Influence:
    """Allow for weights that are only normalized."""
    return Influence(effect - weights * effect.sum())


class Calibration:
    """Linearizes weights that match the means of some terms, ``ours`` to ``theirs``.

    Matching removes the part of each trial row's effect that the terms explain, and passes the
    target's sampling error in those terms on to the estimate. ``response`` is how strongly
    each log weight follows the linear predictor.
    """

    def __init__(
        self,
        weights: Array,
        response: Array,
        ours: Array,
        theirs: Array | None,
        samples: TrialAndTarget,
    ):
        self._weights, self._response, self._theirs = weights, response, theirs
        self._share = None if theirs is None else samples.target_rows().weight
        design = self._design = np.c_[np.ones(len(weights)), ours]
        gram = design.T @ (design * (weights * response)[:, None])
        self._inverse = np.linalg.pinv(gram, rcond=1e-11, hermitian=True)
        leverage = weights * response * np.sum((design @ self._inverse) * design, axis=1)
        # A fitted residual is too small by about the square root of 1 - leverage.
        self._shrunk = np.sqrt(np.maximum(1 - leverage, 1e-8))

    def __call__(self, effect: Array) -> Influence:
        """Split one estimate's error between the samples."""
        slopes = self._inverse @ (self._design.T @ (effect * self._response))
        trial = (effect - self._weights * (self._design @ slopes)) / self._shrunk
        if self._theirs is None:
            return Influence(trial)
        return Influence(trial, self._share * (self._theirs @ slopes[1:]))
