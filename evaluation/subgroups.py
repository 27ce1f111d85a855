"""The effect in each subgroup of the target, and tests of whether it differs between them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from evaluation.estimate import Estimate, Group, covariance
from evaluation.grouping import Partition
from evaluation.intervals import LEVEL, Interval, effect_interval, t_interval
from evaluation.scoring import Scorer
from itr_core.checks import Array

FEWEST = 5  # Rows of each arm, below which a group has no estimate.
_FEWEST_UNITS = 2.5  # The same for independent units, as uneven weights and clusters leave them.
_COLUMNS = (
    "covariate group arm people effect low high p_value p_adjusted std_error share specified note "
    "arm_people control_people arm_events control_events"
)
_TESTS = "covariate arm groups p_value p_adjusted difference std_error specified"


class SubgroupTables(NamedTuple):
    """A row per group and arm, and a row per test of interaction."""

    groups: pd.DataFrame
    tests: pd.DataFrame


def subgroup_tables(scorer: Scorer, partitions: Iterable[Partition]) -> SubgroupTables:
    """Estimate each arm's effect in each group, with the groups that were specified first."""
    study, rows, tests = scorer.study, [], list[dict[str, Any]]()
    contrasts = {arm: scorer.contrast(arm) for arm in range(1, len(study.arms))}
    for partition in sorted(partitions, key=lambda each: not each.specified):
        for arm, contrast in contrasts.items():
            names = {"covariate": partition.covariate, "arm": study.arms[arm]}
            names["specified"], found = partition.specified, []
            for position, label in enumerate(partition.labels):
                group = partition.group(position)
                row = names | {"group": label, "test": len(tests)} | _counts(scorer, group, arm)
                row["note"] = why_too_small(scorer, group, arm)
                if not row["note"]:
                    estimate = contrast.restricted(group)
                    found.append((estimate, interval := effect_interval(estimate)))
                    row |= interval._asdict() | {"effect": interval.value}
                rows.append(row)
            tests.append(names | {"groups": len(found)} | _interaction(found))
    table = pd.DataFrame(tests, columns=_TESTS.split())
    table["p_adjusted"] = _holm(table["p_value"].to_numpy(float))
    groups = pd.DataFrame(rows, columns=[*_COLUMNS.split(), "test"])
    for name in "p_value", "p_adjusted":
        groups[name] = table[name].to_numpy()[groups["test"].to_numpy(int)]
    unused = ["test", *["arm_events", "control_events"] * (study.measured.events is None)]
    return SubgroupTables(groups.drop(columns=unused), table)


def _counts(scorer: Scorer, group: Group, arm: int) -> dict[str, Any]:
    study, counts = scorer.study, {}
    for role, position in ("arm", arm), ("control", 0):
        rows = group.trial & (study.arm == position)
        counts[f"{role}_people"] = int(rows.sum())
        if (events := study.measured.events) is not None:
            counts[f"{role}_events"] = int(events[rows].sum())
    people = counts["arm_people"] + counts["control_people"]
    return counts | {"people": people, "share": scorer.share_of(group)}


def why_too_small(scorer: Scorer, group: Group, arm: int) -> str:
    """Say why a group has no estimate of an arm's effect, if it has none."""
    study = scorer.study
    if not scorer.share_of(group):
        return "no one in the target"
    sides = [group.trial & (study.arm == each) for each in (0, arm)]
    if min(rows.sum() for rows in sides) < FEWEST:
        return f"too small: under {FEWEST} rows in an arm"
    if min(map(scorer.sampling.effective_units, sides)) < _FEWEST_UNITS:
        few = "clusters" if study.design.cluster is not None else "rows"
        return f"too small: too few {few} carry the weight"
    return ""


def _interaction(found: Sequence[tuple[Estimate, Interval]]) -> dict[str, float]:
    """Test that some groups' effects are equal, by Wald's statistic.

    Its distribution allows for noisy variances, as in Welch's analysis of variance and, with
    clusters, Hotelling's test.
    """
    if (count := len(found)) < 2:
        return {}
    estimates, effects = [each for each, _ in found], np.array([each.value for _, each in found])
    degrees = np.array([min(each.spread.degrees, 1e9) for each in estimates])
    variance = covariance(estimates)
    # With few events an interval is wider than its standard error implies, and so is the test.
    widths = np.array([each.high - each.low for _, each in found])
    plain = np.array([2 * t_interval(0, each.spread, LEVEL).high for each in estimates])
    variance += np.diag(variance.diagonal() * ((widths / plain.clip(1e-300)) ** 2 - 1).clip(0))
    if not variance.diagonal().all():
        return {}
    contrasts, free = np.diff(np.eye(count), axis=0), count - 1
    gaps, spread = contrasts @ effects, contrasts @ variance @ contrasts.T
    wald = float(gaps @ np.linalg.pinv(spread, hermitian=True) @ gaps)
    precision = 1 / variance.diagonal()
    noise = np.sum((1 - precision / precision.sum()) ** 2 / degrees) / (count**2 - 1)
    p_value = fdtrc(free, 1 / (3 * noise), wald / free / (1 + 2 * (count - 2) * noise))
    if units := estimates[0].study.design.n_clusters:
        left = units - free
        between = fdtrc(free, left, wald * left / (free * (units - 1))) if left > 0 else np.nan
        p_value = np.maximum(p_value, between)
    pair = {"difference": gaps[0], "std_error": np.sqrt(spread[0, 0])} if count == 2 else {}
    return {"p_value": float(p_value)} | pair


def _holm(p_values: Array) -> Array:
    """Allow for the number of tests, by Holm's method."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)
