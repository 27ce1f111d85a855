"""A column's cells before they have a type: which are missing, and their decimal mark."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from itr_core.checks import Array
from itr_core.data.columns import label
from itr_core.decimals import without_widening
from itr_core.errors import InputWarning, warn
from transfer_itr.tables.codes import Span, code_key, keys_of
from transfer_itr.tables.layout import fold, tidy
from transfer_itr.tables.numbers import (
    MISSING,
    assumed_decimal,
    is_ambiguous,
    plain_numbers,
    telling_cells,
    to_number,
)
from transfer_itr.tables.sheet import Sheet
from transfer_itr.tables.whole import UnclearMarkError, WholeFile


class DistinctCells:
    """One column of a sheet, by its distinct cells, so that each is read only once.

    A word among the ``levels`` is no missing value, even if it is "NA". ``span`` is the range of
    the column's measurements, if that is known from elsewhere.
    """

    def __init__(
        self,
        sheet: Sheet,
        column: str,
        decimal: str | None = None,
        levels: Collection[str] = (),
        span: Span | None = None,
    ):
        if decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ','; got {decimal!r}.")
        header = sheet.find(column)
        self.sheet, self.name, self.decimal = sheet, tidy(header), decimal
        self._cells, self._span = sheet.cells[header], span
        self._not_missing = {word for word in levels if word and _is_missing(word)}
        self.declared = isinstance(self._cells.dtype, pd.CategoricalDtype)
        self.labels, self._absent = sheet.labels.get(header, {}), sheet.absent.get(header, set())
        self.recoded = sheet.recoded.get(header, {})
        self._in_file = sheet.original.get(header, header)
        self._whole = sheet.whole or WholeFile(lambda _: [sheet.cells])

    @property
    def names(self) -> list[str]:
        """The names that may say what its values mean: its own, and any before a ``--rename``."""
        return [self.name] if self.recoded else [self.name, tidy(self._in_file)]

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
        return [None if self._is_absent(cell) else cell for cell in self.typed]

    def _spells(self, cell: Any, codes: Collection[Any]) -> bool:
        """Tell whether a cell is one of some codes. "99.000" is 99 only with a decimal point."""
        keys = keys_of(frozenset(codes))
        if not is_ambiguous(cell) or cell.strip() in codes:
            return not keys.isdisjoint((code_key(cell), code_key(self._labelled(cell))))
        return (
            any(to_number(cell, mark) in keys for mark in ".,")
            and to_number(cell, self._point) in keys
        )

    def _is_absent(self, cell: Any) -> bool:
        if self._absent and cell is not None and self._spells(cell, self._absent):
            return True
        return _is_missing(cell) and not (self._not_missing and tidy(cell) in self._not_missing)

    @cached_property
    def present(self) -> list[Any]:
        """The distinct cells that hold a value."""
        return [cell for cell in self.distinct if cell is not None]

    def first_of(self, codes: Collection[str]) -> Any:
        """Return a cell that spells one of some codes, or ``None``."""
        if self._plain is None:
            return next((c for c in self.typed if c is not None and self._spells(c, codes)), None)
        found = np.isin(
            self._plain, [key for key in map(code_key, codes) if isinstance(key, float)]
        )
        return self._cells.iloc[found.argmax()] if found.any() else None

    def rows_with(self, cells: Collection[Any]) -> pd.Index:
        """Return the numbers of the rows that hold some of the distinct cells."""
        return self.sheet.cells.index[np.array([cell in cells for cell in self.typed])[self.codes]]

    def where(self, cell: Any) -> str:
        """Name the file, the column, and the first row that holds a cell."""
        row = self.sheet.cells.index[np.argmax(self.codes == self.typed.index(cell))]
        return f"{self.sheet.name}, column {self.name!r}, row {row}"

    def _mark(self, cells: Sequence[Any]) -> str:
        """Return the whole column's decimal mark, given cells that show what these rows do."""
        try:
            mark, assumed = self._whole.decimal_mark(self._in_file, cells, self.sheet.separator)
        except UnclearMarkError as error:
            raise ValueError(f"{self.where(error.cell)}: {error}") from None
        if assumed is not None:
            warn(f"{self.where(assumed)}: {assumed_decimal(assumed)}", InputWarning)
        return mark

    @cached_property
    def _point(self) -> str:
        return self.decimal or self._mark(
            [cell for cell in self.typed if is_ambiguous(cell) or not self._is_absent(cell)]
        )

    def ambiguous(self) -> tuple[str, str] | None:
        """Return any cell such as "52.300", and the decimal mark that it is read with."""
        cell = next(filter(is_ambiguous, telling_cells(self._cells)), None)
        if cell is None:
            return None
        return cell, self._quick[0] if self._quick and self._plain is not None else self._point

    @property
    def proves_its_mark(self) -> bool:
        """Whether a cell that was read so far shows the decimal mark."""
        return bool(self._whole.proved(self._in_file))

    @cached_property
    def _quick(self) -> tuple[str, Array] | None:
        """A decimal mark under which all the cells are plain numbers or gaps, and those numbers."""
        marks = () if self.labels else self.decimal or self._whole.proved(self._in_file) or ".,"
        found = ((mark, plain_numbers(self._cells, mark)) for mark in marks)
        return next(((mark, without_widening(v)) for mark, v in found if v is not None), None)

    @cached_property
    def _plain(self) -> Array | None:
        """Those numbers, if that is the column's mark."""
        if self._quick is None:
            return None
        mark, numbers = self._quick
        if self.decimal or self._whole.proved(self._in_file) == [mark]:
            return numbers
        telling = telling_cells(self._cells)
        return numbers if not telling or self._mark(telling) == mark else None

    def _labelled(self, cell: Any) -> Any:
        return self.labels.get(cell, cell)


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


def quoted(cell: Any) -> str:
    """Quote a cell for a message."""
    return repr(label(cell))[:60]
