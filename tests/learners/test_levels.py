"""Covariates with many levels, such as sites."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import transfer_itr as itr
from itr_core.data.covariates import read_covariates
from learners.effects.evidence import Posterior, TermEvidence
from learners.effects.levels import over_levels
from learners.rules.finder import Rewards

SITES = 30
LIFT = np.where(np.arange(SITES) % 2, 0.8, -0.8)


def trial(effect, n=3000, arms=2, risk=False, seed=0):
    rng = np.random.default_rng(seed)
    site, arm = rng.permutation(n) % SITES, rng.integers(arms, size=n)
    X = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n), "site": site})
    truth = effect(X) + np.zeros(n)
    mean = 0.5 * X["a"] + rng.normal(0, 0.5, SITES)[site] + (arm == arms - 1) * truth
    y = rng.binomial(1, 1 / (1 + np.exp(-mean))) if risk else rng.normal(mean)
    return itr.Study(X.astype({"site": "category"}), arm, y), np.asarray(truth)


@given(st.integers(0, 1000), st.sampled_from([1, 2]))
def test_the_average_over_levels_is_a_mixture_of_normal_models(seed, width):
    rng = np.random.default_rng(seed)
    terms, y = rng.normal(size=(15, 5 * width)), rng.normal(size=15)
    evidence = TermEvidence(terms.T @ y, terms.T @ terms, np.ones(5 * width), width)

    def families(each, _):
        few = each.average([each.fit(np.array([[0, 4]]), 0.7)])
        return {"constant": Posterior(0.0, 0 * few.mean), "few": few}

    def by_hand(chance, own, level):
        prior = np.diag(np.repeat([own, level, level, level, own], width) ** 2)
        marginal = np.eye(15) + terms @ prior @ terms.T
        ratio = multivariate_normal(cov=marginal).logpdf(y) + y @ y / 2 + 7.5 * np.log(2 * np.pi)
        return np.log(chance) + ratio, prior @ terms.T @ np.linalg.solve(marginal, y)

    found = over_levels(evidence, np.array([1, 2, 3]), [0.1, 0.3], families)
    models = [by_hand(0.125, own, level) for own in (0, 0.7) for level in (0.1, 0.3)]
    weights, means = map(np.array, zip(by_hand(0.75, 0.7, 0), *models, strict=True))
    assert found["constant"].log_weight == pytest.approx(np.log(0.75))
    assert found["few"].log_weight == pytest.approx(logsumexp(weights))
    np.testing.assert_allclose(
        found["few"].mean.ravel(), np.exp(weights - logsumexp(weights)) @ means, atol=1e-10
    )


@pytest.mark.parametrize("risk", [False, True])
def test_sites_that_differ_only_in_their_outcomes_stay_out_of_the_rule(risk):
    rules = [
        itr.AdaptiveLearner().fit(trial(lambda X: 0.5, risk=risk, seed=s)[0]) for s in range(3)
    ]
    assert [str(each.rule_) for each in rules] == ["treat everyone"] * 3


@pytest.mark.parametrize("arms", [2, 3])
def test_sites_that_differ_in_their_effects_are_not_taken_for_a_curve(arms):
    study, truth = trial(lambda X: LIFT[X["site"]] + 0.5 * X["a"], arms=arms)
    learner = itr.AdaptiveLearner().fit(study)
    assert learner.evidence_["smooth"] < 0.1
    assert {"a", "site"} <= set(learner.covariates_)
    assert np.mean((learner.predict(study.X) == arms - 1) == (truth > 0)) > 0.9


def test_a_curve_is_refined_beside_the_sites_own_effects():
    study, truth = trial(lambda X: LIFT[X["site"]] + 1 - X["b"] ** 2 + np.sin(X["a"] + X["b"]))
    learner = itr.AdaptiveLearner().fit(study)
    assert learner.evidence_["smooth"] > 0.95
    # Each site's own difference in means has an error of 0.2, and the sites vary by 0.8.
    assert np.sqrt(np.mean((learner.effect_ - truth) ** 2)) < 0.3


def test_a_site_may_be_the_only_covariate():
    study, truth = trial(lambda X: LIFT[X["site"]])
    alone = itr.Study(study.X[["site"]], study.treatment, study.outcome)
    learner = itr.AdaptiveLearner().fit(alone)
    assert np.mean(learner.predict(alone.X) == (truth > 0)) > 0.96


def test_a_table_of_points_lists_every_level_in_counting_order():
    levels = [f"s{k}" for k in range(1, 12)]
    coef = {"age": 1.0} | {f"site[{level}]": k - 1 + 1e-10 for k, level in enumerate(levels)}
    steps = itr.LinearRule(0, coef, levels={"site": levels}).steps(["control", "drug"])
    table = "; ".join(f"{level}: {k - 1}" for k, level in enumerate(levels))
    assert f"Add the points for site ({table})." in steps


@given(st.integers(0, 1000))
def test_merging_alike_rows_keeps_every_rules_value(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"dose": rng.integers(3, size=40) / 2, "site": rng.choice(list("abc"), 40)})
    rewards = Rewards(read_covariates(X), rng.normal(size=(40, 3)), np.full(40, 1 / 40))
    merged, table = rewards.merged(), rng.integers(3, size=(3, 3))

    def value(each):
        dose, site = each.covariates.values.values()
        return each.total(table[(2 * dose).astype(int), site])

    assert len(merged.weight) == len(X.drop_duplicates())
    assert merged.weight.sum() == pytest.approx(1)
    assert value(merged) == pytest.approx(value(rewards))


@pytest.mark.parametrize(("n", "quick"), [(1000, False), (4000, True)])
def test_only_a_large_table_of_levels_is_left_to_newton(n, quick):
    study, _ = trial(lambda X: LIFT[X["site"]] + X["a"] + X["b"], n=n)
    assert (itr.AdaptiveLearner().fit(study).classifier_.solver_ == "newton") == quick
