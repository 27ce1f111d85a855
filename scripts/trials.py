"""Simulated trials with a modest shift and modest effects, whose truth is known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV

import transfer_itr as itr


class Kind(NamedTuple):
    """Each active arm's effect, which is on the logit scale if there is a baseline ``risk``.

    With ``sites``, a ninth covariate has that many levels, which differ in their outcomes.
    """

    effects: Callable[[pd.DataFrame], list[Any]]
    size: int = 600
    risk: float | None = None
    sites: int = 0


def by_site(X: pd.DataFrame, turn: float) -> np.ndarray:
    """Return a fixed number for each site, with a standard deviation of 1."""
    return np.sqrt(2) * np.sin(turn * X.site.cat.codes.to_numpy(dtype=float) ** 2)


KINDS = {
    "null": Kind(lambda X: [0]),
    "constant": Kind(lambda X: [0.25]),
    "weak": Kind(lambda X: [0.2 + 0.12 * X.age - 0.1 * X.female]),
    "crossing": Kind(lambda X: [0.1 + 0.35 * X.age - 0.2 * X.smoker]),
    "subgroup": Kind(lambda X: [np.where(X.pressure > 0.7, -0.4, 0.3)], 1500),
    "binary": Kind(lambda X: [0.35], 2000, 0.2315),
    "binary crossing": Kind(lambda X: [0.15 + 0.5 * X.age], 2000, 0.2315),
}
# The defaults were chosen with these in view too. `real_trials.py` holds the kinds that were not.
FURTHER = {
    "many small modifiers": Kind(lambda X: [0.1 * (X.age - X.bmi + X.marker + X.score)], 1200),
    "small null": Kind(lambda X: [0], 100),
    "small harm": Kind(lambda X: [-0.4], 150),
    "rare group harmed": Kind(lambda X: [0.3 - 0.9 * X.diabetes], 1000),
    "interaction": Kind(lambda X: [0.1 + 0.4 * X.age * X.bmi], 1500),
    "U shape": Kind(lambda X: [0.3 - 0.3 * X.bmi**2], 1500),
    "rare event": Kind(lambda X: [-0.4], 3000, 0.04),
    "skewed modifier": Kind(lambda X: [0.15 - 0.45 * X.marker], 800),
    "step and line": Kind(lambda X: [0.25 * X.score + 0.4 * (X.age > 0.5) - 0.1], 1000),
    "many modifiers of a risk": Kind(
        lambda X: [0.1 + 0.2 * (X.pressure - X.bmi + X.score) - 0.3 * X.smoker], 3000, 0.3
    ),
    "79 sites, alike": Kind(lambda X: [0.25], 1500, sites=79),
    "79 sites that differ": Kind(
        lambda X: [0.1 + 0.2 * X.age + 0.4 * by_site(X, 2.4)], 2500, sites=79
    ),
}


def people(rng: np.random.Generator, size: int) -> pd.DataFrame:
    """Draw eight covariates: two are correlated, one is skewed, and three are yes/no."""
    age = rng.standard_normal(size)
    columns = {
        "age": age,
        "pressure": rng.normal(0.4 * age, 0.92),
        "bmi": rng.standard_normal(size),
        "marker": rng.lognormal(0, 0.5, size) - 1.13,
        "female": rng.binomial(1, 0.5, size),
        "smoker": rng.binomial(1, 0.274, size),
        "diabetes": rng.binomial(1, 0.159, size),
        "score": rng.standard_normal(size),
    }
    return pd.DataFrame(columns, dtype=float)


def volunteers(rng: np.random.Generator, size: int) -> pd.DataFrame:
    """Draw those who join a trial: younger than the population, and fewer of them smokers."""
    pool = people(rng, 20_000)
    keenness = np.exp(0.3 * pool.pressure - 0.5 * (pool.age + pool.smoker))
    first = np.argsort(rng.exponential(1 / keenness))[:size]
    return pool.iloc[first].reset_index(drop=True)


def with_sites(X: pd.DataFrame, kind: Kind, rng: np.random.Generator) -> pd.DataFrame:
    """Deal people evenly among a kind's sites, if it has any."""
    if not kind.sites:
        return X
    return X.assign(site=pd.Categorical(rng.permutation(len(X)) % kind.sites))


def means(kind: Kind, X: pd.DataFrame) -> np.ndarray:
    """Return everyone's mean outcome under each arm."""
    base = 0.5 * X.age + 0.3 * (X.bmi + X.marker) + 0.2 * X.female
    base = base + 0.4 * by_site(X, 1.7) if kind.sites else base
    linear = np.column_stack([base + effect for effect in [0, *kind.effects(X)]])
    return linear if kind.risk is None else expit(linear + np.log(kind.risk / (1 - kind.risk)))


@dataclass(frozen=True)
class Trial:
    """A study whose arms are 0, 1, ..., a large sample of its target, and their mean outcomes."""

    study: itr.Study
    population: pd.DataFrame
    truth: np.ndarray

    @classmethod
    def draw(cls, kind: Kind, seed: int) -> "Trial":
        """Draw a trial with equal allocation, and 2,000 target rows."""
        rng = np.random.default_rng(seed)
        X, population = volunteers(rng, kind.size), people(rng, 20_000)
        X, population = with_sites(X, kind, rng), with_sites(population, kind, rng)
        expected = means(kind, X)
        arm = rng.integers(expected.shape[1], size=len(X))
        own = expected[np.arange(len(X)), arm]
        outcome = rng.normal(own) if kind.risk is None else rng.binomial(1, own)
        target = with_sites(people(rng, 2000), kind, rng)
        return cls(itr.Study(X, arm, outcome, target), population, means(kind, population))

    def value(self, arms: Any) -> float:
        """Return the true value of giving the population these arms."""
        return float(self.truth[np.arange(len(self.truth)), np.asarray(arms, dtype=int)].mean())

    def regret(self, arms: Any) -> float:
        """Return the loss against the best arm for each person."""
        return float(self.truth.max(axis=1).mean()) - self.value(arms)

    def covered(self, found: Any, arms: Any) -> dict[str, Any]:
        """Tell which of an estimate's intervals hold the truth of these arms, and their widths."""
        value = self.value(arms)
        rows: dict[str, Any] = {}
        ends = [found.ci, *found.gains[["low", "high"]].to_numpy()]
        truths = [value, *(value - self.truth.mean(axis=0))]
        names = ["value", *(f"over {name}" for name in found.gains.index)]
        for name, (low, high), truth in zip(names, ends, truths, strict=True):
            rows |= {name: low - 1e-9 <= truth <= high + 1e-9, f"{name}: width": high - low}
        return rows

    def lasso(self) -> np.ndarray:
        """Return the arms from a cross-validated lasso of the modified outcome; two arms only."""
        X = pd.get_dummies(pd.DataFrame(self.study.X), dtype=float).to_numpy()
        code = self.study.treatment - self.study.treatment.mean()
        design = np.c_[code, np.ones(len(X)), X]
        slopes = np.linalg.lstsq(design, self.study.outcome)[0]
        modified = (self.study.outcome - design[:, 1:] @ slopes[1:]) * code / np.mean(code**2)
        return self.fitted_lasso(slice(None), modified) > 0

    def forest(self) -> np.ndarray:
        """Return the arms from EconML's honest causal forest; two arms only.

        As in grf, the outcome is first centred on a regression forest's out-of-bag predictions.
        """
        from econml.grf import CausalForest

        X, others = (
            pd.get_dummies(pd.DataFrame(Z), dtype=float).to_numpy()
            for Z in (self.study.X, self.population)
        )
        y, arm = self.study.outcome, self.study.treatment
        options: dict[str, Any] = {"min_samples_leaf": 5, "random_state": 0, "n_jobs": 1}
        centre = RandomForestRegressor(
            100, max_features=0.5, max_samples=0.5, oob_score=True, **options
        ).fit(X, y)
        forest = CausalForest(500, inference=False, **options)
        forest.fit(X, arm - arm.mean(), y - centre.oob_prediction_)
        return forest.predict(others).ravel() > 0

    def fewer(self, rows: int) -> "Trial":
        """Keep the first rows of the population."""
        return Trial(self.study, self.population[:rows], self.truth[:rows])

    def fitted_lasso(self, rows: Any, response: np.ndarray) -> np.ndarray:
        """Fit a lasso on some standardized trial rows, and predict for the population."""
        X, others = (
            pd.get_dummies(pd.DataFrame(Z), dtype=float) for Z in (self.study.X, self.population)
        )
        ours, theirs = (((Z - X.mean()) / X.std()).to_numpy() for Z in (X, others))
        return LassoCV(alphas=20).fit(ours[rows], response[rows]).predict(theirs)
