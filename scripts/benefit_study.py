"""Measure a person's effect, subgroups, validation and the size that confirms a rule. Resumable."""

from typing import Any

import numpy as np
import pandas as pd
from calibration_study import DESIGNS
from mixed_trials import ARMS, Mix, arguments, means, population, study_of
from real_trials import REAL, draw
from replicates import Part, Rows, run
from trials import FURTHER, KINDS, Trial

import transfer_itr as itr
from itr_core.data.covariates import read_covariates
from learners.rules.fingerprint import Fingerprint

# The calibration study's designs, without what concerns the rule alone.
PLAIN = [
    mix._replace(finder="ramp", budget=False, constraint=False, cost=False, rule_covariates=False)
    for mix in DESIGNS[:12]
]
FAINT = ("weak", "crossing", "subgroup", "binary crossing", "many small modifiers", "step and line")
LARGEST = 1_000_000  # Rows. A larger trial is drawn at this size, which can only lower its power.


def advise(study: itr.Study) -> Any:
    """Run the default analysis, without resamples."""
    weighting = None if study.own_target else itr.EntropyBalancing(solver="fast")
    learner = itr.AdaptiveLearner(weighting, classifier=itr.RampClassifier(solver="fast"))
    return itr.recommend(study, learner=learner, n_resamples=0)


def holds(table: pd.DataFrame, truth: Any) -> float:
    """Return the share of intervals that hold the truth."""
    return float(((table["low"] <= truth) & (truth <= table["high"]))[table["low"].notna()].mean())


def persons(seed: int) -> Rows:
    """Hold each person's predicted effect to the true one."""
    rows = []
    for name, kind in REAL.items():
        trial = draw(kind, seed).fewer(4000)
        found = advise(trial.study).predict_effect(trial.population)
        truth = np.diff(trial.truth).ravel()
        rows.append(
            {
                "case": name,
                "error": np.sqrt(np.mean((found["effect"] - truth) ** 2)),
                "covered": holds(found, truth),
                "width": np.mean(found["high"] - found["low"]),
            }
        )
    return rows


def true_effects(mix: Mix) -> pd.Series:
    """Return each arm's effect, where it is the same for all."""
    outcomes = means(mix, "constant", population(False)[:1])[0]
    return pd.Series(outcomes - outcomes[0], ARMS[: mix.arms])


def subgroups(seed: int) -> Rows:
    """Look for subgroups and for a ranking, where the effect is the same for all."""
    rows = []
    for mix in PLAIN:
        found, truth = advise(study_of(mix, arguments(mix, "constant", seed))), true_effects(mix)
        groups, ranking = found.subgroups, found.ranking
        ends = ranking[ranking["quarter"].isin([1, 4])]
        rows.append(
            {
                "case": str(mix),
                "finds one": (groups["p_adjusted"] < 0.05).any(),
                "groups covered": holds(groups, groups["arm"].map(truth)),
                "outer quarters covered": holds(ends, ends["arm"].map(truth)),
            }
        )
    return rows


def validation(seed: int) -> Rows:
    """Validate a rule, and an arm for everyone, where all arms are equal."""
    rows = []
    for mix in PLAIN:
        study = study_of(mix, arguments(mix, "equal", seed))
        kind = itr.validate("age >= 60", study, then=ARMS[1]).verdict.kind
        one = itr.validate(ARMS[1], study).verdict.kind
        rows.append(
            {
                "case": str(mix),
                "confirmed": kind == "confirmed",
                "refuted": kind == "refuted",
                "one arm confirmed": one == "confirmed",
            }
        )
    return rows


def confirmation(seed: int) -> Rows:
    """Run the trial that is planned for each promising rule that truly gains."""
    rows = []
    for name in FAINT:
        trial = Trial.draw((KINDS | FURTHER)[name], seed)
        found, row = advise(trial.study), {"case": name, "tried": 0.0}
        gains = trial.value(found.rule.predict(trial.population)) > trial.truth.mean(axis=0).max()
        if (size := found.confirmation_size) and gains:
            again = Trial.draw(
                (KINDS | FURTHER)[name]._replace(size=min(size, LARGEST)), seed + 10**6
            ).study
            fast = itr.EntropyBalancing(solver="fast")
            kind = itr.validate(found.rule, again, weighting=fast).verdict.kind
            row |= {"tried": 1.0, "confirmed": kind == "confirmed", "log size": np.log10(size)}
        rows.append(row)
    return rows


def overlap(seed: int) -> Rows:
    """Look, by what a saved rule keeps, for its rows in a trial of the same size."""
    rows = []
    for size in 200, 1000, 10_000:
        rng = np.random.default_rng([seed, size])
        X, y = pd.DataFrame({"x": rng.normal(size=2 * size)}), rng.normal(size=2 * size)
        hashes = Fingerprint.of(read_covariates(X), y).rows
        assert hashes is not None
        saved = Fingerprint.from_text(Fingerprint(1, hashes[:size]).to_text())
        row: dict[str, Any] = {"case": str(size)}
        for share in 0, 0.1, 0.25, 0.5, 0.75:
            first = round(size * (1 - share))
            row[f"{share:.0%} shared"] = saved.overlaps(Fingerprint(2, hashes[first:][:size]))
        rows.append(row)
    return rows


def with_total(table: pd.DataFrame) -> pd.DataFrame:
    """Add the mean over the rules that were tried."""
    total = table.mul(table["tried"], axis=0).sum() / table["tried"].sum()
    return pd.concat([table, total.drop("tried").to_frame("all").T])


PARTS = {
    "persons": Part(persons, 12),
    "subgroups": Part(subgroups, 100),
    "validation": Part(validation, 200),
    "confirmation": Part(confirmation, 50, with_total),
    "overlap": Part(overlap, 500),
}

if __name__ == "__main__":
    run(PARTS, __doc__, "results/benefit")
