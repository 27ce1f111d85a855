"""`Estimate`: a figure with its influence values, from which every interval comes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, NamedTuple

from evaluation.variance import ErrorTerms, Sampling, Spread, covariance_of, skewness_of, spread_of
from itr_core.checks import Array
from itr_core.data.study_data import StudyData


class Group(NamedTuple):
    """Some people, as a mask of the trial's rows and one of the target's."""

    trial: Array
    target: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """A mean in the target, which can be added to others, scaled, and restricted to a group.

    ``terms`` holds each row's influence value, before the design is allowed for. ``cost`` is the
    part of the value that the arms' costs make up. ``within`` gives the same estimate in a group.
    """

    sampling: Sampling
    value: float
    terms: ErrorTerms
    within: Callable[[Group], Estimate]
    cost: float = 0.0

    @property
    def study(self) -> StudyData:
        """The data that it comes from."""
        return self.sampling.study

    @cached_property
    def spread(self) -> Spread:
        """The standard error and its degrees of freedom, under the study's design."""
        return spread_of(self.terms, self.sampling)

    @property
    def skewness(self) -> float:
        """The skewness of its sampling distribution."""
        return skewness_of(self.terms, self.sampling)

    def restricted(self, group: Group) -> Estimate:
        """Return the mean among a group's people only."""
        return self.within(group)

    def before_cost(self) -> Estimate:
        """Return the estimate in the outcome alone."""
        within = partial(_before_cost, self.within)
        return replace(self, value=self.value - self.cost, cost=0.0, within=within)

    def __add__(self, other: Estimate) -> Estimate:
        terms = ErrorTerms(*map(add, _parts(self.terms), _parts(other.terms)))
        within = partial(_sum, (self.within, other.within))
        return Estimate(
            self.sampling, self.value + other.value, terms, within, self.cost + other.cost
        )

    def __rmul__(self, factor: float) -> Estimate:
        terms = ErrorTerms(*(factor * part for part in _parts(self.terms)))
        within = partial(_scaled, factor, self.within)
        return Estimate(self.sampling, factor * self.value, terms, within, factor * self.cost)

    __mul__ = __rmul__
    __array_ufunc__ = None  # So that a NumPy number on the left comes to __rmul__.

    def __sub__(self, other: Estimate) -> Estimate:
        return self + -1 * other


def covariance(estimates: Sequence[Estimate]) -> Array:
    """Return the covariance of some estimates from one study, of policies that were not learned."""
    return covariance_of([each.terms for each in estimates], estimates[0].sampling)


def _parts(terms: ErrorTerms) -> list[Any]:
    return [getattr(terms, each.name) for each in fields(terms)]


def _sum(parts: tuple[Callable[[Group], Estimate], ...], group: Group) -> Estimate:
    return reduce(add, (within(group) for within in parts))


def _scaled(factor: float, within: Callable[[Group], Estimate], group: Group) -> Estimate:
    return factor * within(group)


def _before_cost(within: Callable[[Group], Estimate], group: Group) -> Estimate:
    return within(group).before_cost()


def shares_within(weight: Array, members: Array) -> Array:
    """Return what to multiply each row by to turn a mean over everyone into a group's."""
    if not (share := weight @ members):
        raise ValueError("The group holds no one in the target, so it has no mean.")
    return members / share


def target_mean(sampling: Sampling, values: Array, group: Group | None = None) -> Estimate:
    """Return the mean of something that is recorded for each of the target's rows."""
    weight = sampling.study.target_rows().weight
    if group is not None:
        weight = weight * shares_within(weight, group.target)
    mean = float(weight @ values)
    terms = ErrorTerms(target=weight * (values - mean))
    return Estimate(sampling, mean, terms, partial(target_mean, sampling, values))
