"""Whether a new trial shows a fixed rule to beat every simple policy, or to lose to one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from evaluation.estimate import Estimate
from evaluation.intervals import LEVEL, Interval, gain_interval, reversed_interval
from evaluation.rivals import Rival
from evaluation.subgroups import FEWEST
from evaluation.verdict import Verdict, cost_words
from itr_core.display import Scale, joined


class Comparison(NamedTuple):
    """A rule's ``gains`` over its rivals, and what they show.

    ``thin`` holds the rivals from which it differs in too few rows to show anything, and ``worse``
    those that are shown to beat it.
    """

    gains: Mapping[Rival, Interval]
    thin: Sequence[Rival]
    worse: Sequence[Rival]

    @classmethod
    def of(cls, rule: Estimate, rivals: Sequence[Rival]) -> Comparison:
        """Compare a rule with its rivals, from the best of them down.

        To confirm it, every comparison must hold, which needs no allowance for their number. Any
        one could refute it, so those share the error (Bonferroni).
        """
        sign = rule.study.goal.sign
        ranked = sorted(rivals, key=lambda rival: -sign * rival.estimate.value)
        gaps = {rival: rule - rival.estimate for rival in ranked}
        thin = [rival for rival in ranked if _is_thin(gaps[rival])]
        level = 1 - (1 - LEVEL) / max(len(gaps), 1)
        worse = [r for r in ranked if r not in thin and gain_interval(gaps[r], level).high < 0]
        return cls({rival: gain_interval(gap) for rival, gap in gaps.items()}, thin, worse)

    def kind(self, may_confirm: bool) -> str:
        """Return the kind of verdict."""
        shown = may_confirm and bool(self.gains) and not self.unproven
        return "refuted" if self.worse else "confirmed" if shown else "not shown"

    @property
    def unproven(self) -> list[Rival]:
        """The rivals that the rule is not shown to beat."""
        return [r for r, gain in self.gains.items() if gain.low <= 0 or r in self.thin]


def _is_thin(gap: Estimate) -> bool:
    """Tell whether a difference would rest on the outcome model, for want of rows on each side."""
    weight = np.asarray(gap.terms.residual_weight)
    return bool(min(np.sum(weight > 0), np.sum(weight < 0)) < FEWEST)


def validation_verdict(
    compared: Comparison, rule: Estimate, twin: Rival | None, objection: str, scale: Scale
) -> Verdict:
    """Give the verdict. ``twin`` is any simple policy that the rule is, for these people.

    An ``objection`` says why these rows cannot confirm any rule.
    """
    study, kind = rule.study, compared.kind(not objection)
    sentences = [f"Here the rule is {twin.name}."] if twin else []
    sentences += _grounds(compared, kind, rule, scale)
    if study.costs.any():
        costs = cost_words(study, study.costs, percent=study.measured.is_share)
        sentences.append(f"Every gain is net of a cost of {costs}.")
    best = next(iter(compared.gains), twin)
    headline, arm = kind.capitalize(), best and study.arms[best.arm]
    return Verdict(kind, f"{headline}.", headline, arm).adding(objection, *sentences)


def _grounds(compared: Comparison, kind: str, rule: Estimate, scale: Scale) -> Iterator[str]:
    def words(gain: Interval) -> str:
        return scale.sentence(gain.value, gain.low, gain.high, gain=True)

    study, gains = rule.study, compared.gains
    if not gains:
        yield "No other policy is allowed, so there is nothing to compare it with."
    elif kind == "refuted":
        loss = words(reversed_interval(gains[compared.worse[0]]))
        yield f"The rule is shown to be worse than {compared.worse[0].name}, by {loss}."
    elif kind == "confirmed":
        verb, best = "lowers" if study.goal.lower_is_better else "raises", next(iter(gains))
        yield f"The rule is shown to beat {joined([rival.name for rival in gains])}."
        against = "Against the best of these" if len(gains) > 1 else "Against that"
        yield f"{against}, it {verb} {study.measured.words} by {words(gains[best])}."
    elif (rival := next(iter(compared.unproven or gains))) in compared.thin:
        yield (
            f"The rule differs from {rival.name} in too few of the trial's rows to compare them: "
            f"that takes {FEWEST} who had the rule's arm, and {FEWEST} who had the other."
        )
    else:
        yield f"The rule's gain over {rival.name} is {words(gains[rival])}."
        if gains[rival].high < 0:
            yield f"Allowing for the {len(gains)} comparisons, chance could explain that loss."
        elif compared.unproven:
            yield "Chance could explain that, which does not show that the rule has no gain."
