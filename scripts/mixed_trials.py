"""Trials with any mix of the toolkit's features, and the truth about them."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import transfer_itr as itr

Array = NDArray[Any]
ARMS = ["placebo", "pill", "patch", "surgery"]
HORIZON = 2.0
LIMITS = {"age": (20.0, 100.0), "bmi": (10.0, 45.0)}  # Every other feature is 0 or 1.
# Per arm: its effect where that is the same for all, and its slope on age where it varies. Both
# are in standard deviations of the noise, as are the costs.
LEVELS, SLOPES, COSTS = [0, 0.3, 0.4, 0.45], [0, 0.45, -0.35, 0.2], [0, 0.1, 0.3, 0.4]
# What a standard deviation is worth in each kind of outcome; the mean stays linear in it.
UNITS = {"number": 1.0, "yes/no": 0.17, "censored": 0.17 * HORIZON / 2}
UNITS |= {"incomplete": 1.0, "competing": UNITS["censored"], "net": 1.0}
HARM_WEIGHT = 2.0


class Mix(NamedTuple):
    """The features of a trial and of its analysis.

    "pairs" are blocks of one unit per arm, and "sites" are small strata, many of which lack an arm.
    """

    arms: int = 2
    outcome: str = "number"
    allocation: str = "simple"
    target: str = "rows"
    finder: str = "ramp"
    clusters: bool = False
    trial_weight: bool = False
    target_weight: bool = False
    covered: bool = False
    missing: bool = False
    cost: bool = False
    budget: bool = False
    constraint: bool = False
    rule_covariates: bool = False
    adjust_for: bool = False
    external: bool = False

    @classmethod
    def of(cls, words: str) -> "Mix":
        """Read the first five fields in order, and then the names of those that are true."""
        arms, outcome, allocation, target, finder, *rest = words.split()
        return cls(int(arms), outcome, allocation, target, finder, **dict.fromkeys(rest, True))

    @property
    def is_possible(self) -> bool:
        """Whether the features can be put together at all."""
        return not (
            (self.target != "rows" and (self.target_weight or self.covered))
            or (self.target == "summary" and self.budget)
            or (self.finder != "ramp" and self.constraint)
            or (self.finder == "classifier" and (self.budget or self.arms > 2))
        )

    def __str__(self) -> str:
        words = [f"{self.arms} arms", self.outcome, self.allocation, self.target, self.finder]
        return ", ".join(words + [name for name in self._fields[5:] if getattr(self, name)])

    @property
    def costs(self) -> Array:
        """What each arm takes off the outcome. Among several arms, a budget bears the cost."""
        charged = self.cost and not (self.budget and self.arms > 2)
        return np.array(COSTS[: self.arms]) * UNITS[self.outcome] * charged

    @property
    def budget_costs(self) -> Array:
        """What each arm takes out of a budget."""
        if self.cost and self.arms > 2:
            return np.array(COSTS[: self.arms]) * UNITS[self.outcome]
        return np.sign(np.arange(self.arms)) * 1.0

    @property
    def limit(self) -> float | None:
        """The budget."""
        return 0.45 * self.budget_costs.max() if self.budget else None


LEVELS_OF: dict[str, list[Any]] = {name: [False, True] for name in Mix._fields} | {
    "arms": [2, 3, 4],
    "outcome": ["number", "yes/no", "censored"],
    "allocation": ["simple", "strata", "pairs"],
    "target": ["rows", "own", "summary"],
    "finder": ["ramp", "tree", "classifier"],
    "adjust_for": [False],
    "external": [False],
}
# These change only each row's number, stratum or scores. Each meets some of the others in the
# calibration.
FURTHER_LEVELS: dict[str, list[Any]] = {
    "outcome": ["incomplete", "competing", "net"],
    "allocation": ["sites"],
    "adjust_for": [True],
    "external": [True],
}


def people(rng: np.random.Generator, size: int, age: float, missing: bool) -> pd.DataFrame:
    """Draw covariates. The frail are barred from the last arm if there is a constraint."""
    X = pd.DataFrame(
        {
            "age": rng.normal(age, 10, size).clip(*LIMITS["age"]).round(1),
            "bmi": rng.normal(27, 4, size).clip(*LIMITS["bmi"]).round(1),
            "frail": 1.0 * (rng.random(size) < 0.2),
            "region": pd.Categorical.from_codes(
                rng.integers(3, size=size), ["east", "mid", "west"]
            ),
        }
    )
    return X.assign(bmi=X["bmi"].mask(missing & (rng.random(size) < 0.15)))


def means(mix: Mix, effect: str, X: pd.DataFrame) -> Array:
    """Return each arm's mean outcome, where net effects are "equal", "constant" or "varying"."""
    age = 2 * np.tanh((X["age"].to_numpy() - 60) / 20)
    base = 0.15 * age + 0.15 * np.tanh((X["bmi"].fillna(27).to_numpy() - 27) / 4) - 0.5
    levels, slopes = np.array(LEVELS[: mix.arms]), np.array(SLOPES[: mix.arms])
    gains = {"equal": 0 * levels, "constant": levels, "varying": levels / 3 + np.outer(age, slopes)}
    middles = {"yes/no": 0.5, "censored": 0.75 * HORIZON, "competing": 0.75 * HORIZON}
    return (
        middles.get(mix.outcome, 0.0)
        + UNITS[mix.outcome] * (base[:, None] + gains[effect])
        + mix.costs
    )


def never_for_the_frail(arm: object, scales: dict[str, float] | None = None) -> Callable[..., Any]:
    """Return a constraint that keeps an arm's score at or below 0 for every frail person."""

    def constraint(coef: Any) -> list[Any]:
        most = coef["intercept", arm] + coef["frail", arm]
        for name in sorted(set(coef) - {"intercept", "frail"}):
            low, high = np.multiply(LIMITS.get(name, (0, 1)), (scales or {}).get(name, 1))
            most += cp.maximum(low * coef[name, arm], high * coef[name, arm])
        return [most <= 0]

    return constraint


def options(mix: Mix, solver: str = "auto") -> dict[str, Any]:
    """Return a learner's options."""
    bar = never_for_the_frail(ARMS[mix.arms - 1]) if mix.constraint else None
    finders = {
        "ramp": itr.RampClassifier(solver=solver, constraints=bar),
        "tree": itr.PolicyTree(bins=16),
        "classifier": LogisticRegression(max_iter=2000),
    }
    costs = np.array(COSTS[: mix.arms]) * UNITS[mix.outcome]
    return {
        "classifier": finders[mix.finder],
        "cost": dict(zip(ARMS, costs.tolist(), strict=False)) if mix.cost else 0.0,
        "budget": mix.limit,
        "rule_covariates": ["age", "frail"] if mix.rule_covariates else None,
    }


def _allocate(mix: Mix, rng: np.random.Generator, size: int) -> tuple[Array, Array, dict[str, Any]]:
    """Return each row's arm, what its stratum and cluster add to it, and the design's arguments."""
    count = 24 * mix.arms if mix.clusters else size
    sizes = rng.lognormal(0, 0.4, count)
    unit = np.arange(size)
    if mix.clusters:
        unit = np.r_[np.arange(count), rng.choice(count, size - count, p=sizes / sizes.sum())]
    place, facts = np.arange(count), {"cluster": unit} if mix.clusters else {}
    shared = rng.uniform(-0.5, 0.5, count) * mix.clusters
    if mix.allocation == "simple":
        arm = rng.permutation(place % mix.arms)
    elif mix.allocation == "pairs":
        arm = rng.random((count // mix.arms, mix.arms)).argsort(axis=1).ravel()
        facts["strata"] = (place // mix.arms)[unit]
        shared += rng.uniform(-0.5, 0.5, count)[place // mix.arms]
    elif mix.allocation == "sites":
        shares = rng.lognormal(0, 0.8, count // (3 * mix.arms))
        site = rng.choice(len(shares), count, p=shares / shares.sum())
        arm, facts["strata"] = rng.permutation(place % mix.arms), site[unit]
        shared += rng.uniform(-0.5, 0.5, len(shares))[site]
    else:  # Four centres. Two give the control twice as often, and do worse whatever they give.
        centre, arm = rng.permutation(place % 4), np.zeros(count, dtype=int)
        for k in range(4):
            turn = np.r_[np.arange(mix.arms), [0] * (k < 2)].astype(int)
            arm[centre == k] = rng.permutation(np.resize(turn, count // 4))
        facts["strata"] = centre[unit]
        shared += np.where(centre < 2, -0.3, 0.3)
    return arm[unit], shared[unit], facts


def _outcome(mix: Mix, rng: np.random.Generator, mean: Array, age: Array, arm: Array) -> Any:
    """Draw an outcome whose measure has this mean in each row."""
    size, treated = len(mean), arm > 0
    number = mean + rng.standard_normal(size)
    if mix.outcome == "yes/no":
        return 1.0 * (rng.random(size) < mean)
    if mix.outcome == "incomplete":  # The treated leave if they do badly, and the others if well.
        visit = rng.normal(number, 0.8)
        made = rng.random(size) < 0.92
        stays = made & (rng.random(size) < expit(1.2 + np.where(treated, 0.7, -0.3) * visit))
        return itr.Incomplete(np.where(stays, number, np.nan), np.where(made, visit, np.nan))
    if mix.outcome == "net":  # The harm rises with treatment and age, and the outcome makes up.
        risk = 0.1 + 0.15 * treated * (1 + np.tanh((age - 60) / 10))
        return itr.NetBenefit(number + HARM_WEIGHT * risk, rng.random(size) < risk, HARM_WEIGHT)
    if mix.outcome == "number":
        return number
    # Some pass the horizon, and the rest fail evenly before it.
    event = rng.uniform(0, HORIZON, size) + HORIZON * (rng.random(size) < 2 * mean / HORIZON - 1)
    lost = rng.exponential(7 * np.exp(-(age - 60) / 30 - 0.3 * treated))
    if mix.outcome == "censored":
        return itr.Survival(np.minimum(event, lost), event <= lost, HORIZON)
    other = (event > HORIZON) & (rng.random(size) < 0.3 + 0.2 * treated)  # Of those who pass.
    time = event - HORIZON * other
    seen = time <= lost
    return itr.Survival(np.minimum(time, lost), seen & ~other, HORIZON, competing=seen & other)


def _registry(mix: Mix, effect: str, rng: np.random.Generator) -> itr.ExternalData:
    """Draw a registry of plain outcomes, with gaps, whose confounding varies by person."""
    X, arm = people(rng, 2000, 62, missing=True), rng.integers(mix.arms, size=2000)
    bias = 0.4 * (arm > 0) * ((X["age"] > 65) - X["frail"])
    mean = means(mix, effect, X)[np.arange(len(X)), arm] / UNITS[mix.outcome] + bias
    return itr.ExternalData(X.drop(columns="region"), rng.normal(mean), np.array(ARMS)[arm])


def arguments(mix: Mix, effect: str, seed: int, per_arm: int = 240) -> dict[str, Any]:
    """Draw a trial and its target, as the arguments of `Study`."""
    rng, size = np.random.default_rng([seed, mix.arms]), per_arm * mix.arms
    X = people(rng, size, 60 if mix.target == "own" else 57, mix.missing)
    arm, shared, facts = _allocate(mix, rng, size)
    if mix.trial_weight:  # An unrecorded trait, which adds to every effect, is oversampled.
        trait = rng.random(size) < 0.7
        facts["trial_weight"] = np.where(trait, 0.5 / 0.7, 0.5 / 0.3)
        shared = shared + 0.5 * (arm > 0) * (trait - 0.5)
    if mix.adjust_for:
        score = rng.uniform(-0.5, 0.5, size)
        facts["adjust_for"], shared = pd.DataFrame({"score": score}), shared + score
    mean = means(mix, effect, X)[np.arange(size), arm] + UNITS[mix.outcome] * shared
    outcome = _outcome(mix, rng, mean, X["age"].to_numpy(), arm)
    if mix.target == "rows":
        target = facts["X_target"] = people(rng, 600, 60, mix.missing)
        if mix.target_weight:  # The older are undersampled, and some rows stand for no one.
            older = (target["age"] > 60).to_numpy()
            kept = ~older | (rng.random(len(target)) < 0.5)
            facts["X_target"] = target[kept].reset_index(drop=True)
            facts["target_weight"] = ((1.0 + older) * (rng.random(len(target)) > 0.1))[kept]
    if mix.target == "summary":
        facts["X_target"] = itr.TargetSummary.from_chunks(population(False))
    if mix.external:
        facts["external"] = _registry(mix, effect, rng)
    return facts | {
        "X": X,
        "treatment": np.array(ARMS)[arm],
        "outcome": outcome,
        "control": ARMS[0],
        "missing": "fill" if mix.missing else "error",
    }


def study_of(mix: Mix, given: dict[str, Any]) -> itr.Study:
    """Read the arguments, and keep to the covered region if the mix says so."""
    study = itr.Study(**given)
    return study.covered() if mix.covered else study


@cache
def population(missing: bool) -> pd.DataFrame:
    """Return enough of the target's population to stand for it."""
    return people(np.random.default_rng(0), 20_000, 60, missing)
