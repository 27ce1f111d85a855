import json
import pickle
import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import transfer_itr as itr
from itr_core.data import external
from itr_core.data.own_rows import Records, own_rows
from itr_core.data.study import as_study, data_of
from itr_core.errors import recording
from transfer_itr.results_file import results_bytes

FAST = itr.AdaptiveLearner(
    itr.EntropyBalancing(solver="fast"), classifier=itr.RampClassifier(solver="fast")
)


def people(rng, n, shift=0.0):
    X = pd.DataFrame(rng.normal(shift, 1, (n, 4)).round(2), columns=list("abcd"))
    return X.assign(site=rng.choice(["east", "mid", "west"], n))


def risk(X):
    return 1.5 * np.abs(X["a"]) + X["b"] * X["c"]


def effect(X):
    return np.where(X["d"] > 0.5, -0.5, 0.4)


def trial(n=400, seed=0):
    rng, arm = np.random.default_rng(seed), np.arange(n) % 2
    X = people(rng, n)
    return X, arm, rng.normal(risk(X) + arm * effect(X))


def registry(n=4000, effect=effect, bias=1.0, seed=1):
    """The treated do better by ``bias``, for reasons that were not recorded."""
    rng = np.random.default_rng(seed)
    X = people(rng, n, 0.1)
    arm = 1 * (rng.logistic(X["b"]) > 0)
    return X, rng.normal(risk(X) + arm * (effect(X) + bias)), arm


def scores(study):
    return np.column_stack(list(data_of(study).trial.scores.values()))


@pytest.fixture(scope="module")
def found():
    X, y, arm = registry()
    study = itr.Study(*trial(), X[:600], external=itr.ExternalData(X, y, arm))
    return itr.recommend(study, learner=FAST, n_resamples=0)


def test_a_confounded_registry_sharpens_the_rule_and_its_bias_is_measured(found):
    others, alone = (
        people(np.random.default_rng(2), 2000),
        as_study(found.study_data.without_external()),
    )
    truth, alone = effect(others), itr.recommend(alone, learner=FAST, n_resamples=0)
    errors = [np.mean((r.predict_effect(others)["effect"] - truth) ** 2) for r in (found, alone)]
    assert errors[0] < errors[1] / 2
    assert np.mean(found.rule.predict(others) == (truth > 0)) > 0.95
    assert set(found.rule.used) <= set(others)
    row, mean = found.external.table.loc[1], effect(found.study.X_target).mean()
    assert row["trial"] == found.effects.loc[("target", 1), "effect"]
    assert row["trial_low"] < mean < row["trial_high"]
    assert row["external_low"] < mean + 1 < row["external_high"]
    assert row["gap_low"] < 1 < row["gap_high"]
    assert row["slope_low"] < truth.std() < row["slope_high"]
    assert "bears out their pattern" in " ".join(str(found).split())
    assert json.loads(results_bytes(found))["external"]["table"][0]["gap"] == row["gap"]


def test_the_narrowing_is_that_between_two_analyses():
    X, y, _ = registry(effect=lambda X: 0, bias=0)
    few = trial(120)
    ours, plain = (
        itr.validate("1", itr.Study(*few, external=each)) for each in (itr.ExternalData(X, y), None)
    )
    errors = [each.effects.loc[("target", 1), "std_error"] for each in (ours, plain)]
    assert ours.external.narrowing == pytest.approx(1 - errors[0] / errors[1])
    assert ours.external.narrowing > 0.05 and ours.external.table.empty
    pd.testing.assert_frame_equal(ours.trial, plain.trial)


def test_the_estimate_is_the_trials_own_regression_on_the_scores():
    X, arm, y = trial()
    study = itr.Study(X, arm, y, external=itr.ExternalData(*registry()[:2]))
    design = np.c_[pd.get_dummies(X, dtype=float), scores(study)]
    by_hand = sm.OLS(y[arm == 1], design[arm == 1]).fit().predict(design).mean()
    assert itr.estimate_value("all", study, outcome_model="linear").value == pytest.approx(by_hand)


def test_a_score_that_is_linear_is_not_warned_of_but_a_repeated_covariate_is():
    (X, arm, y), (others, theirs, _) = trial(), registry(300)
    data = itr.ExternalData(others, theirs, outcome_model=LinearRegression())
    for table, warned in (X, False), (X.assign(e=2 * X["a"]), True):
        learner = itr.TransferLearner(classifier=FAST.classifier)
        said = " ".join(learner.fit(itr.Study(table, arm, y, external=data)).warnings_)
        assert ("rank deficient" in said) == warned and "external prognostic" not in said


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda y: 7 + 100 * y, "bears out|not seem to be on the scale"),
        (lambda y: -y, "run the other way|bears out|deviation lower"),
    ],
)
def test_another_scale_or_direction_changes_no_estimate(found, change, said):
    X, y, arm = registry()
    study = itr.Study(*trial(), X[:600], external=itr.ExternalData(X, change(y), arm))
    first, second = (itr.validate("d < 0.5", each) for each in (found.study, study))
    assert second.value.value == pytest.approx(first.value.value, abs=0.02 * first.value.std_error)
    assert all(each in second.external.text for each in said.split("|"))
    assert second.external.table["gap"].isna().all()


def test_a_reversed_pattern_is_contradicted_and_noise_proposes_none():
    X, y, arm = registry(effect=lambda X: -effect(X))
    for outcome, said in (y, "trial contradicts"), (y[::-1], "show no pattern"):
        study = itr.Study(*trial(800), external=itr.ExternalData(X, outcome, arm))
        assert said in itr.validate("1", study).external.text


def test_the_saved_files_need_no_registry_and_hold_no_row(found, tmp_path):
    X, others = registry()[0], people(np.random.default_rng(2), 50)
    found.effect_model.save(tmp_path / "effects.json")
    found.rule.save(tmp_path / "rule.json")
    loaded = itr.load_effects(tmp_path / "effects.json").predict(others)
    pd.testing.assert_frame_equal(loaded, found.predict_effect(others), atol=1e-5)
    assert "external" not in (tmp_path / "rule.json").read_text()
    saved = json.loads((tmp_path / "effects.json").read_text())
    own = saved["external"]
    centres = np.reshape(own["kernel_centres"], (-1, 7)) * own["feature_scale"]
    gaps = (centres + own["feature_center"])[:, None, :4] - X.iloc[:, :4].to_numpy()
    assert np.abs(gaps).max(axis=2).min() > 1e-3
    saved["external"]["features"][0] = 99
    (tmp_path / "effects.json").write_text(json.dumps(saved))
    with pytest.raises(ValueError, match="damaged"):
        itr.load_effects(tmp_path / "effects.json")


def test_the_check_of_the_transfer_uses_no_score():
    X, y, _ = registry(600, effect=lambda X: 0, bias=0)
    plain = itr.check_transfer(itr.Study(*trial(), X, target_outcome=y))
    study = itr.Study(*trial(), X, target_outcome=y, external=itr.ExternalData(X, y))
    learner = itr.AdaptiveLearner(itr.EntropyBalancing(), classifier=FAST.classifier)
    for check in (
        itr.check_transfer(study),
        itr.recommend(study, learner=learner, n_resamples=0).check,
    ):
        assert check.ci == pytest.approx(plain.ci) and "without the external data" in check.text


def test_a_registry_is_taken_as_it_comes():
    X, y, arm = registry()
    X = X.drop(columns="d").assign(c=X["c"] + 100, note="x")
    X.loc[:399, "b"], X.loc[400:499, "site"], y[500:550] = np.nan, "north", np.nan
    arm = np.where(np.arange(4000) >= 3900, "other", arm.astype(str)).astype(object)
    arm[600:610] = None
    study = itr.Study(*trial(), external=itr.ExternalData(X, y, arm))
    (said,) = study.warnings
    for words in (
        "lacks the covariate(s) 'd'",
        "'c' is not used, since it runs from",
        "100 row(s) had an arm that the trial lacks ('other')",
        "10 row(s) lack the treatment",
        "50 row(s) lack the outcome",
        "count as one ('north')",
        "'b' in 400",
    ):
        assert words in said
    assert sum(data_of(study).external.sizes) == 3840
    assert np.corrcoef(scores(study)[:, 0], np.abs(study.X["a"]))[0, 1] > 0.8


def test_a_censored_registry_serves_a_yes_no_trial():
    (X, arm, y), (others, theirs, _) = trial(), registry(1500, lambda X: 0, 0)
    lost = np.random.default_rng(0).exponential(8, 1500)
    times = itr.Survival(np.minimum(np.exp(theirs), lost), np.exp(theirs) < lost, 5)
    study = itr.Study(X, arm, y > 1, external=itr.ExternalData(others, times))
    assert np.corrcoef(scores(study)[:, 0], risk(X))[0, 1] > 0.8


def test_a_large_registry_is_sampled_but_for_its_rare_arm(monkeypatch):
    monkeypatch.setattr(external, "MOST", 500)
    X, y, _ = registry()
    study = itr.Study(*trial(), external=itr.ExternalData(X, y, np.arange(4000) < 60))
    assert data_of(study).external.sizes == (440, 60) and "500 of 4,000" in study.warnings[0]


@pytest.mark.parametrize("copy", ["whole", "rescaled", "controls", "some"])
def test_the_trials_own_rows_are_left_out(copy):
    (X, arm, y), (others, theirs, _) = trial(), registry(1000)
    own = {"controls": arm == 0, "some": np.arange(400) < 12}.get(copy, arm >= 0)
    both = pd.concat([X[own], others]), np.r_[y[own] * (1 + (copy == "rescaled")), theirs]
    study = itr.Study(X, arm, y, external=itr.ExternalData(*both))
    assert f"{own.sum()} row(s) seem to be the trial's own" in study.warnings[0]
    clean = itr.Study(X, arm, y, external=itr.ExternalData(others, theirs))
    np.testing.assert_array_equal(scores(study), scores(clean))
    assert not clean.warnings


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    "recorded",
    [
        lambda X: X.round(1),
        lambda X: X.assign(a=X["a"] + 0.3, b=X["b"] - 0.2),
        lambda X: X.assign(a=X["a"] + 0.3),
        lambda X: X.assign(b=X["b"].mask(np.arange(len(X)) % 3 == 0)),
        lambda X: X.assign(site=X["site"].replace("mid", "middle")),
    ],
)
def test_own_rows_are_found_though_the_registry_records_them_otherwise(recorded, binary):
    (X, arm, y), (others, theirs, _) = trial(), registry(1000)
    y, theirs = (y > 1, theirs > 1) if binary else (y, theirs)
    data = itr.ExternalData(recorded(pd.concat([X, others])), np.r_[y, theirs])
    assert 970 <= data_of(itr.Study(X, arm, y, external=data)).external.sizes[0] <= 1000


def test_a_gap_hides_no_own_row():
    (X, arm, y), (others, theirs, _) = trial(), registry(1000)
    both, rng = pd.concat([X, others]), np.random.default_rng(0)
    both[["a", "b"]] = both[["a", "b"]].mask(rng.random((1400, 2)) < 0.6)
    # The trial's own rows are the only ones with a treatment, so any that stay are counted.
    data = itr.ExternalData(both, np.r_[y, theirs] > 1, np.arange(1400) < 400)
    study = itr.Study(X, arm, y > 1, external=data)
    assert "Only" not in study.warnings[0] and data_of(study).external.arms == (0,)
    assert data_of(study).external.sizes[0] > 970


@pytest.mark.parametrize("shuffled", [False, True])
def test_scattered_gaps_in_a_wide_registry_hide_no_own_row(shuffled):
    rng = np.random.default_rng(0)
    X, y = rng.integers(4, size=(900, 20)).astype(float), rng.random(900) < 0.3
    order = rng.permutation(900) if shuffled else np.arange(900)
    theirs = np.where(rng.random(X.shape) < 0.3, np.nan, X)[order]
    trial = Records(list(X[:300].T), 1.0 * y[:300], np.arange(300) % 2)
    own = own_rows(trial, Records(list(theirs.T), 1.0 * y[order], 0 * order), by_arm=False)
    assert own[order < 300].all() and own[order >= 300].mean() < 0.05


@pytest.mark.parametrize(("ours", "theirs"), [([0, 1], [2, 3]), ([0], [1])])
def test_strangers_are_kept_though_the_files_lack_different_columns(ours, theirs):
    rng = np.random.default_rng(0)

    def records(n, lacking, share):
        X = rng.integers(40, size=(n, 4)).astype(float)
        X[np.ix_(rng.random(n) < share, lacking)] = np.nan
        return Records(list(X.T), rng.normal(size=n), np.zeros(n, dtype=int))

    assert not own_rows(records(300, ours, 0.4), records(1500, theirs, 0.6), by_arm=False).any()


def with_labs(rng, n, labs, lacking):
    """Three coarse covariates, and some laboratory values that are missing together."""
    panel = np.where(rng.random((n, 1)) < lacking, np.nan, rng.normal(size=(n, labs)))
    return np.c_[rng.integers([50, 2, 100], size=(n, 3)), panel, rng.random(n) < 0.3]


def records_of(rows):
    return Records(list(rows.T[:-1]), rows[:, -1], np.zeros(len(rows), dtype=int))


def test_strangers_with_the_same_gap_are_kept():
    rng = np.random.default_rng(0)
    ours, theirs = with_labs(rng, 400, 1, 0.5), with_labs(rng, 30_000, 1, 0.05)
    assert not own_rows(records_of(ours), records_of(theirs), by_arm=False).any()


def test_rows_without_a_panel_hide_no_own_row_that_has_it():
    rng = np.random.default_rng(0)
    ours, theirs = with_labs(rng, 400, 4, 0), with_labs(rng, 5000, 4, 0.5)
    theirs[:50] = ours[:50]
    own = own_rows(records_of(ours), records_of(theirs), by_arm=False)
    assert own[:50].all() and own[50:].mean() < 0.05


@pytest.mark.parametrize("seed", range(5))
def test_a_small_trial_with_gaps_is_never_let_through_in_silence(seed):
    rng = np.random.default_rng(seed)
    rows = 1.0 * rng.integers([50, 2, 4, 2, 2], size=(1060, 5))
    rows[rng.random(rows.shape) < [0.25, 0.25, 0.25, 0.25, 0.1]] = np.nan
    with recording(mute=True) as heard, suppress(ValueError):
        own = own_rows(records_of(rows[:60]), records_of(rng.permutation(rows)), by_arm=False)
        assert heard or own.any()


def test_a_filled_gap_does_not_widen_the_registrys_range():
    (X, arm, y), (others, theirs, _) = trial(), registry(2000)
    name = X.columns[0]
    others[name] = others[name].clip(lower=X[name].quantile(0.8)).mask(others.index == 0)
    study = itr.Study(X, arm, y, external=itr.ExternalData(others, theirs), missing="fill")
    assert data_of(study).external.ranges[0].tolist() == [others[name].min(), others[name].max()]


def test_many_gaps_in_coarse_covariates_are_said_to_hide_any_overlap():
    rng = np.random.default_rng(0)
    X, y, arm = 1.0 * (rng.random((3000, 20)) < 0.2), 1.0 * (rng.random(3000) < 0.3), np.zeros(3000)
    theirs = np.where(rng.random(X.shape) < 0.3, np.nan, X)[::-1]
    with pytest.warns(itr.InputWarning, match="Too many rows are alike"):
        own_rows(
            Records(list(X[:300].T), y[:300], arm[:300]),
            Records(list(theirs.T), y[::-1], arm),
            False,
        )


def test_an_effect_that_the_registry_cannot_show_is_said_to_be_so():
    (X, arm, y), (others, theirs, _) = trial(), registry(1000)
    rare = np.arange(1000) < 25
    data = itr.ExternalData(others, (theirs > 2) & ~rare, rare)
    found = itr.validate("1", itr.Study(X, arm, y > 2, external=data)).external
    assert "too few events" in found.text and found.table[["external", "gap"]].isna().all(axis=None)
    data = itr.ExternalData(others, theirs, others["site"] == "mid")
    text = itr.validate("1", itr.Study(X, arm, y, external=data)).external.text
    assert "For 100% of the target, hardly anyone like them had one of the arms" in text


def test_matched_controls_can_be_declared_distinct():
    (X, arm, y), theirs = trial(), registry(400)[1]
    with pytest.raises(ValueError, match="matched controls, say so with .*distinct=True"):
        itr.Study(X, arm, y, external=itr.ExternalData(X, theirs))
    assert not itr.Study(X, arm, y, external=itr.ExternalData(X, theirs, distinct=True)).warnings


def test_coarse_covariates_are_said_to_hide_any_overlap():
    (X, arm, y), (others, theirs, _) = trial(), registry(1000)
    study = itr.Study(X[["site"]], arm, y > 1, external=itr.ExternalData(others, theirs > 1))
    assert "Too many rows are alike to check" in study.warnings[0]


def test_a_narrower_registry_is_said_to_be_so_and_its_model_is_saved(tmp_path):
    X, y, arm = registry()
    rows = (X["site"] == "mid").to_numpy()
    data = itr.ExternalData(X[rows].drop(columns="c"), y[rows], arm[rows])
    found = itr.recommend(itr.Study(*trial(), external=data), learner=FAST, n_resamples=0)
    X = found.study.X
    beyond = (X["site"] != "mid").mean()
    assert "cannot allow for 'c'" in found.external.text
    share = int(re.search(r"extrapolation for the (\d+)%", found.external.text)[1])
    assert share == pytest.approx(100 * beyond, abs=1.5)
    found.effect_model.save(tmp_path / "effects.json")
    loaded = itr.load_effects(tmp_path / "effects.json").predict(X)
    pd.testing.assert_frame_equal(loaded, found.predict_effect(X), atol=1e-5)


def test_a_copy_of_a_trial_with_coarse_covariates_is_refused():
    X, arm, y = trial()
    X, y, order = X[["site"]], y > 1, np.random.default_rng(0).permutation(400)
    with pytest.raises(ValueError, match="hold the trial's own people"):
        itr.Study(X, arm, y, external=itr.ExternalData(X.iloc[order], y[order], arm[order]))


@settings(max_examples=40)
@given(st.integers(0, 2**30), st.sampled_from([2, 30, 1000, 30_000]), st.booleans())
def test_strangers_who_match_by_chance_are_kept(seed, patterns, by_arm):
    rng = np.random.default_rng(seed)

    def records(n):
        x = rng.integers(patterns, size=n)
        return Records(
            [x // 2 * 1.0, x % 2 * 1.0],
            1.0 * (rng.random(n) < 0.1 + 0.6 * (x % 2)),
            rng.integers(2, size=n),
        )

    ours, theirs = records(500), records(5000)
    assert not own_rows(ours, theirs._replace(arm=theirs.arm * by_arm), by_arm).any()


def test_own_models_replace_the_scores_and_never_give_a_row_its_own_outcome(tmp_path):
    (X, arm, y), (others, theirs, given) = trial(), registry(1500)
    data = itr.ExternalData(
        others, theirs, given, outcome_model=KNeighborsRegressor(1), effect_model=LinearRegression()
    )
    study = itr.Study(X, arm, y, others, external=data)
    prognostic, linear = data_of(study).target.scores.values()
    assert np.isin(prognostic[given == 0], theirs).all() and not (prognostic == theirs).any()
    design = pd.get_dummies(X, dtype=float)
    assert sm.OLS(scores(study)[:, 1], design).fit().rsquared == pytest.approx(1)
    assert np.corrcoef(linear, others["d"])[0, 1] < -0.6
    model = itr.recommend(study, learner=FAST, n_resamples=0).effect_model
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    with pytest.raises(itr.OptionError, match="JSON cannot hold"):
        model.save(tmp_path / "effects.json")


def test_bad_external_data_are_refused():
    X, y, arm = registry(200)
    for message, make in {
        "takes ExternalData": lambda: X,
        "external data: outcome has length 199": lambda: itr.ExternalData(X, y[1:]),
        "one value for each of 200": lambda: itr.ExternalData(X, y, arm[1:]),
        "labels .* but the trial's arms are 0, 1": lambda: itr.ExternalData(X, y, arm + 5),
        "share no covariate": lambda: itr.ExternalData(X.add_prefix("x"), y),
        "cannot be matched": lambda: itr.ExternalData(X.iloc[:, :2].to_numpy(), y),
        "Too few external rows": lambda: itr.ExternalData(X[:10], y[:10]),
        "same in every row": lambda: itr.ExternalData(X, 0 * y),
        "external data: horizon=99": lambda: itr.ExternalData(X, itr.Survival(abs(y), arm, 99)),
        "is a classifier": lambda: itr.ExternalData(X, y, outcome_model=LogisticRegression()),
        "needs the external treatment": lambda: itr.ExternalData(X, y, effect_model=FAST),
    }.items():
        with pytest.raises(ValueError, match=message):
            itr.Study(*trial(100), external=make())
