"""`Allowed`: what the user lets a rule do. Every rival and every fallback comes from here."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from itr_core.checks import Array, check_number
from itr_core.data.covariates import Encoding, Sample
from itr_core.data.people import People
from itr_core.data.study_data import StudyData
from itr_core.errors import ConstraintError
from itr_core.estimators import fast_clone
from itr_core.message import option
from learners.finding import AnyFinder, find_rule, for_labels, is_constrained, is_native_linear
from learners.narrowing import fewest_covariates, is_blank
from learners.rules.arms import constant_rule
from learners.rules.base import BaseRule
from learners.rules.finder import Budget, Rewards

_MOST_ROWS = 5000  # Enough to place the edge of a constraint.
_NEARLY = 0.005  # The share of the target that a cut may misplace, and keep its name.
_OTHERS = 0.003  # Their stake beside a favoured twentieth: they push a cut, but cannot flatten it.
_IMMATERIAL = 1e-3  # A share of the target for which a simple rule takes no further covariate.


class SimpleRule(NamedTuple):
    """A rule that gives each person the first arm in ``order`` that the constraints let it.

    It is not ``exact`` where the finder found no rule that can follow that order.
    """

    rule: BaseRule
    order: tuple[int, ...]
    exact: bool


class Fitted(NamedTuple):
    """The simple rules found so far: the ``widest`` for each arm, and one per order of arms."""

    widest: dict[int, BaseRule]
    orders: dict[tuple[int, ...], BaseRule]

    def copy(self) -> Fitted:
        """Return the same rules, in a store that may grow apart from this one."""
        return Fitted(dict(self.widest), dict(self.orders))


@dataclass(frozen=True)
class Allowed:
    """The rules that meet a ``finder``'s constraints and read only the covariates in ``encoding``.

    The ``study`` holds the costs, and its target is the covered region if it has one. ``budget``
    is the most to spend per person. Neither arms nor outcomes play a part in any of this, so a
    fold may start from the rules that were ``fitted`` for the whole trial.
    """

    study: StudyData
    finder: AnyFinder
    encoding: Encoding
    budget: float | None = None
    fitted: Fitted = field(default_factory=lambda: Fitted({}, {}))

    def limit(self, budget: float | None) -> Budget | None:
        """Check a budget, and return it as a finder takes it."""
        if budget is None:
            return None
        costs = self.study.budget_costs
        most = 1 if len(costs) == 2 else np.inf
        share = check_number(option("budget"), budget, costs.min(), most)
        people = self.study.one_by_one().target_rows(option("budget", text="budget="))
        target, weight = people.in_draw_order()
        return Budget(share, target.select(self.encoding), weight, costs)

    @cached_property
    def prepared(self) -> Any:
        """The constraints, compiled once for every fit, if the finder can do that."""
        finder: Any = self.finder
        if is_constrained(finder) and is_native_linear(finder):
            return finder.prepare(self.encoding, self.study.arms)
        return None

    def warn_of_gaps(self) -> None:
        """Say how gaps, in the trial or the target, may change what the constraints mean."""
        finder: Any = self.finder
        if is_constrained(finder) and is_native_linear(finder):
            counts: Counter[str] = Counter()
            for sample, _ in self.study.everyone():
                counts += Counter({name: int(gaps.sum()) for name, gaps in sample.gaps.items()})
            finder.warn_of_gaps(self.encoding, self.study.arms, counts)

    @cached_property
    def simple_rules(self) -> list[SimpleRule]:
        """Each arm for everyone who may have it, with each choice of arm for those who may not."""
        if not is_constrained(self.finder):
            return [SimpleRule(rule, (arm,), True) for arm, rule in enumerate(self._widest)]
        (people, weight), found = self._people, dict[bytes, SimpleRule]()
        may_have = self.may_have(people)
        for order in sorted(self._orders, key=len):
            arms = (rule := self._rule_for(order)).choose(people)
            exact = bool(weight @ (arms != _first_of(order, may_have)) <= _NEARLY)
            if exact or arms.tobytes() not in found:
                found[arms.tobytes()] = SimpleRule(rule, order, exact)
        return sorted(found.values(), key=lambda each: each.order)

    def may_have(self, sample: Sample) -> Array:
        """Mark the arms that each row may be given."""
        arms = np.eye(len(self.study.arms), dtype=bool)
        return np.any([arms[rule.choose(sample)] for rule in self._widest], axis=0)

    def best_simple(self, rewards: Rewards) -> BaseRule:
        """Return the simple rule with the highest total, of those within the rewards' budget."""
        budget, may_have = rewards.budget, self.may_have(rewards.covariates)
        for order in sorted(self._orders, key=lambda o: -rewards.total(_first_of(o, may_have))):
            rule = self._rule_for(order)
            if budget is None or budget.allows(rule.choose(budget.target)):
                return rule
        raise ConstraintError(
            "The constraints demand more treatment than the budget allows. Raise the budget, or "
            "loosen them."
        )

    @cached_property
    def _people(self) -> People:
        people = self.study.persons(self.study.base)[0]
        if len(people.weight) > _MOST_ROWS:
            people = people.evenly(people.rows_for(_MOST_ROWS, np.random.default_rng(0)))
        return people._replace(covariates=people.covariates.select(self.encoding))

    @cached_property
    def _widest(self) -> list[BaseRule]:
        """For each arm, the rule that gives it to as many people as it may."""
        rules, found = [], self.fitted.widest
        for arm in range(len(self.study.arms)):
            rule = constant_rule(self.encoding, self.study.arms, arm)
            if is_constrained(self.finder) and arm not in found:
                free = self.prepared and self.prepared.permits(*rule.parameters()[:2])
                found[arm] = rule if free else self._widest_for(arm)
            rules.append(found.get(arm, rule))
        return rules

    def _widest_for(self, arm: int) -> BaseRule:
        """Fit the finder to give everyone an arm.

        Where most people are barred, its loss prefers a rule that decides nothing. It then tries
        each end of each covariate, and widens the rule from the end that serves the most.
        """
        (sample, weight), finder = self._people, fast_clone(self.finder)
        everyone = np.full(len(weight), arm)

        def served(rule: BaseRule) -> Array:
            return (rule.choose(sample) == arm) & (not is_blank(rule, sample))

        def favouring(rows: Array) -> BaseRule:
            return self._fit(finder, everyone, [], np.where(rows, 1, _OTHERS))

        first = self._fit(finder, everyone, [])
        if served(first).any() or not is_native_linear(finder):
            return first
        ends = (
            sign * values >= np.quantile(sign * values, 0.95)
            for values in sample.design().T
            for sign in (1, -1)
        )
        best = max([first, *map(favouring, ends)], key=lambda rule: weight @ served(rule))
        if not served(best).any():
            return first
        return max(favouring(served(best)), best, key=lambda rule: weight @ served(rule))

    @cached_property
    def _orders(self) -> list[tuple[int, ...]]:
        """The orders of preference that differ in whom they give what."""
        if not is_constrained(self.finder):
            return [(arm,) for arm in range(len(self.study.arms))]
        may_have, found = self.may_have(self._people.covariates), dict[bytes, tuple[int, ...]]()
        for order in _preferences(may_have, ()):
            found.setdefault(_first_of(order, may_have).tobytes(), order)
        return list(found.values())

    def _rule_for(self, order: tuple[int, ...]) -> BaseRule:
        """Return a rule that follows an order of preference, or as nearly as one can."""
        if not (widest := self._widest[order[0]]).used and len(order) == 1:
            return widest
        if order not in (found := self.fitted.orders):
            people, weight = self._people
            arms = _first_of(order, self.may_have(people))
            # The widest rule leaves the barred on the very edge; this one gives them a margin.
            rules = [self._fit(self.finder, arms, widest.needed.names), widest]
            rules.sort(key=lambda rule: is_blank(rule, people))
            found[order] = max(rules, key=lambda rule: weight @ (rule.choose(people) == arms))
        return found[order]

    def _fit(
        self, finder: AnyFinder, arms: Array, start: list[str], stakes: Array | float = 1.0
    ) -> BaseRule:
        """Fit a finder to give each row an arm, on as few covariates as the constraints need."""
        (sample, weight), labels = self._people, self.study.arms
        values = np.eye(len(labels))[arms] * (weight * stakes / np.sum(weight * stakes))[:, None]
        rewards = Rewards(
            sample, values, weight, modelled=True, arms=labels, prepared=self.prepared
        )
        if not is_native_linear(finder):
            return find_rule(for_labels(finder), rewards, 0)
        return fewest_covariates(
            for_labels(finder), replace(rewards, complexity_penalty=_IMMATERIAL), start, 0
        )


def _first_of(order: tuple[int, ...], may_have: Array) -> Array:
    """Return the first arm in an order that each row may have."""
    return np.array(order)[may_have[:, order].argmax(axis=1)]


def _preferences(may_have: Array, first: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Yield each order of preference, as far as it takes to give all these rows an arm."""
    for arm in np.flatnonzero(may_have.any(axis=0)).tolist():
        left = may_have[~may_have[:, arm]]
        yield from _preferences(left, (*first, arm)) if len(left) else [(*first, arm)]
