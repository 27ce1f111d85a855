"""Measure the verdict's errors and the intervals' coverage where features meet. Resumable."""

import re
from functools import partial

import numpy as np
import pandas as pd
from mixed_trials import ARMS, Array, Mix, arguments, means, options, population, study_of
from replicates import Part, Rows, run

import transfer_itr as itr

# Every two of `LEVELS_OF` that can be combined meet in one of the first twelve. The others add
# the `FURTHER_LEVELS`.
DESIGNS = [
    Mix.of(words)
    for words in (
        "2 censored pairs rows tree target_weight missing budget",
        "2 censored simple own classifier clusters trial_weight cost rule_covariates",
        "2 number strata summary classifier missing",
        "2 yes/no pairs rows classifier clusters trial_weight target_weight "
        "covered missing cost rule_covariates",
        "2 yes/no strata own ramp trial_weight budget constraint",
        "3 censored strata rows tree covered cost budget rule_covariates",
        "3 number pairs own tree trial_weight missing",
        "3 number simple rows ramp clusters target_weight "
        "covered missing constraint rule_covariates",
        "3 yes/no simple summary tree clusters rule_covariates",
        "4 censored pairs summary ramp trial_weight cost constraint rule_covariates",
        "4 number strata rows tree clusters target_weight covered cost budget",
        "4 yes/no simple own ramp missing budget",
        "2 incomplete sites rows ramp target_weight missing cost adjust_for",
        "2 competing strata summary ramp trial_weight adjust_for",
        "3 net simple own tree clusters rule_covariates",
        "2 yes/no strata rows ramp missing cost external",
    )
]


def true_value(name: str, mix: Mix, net: Array, frail: Array) -> float:
    """Return the value of a simple policy or a lottery, from its name in ``comparisons``."""

    def simple(words: str) -> float:
        arms = [ARMS.index(arm) for arm in re.findall("|".join(ARMS), words)] + [0]
        barred = frail & ("may have it" in words)
        return float(np.where(barred, net[:, arms[1]], net[:, arms[0]]).mean())

    first, _, rest = name.partition(" and ")
    chance = re.search(r"random ([\d.]+)%", first)
    share = float(chance[1]) / 100 if chance else 1.0
    return share * simple(first) + (1 - share) * simple(rest or ARMS[0])


def held(table: pd.DataFrame, truth: Array | list[float]) -> float:
    """Return the share of intervals that hold the truth; a gain over itself is no estimate."""
    inside = (table["low"] <= truth) & (truth <= table["high"])
    return float(inside[table["std_error"] > 0].mean())


def replicate(mix: Mix, seed: int) -> Rows:
    """Analyse a trial of each kind of effect, and hold what is said to the truth."""
    rows, everyone = [], population(mix.missing and mix.target != "summary")
    for effect in ("equal", "constant", "varying"):
        study = study_of(mix, arguments(mix, effect, seed))
        weighting = None if mix.target == "own" else itr.EntropyBalancing(solver="fast")
        learner = itr.AdaptiveLearner(weighting, **options(mix, "fast"))
        found = itr.recommend(study, learner=learner, n_resamples=0, curve=False)
        X = everyone[found.rule.covers(everyone)] if mix.covered else everyone
        outcomes = means(mix, effect, X)
        net, frail = outcomes - mix.costs, X["frail"].to_numpy() == 1
        columns = [ARMS.index(str(arm)) for arm in study.arms]
        value = net[np.arange(len(X)), np.array(columns)[found.rule.choose(X)]].mean()
        effects = outcomes.mean(axis=0)[columns[1:]] - outcomes[:, 0].mean()
        assert found.value is not None and found.comparisons is not None
        gains = [value - true_value(name, mix, net, frail) for name in found.comparisons.index]
        rows.append(
            {
                "case": effect,
                "personalize": found.verdict.kind == "personalize",
                "one arm": found.verdict.kind == "one arm",
                "effect": held(found.effects.loc["target"], effects),
                "value": found.value.ci[0] <= value <= found.value.ci[1],
                "gains": held(found.comparisons, gains),
            }
        )
    return rows


def summarize(means: pd.DataFrame) -> pd.DataFrame:
    """Keep each target's figure, in percent: the worst over the kinds of effect that it is for."""
    figures = {
        "personalize": means.loc[["equal", "constant"], "personalize"].max(),
        "arm called better": means.loc["equal", "one arm"],
        "effect, least": means["effect"].min(),
        "effect, most": means["effect"].max(),
        "value": means["value"].min(),
        "gains": means["gains"].min(),
    }
    return 100 * pd.DataFrame(figures, index=[""])


if __name__ == "__main__":
    parts = [Part(partial(replicate, mix), 500, summarize) for mix in DESIGNS]
    run({f"design-{k}": part for k, part in enumerate(parts, 1)}, __doc__, "results/calibration")
