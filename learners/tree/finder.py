"""`PolicyTree`: the best small tree, by exhaustive search."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from itr_core.checks import Array, check_count, check_flag, check_number
from itr_core.data.covariates import Sample, Table
from itr_core.display import decimal
from itr_core.errors import OptionError
from itr_core.estimators import forget_fit
from itr_core.message import option
from learners.rules.base_finder import BaseFinder
from learners.rules.finder import Rewards
from learners.rules.tree import Branch, Node, TreeRule
from learners.tree.budget import within_budget
from learners.tree.cuts import Cuts
from learners.tree.search import Split, TreeSearch

# The work grows as the questions to the power of the depth, times the arms. These limits keep a
# search to about a minute and a gigabyte.
_MOST_WORK, _MOST_QUESTIONS = 2e9, 2000


class PolicyTree(BaseFinder, BaseEstimator):
    """Find the tree with the highest total reward, among all of its depth on the stated cuts.

    Give it to any learner as ``classifier=``, or call `fit_rewards`.

    Parameters
    ----------
    depth : int, default 2
        The most questions that a person is asked.
    bins : int, default 32
        A number with at most this many values is cut between every two. Another is cut at round
        numbers near its quantiles. Up to 8 levels are parted in every way; more are first put in
        order of their mean rewards.
    min_share : float, default 0
        The least share of the target in a leaf; after `fit_rewards`, of the rows.
    leaf_price : float, optional
        What each leaf after the first must add to the total reward. For a learner that total is
        the target's mean outcome. By default 0, or the penalty that `AdaptiveLearner` sets.
    budget : float, optional
        The largest share to give any arm but the first; the same as a learner's ``budget``.
    round_cuts : bool, optional
        Whether a cut may leave its quantile for a round number, which makes the tree depend on
        the covariates' units. By default it may, except in `AdaptiveLearner`.

    Attributes
    ----------
    rule_ : Rule
        It prints as nested if and else, and can be saved.
    value_ : float
        The total reward that it picks.
    cuts_ : dict
        For each covariate, the cuts or the groups of levels that were tried.
    gap_ : float
        The most that any such tree could add. It is 0, except under a budget past depth 2.

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"age": [52, 58, 67, 71]})
    >>> print(PolicyTree().fit_rewards(X, [[1, 0], [1, 0], [0, 1], [0, 1]]).rule_)
    if age <= 60:
        give control
    else:
        give treatment
    """

    prunes = True

    def __init__(
        self,
        depth: int = 2,
        bins: int = 32,
        *,
        min_share: float = 0.0,
        leaf_price: float | None = None,
        budget: float | None = None,
        round_cuts: bool | None = None,
    ):
        self.depth = depth
        self.bins = bins
        self.min_share = min_share
        self.leaf_price = leaf_price
        self.budget = budget
        self.round_cuts = round_cuts

    def own_budget(self) -> float | None:
        """Return ``budget``."""
        return self.budget

    def set_up_adaptive(self) -> None:
        """Leave the cuts at their quantiles by default, so that no covariate's units matter."""
        if self.round_cuts is None:
            self.round_cuts = False

    def check_size(self, sample: Sample, n_arms: int) -> None:
        """Refuse, before any other work, options that are wrong or a search that is too large."""
        self._cuts(sample, np.zeros((len(sample), n_arms)))

    def _cuts(self, sample: Sample, values: Array) -> Cuts:
        depth = check_count(option("depth"), self.depth, 0)
        check_number(option("min_share"), self.min_share, 0, 1)
        rounded = self.round_cuts is None or check_flag("round_cuts", self.round_cuts)
        cuts = Cuts.of(sample, values, check_count(option("bins"), self.bins, 2), rounded)
        count = len(cuts.questions)
        if _work(cuts, depth) * values.shape[1] > _MOST_WORK or (
            depth > 1 and count > _MOST_QUESTIONS
        ):
            raise OptionError(
                f"An exact tree of depth {depth} on {count:,} possible questions and "
                f"{len(sample):,} rows is too large a search. Reduce "
                + option("depth")
                + ", "
                + option("bins")
                + ", or the number of covariates."
            )
        return cuts

    def fit_rewards(self, X: Table, rewards: ArrayLike | Rewards) -> Self:
        """Find the tree whose picks from ``rewards`` have the highest sum.

        Parameters
        ----------
        X : DataFrame or array of shape (n, p)
            Covariates; text and categorical columns are split by groups of levels.
        rewards : array of shape (n, n_arms)
            What each row gains under each arm, control first.

        Returns
        -------
        self
        """
        forget_fit(self)
        given = Rewards.read(X, rewards, ties=True)
        sample, values, budget = given.covariates, given.values, given.budget
        weight = (
            given.weight if isinstance(rewards, Rewards) else np.full(len(sample), 1 / len(sample))
        )
        cuts = self._cuts(sample, values)
        if given.target is not None and (self.min_share or budget or self.budget is not None):
            # Shares are counted on the target's own rows, which join with no rewards.
            cuts, count = cuts.extended(given.target.covariates), len(given.target.weight)
            values = np.r_[values, np.zeros((count, values.shape[1]))]
            weight = np.r_[0 * weight, given.target.weight]
        penalty = (
            given.complexity_penalty
            if self.leaf_price is None
            else check_number("leaf_price", self.leaf_price, 0)
        )
        # A split must gain more than rounding could.
        rounding = 1e-11 * np.abs(values - values[:, :1]).sum() + 1e-300
        search = TreeSearch(cuts, values, weight, penalty + rounding, self.min_share)
        if budget is not None:
            found, gap = within_budget(search, self.depth, budget.share, budget.costs)
        elif self.budget is not None:
            costs = np.sign(np.arange(values.shape[1])) * 1.0
            found, gap = within_budget(
                search, self.depth, check_number("budget", self.budget, 0, 1), costs
            )
        else:
            found, gap = search.best(self.depth), 0.0
        self.rule_ = TreeRule(sample.encoding, given.labels, _named(found.tree, cuts))
        self.value_ = given.total(search.arms(found.tree)[: len(sample)])
        self.gap_ = gap * (gap > 100 * rounding)
        self.cuts_: dict[str, list[Any]] = {name: [] for name in sample.encoding.names}
        for column, cut, levels in cuts.questions:
            self.cuts_[sample.encoding.names[column]].append(levels or cut)
        return self

    def guarantee(self) -> str:
        """Say what the search has proven."""
        self._check_fitted()
        count = sum(map(len, self.cuts_.values()))
        among = f"of depth {self.depth} or less on {count:,} possible questions"
        if self.gap_:
            return f"within {decimal(self.gap_, 2)} of the best tree {among} that meets the budget"
        return f"the best of all trees {among}, for the estimated rewards and the limits set"

    def fit_facts(self) -> dict[str, str]:
        """Return the `guarantee`."""
        return {"The tree is": self.guarantee()}

    def proven_of(self, rule: object) -> dict[str, str]:
        """Return the `guarantee`, if the rule is this tree."""
        return self.fit_facts() if rule is self.rule_ else {}

    def method_words(self, cite: Callable[[str], str]) -> str:
        """Name the kind of rule and its depth."""
        return f"as a decision tree of depth {self.depth} at most"

    def predict(self, X: Table) -> Array:
        """Return each row's arm."""
        self._check_fitted()
        return self.rule_.predict(X)

    def _check_fitted(self) -> None:
        if not hasattr(self, "rule_"):  # scikit-learn's own check wants a method named fit.
            raise NotFittedError("This PolicyTree is not fitted yet. Call fit_rewards first.")


def _work(cuts: Cuts, depth: int) -> float:
    """Return roughly how many sums a search compares, for each arm."""
    count, (rows, covariates), depth = float(len(cuts.questions)), cuts.bins.shape, min(depth, 50)
    if depth <= 2:
        return count**depth
    # Each search of depth 3 sums its rows for triples of covariates, and each of depth 2 has a
    # fixed cost too.
    return count**depth + count ** (depth - 3) * (rows * covariates**3 / 20 + 1e5 * count)


def _named(tree: Split | int, cuts: Cuts) -> Node:
    if not isinstance(tree, Split):
        return tree
    return Branch(cuts.questions[tree.question], _named(tree.yes, cuts), _named(tree.no, cuts))
