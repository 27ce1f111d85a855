import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from learners import LinearRule, RampClassifier, TransferLearner

VERSION_ONE = Path(__file__).parents[1] / "fixtures" / "rule_v1.json"
PEOPLE = pd.DataFrame(
    {"site": ["north", "None"], "age": [30, 70], "income": [0, np.e - 1], "sex": ["F", "M"]}
)


def test_a_version_one_file_opens_whole(tmp_path):
    rule = LinearRule.load(VERSION_ONE)
    np.testing.assert_allclose(
        rule.decision_function(PEOPLE), [-5 + 3 + 1, -5 + 7 - 0.5 + 2 - 0.25]
    )
    rule.save(tmp_path / "again.json")
    old, new = (json.loads(path.read_bytes()) for path in (VERSION_ONE, tmp_path / "again.json"))
    old["goal"]["budgeted"] = False
    assert new == old | {
        "version": 2,
        "kind": "linear",
        "arms": [],
        "verdict": None,
        "region": None,
    }


def test_a_rule_written_by_hand():
    coef = {"sex[F]": 2, "site[north]": 1, "log1p(income)": 3}
    levels = {"sex": "FM", "site": ["north", "south", "None"]}
    rule = LinearRule(-3, coef, levels=levels, log1p=["income"])
    np.testing.assert_allclose(rule.decision_function(PEOPLE), [0, 0], atol=1e-12)
    assert LinearRule(-30, {"age": 1}).predict(PEOPLE).tolist() == [0, 1]  # Zero does not treat.
    with pytest.raises(ValueError, match="no slope for 'site'"):
        LinearRule(0, {"age": 1}, levels={"site": "ab"})


@pytest.mark.parametrize("as_array", [False, True])
def test_a_learned_rule_survives_saving(study, tmp_path, as_array):
    X, a, y, target = study
    if as_array:
        X, target = X.to_numpy(), target.to_numpy()
    columns = [3, 0] if as_array else ["site", "age"]
    learner = TransferLearner(classifier=RampClassifier(solver="newton"), rule_covariates=columns)
    learner.fit(X, a, y, target).rule_.save(tmp_path / "rule.json")
    loaded = LinearRule.load(tmp_path / "rule.json")
    np.testing.assert_array_equal(
        loaded.decision_function(target), learner.decision_function(target)
    )
    assert (tmp_path / "rule.json").stat().st_size < 1000  # No room for trial rows.


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4', "version 4.*Upgrade"),
        ('"transfer-itr rule"', '"other"', "not a saved rule"),
        ("-5.0", "NaN", "intercept must be a finite"),
        ("0.1", '"__import__(1)"', "coefficient of 'age'"),
        ('"log1p"', '"exp"', "unknown type or transform"),
        ('"name": "income"', '"name": "age"', "each once"),
        ('"south"', '"north"', "appears twice"),
        ('"covariates"', '"x"', "'x' is not known"),
        ("{", "[" * 100_000, "not valid JSON"),
        ("{", " " * 5_000_000 + "{", "over 5,000,000 bytes"),
    ],
    ids=range(10),
)
def test_a_damaged_file_is_refused(tmp_path, old, new, message):
    path = tmp_path / "rule.json"
    path.write_text(VERSION_ONE.read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=message):
        LinearRule.load(path)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    path = tmp_path / "rule.json"
    path.write_text("earlier")

    def full_disk(_):
        raise OSError("No space left")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        LinearRule(1, [1]).save(path)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["earlier"]
