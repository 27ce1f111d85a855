"""Whom the trial covers: who they are, and what a narrower or a wider edge would give."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from balancing.entropy import EntropyBalancing
from evaluation.plots import BLUE, RED, panels
from itr_core.data.people import People
from itr_core.data.region import Region
from itr_core.data.study import Study, data_of
from itr_core.data.study_data import StudyData
from itr_core.data.terms import first_moments
from itr_core.errors import ResamplingWarning, warn
from itr_core.parallel import attempt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTILES = (0.0, 0.01, 0.025, 0.05, 0.1)


def covered_profile(study: StudyData) -> pd.DataFrame:
    """Return the covariates' means in the trial, the covered target, and the rest of it."""
    assert study.whole is not None and study.region is not None
    target, weight = study.whole.target_rows()
    inside = study.region.holds(target)
    groups = {
        "trial": (study.trial, study.base),
        "covered": (target, weight * inside),
        "the rest": (target, weight * ~inside),
    }
    return pd.DataFrame(
        {
            name: {term.name: share @ term.values / share.sum() for term in first_moments(sample)}
            for name, (sample, share) in groups.items()
            if share.any()
        }
    )


def coverage_path(study: StudyData) -> pd.DataFrame:
    """Return the share of the target and the effective size, for all of it and at each edge."""
    covered = study if study.region else study.covered()
    whole, region = cast(StudyData, covered.whole), cast(Region, covered.region)

    def figures(quantile: float | None) -> tuple[float, float]:
        part = (
            whole
            if quantile is None
            else whole.within(region.at(quantile, People(whole.trial, whole.base)))
        )
        return part.covered_share, EntropyBalancing(solver="fast").fit(part).effective_sample_size_

    kept = []
    for quantile in (None, *sorted({*_QUANTILES, region.quantile})):
        found = attempt(figures, quantile)
        if found.value:
            kept.append((quantile, *found.value, quantile == region.quantile))
        else:
            edge = "the whole target" if quantile is None else f"the quantile {quantile:g}"
            warn(f"The coverage plot has no point for {edge}. {found.error}", ResamplingWarning)
    return pd.DataFrame(kept, columns=["quantile", "share", "effective_size", "chosen"])


def plot_coverage(study: Study) -> Figure:
    """Plot the trade between the share of the target that is kept and the effective sample size.

    Parameters
    ----------
    study : Study
        With target rows. The edge that `Study.covered` chose, or would choose, is ringed.

    Returns
    -------
    Figure
    """
    path = coverage_path(data_of(study))
    figure, (axes,) = panels(7, 3.2)
    share, chosen = 100 * path["share"], path["chosen"]
    axes.plot(share, path["effective_size"], "o-", color=BLUE)
    ring: Any = {"markersize": 13, "markerfacecolor": "none", "color": RED, "linestyle": ""}
    axes.plot(
        share[chosen],
        path["effective_size"][chosen],
        marker="o",
        label="the covered population",
        **ring,
    )
    for x, y, quantile in zip(share, path["effective_size"], path["quantile"], strict=True):
        text = "all" if np.isnan(quantile) else f"{100 * quantile:g}%"
        axes.annotate(text, (x, y), (7, 6), textcoords="offset points", fontsize=9)
    axes.set(
        xlabel="Share of the target kept (%), by the quantile of the trial's odds",
        ylabel="Effective sample size",
    )
    axes.set(xlim=(0, 108), ylim=(0, 1.15 * path["effective_size"].max()))
    figure.legend(loc="outside upper center", frameon=False)
    return figure
