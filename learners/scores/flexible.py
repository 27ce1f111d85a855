"""Fitting a user's scikit-learn model with transfer weights."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone, is_classifier

from itr_core.checks import Array, called_on
from itr_core.errors import OptionError
from learners.scores.routing import check_takes_weights, family_of, fit_with_weights


def seeded(model: BaseEstimator, seed: int) -> BaseEstimator:
    """Give a seed to each part of a model that has none."""
    unseeded = [
        name
        for name, value in model.get_params().items()
        if name.split("__")[-1] == "random_state" and value is None
    ]
    return model.set_params(**dict.fromkeys(unseeded, seed))


class FlexibleModel:
    """A fitted clone of a scikit-learn model, predicting a mean or a probability.

    It sees the features by their own names, such as ``site[north]``. A model that refuses those,
    as XGBoost and LightGBM do, gets them with underscores for the punctuation.
    """

    def __init__(
        self,
        model: BaseEstimator,
        option: str,
        features: list[str],
        seed: int,
        weighted: bool = True,
    ):
        if weighted:
            check_takes_weights(model, option)
        self.option, self.features = option, features
        self.model = seeded(clone(model), seed)

    def fit(self, design: Array, response: Array, weights: Array | None = None) -> FlexibleModel:
        """Fit with weights of mean 1, so that a penalty keeps its usual strength."""
        plain = [re.sub(r"\W", "_", name) for name in self.features]
        plain = (
            plain
            if len(set(plain)) == len(plain)
            else [f"{name}_{j}" for j, name in enumerate(plain)]
        )
        spellings, errors = [self.features, plain][: 1 + (plain != self.features)], []
        if any(
            type(each).__module__.startswith(("xgboost", "lightgbm"))
            for each in family_of(self.model)
        ):
            spellings.reverse()
        for names in spellings:
            self._names = names
            try:
                model, table = clone(self.model), self._table(design)
                self.model = (
                    model.fit(table, response)
                    if weights is None
                    else fit_with_weights(model, table, response, weights / weights.mean())
                )
            except Exception as error:  # Each library has its own error for a name.
                errors.append(error)
            else:
                return self
        raise errors[0]

    def _table(self, design: Array) -> pd.DataFrame:
        return pd.DataFrame(design, columns=self._names)

    def labels(self, design: Array) -> Any:
        """Return what the model's own ``predict`` gives."""
        return called_on(self.model.predict, self._table(design), f"The output of {self.option}=")

    def predict(self, design: Array) -> Array:
        """Return the mean response."""
        if is_classifier(self.model):
            # Checked only now, since a stack or a search learns in its fit whether it has them.
            if not hasattr(self.model, "predict_proba"):
                raise OptionError(
                    f"{self.option}={type(self.model).__name__} gives no probabilities. Wrap it "
                    "in CalibratedClassifierCV, or choose another classifier."
                )
            chances = called_on(
                self.model.predict_proba, self._table(design), f"The output of {self.option}="
            )
            mean = np.asarray(chances) @ self.model.classes_.astype(float)
        else:
            mean = np.ravel(self.labels(design))
        if not np.isfinite(mean).all():
            raise ValueError(
                f"{self.option} predicted values that are not finite. Check the model."
            )
        return mean.astype(float)


def check_model(model: BaseEstimator, option: str, expected: str) -> None:
    """Refuse what is not a scikit-learn model that can give a weighted mean."""
    if isinstance(model, type) or not all(hasattr(model, name) for name in ("fit", "get_params")):
        raise OptionError(f"{option} must be {expected}; got {model!r}.")
    check_takes_weights(model, option)
