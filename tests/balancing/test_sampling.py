from importlib import metadata

import numpy as np
import pytest
from scipy.optimize import minimize, root
from scipy.special import expit

from balancing import (
    BartWeights,
    EstimatingEquationWeights,
    LikelihoodWeights,
    OptionError,
    SamplingModelError,
)
from evaluation import Scenario

N = 1_000_000
MODELS = [LikelihoodWeights, EstimatingEquationWeights]


@pytest.fixture(scope="module")
def data():
    return Scenario().draw(3)


def designs(data, terms):
    return [np.c_[np.ones(len(Z)), terms(Z) if terms else Z] for Z in (data.X, data.X_target)]


def normalized(ours, alpha):
    return 1 / expit(ours @ alpha) / np.sum(1 / expit(ours @ alpha))


@pytest.mark.parametrize("terms", [None, np.square])
def test_likelihood_weights_match_direct_maximization(data, terms):
    ours, theirs = designs(data, terms)
    best = minimize(
        lambda a: N * np.logaddexp(0, theirs @ a).mean() - np.sum(ours @ a),
        [-6, 0, 0],
        jac=lambda a: N * expit(theirs @ a) @ theirs / len(theirs) - ours.sum(0),
        options={"gtol": 1e-8},
    )
    fit = LikelihoodWeights(N, terms=terms).fit(data.X, data.X_target)
    np.testing.assert_allclose(fit.weights_, normalized(ours, best.x), atol=1e-6)


@pytest.mark.parametrize("terms", [None, np.square])
def test_equation_weights_match_a_root_finder(data, terms):
    ours, theirs = designs(data, terms)
    found = root(
        lambda a: (1 / expit(ours @ a)) @ ours / N - theirs.mean(0), [-7, 0.2, -0.2], method="lm"
    )
    assert np.abs(found.fun).max() < 1e-9
    fit = EstimatingEquationWeights(N, terms=terms).fit(data.X, data.X_target)
    np.testing.assert_allclose(fit.weights_, normalized(ours, found.x), atol=1e-7)
    np.testing.assert_allclose(fit.sampling_score_, expit(ours @ found.x), rtol=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_redundant_columns_and_survey_weights(study, model):
    X, target = study[0], study[3]
    counts = np.arange(len(target)) % 3
    repeated = model(1e5).fit(X, target.loc[target.index.repeat(counts)])
    padded = [Z.assign(one=1, copy=Z["age"]) for Z in (X, target)]
    np.testing.assert_allclose(
        model(1e5).fit(*padded, target_weight=counts).weights_, repeated.weights_, atol=1e-8
    )


@pytest.mark.parametrize("model", MODELS)
def test_population_size_is_checked(samples, model):
    with pytest.raises(SamplingModelError, match="population_size=150 is too small"):
        model(150).fit(*samples)
    with pytest.raises(OptionError, match="needs population_size"):
        model().fit(*samples)


def test_separation_is_named(samples):
    X, target = samples
    with pytest.raises(SamplingModelError, match="separation: on 'a'"):
        LikelihoodWeights(N).fit(X.assign(a=X["a"] + 20), target)
    with pytest.raises(SamplingModelError, match="separation: on 'c'"):
        LikelihoodWeights(N).fit(X.assign(c=0), target.assign(c=np.arange(300) % 2))


def test_no_root_on_nsw(nsw):
    with pytest.raises(SamplingModelError, match="no root.*0.21765"):
        EstimatingEquationWeights(1e8).fit(nsw.X, nsw.X_target)


def test_no_root_when_the_trial_is_nearly_the_population(samples):
    with pytest.raises(SamplingModelError, match="too small to hold the trial"):
        EstimatingEquationWeights(205).fit(samples[0], samples[1][:100])


def test_bart_recovers_the_membership_probability():
    rng = np.random.default_rng(0)
    X, target = rng.normal(size=(400, 1)), rng.normal(1, size=(800, 1))
    fit = BartWeights(n_draws=50).fit(X, target)
    truth = expit(np.log(1 / 2) - X[:, 0] + 0.5)
    assert np.abs(fit.membership_ - truth).mean() < 0.06
    np.testing.assert_array_equal(fit.weights_, BartWeights(n_draws=50).fit(X, target).weights_)
    with pytest.raises(OptionError, match="survey weights"):
        BartWeights().fit(X, target, target_weight=np.arange(800))


@pytest.mark.parametrize("found", ["0.4.0", "0.3.10", "none"])
def test_bart_refuses_a_missing_or_old_stochtree(samples, monkeypatch, found):
    def version(name):
        if found == "none":
            raise metadata.PackageNotFoundError(name)
        return found

    monkeypatch.setattr(metadata, "version", version)
    with pytest.raises(ImportError, match=f"0.4.2 or later, and found {found}"):
        BartWeights().fit(*samples[:2])
