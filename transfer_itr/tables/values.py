"""Turning a column of cells into numbers or labels, and saying where that fails."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from itr_core.checks import Array
from itr_core.data.columns import label
from itr_core.errors import InputWarning, listing, suggestion, warn
from transfer_itr.tables.layout import fold, tidy
from transfer_itr.tables.numbers import (
    MISSING,
    could_be_number,
    decimal_marks,
    fault,
    plain_numbers,
    to_number,
    truth,
)
from transfer_itr.tables.sheet import Sheet


@dataclass(frozen=True)
class Parsed:
    """A column's values, NaN where missing or unreadable, and why each bad row is bad."""

    values: pd.Series
    problems: pd.Series


class Cells:
    """One column of a sheet. Each distinct cell is read once."""

    def __init__(
        self, sheet: Sheet, column: str, decimal: str | None = None, na_is_level: bool = False
    ):
        if decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ','; got {decimal!r}.")
        header = sheet.find(column)
        self.sheet, self.name, self.decimal = sheet, tidy(header), decimal
        self._cells, self._na_is_level = sheet.cells[header], na_is_level
        self.declared = isinstance(self._cells.dtype, pd.CategoricalDtype)
        self.labels, self._absent = sheet.labels.get(header, {}), sheet.absent.get(header, set())

    @cached_property
    def _factorized(self) -> tuple[Array, list[Any]]:
        cells = self._cells
        codes, typed = pd.factorize(cells.map(str, "ignore") if _nested(cells) else cells)
        return np.where(codes < 0, len(typed), codes), [*typed.tolist(), None]

    @property
    def codes(self) -> Array:
        """Each row's position among the distinct cells."""
        return self._factorized[0]

    @property
    def typed(self) -> list[Any]:
        """The distinct cells, as they were typed."""
        return self._factorized[1]

    @cached_property
    def distinct(self) -> list[Any]:
        """The distinct cells, with ``None`` for each that stands for a missing value."""
        absent = {_code_key(cell) for cell in self._absent}

        def missing(cell: Any) -> bool:
            if absent and absent & {_code_key(cell), _code_key(self._labelled(cell))}:
                return True
            return _is_missing(cell) and not (self._na_is_level and tidy(cell) == "NA")

        return [None if missing(cell) else cell for cell in self.typed]

    @cached_property
    def present(self) -> list[Any]:
        """The distinct cells that hold a value."""
        return [cell for cell in self.distinct if cell is not None]

    @cached_property
    def coded(self) -> list[Any]:
        """The labelled values among plain numbers, which are codes and not measurements."""
        labelled = [cell for cell in self.present if cell in self.labels]
        if len(labelled) < len(self.present) and not set(self.present) <= {0, 1}:
            return labelled
        return [cell for cell in labelled if _means_missing(self.labels[cell])]

    def rows_with(self, cells: Collection[Any]) -> pd.Index:
        """Return the numbers of the rows that hold some of the distinct cells."""
        return self.sheet.cells.index[np.array([cell in cells for cell in self.typed])[self.codes]]

    def describe_gaps(self) -> str:
        """Quote what stands for a missing value here, other than an empty cell."""
        marks = [
            t
            for t, d in zip(self.typed, self.distinct, strict=True)
            if d is None and t is not None and tidy(t)
        ]
        marks += self.coded if self.is_numeric() else []
        return ", ".join(
            quoted(m) + (f" ({self.labels[m]})" if m in self.labels else "") for m in marks[:5]
        )

    def where(self, cell: Any) -> str:
        """Name the file, the column, and the first row that holds a cell."""
        row = self.sheet.cells.index[np.argmax(self.codes == self.distinct.index(cell))]
        return f"{self.sheet.name}, column {self.name!r}, row {row}"

    @cached_property
    def _point(self) -> str:
        """Find the decimal mark from the column, else from the file, and never by a guess."""
        if self.decimal:
            return self.decimal
        proofs = decimal_marks(self.present)
        if len(proofs) == 2:
            later = max(proofs.values(), key=self.distinct.index)
            raise ValueError(
                f"{self.where(later)}: the column mixes decimal points and commas "
                f"({listing(proofs.values())}). Use one of them."
            )
        if proofs:
            return next(iter(proofs))
        marked = (c for c in self.present if isinstance(c, str) and ("." in c or "," in c))
        doubtful = next((c for c in marked if to_number(c, ".") != to_number(c, ",")), None)
        if doubtful is None or ("." in doubtful and self.sheet.separator in (",", " ")):
            return "."
        others = self.sheet.decimal or decimal_marks(self.sheet.cells.head(2000).to_numpy().ravel())
        if len(others) == 1:
            return next(iter(others))
        if "." in doubtful and not others and self.sheet.separator != ";":
            return "."
        raise ValueError(
            f"{self.where(doubtful)}: {doubtful!r} could be a decimal or thousands. Say which "
            "mark is the decimal one (--decimal)."
        )

    @cached_property
    def _plain(self) -> Array | None:
        """The whole column, if it holds only plain numbers and gaps."""
        point = self.decimal or self.sheet.decimal or ("." if self.sheet.separator == "," else None)
        return None if self.labels else plain_numbers(self._cells, point)

    def is_numeric(self) -> bool:
        """Tell numbers and yes/no from labels. A mostly numeric column is numeric, with errors."""
        if self.declared:
            return False
        if (self._plain is not None and not self._na_is_level) or not self.present:
            return True
        if self.labels and all(cell in self.labels for cell in self.present):
            # Yes and no under other codes, such as 1 and 2, stay labels and keep their codes.
            return all(truth(self.labels[cell]) == cell for cell in self.present)
        if all(truth(cell) is not None or fault(cell) for cell in self.present):
            return True
        if all(isinstance(cell, float | int) for cell in self.present):
            return True
        counts = np.bincount(self.codes, minlength=len(self.distinct))
        numeric = np.array([could_be_number(cell) for cell in self.distinct])
        words = (
            np.array([cell is not None and not fault(cell) for cell in self.distinct]) & ~numeric
        )
        return bool(counts[numeric].sum() >= counts[words].sum() or numeric.sum() > 10)

    def _labelled(self, cell: Any) -> Any:
        return self.labels.get(cell, cell)

    def numbers(self, words: bool = True) -> Parsed:
        """Read numbers; with ``words``, a column of yes/no or true/false is 1 and 0."""
        if (quick := self._plain) is not None:
            codes = [key for key in map(_code_key, self._absent) if isinstance(key, float)]
            column = pd.Series(
                np.where(np.isin(quick, codes), np.nan, quick), self._cells.index, name=self.name
            )
            return Parsed(column, pd.Series([], self._cells.index[:0], object))
        sound = [cell for cell in self.present if not fault(cell) and cell not in self.coded]
        yes_no = words and all(truth(self._labelled(cell)) is not None for cell in sound)
        values, problems = [], []
        for cell in self.distinct:
            value = truth(self._labelled(cell)) if yes_no else to_number(cell, self._point)
            problem = None
            if cell in self.coded:
                value = None
            elif cell is not None and (value is None or not math.isfinite(value)):
                value, problem = None, fault(cell) or f"{quoted(cell)} is not a finite number"
            values.append(np.nan if value is None else value)
            problems.append(problem)
        return self._spread(values, problems, float)

    def categories(
        self, known: Sequence[str] = (), codes: Mapping[str, str] | None = None
    ) -> Parsed:
        """Read labels. Spellings that differ only in case or spacing are one label.

        With ``known`` levels, each label takes its spelling from them, or is a problem. ``codes``
        maps the numbers under the trial's value labels to those levels.
        """
        texts = [None if cell is None else self._text(cell) for cell in self.distinct]
        spelling = {level_key(level): level for level in known or self._commonest(texts)}
        coded = {level_key(code): level for code, level in (codes or {}).items()}

        def level(cell: Any, text: str) -> str | None:
            if fault(cell):
                return None
            if text in known:
                return text
            if coded and could_be_number(text):
                return coded.get(level_key(text))
            # The trial may hold the bare codes of this file's labels.
            bare = label(cell) if cell in self.labels and label(cell) in known else None
            return bare or spelling.get(level_key(text))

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
        spelling = {level_key(level): level for level in levels}
        keys = {label(code): level_key(tidy(text)) for code, text in self.labels.items()}
        return {code: spelling[key] for code, key in keys.items() if key in spelling}

    def spellings(self, cell: Any) -> set[Any]:
        """Return the keys that a user may name a cell by: its label, and its code."""
        return (
            set() if cell is None else {level_key(self._text(cell)), level_key(tidy(label(cell)))}
        )

    def matches(self, wanted: Iterable[str], where: str) -> Array:
        """Mark the rows that hold one of some labels or codes, each of which must occur."""
        keys = [self.spellings(cell) for cell in self.distinct]
        for text in wanted:
            if not any(level_key(tidy(text)) in each for each in keys):
                hint = suggestion(text, map(self._text, self.present))
                raise ValueError(
                    f"{where}: {self.sheet.name} has no {text!r} in column {self.name!r}. {hint}"
                )
        named = {level_key(tidy(text)) for text in wanted}
        return np.array([bool(each & named) for each in keys])[self.codes]

    def _text(self, cell: Any) -> str:
        return tidy(label(self._labelled(cell)))

    def _commonest(self, texts: list[str | None]) -> Iterable[str]:
        """List the spellings from rarest to commonest, so that the commonest is kept."""
        counts = (
            pd.Series(np.bincount(self.codes, minlength=len(texts))).groupby(pd.Series(texts)).sum()
        )
        return counts.sort_values(kind="stable").index

    def _spread(self, values: list[Any], problems: list[str | None], dtype: type) -> Parsed:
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
                remedy = f"Put a number for that limit, with --recode '{self.name}:{limit}=NUMBER'."
            raise ValueError(
                f"{self.sheet.name}, column {self.name!r}, row {parsed.problems.index[0]}: "
                f"{parsed.problems.iloc[0]}{more}. {remedy}"
            )
        return parsed.values

    def read(self, categorical: bool = False) -> pd.Series:
        """Read the column as what it appears to be, or as labels if told to."""
        if categorical or not self.is_numeric():
            return self.strictly(self.categories(), CORRECT_IT)
        if self.coded:
            warn(
                f"{self.where(self.coded[0])}: {self.describe_gaps()} is read as missing.",
                InputWarning,
            )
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
    if (value := truth(text)) is not None:
        return value
    plain = re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.0+)?", text)
    return float(text) if plain else fold(text)


def _code_key(cell: Any) -> Any:
    """Return what two spellings of a code share, such as 999, "999.0" and "999,0"."""
    value = to_number(cell, ".")
    value = to_number(cell, ",") if value is None else value
    return fold(cell) if value is None else value


def _nested(cells: pd.Series) -> bool:
    if isinstance(cells.dtype, pd.ArrowDtype):
        return bool(cells.dtype.pyarrow_dtype.num_fields)
    return cells.dtype == object and any(
        isinstance(c, list | dict | np.ndarray) for c in cells.head(100)
    )


def _is_missing(cell: Any) -> bool:
    if not isinstance(cell, str) or len(cell.strip()) > 4:
        return cell is None or cell != cell
    # "Na" may be sodium and "Nan" a name, so only the spellings that programs write count.
    return fold(cell) in MISSING and tidy(cell) not in ("Na", "Nan")


def _means_missing(text: str) -> bool:
    words = r"missing|refus|unknown|don.?t know|not (applicable|asked|stated|known)|no answer"
    return bool(re.search(words, str(text), re.IGNORECASE))


def quoted(cell: Any) -> str:
    """Quote a cell for a message."""
    return repr(label(cell))[:60]
