"""Measure coverage under each design, regret with three arms, and false alarms. Resumable."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from replicates import Part, Rows, run
from scipy.special import expit
from trials import KINDS, Kind, Trial, means, people, volunteers

import transfer_itr as itr

WEIGHTS = itr.EntropyBalancing(solver="newton")
LEARNER = itr.AdaptiveLearner(WEIGHTS, classifier=itr.RampClassifier(solver="newton"))
DESIGNS = (
    "three arms",
    "censoring",
    "clusters",
    "strata",
    "missing",
    "missing and shifted",
    "trial weights",
)
HORIZON = 2.0


def with_third_arm(kind: Kind) -> Kind:
    """Add rows, and an arm with 0.6 of the other's effect, in which age and BMI are swapped."""

    def effects(X: pd.DataFrame) -> list[Any]:
        return [*kind.effects(X), 0.6 * kind.effects(X.assign(age=X.bmi, bmi=X.age))[0]]

    return kind._replace(effects=effects, size=kind.size * 3 // 2)


def draw(design: str, seed: int) -> Trial:
    """Draw the "crossing" trial under one design."""
    kind, rng = KINDS["crossing"], np.random.default_rng(seed)
    if design == "three arms":
        return Trial.draw(with_third_arm(kind), seed)
    n, facts = kind.size, dict[str, Any]()
    X, target, population = volunteers(rng, n), people(rng, 2000), people(rng, 20_000)
    arm, noise, truth = rng.integers(2, size=n), rng.standard_normal(n), means(kind, population)
    if design == "clusters":  # Twenty, randomized whole, the largest about ten times the smallest.
        sizes = rng.lognormal(0, 0.6, 20)
        cluster = facts["cluster"] = rng.choice(20, n, p=sizes / sizes.sum())
        arm = rng.permutation(np.arange(20) % 2)[cluster]
        noise = noise + rng.normal(0, 0.5, 20)[cluster]
    if design == "strata":  # The centre is no covariate, and those that treat more do better.
        centre = facts["strata"] = rng.integers(4, size=n)
        arm, noise = rng.binomial(1, 0.2 + 0.2 * centre), noise + 0.6 * (centre - 1.5)
    if design == "trial weights":  # An unrecorded trait, which adds to the effect, is oversampled.
        trait = rng.random(n) < 0.7
        facts["trial_weight"] = np.where(trait, 0.5 / 0.7, 0.5 / 0.3)
        noise = noise + arm * (trait - 0.5)
    own = means(kind, X)[np.arange(n), arm]
    outcome: Any = own + noise
    if design == "censoring":  # About a third are lost before the horizon, the older sooner.
        event = rng.exponential(2 * np.exp(own))
        lost = rng.exponential(3 * np.exp(-0.6 * X.age - 0.3 * arm))
        outcome = itr.Survival(np.minimum(event, lost), event <= lost, HORIZON)
        truth = -2 * np.exp(truth) * np.expm1(-HORIZON / (2 * np.exp(truth)))
    if design.startswith("missing"):  # A quarter lack a value, more of them among smokers.
        facts["missing"], name = "fill", "bmi" if design == "missing" else "age"
        for Z in (X, target, population):
            Z.loc[rng.random(len(Z)) < expit(Z.smoker - 1.4), name] = np.nan
    return Trial(itr.Study(X, arm, outcome, target, **facts), population, truth)


def older(X: pd.DataFrame) -> pd.Series:
    """Treat the older: a rule that is fixed before any data are drawn."""
    return (X.age > 0.3).astype(int)


def coverage(seed: int) -> Rows:
    """Hold the intervals of a fixed rule, and of a learned one, to the truth."""
    rows = []
    for design in DESIGNS:
        trial = draw(design, seed)
        estimates = {
            "fixed": (itr.estimate_value(older, trial.study, weighting=WEIGHTS), older),
            "learned": (
                itr.cross_fit_value(LEARNER, trial.study, weighting=WEIGHTS),
                LEARNER.fit(trial.study).predict,
            ),
        }
        for name, (found, rule) in estimates.items():
            gains = found.gains.set_axis([f"arm {k}" for k in range(len(found.gains))])
            covered = trial.covered(replace(found, gains=gains), rule(trial.population))
            rows.append(
                {"case": f"{design}, {name}"}
                | {k: v for k, v in covered.items() if "width" not in k}
            )
    return rows


def arms(seed: int) -> Rows:
    """Compare the regret with three arms with that of a lasso of the outcome in each arm."""
    rows = []
    for name, kind in KINDS.items():
        trial = Trial.draw(with_third_arm(kind), seed)
        study = trial.study
        lasso = [trial.fitted_lasso(study.treatment == k, study.outcome) for k in range(3)]
        found = itr.recommend(study, learner=LEARNER, n_resamples=0)
        regrets = {
            "lasso": trial.regret(np.argmax(lasso, axis=0)),
            "recommend": trial.regret(found.rule.predict(trial.population)),
        }
        rows.append(
            {"case": name}
            | regrets
            | {k: found.verdict.kind == k for k in ("personalize", "promising", "one arm")}
        )
    return rows


def equal(seed: int) -> Rows:
    """Count the verdicts for a rule where all arms are equal, which is where noise most tempts."""
    rows = []
    for name, kind in ("two arms", KINDS["null"]), ("three arms", with_third_arm(KINDS["null"])):
        found = itr.recommend(Trial.draw(kind, seed).study, learner=LEARNER, n_resamples=0)
        rows.append(
            {"case": name} | {k: found.verdict.kind == k for k in ("personalize", "promising")}
        )
    return rows


PARTS = {"coverage": Part(coverage, 500), "arms": Part(arms, 100), "equal": Part(equal, 400)}

if __name__ == "__main__":
    run(PARTS, __doc__, "results/design")
