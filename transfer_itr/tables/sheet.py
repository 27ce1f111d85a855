"""`Sheet`: a file's cells as they were typed, whatever its format."""

from __future__ import annotations

import difflib
import shlex
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from itr_core.data.columns import label
from itr_core.errors import listing, suggestion
from transfer_itr.tables.codes import has_clashing_numerals, numerals_of
from transfer_itr.tables.layout import Rows, fold, tidy
from transfer_itr.tables.limits import Limits
from transfer_itr.tables.whole import Keep, WholeFile

UNNAMED = ""  # The header of R's row names, and of an index that has no name.
_ALIKE = [{"sex", "gender"}, {"site", "centre", "center"}, {"race", "ethnicity"}]


@dataclass(frozen=True)
class Request:
    """How to read a file. The ``wanted`` columns help to find the header row and the worksheet.

    A ``streaming`` reader holds one block at a time, so its rows have no limit.
    """

    wanted: Collection[str] = ()
    encoding: str | None = None
    limits: Limits = field(default_factory=Limits)
    keep: Keep = None
    sheet: str | None = None
    streaming: bool = False


class Grid(NamedTuple):
    """A file's ``rows`` with their numbers, before any header is looked for."""

    name: str
    rows: Rows
    separator: str | None = None


@dataclass(frozen=True)
class Sheet:
    """A file's cells, or a block of them, indexed by the row numbers that its owner sees.

    ``labels`` maps the codes of a Stata or SPSS column to their value labels, and ``absent``
    holds the cells that stand for a missing value. ``unread`` names the columns that were left
    in the file, and ``digits`` gives the width of those that are shown with leading zeros.
    ``whole`` knows the rest of the file, where a renamed column has its ``original`` header.
    ``recoded`` holds each column's ``--recode``. A sheet ``is_partial`` if other blocks may follow.
    ``replaced`` holds the value labels that `with_numerals` has put in place of their codes.
    """

    name: str
    cells: pd.DataFrame
    separator: str | None = None
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    absent: dict[str, set[Any]] = field(default_factory=dict)
    unread: tuple[str, ...] = ()
    digits: dict[str, int] = field(default_factory=dict)
    whole: WholeFile | None = None
    original: dict[str, str] = field(default_factory=dict)
    recoded: dict[str, dict[str, str]] = field(default_factory=dict)
    is_partial: bool = False
    replaced: dict[str, dict[Any, str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cells)

    def rows(self, kept: Any) -> Sheet:
        """Keep the rows of a mask."""
        return replace(self, cells=self.cells.loc[kept])

    def only(self, keep: Keep) -> Sheet:
        """Let go of the columns that are not needed."""
        kept = [keep is None or keep(header) for header in self.cells.columns]
        rest = [header for header, used in zip(self.cells.columns, kept, strict=True) if not used]
        return replace(self, cells=self.cells.loc[:, kept], unread=(*self.unread, *rest))

    def with_numerals(self) -> Sheet:
        """Put labels in place of codes where a number would be both, as in a factor of 0 and 1."""
        sheet = self
        for header, labels in self.labels.items():
            if header in self.cells and has_clashing_numerals(labels):
                column, absent = self.cells[header], self.absent.get(header, set())
                # Beside a word such as "2+", "Unknown" is one more level.
                levels = set(numerals_of(labels)) or set(labels) - absent
                gaps = {labels.get(code, label(code)) for code in {*labels, *absent} - levels}
                shown = column.map(lambda code, own=labels: own.get(code, label(code)), "ignore")
                clashes = gaps & {labels[code] for code in levels}
                cells = sheet.cells.copy()
                cells[header] = shown.mask(column.isin(absent) & shown.isin(clashes)).astype(
                    "category"
                )
                gaps = (gaps - clashes) | {labels[code] for code in absent if code in levels}
                sheet = replace(
                    sheet,
                    cells=cells,
                    labels=sheet.labels | {header: {}},
                    replaced=sheet.replaced | {header: {} if numerals_of(labels) else labels},
                    absent=sheet.absent | {header: gaps},
                )
        return sheet

    def renamed(self, moves: dict[str, str]) -> Sheet:
        """Give some columns other headers."""

        def moved(facts: dict[str, Any]) -> dict[str, Any]:
            return {moves.get(header, header): each for header, each in facts.items()}

        return replace(
            self,
            cells=self.cells.rename(columns=moves),
            labels=moved(self.labels),
            absent=moved(self.absent),
            replaced=moved(self.replaced),
            original={new: old for old, new in moves.items()},
        )

    def as_shown(self) -> pd.DataFrame:
        """Return the cells with their leading zeros, and a categorical column's labels."""
        shown = self.cells.copy()
        for header, labels in self.labels.items():
            labels = {k: v for k, v in labels.items() if k not in self.absent.get(header, ())}
            if (
                labels
                and header in shown
                and set(shown[header].dropna())
                <= {
                    *labels,
                    *self.absent.get(header, ()),
                }
            ):
                shown[header] = pd.Series(
                    [labels.get(c, c) for c in shown[header]], shown.index, object
                )
        for header in filter(shown.__contains__, self.digits):
            cells = [zero_padded(cell, self.digits[header]) for cell in shown[header]]
            shown[header] = pd.Series(cells, shown.index, object)
        return shown

    @cached_property
    def _headers(self) -> dict[str, list[str]]:
        """The headers under their folded spelling, so that a wide file is searched only once."""
        headers: dict[str, list[str]] = {}
        for header in self.cells.columns:
            headers.setdefault(fold(header), []).append(header)
        return headers

    def has(self, column: str) -> bool:
        """Tell whether a column is there, in any letter case."""
        return fold(column) in self._headers

    def find(self, column: str) -> str:
        """Return the header of a column, matched whatever its letter case and stray spaces."""
        alike = self._headers.get(fold(column), [])
        found = [header for header in alike if tidy(header) == tidy(column)] or alike
        if not found:
            hint = suggestion(column, filter(None, map(tidy, [*self.cells.columns, *self.unread])))
            raise ValueError(f"{self.name} has no column {column!r}. {hint}")
        if len(found) > 1:
            raise ValueError(
                f"{self.name} has {len(found)} columns named {listing(found)}. Rename one."
            )
        return found[0]

    def require(self, columns: Sequence[str], used: Collection[str] = (), offer: str = "") -> None:
        """Refuse a file that lacks some of another's columns; ``offer`` is a further remedy."""
        if lacking := [name for name in columns if not self.has(name)]:
            taken = set(map(fold, [*columns, *used]))
            spare = [
                h
                for h in map(tidy, [*self.cells.columns, *self.unread])
                if h and fold(h) not in taken
            ]
            remedy = (
                f"Its others are {listing(spare, 20)}. If the names differ, use "
                f"{rename_flag(lacking, spare)}."
                if spare
                else "It has no spare column either, so add what it lacks."
            )
            raise ValueError(
                f"{self.name} has no column {listing(lacking)}." + offer + f" {remedy}"
            )


def numbered(table: pd.DataFrame, name: str, first: int = 1) -> pd.DataFrame:
    """Index a table's rows by their numbers in its file."""
    if not len(table):
        raise ValueError(f"{name} has no data rows. Export the table again.")
    return table.set_axis(pd.RangeIndex(first, first + len(table), name="row")).rename(columns=str)


def zero_padded(cell: Any, digits: int) -> Any:
    """Return a whole number as text if it needs leading zeros to fill some digits."""
    is_whole = type(cell) in (int, float) and cell >= 0 and cell % 1 == 0
    return str(int(cell)).zfill(digits) if is_whole and len(str(int(cell))) < digits else cell


def rename_flag(lacking: Sequence[str], spare: Sequence[str]) -> str:
    """Return ``--rename`` with a guess at each name."""
    pairs = (f"{closest(name, spare) or 'ITS_NAME'}={name}" for name in lacking)
    return "--rename " + shlex.quote(",".join(pairs))


def closest(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that starts or ends alike, means the same, or is spelled nearly so."""
    key, spellings = fold(name), {fold(each): each for each in known}
    near = [k for k in spellings if any({k, key} <= group for group in _ALIKE)]
    near = near or [k for k in spellings if k.startswith(key) or key.startswith(k)]
    near = near or [k for k in spellings if k.endswith(key)]
    near = near or difflib.get_close_matches(key, spellings, n=1)
    return spellings[near[0]] if near else None


def unreadable(name: object, kind: str, error: object) -> ValueError:
    """Explain a damaged file."""
    return ValueError(f"{name} could not be read as {kind}: {error}. Export it again, or as CSV.")


def among(names: Iterable[str]) -> Callable[[str], bool]:
    """Return a test for these columns, in any letter case."""
    folded = set(map(fold, names))
    return lambda header: fold(header) in folded
