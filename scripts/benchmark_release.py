"""Time the default `transfer-itr fit`, with its report, against an earlier commit on one core.

Run it in a clone, on a machine that is doing nothing else.
"""

import argparse
import io
import subprocess
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from benchmark_commands import run
from timing import timed
from trials import KINDS, means, people

ROOT = Path(__file__).parents[1]
SIZES = (600, 8), (600, 200), (6000, 8), (2000, 60), (60_000, 8)


def write_trial(folder: Path, rows: int, covariates: int, seed: int) -> str:
    """Write a "crossing" trial and its target, with idle covariates added; return the command."""
    rng, tables = np.random.default_rng(seed), []
    for size in rows, 2000:
        idle = pd.DataFrame(rng.normal(size=(size, covariates - 8))).add_prefix("x")
        tables.append(people(rng, size).join(idle))
    trial, target = tables
    trial["age"] -= 0.4
    arm = rng.integers(2, size=rows)
    outcome = rng.normal(means(KINDS["crossing"], trial)[np.arange(rows), arm])
    trial.assign(arm=arm, y=outcome).round(4).to_csv(folder / "trial.csv", index=False)
    target.round(4).to_csv(folder / "target.csv", index=False)
    command = "-m transfer_itr fit trial.csv target.csv --treatment arm --outcome y --out out"
    return f"{command} --covariates {','.join(target.columns)}"


def main() -> None:
    """Print each size's mean time and greatest memory, now and at the commit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--trials", type=int, default=3, help="of each size")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", args.commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(earlier)

        def fit(source: str | Path, command: str) -> tuple[float, int]:
            return timed(partial(run, folder, *command.split(), PYTHONPATH=str(source)))

        for source in ROOT, earlier:  # Compiling the modules is not part of any timing.
            fit(source, write_trial(Path(folder), *SIZES[0], 0))
        for size in SIZES:
            found = []
            for seed in range(args.trials):
                command = write_trial(Path(folder), *size, seed)
                found.append([fit(source, command) for source in (ROOT, earlier)])
            now, then = np.mean(found, axis=0)[:, 0]
            memory = np.max(found, axis=0)[:, 1] / 1e3
            print(
                f"{size[0]:,} by {size[1]}: {now:.1f} s against {then:.1f} s, {then / now:.2f} "
                f"times faster; {memory[0]:.0f} MB against {memory[1]:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
