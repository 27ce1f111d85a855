"""The simplest rule that is nearly the best: each covariate must earn its place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.base import clone

from itr_core.checks import Array, RandomState
from itr_core.errors import ConstraintError
from itr_core.linalg import column_scales, weighted_gram
from itr_core.solving.newton import solve_positive
from learners.finding import AnyFinder, find_rule
from learners.ramp.classifier import RampClassifier
from learners.rules.arms import constant_rule
from learners.rules.base import BaseRule
from learners.rules.finder import Rewards, least_price
from learners.rules.linear import LinearRule
from learners.tree.cuts import roundest

_EXPLAINED = 1e-9  # The share of the guide's variance below which a covariate adds nothing.
_CHANCE = 4.0  # The least F ratio, over the rows, of a covariate that explains the guide.
_ROUNDING = 0.1  # The share of a covariate's price that a round cut may cost.
# The prior has already shrunk a plain effect's slopes, so the whole price would drop many small,
# real ones. A first rule has a noisy slope in every covariate, which the price alone must remove.
_PLAIN = 0.25


def simplest_rule(
    finder: AnyFinder, rewards: Rewards, price: float, curved: bool, random_state: RandomState
) -> BaseRule:
    """Choose covariates at ``price`` each, then fit the finder itself on those alone.

    The choice is guided by a regression of the rewards. That misjudges a ``curved`` effect, and
    knows no constraints, so in those cases a first rule on every covariate is the guide.
    """
    rewards = replace(rewards, price=price)
    if getattr(finder, "prunes", False):
        return find_rule(finder, rewards, random_state)
    sample, encoding = rewards.covariates, rewards.covariates.encoding
    constrained = bool(getattr(finder, "constraints", None))
    names, guide, first = encoding.names, rewards.per_person, None
    if constrained or curved:
        first = find_rule(clone(finder), replace(rewards, hurried=True), random_state)
        names, scores = first.needed.names, first.decision_function(sample)
        guide = np.outer(scores, [0, 1]) if scores.ndim == 1 else scores
    chosen = worthwhile(rewards, guide, names, price * (_PLAIN if first is None else 1))
    if first is not None and rewards.hurried and len(chosen) == len(encoding.names):
        return first
    if constrained:  # The constraints may name any covariate, so none can be taken away.
        try:
            return find_rule(finder, _flattened(rewards, chosen), random_state)
        except ConstraintError:  # They need one that the evidence does not.
            return find_rule(finder, _flattened(rewards, names), random_state)
    constant = constant_rule(encoding, rewards.labels, rewards.best_arm)
    if not chosen:
        return constant
    rule = find_rule(
        finder, rewards.select([name for name in names if name in chosen]), random_state
    )
    if rewards.total(rule.choose(sample)) <= rewards.total(constant.choose(sample)):
        return constant
    free = isinstance(finder, RampClassifier) and rewards.budget is None  # A user's cut is theirs.
    if free and isinstance(rule, LinearRule) and not rewards.hurried:
        rule = _rounded(rule, rewards)
    return rule.widened(encoding)


def _rounded(rule: LinearRule, rewards: Rewards) -> LinearRule:
    """Move the cut of a rule on one number to the roundest place that is about as good."""
    columns = rule.encoding.columns
    if len(columns) > 1 or columns[0].levels or not (slope := float(rule.coef.iloc[0])):
        return rule
    sign = np.sign(slope)
    values, place = np.unique(
        sign * rewards.covariates.values[columns[0].name], return_inverse=True
    )
    now = np.searchsorted(values, -rule.intercept / abs(slope), "right") - 1
    if len(values) <= 2 or not 0 <= now < len(values) - 1:
        return rule
    forgone = np.cumsum(np.bincount(place, rewards.benefit))[:-1]  # By a cut just above each value.
    worse = np.flatnonzero(forgone > forgone[now] + _ROUNDING * rewards.price)
    low, high = worse[worse < now].max(initial=-1) + 1, worse[worse > now].min(initial=len(forgone))
    # A slope of 1 keeps a value at the cut exactly on it.
    cut = roundest(float(values[low]), float(values[high]))
    return LinearRule.from_encoding(rule.encoding, -cut, np.array([sign]))


def _flattened(rewards: Rewards, kept: Sequence[str]) -> Rewards:
    """Make the other covariates constant, which holds their slopes at zero."""
    sample = rewards.covariates
    values = {name: v if name in kept else np.zeros_like(v) for name, v in sample.values.items()}
    return replace(rewards, covariates=replace(sample, values=values, gaps={}))


def worthwhile(rewards: Rewards, guide: Array, names: Sequence[str], price: float) -> list[str]:
    """Return those of ``names`` whose best rule has the highest value, less ``price`` for each.

    Covariates enter in the order in which they explain ``guide``, which is a score per row and
    arm. Each set is valued by the rule that ranks people by its least-squares fit of the guide.
    Where that fit is inexact any covariate improves it on these rows, so one must beat chance.
    """
    sample, weight = rewards.covariates, rewards.weight
    design = sample.design()
    design -= weight @ design
    design /= column_scales(design)
    guide = guide - guide.mean(axis=1, keepdims=True)
    level = weight @ guide
    gram, cross = weighted_gram(design, weight), design.T @ (weight[:, None] * (guide - level))
    gram += 1e-9 * np.eye(len(gram))  # A covariate's levels are collinear.
    owners = sample.encoding.owners
    places = {name: np.flatnonzero(owners == name) for name in names}
    total = np.sum(weight @ (guide - level) ** 2)

    def fit(chosen: list[str]) -> tuple[float, Array]:
        at, slopes = np.concatenate([places[name] for name in chosen]), np.zeros_like(cross)
        slopes[at] = solve_positive(gram[np.ix_(at, at)], cross[at])
        return float(np.sum(slopes * cross)), slopes

    unexplained = total - fit(list(names))[0] if len(names) else 0.0
    chance = _CHANCE * max(unexplained, 0.0) * (weight @ weight)
    order: list[str] = []
    values, explained = [_value(rewards, np.tile(level, (len(design), 1)))], 0.0
    ceiling = rewards.values.max(axis=1).sum()
    while len(order) < len(names) and ceiling - price * (len(order) + 1) > max(values):
        fits = {name: fit([*order, name]) for name in names if name not in order}
        gains = {name: fits[name][0] - explained - chance * len(places[name]) for name in fits}
        best = max(gains, key=gains.__getitem__)
        if gains[best] <= _EXPLAINED * total:
            break
        order, explained = [*order, best], fits[best][0]
        values.append(_value(rewards, level + design @ fits[best][1]) - price * len(order))
    return order[: int(np.argmax(values))]


def _value(rewards: Rewards, scores: Array) -> float:
    """Return the value of treating the highest scores, at the best threshold within the budget."""
    if scores.shape[1] > 2:
        if (budget := rewards.budget) is not None:
            scores = scores - budget.prices * least_price(
                scores, replace(budget, weight=rewards.weight)
            )
        return rewards.total(scores.argmax(axis=1))
    score = scores[:, 1] - scores[:, 0]
    order = np.argsort(-score)
    ends = np.r_[np.diff(score[order]) < -1e-9 * np.abs(score).max(), True]  # Ties go together.
    if rewards.budget is not None:
        ends &= np.cumsum(rewards.weight[order]) <= rewards.budget.share + 1e-12
    return float(
        rewards.values[:, 0].sum() + np.cumsum(rewards.benefit[order])[ends].max(initial=0)
    )
