import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

import transfer_itr as itr
from itr_core.data.study import data_of
from learners.ramp.arms import ArmsProblem
from learners.ramp.penalties import Penalty
from learners.ramp.problem import RuleProblem
from learners.rules.finder import Rewards

ARMS = np.array(["placebo", "A", "B"])


def means(X):
    return np.c_[0 * X["u"], X["u"] - 0.3, -X["u"] - 0.3 + X["v"]]


def three(n=900, seed=0, **options):
    rng = np.random.default_rng(seed)
    X, target = (pd.DataFrame(rng.normal(m, 1, (n, 3)), columns=list("uvw")) for m in (0, 0.2))
    arm = rng.integers(3, size=n)
    return itr.Study(X, ARMS[arm], rng.normal(means(X)[np.arange(n), arm], 0.5), target, **options)


def posed(seed, count):
    rng = np.random.default_rng(seed)
    rewards = Rewards.read(rng.normal(size=(30, 2)), rng.normal(size=(30, count)))
    objective = {"loss": itr.SmoothedRamp(1.5), "penalty": Penalty(0.1)}
    return rewards, objective, rng.normal(size=3 * (count - 1)) / 2


@given(st.integers(0, 1000))
def test_for_two_arms_the_loss_is_the_papers_ramp(seed):
    rewards, objective, theta = posed(seed, 2)
    paper = RuleProblem.build(rewards.covariates, rewards.benefit, rewards.weight, **objective)
    assert ArmsProblem.build(rewards, **objective).objective(theta) == pytest.approx(
        paper.objective(theta)
    )


@given(st.integers(0, 1000), st.integers(3, 5))
def test_the_derivatives_and_the_limit_of_wide_margins(seed, count):
    rewards, objective, theta = posed(seed, count)
    problem = ArmsProblem.build(rewards, **objective)
    for part in (problem.convex, problem.concave):
        np.testing.assert_allclose(
            part(theta)[1], approx_fprime(theta, lambda t, f=part: f(t)[0]), atol=1e-5
        )
    numeric = approx_fprime(theta, lambda t: problem.convex(t)[1], 1e-8)
    np.testing.assert_allclose(problem.curvature(theta), numeric, atol=1e-4)
    wide = problem.convex(1e6 * theta)[0] + problem.concave(1e6 * theta)[0]
    assert wide == pytest.approx(2 * problem.risk(theta), abs=1e-6)


def test_cvxpy_and_newton_give_one_rule():
    X = three(150).X
    rules = [
        itr.RampClassifier(0.01, solver=s).fit_rewards(X, means(X)).rule_
        for s in ("CLARABEL", "newton")
    ]
    np.testing.assert_allclose(rules[0].table(), rules[1].table(), atol=0.01)
    assert np.mean(rules[0].predict(X) == means(X).argmax(axis=1)) > 0.9


@pytest.mark.parametrize(
    "kind", [itr.TransferLearner, itr.AugmentedTransferLearner, itr.AdaptiveLearner]
)
def test_every_learner_finds_the_best_of_three_and_saves_it(kind, tmp_path):
    study = three()
    learner = kind(classifier=itr.RampClassifier(solver="newton")).fit(study)
    target = study.X_target
    assert study.arms == ("placebo", "A", "B")
    assert np.mean(learner.predict(target) == ARMS[means(target).argmax(axis=1)]) > 0.88
    learner.rule_.save(tmp_path / "rule.json")
    loaded = itr.load_rule(tmp_path / "rule.json")
    np.testing.assert_array_equal(
        loaded.decision_function(target), learner.decision_function(target)
    )
    np.testing.assert_array_equal(loaded.predict(target), learner.predict(target))
    with pytest.raises(ValueError, match="Use load_rule"):
        itr.LinearRule.load(tmp_path / "rule.json")


def test_constraints_costs_and_a_budget():
    study = three(450)
    target = study.X_target
    limits = itr.RampClassifier(constraints=lambda coef: [coef["w"] == 0, coef["v", "B"] <= 0])
    coef = itr.TransferLearner(classifier=limits.set_params(penalty=0.02)).fit(study).rule_.coef
    assert not coef.loc["w"].any()
    assert coef.loc["v", "B"] <= 0
    assert "A" not in itr.AdaptiveLearner(cost={"A": 10}).fit(study).predict(target)
    cost = {"placebo": 0, "A": 10, "B": 40}
    for kind in (itr.AdaptiveLearner, itr.TransferLearner):
        learner = kind(classifier=itr.RampClassifier(solver="newton"), cost=cost, budget=5).fit(
            study
        )
        given = pd.Series(learner.predict(target))
        assert 4.5 < given.map(cost).mean() <= 5
        value = means(target)[np.arange(450), given.map(list(ARMS).index)].mean()
        best = max(
            means(target)[np.arange(450), picks].mean()
            for charge in np.linspace(0, 0.1, 200)
            if np.array([0, 10, 40])[
                picks := np.argmax(means(target) - charge * np.array([0, 10, 40]), axis=1)
            ].mean()
            <= 5
        )
        assert value > 0.9 * best


def test_values_take_labels_and_equal_the_formula():
    study = three()
    own = itr.Study(study.X, study.treatment, study.outcome)
    found = itr.estimate_value(lambda X: np.where(X["u"] > 0, "A", "B"), own)
    design, y = np.c_[np.ones(900), study.X], study.outcome
    fitted = {
        a: design @ np.linalg.lstsq(design[study.treatment == a], y[study.treatment == a])[0]
        for a in ARMS
    }
    scores = {
        a: q + (study.treatment == a) / np.mean(study.treatment == a) * (y - q)
        for a, q in fitted.items()
    }
    assert found.value == pytest.approx(np.where(study.X["u"] > 0, scores["A"], scores["B"]).mean())
    assert list(found.gains.index) == list(ARMS)
    assert itr.estimate_value("B", own).value == pytest.approx(scores["B"].mean())
    with pytest.raises(itr.OptionError, match="'C', which is not one of the arms"):
        itr.estimate_value("C", own)


def test_two_arms_are_picked_with_everything_that_goes_with_their_rows():
    whole, weight = three(), np.arange(1, 901)
    pair = three(
        treated="B", control="A", trial_weight=weight, propensity=dict.fromkeys(ARMS, 1 / 3)
    )
    kept = whole.treatment != "placebo"
    assert pair.arms == ("A", "B")
    np.testing.assert_array_equal(
        np.c_[pair.outcome, data_of(pair).trial_weight], np.c_[whole.outcome, weight][kept]
    )
    np.testing.assert_allclose(data_of(pair).design.probability, 0.5)
    with pytest.raises(itr.OptionError, match="Name another as control"):
        three(treated="B")
    with pytest.raises(itr.OptionError, match="cannot take more than two arms"):
        itr.RobustLearner().fit(whole)


def test_the_verdict_and_the_stability_of_three_arms():
    found = itr.recommend(three(), n_resamples=3)
    assert found.verdict.kind == "personalize"
    assert found.rule.used == ["u", "v"]
    assert found.stability.agreement.mean() > 0.9
    assert "u: A" in found.stability.table.index


def test_one_covariate_reads_as_one_sentence():
    X = pd.DataFrame({"age": np.linspace(20, 80, 61)})
    rewards = pd.DataFrame({"none": 0, "A": 39.5 - X["age"], "B": X["age"] - 60.5})
    rule = itr.RampClassifier(solver="newton", sharpen=4).fit_rewards(X, rewards).rule_
    assert re.fullmatch(
        r"Give B if age is above 60.\d+, A if age is below 39.\d+, and otherwise none.", str(rule)
    )


def test_cvxpy_runs_to_convergence_from_the_warm_start(monkeypatch):
    from learners.ramp import dc

    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 2))
    rewards = np.c_[np.zeros(150), X] + rng.normal(size=(150, 3))
    expected = itr.RampClassifier(0.05).fit_rewards(X, rewards)
    monkeypatch.setattr(
        dc, "quasi_newton", lambda problem, start: dc.Descent(start, [9.0], True, "lbfgs")
    )
    found = itr.RampClassifier(0.05).fit_rewards(X, rewards)
    assert found.solver_ == "CLARABEL" and found.n_iter_ > 3
    assert found.objective_ == pytest.approx(expected.objective_, abs=1e-4)


def test_a_budget_is_not_priced_for_a_group_that_no_line_can_single_out():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.uniform(40, 90, 1200), "bmi": rng.uniform(18, 40, 1200)})
    band, heavy = np.where(X["age"].between(52, 78), 1.5, -1), np.where(X["bmi"] > 33, 2.2, -0.7)
    effects, arm, rows = np.c_[0 * band, band, heavy], np.arange(1200) % 3, np.arange(1200)
    study = itr.Study(X, arm, rng.normal(effects[rows, arm]))
    finder = itr.RampClassifier(solver="fast")
    learner = itr.AdaptiveLearner(classifier=finder, budget=0.08, cost={1: 0.2, 2: 0.4}).fit(study)
    by_hand = 0.2 * 2.2  # The dear arm for the heaviest fifth.
    assert effects[rows, learner.predict(X)].mean() > 0.85 * by_hand
