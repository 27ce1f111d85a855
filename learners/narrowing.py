"""Dropping covariates from a constrained rule, which may need some only to meet a constraint."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from itr_core.checks import RandomState
from itr_core.data.covariates import Sample
from itr_core.errors import ConstraintError, MalformedConstraintError
from itr_core.estimators import fast_clone
from learners.finding import AnyFinder, find_rule
from learners.rules.base import BaseRule
from learners.rules.finder import Rewards

_BLANK = 1e-4


def fewest_covariates(
    finder: AnyFinder,
    rewards: Rewards,
    start: Sequence[str],
    random_state: RandomState,
    whole: BaseRule | None = None,
) -> BaseRule:
    """Fit on the covariates in ``start``, and add others until little is lost without the rest.

    Little is the complexity penalty for each, against ``whole``, the rule on them all. A constraint
    may name any covariate, so one that is left out keeps its place, with a slope of 0.
    """
    names, kept = rewards.covariates.encoding.names, list(start)
    ceiling = rewards.values.max(axis=1).sum()
    while len(kept) < len(names):
        try:
            rule = find_rule(finder, rewards.holding(kept), random_state)
            total = _total_unless_blank(rule, rewards)
        except ConstraintError as error:
            if isinstance(error, MalformedConstraintError):
                raise
            total = -np.inf  # They need another covariate. The last fit says if that is no help.
        if total >= ceiling - rewards.complexity_penalty:
            return rule
        whole = whole or find_rule(fast_clone(finder), rewards, random_state)
        if total >= _total_unless_blank(whole, rewards) - rewards.complexity_penalty * (
            len(names) - len(kept)
        ):
            return rule
        kept.append(
            max(
                (n for n in names if n not in kept),
                key=lambda n: _score_variance(whole, rewards, n),
            )
        )
    return find_rule(finder, rewards, random_state)


def _total_unless_blank(rule: BaseRule, rewards: Rewards) -> float:
    """Return a rule's total, or the least if it decides nothing.

    Constraints such as "at most 0 here, and at least 0 there" are met by a score of 0 for everyone.
    """
    sample = rewards.covariates
    if is_blank(rule, sample):
        return float(rewards.values.min(axis=1).sum())
    return rewards.total(rule.choose(sample))


def is_blank(rule: BaseRule, sample: Sample) -> bool:
    """Tell whether every score is 0 but for a solver's rounding, and the margin against that."""
    return bool(np.abs(rule.decision_function(sample)).max() < _BLANK)


def _score_variance(rule: BaseRule, rewards: Rewards, name: str) -> float:
    """Return the variance of a covariate's part in a linear rule's scores."""
    scores = rule.decision_function(rewards.holding([name]).covariates)
    return float(np.sum(rewards.weight @ (scores - rewards.weight @ scores) ** 2))
