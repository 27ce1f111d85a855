"""Missing outcomes: who lacks one, and how much worse they would have to be to tip a verdict."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from evaluation.estimate import Estimate
from evaluation.policy import Policy
from evaluation.scoring import Scorer
from evaluation.variance import ErrorTerms
from itr_core.checks import Array
from itr_core.data.outcome import Outcome, Unobserved
from itr_core.display import Scale, Summarized, Summary, decimal, joined

_HALVINGS = 12  # They place the tipping point to within a 4,000th of the range.
# From some policies' estimates to the verdict, in words that follow "it would be".
Judge: TypeAlias = Callable[[Sequence[Estimate]], str]


@dataclass(frozen=True, eq=False, repr=False)
class Dropout(Summarized):
    """A ``table`` with a row for each part that has gaps and each arm, and the same as ``text``.

    The columns are ``people``, ``missing``, the mean of the ``observed``, the mean that is
    ``assumed`` of the missing, how much ``worse`` than that they would have to be to change the
    verdict, and what it would be ``then``. ``worse`` is negative where only doing better would
    change it. ``caveat`` is a sentence for the verdict.
    """

    table: pd.DataFrame
    text: str
    caveat: str

    def summary(self) -> Summary:
        """Return it for a terminal or a notebook."""
        return Summary("Missing outcomes", tables={"By arm": self.table}, lead=self.text)


def dropout_of(
    scorer: Scorer, policies: Sequence[Policy], estimates: Sequence[Estimate], judge: Judge
) -> Dropout | None:
    """Make the missing of one arm at a time worse by one amount, with the policies held fixed."""
    study, rows, lines, caveats = scorer.study, dict[tuple[str, object], _ArmDropout](), [], []
    for name, part in study.measured.unobserved.items():
        found = _by_arm(scorer, part, partial(_tipping, scorer, policies, estimates, judge))
        rows |= {(name, arm): row for arm, row in zip(study.arms, found, strict=True)}
        lines.append(_words(part.outcome, dict(zip(study.arm_names, found, strict=True))))
        share = sum(row.missing for row in found) / len(study)
        caveats.append(f"{part.outcome.name} ({decimal(100 * share, 2)}% missing)")
    if not rows:
        return None
    index = pd.MultiIndex.from_tuples(rows, names=["part", "arm"])
    caveat = f"This takes {joined(caveats)} to be missing at random, which no data can show."
    return Dropout(pd.DataFrame(list(rows.values()), index), "\n".join(lines), caveat)


class _ArmDropout(NamedTuple):
    """A row of the table."""

    people: int
    missing: int
    observed: float
    assumed: float = math.nan
    worse: float = math.nan
    then: str = ""


def _by_arm(
    scorer: Scorer,
    part: Unobserved,
    tipping: Callable[[Array, float, Sequence[float]], tuple[float, str]],
) -> list[_ArmDropout]:
    study, recorded = scorer.study.measuring(part.outcome), part.outcome.recorded
    numbers = study.outcome + (0 if study.explained is None else study.explained)
    found, factor = [], -study.goal.sign * part.weight
    for own in (study.arm == arm for arm in range(len(study.arms))):
        lacking, weight = own & np.isnan(recorded), study.base * study.allocation_weight * own
        observed = np.average(recorded[own & ~lacking], weights=weight[own & ~lacking])
        row = _ArmDropout(int(own.sum()), int(lacking.sum()), float(observed))
        if lacking.any():  # What the arm's estimated total leaves for them.
            assumed = float(weight @ (numbers - np.nan_to_num(recorded)) / (weight @ lacking))
            assumed = min(max(assumed, 0.0), 1.0) if part.outcome.is_share else assumed
            worse, then = tipping(lacking, factor, _room(part, assumed))
            row = row._replace(assumed=assumed, worse=worse, then=then)
        found.append(row)
    return found


def _words(outcome: Outcome, arms: Mapping[str, _ArmDropout]) -> str:
    counts = [f"{row.missing:,} of {row.people:,} on {name}" for name, row in arms.items()]
    tips = [
        f"Were those on {name} {'worse' if row.worse > 0 else 'better'} than that by "
        f"{Scale(outcome.is_share, size := abs(row.worse)).gain(size)}, the verdict would be "
        f"{row.then}."
        for name, row in arms.items()
        if row.then
    ]
    if firm := [name for name, row in arms.items() if row.missing and not row.then]:
        within = ", within the range seen" * (not outcome.is_share)
        tips.append(f"The verdict stands however those on {joined(firm, 'or')} did{within}.")
    return (
        f"{outcome.name} is missing for {joined(counts)}. They are taken to have done as people "
        f"like them who stayed. {' '.join(tips)}"
    )


def _room(part: Unobserved, assumed: float) -> tuple[float, float]:
    """Return the most by which the missing could be worse, and then the negative of better.

    That is up to certainty, or else the outcome's observed range.
    """
    if part.outcome.is_share:
        return (assumed, assumed - 1) if part.sign > 0 else (1 - assumed, -assumed)
    span = float(np.nanmax(part.outcome.recorded) - np.nanmin(part.outcome.recorded))
    return span, -span


def _slopes(
    scorer: Scorer, rows: Array, policies: Sequence[Policy], factor: float
) -> list[Estimate]:
    """Return what adding ``factor`` to some rows' outcomes adds to each policy's estimate.

    That is the policy's own estimate of the share of such rows. Its sampling error counts, but the
    weights of the rows stay those of the first estimate.
    """
    indicator = Outcome(1.0 * rows, "missing")
    indicator.is_risk = False  # A linear model, so that the estimate is linear in the shift.
    shares, slopes = scorer.measuring(indicator), []
    for policy in policies:
        found = shares.estimate(replace(policy, pairing=0.0, final=None)).before_cost()
        terms = found.terms
        own = ErrorTerms(terms.trial, terms.target, through_shares=terms.through_shares)
        slopes.append(factor * replace(found, terms=own))
    return slopes


def _tipping(
    scorer: Scorer,
    policies: Sequence[Policy],
    estimates: Sequence[Estimate],
    judge: Judge,
    rows: Array,
    factor: float,
    rooms: Sequence[float],
) -> tuple[float, str]:
    """Return the least shift that changes the verdict, and to what; NaN and "" if none does."""
    slopes = _slopes(scorer, rows, policies, factor)

    def at(shift: float) -> str:
        return judge([each + shift * slope for each, slope in zip(estimates, slopes, strict=True)])

    first, low = judge(estimates), 0.0
    for high in rooms:
        if (then := at(high)) != first:
            break
    else:
        return math.nan, ""
    for _ in range(_HALVINGS):
        if (found := at(middle := (low + high) / 2)) == first:
            low = middle
        else:
            high, then = middle, found
    return high, then
