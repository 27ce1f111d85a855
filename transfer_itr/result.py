"""`Analysis`: the findings, and how they read in a terminal or a notebook."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import pandas as pd

from evaluation.benefit import Benefit
from evaluation.budgets import BudgetCurve
from evaluation.confirmation import POWER
from evaluation.coverage import covered_profile
from evaluation.intervals import LEVEL
from evaluation.selection import Selection
from evaluation.spending import Spending
from evaluation.stability import Stability
from evaluation.transfer import TippingPoint, TransferCheck
from itr_core.data.covariates import Table
from itr_core.display import Summary, joined, p_words
from learners.effects.personal import EffectModel
from learners.finding import adapted, is_constrained
from transfer_itr.findings import Findings, SharedWords
from transfer_itr.tradeoff import Tradeoff


@dataclass(frozen=True, repr=False, kw_only=True)
class Analysis(Findings):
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
    ratios : DataFrame
        The same on other scales, as ``estimate``, ``low`` and ``high``: the event's risk ratio and
        odds ratio and the number needed to treat, or the ratio of restricted means. A negative
        number needed to treat is one needed to harm. It is empty for other outcomes.
    subgroups : DataFrame
        The effect in the target for each ``covariate``, ``group`` and ``arm``, with the trial's
        ``people`` in that arm and the control, ``low`` and ``high``. ``p_value`` is the covariate's
        test of interaction, and ``p_adjusted`` allows for the number of tests. A group that was not
        ``specified`` is exploratory. ``note`` says why one has no estimate.
    interactions : DataFrame
        Those tests, a row each; for two groups, also the ``difference`` of their effects.
    ranking : DataFrame
        The held-out ``effect`` in each ``quarter`` of the ``predicted`` effect.
    confirmation_size : int or None
        For a promising rule, the people that a new trial needs to confirm it with 80% power.
    effect_model : EffectModel
        What `predict_effect` uses. It has ``save``.
    components : DataFrame or None
        A row per arm and one for ``"rule"``. For a `NetBenefit` the columns are ``outcome`` and
        ``harm``; with competing events, ``cause`` and ``all_causes``. Each has its ``_low`` and
        ``_high``, and its ``_effect`` against the control, with ``_effect_low`` and
        ``_effect_high``.
    tradeoff : Tradeoff or None
        For a `NetBenefit`, the verdict at other weights: a ``table``, a ``text`` and ``plot()``.
    dropout : Dropout or None
        For an `Incomplete` outcome, a ``table`` of who is ``missing`` in each arm, and how much
        ``worse`` they would have to be to change the verdict; and the same as ``text``.
    external : Contribution or None
        With external data, their ``narrowing`` of the intervals, and a ``table`` of their effects
        beside the trial's; and the same as ``text``.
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
    flow : DataFrame
        The rows that were read, left out and analysed.
    baseline : DataFrame
        The covariates by arm beside the target, as text.
    """

    profile: pd.DataFrame
    method: str
    learner: Any
    selection: Selection | None
    stability: Stability | None
    curve: BudgetCurve | None
    check: TransferCheck | None
    tipping: TippingPoint | None
    spending: Spending | None
    path: pd.DataFrame | None
    benefit: Benefit | None
    tradeoff: Tradeoff | None = None

    @property
    def _benefit(self) -> Benefit:
        if self.benefit is None:
            raise ValueError("Nothing could be estimated in the target; see the warnings.")
        return self.benefit

    @property
    def effect_model(self) -> EffectModel:
        """The model of a person's effect."""
        seen = self.rule.trained_on
        return replace(self._benefit.model, rule_digest=seen and seen.digest)

    def predict_effect(self, X: Table, arm: object = None) -> pd.DataFrame:
        """Return each person's expected effect against the control, with a 95% interval.

        The intervals come from the model. They hold the true effect less often for people whose
        effect is unusual, and where it has a shape that the trial is too small to show. The rule
        is simpler than the model; the verdict says whether to act on these figures.

        Parameters
        ----------
        X : DataFrame or array
            Every covariate of the study, as it was given there.
        arm : label, optional
            The arm to compare with the control; needed if there are more than two.

        Returns
        -------
        DataFrame
            ``effect``, ``low`` and ``high``, in the outcome's units and before any cost, so a
            benefit is negative if lower is better. ``outside`` marks someone who lies outside the
            trial's range or the covered region, for whom these are an extrapolation.
        """
        return self.effect_model.predict(X, arm)

    @property
    def subgroups(self) -> pd.DataFrame:
        """The effect in each subgroup of the target."""
        return self._benefit.subgroups.groups.copy()

    @property
    def interactions(self) -> pd.DataFrame:
        """The test of interaction for each covariate and arm."""
        return self._benefit.subgroups.tests.copy()

    @property
    def ranking(self) -> pd.DataFrame:
        """The held-out effect in each quarter of the predicted effect."""
        return self._benefit.ranking.copy()

    @property
    def confirmation_size(self) -> int | None:
        """The people that a new trial needs, to confirm a promising rule."""
        return None if self.benefit is None else self.benefit.confirmation_size

    @property
    def coverage(self) -> pd.DataFrame | None:
        """After `Study.covered`, the covariates' means in the trial, the covered and the rest."""
        return None if self.study_data.region is None else covered_profile(self.study_data)

    def summary(self) -> Summary:
        """Return the findings, for a terminal or a notebook."""
        words, headline = Words(self), self.verdict.headline
        tables = {} if self.coverage is None else {"Whom the trial covers (means)": self.coverage}
        return Summary(headline, words.facts(), tables, self.warnings, words.lead, words.opening())


class Words(SharedWords):
    """An analysis's figures as text, the same in the terminal and in the report."""

    def __init__(self, analysis: Analysis):
        super().__init__(analysis)
        self._analysis = analysis

    def limits(self) -> list[str]:
        """Name what the rule had to keep to."""
        limits = ["the budget"] * (self._analysis.spending is not None)
        return limits + ["the constraints"] * is_constrained(self._analysis.learner.classifier_)

    def worth(self) -> dict[str, str]:
        """Return what the rule spends, its value, and its gains."""
        spending = self._analysis.spending
        return ({"Budget": spending.text} if spending else {}) | super().worth()

    def assumptions(self) -> dict[str, str]:
        """Also say how the advice turns with the weight of a harm."""
        tradeoff = self._analysis.tradeoff
        return super().assumptions() | ({"The harm's weight": tradeoff.text} if tradeoff else {})

    def confirmation(self) -> str:
        """Say how large a trial would confirm a promising rule, and what that assumes."""
        if self._analysis.benefit is None or (size := self._analysis.confirmation_size) is None:
            return ""
        return (
            f"A new trial of about {size:,} people has {POWER:.0%} power. That assumes this "
            "trial's design, noise and kind of people, and the gain that the model expects, "
            "which is shrunk to allow for the winner's curse. If the true gain is half that, "
            "it takes four times as many."
        )

    def interaction(self) -> str:
        """Say what the tests of interaction found."""
        analysis, names = self._analysis, self._analysis.study_data.arm_names
        tests = analysis.interactions.dropna(subset="p_value").sort_values("p_value", kind="stable")
        if tests.empty:
            return "The groups are too small for any test of interaction."
        found = [
            f"{row.covariate} ("
            + f"for {names[analysis.study_data.arms.index(row.arm)]}; " * (len(names) > 2)
            + f"{p_words(row.p_adjusted, 'p')})"
            for row in tests[tests["p_adjusted"] < 1 - LEVEL].itertuples()
        ]
        count = len(tests)
        allowing = f"Allowing for the {count} tests of interaction, the" if count > 1 else "The"
        if not found:
            return f"{allowing} effect is not shown to differ between any of the subgroups."
        found[5:] = [f"{len(found) - 5} more"] * (len(found) > 5)
        return (
            f"{allowing} effect differs by {joined(found)}. That alone does not show that the "
            "best arm differs."
        )

    def subgroups(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return some rows of the table of subgroups."""
        study, cells = self._analysis.study_data, {}
        for row in rows.itertuples():
            arm = f" ({study.arm_names[study.arms.index(row.arm)]})" * (len(study.arms) > 2)
            effect = self.scale.estimate(row.effect, row.low, row.high, gain=True)
            cells[f"{row.covariate}: {row.group}{arm}"] = {
                "people": f"{row.people:,}",
                "effect (95% interval)": row.note.split(":")[0] or effect,
                "p for interaction": p_words(row.p_value),
                "adjusted p": p_words(row.p_adjusted),
                "status": "specified" if row.specified else "exploratory",
            }
        return pd.DataFrame.from_dict(cells, "index")

    def profile(self) -> pd.DataFrame:
        """Return the covariates' means in each group that the rule makes."""
        analysis, names = self._analysis, self._analysis.study_data.arm_names
        table = analysis.profile.iloc[:, ::-1] if len(names) == 2 else analysis.profile
        return table.set_axis([f"Recommended {name}" for name in names], axis=1).dropna(axis=1)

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
        has_rule = self._analysis.verdict.kind in ("personalize", "promising")
        if not has_rule or not curve.p_value >= 1 - LEVEL:
            return curve.text
        return curve.text + (
            " That test has less power than the rule's gain at this budget: it pools other budgets,"
            " learns from fewer rows, and scores only part of one split."
        )

    def diagnostics(self) -> dict[str, str]:
        """Return what else bears on the rule: its search, its ranking, and the transfer."""
        analysis, finder = self._analysis, self._analysis.learner.classifier_
        ranking = {} if analysis.curve is None else {"Ranking": self.ranking()}
        parts = {
            "Transfer check": analysis.check,
            "Tipping point": analysis.tipping,
        }
        return (
            adapted(finder).proven_of(analysis.rule)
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
            | ({"To confirm it": size} if (size := self.confirmation()) else {})
            | ({"Subgroups": self.interaction()} if analysis.benefit else {})
            | self.assumptions()
            | self.diagnostics()
            | {"Goal": self.goal(), "Design": self.design(), "Method": method}
            | analysis.notes
        )
