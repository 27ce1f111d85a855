"""Run the paper's simulation study. Run it again with the same options to resume it."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path

import joblib

import transfer_itr as itr

ESTIMATORS = "w1,w2,cv,np,unweight,bm,imai,dbn,augmented,best_linear"


def parse() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("results/simulation"), help="folder")
    parser.add_argument("--replicates", type=int, default=200, help="per setting")
    parser.add_argument("--settings", default="I,II,III", help="separated by commas")
    parser.add_argument("--estimators", default=ESTIMATORS, help="separated by commas")
    parser.add_argument("--penalty", type=float, default=0.0, help="0 is the paper's objective")
    parser.add_argument("--solver", default="auto", help="auto, newton, or a CVXPY solver")
    parser.add_argument("--seed", type=int, default=0, help="of the whole study")
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    parser.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler to run on")
    return parser.parse_args()


def main() -> None:
    """Run the study, then print its summary and draw the paper's two figures."""
    args = parse()
    with ExitStack() as stack:
        if args.dask:
            from dask.distributed import Client

            stack.enter_context(Client(args.dask))
            stack.enter_context(joblib.parallel_config(backend="dask"))
        study = itr.run_study(
            args.out,
            replicates=args.replicates,
            settings=[name.strip() for name in args.settings.split(",")],
            estimators=[name.strip() for name in args.estimators.split(",")],
            penalty=args.penalty,
            solver=args.solver,
            random_state=args.seed,
            n_jobs=-1 if args.dask else args.jobs,
            progress=True,
        )
    print(study)
    results = study.results
    linear = results["setting"] == "III"
    figures = {
        "settings_I_II.png": results[~linear],
        "setting_III.png": results[linear & (results["sampling_model"] == "correct")],
    }
    for name, rows in figures.items():
        if rows["value_mse"].notna().any():
            itr.plot_study(rows).savefig(args.out / name)
    print(f"\n{len(study.failures)} failed fits are listed in failures.csv. Saved in {args.out}")


if __name__ == "__main__":
    try:
        main()
    except (ValueError, ImportError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. Finished replicates are saved; the same command resumes.")
