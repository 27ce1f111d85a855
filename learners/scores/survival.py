"""`Survival`: a censored time, turned into a doubly robust number per row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from itr_core.checks import Array, check_choice, check_number, read_numbers, reject_rows
from itr_core.data.outcome import Outcome
from itr_core.display import decimal
from itr_core.errors import EffectiveSizeWarning, warn
from itr_core.frames import as_pandas
from itr_core.message import option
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

    Examples
    --------
    >>> Survival([3, 5, 9], [1, 0, 1], horizon=6)
    Survival(3 rows, 1 events; the mean event-free time up to 6)
    """

    is_event_free = True

    def __init__(self, time: ArrayLike, event: ArrayLike, horizon: float, measure: str = "rmst"):
        time, event = as_pandas(time), as_pandas(event)
        index = next((c.index for c in (time, event) if isinstance(c, pd.Series)), None)
        times = read_numbers(time, np.size(time), "time")
        reject_rows(times < 0, "time", "negative value(s)", "Correct them.", times)
        status = read_numbers(event, len(times), "event", index)
        remedy = "Say which code is the event, as in status == 2; the others count as censored."
        reject_rows(
            (status != 0) & (status != 1), "event", "value(s) other than 0 and 1", remedy, status
        )
        super().__init__(times, str(getattr(time, "name", None) or "time"), index)
        self.event = status == 1
        self.horizon = check_number(option("horizon"), horizon, 0, strict=True)
        self.measure = check_choice("measure", measure, ["rmst", "probability"])
        self.is_risk, self.is_share = False, measure == "probability"

    @property
    def events(self) -> Array:
        """Which rows had the event by the horizon."""
        return self.event & (self.recorded <= self.horizon)

    @property
    def words(self) -> str:
        """What its mean is called."""
        if self.is_share:
            return f"the share event-free at {self.name} {decimal(self.horizon, 6)}"
        return f"the mean event-free {self.name} up to {decimal(self.horizon, 6)}"

    def rows(self, rows: Array) -> Self:
        """Keep some rows."""
        part = super().rows(rows)
        part.event = self.event[rows]
        return part

    def check(self, arm: Array, names: Sequence[str]) -> None:
        """Refuse a horizon past an arm's follow-up, and warn where little of that is left."""
        horizon, thin = option("horizon", text="horizon") + f" {decimal(self.horizon, 6)}", []
        if self.horizon > self.recorded.max():
            self._refuse("the trial", self.recorded.max())
        for k, name in enumerate(names):
            part = self.rows(arm == k)
            time, longest = part.recorded, part.recorded.max()
            if longest < self.horizon and not part.event[time == longest].all():
                self._refuse(name, longest)
            hazard = part.hazards(np.zeros((len(time), 0)))[1]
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

    def hazards(self, design: Array) -> tuple[Hazard, Hazard]:
        """Fit the hazards of the event and of censoring. At a tie, events leave first."""
        time, events = np.minimum(self.recorded, self.horizon), self.events
        order = 2 * np.unique(time, return_inverse=True)[1] + ~events
        lost = ~self.event & (time < self.horizon)
        return fit_hazard(time, order, events, design), fit_hazard(time, order, lost, design)

    def numbers(self, arm: Array, adjusters: Callable[[], Array]) -> Array:
        """Return the pseudo-outcomes, from models fitted in each arm."""
        design, numbers = adjusters(), np.empty(len(arm))
        for rows in (arm == k for k in np.unique(arm)):
            part = self.rows(rows)
            numbers[rows] = _pseudo_outcomes(part, *part.hazards(design[rows]))
        return numbers

    def __repr__(self) -> str:
        return f"Survival({len(self.recorded)} rows, {self.events.sum()} events; {self.words})"


def _pseudo_outcomes(data: Survival, event: Hazard, lost: Hazard) -> Array:
    """Return ``V / C(U-)  -  the integral before U of M(t) d(1 / C(t))``.

    ``U`` is the time cut at the horizon, ``C`` the chance of still being followed, and ``M(t)``
    the outcome expected of a row that passes ``t``. ``V`` is the outcome, or ``M(U)`` if the row
    was censored. ``M`` is held constant between knots, so the work is linear in the rows.
    """
    horizon, time = data.horizon, np.minimum(data.recorded, data.horizon)
    seen = 1.0 * ~data.events if data.is_share else time
    if not len(lost.times):
        return seen
    kinds, kind = np.unique(event.risk + 1j * lost.risk, return_inverse=True)
    knots = np.unique(np.r_[0, event.times[event.times < horizon]])
    exact = len(kinds) == 1 or len(kinds) * len(knots) <= _EXACT_CELLS or len(knots) <= _KNOTS
    if not exact:
        knots = np.unique(np.quantile(knots, np.arange(_KNOTS) / _KNOTS))
    place = np.searchsorted(knots, time, side="right") - 1
    censored, numbers = ~data.event & (time < horizon), np.empty(len(time))
    for start in range(0, len(kinds), _BLOCK):
        block, rows = kinds[start : start + _BLOCK, None], (kind >= start) & (kind < start + _BLOCK)
        expected = _expected(data, event, block.real, knots, exact)
        inverse = 1 / survival(block.imag, lost.up_to(knots, inclusive=False))
        steps = expected[:, :-1] * np.diff(inverse, axis=1)
        before = np.c_[np.zeros(len(block)), np.cumsum(steps, axis=1)]
        at = kind[rows] - start, place[rows]
        own = 1 / survival(lost.risk[rows], lost.up_to(time[rows], inclusive=False))
        value = np.where(censored[rows], expected[at], seen[rows])
        numbers[rows] = value * own - before[at] - expected[at] * (own - inverse[at])
    return numbers


def _expected(data: Survival, event: Hazard, risk: Array, knots: Array, exact: bool) -> Array:
    """Return ``M`` on each stretch between knots, for each hazard ratio in a column."""
    edges = np.r_[knots, data.horizon]
    alive = survival(risk, event.up_to(edges))
    if data.is_share:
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
