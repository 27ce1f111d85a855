"""A person's effect, its interval, and its file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, softmax
from scipy.stats import multivariate_normal

import transfer_itr as itr
from learners.effects.evidence import TermEvidence

FIXTURE = Path(__file__).parents[1] / "fixtures" / "effects_v1.json"


def people(seed, n):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": rng.uniform(30, 90, n),
            "marker": rng.normal(size=n),
            "site": rng.choice(["north", "south", "west"], n),
        }
    )


def advise(*data, **options):
    return itr.recommend(itr.Study(*data, **options), n_resamples=0)


@pytest.fixture(scope="module")
def three():
    X, arm = people(0, 1800), np.arange(1800) % 3
    effects = np.c_[np.zeros(1800), (X["age"] - 60) / 30, np.full(1800, 0.5)]
    y = np.random.default_rng(1).normal(effects[np.arange(1800), arm] + X["marker"])
    X.loc[:40, "marker"] = np.nan
    return X, effects, advise(X, np.array(["none", "pill", "patch"])[arm], 100 * y, missing="fill")


@given(st.integers(0, 2**30), st.sampled_from([1, 2]))
def test_the_averages_covariance_is_that_of_the_mixture(seed, width):
    rng, size = np.random.default_rng(seed), 3 * width
    design = rng.normal(size=(20, size))
    information, score = design.T @ design, design.T @ rng.normal(size=20)
    evidence = TermEvidence(score, information, np.ones(size), width, covariances=True)
    models, spread = np.array([[0, 1], [1, 2]]), 0.7

    def by_hand(sets):
        priors = [np.diag(np.repeat(np.isin(range(3), each), width) * spread**2) for each in sets]
        spreads = [information + information @ each @ information for each in priors]
        weights = softmax([multivariate_normal(cov=each).logpdf(score) for each in spreads])
        covariances = [each @ np.linalg.inv(np.eye(size) + information @ each) for each in priors]
        means = np.array([each @ score for each in covariances])
        between = np.cov(means.T, aweights=weights, ddof=0)
        return np.tensordot(weights, covariances, 1) + between

    found = evidence.average([evidence.fit(models, spread)])
    np.testing.assert_allclose(found.covariance, by_hand(models), atol=1e-6)
    rest, joined = evidence.given(evidence.fit(np.array([[1]]), spread))
    beside = joined(rest.average([rest.fit(np.array([[0], [2]]), spread)]))
    np.testing.assert_allclose(beside.covariance, by_hand(models), atol=1e-6)


def test_each_arms_effect_is_in_the_outcomes_units_and_its_interval_holds(three):
    X, effects, found = three
    for k, arm in (1, "pill"), (2, "patch"):
        table, truth = found.predict_effect(X, arm), 100 * effects[:, k]
        assert np.sqrt(np.mean((table["effect"] - truth) ** 2)) < 15
        assert np.mean((table["low"] < truth) & (truth < table["high"])) > 0.9
        assert 22 < np.mean(table["high"] - table["low"]) < 60  # The average effect's is 23 wide.
    for arm in None, "none":
        with pytest.raises(itr.OptionError, match="against the control, 'none'. Give one of"):
            found.predict_effect(X, arm)


def test_a_risks_effect_is_a_difference_whatever_the_goal_and_cost():
    X, arm = people(0, 6000), np.arange(6000) % 2
    risks = expit((X["age"].to_numpy()[:, None] - 80) / 15 - [0, 0.8])
    died = np.random.default_rng(1).random(6000) < risks[np.arange(6000), arm]
    study = itr.Study(X, arm, died, lower_is_better=True)
    found = itr.recommend(study, learner=itr.AdaptiveLearner(cost=0.3), n_resamples=0)
    table, truth = found.predict_effect(X), np.diff(risks).ravel()
    assert np.corrcoef(table["effect"], truth)[0, 1] > 0.9
    assert table["effect"].mean() == pytest.approx(truth.mean(), abs=0.02)
    assert np.mean((table["low"] < truth) & (truth < table["high"])) > 0.9


def test_clusters_make_a_persons_interval_no_narrower_than_the_averages():
    rng, school = np.random.default_rng(0), np.repeat(np.arange(30), 40)
    X, y = people(0, 1200), rng.normal(size=30)[school] + rng.normal(size=1200)
    found = advise(X, school % 2, y, cluster=school)
    table, whole = found.predict_effect(X), found.effects.loc["target"].iloc[0]
    assert (table["high"] - table["low"]).min() > 0.95 * (whole["high"] - whole["low"])


def test_someone_outside_the_range_or_the_region_is_marked():
    X, target = people(0, 400), people(1, 600).assign(marker=lambda X: X["marker"] + 1.5)
    study = itr.Study(X, np.arange(400) % 2, X["age"] + X["marker"] ** 2, target).covered()
    found = itr.recommend(study, n_resamples=0)
    table = found.predict_effect(target)
    assert table["outside"].any() and (table["outside"] == ~found.rule.covers(target)).all()
    old = X[:3].assign(age=[60, 101, 600]).set_axis(list("abc"))
    with pytest.warns(itr.OverlapWarning, match="'age' is well outside"):
        marks = advise(X, np.arange(400) % 2, X["age"] + X["marker"]).predict_effect(old)["outside"]
    assert marks.to_dict() == {"a": False, "b": True, "c": True}


def test_the_file_gives_the_same_effects_and_holds_no_ones_row(three, tmp_path):
    X, _, found = three
    found.effect_model.save(path := tmp_path / "effects.json")
    loaded = itr.load_effects(path).predict(X, "pill")
    pd.testing.assert_frame_equal(loaded, found.predict_effect(X, "pill"), rtol=1e-5, atol=1e-4)
    saved = json.loads(path.read_text())
    centres = np.reshape(saved["kernel_centres"], (-1, len(saved["kernel_features"])))
    ages = centres[:, 0] * saved["feature_scale"][0] + saved["feature_center"][0]
    assert ages.min() > 30 and np.abs(ages[:, None] - X["age"].to_numpy()).min() > 1e-7


def test_the_first_format_still_opens():
    table = itr.load_effects(FIXTURE).predict(pd.DataFrame({"age": [40, 80]}))
    expected = [[-0.89, -1.4504, -0.3297], [0.6948, 0.221, 1.1685]]
    np.testing.assert_allclose(table[["effect", "low", "high"]], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "format version 3.*Upgrade"),
        ({"format": "transfer-itr rule"}, "not a model of effects"),
        ({"coefficients": [1.0]}, "damaged: the field 'coefficients'"),
        ({"kernel_features": [7]}, "damaged: .*a feature that does not exist"),
        ({"outcome_unit": float("nan")}, "outcome_unit must be a finite"),
        ({"arm_codes": [0.5, float("inf")]}, "'arm_codes' does not hold"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, change, message):
    (path := tmp_path / "e.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        itr.load_effects(path)
