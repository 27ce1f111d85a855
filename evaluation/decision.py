"""The one decision: from the evidence to the verdict's kind, the rule and its value."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from evaluation.estimate import Estimate
from evaluation.expected import ExpectedGain
from evaluation.intervals import LEVEL, Interval, gain_interval
from evaluation.rivals import Option, Rival

_MATTERS = 0.03  # The least gain that matters, as a share of what is at stake in the choice of arm.
# A rule fitted to noise is expected to gain a little too. This is what a rule must be expected to
# gain if that is surely the case, in standard errors of a difference between two arms. Under a
# budget it is more, since the faintest ranking is expected to beat a lottery.
_NOISE, _NOISE_OVER_LOTTERY = 0.45, 1.0
_UNDETECTABLE = 0.03  # In the same units, a gain so small that held-out rows could not show it.
_AGAINST = -1.28  # A held-out gain this many standard errors below 0 speaks against a rule.
# Without a model's expectation, half of the rules under a budget seem to gain by chance alone. One
# is promising only if the test of its ranking gives at least a hint, a p-value below this.
_HINT = 0.2
# Against a lottery a rule fitted to noise loses nothing, and its cross-fitted gain has a long upper
# tail: with one effect for all, the 95% interval was above 0 in 3 to 5% of simulated trials.
OVER_LOTTERY = 0.99


class Evidence(NamedTuple):
    """A learner's rule, and the rivals that the user allows.

    If the rule decides as a rival does, it is that rival. ``ranking_p_value`` is NaN unless the
    rule's ranking was tested. A ``named`` method keeps its rule whatever the verdict. ``expected``
    is what the learner's model expects of the rule, if it has one, and ``resolution`` the
    standard error of a difference between two arms.
    """

    learned: Option
    rivals: Sequence[Rival]
    ranking_p_value: float = math.nan
    named: bool = False
    expected: ExpectedGain | None = None
    resolution: float = 0.0

    @property
    def valued(self) -> list[Option]:
        """The rivals, and the learned rule if it has an estimate of its own."""
        own = self.learned.estimate is not None and not isinstance(self.learned, Rival)
        return [*self.rivals, *[self.learned] * own]

    def revalued(self, estimates: Sequence[Estimate]) -> Evidence:
        """Return the same with other estimates for the options that are `valued`."""
        pairs = zip(self.valued, estimates, strict=True)
        moved: dict[Option, Any] = {each: replace(each, estimate=new) for each, new in pairs}
        rivals = [moved[each] for each in self.rivals]
        return self._replace(learned=moved.get(self.learned, self.learned), rivals=rivals)

    def is_within_noise(self, shift: float = 0.0) -> bool:
        """Tell whether the expected gain, if larger by this share, is no more than noise gives.

        Noise passes for a rule where the effect does not vary and no simple policy leads.
        """
        if (expected := self.expected) is None:
            return False
        if any(rival.is_lottery for rival in self.rivals):
            noise = _NOISE_OVER_LOTTERY
        else:
            noise = _NOISE * math.exp(-((expected.lead / self.resolution) ** 2) / 2)
        least = max(noise * expected.noise, _UNDETECTABLE) * self.resolution
        return expected.gain * (1 + shift) <= least or self.may_be_overfit(shift)

    def may_be_overfit(self, shift: float = 0.0) -> bool:
        """Tell whether such a gain may hold for the target's own rows alone.

        The folds' rules are fitted to those rows too, so held-out trial rows cannot show that.
        """
        return (
            self.expected is not None
            and 0 < self.expected.gain * (1 + shift) < self.expected.overfit_bound
        )


class Perturbation(NamedTuple):
    """A change in the evidence, to see whether a verdict would stand.

    The held-out gain of the ``rule``, and the best rival's lead over the other ``arms``, move by
    these many standard errors, and the ``expected`` gain by this share of itself.
    """

    rule: float = 0.0
    arms: float = 0.0
    expected: float = 0.0


# Evidence that so small a change would tip is near a border.
BORDER = Perturbation(0.25, 0.15, 0.2)


@dataclass(frozen=True)
class Decision:
    """The verdict's ``kind``, and the option that is ``chosen``: the rule and its value.

    ``ranked`` holds the rivals from the best estimate down, and ``beaten`` those that the first is
    shown to beat. ``gains`` are the chosen option's over each rival. ``contenders`` counts the
    policies among which these same estimates picked it. ``neighbour`` is the verdict whose border
    the evidence lies near, if any.
    """

    kind: str
    chosen: Option
    evidence: Evidence
    ranked: Sequence[Rival]
    beaten: Sequence[Rival]
    gains: Mapping[Rival, Interval]
    contenders: int
    neighbour: str | None = None

    @property
    def best(self) -> Rival:
        """The rival with the best estimate."""
        return self.ranked[0]

    @property
    def rule_lost(self) -> bool:
        """Whether the held-out rows speak against the learned rule."""
        return _lost(_gains(self.evidence.learned, self.ranked).values(), 0.0)

    @property
    def runner_up(self) -> Rival | None:
        """The best rival other than the chosen option."""
        return next((r for r in self.ranked if r.estimate is not self.chosen.estimate), None)


def decide(evidence: Evidence) -> Decision:
    """Say whether to personalize, and choose the rule that goes with the answer."""
    learned, ranked = evidence.learned, _ranked(evidence)
    kind, beaten = _kind(evidence, Perturbation()), _beaten(ranked, 0.0)
    kept = kind in ("personalize", "promising") or evidence.named
    chosen = learned if kept else _fallback(learned, ranked)
    picked = isinstance(chosen, Rival) and not evidence.named
    contenders = len(ranked) - len(beaten) if picked else 1
    gains = _gains(chosen, evidence.rivals, contenders)
    near = neighbour(evidence, BORDER)
    return Decision(kind, chosen, evidence, ranked, beaten, gains, contenders, near)


def leading(evidence: Evidence) -> tuple[str, Rival]:
    """Return the verdict's kind and the best rival, without the rest of a `Decision`."""
    return _kind(evidence, Perturbation()), _ranked(evidence)[0]


def neighbour(evidence: Evidence, shift: Perturbation) -> str | None:
    """Return another kind of verdict that the evidence would give if shifted so, either way."""
    own, *others = (
        _kind(evidence, Perturbation(*(way * part for part in shift))) for way in (0, -1, 1)
    )
    return next((kind for kind in others if kind != own), None)


def _ranked(evidence: Evidence) -> list[Rival]:
    sign = evidence.rivals[0].estimate.study.goal.sign
    return sorted(evidence.rivals, key=lambda rival: -sign * rival.estimate.value)


def _kind(evidence: Evidence, shift: Perturbation) -> str:
    ranked = _ranked(evidence)
    return _kind_for_rule(evidence, ranked[0], shift) or (
        "one arm" if len(ranked) == 1 or _beaten(ranked, shift.arms) else "no difference"
    )


def _above_zero(gain: Interval, shift: float) -> bool:
    return gain.low + shift * gain.std_error > 0


def _gains(option: Option, rivals: Sequence[Rival], contenders: int = 1) -> dict[Rival, Interval]:
    if option.estimate is None:
        return {}
    return {r: gain_interval(option.estimate - r.estimate, LEVEL, contenders) for r in rivals}


def _kind_for_rule(evidence: Evidence, best: Rival, shift: Perturbation) -> str | None:
    """Return a verdict in favour of the learned rule, if it is kept.

    The held-out rows alone can show that it gains. That claim needs every comparison to hold, so it
    needs no allowance for their number. Short of it, a rule is kept if it is expected to gain
    enough, and those rows do not speak against it.
    """
    rule, gains = evidence.learned.estimate, _gains(evidence.learned, evidence.rivals).values()
    if rule is None or evidence.may_be_overfit(shift.expected):
        return None
    if all(_above_zero(gain, shift.rule) for gain in gains):
        lotteries = [rule - rival.estimate for rival in evidence.rivals if rival.is_lottery]
        shown = all(
            _above_zero(gain_interval(each, OVER_LOTTERY), shift.rule) for each in lotteries
        )
        return "personalize" if shown and not rule.study.seems_clustered else "promising"
    held_out = min(gain.value + shift.rule * gain.std_error for gain in gains)
    if (expected := evidence.expected) is None:
        matters = held_out > _MATTERS * max(gain.value for gain in gains)
        kept = matters and (not best.is_lottery or evidence.ranking_p_value < _HINT)
    else:
        matters = max(expected.gain * (1 + shift.expected), held_out) > _MATTERS * expected.stakes
        kept = matters and not (
            evidence.is_within_noise(shift.expected) or _lost(gains, shift.rule)
        )
    return "promising" if kept else None


def _lost(gains: Iterable[Interval], shift: float) -> bool:
    return any(gain.value < (_AGAINST - shift) * gain.std_error for gain in gains)


def _beaten(ranked: Sequence[Rival], shift: float) -> list[Rival]:
    """Return those that the best is shown to beat.

    It was picked from them all, so each comparison is made at Bonferroni's level for every pair.
    """
    best, *others = ranked
    level = 1 - (1 - LEVEL) / max(math.comb(len(ranked), 2), 1)
    return [
        r for r in others if _above_zero(gain_interval(best.estimate - r.estimate, level), shift)
    ]


def _fallback(learned: Option, ranked: Sequence[Rival]) -> Option:
    """Return the best rival that is a rule.

    No rule can draw lots. So where a lottery is the best, a learned rule that picks people within
    the budget stands in for it.
    """
    if ranked[0].is_lottery and not isinstance(learned, Rival):
        return learned
    return next((rival for rival in ranked if not rival.is_lottery), learned)
