import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import transfer_itr as itr
from evaluation.estimate import Group, target_mean
from evaluation.intervals import gain_interval, value_interval
from evaluation.policy import Policy
from evaluation.scoring import Scorer
from itr_core.data.study import data_of
from learners.scores.nuisance import Nuisance


@pytest.fixture(scope="module")
def scorer(make_study):
    study = data_of(
        itr.Study(*make_study(), cluster=np.arange(300) // 3, strata=np.arange(300) // 60)
    )
    return Scorer.fit(study, itr.EntropyBalancing(solver="newton"), Nuisance(), "augmented")


@given(st.floats(-2, 2))
def test_estimates_combine_as_their_policies_do(scorer, share):
    rule = Policy.of(itr.LinearRule(-50, {"age": 1}), scorer.study, "augmented")
    none = rule.everyone(0)
    mixed = Policy(share * rule.trial - none.trial, share * rule.target - none.target)
    combined = np.float64(share) * scorer.estimate(rule) - scorer.estimate(none)
    direct = scorer.estimate(mixed)
    assert (combined.value, *combined.spread) == pytest.approx((direct.value, *direct.spread))


def test_the_group_of_everyone_changes_nothing(scorer):
    effect = scorer.arms[1] - scorer.arms[0]
    same = effect.restricted(Group(np.ones(300, bool), np.ones(400, bool)))
    # A group's tilt takes up the imbalance that the weights' solver left.
    assert (same.value, *same.spread) == pytest.approx((effect.value, *effect.spread), rel=1e-4)


def test_a_groups_effect_is_its_difference_of_means_with_welchs_error():
    rng = np.random.default_rng(0)
    member, arm = np.arange(2000) % 4 == 0, np.arange(2000) // 4 % 2
    y = rng.normal(3 * member + arm * (1 + member))
    study = data_of(itr.Study(1.0 * member[:, None], arm, y))
    arms = Scorer.fit(study, None, Nuisance(), "paper").arms
    effect = (arms[1] - arms[0]).restricted(Group(member, member))
    groups = pd.Series(y[member]).groupby(arm[member])
    assert effect.value == pytest.approx(groups.mean().diff()[1])
    assert effect.spread.std_error == pytest.approx(np.hypot(*groups.sem()), rel=0.01)


def test_a_mean_of_the_targets_own_values_in_a_group(scorer):
    target = scorer.study.X_target
    smokers = Group(scorer.study.X["smoker"].to_numpy(), target["smoker"].to_numpy())
    mean = target_mean(scorer.sampling, target["age"].to_numpy()).restricted(smokers)
    ages = target["age"][smokers.target]
    assert (mean.value, mean.spread.std_error) == pytest.approx((ages.mean(), ages.sem(ddof=0)))
    with pytest.raises(ValueError, match="holds no one"):
        mean.restricted(smokers._replace(target=np.zeros(400, bool)))


@pytest.mark.parametrize("size", [1, 10])
@pytest.mark.parametrize("by_pair", [False, True])
@pytest.mark.parametrize("propensity", [None, 0.5])
def test_matched_pairs_give_the_paired_t_interval(size, by_pair, propensity):
    rng, pairs = np.random.default_rng(0), 30
    unit = np.repeat(np.arange(2 * pairs), size)
    y = 3 * rng.normal(size=pairs)[unit // 2] + rng.normal(size=2 * pairs)[unit]
    y += rng.normal(size=len(unit))
    cluster = unit // 2 if by_pair else unit
    design = {"strata": unit // 2, "cluster": cluster, "propensity": propensity}
    study = data_of(itr.Study(np.zeros((len(y), 1)), unit % 2, y, **design))
    found = itr.estimate_value("all", study, outcome_model="ridge").gains.loc["treat none"]
    means = y.reshape(pairs, 2, size).mean(axis=2)
    expected = stats.ttest_rel(means[:, 1], means[:, 0]).confidence_interval()
    half = (expected.high - expected.low) / 2
    assert (found["low"], found["high"]) == pytest.approx(expected, abs=0.04 * half)


def test_the_best_of_four_equal_arms_is_not_flattered():
    rng, plain, allowed = np.random.default_rng(0), [], []
    for _ in range(300):
        study = data_of(itr.Study(np.zeros((120, 1)), np.arange(120) % 4, rng.normal(size=120)))
        arms = Scorer.fit(study, None, Nuisance(outcome_model="ridge"), "paper").arms
        best = max(arms, key=lambda arm: arm.value)
        plain.append(value_interval(best).low > 0)
        allowed.append(value_interval(best, contenders=4).low > 0)
        assert gain_interval(best - arms[0], contenders=2) == gain_interval(best - arms[0])
    assert np.mean(allowed) < 0.06 < np.mean(plain)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_winners_interval_allows_for_a_long_bad_tail(sign):
    y = -sign * np.random.default_rng(0).exponential(size=400)
    study = data_of(itr.Study(np.zeros((400, 1)), np.arange(400) % 4, y, lower_is_better=sign < 0))
    arm = Scorer.fit(study, None, Nuisance(outcome_model="ridge"), "paper").arms[0]
    skewness, z = stats.skew(y[::4]) / 10, stats.norm.isf(0.05 / 4)
    found = value_interval(arm, contenders=4)
    reach = sign * (found.value - (found.low if sign > 0 else found.high)) / found.std_error
    assert arm.skewness == pytest.approx(skewness, rel=1e-3)
    assert reach == pytest.approx(
        stats.t.isf(0.05 / 4, 100) + abs(skewness) * (2 * z**2 + 1) / 6, 0.01
    )
