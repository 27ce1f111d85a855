"""Compare the augmented learner's excess regret with that of the paper's learner. Resumable."""

import argparse
from pathlib import Path

import pandas as pd

import transfer_itr as itr


def main() -> None:
    """Run the paper's settings and the stress scenarios, and print a row for each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/augmented"), help="folder")
    parser.add_argument("--replicates", type=int, default=200, help="per scenario")
    parser.add_argument("--seed", type=int, default=0, help="of the whole study")
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    args = parser.parse_args()
    scenarios = {name: itr.Scenario(name) for name in ("I", "II", "III")} | itr.stress_scenarios()
    study = itr.run_study(
        args.out,
        replicates=args.replicates,
        settings=scenarios,
        estimators=["np", "augmented", "best_linear"],
        learners={"np_ridge": itr.TransferLearner()},
        random_state=args.seed,
        n_jobs=args.jobs,
        progress=True,
    )
    results = study.results[study.results["sampling_model"] == "correct"]
    regret = results.pivot(index=["setting", "replicate"], columns="estimator", values="regret")
    rows = {}
    for name in scenarios:
        own = regret.loc[name].dropna()
        excess = own.sub(own["best_linear"], axis=0)
        mean = excess.mean()
        ratio = mean["augmented"] / mean["np"]
        rows[name] = {
            "replicates": len(own),
            "best linear": own["best_linear"].mean(),
            **mean[["np", "np_ridge", "augmented"]],
            "ratio to np": ratio,
            "its error": (excess["augmented"] - ratio * excess["np"]).sem() / mean["np"],
            "ratio to np_ridge": mean["augmented"] / mean["np_ridge"],
        }
    table = pd.DataFrame(rows).T
    table.to_csv(args.out / "excess_regret.csv")
    print("The best linear rule's regret, and each learner's mean regret above it\n")
    print(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
