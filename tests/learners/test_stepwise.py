"""Rules that add points for terms such as ``age > 70``."""

import json
import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from by_hand import follow
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import transfer_itr as itr
from transfer_itr.cli import app

ARMS = ["control", "treatment"]


def people(seed, n=1500):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": 1.0 * rng.integers(20, 91, n),
            "income": rng.lognormal(9, 1, n).round(),
            "frail": 1.0 * (rng.random(n) < 0.25),
        }
    )


def middle(X):
    return np.where(X["age"].between(41, 70), 1.0, -1.0)


def trial(effect=middle, X=None, **options):
    X = people(0) if X is None else X
    arm = np.arange(len(X)) % 2
    y = np.random.default_rng(2).normal(arm * effect(X), 0.5)
    return itr.Study(X, arm, y, people(1, len(X)), **options)


def stepped(constraints=None, **options):
    finder = itr.RampClassifier(constraints=constraints)
    return itr.AdaptiveLearner(classifier=finder, steps=True, **options)


def test_the_middle_is_treated_between_round_cuts_and_cvxpy_finds_the_points():
    learner = stepped().fit(trial())
    assert learner.rule_.steps(ARMS) == [
        "Give treatment if age is above 40 and at most 70, and otherwise control."
    ]
    assert learner.covariates_ == ["age"] and learner.classifier_.solver_ == "CLARABEL"
    np.testing.assert_array_equal(learner.predict(people(3)), middle(people(3)) > 0)


def test_recommend_takes_steps_unless_told_not_to_or_constrained():
    def steps(learner):
        found = itr.recommend(trial(), learner=learner, n_resamples=0)
        return [name for name in found.learner.rule_.coef.index if ">" in name]

    signed = itr.RampClassifier(constraints=lambda coef: [coef["income"] == 0])
    assert steps(None) == steps(itr.AdaptiveLearner(cost=0.1)) == ["age > 40", "age > 70"]
    assert steps(itr.AdaptiveLearner(steps=False)) == []
    assert steps(itr.AdaptiveLearner(classifier=signed)) == []
    assert not itr.AdaptiveLearner().fit(trial()).rule_.encoding.steps


def test_a_line_needs_no_step():
    rule = stepped().fit(trial(lambda X: (X["age"] - 55) / 20 - X["frail"])).rule_
    assert rule.used == ["age", "frail"] and not rule.encoding.steps


def test_a_step_reads_no_covariate_that_the_rule_may_not():
    assert "age" not in stepped(rule_covariates=["income", "frail"]).fit(trial()).rule_.used
    assert "age" not in stepped(lambda coef: [coef["age"] == 0]).fit(trial()).rule_.used


def test_a_step_keeps_the_sign_of_its_covariates_slope():
    rule = stepped(lambda coef: [coef["age"] <= 0]).fit(trial()).rule_
    ages = pd.DataFrame({"age": np.arange(20.0, 91), "income": 8000.0, "frail": 0.0})
    assert np.diff(rule.decision_function(ages)).max() < 1e-6


def test_a_step_does_not_lift_a_bar_that_was_written_for_lines():
    def never_the_frail(coef):
        age = cp.maximum(20 * coef["age"], 90 * coef["age"])
        return [coef["intercept"] + coef["frail"] + age <= 0, coef["income"] == 0]

    rule, X = stepped(never_the_frail).fit(trial()).rule_, people(3)
    np.testing.assert_array_equal(rule.predict(X), (middle(X) > 0) & (X["frail"] == 0))


def test_steps_keep_to_a_budget():
    study = trial(lambda X: 1.5 - np.abs(X["age"] - 55) / 15)
    learner = stepped(budget=0.3).fit(study)
    ages = study.X_target["age"][learner.predict(study.X_target) == 1]
    assert 0.26 < len(ages) / 1500 <= 0.3 and ages.between(40, 70).all()


def test_steps_do_not_cost_a_budget_its_best_pair_of_arms():
    rng, arm = np.random.default_rng(0), np.arange(1200) % 3
    X = pd.DataFrame({"age": rng.uniform(30, 90, 1200), "score": rng.normal(size=1200)})
    study = itr.Study(X, arm, rng.normal(np.array([0, 3, 5.5])[arm]))
    given = stepped(cost={1: 1, 2: 3}, budget=2).fit(study).predict(X)
    np.testing.assert_allclose(np.bincount(given) / 1200, [0, 0.5, 0.5], atol=0.02)


@pytest.mark.parametrize("budget", [0.1, 0.2, 0.3])
def test_a_budget_is_spent_within_a_larger_group_that_gains_alike(budget):
    study = trial()
    treated = study.X_target[stepped(budget=budget).fit(study).predict(study.X_target) == 1]
    assert budget - 0.03 < len(treated) / 1500 <= budget and (middle(treated) > 0).all()


def test_steps_count_towards_a_limit_on_the_number_of_covariates():
    def at_most_one(coef):
        used = cp.Variable(3, boolean=True)
        sizes = cp.abs(cp.hstack([coef[name] * each.std() for name, each in people(0).items()]))
        return [sizes <= 10 * used, cp.sum(used) <= 1]

    study = trial(
        lambda X: np.where((X["age"] > 70) | (X["income"] > 15000), 1, -1), people(0, 400)
    )
    options = {"solver": "HIGHS", "loss": "hinge", "regularizer": "lasso"}
    finder = itr.RampClassifier(constraints=at_most_one, **options)
    assert len(itr.AdaptiveLearner(classifier=finder, steps=True).fit(study).covariates_) == 1
    with pytest.raises(itr.ConstraintError, match=r"cannot look up '\w+ > \d+', which is a step"):
        stepped(lambda coef: [coef[name] * study.X[name].std() <= 9 for name in [*coef][1:]]).fit(
            study
        )


def test_three_arms_get_their_own_stretches():
    X, arm = people(0), np.arange(1500) % 3
    best = np.select([X["age"] <= 35, X["age"] <= 55, X["age"] <= 75], [1, 0, 2], 1)
    y = np.random.default_rng(2).normal(1.5 * (arm == best), 0.5)
    rule = stepped().fit(itr.Study(X, arm, y)).rule_
    names = ["none", "pill", "patch"]
    assert np.mean(rule.choose(X) == best) > 0.95
    np.testing.assert_array_equal(
        follow(rule.steps(names), X, names), np.array(names)[rule.choose(X)]
    )


def test_a_missing_number_takes_the_step_of_its_fill(tmp_path):
    X = people(0)
    study = trial(
        lambda _: middle(X), X.assign(age=X["age"].mask(X.index % 19 == 0)), missing="fill"
    )
    rule = stepped().fit(study).rule_
    rule.save(tmp_path / "rule.json")
    printed = follow(rule.steps(ARMS), study.X, ARMS) == "treatment"
    assert rule.encoding.steps and np.mean(printed == rule.predict(study.X)) > 0.995
    loaded = itr.load_rule(tmp_path / "rule.json")
    np.testing.assert_array_equal(loaded.predict(study.X), rule.predict(study.X))


@given(
    st.lists(st.integers(21, 89), min_size=1, max_size=3, unique=True),
    st.lists(st.integers(-9, 9).filter(bool), min_size=3, max_size=3),
    st.sampled_from([0, 2]),
)
def test_a_rule_by_hand_its_words_and_its_file_agree(tmp_path_factory, cuts, points, frail):
    coef = {f"age > {cut}": each for cut, each in zip(cuts, points, strict=False)}
    rule, X = itr.LinearRule(-0.5, coef | {"frail": frail}, steps={"age": cuts}), people(3, 400)
    added = sum(each * (X["age"] > cut) for cut, each in zip(cuts, points, strict=False))
    expected = added + frail * X["frail"] > 0.5
    rule.save(path := tmp_path_factory.mktemp("rule") / "rule.json")
    np.testing.assert_array_equal(rule.predict(X), expected)
    np.testing.assert_array_equal(itr.load_rule(path).predict(X), expected)
    np.testing.assert_array_equal(follow(rule.steps(ARMS), X, ARMS) == "treatment", expected)
    assert json.loads(path.read_text())["version"] == 3


def test_a_rule_without_steps_is_saved_in_the_earlier_format(tmp_path):
    stepped().fit(trial(lambda X: 1 - 2 * X["frail"])).rule_.save(tmp_path / "rule.json")
    assert json.loads((tmp_path / "rule.json").read_text())["version"] == 2


def test_bad_steps_are_refused():
    with pytest.raises(ValueError, match="no slope for 'age > 70'"):
        itr.LinearRule(0, {"age": 1}, steps={"age": [70]})
    with pytest.raises(itr.OptionError, match="steps=True needs RampClassifier"):
        itr.AdaptiveLearner(classifier=itr.PolicyTree(), steps=True).fit(trial())


@pytest.mark.parametrize(("flags", "version"), [([], 3), (["--no-steps"], 2)])
def test_the_command_cuts_a_logged_covariate_in_its_own_units(tmp_path, flags, version):
    X = people(0)
    study = trial(lambda X: np.where(X["income"].between(5000, 15000), 1, -1))
    X.assign(arm=study.treatment, y=study.outcome).to_csv(table := tmp_path / "t.csv", index=False)
    fit = f"fit {table} --treatment arm --outcome y --covariates age,income --log1p income"
    options = ["--out", str(tmp_path / "out"), "--resamples", "2", *flags]
    result = CliRunner().invoke(app, [*fit.split(), *options], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert json.loads((path := tmp_path / "out" / "rule.json").read_text())["version"] == version
    if not flags:
        words = re.search(r"income is above (\S+) and at most 15,000,", result.output)
        assert (cut := float(words[1])) == pytest.approx(5000, abs=300) and cut % 100 == 0
        expected = (X["income"] > cut) & (X["income"] <= 15000)
        np.testing.assert_array_equal(itr.load_rule(path).predict(X), expected)


def test_the_points_for_a_gap_in_a_logged_covariate_are_printed_as_they_are_saved(tmp_path):
    X = people(0)
    X["income"] = X["income"].mask(X.index % 3 == 0)
    study = trial(lambda X: (X["age"] - 60) / 20 + X["income"].isna(), X, missing="fill")
    X.assign(arm=study.treatment, y=study.outcome).to_csv(table := tmp_path / "t.csv", index=False)
    fit = f"fit {table} --treatment arm --outcome y --covariates age,income --log1p income"
    options = ["--fill-missing", "--out", str(tmp_path), "--resamples", "2"]
    assert CliRunner().invoke(app, [*fit.split(), *options]).exit_code == 0
    steps = " ".join(json.loads((tmp_path / "results.json").read_text())["rule"]["steps"])
    gap, age = (
        float(re.search(rf"Add (\S+) {w}", steps)[1]) for w in ("if income is m", "times a")
    )
    coef = itr.load_rule(tmp_path / "rule.json").coef
    assert gap / age == pytest.approx(coef["income (missing)"] / coef["age"], rel=0.01)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_the_two_steps_of_a_window_do_not_cancel_in_the_table_of_stability(n_arms):
    rng = np.random.default_rng(0)
    X, arm = pd.DataFrame({"age": rng.uniform(30, 90, 1200)}), rng.integers(n_arms, size=1200)
    effect = np.select([arm == 1, arm == 2], [np.where(X["age"].between(50, 70), 1, -1), -2])
    study = itr.Study(X, arm, rng.normal(effect))
    table = itr.recommend(study, n_resamples=4).stability.table
    arm_1 = ": 1" * (n_arms > 2)
    assert table.loc[f"steps up in age{arm_1}", "5%"] > 0.1
    assert table.loc[f"steps down in age{arm_1}", "95%"] < -0.1
