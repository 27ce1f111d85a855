"""Measure how often the intervals of `estimate_value` cover the true value. Resumable."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import transfer_itr as itr

# A quarter of the paper's slopes, with the intercept moved to keep its trial size, and unmoved.
SELECTION = {
    "moderate": lambda X: -6.5 + (X[:, 0] - 2 * X[:, 1]) / 4,
    "moderate, small trial": lambda X: -8 + (X[:, 0] - 2 * X[:, 1]) / 4,
    "paper": lambda X: -8 + X[:, 0] - 2 * X[:, 1],
}
# Each is near its setting's best linear rule, and is fixed before any data are drawn.
RULES = {"I": (-0.53, [0.84, -0.33]), "II": (0.6, [-0.33, -0.33]), "III": (1, [2, 3])}


def replicate(seed: int) -> pd.DataFrame:
    """Return a row per shift and setting."""
    for expected in (itr.OverlapWarning, itr.EffectiveSizeWarning):
        warnings.simplefilter("ignore", expected)
    rows: list[dict[str, Any]] = []
    for shift, selection in SELECTION.items():
        people = itr.Scenario(selection=selection).draw(seed)
        for setting, coefficients in RULES.items():
            data, rule = people.with_contrast(setting), itr.LinearRule(*coefficients)
            study = data.X, data.treatment, data.outcome, data.X_target
            found = itr.estimate_value(
                rule, *study, weighting=itr.EntropyBalancing(solver="newton")
            )
            truth, gain = data.value(rule), found.gains.loc["treat none"]
            rows.append(
                {
                    "seed": seed,
                    "shift": shift,
                    "setting": setting,
                    "trial size": len(data.X),
                    "value covered": found.ci[0] <= truth <= found.ci[1],
                    "value width": found.ci[1] - found.ci[0],
                    "gain covered": gain["low"] <= truth - data.value("none") <= gain["high"],
                    "gain width": gain["high"] - gain["low"],
                    "extrapolates": found.extrapolates,
                }
            )
    return pd.DataFrame(rows)


def main() -> None:
    """Run the missing replicates, and print the mean of each column."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/coverage"), help="folder")
    parser.add_argument("--replicates", type=int, default=500, help="with seeds from 0")
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    paths = [args.out / f"{seed:05}.csv" for seed in range(args.replicates)]
    missing = [seed for seed, path in enumerate(paths) if not path.exists()]
    results = Parallel(args.jobs, return_as="generator")(map(delayed(replicate), missing))
    for seed, rows in zip(missing, tqdm(results, total=len(missing)), strict=True):
        rows.to_csv(args.out / "partial", index=False)
        (args.out / "partial").replace(paths[seed])
    table = pd.concat(map(pd.read_csv, paths)).drop(columns="seed")
    print(table.groupby(["shift", "setting"]).mean().to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
