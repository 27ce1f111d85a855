"""The one decision: from the evidence to the verdict's kind, the rule and its value."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from evaluation.intervals import LEVEL, Interval, gain_interval
from evaluation.rivals import Option, Rival

# A budget forces a rule to choose people, and by chance alone half of such rules seem to gain. So
# one is promising only if the test of its ranking gives at least a hint, a p-value below this.
_HINT = 0.2
# Against a lottery a rule fitted to noise loses nothing, and its cross-fitted gain has a long upper
# tail: with one effect for all, the 95% interval was above 0 in 3 to 5% of simulated trials.
OVER_LOTTERY = 0.99


class Evidence(NamedTuple):
    """A learner's rule, and the rivals that the user allows.

    If the rule decides as a rival does, it is that rival. ``ranking_p_value`` is NaN unless the
    rule's ranking was tested. A ``named`` method keeps its rule whatever the verdict.
    """

    learned: Option
    rivals: Sequence[Rival]
    ranking_p_value: float = math.nan
    named: bool = False


@dataclass(frozen=True)
class Decision:
    """The verdict's ``kind``, and the option that is ``chosen``: the rule and its value.

    ``ranked`` holds the rivals from the best estimate down, and ``beaten`` those that the first is
    shown to beat. ``gains`` are the chosen option's over each rival. ``contenders`` counts the
    policies among which these same estimates picked it.
    """

    kind: str
    chosen: Option
    evidence: Evidence
    ranked: Sequence[Rival]
    beaten: Sequence[Rival]
    gains: Mapping[Rival, Interval]
    contenders: int

    @property
    def best(self) -> Rival:
        """The rival with the best estimate."""
        return self.ranked[0]

    @property
    def runner_up(self) -> Rival | None:
        """The best rival other than the chosen option."""
        return next((r for r in self.ranked if r.estimate is not self.chosen.estimate), None)


def decide(evidence: Evidence) -> Decision:
    """Say whether to personalize, and choose the rule that goes with the answer."""
    learned, sign = evidence.learned, evidence.rivals[0].estimate.study.goal.sign
    ranked = sorted(evidence.rivals, key=lambda rival: -sign * rival.estimate.value)
    beaten = _beaten(ranked)
    kind = _kind_for_rule(evidence, ranked[0])
    chosen = learned if kind or evidence.named else _fallback(learned, ranked)
    picked = isinstance(chosen, Rival) and not evidence.named
    contenders = len(ranked) - len(beaten) if picked else 1
    gains = _gains(chosen, evidence.rivals, contenders)
    kind = kind or ("one arm" if beaten or len(ranked) == 1 else "no difference")
    return Decision(kind, chosen, evidence, ranked, beaten, gains, contenders)


def _gains(option: Option, rivals: Sequence[Rival], contenders: int = 1) -> dict[Rival, Interval]:
    if option.estimate is None:
        return {}
    return {r: gain_interval(option.estimate - r.estimate, LEVEL, contenders) for r in rivals}


def _kind_for_rule(evidence: Evidence, best: Rival) -> str | None:
    """Return a verdict in favour of the learned rule, unless a rival's estimate is as good.

    The claim needs every comparison to hold, so it needs no allowance for their number.
    """
    rule, gains = evidence.learned.estimate, _gains(evidence.learned, evidence.rivals).values()
    if rule is None or min(gain.value for gain in gains) <= 0:
        return None
    if min(gain.low for gain in gains) > 0:
        lotteries = [rival.estimate for rival in evidence.rivals if rival.is_lottery]
        shown = all(gain_interval(rule - each, OVER_LOTTERY).low > 0 for each in lotteries)
        return "personalize" if shown and not rule.study.seems_clustered else "promising"
    return "promising" if not best.is_lottery or evidence.ranking_p_value < _HINT else None


def _beaten(ranked: Sequence[Rival]) -> list[Rival]:
    """Return those that the best is shown to beat.

    It was picked from them all, so each comparison is made at Bonferroni's level for every pair.
    """
    best, *others = ranked
    level = 1 - (1 - LEVEL) / max(math.comb(len(ranked), 2), 1)
    return [r for r in others if gain_interval(best.estimate - r.estimate, level).low > 0]


def _fallback(learned: Option, ranked: Sequence[Rival]) -> Option:
    """Return the best rival that is a rule.

    No rule can draw lots. So where a lottery is the best, a learned rule that picks people within
    the budget stands in for it.
    """
    if ranked[0].is_lottery and not isinstance(learned, Rival):
        return learned
    return next((rival for rival in ranked if not rival.is_lottery), learned)
