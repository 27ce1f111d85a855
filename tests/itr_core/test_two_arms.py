import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import transfer_itr as itr
from itr_core.data.study import data_of
from transfer_itr.cli import app

LABELS = np.array(["placebo", "low", "high"])
PAIR = {"control": "placebo", "treated": "low"}


def trial(*allocations, n=3000):
    rng = np.random.default_rng(0)
    chances = np.array(allocations)[rng.integers(len(allocations), size=n)]
    k = (rng.random(n)[:, None] > chances.cumsum(axis=1)).sum(axis=1)
    data = {"age": rng.normal(size=n), "arm": LABELS[k], "y": rng.normal(size=n)}
    in_pair = chances[:, 1] / chances[:, :2].sum(axis=1)
    return pd.DataFrame(data | {"own": chances[np.arange(n), k], "in_pair": in_pair})


def study(data, propensity, **arms):
    return itr.Study(data[["age"]], data["arm"], data["y"], propensity=propensity, **arms)


@pytest.mark.parametrize(("allocation", "odds"), [([0.5, 0.25, 0.25], 0.5), ([1 / 3] * 3, 1)])
def test_a_fixed_allocation_keeps_its_meaning(allocation, odds):
    data = trial(allocation)
    found = study(data, 1 / 3 if odds == 1 else data["own"], **PAIR)
    np.testing.assert_allclose(data_of(found).design.probability[:, 1], odds / (1 + odds))
    assert not found.warnings


def test_a_changing_allocation_needs_a_column_per_arm():
    data = trial([0.6, 0.2, 0.2], [0.2, 0.6, 0.2])
    with pytest.raises(itr.OptionError, match="each row's own arm.*'placebo': p0"):
        study(data, data["own"], **PAIR)
    kept = study(data, data["in_pair"], **PAIR)
    np.testing.assert_allclose(
        data_of(kept).design.probability[:, 1], data.query("arm != 'high'")["in_pair"]
    )
    assert "read as that of 'low' among the two" in kept.warnings[0]


def test_an_own_arm_column_is_noticed_after_the_user_has_kept_two_arms():
    data = trial([0.6, 0.2, 0.2], [0.2, 0.6, 0.2]).query("arm != 'high'")
    assert "probability of the treated arm" in study(data, data["own"], treated="low").warnings[0]


@pytest.mark.parametrize("flags", [["--control", "placebo"], ["--trial-rows", "arm != high"]])
def test_the_command_line_reads_the_column_alike(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial([0.6, 0.2, 0.2], [0.2, 0.6, 0.2]).to_csv("trial.csv")
    line = "fit trial.csv --treatment arm --treated low --outcome y --covariates age --out out"
    result = CliRunner().invoke(app, [*line.split(), "--propensity", "own", *flags])
    assert result.exit_code == 1 and "--propensity placebo=p0,low=p1" in result.output


@pytest.mark.parametrize("arms", [{}, PAIR])
@pytest.mark.parametrize(
    "outcome",
    [
        lambda data: data["y"],
        lambda data: itr.Survival(np.exp(data["y"]), data["y"] < 2, 1),
        lambda data: itr.Survival(np.exp(data["y"]).to_numpy(), data["y"] < 2, 1),
    ],
)
def test_any_outcome_in_another_row_order_is_warned_of(outcome, arms):
    data = trial([1 / 3] * 3, n=300)
    heard = [
        itr.Study(data[["age"]], data["arm"], outcome(rows), **arms).warnings
        for rows in (data, data.sort_values("y"))
    ]
    assert not heard[0] and "another order" in heard[1][0]
