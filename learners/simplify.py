"""The simplest rule that is nearly the best: each covariate must earn its place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from sklearn.base import clone

from itr_core.checks import Array, RandomState
from itr_core.data.covariates import Encoding
from itr_core.data.terms import distinct_values
from itr_core.errors import ConstraintError, MalformedConstraintError
from itr_core.estimators import fast_clone
from learners.allowed import Allowed
from learners.finding import AnyFinder, adapted, find_rule, is_constrained, is_native_linear
from learners.forward import CHANCE, Candidates, Forward
from learners.narrowing import fewest_covariates
from learners.ramp.classifier import RampClassifier
from learners.rules.base import BaseRule
from learners.rules.finder import Rewards
from learners.rules.linear import LinearRule
from learners.stepwise import step_penalty, with_steps
from learners.tree.cuts import roundest

_EXPLAINED = 1e-9  # The share of the guide's variance below which a covariate adds nothing.
# The prior has already shrunk a plain effect's slopes, so the whole penalty would drop many small,
# real ones. A first rule has a noisy slope in every covariate, which the penalty alone must remove.
_PLAIN = 0.15


def simplest_rule(
    allowed: Allowed, rewards: Rewards, curved: bool, steps: bool, random_state: RandomState
) -> BaseRule:
    """Choose covariates, and any ``steps``, at the rewards' penalty each; fit the finder on those.

    The choice is guided by a regression of the rewards. That misjudges a ``curved`` effect, so
    there a first rule on every covariate is the guide. A rule that does not beat the best simple
    one gives way to it.
    """
    finder, sample = allowed.finder, rewards.covariates
    if adapted(finder).prunes:
        return find_rule(finder, rewards, random_state)
    simple = allowed.best_simple(rewards)
    if is_constrained(finder):
        rewards = replace(rewards.within(allowed.may_have(sample)), prepared=allowed.prepared)
        rule = _constrained(finder, rewards, simple, random_state)
        if steps and (
            found := with_steps(rewards, Candidates(sample), rewards.complexity_penalty * _PLAIN)
        ):
            terms = found.covariates.encoding
            rule = _constrained_steps(allowed, rewards, terms, rule or simple, random_state)
    else:
        rule = _unconstrained(finder, rewards, curved, steps, random_state)
    if rule is None or _gain(rewards, rule, simple) <= 0:
        return simple
    return rule.widened(sample.encoding)


def _unconstrained(
    finder: AnyFinder, rewards: Rewards, curved: bool, steps: bool, random_state: RandomState
) -> BaseRule | None:
    terms = Candidates(rewards.covariates)
    found = with_steps(rewards, terms, rewards.complexity_penalty * _PLAIN) if steps else None
    if found is None:
        return _with_lines(finder, rewards, terms, curved, random_state)
    if rewards.budget is None:
        return find_rule(finder, found, random_state)
    # The search for steps only guesses at how the finder will part ties and spend a budget.
    trial = clone(finder)
    stepped = find_rule(trial, found, random_state)
    plain = _with_lines(finder, rewards, terms, curved, random_state)
    if plain is not None and _gain(rewards, stepped, plain) <= _penalty_of_steps(rewards, stepped):
        return plain
    finder.__dict__.update(vars(trial))  # The learner shows the fit that gave its rule.
    return stepped


def _gain(rewards: Rewards, rule: BaseRule, other: BaseRule) -> float:
    sample = rewards.covariates
    return rewards.total(rule.choose(sample)) - rewards.total(other.choose(sample))


def _penalty_of_steps(rewards: Rewards, rule: BaseRule) -> float:
    return step_penalty(rewards) * len(rule.encoding.steps)


def _with_lines(
    finder: AnyFinder, rewards: Rewards, terms: Candidates, curved: bool, random_state: RandomState
) -> BaseRule | None:
    names = rewards.covariates.encoding.names
    if curved:
        chosen = _guided_by(find_rule(fast_clone(finder), rewards, random_state), rewards)
    else:
        chosen = worthwhile(
            rewards, terms, rewards.per_person, names, rewards.complexity_penalty * _PLAIN
        )
    if not chosen:
        return None
    rule = find_rule(finder, rewards.select([n for n in names if n in chosen]), random_state)
    ours = adapted(finder).is_linear and isinstance(rule, LinearRule)
    return _rounded(cast(LinearRule, rule), rewards) if ours else rule  # A user's cut is theirs.


def _constrained(
    finder: AnyFinder, rewards: Rewards, simple: BaseRule, random_state: RandomState
) -> BaseRule | None:
    """Take a first rule as the guide, since a regression knows no constraints."""
    total = rewards.total(simple.choose(rewards.covariates))
    if rewards.values.max(axis=1).sum() <= total + rewards.complexity_penalty:
        return None
    if not is_native_linear(finder):
        return find_rule(finder, rewards, random_state)
    first = find_rule(fast_clone(finder), rewards, random_state)
    rule = fewest_covariates(finder, rewards, _guided_by(first, rewards), random_state, first)
    further = max(len(set(rule.used) - set(simple.used)), 1)
    earns = (
        rewards.total(rule.choose(rewards.covariates)) - total
        > rewards.complexity_penalty * further
    )
    return rule if earns else None


def _constrained_steps(
    allowed: Allowed, rewards: Rewards, terms: Encoding, plain: BaseRule, random_state: RandomState
) -> BaseRule:
    """Return a rule with the steps among ``terms``, if it beats a plain one by their penalty.

    It gives no one an arm that every plain rule must deny them.
    """
    sample, finder = rewards.covariates, cast(RampClassifier, allowed.finder)
    encoding = sample.encoding.adding(terms.steps)
    wider = replace(rewards.on(encoding), prepared=finder.prepare(encoding, rewards.arms))
    start, trial = [*plain.needed.names, *terms.names], clone(finder)
    try:
        rule = fewest_covariates(trial, wider, list(dict.fromkeys(start)), random_state)
    except MalformedConstraintError:
        raise
    except ConstraintError:  # No step meets them, as under ``coef["age"] == 1``; lines do.
        return plain
    obeys = all(
        allowed.may_have(each)[np.arange(len(each)), rule.choose(each)].all()
        for each, _ in allowed.study.everyone()
    )
    if not obeys or _gain(rewards, rule, plain) <= _penalty_of_steps(rewards, rule):
        return plain
    finder.__dict__.update(vars(trial))  # The learner shows the fit that gave its rule.
    return rule


def _guided_by(first: BaseRule, rewards: Rewards) -> list[str]:
    scores = first.decision_function(rewards.covariates)
    guide = np.outer(scores, [0, 1]) if scores.ndim == 1 else scores
    return worthwhile(
        rewards,
        Candidates(rewards.covariates),
        guide,
        first.needed.names,
        rewards.complexity_penalty,
    )


def _rounded(rule: LinearRule, rewards: Rewards) -> LinearRule:
    """Move the cut of a rule on one number to the roundest place that changes no one's arm.

    Any further would make the decisions depend on the covariate's units.
    """
    columns = rule.encoding.columns
    if len(columns) > 1 or columns[0].levels or not (slope := float(rule.coef.iloc[0])):
        return rule
    sign, sample = np.sign(slope), (rewards.target or rewards).covariates
    values, treated = sign * sample.values[columns[0].name], rule.choose(sample) == 1
    if treated.all() or not treated.any() or len(distinct_values(values)) <= 2:
        return rule
    # A slope of 1 keeps a value at the cut exactly on it.
    cut = roundest(float(values[~treated].max()), float(values[treated].min()))
    return LinearRule.from_encoding(rule.encoding, -cut, np.array([sign]))


def worthwhile(
    rewards: Rewards, terms: Candidates, guide: Array, names: Sequence[str], penalty: float
) -> list[str]:
    """Return those of ``names`` whose best rule has the highest value, less ``penalty`` for each.

    Covariates enter in the order in which they explain ``guide``, which is a score per row and
    arm. Each set is valued by the rule that ranks people by its least-squares fit of the guide.
    Where that fit is inexact any covariate improves it on these rows, so one must beat chance,
    unless a budget cannot be spent without it.
    """
    weight, every = rewards.weight, rewards.covariates.encoding.names
    fit = Forward(terms, guide - guide.mean(axis=1, keepdims=True), weight)
    chance = 0.0 if rewards.budget else CHANCE
    values, ceiling = [rewards.ranked_by(fit.fitted)], rewards.values.max(axis=1).sum()
    while ceiling - penalty * len(values) > max(values):
        gains = (fit.gains() - chance * fit.by_chance * terms.widths) * np.isin(every, names)
        if gains.max() <= _EXPLAINED:
            break
        fit.add(int(gains.argmax()))
        values.append(rewards.ranked_by(fit.fitted) - penalty * len(values))
    return [every[term] for term in fit.chosen[: int(np.argmax(values))]]
