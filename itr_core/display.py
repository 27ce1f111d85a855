"""`Summary`: text that reads well in a terminal and as HTML in a notebook."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd


def number(value: float) -> str:
    """Show four significant digits, without an exponent for ordinary sizes."""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def decimal(value: float, digits: int = 4) -> str:
    """Show some significant digits, and never an exponent."""
    if abs(value) >= 10**digits:
        return f"{value:,.0f}"
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


@dataclass(frozen=True)
class Scale:
    """How to write an outcome: a share as a percentage, and as finely as ``error`` warrants."""

    share: bool
    error: float

    def _digits(self, value: float) -> str:
        factor = 100 if self.share else 1
        known = np.isfinite(self.error) and self.error > 1e-12 * abs(value) and self.error > 0
        if not known:
            return decimal(factor * value)
        places = max(1 - int(np.floor(np.log10(factor * self.error))), 0)
        return f"{round(factor * value, places) + 0.0:,.{places}f}"

    def value(self, value: float) -> str:
        """Write a mean outcome."""
        return self._digits(value) + "%" * self.share

    def gain(self, gain: float) -> str:
        """Write a difference between mean outcomes."""
        return self._digits(gain) + " percentage points" * self.share

    def estimate(self, value: float, low: float, high: float, *, gain: bool = False) -> str:
        """Write an estimate and its interval, for a table."""
        write = self._digits if gain else self.value
        return f"{write(value)} ({write(low)} to {write(high)})"

    def sentence(self, value: float, low: float, high: float, *, gain: bool = False) -> str:
        """Write an estimate and its 95% interval, for a sentence."""
        first, write = (self.gain, self._digits) if gain else (self.value, self.value)
        return f"{first(value)} (95% interval {write(low)} to {write(high)})"


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, labelled facts, tables and warnings; ``lead`` and ``opening`` precede the facts."""

    title: str
    facts: Mapping[str, str] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    lead: str = ""
    opening: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    def __repr__(self) -> str:
        def tables(named: Mapping[str, pd.DataFrame]) -> list[str]:
            return [
                f"{name}\n{table.to_string(float_format=number, na_rep='-', index_names=False)}"
                for name, table in named.items()
            ]

        width = max(map(len, self.facts), default=0) + 2
        facts = "\n".join(wrap(text, name.ljust(width)) for name, text in self.facts.items())
        blocks = [wrap(self.lead), *tables(self.opening), facts, *tables(self.tables)]
        if self.warnings:
            blocks.append("\n".join(["Warnings", *(wrap(text, "- ") for text in self.warnings)]))
        return f"{self.title}\n{'=' * len(self.title)}\n" + "\n\n".join(filter(None, blocks))

    def __contains__(self, text: str) -> bool:
        return text in repr(self)

    def _repr_html_(self) -> str:
        def tables(named: Mapping[str, pd.DataFrame]) -> str:
            return "".join(
                f"<h4>{escape(name)}</h4>"
                + table.to_html(float_format=number, na_rep="-", border=0, index_names=False)
                for name, table in named.items()
            )

        left = 'style="text-align:left;white-space:pre-wrap"'
        rows = "".join(
            f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
            for name, text in self.facts.items()
        )
        lead = f"<p>{escape(self.lead)}</p>" if self.lead else ""
        page = f"<h3>{escape(self.title)}</h3>{lead}{tables(self.opening)}<table>{rows}</table>"
        items = "".join(f"<li>{escape(text)}</li>" for text in self.warnings)
        return page + tables(self.tables) + (items and f"<h4>Warnings</h4><ul>{items}</ul>")


class Summarized:
    """Base of results that display as their summary."""

    def summary(self) -> Summary:
        """Return a summary for a terminal or a notebook."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def wrap(text: str, head: str = "") -> str:
    """Fill each line of a text to the terminal's width, indented to the right of ``head``."""
    pad = " " * len(head)
    return "\n".join(
        textwrap.fill(
            line,
            96,
            initial_indent=pad if k else head,
            subsequent_indent=pad,
            break_on_hyphens=False,
        )
        for k, line in enumerate(text.split("\n"))
    )


def joined(names: Sequence[str], word: str = "and") -> str:
    """List some names in a sentence."""
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def p_words(p_value: float, name: str = "") -> str:
    """Write a p-value as journals do, after any name for it."""
    if np.isnan(p_value):
        return "–"
    if p_value < 0.001:
        return f"{name} < 0.001".lstrip()
    places = 3 if p_value < 0.1 else 2
    return f"{name} = " * bool(name) + f"{p_value:.{places}f}"


def span(estimate: pd.Series | tuple[float, float]) -> str:
    """Spell an interval."""
    low, high = estimate if isinstance(estimate, tuple) else estimate[["low", "high"]]
    return f"{number(low)} to {number(high)}"
