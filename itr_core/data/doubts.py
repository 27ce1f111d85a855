"""Signs that a study's data are not what its design assumes."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from itr_core.checks import Array
from itr_core.data.covariates import Sample
from itr_core.data.samples import Samples
from itr_core.errors import InputWarning, listing, warn
from itr_core.linalg import column_scales
from itr_core.message import option

_UNEVEN_MISSING = 0.1  # The gap between two samples' missing shares that is worth a warning.
_FAR_BEYOND_CHANCE = 1e-4
_NOTABLE = 0.02  # The share of the arm's variance that covariates must explain, beyond chance.


def warn_of_filling(samples: Samples) -> None:
    """Say what was filled in, what that assumes, and where the two samples differ."""
    ours, theirs = samples.trial.gaps, samples.target.gaps if samples.target else {}
    if not ours and not theirs:
        return
    names = [name for name in samples.trial.encoding.names if name in ours or name in theirs]
    shares = {name: (np.mean(ours.get(name, 0)), np.mean(theirs.get(name, 0))) for name in names}
    counts = ", ".join(f"{name!r} in {ours[name].sum():,}" for name in names if name in ours)
    where = f"trial rows lack {counts}" if ours else f"the target lacks some {listing(names)}"
    warn(
        f"Missing covariates were filled in ({where}). This assumes that a value is missing for "
        "the same reasons in the trial, in the target, and when the rule is used."
        + _hidden_shift(samples),
        InputWarning,
    )
    uneven = [
        f"{name!r} in {a:.0%} of the trial and {b:.0%} of the target"
        for name, (a, b) in shares.items()
        if abs(a - b) > _UNEVEN_MISSING or (not a and b > _NOTABLE)
    ]
    if uneven:
        warn(
            f"Missingness differs between the samples: {'; '.join(uneven)}. It may not mean the "
            "same in both; compare a fit without those covariates.",
            InputWarning,
        )


def _hidden_shift(samples: Samples) -> str:
    """Name the numbers that differ between the samples where known, and so may where missing."""
    trial, target, shifted = samples.trial, samples.target, []
    for column in trial.encoding.columns if target and not samples.own_target else ():
        name, both = column.name, cast(Sample, target)
        if (
            column.levels is None
            and name in trial.gaps
            and 0.1 < np.mean(both.gaps.get(name, 0)) < 1
        ):
            ours, theirs = (each.values[name][~each.gaps[name]] for each in (trial, both))
            shifted += [name] * bool(abs(ours.mean() - theirs.mean()) > 0.2 * ours.std())
    return (
        f" The samples differ on {listing(shifted)} where it is known. No weights can correct that "
        "among those who lack it, so the intervals leave out some bias."
    ) * bool(shifted)


def warn_of_repeats(trial: Sample, strata: Array | None, arm: Array, outcome: Array) -> bool:
    """Tell, and warn, if rows repeat more than they would with the arms or outcomes shuffled."""

    def distinct(*columns: Array) -> int:
        keys = people
        for column in columns:
            keys = pd.util.hash_array(keys + pd.util.hash_array(column))
        return len(pd.unique(keys))

    n, people = len(arm), np.zeros(len(arm), dtype=np.uint64)
    for values in [*trial.values.values(), *([] if strata is None else [strata])]:
        people = pd.util.hash_array(people + pd.util.hash_array(values))
    if (kinds := distinct()) == n:
        return False
    order, blocks = np.empty(n, dtype=int), np.zeros(n) if strata is None else strata
    order[np.argsort(blocks, kind="stable")] = np.lexsort(
        (np.random.default_rng(0).random(n), blocks)
    )
    copies, by_chance = n - distinct(arm, outcome), n - distinct(arm, outcome[order])
    split, expected = distinct(arm) - kinds, distinct(arm[order]) - kinds
    if copies > 2 * by_chance + 4 * np.sqrt(by_chance) + 1:
        found = f"{copies:,} of {n:,} trial rows duplicate another row"
    elif expected - split > max(expected / 2, 3 * np.sqrt(expected)):
        found = f"{n - distinct(arm):,} of {n:,} trial rows repeat another's covariates and arm"
    else:
        return False
    warn(
        f"{found}, far more than chance would give. Rows are taken as independent, so the "
        "intervals may be too narrow. Keep one row per person, or name the person or group as "
        + option("cluster")
        + ".",
        InputWarning,
    )
    return True


def warn_if_arm_is_predictable(trial: Sample, surprise: Array, units: int) -> None:
    """Test whether covariates explain ``surprise``, each arm's indicator less its probability.

    ``units`` counts the independent rows or clusters.
    """
    design = trial.design()
    design = (design - design.mean(axis=0)) / column_scales(design)
    values, vectors = np.linalg.eigh(design.T @ design)
    kept = values > 1e-9 * max(values[-1], 1)
    surprise, rank, arms = surprise - surprise.mean(axis=0), int(kept.sum()), surprise.shape[1]
    cross = design.T @ surprise
    explained = (vectors[:, kept].T @ cross) ** 2 / values[kept, None]
    share = float(np.mean(explained.sum(axis=0) / np.sum(surprise**2, axis=0)))
    chance = chdtrc(max(rank, 1) * (arms - 1), units * share * (arms - 1))
    if chance < _FAR_BEYOND_CHANCE and share - rank / units > _NOTABLE:
        telling = trial.encoding.features[int(np.abs(cross).max(axis=1).argmax())]
        warn(
            f"The covariates predict the arm far better than chance, most of all {telling!r}. If "
            "allocation was unequal, give "
            + option("strata")
            + " or "
            + option("propensity")
            + "; if groups were randomized, "
            + option("cluster")
            + ". If the arms were not randomized, the estimates may be confounded.",
            InputWarning,
        )
