"""Subgroups, ratios, the ranking and the size that confirms a rule, against formulas by hand."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.contingency_tables import Table2x2
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.oneway import anova_oneway

import transfer_itr as itr
from evaluation.grouping import by_covariate, quartiles
from itr_core.data.study import data_of


def people(seed, n):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": 1.0 * rng.integers(30, 90, n),
            "woman": 1.0 * (rng.random(n) < 0.4),
            "site": rng.choice(["north", "south", "west"], n),
        }
    )


def trial(effect, n=2400, seed=0):
    X, rng = people(seed, n), np.random.default_rng([seed, 1])
    arm = rng.integers(2, size=n)
    return X, arm, rng.normal(arm * effect(X))


def advise(*data, subgroups=None, **options):
    return itr.recommend(itr.Study(*data, **options), n_resamples=0, subgroups=subgroups)


@pytest.fixture(scope="module")
def by_sex():
    X, arm, y = trial(lambda X: 0.3 + 0.6 * X["woman"])
    return X.assign(arm=arm, y=y), advise(X, arm, y, subgroups={"age": [50, 75], "site": None})


def test_a_groups_effect_is_its_own_difference_of_means(by_sex):
    rows, found = by_sex
    table = found.subgroups.set_index(["covariate", "group"])
    members = {
        ("age", "< 50"): rows["age"] < 50,
        ("age", "50 to < 75"): rows["age"].between(50, 74),
        ("age", "≥ 75"): rows["age"] >= 75,
        ("woman", "1"): rows["woman"] == 1,
        ("site", "west"): rows["site"] == "west",
    }
    for key, inside in members.items():
        fit, row = smf.ols("y ~ arm", rows[inside]).fit(cov_type="HC1"), table.loc[key]
        assert row["people"] == inside.sum()
        assert row["effect"] == pytest.approx(fit.params["arm"], abs=0.5 * fit.bse["arm"])
        assert row["std_error"] == pytest.approx(fit.bse["arm"], rel=0.08)
    specified = table.groupby(level=0, sort=False)["specified"].all()
    assert specified.to_dict() == {"age": 1, "site": 1, "woman": 0, "baseline risk": 0}
    assert list(specified) == [True, True, False, False]


def test_each_covariates_groups_average_to_the_whole(by_sex):
    table, whole = by_sex[1].subgroups, by_sex[1].effects.loc["target", "effect"].iloc[0]
    means = (table["share"] * table["effect"]).groupby(table["covariate"]).sum()
    np.testing.assert_allclose(means, whole)


def test_the_interaction_is_a_regressions_and_holm_allows_for_their_number(by_sex):
    rows, found = by_sex
    tests = found.interactions.set_index("covariate")
    fit = smf.ols("y ~ arm * woman", rows).fit(cov_type="HC1")
    assert tests.loc["woman", "difference"] == pytest.approx(fit.params["arm:woman"], abs=0.02)
    assert tests.loc["woman", "std_error"] == pytest.approx(fit.bse["arm:woman"], rel=0.03)
    # The transformed outcome has each group's effect as its mean.
    centred = rows["y"] - rows.groupby(["arm", "woman"])["y"].transform("mean")
    welch = anova_oneway(centred * (2 * rows["arm"] - 1), rows["site"])
    assert stats.norm.isf(tests.loc["site", "p_value"]) == pytest.approx(
        stats.norm.isf(welch.pvalue), abs=0.3
    )
    np.testing.assert_allclose(
        tests["p_adjusted"], multipletests(tests["p_value"], method="holm")[1]
    )
    assert "the effect differs by woman (p < 0.001)" in " ".join(str(found).split())


def test_clusters_widen_a_groups_interval_as_a_sandwich_does():
    rng = np.random.default_rng(3)
    school = np.repeat(np.arange(80), 20)
    X = pd.DataFrame({"urban": 1.0 * (school % 4 < 2), "age": rng.normal(size=1600)})
    arm, y = school % 2, rng.normal(size=80)[school] + rng.normal(size=1600)
    found = advise(X, arm, y, cluster=school).interactions.set_index("covariate")
    fit = smf.ols("y ~ arm * urban", X.assign(arm=arm, y=y)).fit(
        "pinv", "cluster", {"groups": school}
    )
    assert found.loc["urban", "std_error"] == pytest.approx(fit.bse["arm:urban"], rel=0.1)


def test_a_group_is_the_targets_and_not_the_trials():
    X, arm, y = trial(lambda X: (X["age"] - 60) / 15, n=6000)
    target = people(5, 9000)
    target = target[(target["woman"] == 0) | (target["age"] >= 60)]
    table = advise(X, arm, y, target).subgroups.set_index(["covariate", "group"])
    women = target["woman"] == 1
    assert table.loc[("woman", "1"), "share"] == pytest.approx(women.mean())
    truth = (target["age"][women].mean() - 60) / 15
    assert table.loc[("woman", "1"), "effect"] == pytest.approx(truth, abs=0.15)


def test_a_small_group_and_the_missing_stay_in_the_table():
    X, arm, y = trial(lambda X: 0.3, n=400)
    X.loc[:5, "site"], X.loc[100:159, "age"] = "island", np.nan
    table = advise(X, arm, y, missing="fill").subgroups.set_index(["covariate", "group"])
    small = table.loc["site", "island"]
    assert small["people"] == 6 and np.isnan(small["effect"]) and "too small" in small["note"]
    assert table.loc[("age", "(missing)"), "people"] == 60
    assert (table.groupby(level=0)["people"].sum() == 400).all()


@settings(max_examples=20)
@given(st.integers(0, 2**30), st.sampled_from([0.0, 0.5, 0.9]), st.sampled_from([1e-3, 1, 1e4]))
def test_the_labels_of_thirds_say_who_is_in_them(seed, zeros, unit):
    rng = np.random.default_rng(seed)
    income = (rng.lognormal(size=300) * (rng.random(300) > zeros)).round(2) * unit
    study = itr.Study(pd.DataFrame({"log1p(income)": np.log1p(income)}), np.arange(300) % 2, income)
    (found,) = by_covariate(data_of(study), data_of(study).target_rows(), {})
    cuts = [float(label.split("< ")[1].replace(",", "")) for label in found.labels[:-1]]
    assert found.covariate == "income"
    np.testing.assert_array_equal(found.trial, np.digitize(income * (1 + 1e-11), cuts))
    assert zeros or np.abs(np.bincount(found.trial) / 300 - 1 / 3).max() < 0.06


@pytest.mark.parametrize(
    ("subgroups", "message"),
    [
        (["agee"], "names 'agee', which is not a covariate. Did you mean 'age'"),
        ({"site": [1]}, "cut-offs for 'site', which has its own groups"),
        ({"age": 650}, "cuts 'age' at 650, which leaves no one on one side"),
        ({"age": ["old"]}, "A cut-off of 'age'"),
    ],
)
def test_a_wrong_subgroup_is_refused(subgroups, message):
    with pytest.raises(itr.OptionError, match=message):
        advise(*trial(lambda X: 0.3, n=100), subgroups=subgroups)


def counted(events, sizes, **options):
    arm = np.repeat([0, 1], sizes)
    y = np.concatenate([np.arange(n) < k for k, n in zip(events, sizes, strict=True)])
    return advise(people(0, len(arm)), arm, y, **options)


def test_ratios_are_those_of_the_two_by_two_table():
    found = counted([150, 100], [1000, 1000], lower_is_better=True).ratios.loc["trial"].loc[1]
    table = Table2x2([[100, 900], [150, 850]])
    expected = [
        (table.riskratio, *table.riskratio_confint()),
        (table.oddsratio, *table.oddsratio_confint()),
        1 / (0.05 + np.array([0, 1.96, -1.96]) * np.sqrt((0.09 + 0.1275) / 1000)),
    ]
    np.testing.assert_allclose(found, expected, rtol=0.004)


def test_a_number_needed_to_treat_passes_through_infinity_and_names_harm():
    unsure = counted([110, 100], [1000, 1000], lower_is_better=True)
    assert "100 (benefit 27 to ∞ to harm 59)" in str(unsure)
    assert "20 to harm (13 to 48)" in str(counted([150, 100], [1000, 1000]))


def test_a_ratio_has_an_interval_with_no_event_in_an_arm():
    found = counted([12, 0], [200, 200], lower_is_better=True).ratios.loc["trial"].loc[1]
    exact = stats.contingency.odds_ratio([[0, 200], [12, 188]]).confidence_interval()
    assert found.loc["odds ratio"].tolist() == pytest.approx([0, 0, exact.high], rel=0.15)


def test_a_censored_outcome_has_the_events_risk_ratio_or_a_ratio_of_means():
    X, arm, _ = trial(lambda X: 0, n=600)
    time, seen = np.random.default_rng(0).exponential(1 + arm), np.ones(600)
    risk, mean = (pd.Series(each).groupby(arm).mean() for each in (time <= 1, time.clip(max=1)))
    share, means = (
        advise(X, arm, itr.Survival(time, seen, 1, measure)).ratios.loc["trial"].loc[1]["estimate"]
        for measure in ("probability", "rmst")
    )
    assert share["risk ratio"] == pytest.approx(risk[1] / risk[0], rel=1e-3)
    assert share["number needed to treat"] == pytest.approx(1 / (risk[0] - risk[1]), rel=1e-3)
    assert means.to_dict() == {"ratio of restricted means": pytest.approx(mean[1] / mean[0], 1e-3)}


def test_the_highest_quarter_of_risk_has_the_worst_outcomes_either_way():
    X, rng = people(0, 2000), np.random.default_rng(1)
    arm, died = np.arange(2000) % 2, 1.0 * (rng.random(2000) < (X["age"] - 25) / 100)
    deaths, lives = (
        advise(X, arm, y, lower_is_better=lower).subgroups.query("covariate == 'baseline risk'")
        for y, lower in ((died, True), (1 - died, False))
    )
    assert (deaths["arm_events"] / deaths["arm_people"]).is_monotonic_increasing
    np.testing.assert_allclose(deaths["effect"], -lives["effect"], atol=1e-6)


def test_a_real_ranking_follows_its_predictions_and_noise_does_not():
    real = advise(*trial(lambda X: (X["age"] - 60) / 20)).ranking
    truth = (np.array([37, 52, 67, 82]) - 60) / 20
    assert (np.abs(real["effect"] - truth) < 3 * real["std_error"]).all()
    np.testing.assert_allclose(real["predicted"], truth, atol=0.2)
    # Ranked on its own rows, noise in many covariates would seem to give a steep slope.
    rng = np.random.default_rng(0)
    noise = advise(rng.normal(size=(400, 40)), np.arange(400) % 2, rng.normal(size=400)).ranking
    assert (np.abs(noise["effect"]) < 2.5 * noise["std_error"]).all()


def test_a_promising_rule_needs_more_people_than_its_own_gain_suggests(by_sex):
    found = advise(*trial(lambda X: 0.25 - 0.5 * X["woman"], n=500, seed=5))
    assert found.verdict.kind == "promising"
    weakest = (found.comparisons["gain"] / found.comparisons["std_error"]).min()
    assert 500 * (2.8 / max(weakest, 1.96)) ** 2 < found.confirmation_size < 100_000
    assert f"about {found.confirmation_size:,} people" in str(found)
    assert pickle.loads(pickle.dumps(found)).confirmation_size == found.confirmation_size
    assert by_sex[1].confirmation_size is None


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
def test_a_group_that_the_weights_miss_has_its_own_effect_and_the_average_a_warning():
    X, target, rng = people(0, 2000), people(1, 3000), np.random.default_rng(0)
    target["age"] = np.r_[rng.integers(45, 55, 1500), rng.integers(75, 80, 1500)]
    arm = rng.integers(2, size=2000)
    y = rng.normal(arm * (X["age"] >= 75), 0.3)
    found = advise(X, arm, y, target, subgroups={"age": [75]})
    young, old = found.subgroups.iloc[:2].itertuples()
    assert young.low < 0 < young.high < 0.1 and 0.9 < old.low < 1 < old.high
    assert found.effects.loc["target", "high"].iloc[0] < 0.45  # The truth is a half.
    (warning,) = [each for each in found.warnings if "may be biased" in each]
    assert float(re.search(r"treatment is ([\d.]+\d)", warning)[1]) == pytest.approx(0.5, abs=0.04)

    X["old"], target["old"] = X["age"] >= 75, target["age"] >= 75
    mended = advise(X, arm, y, target)
    assert mended.effects.loc["target", "effect"].iloc[0] == pytest.approx(0.5, abs=0.05)
    assert not any("may be biased" in each for each in mended.warnings)


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
@pytest.mark.parametrize("events", [(3, 20), (20, 3), (15, 5)])
def test_a_ratio_of_few_events_is_near_the_exact_conditional_interval(events):
    arm = np.arange(1000) % 2
    y = np.arange(1000) // 2 < np.where(arm, *events)
    ratio = advise(people(0, 1000), arm, y).ratios.loc[("trial", 1, "risk ratio")]
    exact = np.array(stats.binomtest(events[0], sum(events)).proportion_ci())
    np.testing.assert_allclose(ratio[["low", "high"]], exact / (1 - exact), rtol=0.2)


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
def test_no_event_under_the_control_gives_an_infinite_ratio_in_the_target_too():
    arm = np.arange(400) % 2
    found = advise(people(0, 400), arm, arm * (np.arange(400) < 12), people(1, 300))
    assert list(found.ratios.xs("risk ratio", level=2)["estimate"]) == [np.inf, np.inf]


def test_a_column_may_be_called_baseline_risk():
    X, arm, y = trial(lambda X: 0.3, n=400)
    tests = advise(X.rename(columns={"age": "baseline risk"}), arm, y).interactions
    groups = tests.set_index("covariate")["groups"]
    assert (groups["baseline risk"], groups["predicted baseline risk"]) == (3, 4)


def test_scores_that_differ_in_their_last_bits_share_a_quarter():
    scores, weight = np.repeat([0.1, 0.2, 0.3, 0.4], 5), np.ones(20)
    scores[[5, 11]] = np.nextafter(scores[[5, 11]], 0)
    scores[[6, 7, 8, 9]] = np.nextafter(0.2, 1)
    weight[[5, 11]] = 0  # So the quarters start just above these two.
    weight[[6, 10]] = 2
    quarter = np.searchsorted(quartiles(scores, weight), scores, "right")
    assert quarter.tolist() == np.repeat(range(4), 5).tolist()
