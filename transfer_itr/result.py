"""`Analysis`: the findings, and how they read in a terminal or a notebook."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from balancing.weighting import BaseWeighting
from evaluation.budgets import BudgetCurve
from evaluation.coverage import covered_profile
from evaluation.intervals import LEVEL
from evaluation.selection import Selection
from evaluation.spending import Spending
from evaluation.stability import Stability
from evaluation.transfer import TippingPoint, TransferCheck
from evaluation.value import ValueEstimate
from evaluation.verdict import Verdict, cost_words
from itr_core.data.columns import Column
from itr_core.data.study import Study
from itr_core.display import Scale, Summarized, Summary, joined
from learners.finding import is_constrained
from learners.rules.file import SavableRule
from learners.tree.finder import PolicyTree


@dataclass(frozen=True, repr=False)
class Analysis(Summarized):
    """The result of `recommend` or `analyze`.

    Attributes
    ----------
    verdict : Verdict
        Its ``kind`` and ``text`` say what the evidence allows.
    rule : Rule
        From `recommend`, the rule that the verdict stands behind; from `analyze`, the learner's.
    value : ValueEstimate or None
        That rule's held-out value, any choice of method included.
    arms : DataFrame or None
        The ``value``, ``std_error``, ``low`` and ``high`` of giving everyone each arm.
    comparisons : DataFrame or None
        The rule's gain over each simple policy that is allowed, and that rival's own ``value``.
    trial : DataFrame
        Per arm, as observed: ``people``, any ``events``, and the ``mean`` with its interval.
    effects : DataFrame
        Each arm's average effect against the first, in the ``"trial"`` and in the ``"target"``.
    shares : Series
        The share of the target that the rule gives each arm.
    treated_share : float
        The share that does not get the first arm.
    profile : DataFrame
        Covariate means among those who get each arm.
    method : str
        The name of the learner that was used.
    learner : estimator
        That learner, fitted on all the data. `recommend` may have set its rule aside.
    selection : Selection or None
        The comparison, if there were several learners.
    stability : Stability or None
    scoring : estimator or None
        The fitted weights behind the values, which need not be the learner's own.
    curve : BudgetCurve or None
        Under a budget, what other budgets would buy.
    spending : Spending or None
        Under a ``budget``, what the rule has ``spent`` and left ``unspent``, and the ``reason``.
    check : TransferCheck or None
        With ``target_outcome``, the result of `check_transfer`.
    tipping : TippingPoint or None
        The unmeasured difference in the effect that would erase the rule's ``gain``, and the lower
        limit of its interval (``low``), beside what each ``measured`` covariate does.
    path : DataFrame or None
        The tolerance path of the entropy weights.
    warnings : list of str
        These also say why any part is ``None``.
    study : Study
    settings : dict
        The options that repeat the analysis.
    notes : dict
        How the command line read its files.
    """

    verdict: Verdict
    rule: Any
    value: ValueEstimate | None
    comparisons: pd.DataFrame | None
    trial: pd.DataFrame
    effects: pd.DataFrame
    shares: pd.Series
    profile: pd.DataFrame
    method: str
    learner: Any
    selection: Selection | None
    stability: Stability | None
    scoring: BaseWeighting | None
    curve: BudgetCurve | None
    check: TransferCheck | None
    tipping: TippingPoint | None
    spending: Spending | None
    path: pd.DataFrame | None
    warnings: list[str]
    study: Study
    settings: dict[str, str]
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def arms(self) -> pd.DataFrame | None:
        """The value of giving everyone each arm."""
        return None if self.value is None else self.value.arms

    @property
    def treated_share(self) -> float:
        """The share of the target that does not get the first arm."""
        return float(self.shares.iloc[1:].sum())

    @property
    def coverage(self) -> pd.DataFrame | None:
        """After `Study.covered`, the covariates' means in the trial, the covered and the rest."""
        return None if self.study.region is None else covered_profile(self.study)

    def summary(self) -> Summary:
        """Return the findings, for a terminal or a notebook."""
        words, headline = Words(self), self.verdict.headline
        opening = {
            f"{words.measure}, with 95% intervals": words.arms(),
            words.effects_title: words.effects(),
        }
        tables = {} if self.coverage is None else {"Whom the trial covers (means)": self.coverage}
        return Summary(headline, words.facts(), tables, self.warnings, words.lead, opening)


def scale_of(study: Study, effects: pd.DataFrame) -> Scale:
    """Return how to write a study's outcome, given its average effects in the trial."""
    return Scale(study.measured.is_share, float(effects["std_error"].min()))


class Words:
    """An analysis's figures as text, the same in the terminal and in the report."""

    def __init__(self, analysis: Analysis):
        self._analysis, study = analysis, analysis.study
        self.lead = analysis.verdict.text.removeprefix(f"{analysis.verdict.headline}.").strip()
        self.scale = scale_of(study, analysis.effects.loc["trial"])
        self.measure = study.measured.words[0].upper() + study.measured.words[1:]
        self.people = (
            "trial"
            if study.own_target
            else "covered target"
            if study.region
            else "target"
            if study.n_target
            else "weighted trial"
        )
        unit = ", in percentage points" if study.measured.is_share else ""
        self.effects_title = f"Average effect against {study.arm_names[0]}{unit}"
        self._target = (
            "adjusted for covariates"
            if study.own_target
            else "in the covered target"
            if study.region
            else "in the target"
        )

    def _column(self, table: pd.DataFrame, name: str) -> list[str]:
        rows = table[[name, "low", "high"]].to_numpy()
        return [self.scale.estimate(*row, gain=name == "effect") for row in rows]

    def arms(self) -> pd.DataFrame:
        """Return each arm's size and result."""
        analysis, study = self._analysis, self._analysis.study
        counts = analysis.trial.filter(["people", "events"]).map("{:,}".format)
        table = counts.assign(**{"in the trial": self._column(analysis.trial, "mean")})
        if analysis.arms is not None:
            net = ", net of cost" if study.costs.any() else ""
            table[self._target + net] = self._column(analysis.arms, "value")
        return table.set_axis(study.arm_names)

    def effects(self) -> pd.DataFrame:
        """Return each arm's effect."""
        names = {"trial": "in the trial", "target": self._target}
        parts = self._analysis.effects.groupby(level=0, sort=False)
        columns = {names[where]: self._column(part, "effect") for where, part in parts}
        return pd.DataFrame(columns, self._analysis.study.arm_names[1:])

    def rule(self) -> Any:
        """Return the rule as a reader wants it: 0 and 1 as no and yes, and cuts in raw units."""
        rule, study = self._analysis.rule, self._analysis.study
        samples = [sample for sample in (study.trial, study.target) if sample is not None]

        def worded(column: Column) -> Column:
            if column.levels:
                return column
            if logged := re.fullmatch(r"log1p\((.+)\)", column.origin):
                if column.flags:
                    return replace(column, flags=logged[1], binary=True)
                return replace(column, name=logged[1], log1p=True)
            plain = all(np.isin(each.values[column.name], (0, 1)).all() for each in samples)
            return replace(column, binary=True) if plain else column

        if not isinstance(rule, SavableRule):
            return rule
        names = set(rule.encoding.restated(worded).names)
        return rule.restated(worded) if len(names) == len(rule.encoding.columns) else rule

    def steps(self) -> list[str]:
        """Return the steps that apply the rule."""
        return self.rule().steps(self._analysis.study.arm_names)

    def shares(self) -> str:
        """Say how many get each arm."""
        shares, names = self._analysis.shares, self._analysis.study.arm_names
        if len(names) == 2:
            return f"{shares.iloc[1]:.1%} of the {self.people} with {names[1]}"
        given = [
            f"{share:.1%} with {name}" for name, share in zip(names, shares, strict=True) if share
        ]
        return f"in the {self.people}, {joined(given)}"

    def profile(self) -> pd.DataFrame:
        """Return the covariates' means in each group that the rule makes."""
        analysis, names = self._analysis, self._analysis.study.arm_names
        table = analysis.profile.iloc[:, ::-1] if len(names) == 2 else analysis.profile
        return table.set_axis([f"Recommended {name}" for name in names], axis=1).dropna(axis=1)

    def goal(self) -> str:
        """Say what is being raised or lowered."""
        study = self._analysis.study
        text = f"to {'lower' if study.goal.lower_is_better else 'raise'} {study.measured.words}"
        if study.costs.any():
            costs = cost_words(study, study.costs, percent=study.measured.is_share)
            text += f", net of a cost of {costs}"
        limits = ["the budget"] * (self._analysis.spending is not None)
        limits += ["the constraints"] * is_constrained(self._analysis.learner.classifier_)
        return text + (f", within {joined(limits)}" if limits else "")

    def design(self) -> str:
        """Say what the analysis takes the trial's design to be."""
        study = self._analysis.study
        design, parts = study.design, []
        if design.estimated and design.strata is not None:
            parts.append(f"randomized within {len(np.unique(design.strata)):,} strata")
        elif design.probability is not None:
            parts.append("known probabilities of the arms")
        parts.append(
            f"{design.n_clusters:,} clusters"
            if design.n_clusters
            else "rows are taken as independent"
        )
        parts += ["weighted rows"] * (study.trial_weight is not None)
        parts += ["the trial is its own target"] * study.own_target
        return "; ".join(parts)

    def worth(self) -> dict[str, str]:
        """Return the rule's value, and its gains."""
        value, gains = self._analysis.value, self._analysis.comparisons
        spent = {"Budget": self._analysis.spending.text} if self._analysis.spending else {}
        if value is None or gains is None:
            return spent | {"Held-out value": "not available; see the warnings"}
        note = ", net of cost" * bool(self._analysis.study.costs.any())
        note += "; rests on extrapolation" * value.extrapolates
        lines = [
            f"{self.scale.sentence(row.gain, row.low, row.high, gain=True)} over {row.Index}"
            for row in gains.itertuples()
            if row.gain or row.std_error
        ]
        facts = spent | {"Held-out value": self.scale.sentence(value.value, *value.ci) + note}
        gain = "Gain, net of cost" if self._analysis.study.costs.any() else "Gain"
        return facts | ({gain: "\n".join(lines)} if lines else {})

    def left_out(self) -> pd.DataFrame:
        """Return what leaving each covariate out of the transfer amounts to, the largest first."""
        moves = (
            cast(TippingPoint, self._analysis.tipping)
            .measured.dropna()
            .sort_values(key=abs, ascending=False)
        )
        return moves.map(self.scale.gain).to_frame("as a difference in the effect")

    def ranking(self) -> str:
        """Return the test of the ranking, and why it may say less than the verdict."""
        curve = cast(BudgetCurve, self._analysis.curve)
        if self._analysis.verdict.kind != "personalize" or curve.p_value < 1 - LEVEL:
            return curve.text
        return curve.text + (
            " That test pools other budgets and learns from fewer rows. The verdict rests on the "
            "gain at this budget."
        )

    def doubts(self) -> dict[str, str]:
        """Return what else bears on the rule: its search, its ranking, and the transfer."""
        analysis, finder = self._analysis, self._analysis.learner.classifier_
        ranking = {} if analysis.curve is None else {"Ranking": self.ranking()}
        parts = {
            "Transfer check": analysis.check,
            "Tipping point": analysis.tipping,
        }
        own = isinstance(finder, PolicyTree) and analysis.rule is finder.rule_
        return (
            ({"The tree is": finder.guarantee()} if own else {})
            | ranking
            | {name: part.text for name, part in parts.items() if part}
        )

    def facts(self) -> dict[str, str]:
        """Return the rule, its value, and how they came about."""
        analysis = self._analysis
        method = analysis.method
        if analysis.selection:
            method += f" (the best of {len(analysis.selection.table)} by cross-validation)"
        rule = {"Rule": "\n".join(self.steps()), "Treats": self.shares()}
        return (
            rule
            | self.worth()
            | self.doubts()
            | {"Goal": self.goal(), "Design": self.design(), "Method": method}
            | analysis.notes
        )
