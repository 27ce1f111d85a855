"""Measure AdaptiveLearner's regret, the verdict, and the intervals of a learned rule. Resumable."""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from real_trials import REAL, draw
from replicates import Part, Rows, run
from trials import FURTHER, KINDS, Trial

import transfer_itr as itr

MODIFIERS = {"crossing": {"age", "smoker"}, "subgroup": {"pressure"}}
VERDICTS = ("personalize", "promising", "one arm", "no difference")
SCENARIOS = {name: itr.Scenario(name) for name in ("I", "II", "III")} | itr.stress_scenarios()
# Newton gives the cone solvers' answers, several times sooner.
WEIGHTS = itr.EntropyBalancing(solver="newton")
QUICK: dict[str, Any] = {"weighting": WEIGHTS, "classifier": itr.RampClassifier(solver="newton")}
LEARNERS = {"transfer": itr.TransferLearner(**QUICK), "adaptive": itr.AdaptiveLearner(**QUICK)}


def _trials(seed: int) -> Iterator[tuple[str, Trial]]:
    yield from (
        (name, Trial.draw(kind, seed).fewer(5000)) for name, kind in (KINDS | FURTHER).items()
    )
    yield from ((f"held back: {name}", draw(kind, seed).fewer(5000)) for name, kind in REAL.items())


def peers(seed: int) -> Rows:
    """Measure the regret of a lasso and of a causal forest, which needs the benchmark extra."""
    return [
        {"case": name, "lasso": trial.regret(trial.lasso()), "forest": trial.regret(trial.forest())}
        for name, trial in _trials(seed)
    ]


def regret(seed: int) -> Rows:
    """Measure that of the rule that `recommend` gives on the same trials, and test its claims."""
    rows = []
    for name, trial in _trials(seed):
        found = itr.recommend(trial.study, learner=LEARNERS["adaptive"], n_resamples=0)
        used, arms = set(found.rule.used), found.rule.predict(trial.population)
        assert found.value is not None
        value, (low, high) = trial.value(arms), found.value.ci
        gains = value > trial.truth.mean(axis=0).max() + 1e-9
        row = {
            "case": name,
            "recommend": trial.regret(arms),
            "value covered": low <= value <= high,
            "personalize, with no true gain": found.verdict.kind == "personalize" and not gains,
            "one arm for all": not used,
            "idle covariates": len(used - MODIFIERS[name]) if name in MODIFIERS else np.nan,
            "steps": len(found.rule.encoding.steps),
        }
        rows.append(row | {each: found.verdict.kind == each for each in VERDICTS})
    return rows


def seeds(seed: int) -> Rows:
    """Count the verdicts that differ from the commonest, over five seeds."""
    rows = []
    for name, kind in KINDS.items():
        study, found = Trial.draw(kind, seed).study, []
        for state in range(5):
            learner = itr.AdaptiveLearner(**QUICK, random_state=state)
            found.append(
                itr.recommend(study, learner=learner, n_resamples=0, random_state=state).verdict
            )
        commonest = Counter(verdict.kind for verdict in found).most_common(1)[0][0]
        odd = np.array([verdict.kind != commonest for verdict in found])
        near = np.array([verdict.near is not None for verdict in found])
        rows.append(
            {
                "case": name,
                "odd": odd.mean(),
                "near a border": near.mean(),
                "odd, unsaid": np.mean(odd & ~near),
            }
        )
    return rows


@cache
def best_rule(name: str) -> itr.LinearRule:
    """Return a scenario's best linear rule."""
    return SCENARIOS[name].best_linear_rule()


def stress(seed: int) -> Rows:
    """Compare the regret above the best linear rule with the augmented learner's."""
    rows = []
    for name, scenario in SCENARIOS.items():
        data = scenario.draw(seed)
        study = itr.Study(data.X, data.treatment, data.outcome, data.X_target)
        learners = {
            "augmented": itr.AugmentedTransferLearner(**QUICK),
            "adaptive": LEARNERS["adaptive"],
        }
        floor = data.regret(best_rule(name))
        rows.append(
            {"case": name} | {k: data.regret(v.fit(study)) - floor for k, v in learners.items()}
        )
    return rows


def intervals(seed: int) -> Rows:
    """Hold `cross_fit_value` to the truth of the rule that is learned from all the rows."""
    trials = {name: Trial.draw(kind, seed) for name, kind in KINDS.items()}
    return [row for name, trial in trials.items() for row in _covered(name, trial)]


def shifted(seed: int) -> Rows:
    """Do the same under the paper's shift."""
    rows, people = [], itr.Scenario().draw(seed)
    for name in ("I", "II", "III"):
        data, population = people.with_contrast(name), people.population[:200_000]
        base = data.scenario.baseline(population)
        truth = np.c_[base, base + data.scenario.effect(population)]
        study = itr.Study(data.X, data.treatment, data.outcome, data.X_target)
        rows += _covered(name, Trial(study, population, truth))
    return rows


def _covered(name: str, trial: Trial) -> Rows:
    rows = []
    for label, learner in LEARNERS.items():
        found = itr.cross_fit_value(learner, trial.study, weighting=WEIGHTS)
        arms = learner.fit(trial.study).predict(trial.population)
        rows.append({"case": f"{label}, {name}"} | trial.covered(found, arms))
    return rows


def rare(seed: int) -> Rows:
    """Value each arm where the risks are 3% and 1%."""
    rows, rng = [], np.random.default_rng(seed)
    for size in (200, 400, 2000):
        X, target = rng.normal(55, 10, (size, 1)), rng.normal(59, 9, (1000, 1))
        arm, truth = rng.integers(2, size=size), np.tile([0.03, 0.01], (1000, 1))
        study = itr.Study(X, arm, rng.binomial(1, truth[0, arm]), target)
        found = itr.estimate_value("all", study, weighting=WEIGHTS)
        inside = 0 <= found.ci[0] < found.ci[1] <= 1
        covered = Trial(study, target, truth).covered(found, np.ones(1000))
        rows.append({"case": f"{size} rows", "inside 0 to 1": inside} | covered)
    return rows


def _ratios(ours: str, *others: str) -> Any:
    def summarize(means: pd.DataFrame) -> pd.DataFrame:
        return means.assign(**{f"over {other}": means[ours] / means[other] for other in others})

    return summarize


PARTS = {
    "peers": Part(peers, 100),
    "regret": Part(regret, 100, _ratios("recommend", "lasso", "forest"), beside="peers"),
    "seeds": Part(seeds, 40),
    "stress": Part(stress, 200, _ratios("adaptive", "augmented")),
    "intervals": Part(intervals, 500),
    "shifted": Part(shifted, 100),
    "rare": Part(rare, 1000),
}

if __name__ == "__main__":
    run(PARTS, __doc__, "results/adaptive")
