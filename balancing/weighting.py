"""What all weightings share, and the two that estimate nothing."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from balancing.diagnostics import balance_table, effective_sample_size, outside_range, warn_if_poor
from balancing.gaps import Gaps, trial_gaps
from balancing.influence import Influence, Linearization, known_influence
from itr_core.checks import Array, called_on, read_weights
from itr_core.data.covariates import Table
from itr_core.data.study import Study, read_samples
from itr_core.data.terms import TermSpec
from itr_core.data.trial_and_target import Target, TrialAndTarget
from itr_core.display import Summary
from itr_core.errors import OptionError, messages, recording
from itr_core.estimators import forget_fit

RowWeights: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]


class BaseWeighting(BaseEstimator):
    """Base of the estimators that give each trial row a transfer weight.

    `Weighting` describes the attributes that a fit sets.
    """

    _needs_target: ClassVar[bool] = True

    def fit(
        self,
        X: Table | Study | TrialAndTarget,
        X_target: Target = None,
        *,
        target_weight: ArrayLike | None = None,
    ) -> Self:
        """Find the weights.

        Parameters
        ----------
        X : DataFrame, array of shape (n, p), or Study
            The trial's covariates, or a `Study` in place of all three arguments.
        X_target : DataFrame, array or TargetSummary
            The target's covariates. DataFrames are matched by column name.
        target_weight : array of shape (m,), optional
            Survey weights of the target's rows, on any scale.

        Returns
        -------
        self
        """
        forget_fit(self)
        with recording() as heard:
            samples = read_samples(X, X_target, target_weight)
            self._check_target(samples)
            spec = self._spec()
            gaps = trial_gaps(samples, spec) if samples.has_target else None
            self.weights_ = self._solve(samples, gaps)
            self._diagnose(samples, spec, gaps)
        self.warnings_ = messages(heard)
        return self

    def _check_target(self, samples: TrialAndTarget) -> None:
        if self._needs_target and not samples.has_target:
            raise OptionError(
                f"{type(self).__name__} needs a target. Pass X_target, or use UniformWeights()."
            )

    def _spec(self) -> TermSpec:
        return TermSpec()

    def _solve(self, samples: TrialAndTarget, gaps: Any) -> Array:
        raise NotImplementedError

    def influence(
        self,
        effect: Array,
        X: Table | Study | TrialAndTarget,
        X_target: Target = None,
        *,
        target_weight: ArrayLike | None = None,
    ) -> Influence:
        """Split an estimate's error into a part per trial row and a part per target row.

        Parameters
        ----------
        effect : ndarray of shape (n,)
            The estimate's derivative in each log weight.
        X, X_target, target_weight
            As they were given to `fit`.

        Returns
        -------
        pair of ndarray
        """
        samples = read_samples(X, X_target, target_weight)
        found = self.linearized(samples)(effect)
        if samples is X or not np.ndim(found.target):
            return found
        rows = np.arange(samples.n_target)
        return found._replace(target=samples.per_given_row(np.asarray(found.target), rows, 0.0))

    def linearized(self, samples: TrialAndTarget) -> Linearization:
        """Do the part of `influence` that every estimate on the same data shares."""
        return partial(known_influence, self.weights_)

    def _diagnose(self, samples: TrialAndTarget, spec: TermSpec, gaps: Gaps | None) -> None:
        weights, index = self.weights_, samples.trial.index
        self.effective_sample_size_ = effective_sample_size(weights)
        top = np.argpartition(weights, -min(5, len(weights)))[-5:]
        top = top[np.argsort(-weights[top])]
        self.largest_weights_ = pd.Series(weights[top], top if index is None else index[top])
        self.balance_: Any = None
        self.imbalance_ = np.nan
        if gaps is not None:
            self.balance_ = balance_table(gaps, samples.base, weights)
            self.imbalance_ = float(self.balance_["after"].abs().max())
            if spec.terms is not None:
                means = weights @ trial_gaps(samples, TermSpec()).matrix
                self.imbalance_ = max(self.imbalance_, float(np.abs(means).max()))
        self.outside_share_, shares = outside_range(samples)
        self.overlap_ = pd.Series(shares, dtype=float, name="outside_share")
        warn_if_poor(weights, self.outside_share_, shares)

    def _facts(self) -> dict[str, str]:
        size, n = self.effective_sample_size_, len(self.weights_)
        facts = {
            "Effective sample size": f"{size:,.1f} of {n:,} trial rows",
            "Largest weights": ", ".join(f"{w:.3g}" for w in self.largest_weights_),
        }
        if self.balance_ is not None:
            facts["Largest imbalance"] = f"{self.imbalance_:.3f} target standard deviations"
        if np.isfinite(self.outside_share_):
            facts["Outside trial's range"] = f"{self.outside_share_:.1%} of the target"
        return facts

    def summary(self) -> Summary:
        """Return the diagnostics, for a terminal or a notebook."""
        check_is_fitted(self, "weights_")
        tables = {}
        if self.balance_ is not None:
            table = self.balance_.copy()
            rounded = table.columns.intersection(["before", "after", "shadow_price"])
            table[rounded] = table[rounded].round(4)
            tables["Balance (before and after are in target standard deviations)"] = table
        return Summary(type(self).__name__, self._facts(), tables, self.warnings_)


class UniformWeights(BaseWeighting):
    """The trial as it is, with any weights of its own. A target serves only the diagnostics.

    Examples
    --------
    >>> UniformWeights().fit([[1.0], [2.0]]).weights_
    array([0.5, 0.5])
    """

    _needs_target = False

    def _solve(self, samples: TrialAndTarget, gaps: Gaps | None) -> Array:
        return samples.base


class KnownWeights(BaseWeighting):
    """Weights from elsewhere, such as inverse selection probabilities known by design.

    Parameters
    ----------
    weights : array of shape (n,) or callable
        One weight per trial row, on any scale, or a function from the covariates to them.
        They stay with their rows in every split, and multiply a study's ``trial_weight``.
    """

    _needs_target = False
    row_parameters = ("weights",)

    def __init__(self, weights: RowWeights):
        self.weights = weights

    def _solve(self, samples: TrialAndTarget, gaps: Gaps | None) -> Array:
        return row_weights(self.weights, samples, "weights")


def row_weights(weights: RowWeights | None, samples: TrialAndTarget, name: str) -> Array:
    """Read an option that is a weight per trial row, or a function, times the trial's own."""
    trial = samples.trial
    if callable(weights):
        weights = called_on(weights, trial.for_user(), f"The result of {name}=")
    values = read_weights(weights, len(trial), name, trial.index)
    return (
        values if samples.trial_weight is None else values * samples.base / (values @ samples.base)
    )
