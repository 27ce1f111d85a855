"""Handing rewards to a finder: the toolkit's, a user's own, or a scikit-learn classifier."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier

from itr_core.checks import Array, RandomState, generator
from itr_core.data.covariates import Encoding, Sample
from itr_core.errors import OptionError
from itr_core.estimators import is_native
from learners.ramp.classifier import RampClassifier
from learners.rules.arms import constant_rule
from learners.rules.base import BaseRule, read_decisions, scores_of
from learners.rules.base_finder import BaseFinder
from learners.rules.finder import Finder, Rewards
from learners.rules.foreign import ForeignRule
from learners.scores.flexible import FlexibleModel
from learners.scores.routing import check_takes_weights

AnyFinder: TypeAlias = Finder | BaseEstimator


class _ForeignFinder(BaseFinder):
    """Answers for a user's own finder or a scikit-learn classifier."""

    def __init__(self, finder: object):
        self._finder, self.prunes = finder, getattr(finder, "prunes", False)

    def label_options(self) -> dict[str, Any]:
        return getattr(self._finder, "label_options", dict)()

    def method_words(self, cite: Callable[[str], str]) -> str:
        return f"by {type(self._finder).__name__}"


def adapted(finder: object) -> BaseFinder:
    """Return what answers for any finder: itself, if it is the toolkit's or a subclass of one."""
    return finder if isinstance(finder, BaseFinder) else _ForeignFinder(finder)


def read_finder(finder: AnyFinder | None, budgeted: bool) -> AnyFinder:
    """Check ``classifier=``, and return a clone of it."""
    if finder is None:
        return RampClassifier()
    usable = not isinstance(finder, type) and hasattr(finder, "get_params")
    if not (usable and (hasattr(finder, "fit_rewards") or is_classifier(finder))):
        raise OptionError(
            "classifier must be a RampClassifier, an estimator with fit_rewards(X, rewards), or a "
            f"scikit-learn classifier; got {finder!r}."
        )
    if not hasattr(finder, "fit_rewards"):
        check_takes_weights(finder, "classifier")
    if budgeted and not is_native(finder, "fit_rewards"):
        raise OptionError(
            f"{type(finder).__name__} cannot keep to budget=. Use RampClassifier or PolicyTree."
        )
    return clone(finder)


def is_constrained(finder: AnyFinder) -> bool:
    """Tell whether a finder may refuse to give everyone one arm."""
    return bool(getattr(finder, "constraints", None))


def is_native_linear(finder: AnyFinder) -> bool:
    """Tell whether a linear finder gets `Rewards` themselves, and so takes steps and held slopes.

    Of `Rewards.holding` a user's own would see only constant columns, and so miss the people whom
    it bars.
    """
    return adapted(finder).is_linear and is_native(finder, "fit_rewards")


def for_labels(finder: AnyFinder) -> AnyFinder:
    """Clone a finder to reproduce given arms, with its constraints but without its shrinkage."""
    plain: Any = clone(finder)
    options = adapted(plain).label_options()
    return plain.set_params(**options) if options else plain


def find_rule(finder: AnyFinder, rewards: Rewards, random_state: RandomState) -> BaseRule:
    """Fit a finder itself, and return its rule."""
    sample = rewards.covariates
    if not hasattr(finder, "fit_rewards"):
        return _classify(finder, rewards, int(generator(random_state).integers(2**31)))
    if is_native(finder, "fit_rewards"):
        finder.fit_rewards(sample, rewards)
    else:
        finder.fit_rewards(sample.for_user(), rewards.values.copy())
    rule = getattr(finder, "rule_", None)
    if rule is None or not hasattr(rule, "predict"):
        raise OptionError(f"{type(finder).__name__}.fit_rewards must set rule_, with a predict(X).")
    return (
        rule if isinstance(rule, BaseRule) else ForeignRule(rule, sample.encoding, rewards.labels)
    )


class ClassifierRule(BaseRule):
    """Treat where a fitted scikit-learn classifier, which is ``model``, predicts 1."""

    def __init__(self, fitted: FlexibleModel, encoding: Encoding):
        super().__init__(encoding)
        self._fitted, self.model = fitted, fitted.model

    def _score(self, sample: Sample) -> Array:
        return scores_of(read_decisions(self._fitted.labels(sample.design()), len(sample)), 2)

    def __str__(self) -> str:
        return f"treat where {' '.join(repr(self.model).split())} predicts 1"


def _classify(model: BaseEstimator, rewards: Rewards, seed: int) -> BaseRule:
    """Classify each row's better arm, at the cost of the difference between the arms."""
    encoding, benefit = rewards.covariates.encoding, rewards.benefit
    if len(rewards.labels) > 2:
        raise OptionError(
            f"{type(model).__name__} can only choose between two arms. Use RampClassifier, "
            "PolicyTree, or a finder with fit_rewards."
        )
    if benefit.min() >= 0 or benefit.max() <= 0:  # Most classifiers refuse a single class.
        return constant_rule(encoding, rewards.labels, rewards.best_arm)
    fitted = FlexibleModel(model, "classifier", encoding.features, seed)
    fitted.fit(rewards.covariates.design(), (benefit > 0).astype(int), np.abs(benefit))
    return ClassifierRule(fitted, encoding)
