"""The best tree within a budget: exactly to depth 2, and beyond that with a bound."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from itr_core.checks import Array
from learners.tree.search import Found, Split, TreeSearch

_ROUNDS = 8


def within_budget(
    search: TreeSearch, depth: int, limit: float, costs: Array
) -> tuple[Found, float]:
    """Return the best tree found whose mean cost is at most ``limit``, and what any could add.

    Past depth 2 each arm is charged for its cost. The best tree at any charge bounds the value
    of every tree within the budget, which is Lagrangian duality.
    """
    limit += 1e-12 * costs.max()

    def spent(found: Found) -> float:
        return float(search.weight @ costs[search.arms(found.tree)])

    over = search.best(depth)
    if spent(over) <= limit:
        return over, 0.0
    best = under = _exactly(search, min(depth, 2), limit, costs)
    bound = over.value if depth > 2 else best.value
    for _ in range(_ROUNDS if depth > 2 else 0):
        charge = (over.value - under.value) / (spent(over) - spent(under))
        found = replace(
            search, values=search.values - charge * np.outer(search.weight, costs)
        ).best(depth)
        found = found._replace(value=found.value + charge * (spent(found) - costs[0]))
        bound = min(bound, found.value + charge * (limit - spent(found)))
        settled = (
            found.value - charge * spent(found)
            <= under.value - charge * spent(under) + search.penalty / 2
        )
        if spent(found) > limit:
            over = found
        else:
            under, best = found, max(best, found, key=lambda each: each.value)
        if settled:
            break
    return best, max(bound - best.value, 0.0)


class _ShallowTrees(NamedTuple):
    """The value and the cost of every tree of depth 1 or less on some rows."""

    value: Array
    cost: Array
    n_arms: int

    def tree(self, option: int) -> Split | int:
        if option < self.n_arms:
            return option
        question, arms = divmod(option - self.n_arms, self.n_arms**2)
        return Split(question, *divmod(arms, self.n_arms))


def _options(search: TreeSearch, yes: Array, total: Array, costs: Array) -> _ShallowTrees:
    """List them, given each arm's sum and the weight's under each question's yes."""

    def leaves(sums: Array) -> tuple[Array, Array]:
        small = np.where(sums[-1] >= search.least - 1e-12, 0, -np.inf)
        return (sums[:-1] + small).T, np.multiply.outer(sums[-1], costs)

    whole, left, right = leaves(total), leaves(yes), leaves(total[:, None] - yes)
    value, cost = (a[:, :, None] + b[:, None, :] for a, b in zip(left, right, strict=True))
    return _ShallowTrees(
        np.r_[whole[0], value.ravel() - search.penalty], np.r_[whole[1], cost.ravel()], len(costs)
    )


def _exactly(search: TreeSearch, depth: int, limit: float, costs: Array) -> Found:
    """Pair each tree under the root's yes with the best one under its no that still fits."""
    channels = np.r_[(search.values - search.values[:, :1]).T, [search.weight]]
    total, both = channels.sum(axis=1), np.zeros((len(channels), 0, 0))
    if search.cuts.questions and depth:
        both = search.tables(np.arange(len(search.values)), channels)
    yes = np.einsum("kcc->kc", both)
    shallow = _options(search, yes, total, costs)
    first = int(np.argmax(np.where(shallow.cost <= limit, shallow.value, -np.inf)))
    best = Found(float(shallow.value[first]), shallow.tree(first))
    for root in range(yes.shape[1] if depth > 1 else 0):
        left = _options(search, both[:, root], yes[:, root], costs)
        right = _options(search, yes - both[:, root], total - yes[:, root], costs)
        order = np.argsort(right.cost)
        fitting = np.searchsorted(right.cost[order], limit - left.cost, side="right")
        values = (
            left.value
            + np.r_[-np.inf, np.maximum.accumulate(right.value[order])][fitting]
            - search.penalty
        )
        if values[k := int(np.argmax(values))] > best.value:
            other = int(order[np.argmax(right.value[order[: fitting[k]]])])
            best = Found(float(values[k]), Split(root, left.tree(k), right.tree(other)))
    return best
