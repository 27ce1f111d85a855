"""`Survival`: a censored time, turned into a doubly robust number per row."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from itr_core.checks import Array, check_choice, check_number, read_numbers, reject_rows
from itr_core.data.outcome import Adjusters, Outcome, OutcomePart, labels_of
from itr_core.display import decimal
from itr_core.errors import EffectiveSizeWarning, InputWarning, warn
from itr_core.frames import as_pandas
from itr_core.message import option
from learners.scores.censoring import suggests_censored
from learners.scores.competing import expected_loss
from learners.scores.hazards import Hazard, fit_hazard, survival

_THIN = 0.2  # Below this chance of still being followed, a few rows stand for many.
_EXACT_CELLS = 50_000  # Distinct rows by times, up to which every time is a knot.
_KNOTS = 48
_BLOCK = 4096


class Survival(Outcome):
    """A time to an event, which some rows were not followed long enough to show.

    Each row is replaced by a pseudo-outcome whose mean, given covariates and arm, is the
    ``measure``. That holds if either the Cox model of the event or that of censoring is right.
    Without covariates, the arms' means are Kaplan and Meier's. Longer is better, unless
    ``lower_is_better``.

    Parameters
    ----------
    time : array of shape (n,)
        The time of the event, or of the end of follow-up.
    event : array of shape (n,)
        1 or true if the event was seen, and 0 or false if the row was censored.
    horizon : float
        The time up to which arms are compared, in the units of ``time``.
    measure : {"rmst", "probability"}, default "rmst"
        The mean time without the event up to the horizon, or the chance of passing it without.
    competing : array of shape (n,), optional
        1 or true where another cause ended the time, so that the event could no longer happen.
        Such a row is fully observed, without the event. The measure is then the horizon less the
        time lost to the event, or 1 less its cumulative incidence, as Aalen and Johansen's without
        covariates. An analysis shows all-cause survival beside it or, if the event is a good one
        (``lower_is_better``), the competing event.

    Examples
    --------
    >>> Survival([3, 5, 9], [1, 0, 1], horizon=6)
    Survival(3 rows, 1 events; the mean event-free time up to 6)
    """

    is_event_free, is_direct = True, False

    def __init__(
        self,
        time: ArrayLike,
        event: ArrayLike,
        horizon: float,
        measure: str = "rmst",
        *,
        competing: ArrayLike | None = None,
    ):
        time, event, competing = map(as_pandas, (time, event, competing))
        index = labels_of(time, event, competing)
        times = read_numbers(time, np.size(time), "time")
        reject_rows(times < 0, "time", "negative value(s)", "Correct them.", times)
        super().__init__(times, str(getattr(time, "name", None) or "time"), index)
        remedy = (
            "Say which code is the event, as in status == 2. The others count as censored, unless "
            "competing= marks them as another cause."
        )
        self.event = self._read_flags(event, "event", remedy)
        if suggests_censored(name := getattr(event, "name", "")):
            warn(
                f"event is the column {name!r}, whose name suggests censoring, but its "
                f"{self.event.sum():,} row(s) with 1 or true count as events. If they were "
                "censored, pass column == 0. Once the direction is right, .rename('event') ends "
                "this warning.",
                InputWarning,
            )
        self.has_competing, self.competing = competing is not None, np.zeros(len(times), bool)
        if competing is not None:
            remedy = "Say which codes are the other causes, as in status == 1."
            self.competing = self._read_flags(competing, "competing", remedy)
            remedy = "Mark only the cause that came first."
            reject_rows(self.event & self.competing, "competing", "row(s) with the event", remedy)
        self.horizon = check_number(option("horizon"), horizon, 0, strict=True)
        self.measure = check_choice("measure", measure, ["rmst", "probability"])
        self.is_risk, self.is_share = False, measure == "probability"

    def _read_flags(self, values: ArrayLike, what: str, remedy: str) -> Array:
        flags = read_numbers(values, len(self.recorded), what, self.index)
        reject_rows((flags != 0) & (flags != 1), what, "value(s) other than 0 and 1", remedy, flags)
        return flags == 1

    @property
    def events(self) -> Array:
        """Which rows had the event by the horizon."""
        return self.event & (self.recorded <= self.horizon)

    @property
    def counts(self) -> dict[str, Array]:
        """The rows with the event by the horizon, and those with a competing one."""
        others = {"competing": self.competing & (self.recorded <= self.horizon)}
        return super().counts | (others if self.has_competing else {})

    def tally(self, arm: Array, names: Sequence[str]) -> list[str]:
        """Count each arm's events and censored rows, in all and up to the horizon."""
        lines, horizon = [], f"{self.name} {decimal(self.horizon, 6)}"
        for k, name in enumerate(names):
            part = self.rows(arm == k)
            others = f", {part.competing.sum():,} a competing one," * self.has_competing
            lines.append(
                f"In {name}, {part.event.sum():,} of {len(part.event):,} had the event{others} and "
                f"{np.sum(~(part.event | part.competing)):,} were censored. By {horizon}: "
                f"{part.events.sum():,} with the event, {part.censored.sum():,} censored."
            )
        return lines

    @property
    def censored(self) -> Array:
        """Which rows were lost before the horizon."""
        return ~(self.event | self.competing) & (self.recorded < self.horizon)

    @property
    def known(self) -> Array:
        """Which rows were followed to an event or to the horizon."""
        return ~self.censored

    @property
    def ceiling(self) -> float:
        """The measure of someone who never has the event."""
        return 1.0 if self.is_share else self.horizon

    @property
    def words(self) -> str:
        """What its mean is called."""
        horizon = decimal(self.horizon, 6)
        if self.has_competing and self.sign < 0:
            if self.is_share:
                return f"the share without the event at {self.name} {horizon}"
            return f"the mean {self.name} to the event ({horizon} if later or never)"
        if self.has_competing and self.is_share:
            return f"the share spared the event at {self.name} {horizon}"
        if self.has_competing:
            return f"the mean {self.name} up to {horizon} not lost to the event"
        if self.is_share:
            return f"the share event-free at {self.name} {horizon}"
        return f"the mean event-free {self.name} up to {horizon}"

    @property
    def estimand(self) -> tuple[object, ...]:
        """What must be the same for another outcome's mean to be comparable."""
        return self.measure, self.horizon, self.has_competing

    @property
    def methods(self) -> list[tuple[str, tuple[str, ...]]]:
        """How censoring and any competing events are allowed for."""
        causes = "each cause" if self.has_competing else "the event"
        censoring = (
            "Censored times were replaced by doubly robust pseudo-outcomes, from Cox models of "
            f"{causes} and of censoring in each arm"
        )
        competing = (
            "Someone with a competing event counted as never having the event, so the estimand "
            "follows from its cumulative incidence"
        )
        return [(censoring, ("censoring",)), *[(competing, ("competing",))] * self.has_competing]

    @property
    def parts(self) -> dict[str, OutcomePart]:
        """With competing events: the cause's own incidence, and what could tell against it."""
        if not self.has_competing:
            return {}
        cause, other = (
            self._loss("the event")._replace(outcome=None, sign=-self.sign),
            copy.copy(self),
        )
        if self.sign < 0:  # Going without a good event, such as discharge, is no survival.
            other.event, other.competing, other.sign = self.competing, self.event, 1
            part = other._loss("the competing event")  # noqa: SLF001
            part = part._replace(guards="cause", brief="the competing event")
            return {"cause": cause, "competing": part}
        other.event, other.competing = self.event | self.competing, self.competing & False
        other.has_competing, brief = False, "all-cause survival"
        when = f"at {self.name}" if self.is_share else f"in {self.name} up to"
        words = f"{brief} {when} {decimal(self.horizon, 6)}"
        return {"cause": cause, "all_causes": OutcomePart(other, words, 1, None, "cause", brief)}

    def as_harm(self) -> OutcomePart:
        """Return the event's cumulative incidence, or the time lost to it."""
        return self._loss("the harm")

    def _loss(self, event: str) -> OutcomePart:
        horizon, spent = decimal(self.horizon, 6), "lost to" if self.sign > 0 else "after"
        words = (
            f"the cumulative incidence of {event} at {self.name} {horizon}"
            if self.is_share
            else f"the mean {self.name} {spent} {event} up to {horizon}"
        )
        return OutcomePart(self, words, -1, self.ceiling)

    def rows(self, rows: Array) -> Self:
        """Keep some rows."""
        part = super().rows(rows)
        part.event, part.competing = self.event[rows], self.competing[rows]
        return part

    def check(self, arm: Array, names: Sequence[str], adjusters: Adjusters) -> None:
        """Refuse a horizon past an arm's follow-up, and warn where little of that is left."""
        horizon, thin = option("horizon", text="horizon") + f" {decimal(self.horizon, 6)}", []
        if self.horizon > self.recorded.max():
            self._refuse("all the rows", self.recorded.max())
        for k, name in enumerate(names):
            part = self.rows(arm == k)
            time, longest = part.recorded, part.recorded.max()
            if longest < self.horizon and part.censored[time == longest].any():
                self._refuse(name, longest)
            hazard = part.hazards(np.zeros((len(time), 0)))[-1]
            if (followed := np.exp(-hazard.cumulative[-1])) < _THIN:
                thin.append(f"{followed:.0%} on {name} ({np.sum(time >= self.horizon)} rows)")
        if not self.events.any():
            raise ValueError(
                "No row has the event by the "
                + horizon
                + ". Check the event's code, or look further."
            )
        if thin:
            warn(
                "Little follow-up is left at the " + horizon + f": {', '.join(thin)}. A few rows "
                "stand for many, so an earlier horizon is safer.",
                EffectiveSizeWarning,
            )

    def _refuse(self, where: str, longest: float) -> None:
        raise ValueError(
            option("horizon", self.horizon, text=f"horizon={self.horizon:g}")
            + f" lies beyond the follow-up of {where}, which ends at "
            f"{self.name} {longest:g}. Choose one up to that, in the same units."
        )

    def hazards(self, design: Array) -> list[Hazard]:
        """Fit those of the event, any competing one, and censoring, which leave in that order."""
        time, events = np.minimum(self.recorded, self.horizon), self.events
        others = self.competing & (self.recorded <= self.horizon)
        order = 3 * np.unique(time, return_inverse=True)[1] + 2 * ~events - others
        ends = [events, *[others] * bool(others.any()), self.censored]
        return [fit_hazard(time, order, ended, design) for ended in ends]

    def numbers(self, arm: Array, adjusters: Adjusters) -> Array:
        """Return the pseudo-outcomes, from models fitted in each arm."""
        design, numbers = adjusters(), np.empty(len(arm))
        for rows in (arm == k for k in np.unique(arm)):
            part = self.rows(rows)
            *causes, lost = part.hazards(design[rows])
            numbers[rows] = _pseudo_outcomes(part, causes, lost)
        return numbers

    def __repr__(self) -> str:
        return f"Survival({len(self.recorded)} rows, {self.events.sum()} events; {self.words})"


def _pseudo_outcomes(data: Survival, causes: Sequence[Hazard], lost: Hazard) -> Array:
    """Return ``V / C(U-)  -  the integral before U of M(t) d(1 / C(t))``.

    ``U`` is the time cut at the horizon, ``C`` the chance of still being followed, and ``M(t)``
    the outcome expected of a row that passes ``t``. ``V`` is the outcome, or ``M(U)`` if the row
    was censored. ``M`` is held constant between knots, so the work is linear in the rows.
    """
    horizon, time = data.horizon, np.minimum(data.recorded, data.horizon)
    seen = 1.0 * ~data.events if data.is_share else np.where(data.competing, horizon, time)
    if not len(lost.times):
        return seen
    risks = causes[0].risk
    for other in causes[1:]:  # Number the distinct pairs.
        risks = np.unique(risks + 1j * other.risk, return_inverse=True)[1]
    _, kinds, kind = np.unique(risks + 1j * lost.risk, return_index=True, return_inverse=True)
    knots = np.unique(np.concatenate([[0], *(c.times[c.times < horizon] for c in causes)]))
    exact = len(kinds) == 1 or len(kinds) * len(knots) <= _EXACT_CELLS or len(knots) <= _KNOTS
    if not exact:
        knots = np.unique(np.quantile(knots, np.arange(_KNOTS) / _KNOTS))
    place = np.searchsorted(knots, time, side="right") - 1
    censored, numbers = data.censored, np.empty(len(time))
    for start in range(0, len(kinds), _BLOCK):
        block, rows = kinds[start : start + _BLOCK, None], (kind >= start) & (kind < start + _BLOCK)
        expected = _expected(data, causes, block, knots, exact)
        inverse = 1 / survival(lost.risk[block], lost.up_to(knots, inclusive=False))
        steps = expected[:, :-1] * np.diff(inverse, axis=1)
        before = np.c_[np.zeros(len(block)), np.cumsum(steps, axis=1)]
        at = kind[rows] - start, place[rows]
        own = 1 / survival(lost.risk[rows], lost.up_to(time[rows], inclusive=False))
        value = np.where(censored[rows], expected[at], seen[rows])
        numbers[rows] = value * own - before[at] - expected[at] * (own - inverse[at])
    return numbers


def _expected(
    data: Survival, causes: Sequence[Hazard], rows: Array, knots: Array, exact: bool
) -> Array:
    """Return ``M`` on each stretch between knots, for each of some rows in a column."""
    edges, event = np.r_[knots, data.horizon], causes[0]
    alive = survival(risk := event.risk[rows], event.up_to(edges))
    if len(causes) > 1:
        both, risks = (event, causes[1]), (risk, causes[1].risk[rows])
        at_edges = data.ceiling - expected_loss(both, risks, edges, not data.is_share, exact)
    elif data.is_share:
        at_edges = alive[:, -1:] / alive
    else:
        fine = np.union1d(edges, event.times)
        area = np.r_[0, np.cumsum(event.up_to(fine[:-1]) * np.diff(fine))]
        mean = (
            event.up_to(knots) if exact else np.diff(np.interp(edges, fine, area)) / np.diff(edges)
        )
        lived = np.c_[survival(risk, mean) * np.diff(edges), np.zeros(len(risk))]
        at_edges = edges + np.cumsum(lived[:, ::-1], axis=1)[:, ::-1] / alive
    return at_edges[:, :-1] if exact else (at_edges[:, :-1] + at_edges[:, 1:]) / 2
