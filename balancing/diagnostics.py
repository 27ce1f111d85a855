"""Figures that tell whether a set of weights can be trusted."""

from __future__ import annotations

import numpy as np
import pandas as pd

from balancing.gaps import Gaps
from itr_core.checks import Array
from itr_core.data.trial_and_target import TrialAndTarget
from itr_core.errors import EffectiveSizeWarning, OverlapWarning, listing, warn
from itr_core.message import option

POOR_OVERLAP = 0.1


def effective_sample_size(weights: Array) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def balance_table(gaps: Gaps, base: Array, weights: Array) -> pd.DataFrame:
    """Tabulate each term's means, and its standardized imbalance before and after weighting."""
    before, after = base @ gaps.matrix, weights @ gaps.matrix
    table = {
        "target": gaps.mean,
        "trial": gaps.mean + gaps.scale * before,
        "weighted": gaps.mean + gaps.scale * after,
        "before": before,
        "after": after,
    }
    return pd.DataFrame(table, index=pd.Index(gaps.names, name="term"))


def outside_range(samples: TrialAndTarget) -> tuple[float, dict[str, float]]:
    """Return the share of the target outside the trial's range on any, and on each, covariate."""
    if samples.target is None:
        return np.nan, {}
    weight = samples.target_rows().weight
    anywhere = np.zeros(len(samples.target), dtype=bool)
    shares = {}
    for column in samples.trial.encoding.columns:
        ours, theirs = samples.trial.values[column.name], samples.target.values[column.name]
        if column.levels is None:
            outside = (theirs < ours.min()) | (theirs > ours.max())
        else:
            outside = ~np.isin(theirs, ours)
        shares[column.name] = float(weight[outside].sum())
        anywhere |= outside
    return float(weight[anywhere].sum()), shares


def warn_if_poor(weights: Array, outside: float, shares: dict[str, float]) -> None:
    """Warn of poor overlap, and of a small effective sample."""
    if outside > POOR_OVERLAP:
        worst = sorted((name for name in shares if shares[name]), key=lambda name: -shares[name])
        warn(
            f"Overlap is poor: {outside:.1%} of the target lies outside the trial's range, mostly "
            f"on {listing(worst[:3])}. For those people a rule is an extrapolation.",
            OverlapWarning,
        )
    size, n = effective_sample_size(weights), len(weights)
    if size < max(0.1 * n, min(30, n / 2)):
        warn(
            f"The effective sample size is only {size:.1f} of {n} trial rows, and one row carries "
            f"{weights.max():.1%} of the weight. Results will vary much from trial to trial; "
            + option(
                "tolerance", "with a larger value", text="looser balance or a cap on the weights"
            )
            + " trades some bias for stability.",
            EffectiveSizeWarning,
        )
