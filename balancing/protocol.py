"""What the toolkit asks of any weighting, and how it calls one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
from sklearn.base import clone

from balancing.entropy import EntropyBalancing
from balancing.influence import Influence, Linearization
from balancing.weighting import BaseWeighting, KnownWeights, UniformWeights
from itr_core.checks import Array, aligned, read_numbers, read_weights
from itr_core.data.trial_and_target import TrialAndTarget
from itr_core.errors import OptionError
from itr_core.estimators import check_takes, is_native


@runtime_checkable
class Weighting(Protocol):
    """What ``weighting=`` takes: a scikit-learn-style estimator of transfer weights.

    For intervals it may also have ``influence(effect, X, X_target)``. Given an estimate's
    derivative in each log weight, that returns the estimate's error as two arrays: a part per
    trial row, and a part per target row. Without it, intervals take the weights as known.

    Both methods also get ``target_weight=`` and ``trial_weight=``, if the study has them.

    Attributes
    ----------
    weights_ : ndarray of shape (n,)
        After ``fit``, a nonnegative weight per trial row, on any scale. The toolkit's own
        weightings scale them to sum to 1, and also set the attributes below; yours need not.
    effective_sample_size_ : float
        ``1 / sum(weights_**2)``.
    largest_weights_ : Series
        The five largest weights, by the trial's row label.
    balance_ : DataFrame or None
        Per term: the ``target``, ``trial`` and ``weighted`` means, and the imbalance ``before``
        and ``after`` weighting, in target standard deviations. ``None`` without a target.
    imbalance_ : float
        The largest absolute imbalance left, over those terms and every covariate's mean.
    outside_share_ : float
        The share of the target outside the trial's range on some covariate; NaN without rows.
    overlap_ : Series
        That share for each covariate.
    warnings_ : list of str
        What the fit warned of.
    """

    weights_: Array

    def fit(self, X: Any, X_target: Any) -> Self:
        """Find the weights from the covariates of the trial and of the target."""


def or_default(weighting: Weighting | None, samples: TrialAndTarget) -> Weighting:
    """Read ``None`` as `EntropyBalancing`. A trial that is its own target is in balance already."""
    if weighting is not None:
        return weighting
    return UniformWeights() if samples.own_target else EntropyBalancing()


@dataclass(frozen=True)
class Weights:
    """A fitted weighting of any kind, the data that it saw, and its weights, summing to 1."""

    estimator: Weighting
    samples: TrialAndTarget
    values: Array

    @classmethod
    def fit(cls, weighting: Weighting | None, samples: TrialAndTarget) -> Weights:
        """Fit a clone of a weighting; the default is `EntropyBalancing`."""
        weighting = or_default(weighting, samples)
        if isinstance(weighting, type) or not hasattr(weighting, "fit"):
            raise OptionError(
                f"weighting must be an estimator such as EntropyBalancing(); got {weighting!r}. "
                "For weights of your own, use KnownWeights(weights)."
            )
        fitted = clone(weighting)
        _call(fitted, "fit", samples)
        return cls.of(fitted, samples)

    @classmethod
    def of(cls, fitted: Weighting, samples: TrialAndTarget) -> Weights:
        """Check the weights of a fitted weighting."""
        if not hasattr(fitted, "weights_"):
            raise OptionError(f"{type(fitted).__name__}.fit must set weights_, one per trial row.")
        weights = fitted.weights_
        if isinstance(weights, pd.Series):
            weights = aligned(weights, samples.X, "weights_")
        return cls(fitted, samples, read_weights(weights, len(samples), "weights_"))

    @cached_property
    def diagnosed(self) -> BaseWeighting:
        """These weights with the toolkit's diagnostics, which a user's own class lacks."""
        if isinstance(self.estimator, BaseWeighting):
            return self.estimator
        return KnownWeights(self.values / self.samples.base).fit(self.samples)

    @cached_property
    def influence(self) -> Linearization:
        """What splits an estimate's error between the rows of both samples."""
        own = hasattr(self.estimator, "influence") and not is_native(self.estimator, "influence")
        return self._own_influence if own else self.diagnosed.linearized(self.samples)

    def _own_influence(self, effect: Array) -> Influence:
        trial, target = _call(self.estimator, "influence", self.samples, effect)
        if isinstance(trial, pd.Series) or isinstance(target, pd.Series):
            trial = aligned(trial, self.samples.X, "The trial's influence")
            target = aligned(target, self.samples.target_table, "The target's influence")
        trial = read_numbers(trial, len(self.values), "The trial's influence")
        if np.ndim(target):
            target = read_numbers(target, self.samples.n_target, "The target's influence")
        return Influence(trial, target)


def _call(estimator: object, method: str, samples: TrialAndTarget, *first: Array) -> Any:
    function = getattr(estimator, method)
    if is_native(estimator, method):
        return function(*first, samples)
    keywords = samples.keywords()
    if samples.trial_weight is not None:
        keywords["trial_weight"] = samples.trial_weight
    check_takes(function, keywords)
    return function(*first, samples.X, samples.target_table, **keywords)
