"""Checks of the adjusted average effect: against its own subgroups, and the trial's plain one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from balancing.weighting import UniformWeights
from evaluation.estimate import Estimate
from evaluation.grouping import Partition
from evaluation.intervals import LEVEL, t_interval
from evaluation.scoring import Scorer
from itr_core.checks import Array
from itr_core.display import Scale
from itr_core.errors import EffectiveSizeWarning, OverlapWarning, recording, warn
from itr_core.message import option

_WIDER = 1.5  # Times the plain standard error. Adjusting should only narrow it.
# From this many strata on, they are more likely a sample of sites than all that there are. They
# matter where their design effect on a mean is above the second.
_MANY_STRATA, _SITES_DIFFER = 20, 1.25
_ALIKE = 0.01  # Shares that differ by no more cannot move an average by much.


class _Discrepancy(NamedTuple):
    """An arm's average effect over some groups, and its ``size``: the gap in standard errors."""

    size: float
    partition: Partition
    arm: int
    average: float


def check_adjustment(
    scorer: Scorer, partitions: Iterable[Partition], observed: pd.DataFrame, scale: Scale
) -> str:
    """Warn of an adjustment that has gone wrong, and return any sentence for the verdict.

    ``observed`` holds the trial's own effects, without covariates.
    """
    study = scorer.study
    if study.own_target:
        _warn_if_wider(scorer, observed)
        return ""
    if study.design.strata is not None or study.design.cluster is not None:
        with recording(mute=True):  # Leave out the weights, which widen an interval by right.
            unweighted = Scorer.fit(study, UniformWeights(), scorer.nuisance, "paper")
        _warn_if_wider(unweighted, observed)
        _warn_if_sites_differ(scorer)
    if scorer.predicted is not None and _warn_of_unbalanced_groups(scorer, partitions, scale):
        return "The subgroups contradict the average effect, so these figures may be biased."
    return ""


def _warn_if_wider(scorer: Scorer, observed: pd.DataFrame) -> None:
    """Spot an outcome model, which knows no pairs, fitting them by a cluster's covariate."""
    control, *others = scorer.arms
    errors = np.array([(other - control).spread.std_error for other in others])
    if (errors > _WIDER * observed["std_error"].to_numpy()).all() and observed["std_error"].all():
        warn(
            "Adjusting for the covariates has made the effect much less precise than the trial's "
            "own, and the verdict rests on the adjusted one. Leave out any covariate that whole "
            "clusters share, or that the matching has already allowed for.",
            EffectiveSizeWarning,
        )


def _warn_if_sites_differ(scorer: Scorer) -> None:
    """Spot many strata whose outcomes differ, which a target of other sites would not share."""
    design, (control, *others) = scorer.sampling.study.design, scorer.arms
    if (blocks := design.blocks) is None or design.cluster is not None:
        return
    sizes = np.unique(blocks, return_counts=True)[1]
    if len(sizes) < _MANY_STRATA or sizes.mean() <= len(scorer.arms):
        return
    # The sum over the arms holds a stratum's own level whole, and a contrast its own effect.
    figures = {"Outcomes": [reduce(add, others, control)], "Effects": [e - control for e in others]}
    for what, estimates in figures.items():
        if any(_differ(blocks, np.asarray(e.terms.trial), len(estimates)) for e in estimates):
            warn(
                f"{what} seem to differ between the strata, and the intervals take those as "
                "fixed. If they are sites and the target has others, the figures are less certain "
                "than they say. Give the strata as " + option("cluster") + " too.",
                EffectiveSizeWarning,
            )
            return


def _differ(blocks: Array, influence: Array, tests: int) -> bool:
    """Tell whether the blocks' design effect matters, and is more than chance would give."""
    if not (variances := np.bincount(blocks, influence**2)).any():
        return False
    degrees = variances.sum() ** 2 / (variances @ variances)
    effect = np.sum(np.bincount(blocks, influence) ** 2) / variances.sum()
    return bool(effect > max(_SITES_DIFFER, chdtri(degrees, (1 - LEVEL) / 2 / tests) / degrees))


def _warn_of_unbalanced_groups(
    scorer: Scorer, partitions: Iterable[Partition], scale: Scale
) -> bool:
    """Warn if a covariate's groups average to another effect than the whole target's.

    The weights match moments, so a group may still have the wrong share. That biases the average
    only where the outcome model misses the group's effect too, which is what this finds.
    """
    if (worst := max(_conflicts(scorer, partitions), key=lambda c: c.size, default=None)) is None:
        return False
    name, shares = worst.partition.covariate, _shares(scorer, worst.partition)
    ours, theirs = shares[:, group := int(np.argmax(np.abs(shares[0] - shares[1])))]
    warn(
        f"The target's effects and values may be biased. Those with {name} "
        f"{worst.partition.labels[group]} are {theirs:.1%} of the target but {ours:.1%} of the "
        f"weighted trial, and the outcome model does not make up for it: averaged over the groups "
        f"of {name}, the effect of {scorer.study.arm_names[worst.arm]} is "
        f"{scale.gain(worst.average)}. A yes/no covariate for that group would have the weights "
        "balance it. Where the samples differ much in shape, it may take several.",
        OverlapWarning,
    )
    return True


def _shares(scorer: Scorer, partition: Partition) -> Array:
    """Return each group's share of the weighted trial, above its share of the target."""
    count = len(partition.labels)
    ours = np.bincount(partition.trial, scorer.weights.values, count)
    return np.array([ours, np.bincount(partition.target, scorer.averaged_over.weight, count)])


def _conflicts(scorer: Scorer, partitions: Iterable[Partition]) -> Iterator[_Discrepancy]:
    """Yield the gaps that exceed the effect's standard error, and that chance cannot explain."""
    uneven = [each for each in partitions if np.ptp(_shares(scorer, each), axis=0).max() > _ALIKE]
    arms = range(1, len(scorer.study.arms))
    level = 1 - (1 - LEVEL) / max(len(uneven) * len(arms), 1)
    for arm in arms:
        policy, whole = scorer.against_control(arm), scorer.contrast(arm)
        for partition in uneven:
            shares = _shares(scorer, partition)[1]
            groups = [(shares[k], partition.group(k)) for k in np.flatnonzero(shares).tolist()]
            gap = sum(share * scorer.value(policy, group) for share, group in groups) - whole.value
            if abs(gap) <= whole.spread.std_error:
                continue
            average: Estimate = reduce(add, (s * whole.restricted(group) for s, group in groups))
            interval = t_interval(gap, (average - whole).spread, level)
            if interval.low * interval.high > 0:
                size = abs(gap) / whole.spread.std_error
                yield _Discrepancy(size, partition, arm, average.before_cost().value)
