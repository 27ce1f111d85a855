import numpy as np
import pandas as pd
import pytest
from by_hand import follow
from hypothesis import given
from hypothesis import strategies as st

import transfer_itr as itr

QUICK = itr.RampClassifier(solver="newton")


@given(
    origin=st.sampled_from([0, 2018, 45_000, 20_200_115, -1e6]),
    unit=st.sampled_from([1e-4, 1, 1e5]),
    arms=st.integers(2, 3),
    names=st.sampled_from([["when"], ["when", "dose"], ["when", "dose", "site"]]),
    budget=st.sampled_from([None, 0.3]),
    seed=st.integers(0, 1000),
)
def test_the_steps_give_the_rules_arms_at_any_origin(origin, unit, arms, names, budget, seed):
    rng, labels = np.random.default_rng(seed), ["none", "pill", "shot"][:arms]
    when, dose, arm = rng.integers(-2, 3, 400), rng.integers(-3, 4, 400), np.arange(400) % arms
    X = pd.DataFrame(
        {"when": origin + when, "dose": dose * unit, "site": rng.choice(list("abc"), 400)}
    )
    y = rng.normal(np.choose(arm, [0, when + dose / 2, 0.5 - when][:arms]))
    study = itr.Study(X[names], np.array(labels)[arm], y, control="none")
    rule = itr.TransferLearner(classifier=QUICK, budget=budget).fit(study).rule_
    given = np.array(labels)[rule.choose(X)]
    assert np.mean(follow(rule.steps(labels), X, labels) == given) >= 0.995


@pytest.mark.parametrize("budget", [None, 0.3])
def test_a_loaded_rule_prints_steps_and_a_formula_that_hold(budget, tmp_path):
    rng, arm = np.random.default_rng(0), np.arange(1000) % 2
    X = pd.DataFrame({"year": rng.integers(2016, 2021, 1000), "stage": rng.integers(1, 5, 1000)})
    y = rng.normal(arm * (X["year"] - 2018 + X["stage"] - 2.4))
    fitted = itr.TransferLearner(classifier=QUICK, budget=budget).fit(itr.Study(X, arm, y))
    fitted.rule_.save(tmp_path / "rule.json")
    rule = itr.load_rule(tmp_path / "rule.json")
    np.testing.assert_array_equal(
        follow(rule.steps(["a", "b"]), X, ["a", "b"]) == "b", rule.predict(X)
    )
    np.testing.assert_array_equal(X.eval(str(rule).removeprefix("treat if ")), rule.predict(X))
