import pickle
import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from sklearn.base import clone

import transfer_itr as itr
from learners.effects.evidence import TermEvidence
from learners.scores.ridge import FREE, fit_ridge


def trial(effect, seed=0, n=1200, risk=False, **options):
    rng = np.random.default_rng(seed)
    X, target = (pd.DataFrame(rng.normal(m, 1, (n, 4)), columns=list("abcd")) for m in (0, 0.2))
    arm = rng.integers(2, size=n)
    mean = 0.5 * X["a"] + arm * effect(X)
    y = rng.binomial(1, 1 / (1 + np.exp(1 - mean))) if risk else rng.normal(mean)
    return itr.Study(X, arm, y, target, **options)


@pytest.mark.parametrize("risk", [False, True])
def test_an_equal_benefit_gives_everyone_the_treatment(risk):
    rules = [itr.AdaptiveLearner().fit(trial(lambda X: 0.5, s, risk=risk)).rule_ for s in range(5)]
    assert [str(rule) for rule in rules] == ["treat everyone"] * 5


def test_a_subgroup_is_found_with_its_one_covariate():
    study = trial(lambda X: np.where(X["b"] > 0.7, -0.7, 0.5))
    learner = itr.AdaptiveLearner().fit(study)
    assert learner.covariates_ == ["b"]
    assert -learner.rule_.intercept / learner.rule_.coef["b"] == pytest.approx(0.7, abs=0.2)
    for copy in (pickle.loads(pickle.dumps(learner)), clone(learner).fit(study)):
        pd.testing.assert_series_equal(copy.rule_.coef, learner.rule_.coef)


@pytest.mark.parametrize("side", [1, -1])
def test_a_rule_on_one_number_cuts_at_a_round_one_and_does_what_it_says(side):
    plain = trial(lambda X: side * (X["b"] - 0.3))
    X, target = (each.assign(b=(60 + 10 * each["b"]).round()) for each in (plain.X, plain.X_target))
    study = itr.Study(X, plain.treatment, plain.outcome, target)
    learner = itr.AdaptiveLearner(rule_covariates=["b"]).fit(study)
    (step,) = learner.rule_.steps(["control", "treatment"])
    cut = int(re.search(rf"treatment if b is {'above' if side > 0 else 'below'} (\d+),", step)[1])
    assert abs(cut - 63) <= 2
    np.testing.assert_array_equal(learner.predict(target), side * (target["b"] - cut) > 0)


def test_many_tiny_models_are_fitted_as_each_is_alone():
    rng = np.random.default_rng(0)
    terms, y = rng.normal(size=(30, 12)), rng.normal(size=30)
    evidence = TermEvidence(terms.T @ y, terms.T @ terms, rng.uniform(1, 2, 12), 2)
    models = np.array(list(combinations(range(6), 3)))
    together, alone = evidence.fit(models, 0.7), [evidence.fit(m[None], 0.7) for m in models]
    np.testing.assert_allclose(together.log_weight, [each.log_weight[0] for each in alone])
    np.testing.assert_allclose(together.mean, [each.mean[0] for each in alone])


@pytest.mark.parametrize(
    ("effect", "family"),
    [
        (lambda X: 1 - X["b"] ** 2 + X["c"] * X["d"], "few"),
        (
            lambda X: np.sin(2 * X["b"]) + np.cos(X["c"] + X["d"]) + np.cos(X["a"] - X["c"]),
            "smooth",
        ),
    ],
)
def test_a_curved_effect_is_modelled_as_one(effect, family):
    study = trial(effect, n=2400)
    # Half of the effect is lost under the control, so that the risk score does not carry it.
    outcome = study.outcome - effect(study.X) / 2 * (family == "smooth")
    study = itr.Study(study.X, study.treatment, outcome, study.X_target)
    learner, truth = itr.AdaptiveLearner().fit(study), effect(study.X_target)
    assert learner.evidence_[family] > 0.9
    assert np.std(learner.effect_ - truth) < 0.4 * np.std(truth)


def test_cost_direction_budget_constraints_and_covariates_hold():
    study = trial(lambda X: X["b"] + 0.5 * X["c"])
    target = study.X_target

    def fit(**options):
        return itr.AdaptiveLearner(**options).fit(study)

    assert np.mean(fit(cost=0.5).predict(target) == (target["b"] + 0.5 * target["c"] > 0.5)) > 0.93
    assert np.mean(fit(lower_is_better=True).predict(target) != fit().predict(target)) > 0.99
    assert 0.19 < fit(budget=0.2).treated_share_ <= 0.2 + 1e-9
    assert fit(rule_covariates=["c", "d"]).covariates_ == ["c"]
    signed = itr.RampClassifier(constraints=lambda coef: [coef["c"] <= 0])
    held = fit(classifier=signed)
    assert "c" not in held.covariates_
    assert np.mean(held.predict(target) == (target["b"] > 0)) > 0.93


def test_no_covariate_enters_for_its_chance_likeness_to_one_that_is_left_out():
    studies = [trial(lambda X: X["b"] + X["c"], seed) for seed in range(5)]
    learner = itr.AdaptiveLearner(rule_covariates=["a", "b", "d"])
    assert [learner.fit(study).covariates_ for study in studies] == [["b"]] * 5


def test_a_summary_as_target_moves_the_rule():
    study = trial(lambda X: X["b"])
    summary = itr.TargetSummary(dict.fromkeys("abcd", 0.2), dict.fromkeys("abcd", 1.0))
    learner = itr.AdaptiveLearner().fit(study.X, study.treatment, study.outcome, summary)
    assert learner.covariates_ == ["b"]


@given(st.floats(0.01, 1000), st.floats(-1000, 1000))
def test_the_outcomes_units_do_not_matter(scale, shift):
    study = trial(lambda X: X["b"], n=200)
    learner, X = itr.AdaptiveLearner(itr.UniformWeights()), study.X
    plain = learner.fit(study).predict(X)
    moved = learner.fit(X, study.treatment, scale * study.outcome + shift, study.X_target)
    assert np.mean(moved.predict(X) == plain) > 0.99


@given(st.integers(0, 1000))
def test_a_bayes_factor_is_a_ratio_of_normal_densities(seed):
    rng = np.random.default_rng(seed)
    terms, y = rng.normal(size=(12, 4)), rng.normal(size=12)
    fit = TermEvidence(terms.T @ y, terms.T @ terms, np.ones(4), 1).fit(np.array([[0, 2]]), 0.7)
    used = terms[:, [0, 2]]
    marginal = np.eye(12) + 0.49 * used @ used.T
    ratio = multivariate_normal(cov=marginal).logpdf(y) - multivariate_normal(
        cov=np.eye(12)
    ).logpdf(y)
    assert fit.log_weight[0] == pytest.approx(ratio)
    np.testing.assert_allclose(fit.mean[0], 0.49 * used.T @ np.linalg.solve(marginal, y))


def test_the_ridge_agrees_with_scikit_learns_evidence_fit():
    from sklearn.linear_model import BayesianRidge

    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 10))
    y = X @ rng.normal(0, 0.2, 10) + rng.normal(size=80)
    ours = fit_ridge(np.c_[np.ones(80), X], y, np.ones(80), np.r_[FREE, [0] * 10], False)
    np.testing.assert_allclose(ours.coef[1:], BayesianRidge().fit(X, y).coef_, atol=0.005)


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
def test_a_distant_target_favours_the_smooth_family_but_is_no_sign_that_the_effect_varies():
    rng = np.random.default_rng(0)
    X, target, arm = rng.normal(size=(400, 2)), rng.normal(size=(400, 2)), np.arange(400) % 2
    y, learner = rng.normal(0.3 * arm), itr.AdaptiveLearner(itr.UniformWeights())
    learner.fit(X, arm, y, target)
    assert learner.nearby_.constant == learner.evidence_["constant"] > 0.5
    learner.fit(X, arm, y, target + np.array([3, 0]))
    assert learner.evidence_["smooth"] > 0.99 and learner.nearby_.constant > 0.3  # Its prior.
    assert np.diff(learner.nearby_.outcomes).std() < learner.effect_.std() / 2


def test_a_large_constant_in_the_outcome_changes_no_decision():
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(600, 2)), np.arange(600) % 2
    outcome = rng.normal(arm * X[:, 0])
    studies = [itr.Study(X, arm, outcome + constant) for constant in (0, 1e9)]
    plain, raised = (itr.AdaptiveLearner().fit(study).predict(X) for study in studies)
    assert (plain == (X[:, 0] > 0)).mean() > 0.8 and (plain == raised).mean() > 0.99
