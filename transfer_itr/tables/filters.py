"""Choosing rows by comparisons, such as ``etype == 2 and site in a,b``. Nothing is run as code."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from itr_core.display import joined
from itr_core.errors import InputWarning, listing, warn
from transfer_itr.flow import Stage
from transfer_itr.tables.codes import code_key, has_numerals
from transfer_itr.tables.guards import with_na_as_level
from transfer_itr.tables.layout import tidy
from transfer_itr.tables.numbers import could_be_number, is_long_integer, to_number
from transfer_itr.tables.sheet import Sheet
from transfer_itr.tables.values import CORRECT_IT, Cells, level_key

_TOKEN = re.compile(
    r"""\s*(?:"([^"]*)"|'([^']*)'|`([^`]*)`|([=!<>]=|[=<>(),]|&&?|\|\|?)|([^\s=!<>(),&|"`]+))"""
)
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_WORDS = {"&": "and", "&&": "and", "|": "or", "||": "or", "=": "=="}
_SYNTAX = {"and", "or", "not", "is", "in", "==", "!=", "(", ")", ",", *_ORDERS}
_IF_LABELS = " If the values are labels, put the one that is meant in quotes."
_DEEPEST = 50  # Brackets and "not", one inside another.
_EXAMPLE = "Write comparisons such as: etype == 2 and age >= 50; trt is missing; site in a,b."


class _Token(NamedTuple):
    text: str
    syntax: str | None
    start: int


@dataclass(frozen=True)
class Condition:
    """A comparison of a ``column`` with ``values``, or "and", "or" or "not" of some ``parts``."""

    kind: str
    text: str
    column: str = ""
    values: tuple[str, ...] = ()
    parts: tuple[Condition, ...] = ()
    is_quoted: bool = False

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return [name for part in self.parts for name in part.columns] or [self.column]

    @property
    def excludes(self) -> bool:
        """Whether it rules values out, so that its writer may not have had a blank in mind."""
        return self.kind in ("not", *_ORDERS) or any(part.excludes for part in self.parts)

    def holds(self, sheet: Sheet, decimal: str | None) -> pd.Series:
        """Return true or false for each row, or unknown where it compares a missing value."""
        if self.parts:
            results = [part.holds(sheet, decimal) for part in self.parts]
            return (
                ~results[0]
                if self.kind == "not"
                else reduce(operator.and_ if self.kind == "and" else operator.or_, results)
            )
        cells = Cells(sheet, self.column, decimal, levels=self.values)
        cells = cells if "NA" in self.values else with_na_as_level(cells, False)
        numeric = all(to_number(value, ".") is not None for value in self.values)
        if self.kind in _ORDERS and not numeric:
            raise ValueError(
                f"In {self.text!r}, {self.values[0]!r} is not a number. Use == or in for labels."
            )
        as_number = numeric and self.kind == "in" and not any(map(is_long_integer, self.values))
        # In quotes, "250.10" is a code such as a diagnosis's, if the file spells it so.
        is_text = self.is_quoted and not set(self.values).isdisjoint(cells.typed)
        if self.kind in _ORDERS or (as_number and not is_text and cells.is_numeric()):
            # Codes are compared as the numbers that they are, whatever their labels say.
            remedy = CORRECT_IT + _IF_LABELS * as_number
            numbers = cells.strictly(cells.numbers(False if cells.labels else None), remedy)
            if cells.coded or has_numerals(cells.labels):
                cells.warn_of_labels()
            wanted: list[Any] = [to_number(value, ".") for value in self.values]
            self._check_within_codes(cells, wanted[0])
            found = (
                _ORDERS[self.kind](numbers, wanted[0])
                if self.kind in _ORDERS
                else numbers.isin(wanted)
            )
            if as_number:
                self._check_spellings(sheet.rows(found), decimal)
            return found.astype("boolean").mask(numbers.isna())
        gaps = np.array(
            [c is None or (c in cells.coded and cells.is_numeric()) for c in cells.distinct]
        )[cells.codes]
        if self.kind == "missing":
            return pd.Series(gaps, sheet.cells.index, "boolean")
        return pd.Series(
            cells.matches(self.values, repr(self.text)), sheet.cells.index, "boolean"
        ).mask(gaps)

    def _check_within_codes(self, cells: Cells, bound: float) -> None:
        """Refuse a bound that must be meant for labels such as "30-44", and not for their codes."""
        if self.kind not in _ORDERS or not cells.labels or cells.is_numeric():
            return
        if bound in cells.labels:
            return
        own = {k: text for k, text in cells.labels.items() if k not in cells.coded}
        codes = [code for code in own if isinstance(code, float | int)]
        has_digits = any(re.search(r"\d", text) for text in own.values())
        if codes and has_digits and not min(codes) - 1 <= bound <= max(codes) + 1:
            raise ValueError(
                f"{self.text!r} compares the codes of {cells.name!r}, which run from "
                f"{min(codes):g} to {max(codes):g}. Compare a code, or list labels with 'in': "
                f"{listing(own.values())}."
            )

    def _check_spellings(self, kept: Sheet, decimal: str | None) -> None:
        """Point out cells such as 250.1 and 250.10, which are one number but may be two codes."""
        cells, seen = Cells(kept, self.column, decimal), dict[Any, str]()
        for text in (tidy(c) for c in cells.present if isinstance(c, str) and could_be_number(c)):
            if level_key(first := seen.setdefault(code_key(text), text)) != level_key(text):
                warn(
                    f"{kept.name}: {self.text!r} takes {first!r} and {text!r} as one number."
                    + _IF_LABELS,
                    InputWarning,
                )


def choose_rows(
    sheet: Sheet, condition: Condition | None, decimal: str | None
) -> tuple[Sheet, list[Stage]]:
    """Return the rows that meet a condition, and how many each of its steps leaves.

    A comparison with a missing value is not met, and such rows are counted apart.
    """
    stages: list[Stage] = []
    for step in (
        () if condition is None else condition.parts if condition.kind == "and" else [condition]
    ):
        holds = step.holds(sheet, decimal)
        if (unknown := holds.isna().to_numpy()).any():
            why = _why_unknown(step, sheet.rows(unknown), decimal)
            kept = f"after leaving out {unknown.sum():,} in which {why}"
            stages.append(Stage(len(sheet) - int(unknown.sum()), kept, why))
        sheet = sheet.rows(holds.fillna(False).to_numpy(bool))
        stages.append(Stage(len(sheet), f"with {step.text}", f"does not meet {step.text}"))
        if not len(sheet):
            raise ValueError(
                f"No row of {sheet.name} is left: {', '.join(map(str, stages))}. Check the "
                "condition."
            )
    return sheet, stages


def gaps_in(condition: Condition, rows: Sheet, decimal: str | None) -> list[tuple[str, str]]:
    """Return the columns that leave a condition undecided in some rows, each with a test for that.

    A level such as "Unknown" is not missing, but has no place in an order.
    """
    gaps, names = [], list(dict.fromkeys(condition.columns))
    for name in names:
        if Condition("missing", "", name).holds(rows, decimal).any():
            gaps.append((name, "is missing"))
        elif not (cells := Cells(rows, name, decimal)).is_numeric():
            gaps += [(name, f'== "{cells.labels[code]}"') for code in cells.coded]
    return gaps or [(name, "is missing") for name in names]


def _why_unknown(step: Condition, rows: Sheet, decimal: str | None) -> str:
    """Name the columns that these rows lack, and warn if losing them may be a surprise."""
    gaps = gaps_in(step, rows, decimal)
    why = f"{joined(list(dict.fromkeys(name for name, _ in gaps)), 'or')} is missing"
    if step.excludes:
        keep = " or ".join(f"{_quoted(name)} {test}" for name, test in gaps)
        warn(
            f"{rows.name}: {step.text!r} also leaves out {len(rows):,} row(s) in which {why}: "
            f"{listing(rows.cells.index.tolist(), 5)}. To keep them, write "
            f"({step.text} or {keep}).",
            InputWarning,
        )
    return why


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w.]+", name) and name.lower() not in _SYNTAX else f"`{name}`"


def parse_condition(text: str | None, flag: str) -> Condition | None:
    """Read a condition, or say where it goes wrong."""
    if text is None:
        return None
    try:
        return _Parser(text.strip()).whole()
    except ValueError as error:
        raise ValueError(f"{flag} {text!r} cannot be read: {error}. {_EXAMPLE}") from None


class _Parser:
    def __init__(self, text: str):
        self._text, self._depth, place = text, 0, 0
        self._tokens: list[_Token] = []
        while place < len(text):
            if not (match := _TOKEN.match(text, place)):
                raise ValueError(f"{text[place:].strip()!r} is not understood")
            word = match[match.lastindex or 0]
            plain = _WORDS.get(word, word.lower()) if (match.lastindex or 0) > 3 else None
            self._tokens.append(_Token(word, plain if plain in _SYNTAX else None, place))
            place = match.end()
        self._tokens = [_Token("the end", "end", len(text)), *self._tokens[::-1]]

    def _take(self, *syntax: str) -> str | None:
        return self._tokens.pop().syntax if self._tokens[-1].syntax in syntax else None

    def _expected(self, what: str) -> ValueError:
        return ValueError(f"{what} is expected at {self._tokens[-1].text!r}")

    def _words(self, what: str) -> str:
        words = []
        while self._tokens[-1].syntax is None:
            words.append(self._tokens.pop().text)
        if not words:
            raise self._expected(what)
        return " ".join(words)

    def _since(self, start: int) -> str:
        return self._text[start : self._tokens[-1].start].strip()

    def whole(self) -> Condition:
        condition = self._joined("or")
        if not self._take("end"):
            raise self._expected("'and' or 'or'")
        return condition

    def _joined(self, word: str) -> Condition:
        start = self._tokens[-1].start
        part = self._one if word == "and" else partial(self._joined, "and")
        parts = [part()]
        while self._take(word):
            parts.append(part())
        return (
            parts[0] if len(parts) == 1 else Condition(word, self._since(start), parts=tuple(parts))
        )

    def _nested(self, read: Callable[[], Condition]) -> Condition:
        if self._depth >= _DEEPEST:
            raise ValueError(f"it is nested over {_DEEPEST} deep")
        self._depth += 1
        inner = read()
        self._depth -= 1
        return inner

    def _one(self) -> Condition:
        start = self._tokens[-1].start
        if self._take("not"):
            inner = self._nested(self._one)
            return Condition("not", self._since(start), parts=(inner,))
        if self._take("("):
            inner = self._nested(partial(self._joined, "or"))
            if not self._take(")"):
                raise self._expected("')'")
            return inner
        column, values = self._words("a column"), []
        kind = self._take("is", "in", "not", "==", "!=", *_ORDERS)
        negated = kind in ("not", "!=") or bool(kind == "is" and self._take("not"))
        if kind is None or (kind == "not" and not self._take("in")):
            raise self._expected("a comparison")
        if kind == "is":
            if self._words("'missing'").lower() != "missing":
                raise ValueError("only 'missing' can follow 'is'")
        else:
            several = kind in ("in", "not")
            bracket = several and self._take("(")
            values.append(self._words("a value"))
            while several and self._take(","):
                values.append(self._words("a value"))
            if bracket and not self._take(")"):
                raise self._expected("')'")
        kind = "missing" if kind == "is" else kind if kind in _ORDERS else "in"
        text = self._since(start)
        if "" in values:
            raise ValueError(
                f"for an empty cell, write {_quoted(column)} is {'not ' * negated}missing"
            )
        is_quoted = all(f'"{value}"' in text or f"'{value}'" in text for value in values)
        inner = Condition(kind, text, column, tuple(values), is_quoted=is_quoted)
        return Condition("not", inner.text, parts=(inner,)) if negated else inner
