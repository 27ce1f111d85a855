"""The benchmarks of trees, and of whole commands. `benchmark.py` runs them."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import Row, agree, faster, peak_bytes, slower, timed
from trials import KINDS, Trial

import transfer_itr as itr

# A child's peak memory starts from its parent's, so a small process stands between.
_MEASURED = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def run(folder: str, *arguments: str, **variables: str) -> int:
    """Run Python in a folder on one BLAS thread, and return its peak memory."""
    command = [sys.executable, "-c", _MEASURED, sys.executable, *arguments]
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"} | variables
    return int(subprocess.check_output(command, cwd=folder, env=env).split()[-1])


def tree_problem(n: int) -> tuple[Any, Any]:
    """Draw 10 covariates with 16 values each, and noisy rewards of 3 arms."""
    rng = np.random.default_rng(0)
    X = rng.integers(16, size=(n, 10))
    signal = np.c_[np.zeros(n), X[:, 0] / 8 - 1, np.where(X[:, 1] > 9, 0.5, -0.3)]
    return X, rng.normal(signal)


def trees() -> Iterator[Row]:
    """The exact tree against pystreed, and on ten times the rows."""
    from pystreed import STreeDInstanceCostSensitiveClassifier

    X, rewards = tree_problem(5000)
    answers = (X[:, :, None] <= np.arange(15)).reshape(len(X), -1).astype(int)
    costs = rewards.max(axis=1, keepdims=True) - rewards
    for depth, target in (2, 10), (3, 2):
        ours, found = timed(partial(itr.PolicyTree(depth, 16).fit_rewards, X, rewards), 5)
        peer = STreeDInstanceCostSensitiveClassifier(max_depth=depth)
        theirs, _ = timed(partial(peer.fit, answers, costs), 3)
        note = agree(found.value_, rewards[np.arange(len(X)), peer.predict(answers)].sum(), 1e-9)
        yield faster(f"tree of depth {depth}, against pystreed", ours, theirs, target, note)
    few, many = (
        timed(partial(itr.PolicyTree(2, 16).fit_rewards, *tree_problem(n)), 3)[0]
        for n in (100_000, 1_000_000)
    )
    yield slower("tree's time for 10 times the rows", many, few, 12)


def fit_seconds(kind: str, *cases: str) -> list[float]:
    """Time `transfer-itr fit`, report included, on one simulated trial with each case's flags."""
    study, rng = Trial.draw(KINDS[kind], 0).study, np.random.default_rng(0)
    n, target = len(study), pd.DataFrame(study.X_target)
    trial = pd.DataFrame(study.X).assign(arm=study.treatment, y=study.outcome)
    trial["three"] = np.where(rng.random(n) < 1 / 3, 2, trial["arm"])
    event, lost = rng.exponential(np.exp(trial["y"])), rng.exponential(4, n)
    trial["time"], trial["status"] = np.minimum(event, lost), event <= lost
    for table in trial, target:
        table["school"] = [f"s{k}" for k in rng.permutation(len(table)) % 79]
    lift = rng.standard_normal(79)[pd.factorize(trial["school"])[0]]
    trial["by_school"] = trial["y"] + trial["arm"] * lift
    trial["cause"] = trial["status"] * rng.integers(1, 3, n)
    trial["bleed"], trial["before"] = (
        rng.random(n) < 0.1 + 0.1 * trial["arm"],
        rng.normal(trial["y"]),
    )
    visits = np.cumprod(rng.random((4, n)) < 0.9, axis=0)
    for k, made in enumerate(visits, 1):
        trial[f"visit{k}"] = np.where(made, rng.normal(trial["y"], (4 - k) / 2), np.nan)
    command = "-m transfer_itr fit trial.csv target.csv --treatment arm --outcome y --out out"
    command += f" --covariates {','.join(target.columns[:-1])}"
    with tempfile.TemporaryDirectory() as folder:
        trial.to_csv(Path(folder, "trial.csv"), index=False)
        target.to_csv(Path(folder, "target.csv"), index=False)
        return [timed(partial(run, folder, *(command + c).split()), 2)[0] for c in cases]


def designs() -> Iterator[Row]:
    """A default fit under harder designs, and its memory on ten times the rows."""
    cases = {
        "three arms": " --treatment three",
        "a censored outcome": " --outcome time --event status --horizon 2",
        "a covariate with 79 levels": ",school",
        "79 levels that modify the effect": ",school --outcome by_school",
    }
    plain, *others = fit_seconds("crossing", "", *cases.values())
    for name, seconds in zip(cases, others, strict=True):
        yield slower(f"fit with {name}", seconds, plain, 3)

    def censored(n: int) -> None:
        rng = np.random.default_rng(0)
        X, arm = rng.normal(size=(n, 8)), rng.integers(3, size=n)
        event, lost = rng.exponential(np.exp(X[:, 0] * (arm - 1) / 2)), rng.exponential(4, n)
        outcome = itr.Survival(np.minimum(event, lost), event <= lost, 2)
        itr.recommend(itr.Study(X, arm, outcome, cluster=np.arange(n) // 5), n_resamples=0)

    few, many = (peak_bytes(partial(censored, n)) for n in (5000, 50_000))
    detail = f"{many / 1e6:.0f} MB against {few / 1e6:.0f} MB"
    yield Row("memory for 10 times the rows, three censored arms", many / few, 0, 10, detail)


def outcomes() -> Iterator[Row]:
    """A default fit with each further kind of outcome, where the effect varies and where not."""
    cases = {
        "dropout over four visits": " --outcome visit4 --model-missing"
        " --earlier visit1,visit2,visit3",
        "a competing event": " --outcome time --event cause --event-label 1 --competing-label 2"
        " --horizon 2",
        "a harm": " --harm bleed",
        "adjust_for": " --adjust-for before",
    }
    for kind in "crossing", "constant":
        plain, *others = fit_seconds(kind, "", *cases.values())
        for name, seconds in zip(cases, others, strict=True):
            yield slower(f"{kind} fit with {name}", seconds, plain, 2)


def budget() -> Iterator[Row]:
    """A budgeted fit, with its curve, against a free one."""
    free, limited = fit_seconds("crossing", "", " --budget 0.2")
    yield slower("fit with a budget", limited, free, 2)


def predict() -> Iterator[Row]:
    """`transfer-itr predict` against pandas reading and writing the file."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    study, rng, n = Trial.draw(KINDS["crossing"], 0).study, np.random.default_rng(0), 1_000_000
    people = pd.DataFrame(study.X_target).sample(n, replace=True, random_state=0).round(2)
    people["id"], people["site"] = np.arange(n), rng.choice(["north", "south"], n)
    block = pa.Table.from_pandas(people, preserve_index=False)
    writers = {"csv": csv.CSVWriter, "parquet": parquet.ParquetWriter}
    with tempfile.TemporaryDirectory() as folder:
        itr.TransferLearner().fit(study).rule_.save(Path(folder, "rule.json"))
        for ending, writer in writers.items():
            for count in 1, 10:
                with writer(f"{folder}/{count}.{ending}", block.schema) as stream:
                    for _ in range(count):
                        stream.write_table(block)
            score = partial(
                run, folder, *["-m", "transfer_itr", "predict", "rule.json", "--out", "o.csv"]
            )
            copy = f"import pandas; pandas.read_{ending}('1.{ending}').to_csv('o.csv', index=False)"
            ours, few = timed(partial(score, f"1.{ending}"), 2)
            base = timed(partial(run, folder, "-c", copy), 2)[0]
            yield slower(f"predict, 1,000,000 rows of {ending}, over pandas", ours, base, 1.5)
            many = score(f"10.{ending}")
            detail = f"{many / 1e3:.0f} MB against {few / 1e3:.0f} MB"
            yield Row(f"predict's memory, 10 times the {ending}", many / few, 0, 1.2, detail)
