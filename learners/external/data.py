"""`ExternalData`: rows that were not randomized, from which only candidate scores are learned."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_classifier

from itr_core.checks import Array, RandomState, check_flag, generator, read_with_gaps
from itr_core.data.arms import arm_names
from itr_core.data.columns import MISSING_LEVEL
from itr_core.data.covariates import Sample, Table, in_memory
from itr_core.data.external import ROLE, ExternalRows, Trial, read_external
from itr_core.data.outcome import Outcome, labels_of
from itr_core.data.people import People
from itr_core.data.prognostic import standardized
from itr_core.errors import OptionError, recording, warn
from itr_core.frames import as_pandas
from itr_core.message import Message
from itr_core.parallel import single_threaded
from learners.effects.average import EffectAverage
from learners.effects.prognosis import DistinctRows, Prognosis
from learners.effects.proposed import ExternalScores
from learners.external.choice import Choice
from learners.external.own_models import OwnModel
from learners.external.registry import Registry

_NO_PATTERN = 0.5  # From this probability of a constant effect on, the rows propose no pattern.
_LEAST_CHANCE = 0.05  # Of an arm, in the response for a user's model, which has no weights.


class ExternalData:
    """Outcomes of people who were not randomized, such as a registry's or historical controls'.

    They propose, and the trial decides. A prognostic score is learned from them and, if they have
    treatments, their own confounded estimate of the effect. Those scores are only candidates, whose
    worth the randomized rows estimate. So confounding can cost precision, but cannot bias a value,
    an interval or a verdict. Give it to `Study` as ``external``.

    Parameters
    ----------
    X : DataFrame or array of shape (m, q)
        Any of the trial's covariates, by name. They may have gaps, and levels that the trial lacks.
    outcome : array of shape (m,), Survival, Incomplete or NetBenefit
        It may be of another kind or scale than the trial's. Rows where it is NaN are left out.
    treatment : array of shape (m,), optional
        The trial's labels; rows with another, or none, are left out. Without it, everyone had the
        control.
    outcome_model : scikit-learn estimator, optional
        Replaces the default prognostic score. It is fitted to the control's outcomes.
    effect_model : scikit-learn regressor, optional
        Replaces the default score of the effect. It is fitted to doubly robust pseudo-outcomes.
    distinct : bool, default False
        Whether you know that no one here is in the trial. Otherwise rows that seem to be the
        trial's own are left out, since their outcomes would leak into its held-out rows.
    random_state : int, default 0
        For those models' folds, and for the sample of 100,000 that is taken of more rows.

    Examples
    --------
    >>> ExternalData([[61], [47], [75]], [0, 0, 1])
    ExternalData(3 rows, all on the control; the rate of external outcome)
    """

    def __init__(
        self,
        X: Table,
        outcome: ArrayLike | Outcome,
        treatment: ArrayLike | None = None,
        *,
        outcome_model: BaseEstimator | None = None,
        effect_model: BaseEstimator | None = None,
        distinct: bool = False,
        random_state: RandomState = 0,
    ):
        self.X, self.treatment = in_memory(X, ROLE), as_pandas(treatment)
        self.outcome = outcome if isinstance(outcome, Outcome) else _with_gaps(as_pandas(outcome))
        self.outcome_model, self.effect_model = outcome_model, effect_model
        self.distinct, self.random_state = check_flag("distinct", distinct), random_state
        for name, model in ("outcome_model", outcome_model), ("effect_model", effect_model):
            if model is not None and (isinstance(model, type) or not hasattr(model, "get_params")):
                raise OptionError(f"{name} must be a scikit-learn model; got {model!r}.")
        if effect_model is not None and (treatment is None or is_classifier(effect_model)):
            raise OptionError("effect_model must be a regressor, and needs the external treatment.")

    def learn(self, trial: Trial) -> Registry:
        """Fit the scores for a trial; `Study` calls this once."""
        rng = generator(self.random_state)
        with _of_external():
            self.outcome.check_rows(len(self.X), getattr(self.X, "index", None))
        rows = read_external(self, trial, rng)
        outcome = rows.outcome.towards(trial.outcome.sign)
        with _of_external():
            y = _numbers(rows, outcome, [arm_names(trial.arms)[k] for k in rows.arms])
        with single_threaded():
            choice = Choice.fit(rows.covariates, rows.arm)
            chance = choice(design := rows.covariates.design())
            scores, covariance = _default_scores(rows, y, outcome.is_risk, chance)
        fitted = scores.surface.predict(design)
        own = [each for each in (self.outcome_model, self.effect_model) if each is not None]
        if own:
            with _of_external():
                scores = self._with_own_models(scores, rows, design, y, fitted, chance, rng)
        return Registry(
            scores=scores,
            covariance=covariance,
            choice=choice,
            arms=rows.arms,
            sizes=tuple(np.bincount(rows.arm).tolist()),
            rarer_results=_rarer_results(outcome, rows.arm),
            n_given=len(self.outcome.recorded),
            covariates=trial.covariates.encoding.only(rows.covariates.values).sources,
            measured=outcome.rows(np.zeros(0, dtype=int)),
            spread=float(y.std()),
            noise=float((y - fitted[np.arange(len(y)), rows.arm]).std()),
            notes=rows.notes,
            ranges=_ranges(rows.covariates),
            own_models=[type(each).__name__ for each in own],
        )

    def _with_own_models(
        self,
        scores: ExternalScores,
        rows: ExternalRows,
        design: Array,
        y: Array,
        fitted: Array,
        chance: Array,
        rng: np.random.Generator,
    ) -> ExternalScores:
        first, logistic = rows.arm == 0, scores.surface.logistic
        own = partial(
            OwnModel, features=rows.covariates.encoding.features, width=len(rows.positions)
        )
        if (model := self.outcome_model) is not None:
            if is_classifier(model) and not logistic:
                raise OptionError(
                    f"outcome_model is a classifier ({type(model).__name__}), but the external "
                    "outcome's numbers are not just 0 and 1. Use a regressor."
                )
            prognostic = own(model, "outcome_model").fit(design[first], y[first], rng, logistic)
            scores = replace(scores, prognostic=prognostic)
        if self.effect_model is None or len(rows.arms) == 1:
            return scores
        given = np.eye(len(rows.arms))[rows.arm]
        means = fitted + given * (y[:, None] - fitted) / chance.clip(_LEAST_CHANCE)
        fit = own(self.effect_model, "effect_model").fit
        effects = tuple(fit(design, each - means[:, 0], rng) for each in means.T[1:])
        return replace(scores, varies=True, effects=effects)

    def __repr__(self) -> str:
        arms = "all on the control" if self.treatment is None else "with treatments"
        return f"ExternalData({len(self.X):,} rows, {arms}; {self.outcome.words})"


def _with_gaps(values: Any) -> Outcome:
    numbers = read_with_gaps(values, np.size(values), "The external outcome")
    name = str(getattr(values, "name", None) or "external outcome")
    outcome = Outcome(numbers, name, labels_of(values))
    outcome.is_risk = outcome.is_share  # The rows with a gap will be left out.
    return outcome


def _numbers(rows: ExternalRows, outcome: Outcome, names: list[str]) -> Array:
    """Return the outcome as a number per row."""
    adjusters = partial(standardized, rows.covariates)
    outcome.check(rows.arm, names, adjusters)
    if not np.ptp(y := outcome.numbers(rows.arm, adjusters)):
        raise ValueError(f"{outcome.name} is the same in every row. Check the column.")
    return y


@contextmanager
def _of_external() -> Iterator[None]:
    """Say whose data any complaint is about, since the trial's are checked in the same words."""

    def worded(complaint: object) -> Message:
        parts = Message.of("In the external data: ", complaint).parts
        return Message.of(*(p._replace(option=p.option and f"external_{p.option}") for p in parts))

    with recording(mute=True) as heard:
        try:
            yield
        except OptionError:
            raise
        except ValueError as error:
            raise ValueError(worded(error)) from error
    for warning in heard:
        warn(worded(warning), type(warning))


def _rarer_results(outcome: Outcome, arm: Array) -> Array:
    """Count each arm's events or, for a share, the rows without one if those are fewer."""
    if outcome.events is None:
        return np.bincount(arm)
    events = np.bincount(arm, outcome.events)
    return (
        np.minimum(events, np.bincount(arm, outcome.known) - events) if outcome.is_share else events
    )


def _ranges(covariates: Sample) -> Array:
    """Return each feature's least and greatest value. Having a gap is not being out of range."""
    ranges, features = [], covariates.features()
    for column in covariates.encoding.columns:
        gaps = covariates.gaps.get(column.name)
        for code in column.features.values():
            values = next(features)
            seen = values if gaps is None or gaps.all() else values[~gaps]
            level = None if code is None else (column.levels or ())[code]
            is_indicator = column.flags or level == MISSING_LEVEL
            ranges.append((0, 1) if is_indicator else (seen.min(), seen.max()))
    return np.array(ranges, float)


def _default_scores(
    rows: ExternalRows, y: Array, logistic: bool, chance: Array
) -> tuple[ExternalScores, Array]:
    """Fit the trial's own kind of model, under overlap weights (Li, Morgan and Zaslavsky, 2018).

    Those balance the arms at every covariate value, and stay bounded where an arm is rare.
    """
    weight = 1 / chance[np.arange(len(y)), rows.arm] / np.sum(1 / chance, axis=1)
    observed = DistinctRows(rows.covariates, rows.arm, y, weight, logistic)
    people = People(rows.covariates, weight / weight.sum())
    if len(rows.arms) == 1:
        surface = Prognosis(observed, people, anonymous=True).of_one_arm()
        return ExternalScores(surface, rows.positions, varies=False), np.zeros((0, 0))
    average = EffectAverage(observed, people, to_publish=True)
    surface, covariance = average.posterior()
    varies = average.nearby["constant"] < _NO_PATTERN
    return ExternalScores(surface, rows.positions, varies), covariance
