"""The parts of an outcome, each in its own units: a benefit and a harm, or one cause and all."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from evaluation.estimate import Estimate
from evaluation.intervals import (
    Interval,
    effect_interval,
    reversed_interval,
    value_interval,
    warn_of_few_events,
)
from evaluation.policy import Policy
from evaluation.scoring import Scorer
from itr_core.data.outcome import OutcomePart
from itr_core.display import Scale

RULE = "rule"
_ENDS = ("", "_low", "_high")


class Conflict(NamedTuple):
    """A part that favours another arm than the one that it guards: in brief, and in full."""

    clause: str
    text: str


@dataclass(frozen=True, eq=False, repr=False)
class Components:
    """A ``table`` of the ``parts``, with a row per arm and one for the rule.

    Each part has its mean with ``_low`` and ``_high``, and the same of its ``_effect`` against the
    control. ``scales`` say how to write each.
    """

    table: pd.DataFrame
    parts: Mapping[str, OutcomePart]
    scales: Mapping[str, Scale]
    conflicts: list[Conflict]


def components_of(scorer: Scorer, rule: Policy, value: Estimate | None) -> Components | None:
    """Estimate each part under each arm, and under a ``rule`` whose own ``value`` is known."""
    study = scorer.study
    if not (parts := study.measured.parts):
        return None
    columns, scales, estimates = dict[str, list[float]](), {}, {}
    for name, part in parts.items():
        own, under_rule = scorer, value
        if part.outcome is not None:
            own = scorer.measuring(part.outcome)
            under_rule = value and own.estimate(rule.unpaired())
            warn_of_few_events(own.study, f" ({part.words})")
        rows = estimates[name] = [*own.arms, *filter(None, [under_rule])]
        effects = [_effect(each - own.arms[0], part) for each in rows]
        for suffix, found in ("", [_mean(each, part) for each in rows]), ("_effect", effects):
            for end, field in zip(_ENDS, ("value", "low", "high"), strict=True):
                columns[name + suffix + end] = [getattr(each, field) for each in found]
        error = min(each.std_error for each in effects[1 : len(study.arms)])
        scales[name] = Scale(own.study.measured.is_share, error)
    index = pd.Index([*study.arms, RULE], dtype=object, name="arm")
    table = pd.DataFrame(columns).reindex(range(len(index))).set_axis(index)
    return Components(table, parts, scales, list(_conflicts(table, parts, estimates, scales)))


def _mean(estimate: Estimate, part: OutcomePart) -> Interval:
    found = value_interval(estimate.before_cost())
    if (top := part.ceiling) is None:
        return found
    return Interval(top - found.value, found.std_error, top - found.high, top - found.low)


def _effect(difference: Estimate, part: OutcomePart) -> Interval:
    found = effect_interval(difference)
    return found if part.ceiling is None else reversed_interval(found)


def _conflicts(
    table: pd.DataFrame,
    parts: Mapping[str, OutcomePart],
    estimates: Mapping[str, list[Estimate]],
    scales: Mapping[str, Scale],
) -> Iterator[Conflict]:
    """Find an arm that does better on a guard than the rule, or else than the best arm."""
    for name, part in parts.items():
        if (guarded := part.guards) is None:
            continue
        own, other = (parts[each].sign * table[each].to_numpy() for each in (name, guarded))
        names = [*estimates[name][0].study.arm_names, "the rule"]
        # A rule that is one arm goes by its name.
        rule = int(np.argmax(np.isclose(own[-1], own, rtol=1e-9, atol=0, equal_nan=True)))
        pairs = (
            (k, j)
            for k in (rule, int(np.argmax(other[:-1])))
            for j in np.argsort(-own[:-1], kind="stable").tolist()
            if own[j] > own[k]
        )
        for k, safer in pairs:
            lead = _effect(estimates[name][safer] - estimates[name][k], part)
            lead = lead if lead.value > 0 else reversed_interval(lead)
            size = scales[name].sentence(lead.value, lead.low, lead.high, gain=True)
            clause = f"{part.brief} favours {names[safer]}" + f" over {names[k]}" * (k != rule)
            if other[safer] < other[k]:
                text = (
                    f"{parts[guarded].words} favours {names[k]}, but {part.words} favours "
                    f"{names[safer]} over it, by {size}. Each event can rule the other out"
                )
            elif k == rule and lead.low > 0:  # A cost, a harm or a limit has outweighed it.
                text = (
                    f"{part.words} favours {names[safer]} over {names[k]}, by {size}. That is not "
                    "the measure that the advice goes by"
                )
            else:
                continue
            yield Conflict(clause, f"Warning: {text}, so weigh both.")
            break
