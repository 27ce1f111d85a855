from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression

import transfer_itr as itr

QUICK = itr.RampClassifier(solver="newton")


def trial(effect, n=2000, arms=2, **options):
    rng = np.random.default_rng(0)
    X, arm = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]), np.arange(n) % arms
    return itr.Study(X, arm, rng.normal(X["b"] + (arm > 0) * effect(X)), **options)


class Slopes(BaseEstimator):
    def fit(self, X, treatment, outcome, X_target):
        self.model_ = LinearRegression().fit(X, (2 * treatment - 1) * outcome)
        return self

    def decision_function(self, X):
        return self.model_.predict(X)

    def predict(self, X):
        return self.decision_function(X) > 0


def test_a_finder_that_ranks_no_one_is_refused():
    with pytest.raises(ValueError, match="LogisticRegression cannot keep to a budget"):
        itr.budget_curve(itr.TransferLearner(classifier=LogisticRegression()), trial(lambda X: 1))


@pytest.mark.parametrize(
    "learner",
    [
        itr.AdaptiveLearner(classifier=QUICK),
        itr.TransferLearner(classifier=itr.PolicyTree()),
        Slopes(),
    ],
)
def test_the_curve_is_the_normal_density_when_the_effect_is_the_covariate(learner):
    curve = itr.budget_curve(learner, trial(lambda X: X["a"]), budgets=[0.1, 0.3, 0.8])
    table, truth = curve.table, norm.pdf(norm.isf([0, 0.1, 0.3, 0.5]))
    assert np.all(np.abs(table["gain"] - truth) <= 3 * table["std_error"])
    assert np.all(table["spent"] <= table.index + 1e-9)
    assert np.abs(table["random"]).max() < 0.1 and curve.p_value < 1e-6
    assert "is shown to beat chance" in str(curve)
    assert len(curve.plot().axes[0].lines) == 3


def test_a_fold_that_the_test_leaves_out_is_named():
    class Picky(Slopes):
        def fit(self, X, *rest):
            if len(X) < 500:
                raise ValueError("Too few rows.")
            return super().fit(X, *rest)

    with pytest.warns(itr.ResamplingWarning, match="first 1 of 5 folds.*Too few rows"):
        assert itr.budget_curve(Picky(), trial(lambda X: X["a"])).p_value < 1e-6


def test_a_constant_effect_buys_a_straight_line_and_no_better_than_chance():
    study = trial(lambda X: -0.5, lower_is_better=True)
    curve = itr.budget_curve(itr.AdaptiveLearner(classifier=QUICK), study, budgets=[0.25, 1])
    np.testing.assert_allclose(curve.table["random"], 0.5 * curve.table.index, rtol=0.2)
    assert curve.table.loc[1, "gain"] == pytest.approx(curve.table.loc[1, "random"])
    assert curve.p_value > 0.05


@pytest.mark.parametrize(
    ("effect", "kinds"),
    [(lambda X: 1 + X["a"], ["personalize"]), (lambda X: 1, ["one arm", "promising"])],
)
def test_a_budgeted_verdict_is_against_the_same_budget_at_random(effect, kinds):
    learner = itr.AdaptiveLearner(classifier=QUICK, budget=0.2)
    found = itr.recommend(trial(effect), learner=learner, n_resamples=0)
    assert found.verdict.kind in kinds and 0.19 < found.treated_share <= 0.2 + 1e-9
    assert list(found.comparisons.index) == ["control for everyone", "treatment for a random 20%"]
    assert found.comparisons["value"].diff().iloc[1] == pytest.approx(0.2, abs=0.04)
    assert 0.2 in found.curve.table.index
    # Beside a rule that is kept, a failed test of the ranking needs explaining.
    for kind, p_value, explained in (
        ("promising", 0.3, 1),
        ("promising", 0.01, 0),
        ("one arm", 0.3, 0),
    ):
        verdict, curve = replace(found.verdict, kind=kind), replace(found.curve, p_value=p_value)
        words = " ".join(str(replace(found, verdict=verdict, curve=curve)).split())
        assert ("has less power" in words) == explained


@pytest.mark.parametrize("finder", [QUICK, itr.PolicyTree(bins=8)])
def test_with_several_arms_a_budget_limits_the_mean_cost(finder):
    study = trial(lambda X: 1 + X["a"], 900, 3)
    learner = itr.AdaptiveLearner(classifier=finder, cost={0: 0, 1: 10, 2: 40}, budget=4)
    assert 3 < np.array([0, 10, 40])[learner.fit(study).predict(study.X)].mean() <= 4 + 1e-9
    table = itr.budget_curve(learner, study, budgets=[2, 8], n_folds=3).table
    assert np.all(table["spent"] <= table.index + 1e-9) and table["gain"].is_monotonic_increasing


class NeedsRows(itr.TransferLearner):
    fewest = 100

    def _rewards(self, study, encoding):
        if len(study) < self.fewest:
            raise ValueError("Too few rows for this learner.")
        return super()._rewards(study, encoding)


def test_a_fold_that_the_ranking_test_cannot_use_is_named_beside_its_result(study):
    curve = itr.budget_curve(NeedsRows(), itr.Study(*study), budgets=[0.3])
    assert curve.untested == ("ValueError: Too few rows for this learner.",)
    assert "The test lacks 1 fold(s)" in curve.text and curve.p_value < 0.05
