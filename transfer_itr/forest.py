"""The pictures of who benefits: the forest plot, and the effect by quarter of its prediction."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from evaluation.grouping import RISK
from evaluation.plots import BLUE, GREY, panels, plain
from itr_core.display import p_words
from transfer_itr.result import Analysis, Words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ESTIMATE_ROOM = 24  # Characters; longer figures are set smaller.
_MOST_LINES = 46  # What fits on a page.
_LINE, _WIDTH = 0.19, 8.6  # Inches.
# Across the figure: the two arms' counts, the axes' edges, the estimate, and the two p-values.
_COUNTS, _LEFT, _RIGHT, _ESTIMATE, _TESTS = (0.31, 0.425), 0.445, 0.665, 0.845, (0.905, 0.995)


class _ForestLine(NamedTuple):
    """A line of the forest plot: a heading with its tests, or a group with its figures."""

    label: str
    row: Any = None
    heading: bool = False


def drawn_covariates(table: pd.DataFrame) -> list[str]:
    """Return the covariates that fit on a page, chosen without regard to their results."""
    one_arm = table[table["arm"] == table["arm"].iloc[0]]
    sizes = one_arm.groupby("covariate", sort=False).size() + 1
    specified = set(one_arm.loc[one_arm["specified"], "covariate"])
    chosen, room = set(), _MOST_LINES
    for name in sorted(sizes.index, key=lambda name: (name not in specified, name != RISK)):
        if sizes[name] <= room:
            chosen.add(name)
            room -= sizes[name]
    return [name for name in sizes.index if name in chosen]


def _has_events(analysis: Analysis) -> bool:
    return analysis.study_data.measured.events is not None


def _lines(analysis: Analysis, arm: int) -> Iterator[_ForestLine]:
    table, label = analysis.subgroups, analysis.study_data.arms[arm]
    overall = analysis.effects.loc["target"].iloc[arm - 1].to_dict()
    for role, position in ("arm", arm), ("control", 0):
        counts = analysis.trial.iloc[position][["people", *["events"] * _has_events(analysis)]]
        overall |= {f"{role}_{name}": int(count) for name, count in counts.items()}
    yield _ForestLine("Everyone", pd.Series(overall | {"note": "", "share": 1.0}))
    section = None
    for name in drawn_covariates(table):
        rows = table[(table["covariate"] == name) & (table["arm"] == label)]
        if section != (section := rows["specified"].iloc[0]):
            yield _ForestLine("Specified in advance" if section else "Exploratory")
        yield _ForestLine(name, rows.iloc[0], heading=True)
        yield from (_ForestLine(row["group"], row) for _, row in rows.iterrows())


def forest_plot(analysis: Analysis, arm: int) -> Figure:
    """Draw one arm's effect in each subgroup, between its counts and its figures."""
    study, scale, lines = analysis.study_data, Words(analysis).scale, list(_lines(analysis, arm))
    names, factor = study.arm_names, 100 if scale.share else 1
    height = _LINE * (len(lines) + 7)
    figure, (axes,) = panels(_WIDTH, height)
    figure.set_layout_engine("none")
    axes.set_position((_LEFT, 4 * _LINE / height, _RIGHT - _LEFT, _LINE * len(lines) / height))
    axes.set(ylim=(len(lines) - 0.5, -0.5), yticks=[])
    axes.spines["left"].set_visible(False)

    def write(x: float, line: float, text: str, ha: str = "right", **style: Any) -> None:
        y = (len(lines) + 3.5 - line) * _LINE / height
        figure.text(x, y, text, ha=ha, va="center", fontsize=style.pop("fontsize", 8.5), **style)

    longest = len(scale.estimate(*[-analysis.effects["low"].abs().max()] * 3, gain=True))
    counted = "events / n" if _has_events(analysis) else "n"
    headers = [(plain(names[k], 13), counted) for k in (arm, 0)]
    headers += [("Effect", "(95% interval)"), ("", "p"), ("Interaction", "adjusted p")]
    for x, (first, second) in zip((*_COUNTS, _ESTIMATE, *_TESTS), headers, strict=True):
        write(x, -2.2, first, weight="bold")
        write(x, -1.3, second)
    write(0.005, -1.3, "Subgroup", "left", weight="bold")
    for k, (label, row, heading) in enumerate(lines):
        if row is None:
            write(0.005, k, label, "left", style="italic", color=BLUE)
        elif heading:
            write(0.005, k, plain(label, 44), "left", weight="bold")
            for x, name in zip(_TESTS, ("p_value", "p_adjusted"), strict=True):
                write(x, k, p_words(row[name]))
        else:
            write(
                0.02 if k else 0.005, k, plain(label, 24), "left", weight="normal" if k else "bold"
            )
            for x, role in zip(_COUNTS, ("arm", "control"), strict=True):
                counts = row.filter([f"{role}_events", f"{role}_people"])
                write(x, k, " / ".join(f"{count:,}" for count in counts))
            if row["note"]:
                write(_ESTIMATE, k, row["note"].split(":")[0], color=GREY)
            else:
                text = scale.estimate(*row[["effect", "low", "high"]], gain=True)
                write(_ESTIMATE, k, text, fontsize=8.5 * min(1, _ESTIMATE_ROOM / longest))
    rows = {k: row for k, (_, row, heading) in enumerate(lines) if row is not None and not heading}
    figures = pd.DataFrame(rows).T[["effect", "low", "high", "share"]].astype(float).dropna()
    _draw_intervals(axes, figures * [factor, factor, factor, 1])
    left, right = (names[arm], names[0]) if study.goal.lower_is_better else (names[0], names[arm])
    zero = _LEFT + (_RIGHT - _LEFT) * axes.transLimits.transform((0, 0))[0]
    write(zero - 0.008, len(lines) + 1.4, f"← {plain(left, 22)} better")
    write(zero + 0.008, len(lines) + 1.4, f"{plain(right, 22)} better →", "left")
    unit = ", percentage points" * scale.share + ", before cost" * bool(study.costs.any())
    what = f"Difference in {plain(study.measured.words, 70)}{unit}"
    write((_LEFT + _RIGHT) / 2, len(lines) + 2.6, what, "center")
    return figure


def _draw_intervals(axes: Axes, rows: pd.DataFrame) -> None:
    """Draw the first row as a diamond and the rest as squares. An arrow ends a clipped line."""
    whole, groups = rows.iloc[0], rows.iloc[1:]
    # One wide interval would squeeze all the others.
    reach = 2 * (rows["high"] - rows["low"]).median()
    low = min(max(rows["low"].min(), whole["effect"] - reach), rows["effect"].min(), 0)
    high = max(min(rows["high"].max(), whole["effect"] + reach), rows["effect"].max(), 0)
    margin = 0.05 * (high - low) or 1.0
    axes.set_xlim(low := low - margin, high := high + margin)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.axvline(whole["effect"], color=GREY, linewidth=0.8, linestyle=":")
    axes.fill(whole[["low", "effect", "high", "effect"]], [0, -0.35, 0, 0.35], color=BLUE)
    axes.hlines(groups.index, groups["low"], groups["high"], color="black", linewidth=0.9)
    areas = 6 + 60 * groups["share"]
    axes.scatter(groups["effect"], groups.index, areas, BLUE, marker="s", zorder=3)
    for edge, past, marker in (low, groups["low"] < low, "<"), (high, groups["high"] > high, ">"):
        axes.scatter([edge] * past.sum(), groups.index[past], 14, "k", marker=marker, clip_on=False)
    axes.tick_params(labelsize=8.5)
    axes.locator_params(axis="x", nbins=5)


def ranking_plot(analysis: Analysis) -> Figure:
    """Draw each arm's held-out effect against its predicted effect, by quarter of the latter."""
    study, table = analysis.study_data, analysis.ranking
    count, factor = len(study.arms) - 1, 100 if study.measured.is_share else 1
    across = min(count, 3)
    down = -(-count // across)
    figure, every = panels(2 + 2.6 * across, 3.1 * down, down, across)
    unit = ", points" * study.measured.is_share
    for arm, axes in enumerate(every, 1):
        if arm > count:
            axes.set_axis_off()
            continue
        rows = table[table["arm"] == study.arms[arm]].dropna(subset="effect")
        x, y, low, high = factor * rows[["predicted", "effect", "low", "high"]].to_numpy(float).T
        axes.axhline(0, color="black", linewidth=0.8)
        if len(x):
            ends = np.array([x.min(), x.max()]) + 0.15 * np.ptp(x) * np.array([-1, 1])
            axes.plot(ends, ends, color=GREY, linestyle="--", linewidth=1)
        else:
            axes.text(0.5, 0.7, "too few rows", transform=axes.transAxes, ha="center", color=GREY)
        axes.vlines(x, low, high, color=BLUE)
        axes.plot(x, y, "o", color=BLUE)
        axes.locator_params(nbins=4)
        against = f"{plain(study.arm_names[arm], 16)} against {plain(study.arm_names[0], 16)}"
        axes.set_title(against, fontsize=10)
        axes.set(xlabel=f"Predicted effect{unit}", ylabel=f"Held-out effect{unit}")
    return figure
