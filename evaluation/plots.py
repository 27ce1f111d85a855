"""Plots of weights, rules and studies. Each returns a Matplotlib figure, and needs no screen."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from balancing.protocol import Weighting
from evaluation.selection import Selection
from evaluation.stability import FIRM, Stability
from itr_core.checks import check_choice
from itr_core.data.columns import Column
from itr_core.data.covariates import Table
from itr_core.data.people import People
from itr_core.data.study import Study, read_samples
from itr_core.data.trial_and_target import Target
from itr_core.errors import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Distinct to colour-blind readers, and in grey print.
BLUE, ORANGE, GREY, RED = "#0b5cad", "#e08a1e", "#8a8f98", "#8b0000"
_MOST_ROWS = 40
_MOST_PANELS = 12


def arm_colour(arm: int) -> str:
    """Return the colour of an arm, by its position; the control is grey."""
    return (GREY, BLUE, ORANGE, RED, "#1b7f5c")[arm % 5]


def panels(
    width: float, height: float, rows: int = 1, columns: int = 1
) -> tuple[Figure, list[Axes]]:
    """Start a figure in the house style."""
    from evaluation.figure import ShownFigure

    figure = ShownFigure((width, height), dpi=130, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.spines[:].set_in_layout(False)  # Slow to measure, and inside the tick labels anyway.
    return figure, axes


def plain(text: object, limit: int = 36) -> str:
    """Make a user's text safe as a label: Matplotlib reads dollar signs as mathematics."""
    text = " ".join(str(text).split())
    return (text if len(text) <= limit else text[: limit - 1] + "…").replace("$", r"\$")


def _label_rows(axes: Axes, names: Any) -> np.ndarray:
    axes.set_yticks(range(len(names)), [plain(name) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    return np.arange(len(names))


def _weighting(fitted: object) -> Weighting:
    weighting = getattr(fitted, "weighting_", fitted)
    if not hasattr(weighting, "weights_"):
        raise OptionError("Pass a fitted weighting or a fitted learner.")
    return cast(Weighting, weighting)


def plot_balance(fitted: object) -> Figure:
    """Plot each term's imbalance before and after weighting, with its tolerance.

    Parameters
    ----------
    fitted : weighting or learner
        Fitted with a target. Of more than 40 terms, the least balanced are drawn.

    Returns
    -------
    Figure
    """
    table = getattr(_weighting(fitted), "balance_", None)
    if table is None:
        raise OptionError("There is no balance to plot: the fit was not given X_target.")
    worst = table[["before", "after"]].abs().max(axis=1).nlargest(_MOST_ROWS).index
    shown = table[table.index.isin(worst)]
    figure, (axes,) = panels(7, 1.5 + 0.25 * len(shown))
    rows = _label_rows(axes, shown.index)
    if "tolerance" in shown and shown["tolerance"].between(0, np.inf, "neither").any():
        limit = shown["tolerance"].replace(np.inf, 0).to_numpy()
        band: Any = {"fill": True, "color": BLUE, "alpha": 0.12, "label": "tolerance"}
        edges = np.arange(len(rows) + 1) - 0.5
        axes.stairs(limit, edges, baseline=-limit, orientation="horizontal", **band)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.hlines(rows, shown["before"], shown["after"], color=GREY, linewidth=0.8)
    axes.plot(shown["before"], rows, "o", color=ORANGE, markerfacecolor="white", label="before")
    axes.plot(shown["after"], rows, "o", color=BLUE, label="after weighting")
    axes.use_sticky_edges = False
    axes.set_xlabel("Trial mean minus target mean, in target standard deviations")
    if len(shown) < len(table):
        axes.set_title(f"The {len(shown)} least balanced of {len(table)} terms", fontsize=10)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def plot_weights(fitted: object) -> Figure:
    """Plot the share of the total weight that the heaviest trial rows carry.

    Parameters
    ----------
    fitted : weighting or learner

    Returns
    -------
    Figure
    """
    weights = np.sort(_weighting(fitted).weights_)[::-1]
    n, total = len(weights), np.r_[0, np.cumsum(weights)]
    counts = np.unique(np.r_[0, np.geomspace(1, n, 500).round()]).astype(int)
    figure, (left, right) = panels(7, 2.8, 1, 2)
    left.hist(weights * n, 30, range=(0, max(2, weights[0] * n)), color=BLUE, log=True)
    left.yaxis.set_major_formatter("{x:,.0f}")
    left.minorticks_off()
    left.set(xlabel="Weight, relative to equal weights", ylabel="Trial rows")
    right.plot([0, n], [0, 100], "--", color=GREY, label="equal weights")
    right.plot(counts, 100 * total[counts], color=BLUE, label="these weights")
    right.set(xlabel="Trial rows, heaviest first", ylabel="Total weight (%)")
    right.legend(frameon=False, loc="lower right")
    return figure


def plot_tolerance_path(path: pd.DataFrame) -> Figure:
    """Plot effective sample size against imbalance, for each feasible tolerance.

    Parameters
    ----------
    path : DataFrame
        ``EntropyBalancing.path_``, or the result of `EntropyBalancing.tolerance_path`.

    Returns
    -------
    Figure
    """
    if not isinstance(path, pd.DataFrame):
        raise OptionError("Pass the table that EntropyBalancing.tolerance_path returns.")
    solved, chosen = path[path["feasible"]], path[path["chosen"]]
    figure, (axes,) = panels(7, 3.2)
    axes.plot(solved["imbalance"], solved["effective_size"], "o-", color=BLUE)
    ring: Any = {"markersize": 13, "markerfacecolor": "none", "color": RED, "linestyle": ""}
    label = f"tuning's choice: tolerance {chosen.index[0]:g}"
    axes.plot(chosen["imbalance"], chosen["effective_size"], marker="o", label=label, **ring)
    if len(solved) < len(path):
        edge = path.index[~path["feasible"]].max()
        axes.axvspan(0, edge, color=GREY, alpha=0.2, label=f"infeasible: {edge:g} and below")
    axes.set_ylim(0, 1.15 * solved["effective_size"].max())
    axes.set(
        xlabel="Largest imbalance, in target standard deviations", ylabel="Effective sample size"
    )
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def plot_overlap(
    X: Table | Study, X_target: Target = None, *, target_weight: ArrayLike | None = None
) -> Figure:
    """Plot each covariate's distribution in the trial and in the target.

    Parameters
    ----------
    X, X_target, target_weight
        As in `EntropyBalancing.fit`. The first 12 covariates are drawn.

    Returns
    -------
    Figure
    """
    samples = read_samples(X, X_target, target_weight)
    target = samples.target_rows("plot_overlap")
    columns = samples.trial.encoding.columns[:_MOST_PANELS]
    across = min(len(columns), 4 if len(columns) > 6 else 3)
    down = -(-len(columns) // across)
    figure, axes = panels(7.5, 0.6 + 1.7 * down, down, across)
    for each, column in zip(axes, columns, strict=False):
        _overlap_panel(each, column, People(samples.trial, samples.base), target)
    for each in axes[len(columns) :]:
        each.set_visible(False)
    figure.supylabel("Share of the sample (%)", fontsize=10)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure


def _overlap_panel(axes: Axes, column: Column, trial: People, target: People) -> None:
    ours, theirs = (each.covariates.values[column.name] for each in (trial, target))
    both = np.unique(np.r_[ours, theirs])
    if column.levels is not None or len(both) <= 6:
        names = [f"{v:g}" if column.levels is None else column.levels[v] for v in both]
        ours, theirs = np.searchsorted(both, ours), np.searchsorted(both, theirs)
        edges = np.arange(len(both) + 1) - 0.5
        slant: Any = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 14 else {}
        shown = range(0, len(both), -(-len(both) // 8))
        axes.set_xticks(shown, [plain(names[k], 10) for k in shown], **slant)
    elif np.all(both % 1 == 0) and np.ptp(both) < 1000:  # Whole numbers need whole bins.
        width = np.ceil((np.ptp(both) + 1) / 20)
        edges = np.arange(both[0] - 0.5, both[-1] + width, width)
    else:
        edges = np.linspace(both[0], both[-1], 21)
    share = np.histogram(theirs, edges, weights=target.weight)[0]
    axes.stairs(100 * share, edges, fill=True, color=ORANGE, alpha=0.5, label="target")
    share = np.histogram(ours, edges, weights=trial.weight)[0]
    axes.stairs(100 * share, edges, color=BLUE, linewidth=1.5, label="trial")
    # Fixed places, even for empty labels: Matplotlib would measure every tick to find them.
    axes.set_title(plain(column.name, 22), fontsize=10, y=1)
    axes.xaxis.set_label_coords(0.5, 0)
    axes.yaxis.set_label_coords(0, 0.5)
    axes.tick_params(labelsize=8)
    axes.locator_params(axis="y", nbins=3)


def plot_selection(selection: Selection) -> Figure:
    """Plot each method's held-out value minus the winner's, split by split.

    Parameters
    ----------
    selection : Selection
        The result of `select_method`.

    Returns
    -------
    Figure
    """
    gaps = selection.values.sub(selection.values[selection.best], axis=0)
    figure, (axes,) = panels(7, 1.3 + 0.4 * gaps.shape[1])
    rows = _label_rows(axes, gaps.columns)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.plot(
        gaps.to_numpy().ravel(),
        np.tile(rows, len(gaps)),
        "o",
        color=GREY,
        alpha=0.5,
        label="one split",
    )
    axes.plot(selection.table["difference"], rows, "D", color=BLUE, label="mean")
    axes.set_xlabel(f"Held-out value minus that of {plain(selection.best)}")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def plot_stability(stability: Stability) -> Figure:
    """Plot the spread of the coefficients, and how often each recommendation holds.

    Parameters
    ----------
    stability : Stability
        The result of `bootstrap_rule`. Of more than 40 terms, the largest are drawn.

    Returns
    -------
    Figure
    """
    table = stability.table
    if table.empty:
        figure, (right,) = panels(4.5, 3)
    else:
        table = table[table.index.isin(table["fit"].abs().nlargest(_MOST_ROWS).index)]
        figure, (left, right) = panels(7.5, max(3, 1.3 + 0.25 * len(table)), 1, 2)
        rows = _label_rows(left, table.index)
        left.axvline(0, color="black", linewidth=0.8)
        label = "middle 90% of resamples"
        left.hlines(rows, table["5%"], table["95%"], color=GREY, linewidth=3, label=label)
        left.plot(table["fit"], rows, "o", color=BLUE, label="the fitted rule")
        left.set_xlabel("Normalized coefficient")
        figure.legend(loc="outside upper center", ncols=2, frameon=False)
    counted = stability.weight.to_numpy() > 0
    share = 100 * stability.weight[counted]
    right.hist(100 * stability.agreement[counted], 20, range=(0, 100), weights=share, color=BLUE)
    right.axvline(100 * FIRM, color=GREY, linestyle="--")
    right.set(xlabel="Resamples with the same decision (%)", ylabel="People (%)")
    return figure


def plot_study(results: pd.DataFrame, *, metric: str = "value_mse") -> Figure:
    """Draw the paper's boxplots: a panel per setting and sampling model, with the means marked.

    Parameters
    ----------
    results : DataFrame
        ``StudyResult.results``, or some of its rows.
    metric : {"value_mse", "regret"}, default "value_mse"

    Returns
    -------
    Figure
    """
    label = {"value_mse": "Value MSE", "regret": "Regret"}[
        check_choice("metric", metric, ["value_mse", "regret"])
    ]
    settings, models = results["setting"].unique(), results["sampling_model"].unique()
    figure, axes = panels(
        1.5 + 4 * len(models), 0.6 + 3.2 * len(settings), len(settings), len(models)
    )
    for row, setting in enumerate(settings):
        own = results[results["setting"] == setting]
        # The axis is logarithmic, except for a linear stretch that holds any exact zeros.
        floor = 10 ** np.floor(np.log10(max(own[metric].median() / 30, 1e-12)))
        for each, model in zip(axes[row * len(models) :], models, strict=False):
            groups = own[own["sampling_model"] == model].groupby("estimator", sort=False)[metric]
            _boxes(each, {name: values.dropna() for name, values in groups})
            each.set_yscale("symlog", linthresh=floor, linscale=0.4)
            each.set_ylim(
                0 if own[metric].min() < floor else floor, 1.5 * own[metric].max() + floor
            )
            each.set_title(f"Setting {plain(setting)}, {model} sampling model", fontsize=10)
        axes[row * len(models)].set_ylabel(f"{label} (log scale)")
    figure.legend(axes[0].lines[-1:], ["mean"], loc="outside upper right", frameon=False)
    return figure


def _boxes(axes: Axes, groups: dict[Any, pd.Series]) -> None:
    axes.boxplot(
        list(groups.values()),
        patch_artist=True,
        boxprops={"facecolor": "#d5e4f5"},
        medianprops={"color": "black"},
        flierprops={"markersize": 2, "markeredgecolor": GREY},
    )
    places = np.arange(1, len(groups) + 1)
    axes.plot(places, [values.mean() for values in groups.values()], "o", color=RED, zorder=3)
    axes.set_xticks(places, [plain(name) for name in groups], rotation=45, ha="right")
