import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from balancing import ConstraintError, UniformWeights
from learners import AugmentedTransferLearner, RampClassifier, SmoothedRamp, TransferLearner


def learner(budget=None, **options):
    classifier = RampClassifier(**(options or {"solver": "newton"}))
    return TransferLearner(UniformWeights(), classifier=classifier, budget=budget)


def measures(fit, X, shift=0.0):
    """Return the 0-1 risk and the penalized objective, with the threshold moved by ``shift``."""
    scores, cost = fit.decision_function(X) - shift, np.abs(fit.contrast_)
    risk = np.average((scores > 0) != (fit.contrast_ > 0), weights=cost)
    ridge = 5e-4 * np.sum((fit.rule_.coef * X.std(ddof=0)) ** 2)
    return np.array(
        [risk, np.average(SmoothedRamp()(np.sign(fit.contrast_) * scores), weights=cost) + ridge]
    )


def moved_threshold(scores, weight, budget):
    return max(
        0, min(s for s in scores if weight[scores > s].sum() <= budget * weight.sum() + 1e-9)
    )


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), budget=st.sampled_from([0, 0.05, 0.2, 0.5]), tied=st.booleans())
def test_the_budget_holds_and_beats_moving_the_threshold(seed, budget, tied):
    rng = np.random.default_rng(seed)
    X, target = (pd.DataFrame(rng.normal(size=(n, 2))).round(0 if tied else 9) for n in (150, 200))
    X, target = X.add_prefix("x"), target.add_prefix("x")
    a, weight = rng.integers(2, size=150), rng.integers(0, 5, 200)
    study = X, a, a * (0.7 + X["x0"] + X["x1"] ** 2) + rng.normal(size=150), target
    free, held = (learner(b).fit(*study, target_weight=weight) for b in (None, budget))
    assert np.average(held.predict(target), weights=weight) <= budget + 1e-12
    shift = moved_threshold(free.decision_function(target), weight, budget)
    (risk, objective), (moved_risk, moved) = measures(held, X), measures(free, X, shift + 1e-7)
    assert risk <= moved_risk + 1e-12
    assert objective <= moved + 1e-5 or moved > 0.998  # A flat rule's objective is 1.


@pytest.fixture
def turning_case():
    """The sign of the effect follows x0 and its size follows x1."""
    rng = np.random.default_rng(0)
    X, target = (pd.DataFrame(rng.normal(size=(600, 2)), columns=["x0", "x1"]) for _ in "ab")
    a = rng.integers(2, size=600)
    effect = np.where(X["x0"] > -1, np.exp(1.5 * X["x1"]), -1)
    return X, a, (2 * a - 1) * effect / 2, target


@pytest.mark.parametrize(
    "options", [{}, {"solver": "auto"}, {"constraints": lambda c: [c["x0"] >= 0]}]
)
def test_the_direction_turns_under_the_budget(turning_case, options):
    X, target = turning_case[0], turning_case[3]
    free, held = (
        learner(b, **options).set_params(contrast="ipw").fit(*turning_case) for b in (None, 0.2)
    )
    shift = moved_threshold(free.decision_function(target), np.ones(600), 0.2)
    assert measures(held, X)[0] < 0.7 * measures(free, X, shift)[0]
    assert held.treated_share_ == pytest.approx(0.2, abs=0.002)


def test_a_slack_budget_changes_nothing(turning_case):
    free, held = (learner(b).fit(*turning_case).rule_ for b in (None, 1))
    assert repr(free) == repr(held)


@pytest.mark.parametrize("intercept", [-1, 1])
def test_a_budget_with_a_fixed_intercept(study, intercept):
    fit = learner(0.2, constraints=lambda c: [c["intercept"] == intercept]).fit(*study)
    assert fit.rule_.intercept == pytest.approx(intercept, abs=1e-6)
    assert 0 < fit.predict(study[3]).mean() <= 0.2


def test_a_budget_that_the_constraints_forbid(turning_case):
    everyone = learner(0.2, constraints=lambda c: [c["intercept"] >= 1, c["x0"] == 0, c["x1"] == 0])
    with pytest.raises(ConstraintError, match="budget=0.2"):
        everyone.fit(*turning_case)


@pytest.mark.parametrize("kind", [TransferLearner, AugmentedTransferLearner])
@pytest.mark.parametrize("lift", [5, 50])
def test_when_everyone_benefits_the_budget_goes_to_those_who_benefit_most(study, kind, lift):
    X, a, y, target = study
    fit = kind(budget=0.2).fit(X, a, y + lift * a, target)
    assert 0.19 < fit.treated_share_ <= 0.2 + 1e-12
    assert target["age"][fit.predict(target) == 1].mean() > target["age"].mean() + 10
