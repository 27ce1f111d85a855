"""`Tradeoff`: how the advice turns with the weight that a harm is given."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from evaluation.components import Components
from evaluation.decision import Decision, decide
from evaluation.plots import arm_colour, panels, plain
from evaluation.refits import refit, relay_warnings
from evaluation.scoring import Scorer
from evaluation.verdict import in_brief
from itr_core.data.outcome import Outcome
from itr_core.display import Summarized, Summary, decimal, joined
from itr_core.errors import messages, recording
from itr_core.parallel import Attempt, attempt
from learners.allowed import Fitted
from transfer_itr.evidence import AssessmentOptions, gather

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPLITS = 2  # Of cross-fitting at each other weight; more would multiply the time of a fit.
_SHORT = {"one arm": "one policy", "no difference": "none shown"}


@dataclass(frozen=True, eq=False, repr=False)
class Tradeoff(Summarized):
    """The analysis of a `NetBenefit` again at other weights, worked out when first asked for.

    ``own`` is the row of `table` for the user's weight, from `row_of`.
    """

    learner: Any
    scorer: Scorer
    request: AssessmentOptions
    simple_rules: Fitted
    own: dict[str, Any]
    components: Components

    @cached_property
    def _runs(self) -> dict[float, Attempt[dict[str, Any]]]:
        measured, own = self.scorer.study.measured, Attempt(self.own, None, [])
        return {
            weight: own if outcome is measured else attempt(self._row, outcome)
            for weight, outcome in measured.variants.items()
        }

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per weight: the ``verdict``, the ``advice``, and the share that gets each arm."""
        rows = {
            weight: run.value or {"verdict": "failed", "advice": f"unknown ({run.error})"}
            for weight, run in self._runs.items()
        }
        return pd.DataFrame.from_dict(rows, "index").rename_axis("weight")

    def _refit_warnings(self) -> list[str]:
        """Return the warnings that cast doubt on the numbers at the other weights."""
        with recording(mute=True) as heard:
            relay_warnings([run.warnings for run in self._runs.values()], "weights")
        return messages(heard)

    def _row(self, outcome: Outcome) -> dict[str, Any]:
        scorer = self.scorer.measuring(outcome)
        study = scorer.study
        fitted = refit(self.learner, study.rows(np.arange(len(study))), self.simple_rules)
        request = replace(self.request, curve=False, most_splits=_SPLITS)
        return row_of(decide(gather(fitted, fitted.allowed(study), scorer, request).evidence))

    @property
    def text(self) -> str:
        """Say where the advice turns."""
        runs = [
            (advice, [decimal(weight) for weight, _ in run])
            for advice, run in groupby(self.table["advice"].items(), key=lambda each: each[1])
        ]
        if len(runs) == 1:
            said = f"The advice is the same at weights of {joined(runs[0][1])}."
        else:
            parts = (f"{advice} at {joined(weights)}" for advice, weights in runs)
            said = f"The advice turns with the weight: {'; '.join(parts)}."
        (_, first), *later = self._best_arms()
        names = self.scorer.study.arm_names
        turns = "".join(f", and {names[arm]} from {decimal(at, 2)}" for at, arm in later)
        where = f"at low weights{turns}" if later else "at any weight"
        best = f"By the estimates alone, the best arm on average is {names[first]} {where}."
        return " ".join([said, best, *self._refit_warnings()])

    def _best_arms(self) -> Iterator[tuple[float, int]]:
        """Yield each weight, from 0 up, at which an arm takes the lead on average."""
        study, table = self.scorer.study, self.components.table.iloc[:-1]
        gain, harm = study.utility(table["outcome"].to_numpy()), table["harm"].to_numpy()
        weight, best = 0.0, int(np.argmax(gain))
        while True:
            yield weight, best
            if not len(safer := np.flatnonzero(harm < harm[best] - 1e-9 * np.abs(harm).max())):
                return
            even = (gain[best] - gain[safer]) / (harm[best] - harm[safer])
            weight, best = float(even.min()), int(safer[even.argmin()])

    def plot(self) -> Figure:
        """Draw the share that gets each arm, under the verdict, at each weight."""
        table, study = self.table, self.scorer.study
        figure, (axes,) = panels(7.5, 3.6)
        places, below = np.arange(len(table)), np.zeros(len(table))
        for arm in reversed(range(len(study.arms))):
            share = 100 * table[_share(study.arms[arm])].fillna(0).to_numpy()
            label, colour = plain(study.arm_names[arm], 20), arm_colour(arm) + "55" * (not arm)
            axes.bar(places, share, 0.7, bottom=below, color=colour, label=label)
            below += share
        for place, (kind, treated) in enumerate(table[["verdict", "treated"]].to_numpy()):
            text = _SHORT.get(kind, kind) + f"\n{treated:.0%} treated" * (kind != "failed")
            axes.text(place, 102, text, ha="center", va="bottom", fontsize=8)
        own = [each is study.measured for each in study.measured.variants.values()]
        ticks = [decimal(w) + " (yours)" * yours for w, yours in zip(table.index, own, strict=True)]
        axes.set_xticks(places, ticks)
        axes.set(xlabel="The weight of the harm", ylabel="Share given each arm (%)", ylim=(0, 118))
        axes.set_yticks(range(0, 101, 25))
        axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
        return figure

    def summary(self) -> Summary:
        """Return it for a terminal or a notebook."""
        return Summary("The harm's weight", tables={"By weight": self.table}, lead=self.text)


def row_of(decision: Decision) -> dict[str, Any]:
    """Return a decision as a row of the table."""
    shares, arms = decision.chosen.shares, decision.best.estimate.study.arms
    advice = in_brief(decision.kind, decision.best)
    row = {"verdict": decision.kind, "advice": advice, "treated": float(shares[1:].sum())}
    return row | {_share(arm): share for arm, share in zip(arms, shares.tolist(), strict=True)}


def _share(arm: object) -> str:
    return f"share of {arm}"
