"""A rule that is to be tested as it stands: saved, typed as a condition, or a function."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evaluation.rules import common_goal, decide_in, learned_rule
from itr_core.checks import Array
from itr_core.data.arms import arm_positions, same_label
from itr_core.data.columns import Column
from itr_core.data.covariates import Sample, Table
from itr_core.data.goal import Cost, Goal
from itr_core.data.people import People
from itr_core.data.recorded import as_recorded, with_gaps
from itr_core.data.study_data import StudyData
from itr_core.errors import InputWarning, OptionError, listing, warn
from itr_core.message import either, option
from itr_core.parallel import attempt
from learners.rules.base import JUDGED_BY, BaseRule
from learners.rules.fingerprint import Fingerprint
from transfer_itr.tables.codes import has_numerals
from transfer_itr.tables.filters import Condition, gaps_in, parse_condition
from transfer_itr.tables.numbers import to_number
from transfer_itr.tables.sheet import Sheet


class CodedCondition(NamedTuple):
    """A condition's ``text``, and the ``columns`` whose value labels it may name by their codes."""

    text: str
    columns: Sequence[Column] = ()


@dataclass(frozen=True)
class TypedRule:
    """One arm, by its position, for those who meet a condition, and another for the rest."""

    condition: Condition
    then: int
    otherwise: int
    columns: Sequence[Column] = ()

    def steps(self, arms: Sequence[str]) -> list[str]:
        """Return the rule as a sentence."""
        text = self.condition.text
        return [f"Give {arms[self.then]} if {text}, and otherwise {arms[self.otherwise]}."]

    def positions(self, sample: Sample, role: str) -> Array:
        """Return each row's arm."""
        frame = as_recorded(sample).reset_index(drop=True)
        sheet = _with_codes(Sheet(role, frame), self.columns)
        holds = self.condition.holds(sheet, ".")
        if unknown := int(holds.isna().sum()):
            name, test = gaps_in(self.condition, sheet.rows(holds.isna().to_numpy()), ".")[0]
            opposite = test.replace("==", "!=", 1) if "==" in test else "is not missing"
            raise ValueError(
                f"The rule does not say what to give {unknown:,} row(s) of {role}, in which "
                f"{name!r} {test}. Add 'or {name} {test}', or 'and {name} {opposite}'."
            )
        return np.where(holds.to_numpy(bool), self.then, self.otherwise)


def _with_codes(sheet: Sheet, columns: Sequence[Column]) -> Sheet:
    """Put the codes back under the labels, so that a condition means what it does as a filter."""
    cells, labels = sheet.cells.copy(), {}
    for column in (each for each in columns if each.codes and each.name in cells):
        own = {
            code if (number := to_number(code, ".")) is None else number: level
            for code, level in column.codes
        }
        if has_numerals(own):  # A number then means the label that shows it.
            continue
        labels[column.name] = own
        # A recoding may have joined several codes, which are then one level with no code.
        shared = Counter(own.values())
        codes = {level: code for code, level in own.items() if shared[level] == 1}
        levels = cells[column.name].astype(object)
        cells[column.name] = pd.Categorical([codes.get(each, each) for each in levels])
    return replace(sheet, cells=cells, labels=labels)


@dataclass(frozen=True)
class OtherRule:
    """An arm for everyone, or a user's own function or estimator."""

    source: Any
    arm: int | None

    def steps(self, arms: Sequence[str]) -> list[str]:
        """Say what the rule is, as far as that can be known."""
        if self.arm is not None:
            return [f"Give everyone {arms[self.arm]}."]
        name = getattr(self.source, "__name__", type(self.source).__name__)
        return [f"Give the arm that {name} returns."]


FixedRule = BaseRule | TypedRule | OtherRule


def is_condition(text: str) -> bool:
    """Tell a condition from an arm's label."""
    return bool(re.search(r"[<>=]|\s(in|is)[\s(]", text, re.IGNORECASE))


def read_fixed(rule: Any, study: StudyData, then: object, otherwise: object) -> FixedRule:
    """Tell what kind of rule this is, and check that it speaks of the study's arms."""
    rule, columns = rule if isinstance(rule, CodedCondition) else (rule, ())
    if isinstance(rule, str) and is_condition(rule) and rule not in study.arms:
        return replace(_typed(rule, study, then, otherwise), columns=columns)
    if then is not None or otherwise is not None:
        raise OptionError(
            option("then") + " and " + option("otherwise") + " are for a rule typed as a condition."
        )
    if (own := learned_rule(rule)) is not None:
        return _printable(own, study)
    is_arm = isinstance(rule, str | Real | np.bool_)
    return OtherRule(rule, int(decide_in(rule, study)[0]) if is_arm else None)


def _printable(rule: BaseRule, study: StudyData) -> BaseRule:
    """Return a copy whose printed steps have enough digits to give these people their arms."""
    arms_in(rule, study)
    samples = [
        People(rule.needed.read(table_for(sample), role, rule.layout), weight)
        for (sample, weight), role in zip(
            study.everyone(), ["the new trial", "the target"], strict=False
        )
    ]
    return copy(rule).checked_on(samples)


def _typed(text: str, study: StudyData, then: object, otherwise: object) -> TypedRule:
    condition = parse_condition(text, "The rule")
    assert condition is not None
    if then is None and len(study.arms) > 2:
        raise OptionError(
            f"The trial has the arms {listing(study.arms)}. Name the one for those who meet the "
            "condition as " + option("then") + "."
        )
    given = {"then": then, "otherwise": otherwise}
    arms = {
        name: arm_positions([arm], study.arms, option(name))[0]
        for name, arm in given.items()
        if arm is not None
    }
    first = arms.get("then", int(arms.get("otherwise") != 1))
    second = arms.get("otherwise", int(first == 0 and len(study.arms) == 2))
    if first == second:
        raise OptionError(
            f"The rule gives {study.arms[first]!r} either way. Name another arm as "
            + option("otherwise")
            + "."
        )
    return TypedRule(condition, first, second)


def positions(rule: FixedRule, study: StudyData, *, target: bool = False) -> Array:
    """Return the position among the study's arms of what a rule gives each row of one sample."""
    sample = study.target_rows().covariates if target else study.trial
    if isinstance(rule, TypedRule):
        return rule.positions(sample, "the target" if target else "the trial")
    if isinstance(rule, OtherRule):
        return decide_in(rule.source, study, target=target)
    return arms_in(rule, study)[rule.choose(table_for(sample))]


def arms_in(rule: BaseRule, study: StudyData) -> Array:
    """Return where each of a rule's arms stands among the study's."""
    if len(study.arms) == 2 and list(rule.arms) in ([], [0, 1]):  # Just control and treatment.
        if same_label(study.arms[0], 1) and same_label(study.arms[1], 0):
            raise OptionError(
                "The rule's control is 0 and its treatment 1, but this trial's control is 1. If "
                "the codes mean the same in both, remove "
                + option("control")
                + " and "
                + option("treated")
                + ". If they are swapped, recode this trial's arms."
            )
        return np.arange(2)
    found = [k for arm in rule.arms for k, own in enumerate(study.arms) if same_label(arm, own)]
    if len(found) != len(rule.arms) or len(found) != len(study.arms):
        keep = " Keep two with " + option("treated") + " and " + option("control") + "."
        raise OptionError(
            f"The rule chooses among {listing(rule.arms or (0, 1))}, but the trial has "
            f"{listing(study.arms)}."
            + (keep if len(rule.arms) <= 2 < len(study.arms) else " Give the arms the same labels.")
        )
    if found[0] and (study.goal.cost or study.goal.budgeted):
        raise OptionError(
            f"The rule's costs are against {rule.arms[0]!r}. Name that arm as "
            + option("control")
            + "."
        )
    return np.array(found)


def matched_arms(rule: FixedRule, study: StudyData) -> str:
    """Say which arms a rule's 0 and 1 are taken for, if the trial has other labels."""
    if not isinstance(rule, BaseRule) or list(rule.arms) not in ([], [0, 1]):
        return ""
    if list(study.arms) == [0, 1]:
        return ""
    return "The rule's control is taken to be {}, and its treatment {}.".format(*study.arm_names)


def goal_for(
    rule: object, study: StudyData, lower_is_better: bool | None, cost: Cost | None
) -> tuple[Goal, str]:
    """Return what to judge a rule by and, if it was learned, a sentence on the direction.

    A rule keeps its direction but not its outcome, which a new trial may code the other way.
    """
    stated = common_goal(study, lower_is_better=lower_is_better).lower_is_better
    goal, own = common_goal(None, rules=[rule], cost=cost), learned_rule(rule)
    inherited = goal.lower_is_better and not stated and lower_is_better is None
    if inherited and study.measured.is_event_free:
        raise OptionError(
            f"The rule was learned to lower its outcome, but here that is {study.measured.words}, "
            "which is seldom meant to fall. Say which is better, with "
            + either("lower_is_better=False or True", "--higher-is-better or --lower-is-better")
            + "."
        )
    lower = stated or inherited
    measure = study.measured.towards(-1 if lower else 1).words
    aim = f"to {'lower' if lower else 'raise'} {measure}"
    words = (
        f"The goal is {aim}, in the direction that the rule was learned with."
        if lower == goal.lower_is_better
        else f"The goal is {aim}, although the rule was learned with the other direction."
    )
    if (learned_on := ((own and own.verdict) or "").partition(JUDGED_BY)[2]) not in ("", measure):
        words += f" That is not the measure that it was learned on, which is {learned_on}."
    return replace(goal, lower_is_better=lower), words if own and own.goal else ""


def check_allocation(rule: FixedRule, study: StudyData) -> None:
    """Refuse to assume an even allocation for a rule whose own trial had none."""
    known = isinstance(rule, BaseRule) and rule.trained_on and rule.trained_on.own_propensities
    if known and study.design.probability is None:
        raise OptionError(
            "The rule was learned with a probability of treatment per row. Give the new trial's "
            "as Study(propensity=), even if it is the same for all."
        )


def table_for(sample: Sample) -> Table:
    """Return the rows as a rule from another trial needs them, to fill any gaps its own way."""
    frame = with_gaps(sample)
    if not sample.encoding.named:
        return frame.to_numpy()
    raw = as_recorded(sample)
    return pd.concat([frame, raw.drop(columns=list(frame), errors="ignore")], axis=1)


def was_learned_here(rule: FixedRule, study: StudyData) -> bool:
    """Tell, and warn, if the trial's rows look like those that the rule was learned from."""
    if not isinstance(rule, BaseRule) or rule.trained_on is None:
        return False
    if (sample := attempt(rule.read, table_for(study.trial)).value) is None:
        warn(
            "Whether the rule was learned from these rows could not be checked: that needs "
            f"{listing(rule.columns, 20)} among the " + either("covariates", "--covariates") + ", "
            "with the same levels and no new gaps.",
            InputWarning,
        )
        return False
    if seen := rule.trained_on.overlaps(Fingerprint.of(sample, study.measured.recorded)):
        warn(
            "The rule was learned from these rows, or from many of them, so its value here is "
            "optimistic. Test it on people whom it has not seen.",
            InputWarning,
        )
    return seen


def covered_by(rule: FixedRule, study: StudyData) -> tuple[StudyData, str]:
    """Keep the people for whom a rule was learned, and say so, if they were not everyone."""
    if not isinstance(rule, BaseRule) or rule.region is None:
        return study, ""
    if study.target is None:
        raise OptionError(
            "The rule is only for the people whom its own trial covered, and a summary cannot say "
            "who those are. Give the target's rows, or no target."
        )
    inside, people = rule.covers(table_for(study.target)), study.target_rows()
    if inside.all():
        return study, ""
    if np.count_nonzero(inside) < 2:
        raise ValueError(
            "No one here lies in the region that the rule was learned for. Check the covariates' "
            "units and coding."
        )
    rows, who = np.flatnonzero(inside), "trial" if study.own_target else "target"
    return study.rows(rows) if study.own_target else study.with_target(rows), (
        f"This is for the {people.weight @ inside:.0%} of the {who} who lie in the region that the "
        "rule was learned for."
    )
