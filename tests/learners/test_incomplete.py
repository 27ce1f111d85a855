import pickle

import numpy as np
import outcome_study
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

import transfer_itr as itr

pytestmark = pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")


def trial(n, wrong="", seed=0):
    rng = np.random.default_rng(seed)
    X, arm = outcome_study.people(rng, n, 0), np.arange(n) % 2
    return X, arm, *outcome_study.dropout(wrong, rng, X, arm)


def test_one_yes_no_visit_gives_the_means_within_its_groups():
    rng, arm = np.random.default_rng(0), np.arange(8000) % 2
    visit = rng.integers(2, size=8000)
    y = rng.normal(2 * visit + arm * visit)
    y[rng.random(8000) < 0.1 + 0.5 * visit * arm] = np.nan
    by_hand = pd.Series(y).groupby([arm, visit]).transform("mean").groupby(arm).mean()
    numbers = itr.Study(np.zeros((8000, 1)), arm, itr.Incomplete(y, visit)).outcome
    np.testing.assert_allclose(pd.Series(numbers).groupby(arm).mean(), by_hand, atol=2e-3)
    assert by_hand[1] - np.nanmean(y[arm == 1]) > 0.4


@pytest.mark.parametrize("wrong", ["", "outcome", "dropout"])
def test_either_model_may_be_wrong(wrong):
    X, arm, outcome, whole = trial(20_000, wrong)
    error = (itr.Study(X, arm, outcome).outcome - whole)[arm == 1]
    assert abs(error.mean()) < 3 * error.std() / 100
    assert np.nanmean(outcome.recorded[arm == 1]) - whole[arm == 1].mean() > 8 * error.std() / 100


def test_a_skewed_visit_gives_no_wild_mean():
    errors = []
    for seed in range(30):
        X, arm, outcome, whole = trial(500, seed=seed)
        skewed = itr.Incomplete(outcome.recorded, np.exp(1.5 * outcome.earlier))
        errors.append(np.mean(itr.Study(X, arm, skewed).outcome - whole))
    assert np.abs(errors).max() < 0.12


def test_with_no_event_only_the_observed_rows_bound_the_risk():
    arm, seen = np.arange(400) % 2, np.arange(400) // 2 % 2 == 0
    X, y = np.random.default_rng(0).normal(size=(400, 1)), 1.0 * (np.arange(400) % 100 == 0)
    modelled, complete = (
        itr.recommend(study, n_resamples=0)
        for study in (
            itr.Study(X, arm, itr.Incomplete(np.where(seen, y, np.nan))),
            itr.Study(X[seen], arm[seen], y[seen]),
        )
    )
    assert modelled.trial.loc[1, "high"] == pytest.approx(1 - 0.025 ** (1 / 100), rel=0.1)
    for table, row in ("ratios", ("trial", 1, "risk ratio")), ("effects", ("trial", 1)):
        ours, theirs = (getattr(each, table).loc[row, "high"] for each in (modelled, complete))
        assert ours == pytest.approx(theirs, rel=0.15)


def test_with_no_event_at_all_no_number_is_needed_to_treat():
    y, X = np.where(np.arange(300) % 5, 0.0, np.nan), np.arange(300.0)[:, None]
    found = itr.validate("1", itr.Study(X, np.arange(300) % 2, itr.Incomplete(y)))
    assert np.isinf(found.ratios.xs("number needed to treat", level=-1)["estimate"]).all()


def test_a_classifier_is_told_that_the_numbers_are_no_classes():
    X, arm, outcome, _ = trial(200)
    study = itr.Study(X, arm, itr.Incomplete(np.sign(outcome.recorded) / 2 + 0.5))
    with pytest.raises(itr.OptionError, match="Use a regressor"):
        itr.estimate_value("all", study, outcome_model=LogisticRegression())


def test_a_missed_visit_is_no_dropout():
    X, arm, outcome, whole = trial(4000)
    earlier = np.where(np.arange(4000)[:, None] % 5 == [1, 2], np.nan, outcome.earlier)
    error = itr.Study(X, arm, itr.Incomplete(outcome.recorded, earlier)).outcome - whole
    assert abs(error.mean()) < 3 * error.std() / np.sqrt(4000)


@given(st.integers(0, 1000), st.floats(0.01, 100), st.floats(-100, 100))
def test_units_and_the_order_of_rows_change_nothing(seed, scale, shift):
    X, arm, outcome, _ = trial(80, seed=seed)
    order = np.random.default_rng(seed).permutation(80)
    moved = itr.Incomplete((scale * outcome.recorded + shift)[order], -3 * outcome.earlier[order])
    numbers = (itr.Study(X.iloc[order], 1 - arm[order], moved).outcome - shift) / scale
    np.testing.assert_allclose(numbers, itr.Study(X, arm, outcome).outcome[order], atol=1e-5)


def test_with_nothing_missing_it_is_the_plain_outcome():
    X, arm, _, whole = trial(300)
    plain, wrapped = (
        itr.recommend(itr.Study(X, arm, y), n_resamples=0)
        for y in (whole > 0, itr.Incomplete(whole > 0, whole + 1))
    )
    assert wrapped.verdict == plain.verdict and wrapped.dropout is None


@pytest.mark.parametrize("sign", [1, -1])
def test_the_tipping_point_is_where_the_lower_limit_reaches_zero(sign):
    X, arm, outcome, _ = trial(1000)
    values = sign * (outcome.recorded + 0.5 * arm)
    study = itr.Study(X, arm, itr.Incomplete(values, outcome.earlier), lower_is_better=sign < 0)
    found = pickle.loads(pickle.dumps(itr.recommend(study, n_resamples=0)))
    table = found.dropout.table.loc["outcome"]
    assert table["missing"].tolist() == np.bincount(arm, np.isnan(values)).tolist()
    assert sign * table.loc[1, "assumed"] < sign * table.loc[1, "observed"]
    assert table["then"].str.contains("no arm is shown").all()
    # The control's missing tip it by doing better, and by more, since they are fewer.
    assert -table.loc[0, "worse"] * table.loc[0, "missing"] == pytest.approx(
        table.loc[1, "worse"] * table.loc[1, "missing"], rel=0.1
    )
    shifted = study.outcome - sign * table.loc[1, "worse"] * (np.isnan(values) & (arm == 1))
    again = itr.Study(X, arm, shifted, lower_is_better=sign < 0)
    gain = itr.estimate_value("all", again, outcome_model="ridge").gains.loc["treat none"]
    assert abs(gain["low"]) < 0.1 * gain["std_error"]
    assert "missing at random" in found.verdict.text and set(found.rule.columns) == set(X)
    tested = itr.validate("1", study).dropout.table
    assert tested["worse"].iloc[1] == pytest.approx(table.loc[1, "worse"], rel=0.05)


def test_a_small_chance_of_being_observed_is_warned_of():
    X, arm, outcome, whole = trial(600)
    assert not itr.Study(X, arm, itr.Incomplete(np.where(X.index % 5, whole, np.nan))).warnings
    rare = itr.Incomplete(np.where((X["age"] > 0.8) & (arm == 1), np.nan, whole))
    assert "is observed is under 20%" in itr.Study(X, arm, rare).warnings[0]
    with pytest.warns(itr.InputWarning, match="from the first to the last"):
        itr.Incomplete(outcome.recorded, outcome.earlier[:, ::-1])


def test_bad_input_names_the_remedy():
    X, arm, outcome, _ = trial(100)
    y, visits = outcome.recorded, outcome.earlier
    for message, make in {
        r"missing value.*Incomplete\(": lambda: itr.Study(X, arm, y),
        "'visit' is the outcome itself": lambda: itr.Study(
            X.assign(visit=visits[:, 0]), arm, outcome
        ),
        "is the outcome itself. Leave": lambda: itr.Incomplete(y, y),
        "earlier has length 99": lambda: itr.Incomplete(y, visits[1:]),
        "non-numeric": lambda: itr.Incomplete(["3", "lost"]),
        "known for 0 of 50": lambda: itr.Study(X, arm, itr.Incomplete(np.where(arm, np.nan, y))),
    }.items():
        with pytest.raises(ValueError, match=message):
            make()
    with pytest.warns(itr.InputWarning, match="another order"):
        itr.Study(X, arm, itr.Incomplete(pd.Series(y).iloc[::-1]))
