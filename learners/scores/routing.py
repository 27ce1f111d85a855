"""Getting sample weights to every part of a scikit-learn model that should have them."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.utils.validation import has_fit_parameter

from itr_core.checks import Array
from itr_core.errors import InputWarning, OptionError, warn

_WEIGHT = "sample_weight"
_RESAMPLERS = ("Bagging",)  # They draw rows by their weights, so their parts need take none.
_UNROUTED = ("AdaBoost",)  # They pass weights on by themselves, and refuse metadata routing.


def parts_of(value: Any) -> Iterator[BaseEstimator]:
    """Yield the estimators inside an option, a list of steps, or a grid."""
    if hasattr(value, "get_params") and hasattr(value, "fit") and not isinstance(value, type):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from parts_of(each)


def family_of(model: BaseEstimator) -> Iterator[BaseEstimator]:
    """Yield a model and every estimator within it."""
    yield model
    for part in parts_of(model.get_params(deep=False)):
        yield from family_of(part)


def _predictors(model: BaseEstimator) -> list[BaseEstimator]:
    """Return the parts that fit the response, as against those that prepare the columns."""
    parts = (
        [model.steps[-1][1]] if hasattr(model, "steps") else parts_of(model.get_params(deep=False))
    )
    return [part for part in parts if hasattr(part, "predict")]


def check_takes_weights(model: BaseEstimator, option: str) -> None:
    """Refuse a model that would ignore the weights, in whole or in part."""
    parts = _predictors(model)
    passes_on = parts and any(
        p.kind is p.VAR_KEYWORD for p in inspect.signature(model.fit).parameters.values()
    )
    if not (has_fit_parameter(model, _WEIGHT) or passes_on):
        raise OptionError(
            f"{option}={type(model).__name__} does not take sample_weight, so it would ignore the "
            "transfer weights. Choose a model that takes them."
        )
    if type(model).__module__.startswith("sklearn") and not type(model).__name__.startswith(
        _RESAMPLERS
    ):
        for part in parts:
            check_takes_weights(part, option)


def fit_with_weights(
    model: BaseEstimator, table: pd.DataFrame, response: Array, weights: Array
) -> BaseEstimator:
    """Fit a model itself, whether or not the user has switched metadata routing on."""
    family = list(family_of(model))
    routed = len(family) > 1 and not any(
        type(each).__name__.startswith(_UNROUTED) for each in family
    )
    with config_context(enable_metadata_routing=routed):
        if routed:
            _request(model, True)
        return model.fit(table, response, **{_WEIGHT if routed else _keyword(model): weights})


def _keyword(model: BaseEstimator) -> str:
    if hasattr(model, "steps"):
        return f"{model.steps[-1][0]}__{_keyword(model.steps[-1][1])}"
    if hasattr(model, "refit") and hasattr(model, "estimator"):
        if (name := _keyword(model.estimator)) != _WEIGHT:
            _warn_of_plain_scoring(model)
        return name
    return _WEIGHT


def _warn_of_plain_scoring(search: BaseEstimator) -> None:
    warn(
        f"{type(search).__name__} fits with the weights, but compares its candidates without them. "
        "Use a scorer from make_scorer whose metric takes sample_weight, and no AdaBoost in a "
        "pipeline.",
        InputWarning,
    )


def _request(model: BaseEstimator, wanted: bool) -> None:
    """Ask for the weights in each predictor and scorer. A transformer keeps the user's request."""
    for method in ("fit", "score"):
        ask = getattr(model, f"set_{method}_request", None)
        if ask and _WEIGHT in inspect.signature(getattr(model, method)).parameters:
            kept = not wanted and model.get_metadata_routing().consumes(method, [_WEIGHT])
            with suppress(TypeError):  # It only hands the weights on, to a scorer that asks below.
                ask(sample_weight=wanted or bool(kept))
    if (scoring := _scoring_of(model)) is not None:
        if isinstance(scoring, Mapping | list | tuple | set):
            named = scoring if isinstance(scoring, Mapping) else {name: name for name in scoring}
            model.scoring = {name: _scorer(each, model, wanted) for name, each in named.items()}
        else:
            model.scoring = _scorer(scoring, model, wanted)
    predictors = _predictors(model)
    for part in parts_of(model.get_params(deep=False)):
        _request(part, wanted and any(part is each for each in predictors))


def _scoring_of(model: BaseEstimator) -> Any:
    """Return what a model tunes itself by, if that is a metric and not its own ``score``."""
    options = model.get_params(deep=False)
    if "scoring" not in options or "cv" not in options:
        return None
    if options["scoring"] not in (None, "warn"):
        return options["scoring"]
    default = getattr(model, "_get_scorer", lambda: None)()
    return default if hasattr(default, "_score_func") else None


def _scorer(scoring: Any, search: BaseEstimator, wanted: bool) -> Any:
    """Return a scorer that says whether it takes the weights, as metadata routing demands."""
    from sklearn.metrics import get_scorer  # Slow to load, and seldom needed.

    scorer = copy.deepcopy(get_scorer(scoring))
    metric = getattr(scorer, "_score_func", None)
    if metric is None or _WEIGHT not in inspect.signature(metric).parameters:
        if wanted:
            _warn_of_plain_scoring(search)
        return scorer
    kept = scorer.get_metadata_routing().consumes("score", [_WEIGHT])
    return scorer.set_score_request(sample_weight=wanted or bool(kept))
