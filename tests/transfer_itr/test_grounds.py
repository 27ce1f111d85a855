"""What a verdict rests on: the model's expectation, and held-out rows over repeated splits."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import transfer_itr as itr
from evaluation.crossfit import Folds, cross_fit
from evaluation.policy import Policy
from evaluation.repeats import repeated
from evaluation.scoring import Scorer
from itr_core.data.study import data_of
from learners.allowed import Allowed
from learners.scores.nuisance import Nuisance

FAST = itr.RampClassifier(solver="fast")


def trial(effect, seed=0, n=600, **options):
    rng = np.random.default_rng(seed)
    X, target = (pd.DataFrame(rng.normal(m, 1, (n, 3)), columns=list("abc")) for m in (0, 0.2))
    arm = rng.integers(2, size=n)
    return itr.Study(X, arm, rng.normal(0.5 * X["a"] + arm * effect(X)), target, **options)


def advise(study, random_state=0, n_jobs=None, **options):
    learner = itr.AdaptiveLearner(**({"classifier": FAST} | options))
    more = {"n_resamples": 0, "random_state": random_state, "n_jobs": n_jobs}
    return itr.recommend(study, learner=learner, **more)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_expected_gain_is_the_targets_mean_of_the_net_effect_under_the_rule(sign):
    weight = np.arange(600) % 3
    study = trial(lambda X: sign * (0.4 + X["b"]), target_weight=weight, lower_is_better=sign < 0)
    found, rows = advise(study, cost=0.1), weight > 0
    net, treated = (
        sign * found.learner.effect_[rows] - 0.1,
        found.rule.predict(study.X_target)[rows],
    )
    over_all = np.average(net * (treated - 1), weights=weight[rows])
    assert found.verdict.expected_gain == pytest.approx(over_all) and over_all > 0.1


@pytest.mark.parametrize("death", [True, False])
def test_the_verdict_says_when_risk_carries_the_rule(death):
    rng, arm = np.random.default_rng(0), np.arange(6000) % 2
    X = pd.DataFrame(rng.normal(size=(6000, 3)), columns=list("abc"))
    died = rng.binomial(1, expit(0.7 * (X["a"] - X["b"] + X["c"]) - 2 - 0.8 * arm))
    study = itr.Study(X, arm, died if death else 1 - died, lower_is_better=death)
    found = advise(study, cost=0.06)
    assert "those at higher risk gain more from treatment." in found.verdict.text
    assert np.sign(found.rule.coef[["a", "b", "c"]]).tolist() == [1, -1, 1]


def test_a_modifier_that_is_no_risk_factor_is_not_called_one():
    found = advise(trial(lambda X: X["b"] - X["c"]))
    assert {"b", "c"} <= set(found.rule.used) and "risk" not in found.verdict.text


def test_a_rule_that_may_not_read_risk_is_not_said_to_follow_it():
    rng, arm = np.random.default_rng(0), np.arange(3000) % 2
    X = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("abc"))
    risk = X @ [2, 0.5, 0.5]
    study = itr.Study(X, arm, rng.normal(risk - 0.5 * arm * risk), lower_is_better=True)
    free, narrow = advise(study), advise(study, rule_covariates=["b", "c"])
    assert narrow.rule.used == ["b", "c"]
    assert ("risk" in free.verdict.text, "risk" in narrow.verdict.text) == (True, False)


@pytest.mark.parametrize("options", [{}, {"budget": 0.3}, {"classifier": itr.PolicyTree()}])
def test_a_rule_that_fits_only_the_targets_own_rows_is_not_advised(options):
    for seed in range(3):  # Every rule on b and c gains nothing, in the population.
        study = trial(lambda X: 2 * (X["a"] - 0.2), seed, n=200)
        verdict = advise(study, rule_covariates=["b", "c"], **options).verdict
        assert verdict.kind in ("one arm", "no difference")


def test_a_budget_at_which_no_one_is_treated_gains_nothing():
    curve = itr.budget_curve(itr.AdaptiveLearner(classifier=FAST), trial(lambda X: -0.1, n=200))
    idle = curve.table[curve.table["spent"] == 0]
    assert len(idle) > 1 and not idle[["gain", "low", "high"]].to_numpy().any()


def test_a_close_call_takes_more_splits_and_so_depends_less_on_the_seed():
    def splits(found):
        return int(re.search(r"mean of (\d+) splits", found.value.method)[1])

    assert splits(advise(trial(lambda X: 2 * X["b"]))) == 2
    study = trial(lambda X: 0.1 + 0.35 * X["b"], seed=1)
    found = [advise(study, state) for state in range(4)]
    assert max(map(splits, found)) > 2 and len({each.verdict.kind for each in found}) == 1
    assert 0 < np.std([each.value.value for each in found]) < 0.1 * found[0].value.std_error


def test_repeated_splits_are_averaged_and_a_large_trial_gets_fewer():
    study, rng, drawn = data_of(trial(lambda X: 0.3 * X["b"], n=200)), np.random.default_rng(0), []
    learner = itr.AdaptiveLearner(classifier=FAST).fit(study)
    whole = Scorer.fit(study, itr.UniformWeights(), Nuisance("constant", "ridge"), "augmented")
    given = Policy.of(learner, study, "augmented")

    def split():
        folds = Folds.of_blocks(study, 5, rng)
        drawn.append(cross_fit(learner, given, whole, folds, "augmented", None))
        return drawn[-1]

    rounds = repeated(split, study)
    (first, *_), (second, scorer, policy) = next(rounds), next(rounds)
    each = [one.estimate(rule) for one, rule in drawn]
    mean = scorer.estimate(policy)
    assert (first, second, len(drawn)) == (2, 5, 5)
    errors = [one.spread.std_error for one in each]
    assert mean.value == pytest.approx(np.mean([one.value for one in each]), abs=0.1 * min(errors))
    assert 0.9 * min(errors) < mean.spread.std_error < 1.1 * max(errors)
    large = data_of(trial(lambda X: 0, n=20_000))
    assert [count for count, *_ in repeated(lambda: drawn[0], large)] == [2]


def test_folds_share_the_simple_rules_in_any_number_of_processes(monkeypatch):
    study = trial(lambda X: X["b"], n=300)
    finder = itr.RampClassifier(solver="fast", constraints=lambda coef: [coef["intercept"] <= -1])
    parallel, fits, fit = advise(study, n_jobs=2, classifier=finder), [], Allowed._widest_for
    monkeypatch.setattr(Allowed, "_widest_for", lambda *a: fits.append(len(a[0].study)) or fit(*a))
    assert advise(study, classifier=finder).value.ci == pytest.approx(parallel.value.ci)
    assert set(fits) == {300}
