"""Decisions in the form that a value is linear in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from evaluation.rules import AnyRule, decide_in
from itr_core.checks import Array
from itr_core.data.study_data import StudyData

FORMS = ("augmented", "paper")


@dataclass(frozen=True)
class Policy:
    """The weight on each arm, for each row of both samples.

    A cross-fitted policy mixes the rules of its ``folds``. ``pairing`` is then what scoring each
    with its own outcome model adds on a target row, and ``final`` is what the rule that the user
    is given does on the trial's rows. Repeated cross-fitting averages one such policy from each of
    its ``splits``.
    """

    trial: Array
    target: Array
    pairing: Array | float = 0.0
    final: Array | None = None
    folds: tuple[Policy, ...] = ()
    splits: tuple[Policy, ...] = ()

    @classmethod
    def of(cls, rule: AnyRule | None, study: StudyData, form: str) -> Policy:
        """Apply a rule to the trial and, if the form needs it, the target. ``None`` is control."""
        arms = np.eye(len(study.arms))
        if rule is None:
            return cls(arms[[0] * len(study)], arms[[0] * study.n_target * on_target(study, form)])
        theirs = decide_in(rule, study, target=True) if on_target(study, form) else slice(0)
        return cls(arms[decide_in(rule, study)], arms[theirs])

    def mixing(self, shares: Array) -> Policy:
        """Give the same people the arms at random, in these shares."""
        return Policy(np.tile(shares, (len(self.trial), 1)), np.tile(shares, (len(self.target), 1)))

    def unpaired(self) -> Policy:
        """Return the same decisions, to score with an outcome model that the folds did not fit."""
        return replace(self, pairing=0.0, splits=tuple(each.unpaired() for each in self.splits))

    def everyone(self, arm: int) -> Policy:
        """Give the same people one arm."""
        return self.mixing(np.eye(self.trial.shape[1])[arm])

    @property
    def only_arm(self) -> int | None:
        """The arm that everyone gets, if there is one."""
        given = np.flatnonzero(self.trial.any(axis=0) | self.target.any(axis=0))
        return int(given[0]) if len(given) == 1 else None

    def decides_as(self, other: Policy) -> bool:
        """Tell whether both give the same arms to the target's rows, or else to the trial's."""
        side = "target" if len(self.target) else "trial"
        return np.array_equal(getattr(self, side), getattr(other, side))


def on_target(study: StudyData, form: str) -> bool:
    """Tell whether the outcome model is averaged over target rows, or over the weighted trial."""
    return form == "augmented" and not study.own_target
