"""Measure dropout, competing events, harms and `adjust_for` where a model is wrong. Resumable."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from replicates import Part, Rows, run
from scipy.special import expit, ndtr

import transfer_itr as itr

Array = NDArray[Any]
ROWS, HORIZON = 500, 2.0
LEARNER = itr.AdaptiveLearner(
    itr.EntropyBalancing(solver="fast"), classifier=itr.RampClassifier(solver="fast")
)


class Drawn(NamedTuple):
    """An outcome as the trial records it, and each row's measure had nothing been lost."""

    outcome: Any
    whole: Array


def people(rng: np.random.Generator, size: int, age: float) -> pd.DataFrame:
    """Draw three covariates."""
    columns = rng.normal(age, 1, size), rng.standard_normal(size), rng.integers(2, size=size)
    return pd.DataFrame(dict(zip(("age", "bmi", "sex"), columns, strict=True)))


def dropout(wrong: str, rng: np.random.Generator, X: pd.DataFrame, arm: Array) -> Drawn:
    """Draw two visits and an outcome. A third leave: the treated, most of all if they do badly."""
    age, noise = X["age"].to_numpy(), rng.standard_normal((3, len(X)))
    first = 0.5 * age + 0.85 * noise[0]
    second = 0.7 * first + 0.7 * noise[1]
    y = 0.3 * age + 0.7 * second + 0.7 * noise[2]
    if wrong == "outcome":
        y = y + 0.8 * np.abs(second) + 0.2 * age**2
    stays, seen = np.ones(len(X), bool), [first]
    for last, visit in (first, second), (second, y):
        lean = np.where(last > -0.5, 0.6, -1.4) if wrong == "dropout" else last
        stays = stays & (rng.random(len(X)) < expit(1.7 + np.where(arm, 0.8, -0.3) * lean))
        seen.append(np.where(stays, visit, np.nan))
    return Drawn(itr.Incomplete(seen[2], np.column_stack(seen[:2])), y)


def competing(wrong: str, rng: np.random.Generator, X: pd.DataFrame, arm: Array) -> Drawn:
    """Draw two causes and censoring. A wrong Cox model meets a U shape and crossing hazards."""
    age, draws = X["age"].to_numpy(), rng.exponential(size=(3, len(X)))
    event, other = 3 * draws[0] * np.exp(-0.6 * age), 5 * draws[1] * np.exp(-0.4 * X["bmi"].values)
    lost = 4 * draws[2] * np.exp(-np.where(arm, 0.6, -0.2) * age)
    if wrong == "outcome":
        event = 3 * draws[0] ** np.where(X["sex"], 0.5, 1.5) * np.exp(-0.6 * age - 0.3 * age**2)
    if wrong == "censoring":
        lost = 7 * draws[2] ** np.where(X["sex"], 0.6, 1.3) * np.exp(-1.2 * (age > 0.5) * arm - 0.4)
    time = np.min([event, other, lost], axis=0)
    outcome = itr.Survival(time, event == time, HORIZON, competing=other == time)
    return Drawn(outcome, np.where(event < other, np.minimum(event, HORIZON), HORIZON))


def net(wrong: str, rng: np.random.Generator, X: pd.DataFrame, arm: Array) -> Drawn:
    """Set an incomplete outcome against a censored harm that has a competing event."""
    gain = dropout("dropout" if wrong == "loss" else wrong, rng, X, arm)
    harm = competing("censoring" if wrong == "loss" else wrong, rng, X, arm)
    return Drawn(
        itr.NetBenefit(gain.outcome, harm.outcome, 1.5), gain.whole - 1.5 * (HORIZON - harm.whole)
    )


CASES: dict[str, Callable[..., Drawn]] = {
    "dropout, both models right": partial(dropout, ""),
    "dropout, outcome model wrong": partial(dropout, "outcome"),
    "dropout, dropout model wrong": partial(dropout, "dropout"),
    "competing, event model wrong": partial(competing, "outcome"),
    "competing, censoring model wrong": partial(competing, "censoring"),
    "net, outcome models wrong": partial(net, "outcome"),
    "net, dropout and censoring models wrong": partial(net, "loss"),
}


@cache
def true_mean(case: str) -> float:
    """Return the target's mean, which is the same under either arm."""
    rng = np.random.default_rng(0)
    return float(CASES[case](rng, people(rng, 10**6, 0.3), np.arange(10**6) % 2).whole.mean())


def coverage(seed: int) -> Rows:
    """Analyse trials with equal arms, in which the arm changes only who is lost."""
    rows = []
    for case, draw in CASES.items():
        rng = np.random.default_rng(seed)
        X, target, arm = people(rng, ROWS, 0), people(rng, 1000, 0.3), rng.integers(2, size=ROWS)
        study = itr.Study(X, arm, draw(rng, X, arm).outcome, target)
        found = itr.recommend(study, learner=LEARNER, n_resamples=0)
        effect, truth = found.effects.loc["target"].iloc[0], true_mean(case)
        assert found.value is not None
        rows.append(
            {
                "case": case,
                "effect": effect["low"] <= 0 <= effect["high"],
                "value": found.value.ci[0] <= truth <= found.value.ci[1],
                "bias": effect["effect"],
                "std_error": effect["std_error"],
                "personalize": found.verdict.kind == "personalize",
                "promising": found.verdict.kind == "promising",
            }
        )
    return rows


def precision(seed: int) -> Rows:
    """Compare a baseline score that is left out, in `adjust_for`, or in the target too."""
    rows = []
    for case in "number", "yes/no":
        rng = np.random.default_rng(seed)
        X, target, arm = people(rng, ROWS, 0), people(rng, 1000, 0.3), rng.integers(2, size=ROWS)
        for table in X, target:
            table["score"] = rng.normal(0.3 * table["age"])
        latent, plain = rng.normal(1.5 * X["score"] + 0.3 * X["age"]), ["age", "bmi", "sex"]
        y = latent if case == "number" else latent > 0
        studies = {
            "left out": itr.Study(X[plain], arm, y, target[plain]),
            "adjust_for": itr.Study(X[plain], arm, y, target[plain], adjust_for=X[["score"]]),
            "in the target": itr.Study(X, arm, y, target),
        }
        found = {
            name: itr.estimate_value(
                "all", study, weighting=LEARNER.weighting, outcome_model="ridge"
            )
            for name, study in studies.items()
        }
        mean, spread = 0.3 * 0.75, np.sqrt(0.75**2 + 1.5**2 + 1)  # Of the target's latent outcome.
        truth = mean if case == "number" else ndtr(mean / spread)
        gains = {name: each.gains.loc["treat none"] for name, each in found.items()}
        (low, high), own = found["adjust_for"].ci, gains["adjust_for"]
        covered = {"effect": own["low"] <= 0 <= own["high"], "value": low <= truth <= high}
        widths = {name: each["high"] - each["low"] for name, each in gains.items()}
        rows.append({"case": case} | covered | widths)
    return rows


PARTS = {
    "coverage": Part(
        coverage, 500, lambda means: means.assign(**{"bias in SE": means.bias / means.std_error})
    ),
    "precision": Part(
        precision,
        500,
        lambda means: means.assign(ratio=means["adjust_for"] / means["in the target"]),
    ),
}

if __name__ == "__main__":
    run(PARTS, __doc__, "results/outcomes")
