"""What a rule does with its budget, and why it leaves any."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evaluation.decision import Decision
from evaluation.rivals import Rival
from itr_core.display import decimal

NOTABLE = 0.03  # Of the budget. A cut between neighbouring people leaves less than this.
_REASONS = {
    "constraints": "The constraints allow no more; loosening them would spend it.",
    "ties": (
        "The rule cannot part people who look alike to it, and the next group does not fit. A "
        "lottery among the rest would spend it, as could a rule with finer covariates or cuts."
    ),
    "no gain": "Spending more is not estimated to help.",
    "unknown": (
        "Either the learner expects no one else to gain, or the next group of people who look "
        "alike to the rule does not fit. A lottery among the rest would spend it."
    ),
}


@dataclass(frozen=True)
class Spending:
    """What the recommended rule spends.

    Attributes
    ----------
    budget, spent, unspent : float
        Shares of the target if ``in_shares``, and otherwise mean costs per person.
    in_shares : bool
    reason : {"constraints", "ties", "no gain", "unknown"} or None
        Why over 3% of the budget is left, if it is.
    text : str
    """

    budget: float
    spent: float
    in_shares: bool
    reason: str | None

    @property
    def unspent(self) -> float:
        """What is left of the budget."""
        return max(self.budget - self.spent, 0.0)

    @property
    def text(self) -> str:
        """How much is spent, and what would spend the rest."""
        spent, budget, left = map(self._amount, (self.spent, self.budget, self.unspent))
        if self.in_shares:
            text = f"The rule treats {spent if self.spent else 'no one'}, of the {budget} allowed"
        else:
            text = f"The rule spends {spent} per person, of the {budget} allowed"
        if self.reason is None:
            return text + "."
        return f"{text}, which leaves {left} unspent. {_REASONS[self.reason]}"

    def _amount(self, amount: float) -> str:
        return f"{amount:.1%}" if self.in_shares else decimal(round(amount, 12), 4)


def spending_of(
    decision: Decision, simple: Sequence[Rival], budget: float, wanted: float | None
) -> Spending:
    """Describe the chosen rule's spending; ``wanted`` is the learner's with no limit, if known."""
    study = decision.best.estimate.study
    costs = study.budget_costs
    spent = float(decision.chosen.shares @ costs)
    slack = NOTABLE * (budget - costs.min()) + 1e-9 * np.abs(costs).max()
    most = max(rival.shares @ costs for rival in simple)
    if spent >= min(budget, costs.max()) - slack:
        reason = None
    else:
        reason = _reason(
            decision, spent >= most - slack, None if wanted is None else wanted > budget
        )
    return Spending(budget, spent, study.budget_in_shares, reason)


def _reason(decision: Decision, at_the_limit: bool, wants_more: bool | None) -> str:
    chosen = decision.chosen
    if at_the_limit:
        return "constraints"
    if chosen is decision.best:
        return "no gain"
    if wants_more is None:
        return "unknown"
    return "ties" if wants_more else "no gain"
