"""The trial beside the target: balance terms on the scale of the tolerance."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from itr_core.checks import Array
from itr_core.data.moments import Moments
from itr_core.data.terms import (
    Term,
    TermSpec,
    count_terms,
    distinct_values,
    moment_terms,
    user_terms,
)
from itr_core.data.trial_and_target import TrialAndTarget


@dataclass(frozen=True)
class Gaps:
    """Each trial row's distance from the target's mean, per term, in target standard deviations.

    ``weights @ matrix`` is therefore the standardized imbalance.
    """

    names: list[str]
    columns: list[str | None]
    matrix: Array
    mean: Array
    scale: Array

    def only(self, kept: Array) -> Gaps:
        """Return the terms that a mask keeps."""
        names, columns = list(compress(self.names, kept)), list(compress(self.columns, kept))
        return Gaps(names, columns, self.matrix[:, kept], self.mean[kept], self.scale[kept])


def trial_gaps(samples: TrialAndTarget, spec: TermSpec) -> Gaps:
    """Build the standardized terms on the trial."""
    count, trial_terms, target_terms = _terms(samples, spec)
    if samples.summary is None:
        moments = Moments.of(target_terms, samples.target_rows().weight)
        means, stds = moments.mean, moments.std()
    matrix = np.empty((len(samples), count), order="F")
    gaps = Gaps([], [], matrix, np.empty(count), np.empty(count))
    for k, term in enumerate(trial_terms):
        if samples.summary is not None:
            mean, std = samples.summary.look_up(term, spec, samples.trial.encoding)
        else:
            mean, std = means[term.name], stds[term.name]
        gaps.names.append(term.name)
        gaps.columns.append(term.column)
        gaps.mean[k], gaps.scale[k] = mean, std or _fallback_scale(term, mean)
        np.subtract(term.values, mean, out=matrix[:, k])
        matrix[:, k] /= gaps.scale[k]
        if not np.isfinite(matrix[:, k].sum()):
            raise ValueError(f"The term {term.name!r} overflows. Rescale it or lower moments.")
    return gaps


def target_gaps(samples: TrialAndTarget, spec: TermSpec, gaps: Gaps) -> Array:
    """Build the same standardized terms on the target's rows."""
    columns = np.column_stack([term.values for term in _terms(samples, spec)[2]])
    return (columns - gaps.mean) / gaps.scale


def _terms(samples: TrialAndTarget, spec: TermSpec) -> tuple[int, Iterable[Term], Iterable[Term]]:
    target = samples.target
    if callable(spec.terms):
        # One call on both samples, so that a median or a spline knot is the same in each.
        both = samples.trial if target is None else samples.trial.stack(target)
        terms, n = user_terms(spec.terms, both), len(samples)
        ours = [term._replace(values=term.values[:n]) for term in terms]
        return len(terms), ours, [term._replace(values=term.values[n:]) for term in terms]
    trial = spec.columns_of(samples.trial)
    numeric = [c.name for c in trial.encoding.columns if c.levels is None]
    powered = {name for name in numeric if spec.moments > 1 and _varied(samples, name)}
    count, own = count_terms(trial, spec, powered), moment_terms(trial, spec, powered)
    if samples.summary is not None:
        known = samples.summary.known_terms(own, trial)
        return len(known), known, ()
    return (
        count,
        own,
        () if target is None else moment_terms(spec.columns_of(target), spec, powered),
    )


def _varied(samples: TrialAndTarget, name: str) -> bool:
    """Tell whether a column has over two values; with two, its powers add nothing."""
    found = distinct_values(samples.trial.values[name])
    if len(found) <= 2 and samples.target is not None:
        found |= distinct_values(samples.target.values[name])
    elif samples.summary is not None:
        found |= samples.summary.distinct.get(name, set())
    return len(found) > 2


def _fallback_scale(term: Term, mean: float) -> float:
    """Choose the unit of a term that is constant in the target."""
    if np.any(term.values != term.values[0]):
        return float(np.std(term.values, ddof=1))
    if not np.isclose(float(term.values[0]), mean, rtol=1e-7, atol=0):
        raise ValueError(
            f"{term.name!r} is {float(term.values[0]):g} throughout the trial and {mean:g} "
            "throughout the target, so no weights can balance it. Leave that column out."
        )
    return abs(mean) * 1e6 or 1.0  # Large enough that rounding is no imbalance.
