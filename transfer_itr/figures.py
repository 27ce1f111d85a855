"""The report's pictures."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import pandas as pd

from balancing.weighting import BaseWeighting
from evaluation import plots
from evaluation.coverage import plot_coverage
from evaluation.plots import BLUE, GREY, arm_colour, panels, plain
from itr_core.checks import Array
from itr_core.data.people import People
from itr_core.data.study_data import StudyData
from itr_core.quiet import ignoring
from learners.rules.tree import Branch, Node, TreeRule
from learners.scores.competing import incidence
from learners.scores.survival import Survival
from transfer_itr.findings import Findings, SharedWords
from transfer_itr.forest import forest_plot, ranking_plot
from transfer_itr.result import Analysis, Words

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_DASHES = ("--", "-", "-.", ":")


Figures: TypeAlias = dict[str, Callable[[], "Figure"]]


def shared_figures(found: Findings, words: SharedWords, weighting: BaseWeighting | None) -> Figures:
    """Return what draws each picture that both kinds of report have, where it applies."""
    study, drawing = found.study_data, Figures()
    if found.value is not None:
        drawing["values"] = partial(_values, found, words)
    if isinstance(study.measured, Survival) and (scoring := found.scoring or weighting):
        even = study.allocation_weight
        if found.allocation is not None:
            even = 1 / found.allocation.probability[np.arange(len(study)), study.arm]
        curves = partial(_curves, study, study.measured, scoring.weights_ * even)
        drawing["curves"] = curves
        if study.measured.has_competing:
            drawing["causes"] = partial(curves, of_cause=True)
    if not study.own_target:
        drawing["balance"] = partial(plots.plot_balance, weighting)
    return drawing


def figures(analysis: Analysis, weighting: BaseWeighting) -> Figures:
    """Return what draws each picture of an analysis; ``weighting`` is the learner's."""
    study, found = analysis.study_data, shared_figures(analysis, Words(analysis), weighting)
    if analysis.benefit is not None:
        for arm in range(1, len(study.arms)):
            name = "forest" if len(study.arms) == 2 else f"forest-{arm}"
            found[name] = partial(forest_plot, analysis, arm)
        found["ranking"] = partial(ranking_plot, analysis)
    if isinstance(analysis.rule, TreeRule) and analysis.rule.used:
        found["tree"] = partial(
            _tree, analysis, study.people((analysis.scoring or weighting).weights_)
        )
    if analysis.tradeoff is not None:
        found["tradeoff"] = analysis.tradeoff.plot
    if analysis.curve is not None:
        found["budget"] = analysis.curve.plot
    if study.region is not None:
        found["coverage"] = partial(plot_coverage, analysis.study)
    if analysis.selection is not None:
        found["selection"] = partial(plots.plot_selection, analysis.selection)
    if analysis.stability is not None and analysis.rule.used:
        found["stability"] = partial(plots.plot_stability, analysis.stability)
    if not study.own_target:
        found["weights"] = partial(plots.plot_weights, weighting)
        if study.n_target:
            found["overlap"] = partial(plots.plot_overlap, study)
    if analysis.path is not None:
        found["path"] = partial(plots.plot_tolerance_path, analysis.path)
    return found


def _values(found: Findings, words: SharedWords) -> Figure:
    """Draw each arm for everyone beside the rule."""
    value, study = found.value, found.study_data
    assert value is not None
    rivals = cast(pd.DataFrame, found.comparisons)
    rows: list[tuple[Any, ...]] = []
    for row in rivals.itertuples():
        is_rule = not row.gain and not row.std_error
        lines = textwrap.wrap("The rule: " * is_rule + str(row.Index), 44)
        name = "\n".join(plain(line, 44) for line in lines)
        rows.append((name, row.value, row.value_low, row.value_high, BLUE if is_rule else GREY))
    if all(row[-1] == GREY for row in rows):
        rows.append(("The rule", value.value, *value.ci, BLUE))
    most_lines = max(row[0].count("\n") + 1 for row in rows)
    figure, (axes,) = panels(7.5, 0.9 + (0.2 + 0.16 * most_lines) * len(rows))
    factor = 100 if study.measured.is_share else 1
    for k, (_, middle, low, high, colour) in enumerate(rows):
        axes.hlines(k, factor * low, factor * high, color=colour, linewidth=2.5)
        axes.plot(factor * middle, k, "o", color=colour, markersize=8)
        text = words.scale.estimate(middle, low, high)
        axes.text(1.02, k, text, transform=axes.get_yaxis_transform(), va="center")
    axes.set_yticks(range(len(rows)), [row[0] for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.ticklabel_format(axis="x", style="plain", useOffset=False)
    axes.locator_params(axis="x", nbins=5)
    better = "lower" if study.goal.lower_is_better else "higher"
    unit = ", %" * study.measured.is_share + ", net of cost" * bool(study.costs.any())
    axes.set_xlabel(f"{plain(words.measure, 60)}{unit} ({better} is better)")
    return figure


def _curves(study: StudyData, outcome: Survival, weights: Array, of_cause: bool = False) -> Figure:
    """Draw each arm's weighted survival, or one cause's incidence, over its numbers at risk."""
    figure, (axes,) = panels(7, 3.7 + 0.2 * len(study.arms))
    horizon, ended = outcome.horizon, outcome.event | outcome.competing
    label = "Cumulative incidence (%)" if of_cause else "Event-free (%)"
    for arm, name in enumerate(study.arm_names):
        rows, cause = (study.arm == arm) & (weights > 0), outcome.event if of_cause else ended
        ends, risk = incidence(outcome.recorded[rows], cause[rows], ended[rows], weights[rows])
        shown = (ends <= horizon) & (np.diff(risk, prepend=0) > 0)
        curve = 100 * (np.r_[0, risk[shown]] if of_cause else np.r_[1, 1 - risk[shown]])
        style: dict[str, Any] = {
            "color": arm_colour(arm),
            "linestyle": _DASHES[arm % 4],
            "label": plain(name, 24),
        }
        axes.step(np.r_[0, ends[shown], horizon], np.r_[curve, curve[-1]], where="post", **style)
    axes.set(xlabel=plain(outcome.name), ylabel=label, xlim=(0, horizon))
    axes.set_ylim(0, None if of_cause else 102)
    axes.legend(frameon=False, loc="upper left" if of_cause else "lower left")
    axes.set_xticks(times := [time for time in axes.get_xticks() if 0 <= time <= horizon])

    def below(line: int, x: float, text: str, shift: float = 0, **style: Any) -> None:
        style |= {"xytext": (shift, -46 - 14 * line), "textcoords": "offset points"}
        axes.annotate(text, (x, 0), fontsize=9, annotation_clip=False, **style)

    below(0, 0, "At risk", -24, ha="right", weight="bold")
    for arm, name in enumerate(study.arm_names):
        below(arm + 1, 0, plain(name, 16), -24, ha="right")
        for time in times:
            at_risk = np.sum(outcome.recorded[study.arm == arm] >= time)
            below(arm + 1, time, f"{at_risk:,}", ha="center")
    return figure


def _tree(analysis: Analysis, people: People) -> Figure:
    """Draw a tree from left to right, with each leaf's share of the target."""
    from matplotlib.colors import to_rgb

    rule, names = Words(analysis).rule(), analysis.study_data.arm_names
    shares = [people.weight @ rows for _, rows in analysis.rule.leaves(people.covariates)]
    figure, (axes,) = panels(7.5, 0.5 + 0.6 * len(shares))
    places, tallest = iter(enumerate(shares)), [0]

    def box(x: float, y: float, text: str, **style: Any) -> None:
        wrapped = textwrap.wrap(text, 20)
        lines = "\n".join(map(plain, wrapped))
        tallest.append(len(wrapped))
        axes.text(
            x,
            y,
            lines,
            ha="center",
            va="center",
            fontsize=9,
            bbox={"boxstyle": "round,pad=0.4", **style},
        )

    def draw(node: Node, x: int) -> tuple[float, int]:
        """Return the height at which a node stands, and the depth of its deepest leaf."""
        if not isinstance(node, Branch):
            y, share = next(places)
            box(
                x,
                y,
                f"{names[node]} ({share:.0%})",
                facecolor=0.75
                + np.array(to_rgb(arm_colour(node))) / 4,  # Opaque, to hide the line.
                edgecolor=arm_colour(node),
            )
            return y, x
        ends = [draw(side, x + 1) for side in (node.yes, node.no)]
        middle = (ends[0][0] + ends[1][0]) / 2
        for answer, (end, _) in zip(("yes", "no"), ends, strict=True):
            axes.plot([x, x, x + 1], [middle, end, end], color=GREY, linewidth=1)
            axes.text(x + 0.47, end - 0.06, answer, ha="center", fontsize=8, color="#525a66")
        box(
            x,
            middle,
            node.question.words(rule.encoding) + "?",
            facecolor="white",
            edgecolor="black",
        )
        return middle, max(depth for _, depth in ends)

    axes.set(xlim=(-0.45, draw(rule.root, 0)[1] + 0.45), ylim=(len(shares) - 0.5, -0.5))
    axes.set_axis_off()
    figure.set_figheight(0.5 + len(shares) * max(0.6, 0.15 * (max(tallest) + 1)))  # 9-point lines.
    return figure


def as_svg(draw: Callable[[], Figure]) -> bytes:
    """Return a figure as SVG, in which text stays text, so the browser sets it in any script."""
    from matplotlib import rc_context, rcdefaults, rcParams

    stream = io.BytesIO()
    with rc_context(), ignoring(UserWarning):  # Of glyphs that the browser will supply.
        rcdefaults()  # A user's own settings may need programs, such as LaTeX, that are absent.
        rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "report"})
        figure = draw()
        if engine := figure.get_layout_engine():  # Saving would draw twice to do the same.
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    return stream.getvalue()
