"""Measure the speed and memory targets as ratios in one run, and check that the answers agree.

It needs the 'benchmark' extra, and a machine that is doing nothing else.
"""

import argparse
import os
import platform
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from benchmark_commands import budget, designs, outcomes, predict, trees
from joblib.externals.loky import get_reusable_executor
from timing import Row, agree, faster, peak_bytes, timed

import transfer_itr as itr


def two_samples(n: int, m: int, p: int) -> tuple[Any, Any]:
    """Draw a trial, and a target shifted by 0.1 on every covariate."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(n, p)), rng.normal(0.1, size=(m, p))


def exact_weights(X: Any, X_target: Any, solver: str) -> Any:
    """Balance the means exactly."""
    return itr.EntropyBalancing(0, moments=1, solver=solver).fit(X, X_target).weights_


def peer() -> Iterator[Row]:
    """Exact entropy weights against empirical_calibration."""
    import empirical_calibration as ec

    X, target = two_samples(1_000_000, 10_000, 20)
    ours, weights = timed(lambda: exact_weights(X, target, "newton"), 3)
    theirs, (other, _) = timed(lambda: ec.calibrate(X, target, objective=ec.Objective.ENTROPY), 3)
    yield faster(
        "weights, 1,000,000 rows, against the peer", ours, theirs, 4, agree(weights, other, 1e-4)
    )


def weights() -> Iterator[Row]:
    """Exact entropy weights against Clarabel."""
    X, target = two_samples(100_000, 10_000, 20)
    ours, found = timed(lambda: exact_weights(X, target, "newton"), 3)
    theirs, other = timed(lambda: exact_weights(X, target, "CLARABEL"))
    yield faster(
        "weights, 100,000 rows, against Clarabel", ours, theirs, 100, agree(found, other, 1e-4)
    )


def rebuilt_each_step(X: Any, y: Any, cost: Any, steps: int) -> Any:
    """Run the d.c. algorithm with a new CVXPY problem per step, and return the slopes."""
    import cvxpy as cp

    cost = cost / cost.sum()
    scale = np.sqrt(cost @ (X - cost @ X) ** 2)
    signed = np.c_[np.ones(len(X)), (X - cost @ X) / scale] * np.where(y, 1, -1)[:, None]
    theta = np.zeros(signed.shape[1])
    for _ in range(steps):
        linear = (2 * cost * np.clip(-signed @ theta, 0, 1)) @ signed
        new = cp.Variable(len(theta))
        loss = cost @ cp.huber(cp.pos(1 - signed @ new), 1) + linear @ new
        problem = cp.Problem(cp.Minimize(len(X) ** 0.5 * (loss + 5e-4 * cp.sum_squares(new[1:]))))
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-11, tol_feas=1e-10)
        theta = new.value
    return theta[1:] / scale


def rule() -> Iterator[Row]:
    """One d.c. fit: Newton against Clarabel, and one compilation against many."""
    data = itr.Scenario("II").draw(0)
    study = data.X[:1386], data.treatment[:1386], data.outcome[:1386], data.X_target
    learner = itr.TransferLearner(classifier=itr.RampClassifier(solver="newton")).fit(*study)
    problem = study[0], learner.contrast_ > 0, learner.weights_ * np.abs(learner.contrast_)
    ours, fast = timed(lambda: itr.RampClassifier(solver="newton").fit(*problem), 10)
    theirs, slow = timed(lambda: itr.RampClassifier().fit(*problem), 3)
    note = f"{slow.n_iter_} steps; {agree(fast.objective_, slow.objective_, 1e-6)}"
    yield faster("d.c. fit, 1,386 rows, against Clarabel", ours, theirs, 100, note)
    rebuilt, slopes = timed(lambda: rebuilt_each_step(*problem, slow.n_iter_), 3)
    yield faster("d.c. fit, compiled once", theirs, rebuilt, 0, agree(slow.coef_[0], slopes, 1e-3))


def whole_study(n: int, p: int = 10) -> tuple[Any, Any, Any, Any]:
    """Draw a trial and a target of ``n`` rows each."""
    X, target = two_samples(n, n, p)
    rng = np.random.default_rng(1)
    treatment = rng.integers(2, size=n)
    outcome = X.sum(axis=1) + treatment * (X[:, 0] - X[:, 1] ** 2 / 2 + 0.3) + rng.normal(size=n)
    return X, treatment, outcome, target


def scaling() -> Iterator[Row]:
    """A whole default fit at two sizes."""
    small, large = whole_study(100_000), whole_study(1_000_000)
    short, few = timed(lambda: itr.TransferLearner().fit(*small), 3)
    long, many = timed(lambda: itr.TransferLearner().fit(*large), 2)
    note = agree(few.treated_share_, many.treated_share_, 0.05)
    yield Row(
        "time for 10 times the rows",
        long / short,
        0,
        12,
        f"{long:.3g} s against {short:.3g} s; {note}",
    )
    extra = peak_bytes(lambda: itr.TransferLearner().fit(*large))
    size = sum(part.nbytes for part in large)
    yield Row(
        "extra memory over the data",
        extra / size,
        0,
        8,
        f"{extra / 1e6:.0f} MB against {size / 1e6:.0f} MB",
    )


def chunks() -> Iterator[Row]:
    """A chunked target of 10 and 100 million rows."""
    rng, means = np.random.default_rng(0), []

    def summarize(count: int) -> None:
        parts = (
            pd.DataFrame(rng.normal(1, size=(4, 500_000)).T).add_prefix("x") for _ in range(count)
        )
        means.append(itr.TargetSummary.from_chunks(parts).to_frame()["mean"])

    few, many = peak_bytes(partial(summarize, 20)), peak_bytes(partial(summarize, 200))
    detail = f"{many / 1e6:.0f} MB against {few / 1e6:.0f} MB; {agree(means[0], means[1], 5e-3)}"
    yield Row("memory for 10 times the chunks", many / few, 0, 1.1, detail)


def parallel() -> Iterator[Row]:
    """`select_method` on one process and on two, the workers' start included."""
    candidates = {
        "weighted": itr.TransferLearner(),
        "plain": itr.TransferLearner(itr.UniformWeights()),
    }
    run = partial(itr.select_method, candidates, *whole_study(40_000), n_splits=60, refit=False)
    one, two = np.inf, np.inf
    for _ in range(3):
        seconds, serial = timed(lambda: run(n_jobs=1))
        one = min(one, seconds)
        seconds, shared = timed(lambda: run(n_jobs=2))
        two = min(two, seconds)
        get_reusable_executor().shutdown()
    yield faster(
        "select_method, 2 jobs against 1", two, one, 1.6, agree(shared.values, serial.values, 0)
    )


def augmented_time(name: str, studies: list[tuple[Any, ...]], repeats: int = 1) -> Row:
    """Compare the augmented learner's mean time with the default learner's."""
    seconds = np.zeros(2)
    for study in studies:
        learners = itr.AugmentedTransferLearner(), itr.TransferLearner()
        seconds += [timed(partial(learner.fit, *study), repeats)[0] for learner in learners]
    ours, default = seconds / len(studies)
    detail = f"{ours:.3g} s against {default:.3g} s"
    return Row(f"augmented fit's time, {name}", ours / default, 0, 3, detail)


def augmented() -> Iterator[Row]:
    """The augmented learner's time over the default learner's, on three draws per scenario."""
    scenarios = {name: itr.Scenario(name) for name in ("I", "II", "III")} | itr.stress_scenarios()
    for name, scenario in scenarios.items():
        draws = map(scenario.draw, range(3))
        yield augmented_time(name, [(d.X, d.treatment, d.outcome, d.X_target) for d in draws])


def extremes() -> Iterator[Row]:
    """The same ratio for a tiny trial and a huge one, which are its limits and have no target."""
    target = whole_study(5000)[3]
    for n in 200, 100_000:
        row = augmented_time(f"{n:,} rows", [(*whole_study(n)[:3], target)], repeats=2)
        yield row._replace(high=np.inf)


def study() -> Iterator[Row]:
    """Three replicates of the paper's own six estimators, against Clarabel throughout."""

    def run(solver: str) -> Any:
        with tempfile.TemporaryDirectory() as out:
            six = ["w1", "w2", "cv", "np", "unweight", "bm"]
            return itr.run_study(out, replicates=3, estimators=six, solver=solver).results["regret"]

    (ours, fast), (theirs, slow) = timed(lambda: run("auto")), timed(lambda: run("CLARABEL"))
    # Without a penalty a step can have many minimizers, so a few fits end in other local optima.
    close = np.isclose(fast, slow, rtol=0.02, atol=1e-4).mean()
    note = f"{close:.0%} of regrets within 2%; mean {agree(fast.mean(), slow.mean(), 0.05)}"
    yield faster("simulation, against Clarabel", ours, theirs, 20, note)


BENCHMARKS = {
    f.__name__: f
    for f in (peer, weights, rule, scaling, chunks, parallel, augmented, extremes, study)
} | {f.__name__: f for f in (trees, designs, outcomes, budget, predict)}


def main() -> None:
    """Print each ratio beside its target, and exit with 1 if any is missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
    names = parser.parse_args().only
    warnings.simplefilter("ignore", itr.OverlapWarning)
    warnings.simplefilter("ignore", itr.EffectiveSizeWarning)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    itr.TransferLearner().fit(*whole_study(200, 2))  # Imports are not part of any timing.
    missed = False
    for name in names:
        for row in BENCHMARKS[name]():
            met = row.low <= row.ratio <= row.high
            target = f"at most {row.high:g}" if row.high < np.inf else f"at least {row.low:g}"
            verdict = (
                "no target"
                if (row.low, row.high) == (0, np.inf)
                else f"{target}: {'met' if met else 'MISSED'}"
            )
            print(f"{row.name}: {row.ratio:.3g}x ({verdict})\n    {row.detail}", flush=True)
            missed |= not met
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
