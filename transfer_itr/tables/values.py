"""Turning a column of cells into numbers or labels, and saying where that fails."""

from __future__ import annotations

import datetime
import math
import re
import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from itr_core.checks import Array
from itr_core.data.columns import label
from itr_core.decimals import without_widening
from itr_core.errors import InputWarning, listing, recording, suggestion, warn
from transfer_itr.lists import recode_flag
from transfer_itr.tables.cells import DistinctCells, quoted
from transfer_itr.tables.codes import code_key, is_code
from transfer_itr.tables.layout import fold, tidy
from transfer_itr.tables.numbers import (
    are_crossed,
    could_be_number,
    fault,
    to_number,
    truth,
)


@dataclass(frozen=True)
class Parsed:
    """A column's values, NaN where missing or unreadable, and why each bad row is bad."""

    values: pd.Series
    problems: pd.Series


class Cells(DistinctCells):
    """One column of a sheet, to be read as numbers or as labels."""

    @cached_property
    def coded(self) -> list[Any]:
        """The labelled values that stand for a missing one, if the column is read as numbers."""
        if not self.labels:
            return []
        plain = [c for c in self.present if c not in self.labels and isinstance(c, float | int)]
        span = self._span or ((min(plain), max(plain)) if plain else None)
        return [c for c in self.present if c in self.labels and is_code(c, self.labels, span)]

    @property
    def missing_codes(self) -> list[str]:
        """What the file or a flag declares to be missing, but for Stata's and SAS's own marks."""
        codes = {
            label(cell) for cell in (*self._absent, *(self.coded if self.is_numeric() else ()))
        }
        return sorted(code for code in codes if not re.fullmatch(r"\.[a-z_]", code, re.IGNORECASE))

    def warn_of_labels(self) -> None:
        """Say how each labelled value counts, in a column that is read as numbers."""
        if not self.labels:
            return
        kept = [c for c in self.present if c in self.labels and c not in self.coded]
        if self.coded:
            code = self.coded[0]
            warn(
                f"{self.where(code)}: {self._with_labels(self.coded)} has a label among plain "
                "numbers, and is read as missing. If it is a measurement, add "
                f"{recode_flag(self.name, {label(code): label(code)})}; if all are codes, use "
                "--categorical.",
                InputWarning,
            )
        if kept and not set(self.present) - set(self.coded) <= {0, 1} and not self.is_yes_no:
            flag = shlex.quote(f"{self.name}:{label(kept[-1])}")
            warn(
                f"{self.where(kept[0])}: {self._with_labels(kept)} has a label, and is read as a "
                f"number. If one means missing, say so, as in --missing-codes {flag}.",
                InputWarning,
            )

    def describe_gaps(self) -> str:
        """Quote what stands for a missing value here, other than an empty cell."""
        marks = [
            t
            for t, d in zip(self.typed, self.distinct, strict=True)
            if d is None and t is not None and tidy(t)
        ]
        marks += self.coded if self.is_numeric() else []
        return self._with_labels(marks)

    def _with_labels(self, cells: list[Any]) -> str:
        return ", ".join(
            quoted(c) + (f" ({self.labels[c]})" if c in self.labels else "") for c in cells[:5]
        )

    @property
    def is_yes_no(self) -> bool:
        """Whether every value is a yes or a no."""
        is_each = all(self._may_be_yes_no(cell) for cell in self.present)
        return is_each and not are_crossed(map(self._labelled, self.present))

    def _may_be_yes_no(self, cell: Any) -> bool:
        word = truth(self._labelled(cell)) is not None
        return word or bool(fault(cell)) or cell in self.coded or self._is_absent(cell)

    def is_numeric(self) -> bool:
        """Tell numbers and yes/no from labels. A mostly numeric column is numeric, with errors."""
        if self.declared:
            return False
        if (self._quick is not None and not self._not_missing) or not self.present:
            return True
        if self.labels and all(cell in self.labels for cell in self.present):
            # Yes and no under other codes, such as 1 and 2, stay labels and keep their codes.
            return all(truth(self.labels[cell]) == cell for cell in self.present)
        if all(truth(cell) is not None or fault(cell) for cell in self.present):
            return not are_crossed(self.present)
        if all(isinstance(cell, float | int) for cell in self.present):
            return True
        counts = np.bincount(self.codes, minlength=len(self.distinct))
        numeric = np.array([could_be_number(cell) for cell in self.distinct])
        words = (
            np.array([cell is not None and not fault(cell) for cell in self.distinct]) & ~numeric
        )
        return bool(counts[numeric].sum() >= counts[words].sum() or numeric.sum() > 10)

    def numbers(self, words: bool | None = None) -> Parsed:
        """Read numbers. With ``words``, yes and no are 1 and 0; by default, if all are such."""
        if (quick := self._plain) is not None:
            codes = [key for key in map(code_key, self._absent) if isinstance(key, float)]
            quick = np.where(np.isin(quick, codes), np.nan, quick)
            column = pd.Series(quick, self._cells.index, name=self.name)
            return Parsed(column, pd.Series([], self._cells.index[:0], object))
        if words is None:
            words = self.is_yes_no and self._is_yes_no_throughout()
        values, problems = [], []
        for cell in self.distinct:
            value = truth(self._labelled(cell)) if words and cell is not None else None
            value, problem = to_number(cell, self._point) if value is None else value, None
            if cell in self.coded:
                value = None
            elif cell is not None and (value is None or not math.isfinite(value)):
                value, problem = None, fault(cell) or f"{quoted(cell)} is not a finite number"
            values.append(np.nan if value is None else value)
            problems.append(problem)
        return self._spread(without_widening(np.array(values, dtype=float)), problems, float)

    def _is_yes_no_throughout(self) -> bool:
        """Look past a block: among numbers, "N" is a stray word and not 0."""
        if not (self.sheet.is_partial and self.present):
            return True
        recoded = {level_key(old) for old in self.recoded}
        return self._whole.holds_only(
            self._in_file, lambda c: self._may_be_yes_no(c) or level_key(tidy(label(c))) in recoded
        )

    def categories(
        self, known: Sequence[str] = (), codes: Mapping[str, str] | None = None
    ) -> Parsed:
        """Read labels. Spellings that differ only in case or spacing are one label.

        With ``known`` levels, each label takes its spelling from them, or is a problem. ``codes``
        maps the numbers under the trial's value labels to those levels.
        """
        texts = [None if cell is None else self._text(cell) for cell in self.distinct]
        key = partial(self._key, keys_among(known) if known else self.key_of)
        spelling = {key(level): level for level in known or self._commonest(texts)}
        coded = {level_key(code): level for code, level in (codes or {}).items()}
        if any(code in known and code != level for code, level in (codes or {}).items()):
            coded = {}  # A number could be a code or a level, so only the levels count.

        def level(cell: Any, text: str) -> str | None:
            if fault(cell):
                return None
            if text in known:
                return text
            if coded and could_be_number(text):
                return coded.get(level_key(text))
            # The trial may hold the bare codes of this file's labels.
            bare = label(cell) if cell in self.labels and label(cell) in known else None
            return bare or spelling.get(key(text))

        values = [
            text and level(cell, text) for cell, text in zip(self.distinct, texts, strict=True)
        ]
        unseen = f"is not a level of the trial ({listing(known)})"
        problems = [
            fault(t) or f"{quoted(t)} {unseen}" if t and not v else None
            for t, v in zip(texts, values, strict=True)
        ]
        return self._spread([value or None for value in values], problems, object)

    def label_codes(self, levels: Iterable[str]) -> dict[str, str]:
        """Map the codes of this column's value labels to the levels that they were read as."""
        spelling = {self.key_of(level): level for level in levels}
        keys = {label(code): self.key_of(tidy(text)) for code, text in self.labels.items()}
        return {code: spelling[key] for code, key in keys.items() if key in spelling}

    @cached_property
    def key_of(self) -> Callable[[str], Any]:
        """What two spellings of one level share, among this column's levels."""
        return keys_among(map(self._text, self.present))

    def spellings(self, cell: Any) -> set[Any]:
        """Return the keys that a user may name a cell by: its label, and its code."""
        if cell is None:
            return set()
        names = [self._text(cell), tidy(label(cell))]
        if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
            names.append(cell.date().isoformat())
        return {self._key(self.key_of, name) for name in names}

    def named(self, text: str) -> Array:
        """Mark the distinct cells that a user means by a label or a code.

        Where 1 is labelled No and 2 Yes, "1" is the code, though elsewhere it spells yes.
        """
        key_of = self.key_of
        key, is_number = key_of(tidy(text)), could_be_number(text)
        found = np.array([key in self.spellings(cell) for cell in self.typed])
        if not self.labels:
            return found
        by_code = [could_be_number(cell) and key == key_of(label(cell)) for cell in self.typed]
        by_label = [cell is not None and key == key_of(self._text(cell)) for cell in self.typed]
        means_code = is_number and any(key == key_of(label(code)) for code in self.labels)
        return np.array(by_code if means_code else by_label if any(by_label) else found)

    def as_labels(self, texts: Iterable[str]) -> list[str]:
        """Return the labels that a flag means, in a column whose codes clash with its labels.

        Its numbers are codes only if all can be, and one can be nothing else.
        """
        given, labels = list(texts), self.sheet.replaced.get(self.sheet.find(self.name), {})
        codes = {label(code): text for code, text in labels.items()}
        if set(given) <= set(codes) and not set(given) <= set(labels.values()):
            return [codes[text] for text in given]
        for text in (t for t in given if t in labels.values() and codes.get(t, t) != t):
            warn(
                f"{self.sheet.name}, column {self.name!r}: {text} is taken as the label {text!r}, "
                f"and not as the code of {codes[text]!r}. If that is meant, name it by its label.",
                InputWarning,
            )
        return given

    def matches(self, wanted: Iterable[str], where: str) -> Array:
        """Mark the rows that hold one of some labels or codes, each of which must occur."""
        present = np.array([cell is not None for cell in self.distinct])
        marks = {text: self.named(text) & present for text in self.as_labels(wanted)}
        for text in (text for text, found in marks.items() if not found.any()):
            hint = suggestion(text, map(self._text, self.present))
            raise ValueError(
                f"{where}: {self.sheet.name} has no {text!r} in column {self.name!r}. {hint}"
            )
        return np.any([present & False, *marks.values()], axis=0)[self.codes]

    def _key(self, key_of: Callable[[str], Any], text: str) -> Any:
        """Return a level's key. Beside decimal commas, "5.000" is no spelling of 5."""
        if re.fullmatch(r"-?[1-9][0-9]{0,2}\.000", text):
            with suppress(ValueError), recording(mute=True):  # Labels need no decimal mark.
                return to_number(text, self._point)
        return key_of(text)

    def _text(self, cell: Any) -> str:
        return tidy(label(self._labelled(cell)))

    def _commonest(self, texts: list[str | None]) -> Iterable[str]:
        """List the spellings from rarest to commonest, so that the commonest is kept."""
        counts = (
            pd.Series(np.bincount(self.codes, minlength=len(texts))).groupby(pd.Series(texts)).sum()
        )
        return counts.sort_values(kind="stable").index

    def _spread(self, values: Any, problems: list[str | None], dtype: type) -> Parsed:
        index = self.sheet.cells.index
        bad = np.array([problem is not None for problem in problems])[self.codes]
        reasons = np.array(problems, dtype=object)[self.codes[bad]]
        column = pd.Series(np.array(values, dtype=dtype)[self.codes], index, dtype, self.name)
        return Parsed(column, pd.Series(reasons, index[bad], object))

    def strictly(self, parsed: Parsed, remedy: str) -> pd.Series:
        """Return the values, or raise an error about the first bad row."""
        if len(parsed.problems):
            more = (
                f" ({len(parsed.problems)} rows have such a fault)"
                if len(parsed.problems) > 1
                else ""
            )
            if re.match(r"'[<>≤≥]=? ?\d", parsed.problems.iloc[0]):
                limit = parsed.problems.iloc[0].split("'")[1]
                flag = recode_flag(self.name, {limit: "NUMBER"})
                remedy = f"Put a number for that limit, with {flag}."
            raise ValueError(
                f"{self.sheet.name}, column {self.name!r}, row {parsed.problems.index[0]}: "
                f"{parsed.problems.iloc[0]}{more}. {remedy}"
            )
        return parsed.values

    def read(self, categorical: bool = False) -> pd.Series:
        """Read the column as what it appears to be, or as labels if told to."""
        if categorical or not self.is_numeric():
            return self.strictly(self.categories(), CORRECT_IT)
        self.warn_of_labels()
        return self.strictly(self.numbers(), STRAY_WORD)


CORRECT_IT = "Correct it, or leave the cell empty if the value is missing."
STRAY_WORD = (
    "Correct it, leave the cell empty if the value is missing, or name the column as categorical "
    "(--categorical)."
)


def with_log1p(parsed: Parsed) -> Parsed:
    """Take ``log(1 + x)``; a value of -1 or less becomes a problem."""
    low = parsed.values[parsed.values <= -1]
    faults = pd.Series([f"log1p needs a value above -1, not {v:g}" for v in low], low.index, object)
    problems = pd.concat([parsed.problems, faults]).sort_index()
    return Parsed(np.log1p(parsed.values.where(parsed.values > -1)), problems)


def level_key(text: str) -> Any:
    """Return what two spellings of one level share: "Yes" and "TRUE", or "1" and "1.0"."""
    return _literal_key(text) if (value := truth(text)) is None else value


def keys_among(levels: Iterable[str]) -> Callable[[str], Any]:
    """Return `level_key`, unless some levels show that a yes is not just another spelling of 1.

    The chromosomes 1, 2, X and Y show that, as do the strata "1.Yes" and "2.Yes".
    """
    texts = list(levels)
    keys = set(map(_literal_key, texts))
    words = [text for text in texts if truth(text) is not None]
    has_both = {"y", 1} <= keys or {"n", 0} <= keys
    has_numbers = any(isinstance(key, float) and key not in (0, 1) for key in keys)
    has_letters = any(isinstance(key, str) and len(key) == 1 and key not in "yn" for key in keys)
    return (
        _literal_key
        if (has_both and has_numbers and has_letters) or are_crossed(words)
        else level_key
    )


def _literal_key(text: str) -> Any:
    plain = re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.0+)?", text)
    return float(text) if plain else fold(text)
