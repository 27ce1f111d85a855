"""`budget_curve`: what each budget buys, and whether the ranking of people beats chance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import stdtr
from sklearn.base import clone

from balancing.protocol import Weighting
from evaluation.crossfit import Folds, Learn, cross_fit_rules
from evaluation.estimate import Estimate
from evaluation.intervals import LEVEL, gain_interval
from evaluation.plots import BLUE, GREY, panels, plain
from evaluation.policy import Policy
from evaluation.refits import check_learner, refit, relay_warnings
from evaluation.rivals import Rival, simple_policies, within_budget
from evaluation.rules import AnyRule, common_goal, common_propensity, scoring_weights
from evaluation.scoring import Scorer
from itr_core.checks import Array, RandomState, called_on, check_number, read_numbers
from itr_core.data.study import Study, data_of
from itr_core.data.study_data import StudyData
from itr_core.display import Summarized, Summary
from itr_core.errors import OptionError, ResamplingWarning, messages, recording, warn
from itr_core.estimators import clone_for, is_native
from itr_core.parallel import attempt, run_tasks
from learners.allowed import Allowed, SimpleRule
from learners.base import AnyLearner
from learners.ramp.classifier import RampClassifier
from learners.scores.nuisance import Nuisance
from learners.weighted import WeightedRuleLearner

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHARES = (0.1, 0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True, repr=False)
class BudgetCurve(Summarized):
    """The result of `budget_curve`.

    Attributes
    ----------
    table : DataFrame
        Per budget: what the rule ``spent``; its held-out ``gain`` over spending nothing, with
        ``std_error``, ``low`` and ``high``; and the gain of spending it all at ``random``.
    p_value : float
        One-sided, for the claim that the rules pick people no better than chance. NaN if no fold
        could be tested.
    in_shares : bool
        Whether a budget is a share of the target, or else a mean cost.
    outcome : str
        What the gain is in.
    warnings : list of str
    untested : tuple of str
        For each fold that the test could not use, why the earlier folds gave no rule.
    """

    table: pd.DataFrame
    p_value: float
    in_shares: bool
    outcome: str
    warnings: list[str]
    _percent: bool = False
    untested: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        """The test's conclusion."""
        if np.isnan(self.p_value):
            return "The choice of whom to treat could not be tested. " + self.untested[0]
        p = "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.2g}"
        shown = "shown" if self.p_value < 1 - LEVEL else "not shown"
        text = f"Choosing whom to treat is {shown} to beat chance (one-sided {p})."
        if self.untested:
            text += f" The test lacks {len(self.untested)} fold(s), for which no rule was learned."
        return text

    def summary(self) -> Summary:
        """Return the curve, for a terminal or a notebook."""
        tables = {f"Held-out gain in {self.outcome}": self.table}
        return Summary("What each budget buys", {}, tables, self.warnings, self.text)

    def plot(self) -> Figure:
        """Draw the gain against the budget, with its pointwise band, beside random allocation."""
        figure, (axes,) = panels(7, 3.4)
        x = self.table.index * (100 if self.in_shares else 1)
        table = self.table * (100 if self._percent else 1)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.fill_between(
            x, table["low"], table["high"], color=BLUE, alpha=0.15, linewidth=0, label="95% band"
        )
        axes.plot(x, table["gain"], "o-", color=BLUE, markersize=4, label="by the rule")
        axes.plot(x, table["random"], "--", color=GREY, label="at random")
        axes.set_xlabel(
            "Most of the target that may be treated (%)" if self.in_shares else "Budget per person"
        )
        axes.set_ylabel("Gain, percentage points" if self._percent else "Gain")
        axes.set_title(plain(f"Held-out gain in {self.outcome}", 70), fontsize=10)
        axes.legend(frameon=False)
        return figure


def budget_curve(
    learner: AnyLearner,
    study: Study,
    *,
    budgets: Sequence[float] | None = None,
    n_folds: int = 5,
    weighting: Weighting | None = None,
    random_state: RandomState = 0,
    n_jobs: int | None = None,
) -> BudgetCurve:
    """Estimate the held-out gain of a learner's rule at each budget, and test it against chance.

    The curve is cross-fitted, as in `cross_fit_value`. The test is not, since folds that train
    on each other reject too often. It scores each fold by rules from the earlier folds only.

    Parameters
    ----------
    learner : estimator
        It is refitted within each budget. One that takes no budget treats the highest values of its
        ``decision_function``.
    study : Study
    budgets : sequence of float, optional
        As in a learner's ``budget``. By default five, up to what treats everyone.
    n_folds, weighting, random_state, n_jobs
        As in `cross_fit_value`.

    Returns
    -------
    BudgetCurve
        Print it, or call its ``plot()``.
    """
    check_learner(learner, "learner")
    if not isinstance(study, Study):
        raise OptionError(f"budget_curve takes a Study; got {type(study).__name__}.")
    goal = replace(common_goal(study, learners=[learner]), budgeted=True)
    with recording() as heard:
        data = data_of(study).pursuing(goal)
        data.target_rows("budget_curve")
        folds = Folds.draw(data, n_folds, random_state)
        nuisance = Nuisance(common_propensity([learner], None), "ridge", 5, folds.seed)
        scorer = Scorer.fit(data, scoring_weights([learner], weighting), nuisance, "augmented")
        simple = _allowed(learner, data).simple_rules
        curve = curve_of(learner, simple, scorer, folds, budgets, n_jobs)
        return replace(curve, warnings=messages(heard))


def _allowed(learner: AnyLearner, study: StudyData) -> Allowed:
    if isinstance(learner, WeightedRuleLearner):
        return learner.allowed(study)
    return Allowed(study, RampClassifier(), study.trial.encoding)


def default_budgets(study: StudyData) -> list[float]:
    """Return a few budgets, up to the one that gives everyone the dearest arm."""
    return (study.budget_costs.min() + np.ptp(study.budget_costs) * np.array(_SHARES)).tolist()


def curve_of(
    learner: AnyLearner,
    simple_rules: Sequence[SimpleRule],
    scorer: Scorer,
    folds: Folds,
    budgets: Sequence[float] | None,
    n_jobs: int | None,
) -> BudgetCurve:
    """Do the work of `budget_curve`, given the scorer of the whole trial."""
    study, form = scorer.study, "augmented"
    least, most = study.budget_costs.min(), study.budget_costs.max()
    wanted = np.ravel(default_budgets(study) if budgets is None else budgets)
    grid = sorted({check_number("Each budget", each, least) for each in wanted.tolist()} - {least})
    if not grid:
        raise OptionError("budgets must hold at least one that allows some treatment.")
    learn = partial(_rules, clone(learner), grid)
    with recording(mute=True):  # Its warnings are those of the user's own fit.
        given = [Policy.of(rule, study, form) for rule in learn(study.rows(np.arange(len(study))))]
    scorer, policies = cross_fit_rules(learn, given, scorer, folds, form, n_jobs)
    simple = simple_policies(scorer, simple_rules, form)
    nothing = _cheapest(simple)
    floor = max(round(float(nothing.shares @ study.budget_costs), 12), least)
    rows = {floor: [floor, 0, 0, 0, 0, 0]}
    for budget, whole, policy in zip(grid, given, policies, strict=True):
        # One arm for all is worth that arm's value, whatever smaller trials would have given.
        scored = policy if whole.only_arm is None else whole
        gain = gain_interval(scorer.estimate(scored) - nothing.estimate)
        spent = scorer.mean_of(whole) @ study.budget_costs
        rows[budget] = [spent, *gain, _best_at_random(simple, nothing, budget)]
    columns = ["spent", "gain", "std_error", "low", "high", "random"]
    table = pd.DataFrame.from_dict(rows, "index", float, columns).rename_axis("budget")
    # Neighbouring budgets rank people alike, so every other one tests as well, in half the time.
    tested = [budget for budget in grid if budget < most][::2] or grid
    test = _sequential_test(partial(_rules, clone(learner), tested), scorer, folds, n_jobs)
    in_shares = study.budget_in_shares
    measured = study.measured
    return BudgetCurve(
        table, test.p_value, in_shares, measured.words, [], measured.is_share, test.untested
    )


def agreeing_at(
    curve: BudgetCurve, budget: float, value: Estimate, simple: Sequence[Rival]
) -> BudgetCurve:
    """Return the curve with an analysis's own ``value`` of the rule at its budget."""
    if budget not in curve.table.index[1:]:
        return curve
    table, nothing = curve.table.copy(), _cheapest(simple)
    row = [*gain_interval(value - nothing.estimate), _best_at_random(simple, nothing, budget)]
    table.loc[[budget], table.columns[1:]] = row
    return replace(curve, table=table)


def _cheapest(simple: Sequence[Rival]) -> Rival:
    return min(simple, key=lambda rival: rival.shares @ rival.estimate.study.budget_costs)


def _best_at_random(simple: Sequence[Rival], nothing: Rival, budget: float) -> float:
    """Return the gain of the best lottery that spends something."""
    sign = nothing.estimate.study.goal.sign
    spending = [rival for rival in within_budget(simple, budget) if rival is not nothing]
    return max((sign * (r.estimate.value - nothing.estimate.value) for r in spending), default=0.0)


def _rules(learner: AnyLearner, budgets: Sequence[float], part: StudyData) -> Sequence[AnyRule]:
    """Learn a rule within each budget."""
    own = isinstance(learner, WeightedRuleLearner) and is_native(learner, "fit")
    finder = getattr(learner, "classifier", None)
    if own and (finder is None or is_native(finder, "fit_rewards")):
        return cast(WeightedRuleLearner, clone_for(learner, part)).rules_within(part, budgets)
    # Another finder's rule gives only its decisions, which rank no one.
    if own or len(part.arms) > 2 or not hasattr(learner, "decision_function"):
        raise OptionError(
            f"{type(finder if own else learner).__name__} cannot keep to a budget, and gives no "
            "score of two arms to rank people by. Use RampClassifier or PolicyTree as the finder."
        )
    fitted, weight = refit(learner, part), part.target_rows().weight
    scores = _scores(fitted, part.target_table)
    order = np.argsort(-scores)
    fitting = np.searchsorted(np.cumsum(weight[order]), np.array(budgets) + 1e-12, side="right")
    return [partial(_above, fitted, max(cut, 0)) for cut in np.r_[scores[order], 0][fitting]]


def _scores(fitted: Any, X: Any) -> Array:
    return read_numbers(called_on(fitted.decision_function, X, "The scores"), len(X), "The scores")


def _above(fitted: Any, cut: float, X: Any) -> Array:
    return (_scores(fitted, X) > cut).astype(int)


class _Test(NamedTuple):
    p_value: float
    untested: tuple[str, ...]


def _sequential_test(learn: Learn, scorer: Scorer, folds: Folds, n_jobs: int | None) -> _Test:
    """Test the rules' mean gain over giving the same arms, as often, at random.

    No fold's rules have seen it or a later fold, so the folds' scores are uncorrelated. For the
    same reason the test stays valid where the first few folds are too small to learn from.
    """
    study, held_out = scorer.study, folds.held_out
    centred_policy = np.zeros((len(study), len(study.arms)))
    work = partial(attempt, partial(_later_fold, learn, study, held_out))
    found = run_tasks(work, range(1, len(held_out)), n_jobs, "Test against chance")
    relay_warnings([each.warnings for each in found], "folds of the test against chance")
    for k, (rows, each) in enumerate(zip(held_out[1:], found, strict=True), 1):
        if each.value is None:
            warn(
                f"The test against chance could not learn from the first {k} of {len(held_out)} "
                "folds, so it leaves the next one out, and has less power. " + str(each.error),
                ResamplingWarning,
            )
        else:
            weight = scorer.weights.values[rows] + 1e-300
            centred_policy[rows] = each.value - np.average(each.value, axis=0, weights=weight)
    untested = tuple(each.error for each in found if each.error)
    if len(untested) == len(found):
        return _Test(np.nan, untested)
    if np.abs(centred_policy).max() < 1e-9:  # The rules chose no one over anyone else.
        return _Test(1.0, untested)
    gain = replace(scorer, predicted=None).estimate(Policy(centred_policy, centred_policy[:0]))
    statistic = study.goal.sign * gain.value / gain.spread.std_error
    return _Test(float(stdtr(min(gain.spread.degrees, 1e9), -statistic)), untested)


def _later_fold(learn: Learn, study: StudyData, held_out: Sequence[Array], k: int) -> Array:
    """Return how often the earlier folds' rules give each row of a fold each arm."""
    test, rules = study.rows(held_out[k]), learn(study.rows(np.any(held_out[:k], axis=0)))
    return np.mean([Policy.of(rule, test, "paper").trial for rule in rules], axis=0)
