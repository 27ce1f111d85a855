"""What a rule has to beat: each policy that the user allows, and that ranks no one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from evaluation.estimate import Estimate
from evaluation.intervals import LEVEL, Interval, value_interval
from evaluation.policy import Policy
from evaluation.scoring import Scorer
from itr_core.checks import Array
from itr_core.display import decimal
from learners.allowed import SimpleRule
from learners.rules.base import BaseRule


@dataclass(frozen=True, eq=False, kw_only=True)
class Option:
    """A way to assign the arms, the share of the target that it gives each, and its value.

    ``scored_as`` is the ``policy`` itself or, for a learned rule, its cross-fitted stand-in. A
    lottery has no ``rule``, and a learned rule that could not be valued has no ``estimate``.
    """

    name: str
    rule: BaseRule | None
    policy: Policy
    scored_as: Policy
    shares: Array
    estimate: Estimate | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Rival(Option):
    """One ``arm`` for all who may have it, or a lottery that gives it to some.

    ``barred`` says that the constraints keep the arm from some people. A lottery gives the rest
    the policy ``otherwise``.
    """

    estimate: Estimate
    arm: int
    barred: bool = False
    otherwise: Rival | None = None

    @property
    def is_lottery(self) -> bool:
        """Whether chance decides who gets the arm."""
        return self.rule is None


def simple_policies(scorer: Scorer, rules: Sequence[SimpleRule], form: str) -> list[Rival]:
    """Value the simple rules that the constraints allow, whatever they spend."""
    study, found = scorer.study, []
    for rule, order, exact in rules:
        policy = Policy.of(rule, study, form)
        first, *others = (study.arm_names[arm] for arm in order)
        name = f"{first} for everyone" + " who may have it" * bool(others)
        if others and len(study.arms) > 2:
            name += f" (otherwise {', or else '.join(others)})"
        name += "" if exact else ", as nearly as a rule can"
        plain = policy.only_arm == order[0]
        found.append(
            Rival(
                name=name,
                rule=rule,
                policy=policy,
                scored_as=policy,
                shares=scorer.mean_of(policy),
                estimate=scorer.arms[order[0]] if plain else scorer.estimate(policy),
                arm=order[0],
                barred=bool(others),
            )
        )
    return found


def comparisons(gains: Mapping[Rival, Interval], picked: Mapping[Option, int]) -> pd.DataFrame:
    """Return a rule's gain over each rival, beside that rival's own value.

    ``picked`` counts the contenders of any rival that was chosen for its estimate.
    """
    names = [rival.name for rival in gains]
    table = pd.DataFrame(list(gains.values()), names, Interval._fields)
    values = [value_interval(rival.estimate, LEVEL, picked.get(rival, 1)) for rival in gains]
    own = pd.DataFrame(values, names, Interval._fields)
    table = table.rename(columns={"value": "gain"})
    return table.assign(value=own["value"], value_low=own["low"], value_high=own["high"])


def within_budget(simple: Sequence[Rival], budget: float | None) -> list[Rival]:
    """Return the vertices of the lotteries over some policies that keep to a budget.

    The best lottery solves a linear program, so it is an affordable policy, or a mix of an
    affordable one and a dearer one that spends the whole budget. Which is estimated, so a rule
    must beat them all.
    """
    if budget is None:
        return list(simple)
    costs = simple[0].estimate.study.budget_costs
    rounding = 1e-9 * np.abs(costs).max()
    cheap, exact, dear = (
        [each for each in simple if test(each.shares @ costs - budget)]
        for test in (lambda x: x < -rounding, lambda x: abs(x) <= rounding, lambda x: x > rounding)
    )
    pairs = product(dear, cheap)
    return [*cheap, *exact, *(_lottery(high, low, budget, costs) for high, low in pairs)]


def _lottery(dear: Rival, cheap: Rival, budget: float, costs: Array) -> Rival:
    chance = float((budget - cheap.shares @ costs) / ((dear.shares - cheap.shares) @ costs))
    policy = Policy(
        chance * dear.policy.trial + (1 - chance) * cheap.policy.trial,
        chance * dear.policy.target + (1 - chance) * cheap.policy.target,
    )
    names, share = dear.estimate.study.arm_names, f"a random {decimal(100 * chance, 3)}%"
    name = dear.name.replace("for everyone", f"for {share}" + " of those" * dear.barred, 1)
    if cheap.barred or (len(names) > 2 and cheap.arm != np.argmin(costs)):
        name += " and " + cheap.name.replace("for everyone", "for the rest", 1)
    return Rival(
        name=name,
        rule=None,
        policy=policy,
        scored_as=policy,
        shares=chance * dear.shares + (1 - chance) * cheap.shares,
        estimate=chance * dear.estimate + (1 - chance) * cheap.estimate,
        arm=dear.arm,
        barred=dear.barred,
        otherwise=cheap,
    )
