import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import transfer_itr as itr
from itr_core.data.study import data_of
from itr_core.message import Message, option, python_only
from transfer_itr.commands.wording import for_command_line

QUICK = itr.TransferLearner(classifier=itr.RampClassifier(solver="newton"))


def test_a_study_gives_what_the_plain_arguments_give(study):
    survey = np.arange(400) % 3
    whole, plain = itr.Study(*study, target_weight=survey), {"target_weight": survey}
    rule = itr.LinearRule(-50, {"age": 1})
    calls = [
        lambda *data, **k: QUICK.fit(*data, **k).rule_.coef,
        lambda *data, **k: itr.estimate_value(rule, *data, **k).gains,
        lambda *data, **k: itr.cross_fit_value(QUICK, *data, **k).gains,
        lambda *data, **k: itr.select_method({"a": QUICK}, *data, n_splits=2, **k).values,
        lambda *data, **k: itr.bootstrap_rule(QUICK, *data, n_resamples=2, **k).table,
    ]
    for call in calls:
        np.testing.assert_array_equal(call(whole), call(*study, **plain))
    np.testing.assert_array_equal(
        itr.EntropyBalancing().fit(pickle.loads(pickle.dumps(whole))).weights_,
        itr.EntropyBalancing().fit(study[0], study[3], **plain).weights_,
    )


def test_the_goal_is_the_studys(study):
    X, a, y, target = study
    flipped = itr.Study(X, np.where(a, "b", "a"), -y, target, treated="b", lower_is_better=True)
    expected = QUICK.fit(*study).rule_
    found = QUICK.fit(flipped).rule_
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-9)
    np.testing.assert_allclose(
        itr.cross_fit_value(QUICK, flipped).gains, itr.cross_fit_value(QUICK, *study).gains
    )
    with pytest.raises(itr.OptionError, match="lower_is_better= differs"):
        itr.estimate_value(expected, flipped)
    with pytest.raises(itr.OptionError, match="treated= differs"):
        itr.TransferLearner(treated="a").fit(flipped)
    with pytest.raises(itr.OptionError, match="'treatment' cannot be given beside it"):
        itr.select_method({"a": QUICK}, flipped, 10)


def test_a_trial_as_its_own_target_has_the_textbook_error(study):
    X, a, y, _ = study
    own = itr.Study(X[["age"]], a, y)
    np.testing.assert_allclose(itr.EntropyBalancing().fit(own).weights_, 1 / 300, rtol=1e-5)
    fits = [np.polyval(np.polyfit(X.age[a == k], y[a == k], 1), X.age) for k in (0, 1)]
    scores = fits[1] - fits[0] + (y - np.choose(a, fits)) * (a - a.mean()) / a.var()
    gain = itr.estimate_value("all", own).gains.loc["treat none"]
    assert gain["gain"] == pytest.approx(scores.mean(), abs=1e-5)
    assert gain["std_error"] == pytest.approx(scores.std() / np.sqrt(300), rel=0.03)


def test_a_study_shows_only_what_its_docstring_describes(study):
    shown = {name for name in dir(itr.Study(*study)) if name[0] != "_"}
    data = {"X", "treatment", "outcome", "X_target", "arms", "own_target", "warnings"}
    assert shown == data | {"covered", "covered_share", "rows"}
    assert all(name in itr.Study.__doc__.split("Attributes")[1] for name in shown)


def test_later_changes_to_the_tables_do_not_reach_a_study(study):
    X = study[0]
    checked, age = itr.Study(*study), X["age"].copy()
    X.loc[:, "age"] = np.nan
    np.testing.assert_array_equal(data_of(checked).trial.values["age"], age)
    np.testing.assert_array_equal(checked.X["age"], age)


@given(st.integers(0, 2**32))
def test_splits_of_splits_keep_each_row_together(seed):
    rng, number = np.random.default_rng(seed), np.arange(40.0)
    X = pd.DataFrame({"number": number, "site": list("abcd") * 10})
    whole = data_of(itr.Study(X, number % 2, 10 * number, X, target_weight=np.sqrt(number + 1)))
    first, second = whole.halves(rng)
    assert sorted([*first.outcome, *second.outcome]) == list(whole.outcome)
    part = first.resample(rng)
    np.testing.assert_array_equal(part.outcome, 10 * part.X["number"])
    np.testing.assert_array_equal(part.treatment, part.trial.values["number"] % 2)
    np.testing.assert_array_equal(
        part.keywords()["target_weight"], np.sqrt(part.X_target["number"] + 1)
    )
    assert part.trial.encoding == whole.trial.encoding


def test_a_message_names_options_or_flags_wherever_it_travels():
    error = ValueError("Use " + option("solver", "auto") + python_only(", or a lambda") + ".")
    relayed = "Fold 1: " + Message.of(pickle.loads(pickle.dumps(error)))
    assert relayed == "Fold 1: Use solver='auto', or a lambda."
    assert for_command_line(relayed) == "Fold 1: Use --solver auto."
    assert for_command_line("No column 'population_size'.") == "No column 'population_size'."
