"""The verdict: what the evidence allows a reader to do, in the arms' own names."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from html import escape
from typing import cast

import numpy as np

from evaluation.decision import OVER_LOTTERY, Decision
from evaluation.estimate import Estimate
from evaluation.expected import RiskGradient
from evaluation.intervals import LEVEL, Interval, effect_interval, gain_interval, reversed_interval
from evaluation.rivals import Rival
from evaluation.spending import NOTABLE, Spending
from itr_core.data.study_data import StudyData
from itr_core.display import Scale, decimal, joined, wrap
from itr_core.message import Message

_LONGEST_LIST = 160  # Characters: about two lines of a terminal.
_KINDS = {
    "personalize": '"personalize"',
    "promising": '"promising, but not shown"',
    "one arm": "one policy for everyone",
    "no difference": '"no arm is shown to be better"',
}


@dataclass(frozen=True)
class Verdict:
    """What an analysis concludes.

    Attributes
    ----------
    kind : {"personalize", "promising", "one arm", "no difference"}
        The rule is shown to beat every simple policy that is allowed; it may, but the trial cannot
        show it; one such policy is the best; or none is shown to be better.
    text : str
        The conclusion in a few sentences, which start with ``headline``.
    headline : str
    arm : label
        The arm of the simple policy with the best estimate.
    near : str or None
        The other kind of verdict, if the evidence lies near the border with one.
    expected_gain : float or None
        What the learner's model expects its rule to gain over the best simple policy, net of cost.
        It decides whether the rule is kept, and is not held-out evidence.
    """

    kind: str
    text: str
    headline: str
    arm: object
    near: str | None = None
    expected_gain: float | None = None

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return wrap(self.text)

    def _repr_html_(self) -> str:
        rest = self.text.removeprefix(f"{self.headline}.")
        return f"<p><strong>{escape(self.headline)}.</strong>{escape(rest)}</p>"

    def adding(self, *sentences: str) -> Verdict:
        """Return the verdict with more to say."""
        return replace(self, text=Message.of(self.text, *(" " + s for s in sentences if s)))

    def warning(self, clause: str, text: str) -> Verdict:
        """Return the verdict with a warning in its headline, and in full before the rest."""
        headline = f"{self.headline} (warning: {clause})"
        rest = self.text.removeprefix(f"{self.headline}.")
        return replace(self, headline=headline, text=f"{headline}. {text}{rest}")


def in_brief(kind: str, best: Rival) -> str:
    """Name a verdict within a sentence."""
    return best.name if kind == "one arm" else _KINDS[kind]


def cost_words(study: StudyData, costs: np.ndarray, *, percent: bool = False) -> str:
    """List the arms that cost something."""

    def amount(cost: float) -> str:
        digits = decimal(100 * cost if percent else cost)
        return digits + (" percentage point" + "s" * (digits != "1")) * percent

    pairs = zip(study.arm_names, costs, strict=True)
    return joined([f"{amount(cost)} for {name}" for name, cost in pairs if cost])


class Wording:
    """Writes a decision out. It compares nothing, so the words cannot differ from the rule.

    ``arms`` holds the value of giving everyone each arm, and ``risk`` says if baseline risk carries
    the learned rule.
    """

    def __init__(
        self,
        decision: Decision,
        arms: Sequence[Estimate],
        spending: Spending | None,
        scale: Scale,
        risk: RiskGradient | None = None,
    ):
        self._risk = risk
        self._decision, self._arms, self._spending, self._scale = decision, arms, spending, scale
        self._study = arms[0].study
        self._net = ", net of cost," if self._study.costs.any() else ""

    def verdict(self) -> Verdict:
        """Return the verdict."""
        decision = self._decision
        for_rule = {"personalize": self._personalize, "promising": self._promising}
        headline, *sentences = for_rule.get(decision.kind, self._without_rule)()
        unspent = self._spending.text if self._spending and self._spending.reason else ""
        arm = self._study.arms[decision.best.arm]
        expected = decision.evidence.expected and decision.evidence.expected.gain
        near = decision.neighbour
        verdict = Verdict(decision.kind, f"{headline}.", headline, arm, near, expected)
        border = (
            f"The evidence lies near the border with the verdict of {_KINDS[near]}." if near else ""
        )
        return verdict.adding(*sentences, border, unspent, *self._costs())

    def _by_risk(self) -> Iterator[str]:
        if (risk := self._risk) is not None:
            names = self._study.arm_names
            against = f", against {names[risk.other]}" * (len(names) > 2)
            yield (
                "The rule follows the risk of a poor outcome, as the covariates predict it: in the "
                f"model, those at {'higher' if risk.higher else 'lower'} risk gain more from "
                f"{names[risk.arm]}{against}."
            )

    def _small(self, gain: float) -> str:
        """Write a gain, with a digit even where the trial could not see one."""
        return Scale(self._scale.share, min(self._scale.error, 10 * abs(gain))).gain(gain)

    def _words(self, gain: Interval) -> str:
        return self._scale.sentence(gain.value, gain.low, gain.high, gain=True)

    def _moves(self, gain: Interval) -> str:
        verb = "lowers" if self._study.goal.lower_is_better else "raises"
        return f"{verb} {self._study.measured.words}{self._net} by {self._words(gain)}"

    def _personalize(self) -> Iterator[str]:
        decision = self._decision
        yield "Personalize"
        yield f"The rule is shown to beat {_listed([r.name for r in decision.ranked])}."
        yield f"Against the best of these, it {self._moves(decision.gains[decision.best])}."
        yield from self._by_risk()

    def _promising(self) -> Iterator[str]:
        gains = self._decision.gains
        ranked = self._decision.ranked
        unproven = [rival for rival in ranked if gains[rival].low <= 0]
        rival = next(iter(unproven or [rival for rival in ranked if rival.is_lottery] or ranked))
        yield "Promising, but not shown"
        yield (
            f"The rule may beat {rival.name}, but this trial cannot show it: the held-out "
            f"gain{self._net} is {self._words(gains[rival])}."
        )
        if unproven and (expected := self._decision.evidence.expected):
            yield (
                f"The model expects it to gain {self._small(expected.gain)} over the best simple "
                "policy, and the held-out rows show no clear loss."
            )
        yield from self._by_risk()
        if not unproven and not self._study.seems_clustered:
            yield (
                f"Against a lottery, proof takes a {OVER_LOTTERY:.0%} interval above 0, since a "
                "ranking fitted to noise too often clears the 95% one."
            )
        yield "Test the rule on new data before treating anyone by it."

    def _without_rule(self) -> Iterator[str]:
        """Give the verdict among the rivals, after any reason not to use a named method's rule."""
        decision = self._decision
        headline, *sentences = self._one_arm() if decision.kind == "one arm" else self._no_arm()
        against = list(self._against_named_rule()) if decision.evidence.named else []
        yield from [*against, f"{headline}."] if against else [headline]
        yield from sentences
        yield from self._about_the_rule()

    def _against_named_rule(self) -> Iterator[str]:
        best, method = self._decision.best, self._decision.evidence.learned.name
        gain = self._decision.gains.get(best)
        if gain is None:
            yield "Do not use this rule untested"
            yield f"The rule from {method} could not be valued on held-out rows; see the warnings."
        elif gain.value < 0:
            yield f"This rule is estimated to be worse than {best.name}"
            yield (
                f"The rule from {method} is estimated to be worse than {best.name}, by "
                f"{self._words(reversed_interval(gain))}{self._net[:-1]}. It is kept as that "
                "method's result, and is not recommended."
            )

    def _label(self, rival: Rival) -> str:
        """Call a rival by its arm alone, where every rival is one arm for everyone."""
        plain = not any(each.barred or each.is_lottery for each in self._decision.ranked)
        return self._study.arm_names[rival.arm] if plain else rival.name

    def _lead_over(self, other: Rival) -> Interval:
        decision = self._decision
        if decision.chosen is decision.best:
            return decision.gains[other]
        return gain_interval(decision.best.estimate - other.estimate)

    def _compared(self) -> str:
        ranked = self._decision.ranked
        what = "policies" if any(each.barred or each.is_lottery for each in ranked) else "arms"
        return f"the {len(ranked)} {what} compared" if len(ranked) > 2 else ""

    def _no_arm(self) -> Iterator[str]:
        best, second = self._decision.ranked[:2]
        allowance = self._compared() and f", allowing for {self._compared()}"
        yield "No arm is shown to be better"
        yield (
            f"The estimates{self._net} favour {self._label(best)} over {self._label(second)} by "
            f"{self._words(self._lead_over(second))}, which chance could explain{allowance}. That "
            "does not show that the arms are equal."
        )

    def _one_arm(self) -> Iterator[str]:
        decision = self._decision
        yield self._advice()
        if not decision.beaten:
            yield (
                "The budget allows no more."
                if self._spending
                else "The constraints allow no other."
            )
            return
        other = min(decision.beaten, key=lambda rival: rival.arm > 0)  # The control, if it can be.
        who = "doing so by lottery" if decision.best.is_lottery else "it"
        yield f"Against {self._label(other)}, {who} {self._moves(self._lead_over(other))}."
        if self._compared():
            close = [self._label(r) for r in decision.ranked[1:] if r not in decision.beaten]
            shown = _listed([self._label(rival) for rival in decision.beaten])
            but = ", and" if len(decision.ranked) == 3 else ". By this test,"
            rest = f"{but} {_listed(close)} may be as good" if close else ""
            yield f"Allowing for {self._compared()}, it is shown to beat {shown}{rest}."

    def _advice(self) -> str:
        best, names = self._decision.best, self._study.arm_names
        if not best.is_lottery:
            if best.barred:
                return "Give " + best.name.replace(" for everyone", " to everyone", 1)
            return f"Give everyone {names[best.arm]}"
        if not self._follows_lottery():
            return f"The best simple policy is {best.name}, which the rule does not follow"
        other = cast(Rival, best.otherwise)
        rest = ", and " + other.name.replace("for everyone", "to the rest", 1)
        rest = rest if len(names) > 2 or other.barred else ""
        limits = "the budget and the constraints allow" if best.barred else "the budget allows"
        return f"Give {names[best.arm]} to as many as {limits}{rest}"

    def _follows_lottery(self) -> bool:
        """Tell whether the rule gives the arms in about the best lottery's shares."""
        chosen, best = self._decision.chosen, self._decision.best
        unspent = self._spending is not None and self._spending.reason is not None
        return not unspent and np.abs(chosen.shares - best.shares).max() <= NOTABLE

    def _about_the_rule(self) -> Iterator[str]:
        """Say what the rule that is returned does, and what became of the learned one."""
        decision = self._decision
        learned = decision.evidence.learned
        if decision.best.is_lottery:
            yield from self._in_place_of_lottery()
            return
        if decision.evidence.named:
            return
        if isinstance(learned, Rival):
            beyond = ", beyond what the constraints demand" * decision.best.barred
            yield f"The trial gives no good reason to choose the arm person by person{beyond}."
        else:
            yield f"A rule that varies by person {self._why_set_aside()}, and was set aside."
        if decision.kind == "no difference":
            best = decision.best
            given = best.name if best.barred else f"everyone {self._study.arm_names[best.arm]}"
            yield (
                f"The rule gives {given} only because its estimate is the best; choose on other "
                "grounds too."
            )

    def _why_set_aside(self) -> str:
        evidence = self._decision.evidence
        if evidence.may_be_overfit():
            return "may only have fitted the target's own rows"
        if evidence.is_within_noise():
            return "was expected to gain no more than one fitted to noise might"
        if evidence.learned.estimate is None:
            return "could not be tested"
        return (
            "lost on held-out rows" if self._decision.rule_lost else "gained too little to matter"
        )

    def _in_place_of_lottery(self) -> Iterator[str]:
        decision = self._decision
        chosen, gain = decision.chosen, decision.gains.get(decision.best)
        if isinstance(chosen, Rival):
            yield f"The rule draws no lots, and gives {chosen.name}."
            return
        # The test of the ranking pools several budgets, so it may show what this rule does not.
        lack = (
            "At this budget the rule is not shown to beat a lottery, so it"
            if decision.evidence.ranking_p_value < 1 - LEVEL
            else "No ranking of people is shown to beat chance, so the rule"
        )
        pairs = zip(self._study.arm_names, chosen.shares, strict=True)
        shares = joined([f"{name} to {share:.1%}" for name, share in pairs if share])
        yield f"{lack} is only one way to stay within the budget. It gives {shares}."
        if gain is not None:
            yield f"Its gain over the lottery{self._net} is {self._words(gain)}."
            if decision.evidence.may_be_overfit():
                yield "That may hold for the target's own rows alone, to which it was fitted."
        elif not decision.evidence.named:
            yield "It could not be valued on held-out rows; see the warnings."

    def _costs(self) -> Iterator[str]:
        """Say what the costs are, and what the arms do without them."""
        study, spending = self._study, self._spending
        if spending and not spending.in_shares:
            yield (
                f"The budget is {decimal(spending.budget)} per person, at a cost of "
                f"{cost_words(study, study.budget_costs)}; costs are not taken off the outcome."
            )
        if study.costs.any():
            costs = cost_words(study, study.costs, percent=study.measured.is_share)
            effects = [
                f"{self._words(effect_interval(arm - self._arms[0]))} for {name}"
                for arm, name in zip(self._arms[1:], study.arm_names[1:], strict=True)
            ]
            yield (
                f"The cost is {costs}. Before cost, the average effect on {study.measured.words}, "
                f"against {study.arm_names[0]}, is {joined(effects)}."
            )


def _listed(names: Sequence[str]) -> str:
    """List policies, with semicolons if one has an "and" of its own. Of many, name the first."""
    if sum(map(len, names)) > _LONGEST_LIST and len(names) > 1:
        return f"{names[0]} and {len(names) - 1} more of the policies that the gains list"
    return "; ".join(names) if any(" and " in name for name in names) else joined(names)
