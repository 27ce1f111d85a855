import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import transfer_itr as itr
from itr_core.data.study import data_of

QUICK = itr.RampClassifier(solver="newton")
LEARNERS = [itr.TransferLearner, itr.AugmentedTransferLearner, itr.AdaptiveLearner]


def ages(rng, n, mean=55):
    return pd.DataFrame({"age": rng.normal(mean, 10, n)})


@pytest.mark.parametrize("kind", LEARNERS)
@pytest.mark.parametrize("fact", ["strata", "propensity"])
def test_unequal_allocation_does_not_turn_harm_into_benefit(kind, fact):
    rng = np.random.default_rng(1)
    north = rng.binomial(1, 0.5, 2000)
    arm = rng.binomial(1, chance := np.where(north, 0.8, 0.2))
    y = rng.normal(3 * north - 0.5 * arm)
    study = itr.Study(ages(rng, 2000), arm, y, ages(rng, 500, 57), **{fact: chance})
    assert kind(classifier=QUICK).fit(study).treated_share_ < 0.25
    assert itr.estimate_value(1, study).gains.loc["treat none", "gain"] == pytest.approx(
        -0.5, abs=0.2
    )


def test_strata_give_the_stratified_difference_and_its_error():
    rng = np.random.default_rng(0)
    centre = rng.integers(5, size=1000)
    arm = rng.binomial(1, 0.2 + 0.15 * centre)
    y = rng.normal(centre + 0.3 * arm)
    cells, share = pd.Series(y).groupby([arm, centre]), np.bincount(centre) / 1000
    found = itr.recommend(itr.Study(ages(rng, 1000), arm, y, strata=centre), n_resamples=0)
    effect, error = found.effects.loc[("trial", 1), ["effect", "std_error"]]
    assert effect == pytest.approx(share @ (cells.mean()[1] - cells.mean()[0]))
    assert error == pytest.approx(
        np.sqrt(share**2 @ (cells.sem()[1] ** 2 + cells.sem()[0] ** 2)), rel=0.03
    )
    with pytest.raises(ValueError, match=r"stratum '4' lacks an arm \(0\).*Merge it"):
        itr.Study(ages(rng, 1000), arm | (centre == 4), y, strata=centre)


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
@pytest.mark.parametrize(("spread", "clustered"), [(1, False), (0, False), (1, True)])
def test_sites_that_differ_are_warned_of_unless_they_are_clusters(spread, clustered):
    rng, site, arm = np.random.default_rng(0), np.arange(600) // 10, np.arange(600) % 2
    y, cluster = rng.normal(rng.normal(0, spread, 60)[site]), site if clustered else None
    study = itr.Study(ages(rng, 600), arm, y, ages(rng, 600), strata=site, cluster=cluster)
    said = " ".join(itr.validate("1", study).warnings)
    assert ("Outcomes seem to differ between the strata" in said) == (spread and not clustered)
    y = rng.normal((arm - 0.5) * rng.normal(0, 2 * spread, 60)[site])
    study = itr.Study(ages(rng, 600), arm, y, ages(rng, 600), strata=site, cluster=cluster)
    said = " ".join(itr.validate("1", study).warnings)
    assert ("Effects seem to differ between the strata" in said) == (spread and not clustered)


@pytest.mark.parametrize("fact", ["strata", "cluster"])
def test_pairs_that_all_agree_leave_the_exact_bound_on_the_share_that_might_not(fact):
    pair, X = np.arange(80) % 40, ages(np.random.default_rng(0), 80)
    found = itr.validate("1", itr.Study(X, np.arange(80) // 40, pair < 12, **{fact: pair}))
    bound = 1 - 0.025 ** (1 / 40)
    assert found.effects.loc[("trial", 1), "high"] == pytest.approx(bound)
    ratios = found.ratios.loc[("trial", 1)]
    assert ratios.iloc[-1].tolist() == pytest.approx([np.inf, 1 / bound, -1 / bound])
    assert ratios.loc["risk ratio", "high"] > 1 + bound / 0.3
    for discordant in 4, 5, 7:  # McNemar's exact p is 2 / 2**discordant.
        y = pair < 12 + discordant * (np.arange(80) >= 40)
        found = itr.validate("1", itr.Study(X, np.arange(80) // 40, y, **{fact: pair}))
        assert (found.effects.loc[("trial", 1), "low"] > 0) == (2 / 2**discordant < 0.05)


def test_two_arms_in_which_all_had_the_event_are_tied():
    arm, X = np.repeat(list("ABC"), [100, 60, 100]), ages(np.random.default_rng(0), 260)
    ratios = itr.validate("A", itr.Study(X, arm, np.arange(260) < 210, control="A")).ratios
    for where in "trial", "target":
        np.testing.assert_array_equal(ratios.loc[(where, "B"), "estimate"], [1, np.nan, np.inf])


def test_strata_that_lack_an_arm_are_pooled_and_counted():
    site = np.repeat(list("abcde"), [40, 20, 3, 4, 2])
    arm = np.r_[np.arange(60) % 2, [1] * 3, [0] * 4, [1] * 2]
    rng = np.random.default_rng(0)
    y = rng.normal(3.0 * (site == "b") + arm)
    for kept, pool, rows in (slice(None), "cde", 9), (slice(63), "bc", 23):
        with pytest.warns(itr.InputWarning, match=f"pooled into one.* touches {rows} rows"):
            study = itr.Study(ages(rng, 69)[kept], arm[kept], y[kept], strata=site[kept])
        merged = np.where(np.isin(site, list(pool)), "pool", site)[kept]
        cells = pd.Series(y[kept]).groupby([arm[kept], merged]).mean()
        by_hand = (cells[1] - cells[0]) @ pd.Series(merged).value_counts(normalize=True)
        found = itr.recommend(study, n_resamples=0)
        assert found.effects.loc[("trial", 1), "effect"] == pytest.approx(by_hand)
        assert f"({rows} rows)" in " ".join(str(found).split())
    with pytest.raises(ValueError, match="hold a single arm.*give them as cluster"):
        itr.Study(ages(rng, 69), np.isin(site, list("ac")), y, strata=site)


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
@pytest.mark.parametrize("kind", ["number", "category"])
@pytest.mark.parametrize(("shift", "in_trial"), [(0.5, True), (0.5, False), (0.0, True)])
def test_gaps_in_a_covariate_that_sets_the_target_apart_put_the_verdict_in_doubt(
    kind, shift, in_trial
):
    rng = np.random.default_rng(0)
    X, target = (pd.DataFrame({"x": rng.normal(mean, 1, 800)}) for mean in (0, shift))
    for table in X, target:
        if kind == "category":
            table["x"] = np.where(table["x"] > 0, "high", "low")
        table["x"] = table["x"].mask((rng.random(800) < 0.25) & (in_trial or table is target))
    study = itr.Study(X, np.arange(800) % 2, rng.normal(size=800), target, missing="fill")
    assert ("in doubt" in itr.validate("1", study).verdict.text) == bool(shift)
    assert ("in doubt" in itr.recommend(study, n_resamples=0).verdict.text) == bool(shift)


def test_clusters_give_the_cluster_robust_error():
    rng = np.random.default_rng(0)
    school = rng.integers(80, size=2000)
    arm, y = school % 2, rng.normal(rng.normal(0, 0.6, 80)[school])
    found = itr.recommend(itr.Study(ages(rng, 2000), arm, y, cluster=school), n_resamples=2)
    peer = sm.OLS(y, sm.add_constant(arm)).fit(cov_type="cluster", cov_kwds={"groups": school})
    assert found.effects.loc[("trial", 1), "std_error"] == pytest.approx(peer.bse[1], rel=0.02)


@given(st.integers(0, 1000), st.booleans())
def test_splits_and_resamples_take_whole_clusters(seed, whole):
    rng = np.random.default_rng(seed)
    school = np.r_[np.arange(24) // 2, rng.integers(12, size=76)]
    study = itr.Study(
        ages(rng, 100),
        (school if whole else np.arange(100)) % 2,
        rng.normal(size=100),
        cluster=school,
    )
    assert pd.Series(data_of(study).folds(3, rng)).groupby(school).nunique().max() == 1
    copies = np.bincount(data_of(study).resample(rng).row_numbers, minlength=100)
    assert pd.Series(copies).groupby(school).nunique().max() == 1


@pytest.mark.parametrize(
    "weighting",
    [
        itr.EntropyBalancing(0),
        itr.UniformWeights(),
        itr.LikelihoodWeights(50_000),
        itr.EstimatingEquationWeights(50_000),
    ],
)
def test_a_trial_weight_of_two_is_a_second_row(weighting):
    rng = np.random.default_rng(0)
    X, target, arm, y = ages(rng, 100), ages(rng, 200, 57), np.arange(100) % 2, rng.normal(size=100)
    count = 1 + (X["age"] > 55).to_numpy()
    rows = np.repeat(np.arange(100), count)
    weighted = weighting.fit(itr.Study(X, arm, y, target, trial_weight=count)).weights_
    if hasattr(weighting, "population_size"):  # The same share of the population is in the trial.
        weighting = type(weighting)(50_000 * len(rows) / 100)
    np.testing.assert_allclose(
        weighted, np.bincount(rows, weighting.fit(X.iloc[rows], target).weights_), atol=1e-6
    )


@pytest.mark.parametrize("kind", LEARNERS)
def test_the_trials_weights_reach_the_rule_and_its_score(kind):
    rng = np.random.default_rng(0)
    responder, arm = rng.binomial(1, 0.7, 1500), rng.binomial(1, 0.5, 1500)
    weight = np.where(responder, 3 / 7, 7 / 3)
    data = ages(rng, 1500), arm, rng.normal(arm * (4 * responder - 2)), ages(rng, 300, 57)
    found = [itr.cross_fit_value(kind(classifier=QUICK), itr.Study(*data, trial_weight=weight))]
    if kind is itr.TransferLearner:
        found.append(
            itr.cross_fit_value(
                kind(itr.EntropyBalancing(base_weights=weight), classifier=QUICK), *data
            )
        )
    for each in found:
        assert each.gains.loc["treat all", "gain"] == pytest.approx(0.8, abs=0.25)


def with_gaps(study):
    X, arm, y, target = study
    X, target = (
        Z.assign(age=Z["age"].mask(Z.index % 4 == 0), site=Z["site"].mask(Z.index % 9 == 0))
        for Z in (X, target)
    )
    return X, arm, y, target


def test_filling_equals_a_median_and_an_indicator_by_hand(study, tmp_path):
    X, arm, y, target = with_gaps(study)
    with pytest.raises(ValueError, match="missing='fill'"):
        itr.Study(X, arm, y, target)
    median = X["age"].quantile(0.5, interpolation="lower")
    by_hand = [
        Z.assign(gap=Z["age"].isna()).fillna({"age": median, "site": "?"}) for Z in (X, target)
    ]
    expected = itr.TransferLearner(classifier=QUICK).fit(by_hand[0], arm, y, by_hand[1])
    learner = itr.TransferLearner(classifier=QUICK).fit(
        itr.Study(X, arm, y, target, missing="fill")
    )
    learner.rule_.save(tmp_path / "rule.json")
    scores = itr.load_rule(tmp_path / "rule.json").decision_function(target)
    np.testing.assert_allclose(scores, expected.decision_function(by_hand[1]), atol=1e-4)
    assert np.isfinite(learner.decision_function(target.assign(dose=np.nan))).all()


def test_a_split_learns_its_own_fill_and_its_rule_keeps_it(study):
    X, arm, y, target = with_gaps(study)
    whole, young = itr.Study(X, arm, y, target, missing="fill"), ~(X["age"] > 50).to_numpy()
    rule = itr.TransferLearner(itr.UniformWeights()).fit(whole.rows(young)).rule_
    assert rule.encoding.columns[0].fill == X["age"][young].quantile(0.5, interpolation="lower")
    np.testing.assert_allclose(
        rule.decision_function(data_of(whole).trial), rule.decision_function(X)
    )
    complete = itr.Study(X, arm, y, study[3], missing="fill")
    assert any(
        "'age' in 25% of the trial and 0% of the target" in text for text in complete.warnings
    )


def test_an_unused_covariate_may_be_absent(study):
    rule = itr.LinearRule(-50, {"age": 1, "dose": 0})
    assert rule.predict(pd.DataFrame({"age": [40, 60]})).tolist() == [0, 1]
    assert rule.predict(pd.DataFrame({"age": [60], "dose": [np.nan]})).tolist() == [1]


def test_doubts_about_the_design_are_voiced(study):
    X, arm, y, target = study
    assert itr.Study(*study).warnings == []
    twice = itr.Study(pd.concat([X, X]), np.tile(arm, 2), np.tile(y, 2))
    visits = itr.Study(pd.concat([X, X]), np.tile(arm, 2), np.r_[y, y + 1])
    assert "300 of 600 trial rows duplicate" in twice.warnings[0]
    assert "repeat another's covariates and arm" in visits.warnings[0]
    chosen = np.random.default_rng(0).random(300) < np.where(X["smoker"], 0.8, 0.3)
    warned = itr.estimate_value("all", X, chosen, y, target).warnings
    assert any(
        "predict the arm far better than chance, most of all 'smoker'" in text for text in warned
    )


def test_the_designs_combine(tmp_path):
    rng = np.random.default_rng(0)
    X, target, centre = ages(rng, 900), ages(rng, 300, 57), rng.integers(3, size=900)
    arm = rng.choice(["usual care", "A", "B"], 900)
    time = rng.exponential(np.exp((arm == "A") * (X["age"] - 56) / 2))
    outcome = itr.Survival(
        np.minimum(time, lost := rng.exponential(4, 900)), time < lost, 1.5, "probability"
    )
    X.loc[::10, "age"], target.loc[::10, "age"] = np.nan, np.nan
    facts = {"strata": centre, "cluster": np.arange(900) // 6, "trial_weight": 1 + rng.random(900)}
    found = itr.recommend(
        itr.Study(X, arm, outcome, target, missing="fill", **facts), n_resamples=2
    )
    assert found.verdict.kind == "personalize"
    assert found.rule.predict(pd.DataFrame({"age": [75, 35]}))[0] == "A"
    itr.write_report(found, tmp_path / "report.html")
    assert "150 clusters" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("pairs", [10, 30])
def test_matched_pairs_have_the_paired_t_tests_degrees_of_freedom(pairs):
    rng, pair = np.random.default_rng(pairs), np.arange(2 * pairs) % pairs
    arm = np.arange(2 * pairs) // pairs
    outcome = rng.normal(3 * rng.normal(size=pairs)[pair] + arm)
    study = itr.Study(rng.normal(size=(2 * pairs, 1)), arm, outcome, strata=pair)
    found = itr.validate("1", study).effects.loc[("trial", 1)]
    paired = stats.ttest_rel(outcome[pairs:], outcome[:pairs]).confidence_interval()
    half = (found["high"] - found["low"]) / 2
    assert half / found["std_error"] == pytest.approx(stats.t.ppf(0.975, pairs - 1))
    assert found["low"] <= paired.low < paired.high <= found["high"]  # Leverage widens it further.
