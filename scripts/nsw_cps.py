"""The paper's LaLonde analysis: carry the NSW job-training trial to the CPS population."""

import argparse
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

import transfer_itr as itr

TERMS = ["intercept", "age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
PAPER_MEANS = {
    "NSW": [1, 25.37, 10.20, 0.83, 0.09, 0.17, 0.78, 2.27, 2.70],
    "CPS": [1, 33.23, 12.03, 0.07, 0.07, 0.71, 0.30, 8.23, 8.29],
}
PAPER_RULES = {
    "unweighted": [-1, 0.03, 0.07, 0.81, 2.31, 1.89, -0.62, -0.60, 0.47],
    "weighted": [-1, 0.02, 0.05, 0.66, 0.36, 0.14, 0.28, -0.27, 0.15],
}
PAPER_VALUES = pd.DataFrame(
    {"paper": [8.395, 6.106, 8.049], "paper_se": [0.009, 0.011, 0.006]},
    index=["weighted, as printed", "unweighted, as printed", "Imai"],
)


class Log:
    """Print each result, and keep a copy in the output folder."""

    def __init__(self, out: Path):
        out.mkdir(parents=True, exist_ok=True)
        self.out = out
        self.lines: list[str] = []

    def say(self, text: object = "") -> None:
        """Print and save some text."""
        print(text, flush=True)
        self.lines.append(f"{text}\n")
        (self.out / "analysis.txt").write_text("".join(self.lines), encoding="utf-8")

    def table(self, name: str, table: pd.DataFrame, digits: int) -> None:
        """Print a table, and save it with every digit."""
        self.say(table.to_string(float_format=f"{{:.{digits}f}}".format, na_rep="-"))
        table.to_csv(self.out / f"{name}.csv")


def table_one(log: Log, data: Any, study: tuple[Any, Any, Any, Any]) -> dict[str, Any]:
    """Set Table 1 beside the published one, and return its rules."""
    log.say("1. Table 1 (tolerance 1, penalty=0, max_iter=1; earnings are log(1 + dollars))\n")
    rows: dict[str, Any] = {}
    rules: dict[str, Any] = {}
    notes = []
    for name, X in (("NSW", data.X), ("CPS", data.X_target)):
        rows |= {f"{name} means": [1, *X.mean()], f"{name} means, paper": PAPER_MEANS[name]}
    first_step = itr.RampClassifier(penalty=0, max_iter=1)
    weightings = {"unweighted": itr.UniformWeights(), "weighted": itr.EntropyBalancing(1)}
    for name, weighting in weightings.items():
        rule = itr.TransferLearner(weighting, classifier=first_step).fit(*study).rule_
        published = PAPER_RULES[name]
        printed = itr.LinearRule(published[0], pd.Series(published[1:], TERMS[1:]))
        rows |= {name: rule.normalized().tolist(), f"{name}, paper": published}
        rules |= {f"{name}, as printed": printed, f"{name}, first step": rule}
        equal = (rule.normalized().round(2) == published).sum()
        same = (rule.predict(data.X_target) == printed.predict(data.X_target)).mean()
        notes.append(
            f"The {name} row matches {equal} of 9 printed coefficients, and gives the printed "
            f"rule's decision for {same:.1%} of CPS."
        )
    log.table("table1", pd.DataFrame(rows, index=TERMS).T, 2)
    log.say("\n" + "\n".join(notes))
    return rules


def converged_rules(log: Log, study: tuple[Any, Any, Any, Any]) -> dict[str, Any]:
    """Fit the method with its defaults, and the learners to compare it with."""
    log.say("\n\n2. Tuned and converged rules (coefficients divided by |intercept|)\n")
    learners = {
        "weighted, tuned": itr.TransferLearner(),
        "weighted, tolerance 1": itr.TransferLearner(itr.EntropyBalancing(1)),
        "unweighted": itr.TransferLearner(itr.UniformWeights()),
        "augmented": itr.AugmentedTransferLearner(),
    }
    rows = {}
    for name, learner in learners.items():
        learner.fit(*study)
        figures = {"0-1 risk": learner.classifier_.risk_, "CPS treated": learner.treated_share_}
        rows[name] = {**learner.rule_.normalized(), **figures}
    log.table("rules", pd.DataFrame(rows).T, 4)
    log.say("Each risk is on that learner's own contrasts and weights, so they do not compare.\n")
    tuned = learners["weighted, tuned"]
    log.say(tuned.weighting_.summary())
    tuned.weighting_.balance_.to_csv(log.out / "balance.csv")
    tuned.rule_.save(log.out / "rule.json")
    itr.plot_balance(tuned).savefig(log.out / "balance.png")
    return learners


def matched(log: Log, data: Any, rules: dict[str, Any], replicates: int, jobs: int) -> None:
    """Run the matched evaluation, correctly and in the way that gives the published values."""
    log.say(f"\n\n4. Matched evaluation: mean log earnings over {replicates} replicates\n")
    cps = data.outcome_target.to_numpy()
    arguments = rules, data.X, data.treatment, data.outcome, data.X_target, cps
    correct = itr.matched_evaluation(*arguments, n_replicates=replicates, n_jobs=jobs)
    by_position = itr.matched_evaluation(
        *arguments,
        n_replicates=replicates,
        n_jobs=jobs,
        pair_outcomes=lambda controls, treated: (
            cps[: len(controls)],
            cps[len(controls) + treated],
        ),
    )
    table = correct.table.set_axis(["correct", "correct_se"], axis=1)
    table[["by_position", "by_position_se"]] = by_position.table
    log.table("matched", table.join(PAPER_VALUES), 3)
    log.say(
        "\n'correct' uses the matched people's own outcomes. 'by_position' takes them from the\n"
        "first 285 CPS rows, whoever was matched: that is an error, shown only to compare with\n"
        "the published values. Both are confounded, since CPS was not randomized."
    )


def covered(log: Log, data: Any) -> None:
    """Give the verdict for the part of CPS that NSW covers, and check it against CPS's records."""
    log.say("\n\n5. Beyond the paper: the part of CPS that NSW covers\n")
    study = itr.Study(
        data.X, data.treatment, data.outcome, data.X_target, target_outcome=data.outcome_target
    ).covered()
    log.say(itr.recommend(study, n_resamples=0))
    itr.plot_coverage(study).savefig(log.out / "coverage.png")


def main() -> None:
    """Print the analysis and save its tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/nsw"), help="output folder")
    parser.add_argument("--replicates", type=int, default=100, help="of the matched evaluation")
    parser.add_argument("--jobs", type=int, default=2, help="processes to use")
    args = parser.parse_args()
    # The summaries print the first two, and Table 1 stops after one step on purpose.
    warnings.simplefilter("ignore", itr.OverlapWarning)
    warnings.simplefilter("ignore", itr.EffectiveSizeWarning)
    warnings.filterwarnings("ignore", r".*max_iter=1\.", itr.ConvergenceWarning)

    log, data = Log(args.out), itr.load_nsw_cps()
    study = data.X, data.treatment, data.outcome, data.X_target
    rules = table_one(log, data, study)
    learners = converged_rules(log, study)

    log.say("\n\n3. Weighted or unweighted?\n")
    candidates = {"weighted": learners["weighted, tuned"], "unweighted": learners["unweighted"]}
    choice = itr.select_method(candidates, *study, n_splits=10, random_state=0)
    log.say(choice)
    choice.values.to_csv(args.out / "cross_validation.csv")
    log.say("\nThe winner, scored on rows that it never saw:\n")
    log.say(itr.cross_fit_value(choice.learner, *study))

    if find_spec("stochtree"):
        learners["Imai"] = itr.ImaiLearner().fit(*study)
    else:
        log.say("\nImai is left out: it needs stochtree (the 'bart' extra).")
    matched(log, data, rules | learners, args.replicates, args.jobs)
    covered(log, data)
    print(f"\nSaved in {args.out}; docs/evidence/replication.md explains the differences.")


if __name__ == "__main__":
    main()
