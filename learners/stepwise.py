"""Choosing a few steps, such as ``age > 70``, where lines alone cannot follow the effect."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from itr_core.checks import Array
from itr_core.data.columns import Column, Step
from itr_core.data.covariates import Sample
from learners.forward import CHANCE, Candidates, Forward
from learners.rules.finder import Rewards
from learners.tree.cuts import roundest

MOST_STEPS = 3  # With more, the rule no longer fits on a card.
_SEARCHED = 5  # Numbers in which steps are sought: those that say most about the best arm.
# Where a cut may lie. The marks are just off the percentiles, which rounding could put in two rows.
_MARKS = (np.arange(2, 99) - 1e-4) / 100
_LEEWAY = 0.01  # The share of the target that a cut may pass, to reach a round number.
_PATIENCE = 2  # Terms to try past the best set: "in the middle" gains nothing from its first step.
_CHANCE = 2 * CHANCE  # Chance gives a step more than a line, since its cut was sought.
# Of a budget's shadow price. The whole of it would rule out a group that gains alike and is large.
_CHARGED = 0.95
_OVER = 1.25  # Budgets; if those who are then served cost more, there is such a group.


class _TermSet(NamedTuple):
    """Some terms, by their numbers, the value of their rule less their penalty, and its scores."""

    terms: list[int]
    value: float
    scores: Array


def with_steps(rewards: Rewards, terms: Candidates, penalty: float) -> Rewards | None:
    """Return the rewards on the lines and steps of a rule that beats lines alone.

    A line pays ``penalty``. A step pays the rewards' own, higher one: its cut was sought too, and a
    staircase that only just beats a line is the worse rule in truth.

    Terms enter one at a time, as they best predict each row's best arm, weighted by what is at
    stake. The last must beat chance, since the target's rows are a sample too. Each set is valued
    by the rule that follows that prediction.
    """
    net = rewards.per_person
    net = net + _CHARGED * (rewards.charged(net) - net)
    best, ranked = net.argmax(axis=1), np.sort(net, axis=1)
    stake, ceiling = rewards.weight * (ranked[:, -1] - ranked[:, -2]), rewards.total(best)
    # A step helps only beside another: one line is one cut.
    least = penalty + step_penalty(rewards)
    flat = rewards.budget is None and ceiling - least <= rewards.values.sum(axis=0).max()
    if flat or not stake.any():
        return None
    if rewards.budget is not None:
        # Those who gain about the shadow price have no stake, but need a rank.
        stake = stake + rewards.weight * stake.sum()
    label, stake = np.eye(net.shape[1])[best], stake / stake.sum()
    lines = _best_set(terms, label, stake, rewards, penalty, ceiling)
    if ceiling - least <= lines.value:
        return None
    sample, whole = rewards.covariates, rewards.covariates.encoding
    numbers = _most_predictive(sample, rewards.weight, label, stake)
    if not numbers:
        return None
    values = [sample.values[column.name] for column in numbers]
    cuts = [_quantiles(each, rewards.weight, _MARKS) for each in values]
    terms = copy(terms)
    terms.bins, terms.marks = np.array([*map(np.searchsorted, cuts, values)]), len(_MARKS)
    found = _best_set(terms, label, stake, rewards, penalty, ceiling)
    places = sorted(terms.place(term) for term in found.terms if term >= terms.n_lines)
    if found.value <= lines.value or not places:
        return None
    if (budget := rewards.budget) and rewards.weight @ budget.costs[best] > _OVER * budget.share:
        # No shadow price parts people who gain alike, so the finder is told which of them to serve.
        raised = found.scores + 2 * budget.costs / np.ptp(budget.costs)  # It is all to be spent.
        served = np.eye(net.shape[1])[rewards.charged(raised).argmax(axis=1)]
        rewards = replace(rewards, values=served * rewards.weight[:, None])
    steps = (_rounded(numbers[j], values[j], rewards.weight, cuts[j][k]) for j, k in places)
    names = [whole.names[term] for term in found.terms if term < terms.n_lines]
    if rewards.budget is not None:  # A line parts the people on one step, if not all can be served.
        names += [numbers[j].name for j, _ in places]
    kept = whole.only(names)
    # A covariate may already go by a step's name.
    return rewards.on(
        kept.adding(c for c in map(Step.column, steps) if c.name not in whole.features)
    )


def step_penalty(rewards: Rewards) -> float:
    """Return the rewards' complexity penalty for each arm to which a step gives points."""
    return rewards.complexity_penalty * (rewards.values.shape[1] - 1)


def _best_set(
    terms: Candidates, label: Array, stake: Array, rewards: Rewards, penalty: float, ceiling: float
) -> _TermSet:
    """Add terms, and return the best set on the way. No rule is worth more than ``ceiling``."""
    fit, n_lines = Forward(terms, label, stake), terms.n_lines
    best, steps, paid = _TermSet([], rewards.ranked_by(fit.fitted), fit.fitted.copy()), 0, 0.0
    while len(fit.chosen) < max(len(best.terms), 1) + _PATIENCE:
        gains, chance = fit.gains()[: None if steps < MOST_STEPS else n_lines], fit.by_chance
        if ceiling - paid - penalty <= best.value or gains.max() <= 1e-9:
            break
        fit.add(term := int(gains.argmax()))
        fit.move_cuts()
        is_step = term >= n_lines
        steps, paid = steps + is_step, paid + (step_penalty(rewards) if is_step else penalty)
        if gains[term] <= chance * (_CHANCE if is_step else CHANCE * terms.widths[term]):
            continue  # It may still open the way for another.
        scores = fit.fitted
        if steps and rewards.budget is not None:  # Part ties, as the rule's line will.
            bins = terms.bins[terms.place(max(fit.chosen))[0]]
            costs = rewards.budget.costs
            scores = scores + 1e-6 * np.outer(bins, costs > costs.min())
        if (value := rewards.ranked_by(scores) - paid) > best.value:
            best = _TermSet(list(fit.chosen), value, scores.copy())
    return best


def _most_predictive(sample: Sample, weight: Array, label: Array, stake: Array) -> list[Column]:
    """Return, in their own order, the numbers between whose bins the label varies most."""
    between_bins: dict[Column, float] = {}
    staked = np.ascontiguousarray((label - stake @ label).T * stake)
    for column in (c for c in sample.encoding.columns if not c.levels):
        values = sample.values[column.name]
        if ((values > values.min()) & (values < values.max())).any():
            centred = values - weight @ values
            # Thirds of a standard deviation, with no edge on the mean.
            bins = (centred * (3 / np.sqrt(weight @ centred**2)) + 8.01).clip(0, 15).astype(int)
            mass = np.bincount(bins, stake) + 1e-300
            between_bins[column] = sum(np.sum(np.bincount(bins, arm) ** 2 / mass) for arm in staked)
    first = sorted(between_bins, key=between_bins.__getitem__, reverse=True)[:_SEARCHED]
    return [column for column in between_bins if column in first]


def _quantiles(values: Array, weight: Array, marks: Array) -> Array:
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(weight[order]), marks * weight.sum())]]


def _rounded(column: Column, values: Array, weight: Array, cut: float) -> Step:
    """Return the step at the roundest number, in the user's units, that moves few people."""
    share = weight @ (values <= cut) / weight.sum()
    low, high = _quantiles(values, weight, np.clip([share - _LEEWAY, share + _LEEWAY], 0, 1 - 1e-9))
    low, high = min(low, cut), max(high, values[values > cut].min())
    if column.log1p or column.name.startswith("log1p("):
        raw = roundest(*(float(f"{end:.13g}") for end in np.expm1([low, high])))
        place = float(np.log1p(raw))
    else:
        place = roundest(float(low), float(high))
    return Step(column, place, (float(values.min()), float(values.max())))
