"""Signs that a study's data are not what its design assumes."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from itr_core.checks import Array
from itr_core.data.covariates import Sample
from itr_core.data.order import group_ranks, refined
from itr_core.data.trial_and_target import TrialAndTarget
from itr_core.errors import InputWarning, listing, warn
from itr_core.linalg import column_scales
from itr_core.message import option

_UNEVEN_MISSING = 0.1  # The gap between two samples' missing shares that is worth a warning.
# In standard deviations: a shift that counts even where chance might explain it, and the least part
# of one that gaps must hide.
_SHIFT, _HIDDEN = 0.2, 0.02
_FAR_BEYOND_CHANCE = 1e-4
_NOTABLE = 0.02  # The share of the arm's variance that covariates must explain, beyond chance.


def warn_of_filling(samples: TrialAndTarget) -> None:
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


def _hidden_shift(samples: TrialAndTarget) -> str:
    shifted = shifted_with_gaps(samples)
    return (
        f" The samples differ on {listing(shifted)} where it is known. No weights can correct that "
        "among those who lack it, so the intervals leave out some bias."
    ) * bool(shifted)


def shifted_with_gaps(samples: TrialAndTarget) -> list[str]:
    """Name the covariates that differ between the samples where known, and so may where missing.

    The weights cannot see that part, which is the shift times the target's share with a gap.
    """
    if samples.target is None or samples.own_target:
        return []
    (trial, base), (target, weight) = samples.everyone()
    shifted = []
    for column in (each for each in trial.encoding.columns if each.name in target.gaps):
        name = column.name
        ours = base * ~trial.gaps.get(name, np.zeros(len(trial), bool))
        theirs = weight * ~target.gaps[name]
        if not ours.any() or not theirs.any():
            shifted.append(name)  # Nothing shows how the samples compare on it.
            continue
        tables = [
            np.eye(len(column.levels))[each.values[name]] if column.levels else each.values[name]
            for each in (trial, target)
        ]
        mean, other = (w @ t / w.sum() for w, t in zip((ours, theirs), tables, strict=True))
        spread = np.sqrt(ours @ (tables[0] - mean) ** 2 / ours.sum())
        shift = np.max(np.abs(other - mean) / np.where(spread > 0, spread, np.inf))
        chance = np.sqrt(sum(w @ w / w.sum() ** 2 for w in (ours, theirs)))
        if shift > min(_SHIFT, 3 * chance) and shift * (1 - theirs.sum()) > _HIDDEN:
            shifted.append(name)
    return shifted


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
    # Sorted first, so that the shuffle does not depend on the order of the rows.
    ranks = refined(trial.content_ranks(trial), arm, outcome)
    blocks = np.zeros(n) if strata is None else refined(group_ranks(ranks, strata), strata)
    order, rows = np.empty(n, dtype=int), np.lexsort((ranks, blocks))
    order[rows] = rows[np.lexsort((np.random.default_rng(0).random(n), blocks[rows]))]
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


def warn_if_arm_is_predictable(trial: Sample, residual: Array, units: int) -> None:
    """Test whether covariates explain ``residual``, each arm's indicator less its probability.

    ``units`` counts the independent rows or clusters.
    """
    design = trial.design()
    design = (design - design.mean(axis=0)) / column_scales(design)
    values, vectors = np.linalg.eigh(design.T @ design)
    kept = values > 1e-9 * max(values[-1], 1)
    residual, rank, arms = residual - residual.mean(axis=0), int(kept.sum()), residual.shape[1]
    cross = design.T @ residual
    explained = (vectors[:, kept].T @ cross) ** 2 / values[kept, None]
    share = float(np.mean(explained.sum(axis=0) / np.sum(residual**2, axis=0)))
    chance = chdtrc(max(rank, 1) * (arms - 1), units * share * (arms - 1))
    if chance < _FAR_BEYOND_CHANCE and share - rank / units > _NOTABLE:
        strongest = trial.encoding.features[int(np.abs(cross).max(axis=1).argmax())]
        warn(
            f"The covariates predict the arm far better than chance, most of all {strongest!r}. If "
            "allocation was unequal, give "
            + option("strata")
            + " or "
            + option("propensity")
            + "; if groups were randomized, "
            + option("cluster")
            + ". If the arms were not randomized, the estimates may be confounded.",
            InputWarning,
        )
