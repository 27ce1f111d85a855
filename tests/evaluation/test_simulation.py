import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from balancing import (
    EntropyBalancing,
    EstimatingEquationWeights,
    LikelihoodWeights,
    OptionError,
    UniformWeights,
)
from evaluation import Scenario, run_study, select_method, stress_scenarios
from learners import LinearRule, RampClassifier, TransferLearner

SCRIPT = Path(__file__).parents[2] / "scripts" / "simulate.py"


def test_the_generator_is_the_papers():
    data = Scenario("II").draw(0)
    X, P = data.X, data.population
    assert (P.shape, data.X_target.shape) == ((1_000_000, 2), (5000, 2))
    assert len(X) == pytest.approx(1386, abs=150)
    assert X.mean(axis=0) == pytest.approx([2, -1], abs=0.15)
    effect = np.cos(1) + np.cos(X).sum(axis=1) - 1.5
    noise = data.outcome - 1 - X @ [2, 3] - data.treatment * effect
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.5), abs=0.04)
    first = data.with_contrast("I")
    effect = np.arctan(np.exp(1 + P[:, 0]) - 3 * P[:, 1] - 5)
    assert first.regret("all") == pytest.approx(np.maximum(-effect, 0).mean())
    assert first.value_mse("none") == pytest.approx(np.mean(np.maximum(effect, 0) ** 2))
    assert first.value("all") - first.value("none") == pytest.approx(effect.mean())


@pytest.mark.parametrize(("setting", "expected"), [("I", 0.007), ("II", 0.038)])
def test_the_best_linear_rule_matches_a_search_over_angles(setting, expected):
    data, rule = Scenario(setting).draw(1), Scenario(setting).best_linear_rule()
    P, effect = data.population[:200_000], data._effect[:200_000]
    gains = [
        np.cumsum(effect[np.argsort(P @ [np.cos(t), np.sin(t)])]).max()
        for t in np.radians(np.arange(0, 360, 3))
    ]
    assert effect @ rule.predict(P) / len(P) == pytest.approx(max(gains) / len(P), abs=2e-4)
    assert data.value_mse(rule) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", stress_scenarios())
def test_each_stress_scenario_poses_a_real_choice(name):
    data = stress_scenarios()[name].draw(0)
    assert 250 < len(data.X) < 3000
    assert min(data.regret("all"), data.regret("none")) > 0.05


def test_shared_work_gives_what_separate_fits_give(tmp_path):
    found = run_study(
        tmp_path,
        replicates=1,
        settings=["I", "II"],
        estimators=["w1", "w2", "cv", "np", "unweight"],
    )
    seeds = np.random.SeedSequence([0, 0]).generate_state(2).tolist()
    data = Scenario("II").draw(seeds[0])
    study = data.X, data.treatment, data.outcome, data.X_target
    weightings = {
        "w1": LikelihoodWeights(1e6, terms=np.square),
        "w2": EstimatingEquationWeights(1e6, terms=np.square),
        "np": EntropyBalancing(solver="newton"),
        "unweight": UniformWeights(),
    }
    learners = {
        k: TransferLearner(w, classifier=RampClassifier(0, solver="newton"))
        for k, w in weightings.items()
    }
    learners["cv"] = select_method(learners, *study, 10, seeds[1]).learner
    expected = {name: data.value_mse(each.fit(*study)) for name, each in learners.items()}
    assert found.table.loc[("II", "misspecified"), "value_mse"].to_dict() == pytest.approx(
        expected, rel=1e-3
    )


def test_own_scenarios_learners_and_failures(tmp_path):
    def run(slope):
        scenario = Scenario(lambda X: slope * X[:, 2] - 1, dimension=3, population_size=300_000)
        mine = {"impossible": TransferLearner(EntropyBalancing(0, moments=8))}
        return run_study(
            tmp_path, replicates=2, settings={"own": scenario}, estimators=["bm"], learners=mine
        )

    table = run(1).table.loc[("own", "correct")]
    assert table["failed"].to_dict() == {"bm": 0, "impossible": 2}
    assert table.loc["bm", "regret"] < Scenario(lambda X: X[:, 0] - 1).draw().regret(
        LinearRule(1, [0, 0])
    )
    assert pd.read_csv(tmp_path / "failures.csv")["error"].str.contains("infeasible").all()
    assert run(1).table.loc[("own", "correct")].equals(table)
    with pytest.raises(OptionError, match="other options.*'scenarios'"):
        run(2)


def test_the_script_resumes_after_a_kill(tmp_path):
    def command(out, *more):
        options = ["--replicates", "6", "--settings", "I,III", "--estimators", "w1,np", *more]
        return [sys.executable, SCRIPT, *options, "--out", tmp_path / out]

    def finished():
        return {p: p.stat().st_mtime_ns for p in (tmp_path / "killed").glob("replicates/*.json")}

    with subprocess.Popen(command("killed"), stderr=subprocess.DEVNULL) as process:
        while not finished() and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    before = finished()
    assert 0 < len(before) < 6
    refused = subprocess.run(command("killed", "--seed", "1"), capture_output=True, text=True)
    assert refused.returncode == 1
    assert "other options" in refused.stderr
    subprocess.run(command("killed"), check=True, capture_output=True)
    assert before.items() <= finished().items()
    whole = run_study(
        tmp_path / "whole", replicates=6, settings=["I", "III"], estimators=["w1", "np"]
    )
    saved = pd.read_csv(tmp_path / "killed" / "results.csv")
    pd.testing.assert_frame_equal(saved, whole.results)
    assert list(saved) == [
        "setting",
        "sampling_model",
        "estimator",
        "replicate",
        "value_mse",
        "regret",
    ]
    assert {p.name for p in (tmp_path / "killed").glob("*.png")} == {
        "settings_I_II.png",
        "setting_III.png",
    }


def test_setting_two_has_the_expected_errors(tmp_path):
    expected = pd.Series({"unweight": 0.377, "w1": 0.070, "w2": 0.065, "np": 0.090})
    study = run_study(tmp_path, replicates=20, settings=["II"], estimators=list(expected.index))
    table = study.table.loc[("II", "correct")]
    # The expected figures have a Monte Carlo error of their own, of about 10%.
    error = np.hypot(table["value_mse_se"], 0.1 * expected)
    assert ((table["value_mse"] - expected).abs() < 3 * error).all()
