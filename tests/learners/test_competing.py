import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.duration.survfunc import CumIncidenceRight

import transfer_itr as itr
from learners.scores import survival
from learners.scores.competing import incidence

pytestmark = pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")


@given(st.integers(0, 10**6), st.sampled_from([4, 6.5, 8]))
def test_without_covariates_it_is_aalen_and_johansens(seed, horizon):
    rng, arm = np.random.default_rng(seed), np.arange(120) % 2
    time, status = rng.integers(0, 12, 120) * 1.0, rng.integers(3, size=120)  # Many ties.
    time[:4], status[:4] = [12, 12, 1, 1], [0, 0, 1, 1]
    for k in 0, 1:
        peer = CumIncidenceRight(time[arm == k], status[arm == k])
        times, risk = peer.times[peer.times <= horizon], peer.cinc[0][peer.times <= horizon]
        lost = risk @ np.diff(np.r_[times, horizon])
        for measure, expected in ("probability", 1 - risk[-1]), ("rmst", horizon - lost):
            outcome = itr.Survival(time, status == 1, horizon, measure, competing=status == 2)
            numbers = itr.Study(np.zeros((120, 1)), arm, outcome).outcome
            assert numbers[arm == k].mean() == pytest.approx(expected)
        own = status[arm == k]
        drawn = incidence(time[arm == k], own == 1, own > 0, np.ones(60))[1]
        assert drawn[: len(peer.cinc[0])] == pytest.approx(peer.cinc[0][: len(drawn)])


def two_causes(n, seed=0, harm=0.0):
    """Constant hazards. The old are censored sooner, and treatment may raise the other cause."""
    rng, arm = np.random.default_rng(seed), np.arange(n) % 2
    age = rng.normal(size=n)
    rates = np.array([0.4 * np.exp(0.8 * age), 0.3 * np.exp(harm * arm), 0.4 * np.exp(0.7 * age)])
    time, status = (times := rng.exponential(1 / rates)).min(axis=0), times.argmin(axis=0)
    both = rates[0] + rates[1]
    risk = rates[0] / both * -np.expm1(-2 * both)
    truth = {"probability": 1 - risk, "rmst": 2 - (2 * rates[0] / both - risk / both)}
    return pd.DataFrame({"age": age}), arm, time, status, truth


@pytest.mark.parametrize("measure", ["probability", "rmst"])
def test_censoring_by_a_covariate_leaves_no_bias_and_knots_lose_little(measure, monkeypatch):
    X, arm, time, status, truth = two_causes(3000)
    outcome = itr.Survival(time, status == 0, 2, measure, competing=status == 1)
    numbers = itr.Study(X, arm, outcome).outcome
    error = numbers.std() / np.sqrt(3000)
    assert abs(numbers.mean() - truth[measure].mean()) < 2.5 * error
    assert itr.Study(0 * X, arm, outcome).outcome.mean() > numbers.mean() + error
    monkeypatch.setattr(survival, "_EXACT_CELLS", 10**9)
    assert np.abs(itr.Study(X, arm, outcome).outcome - numbers).mean() < error / 3


def test_no_competing_event_is_plain_survival():
    X, arm, time, status, _ = two_causes(200)
    plain, marked = (
        itr.Study(X, arm, itr.Survival(time, status == 0, 1, competing=none)).outcome
        for none in (None, np.zeros(200))
    )
    np.testing.assert_array_equal(plain, marked)


def test_an_arm_that_kills_in_other_ways_leads_with_a_warning(tmp_path):
    X, arm, time, status, _ = two_causes(1500, harm=1.8)
    outcome = itr.Survival(time, status == 0, 1, "probability", competing=status == 1)
    found = itr.recommend(itr.Study(X, arm, outcome), n_resamples=0)
    assert found.verdict.headline == (
        "Give everyone treatment (warning: all-cause survival favours control)"
    )
    assert found.rule.verdict == found.verdict.headline
    table = found.components
    every = itr.Study(X, arm, itr.Survival(time, status < 2, 1, "probability"))
    arms = itr.estimate_value("all", every, outcome_model="ridge").arms
    np.testing.assert_allclose(table["all_causes"][:2], arms["value"])
    np.testing.assert_allclose(table["cause"][:2], 1 - found.arms["value"])
    np.testing.assert_allclose(table["cause_low"][:2], 1 - found.arms["high"])
    assert found.trial["competing"].sum() == np.sum((status == 1) & (time <= 1))
    assert "all-cause survival favours" in itr.validate("1", found.study).verdict.headline
    itr.write_report(found, tmp_path / "report.html", folder=tmp_path)
    assert {"causes.svg", "curves.svg"} <= {path.name for path in tmp_path.glob("figures/*")}
    # A good event, such as discharge, is not made likelier by deaths.
    good = itr.recommend(itr.Study(X, arm, outcome, lower_is_better=True), n_resamples=0)
    assert good.verdict.headline == "Give everyone control" and "survival" not in str(good)
    peer = CumIncidenceRight(time[arm == 1], (status[arm == 1] + 1) % 3)
    deaths = peer.cinc[1][peer.times <= 1][-1]
    assert good.components.loc[1, "competing"] == pytest.approx(deaths, abs=0.02)
    # Here treatment speeds the good event and raises the other too.
    sooner = np.where(arm == 1, 0.1, 1) * time
    outcome = itr.Survival(sooner, status == 0, 0.1, "probability", competing=status == 1)
    good = itr.recommend(itr.Study(X, arm, outcome, lower_is_better=True), n_resamples=0)
    assert good.verdict.headline.endswith("(warning: the competing event favours control)")


def test_a_rule_that_kills_in_other_ways_is_warned_of_though_the_arms_agree():
    rng, arm, old = np.random.default_rng(0), np.arange(1200) % 2, np.arange(1200) // 2 % 2
    rates = np.array([[[0.5, 0.5], [3, 0.1]], [[0.1, 0.1], [0.1, 3]]])[:, arm, old]
    times = rng.exponential(1 / rates)
    cause = times.argmin(axis=0)
    outcome = itr.Survival(times.min(axis=0), cause == 0, 1, "probability", competing=cause == 1)
    found = itr.recommend(itr.Study(old[:, None], arm, outcome), n_resamples=0)
    assert found.components["cause"].iloc[:2].idxmin() == 0
    assert found.verdict.headline == "Personalize (warning: all-cause survival favours control)"
    assert "favours the rule, but" in found.verdict.text


def test_a_cheap_arm_that_kills_is_warned_of_though_a_dear_one_is_best_on_both():
    rng, arm = np.random.default_rng(0), np.arange(900) % 3
    times = rng.exponential(1 / np.array([[1.2, 0.3, 0.03], [0.1, 3, 0.1]])[:, arm])
    cause = times.argmin(axis=0)
    outcome = itr.Survival(times.min(axis=0), cause == 0, 1, "probability", competing=cause == 1)
    study = itr.Study(rng.normal(size=(900, 1)), arm, outcome)
    found = itr.recommend(study, learner=itr.AdaptiveLearner(cost={2: 0.3}), n_resamples=0)
    assert (
        found.verdict.headline == "Give everyone arm 1 (warning: all-cause survival favours arm 2)"
    )


def test_an_arm_that_a_cost_picks_is_warned_of_if_it_is_worse_on_both():
    rng, arm = np.random.default_rng(0), np.arange(600) % 2
    times = rng.exponential(1 / np.array([[0.5, 0.2], [0.4, 0.2]])[:, arm])
    cause = times.argmin(axis=0)
    outcome = itr.Survival(times.min(axis=0), cause == 0, 1, "probability", competing=cause == 1)
    study = itr.Study(rng.normal(size=(600, 1)), arm, outcome)
    found = itr.recommend(study, learner=itr.AdaptiveLearner(cost=0.4), n_resamples=0)
    assert found.components["cause"].iloc[:2].idxmin() == 1
    assert found.verdict.headline.endswith(
        "control (warning: all-cause survival favours treatment)"
    )


@pytest.mark.parametrize(
    ("competing", "message"),
    [([1, 0, 0], "row.s. with the event"), ([0, 2, 0], "other than 0 and 1"), ([0], "length 1")],
)
def test_bad_causes_are_refused(competing, message):
    with pytest.raises(ValueError, match=f"competing has.*{message}"):
        itr.Survival([1, 2, 3], [1, 0, 0], 2, competing=competing)
