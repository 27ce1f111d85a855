"""The simulation study's estimators, and one replicate of all of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import joblib
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from balancing.bart import BartWeights
from balancing.entropy import EntropyBalancing
from balancing.sampling import EstimatingEquationWeights, LikelihoodWeights
from balancing.weighting import BaseWeighting, UniformWeights
from evaluation.selection import Selection, compare, select_method
from evaluation.simulation.generator import Scenario, Simulated
from itr_core.data.study import Study, data_of
from itr_core.data.study_data import StudyData
from itr_core.errors import ConvergenceWarning
from itr_core.estimators import fast_clone
from itr_core.parallel import Attempt, attempt
from learners.augmented import AugmentedTransferLearner
from learners.base import fit_learner
from learners.baselines.imai import ImaiLearner
from learners.baselines.robust import RobustLearner
from learners.ramp.classifier import RampClassifier
from learners.rules.finder import Rewards
from learners.rules.linear import LinearRule
from learners.transfer import TransferLearner

ESTIMATORS = ("w1", "w2", "cv", "np", "unweight", "bm", "imai", "dbn", "augmented", "best_linear")
SAMPLING_MODELS = ("correct", "misspecified")
_CANDIDATES = ("w1", "w2", "np", "unweight")
_PARAMETRIC = ("w1", "w2")


class _Memo:
    """A cache that clones of an estimator go on sharing."""

    def __init__(self) -> None:
        self.fits: dict[str, Any] = {}

    def __sklearn_clone__(self) -> Self:
        return self


class _SharedWeights(BaseEstimator):
    """Fit a weighting once per sample: settings differ only in outcomes, which it never sees."""

    def __init__(self, name: str, weighting: BaseWeighting, memo: _Memo):
        self.name = name
        self.weighting = weighting
        self.memo = memo

    def fit(self, study: StudyData) -> Self:
        key = joblib.hash((self.name, study.trial.values, study.target_rows().covariates.values))
        if key not in self.memo.fits:
            self.memo.fits[key] = clone(self.weighting).fit(study).weights_
        self.weights_ = self.memo.fits[key]
        return self


def squares(X: Any) -> Any:
    """Return the misspecified sampling model's terms: each number replaced by its square."""
    if isinstance(X, pd.DataFrame):
        return X.assign(**{name: X[name] ** 2 for name in X.select_dtypes("number")})
    return X**2


@dataclass(frozen=True)
class Plan:
    """Everything that a replicate depends on, apart from its number."""

    scenarios: Mapping[str, Scenario]
    estimators: list[str]
    learners: Mapping[str, Any]
    penalty: float
    solver: str
    seed: int

    def run(self, floors: Mapping[str, list[LinearRule]], replicate: int) -> list[dict[str, Any]]:
        """Return a record per setting, sampling model and estimator."""
        seeds = np.random.SeedSequence([self.seed, replicate]).generate_state(2).tolist()
        draws: dict[tuple[Any, ...], Simulated] = {}
        memo, records = _Memo(), []
        for setting, scenario in self.scenarios.items():
            design = tuple(
                getattr(scenario, f.name) for f in fields(scenario) if f.name != "contrast"
            )
            if design not in draws:
                draws[design] = scenario.draw(seeds[0])
            data = draws[design].with_contrast(scenario.contrast)
            cell = _SettingFits(self, data, memo, seeds[1], floors.get(setting, []))
            records += [
                {"setting": setting, "sampling_model": model, "estimator": name}
                | {"replicate": replicate, **_record(cell.result(name, model))}
                for model in SAMPLING_MODELS
                for name in [*self.estimators, *self.learners]
            ]
        return records


def _record(result: Attempt[tuple[float, float]]) -> dict[str, Any]:
    value_mse, regret = result.value or (None, None)
    unconverged = any(isinstance(w, ConvergenceWarning) for w in result.warnings)
    return {
        "value_mse": value_mse,
        "regret": regret,
        "error": result.error,
        "unconverged": unconverged,
    }


class _SettingFits:
    """One setting of one replicate. Each distinct fit is made once."""

    def __init__(
        self, plan: Plan, data: Simulated, memo: _Memo, seed: int, floor: list[LinearRule]
    ):
        self.plan, self.data, self.memo, self.seed, self.floor = plan, data, memo, seed, floor
        self.classifier = RampClassifier(plan.penalty, solver=plan.solver)
        self.results: dict[str, Attempt[tuple[float, float]]] = {}

    @cached_property
    def _study(self) -> StudyData:
        data = self.data
        return data_of(Study(data.X, data.treatment, data.outcome, data.X_target))

    def result(self, name: str, model: str) -> Attempt[tuple[float, float]]:
        if name == "cv":
            choice = attempt(self._choice, model)
            if choice.value is None:
                return Attempt(None, choice.error, choice.warnings)
            return self.result(choice.value, model)
        key = _key(name, model)
        if key not in self.results:
            self.results[key] = attempt(self._errors, name, model)
        return self.results[key]

    def _errors(self, name: str, model: str) -> tuple[float, float]:
        """Return the value MSE and the regret."""
        data = self.data
        if name == "best_linear":
            return data.value_mse(self.floor[0]), data.regret(self.floor[1])
        if name == "bm":
            weights = 1 / data.sampling_score
            values = weights[:, None] * data.potential_outcomes
            rewards = Rewards(self._study.trial, values, weights / weights.sum())
            rule = fast_clone(self.classifier).fit_rewards(data.X, rewards)
        else:
            rule = fit_learner(fast_clone(self._learner(name, model), self._study), self._study)
        losses, size = data.losses(rule), len(data.population)
        return float(losses @ losses / size), float(losses.sum() / size)

    def _weights(self, name: str, model: str = "correct") -> _SharedWeights:
        size, terms = self.data.scenario.population_size, None if model == "correct" else squares
        weightings: dict[str, Callable[[], Any]] = {
            "w1": lambda: LikelihoodWeights(size, terms=terms),
            "w2": lambda: EstimatingEquationWeights(size, terms=terms),
            "np": lambda: EntropyBalancing(solver=self.plan.solver),
            "unweight": UniformWeights,
            "imai": lambda: BartWeights(random_state=self.seed),
        }
        return _SharedWeights(f"{_key(name, model)} {size}", weightings[name](), self.memo)

    def _learner(self, name: str, model: str) -> Any:
        if name in self.plan.learners:
            return clone(self.plan.learners[name])
        if name == "imai":
            return ImaiLearner(self._weights("imai"))
        if name == "dbn":
            return RobustLearner(penalty=self.plan.penalty, solver=self.plan.solver)
        if name == "augmented":
            classifier = RampClassifier(solver=self.plan.solver)
            return AugmentedTransferLearner(self._weights("np"), classifier=classifier)
        return TransferLearner(self._weights(name, model), classifier=self.classifier)

    @cached_property
    def _selection(self) -> Selection:
        """Cross-validate the candidates of both sampling models on the same ten splits."""
        pairs = [(name, model) for model in SAMPLING_MODELS for name in _CANDIDATES]
        candidates = {_key(*pair): self._learner(*pair) for pair in pairs}
        return select_method(
            candidates,
            self._study,
            random_state=self.seed,
            weighting=self._weights("np"),
            refit=False,
        )

    def _choice(self, model: str) -> str:
        values = self._selection.values[[_key(name, model) for name in _CANDIDATES]]
        return compare(values.set_axis(_CANDIDATES, axis=1), 1, self._selection.failures)[0]


def _key(name: str, model: str) -> str:
    return f"{name} {model}" if name in _PARAMETRIC else name
