import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import transfer_itr as itr

pytestmark = pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")


def trial(n=800):
    rng = np.random.default_rng(0)
    X, target = (pd.DataFrame({"age": rng.normal(mean, 1, n)}) for mean in (0, 0.3))
    for table in X, target:
        table["score"] = rng.normal(table["age"])
    arm = rng.integers(2, size=n)
    return X, arm, rng.normal(3 * X["score"] + arm), target


def treating_all(study):
    return itr.estimate_value("all", study, outcome_model="ridge")


def test_in_the_trial_itself_it_is_analysis_of_covariance():
    X, arm, y, _ = trial()
    found = treating_all(itr.Study(X[["age"]], arm, y, adjust_for=X["score"]))
    peer = sm.OLS(y, np.c_[arm, np.ones(800), X - X.mean()]).fit()
    gain = found.gains.loc["treat none"]
    assert gain["gain"] == pytest.approx(peer.params[0], abs=0.1 * peer.bse[0])
    assert gain["std_error"] == pytest.approx(peer.bse[0], rel=0.03)
    # An arm's own mean still varies with the scores that the trial happened to draw.
    assert found.value == pytest.approx(peer.params[:2].sum(), abs=0.01)
    assert found.std_error == pytest.approx(np.sqrt((9 * X["score"].var() + 2) / 800), rel=0.03)


def test_it_narrows_the_interval_but_reaches_neither_the_rule_nor_the_weights():
    X, arm, y, target = trial()
    y = y + arm * (X["score"] > 0) * 0.3
    plain, adjusted = (
        itr.recommend(itr.Study(X[["age"]], arm, y, target, adjust_for=z), n_resamples=0)
        for z in (None, X[["score"]])
    )
    both = treating_all(itr.Study(X, arm, y, target)).gains.loc["treat none", "std_error"]
    errors = [each.effects.loc[("target", 1), "std_error"] for each in (plain, adjusted)]
    assert errors[1] < 1.1 * both < errors[0] / 2
    np.testing.assert_array_equal(plain.scoring.weights_, adjusted.scoring.weights_)
    assert list(adjusted.rule.columns) == ["age"] and len(adjusted.predict_effect(target[["age"]]))
    pd.testing.assert_frame_equal(plain.trial, adjusted.trial)


@pytest.mark.parametrize("clustered", [False, True])
def test_many_idle_columns_do_not_shrink_the_interval(clustered):
    rng, unit = np.random.default_rng(0), np.arange(200) // (5 if clustered else 1)
    X, arm, y = rng.normal(size=(200, 1)), unit % 2, rng.normal(size=200)[unit]
    plain, adjusted = (
        treating_all(itr.Study(X, arm, y, adjust_for=z, cluster=unit if clustered else None))
        for z in (None, rng.normal(size=(200, 15))[unit])
    )
    assert adjusted.gains["std_error"].max() > 0.97 * plain.gains["std_error"].max()


def test_it_follows_the_rows_of_two_arms_and_its_gaps_are_filled():
    X, arm, y, _ = trial()
    arm, score = np.where(np.arange(800) % 4, arm, 2), X[["score"]].mask(X[["score"]] > 2.5)
    kept, options = arm < 2, {"missing": "fill"}
    picked = itr.Study(X[["age"]], arm, y, adjust_for=score, treated=1, control=0, **options)
    by_hand = itr.Study(X[["age"]][kept], arm[kept], y[kept], adjust_for=score[kept], **options)
    np.testing.assert_array_equal(picked.outcome, by_hand.outcome)
    assert f"'score' in {score[kept].isna().sum().item()})" in picked.warnings[0]


def test_mistakes_name_the_remedy():
    X, arm, y, target = trial(50)
    age = X[["age"]]
    for message, make in {
        "lacks the column.*adjust_for": lambda: itr.Study(X, arm, y, target[["age"]]),
        "'score' is both": lambda: itr.Study(X, arm, y, adjust_for=X[["score"]]),
        "has 49 rows": lambda: itr.Study(age, arm, y, adjust_for=X[["score"]][1:]),
        "outcome itself.*from adjust_for": lambda: itr.Study(age, arm, y, adjust_for=y),
    }.items():
        with pytest.raises(ValueError, match=message):
            make()
