import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.neighbors import KNeighborsClassifier
from sklearn.tree import DecisionTreeClassifier

import transfer_itr as itr


class Older:
    def __init__(self, age):
        self.age = age

    def predict(self, X):
        return X["age"] > self.age

    def __str__(self):
        return f"treat if older than {self.age}"


class AgeCut(BaseEstimator):
    def fit_rewards(self, X, rewards):
        self.seen_ = X, rewards
        gains = {age: (rewards @ [-1, 1])[X["age"] > age].sum() for age in range(30, 70)}
        self.rule_ = Older(max(gains, key=gains.get))
        return self


class Tilt(BaseEstimator):
    def fit(self, X, X_target):
        self.weights_ = np.exp((X_target["age"].mean() - X["age"].mean()) * X["age"] / 100)
        return self


class Wrapper(BaseEstimator):
    def fit(self, X, treatment, outcome, X_target):
        assert isinstance(X, pd.DataFrame)
        assert set(treatment) == {0, 1}
        self.inner_ = itr.TransferLearner(itr.UniformWeights()).fit(X, treatment, outcome)
        return self

    def predict(self, X):
        assert isinstance(X, pd.DataFrame)
        return self.inner_.predict(X)


def test_the_picked_rewards_sum_to_the_value(study):
    learner = itr.TransferLearner(classifier=AgeCut(), cost=0.1).fit(*study)
    X, rewards = learner.classifier_.seen_
    total = rewards[np.arange(300), learner.predict(X)].sum()
    assert total == pytest.approx(itr.estimate_value(learner, *study, form="paper").value)
    assert isinstance(learner.classifier_, itr.Finder)
    assert isinstance(learner.rule_, itr.Rule)
    assert "older than" in learner.summary()


@pytest.mark.parametrize("finder", [AgeCut(), DecisionTreeClassifier(max_depth=1)])
@pytest.mark.parametrize("kind", [itr.TransferLearner, itr.AugmentedTransferLearner])
def test_own_parts_work_in_every_evaluator(study, finder, kind, tmp_path):
    learner, whole = kind(Tilt(), classifier=finder), itr.Study(*study)
    assert itr.cross_fit_value(learner, whole, weighting=Tilt(), n_folds=2).gains.gain.min() > 0
    assert itr.select_method({"own": learner}, whole, n_splits=1, weighting=Tilt()).best == "own"
    analysis = itr.analyze(learner, whole, n_resamples=2)
    assert analysis.stability.agreement.mean() > 0.8
    itr.write_report(analysis, tmp_path / "report.html")
    with pytest.raises(itr.OptionError, match="cannot be saved"):
        analysis.rule.save(tmp_path / "rule.json")


def test_a_weighting_says_what_an_interval_needs(study):
    class Doubled(Tilt):
        def influence(self, effect, X, X_target):
            return 100 * effect, np.zeros(len(X_target))

    known = itr.KnownWeights(Tilt().fit(study[0], study[3]).weights_)
    errors = [itr.estimate_value("all", *study, weighting=w).std_error for w in (known, Tilt())]
    assert errors[0] == pytest.approx(errors[1])
    assert itr.estimate_value("all", *study, weighting=Doubled()).std_error > 30 * errors[0]


def test_a_wrapper_gets_plain_tables_that_know_every_level(study):
    X, a, y, target = study
    X.loc[0, "site"] = "rare"
    plain = itr.TransferLearner(itr.UniformWeights())
    values = itr.select_method(
        {"own": Wrapper(), "ours": plain}, itr.Study(X, a, y, target), n_splits=4, refit=False
    ).values
    np.testing.assert_allclose(values["own"], values["ours"], equal_nan=False)


def test_a_subclass_that_overrides_fit_gets_plain_arguments_and_the_goal(study):
    class Logged(itr.TransferLearner):
        def fit(self, X, treatment, outcome, X_target):
            return super().fit(X.assign(), treatment, outcome + 0, X_target)

    lower = itr.Study(*study, lower_is_better=True)
    pair = {"own": Logged(), "ours": itr.TransferLearner()}
    values = itr.select_method(pair, lower, n_splits=1, refit=False).values
    np.testing.assert_allclose(values["own"], values["ours"])


def test_fit_rewards_is_weighted_classification(study):
    X, rewards = study[0], np.random.default_rng(0).normal(size=(300, 2))
    benefit, finder = rewards @ [-1, 1], itr.RampClassifier(solver="newton")
    expected = finder.fit(X, benefit > 0, np.abs(benefit)).coef_
    np.testing.assert_allclose(finder.fit_rewards(X, rewards).coef_, expected, atol=1e-8)
    with pytest.raises(ValueError, match="a row per row of X"):
        finder.fit_rewards(X, benefit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classifier": KNeighborsClassifier()}, "does not take sample_weight"),
        ({"classifier": AgeCut(), "budget": 0.2}, "cannot keep to budget"),
    ],
)
def test_a_finder_that_cannot_do_the_job_is_refused(study, options, message):
    with pytest.raises(itr.OptionError, match=message):
        itr.TransferLearner(**options).fit(*study)
