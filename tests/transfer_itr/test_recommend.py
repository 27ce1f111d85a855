import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import beta

import transfer_itr as itr


def trial(effect, seed=0, n=800, **options):
    rng = np.random.default_rng(seed)
    X, target = (pd.DataFrame(rng.normal(m, 1, (n, 3)), columns=list("abc")) for m in (0, 0.2))
    arm = rng.integers(2, size=n)
    y = rng.normal(0.5 * X["a"] + arm * effect(X))
    return itr.Study(X, np.where(arm, "drug", "placebo"), y, target, treated="drug", **options)


@pytest.mark.parametrize(
    ("effect", "options", "kind", "text"),
    [
        (lambda X: X["b"], {}, "personalize", "shown to beat"),
        (lambda X: 0.5 + 0.55 * X["b"], {}, "promising", "may beat drug for everyone"),
        (lambda X: 0.5, {}, "one arm", "Give everyone drug. Against placebo, it raises"),
        (lambda X: 0.5, {"lower_is_better": True}, "one arm", "Give everyone placebo."),
        (lambda X: 0, {}, "no difference", "No arm is shown to be better"),
    ],
)
def test_the_rule_and_its_value_agree_with_the_verdict(effect, options, kind, text):
    study = trial(effect, **options)
    found = itr.recommend(study, n_resamples=0)
    assert (found.verdict.kind, text in found.verdict.text) == (kind, True)
    assert bool(found.rule.used) == (kind in ("personalize", "promising"))
    assert found.value.gains["gain"].min() >= 0
    assert list(found.arms.columns) == ["value", "std_error", "low", "high"]
    if not found.rule.used:
        assert found.value.value == pytest.approx(found.arms.loc[found.verdict.arm, "value"])
        assert found.shares[found.verdict.arm] == pytest.approx(1)


def test_the_trials_own_result_is_the_arms_means_and_welchs_error():
    study = trial(lambda X: 0.5)
    found = itr.recommend(study, n_resamples=0)
    groups = pd.Series(study.outcome).groupby(study.treatment)
    np.testing.assert_allclose(found.trial["mean"], groups.mean()[["placebo", "drug"]])
    error = found.effects.loc[("trial", "drug"), "std_error"]
    assert error == pytest.approx(np.hypot(*groups.sem()), rel=0.01)


def test_a_named_method_keeps_its_rule_and_is_warned_against():
    study = trial(lambda X: 0.4, n=200)
    found = itr.analyze(itr.TransferLearner(), study, n_resamples=0)
    assert found.rule is found.learner.rule_
    assert found.value.gains.loc["treat all", "gain"] < 0
    assert str(found).startswith("This rule is estimated to be worse than drug for everyone")


def test_a_cost_can_change_the_verdict_and_not_the_effect():
    study = trial(lambda X: 0.5)
    free, dear = (
        itr.recommend(study, learner=itr.AdaptiveLearner(cost=c), n_resamples=0) for c in (0, 1)
    )
    assert (free.verdict.arm, dear.verdict.arm) == ("drug", "placebo")
    pd.testing.assert_frame_equal(free.effects, dear.effects)


def test_the_ridge_values_nsw_near_the_papers_form(lalonde):
    arms = itr.cross_fit_value(itr.TransferLearner(), *lalonde).arms["value"]
    np.testing.assert_allclose(arms, [7.41, 6.35], atol=1)
    assert any("paper's disagree" in text for text in itr.estimate_value("all", *lalonde).warnings)


def test_no_events_give_the_exact_binomial_limit():
    X, arm = np.random.default_rng(0).normal(size=(400, 1)), np.arange(400) % 2
    found = itr.estimate_value("all", itr.Study(X, arm, (np.arange(400) < 12) & (arm == 0)))
    assert found.ci == pytest.approx((0, beta.ppf(0.975, 1, 200)))
    assert any("0 of 200 on treatment" in text for text in found.warnings)


def test_steps_have_no_exponents_and_name_the_arms():
    steps = itr.LinearRule(1, {"income": -7.699e-05, "age": 0.5}).steps(["SK", "tPA"])
    assert steps[1] == "Subtract 0.7699 for every 10,000 of income."
    assert steps[-1] == "Give tPA if the total is above 0, and otherwise SK."


def test_a_column_of_zeros_and_ones_is_worded_as_yes_or_no():
    X, arm = pd.DataFrame({"smoker": np.arange(800) % 2}), np.arange(800) // 400
    y = np.random.default_rng(0).normal(arm * (2 * X["smoker"] - 1))
    found = itr.recommend(itr.Study(X, arm, y), n_resamples=0)
    assert "Give treatment if smoker is 1 (yes), and otherwise control." in str(found)


def alike(effects, seed=0, n=900):
    """A trial in which no covariate matters."""
    rng = np.random.default_rng(seed)
    X, arm = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]), np.arange(n) % len(effects)
    return itr.Study(X, arm, rng.normal(np.array(effects)[arm]))


@pytest.mark.parametrize("budget", [0.5, 1, 2.5, 5])
def test_the_best_rival_under_a_budget_solves_the_linear_program(budget):
    costs = {1: 1, 2: 5, 3: 3}
    learner = itr.AdaptiveLearner(cost=costs, budget=budget)
    found = itr.recommend(alike([0, 1, 2, 1.2]), learner=learner, n_resamples=0, curve=False)
    best = linprog(-found.arms["value"], [[0, *costs.values()]], [budget], [np.ones(4)], [1])
    assert found.comparisons["value"].max() == pytest.approx(-best.fun)
    np.testing.assert_allclose(found.shares, best.x, atol=0.01)
    assert found.verdict.kind == "one arm" and found.spending.reason is None
    assert "at a cost of 1 for arm 1, 5 for arm 2 and 3 for arm 3" in found.verdict.text


@pytest.mark.parametrize(("budget", "spent"), [(0.2, "no one"), (0.4, "25.0%")])
def test_a_budget_that_ties_leave_unspent_is_named(budget, spent):
    cell, arm = np.arange(800) % 4, np.arange(800) // 400
    X = pd.DataFrame({"sex": cell % 2, "diabetes": cell // 2})
    study = itr.Study(X, arm, np.random.default_rng(0).normal(arm))
    found = itr.recommend(study, learner=itr.AdaptiveLearner(budget=budget), n_resamples=0)
    assert found.verdict.headline.endswith("which the rule does not follow")
    assert f"The rule treats {spent}, of the {budget:.1%} allowed" in found.verdict.text
    assert found.spending.reason == "ties" and "A lottery" in found.verdict.text


def test_a_budget_that_a_constraint_leaves_unspent_is_named():
    X, arm = pd.DataFrame({"barred": np.arange(800) % 2}), np.arange(800) // 400
    study = itr.Study(X, arm, np.random.default_rng(0).normal(arm))
    finder = itr.RampClassifier(constraints=lambda c: [c["intercept"] + c["barred"] <= 0])
    learner = itr.AdaptiveLearner(classifier=finder, budget=0.8)
    found = itr.recommend(study, learner=learner, n_resamples=0, curve=False)
    assert "leaves 30.0% unspent. The constraints allow no more" in found.verdict.text


def test_a_verdict_net_of_cost_also_gives_the_effect():
    found = itr.recommend(alike([0, 2]), learner=itr.AdaptiveLearner(cost=2.05), n_resamples=0)
    effect = found.effects.loc[("target", 1), "effect"]
    assert "The estimates, net of cost, favour" in found.verdict.text
    assert "The cost is 2.05 for treatment" in found.verdict.text
    assert f"against control, is {effect:.3f} (" in found.verdict.text


def test_a_free_arm_is_not_counted_as_no_treatment():
    learner = itr.AdaptiveLearner(cost={1: 1}, budget=0.3)
    found = itr.recommend(alike([0, 0.5, 1]), learner=learner, n_resamples=0, curve=False)
    assert found.verdict.headline == "Give everyone arm 2"
    assert "The rule spends 0 per person" in found.verdict.text


@pytest.mark.parametrize(("named", "kind"), [(False, "promising"), (True, "personalize")])
def test_rows_that_repeat_prove_no_rule_until_their_clusters_are_named(named, kind):
    rng, person = np.random.default_rng(0), np.repeat(np.arange(300), 3)
    x, arm = rng.normal(size=300)[person], person % 2
    study = itr.Study(x[:, None], arm, rng.normal(2 * arm * x), cluster=person if named else None)
    verdict = itr.recommend(study, n_resamples=0).verdict
    assert (verdict.kind, "as cluster" in verdict.text) == (kind, not named)


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
def test_a_far_target_gets_no_rule_from_noise_and_is_called_an_extrapolation():
    for seed in range(6):
        rng, arm = np.random.default_rng(seed), np.arange(500) % 2
        X, target = (rng.normal([shift, 0, 0], 1, (500, 3)) for shift in (0, 2))
        found = itr.recommend(itr.Study(X, arm, rng.normal(X[:, 0]), target), n_resamples=0)
        assert not found.rule.used
        if found.value.effective_sample_size < 25:
            assert "rests on extrapolation" in found.verdict.text
