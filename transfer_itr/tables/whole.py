"""What only the whole file can show about a column, whichever rows or block are at hand."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import pandas as pd

from itr_core.errors import listing, recording
from transfer_itr.tables.layout import fold
from transfer_itr.tables.numbers import decimal_marks, is_ambiguous, telling_cells

Keep: TypeAlias = Callable[[str], bool] | None  # Which columns to read; by default all.
Proofs: TypeAlias = dict[str, str]  # Each decimal mark, with a cell that proves it.


class UnclearMarkError(ValueError):
    """The decimal mark of a ``cell`` is not known."""

    def __init__(self, cell: str, problem: str):
        super().__init__(problem)
        self.cell = cell


class WholeFile:
    """Remembers what earlier blocks have shown, and can ``read`` the file again for the rest.

    A second reading is needed only where a block leaves a doubt, which is seldom.
    """

    def __init__(
        self, read: Callable[[Keep], Iterable[pd.DataFrame]], wanted: Collection[str] = ()
    ):
        self._read, self._wanted = read, set(map(fold, wanted))
        self._seen: dict[str, Proofs] = {}
        self._verdicts: dict[str, bool] = {}

    def proved(self, header: str) -> list[str]:
        """Return the marks that a column has shown so far."""
        return list(self._seen.get(header, ()))

    def decimal_mark(
        self, header: str, cells: Sequence[Any], separator: str | None
    ) -> tuple[str, str | None]:
        """Return a column's mark, given some of its cells; and a cell, if that is only assumed."""
        own, proofs = decimal_marks(cells), self._seen.setdefault(header, {})
        proofs |= own | proofs
        ambiguous = None if proofs else next(filter(is_ambiguous, cells), None)
        if ambiguous is not None:
            scanned = self._in_wanted if self._is_wanted(header) else self._in_others
            proofs |= scanned.get(header, {})
        if len(proofs) == 2 and (cell := ambiguous or next(reversed(own.values()), None)):
            raise UnclearMarkError(
                cell,
                f"the column mixes decimal points and commas ({listing(proofs.values())}). Use one "
                "of them.",
            )
        if proofs or ambiguous is None:
            return next(iter(proofs), "."), None
        return self._by_other_columns(ambiguous, separator)

    def _by_other_columns(self, ambiguous: str, separator: str | None) -> tuple[str, str | None]:
        marks = {mark for each in self._in_wanted.values() for mark in each}
        if "." in ambiguous and separator in (",", " "):  # Such files have decimal points.
            marks = marks | {"."} if marks == {","} else {"."}
        marks = marks or {mark for each in self._in_others.values() for mark in each}
        if len(marks) == 1:
            return marks.pop(), None
        if "." in ambiguous and not marks and separator != ";":
            return ".", ambiguous
        raise UnclearMarkError(
            ambiguous,
            f"{ambiguous!r} could be a decimal or thousands. Say which mark is the decimal one "
            "(--decimal).",
        )

    def _is_wanted(self, header: str) -> bool:
        return not self._wanted or fold(header) in self._wanted

    @cached_property
    def _in_wanted(self) -> dict[str, Proofs]:
        return self._scan(self._is_wanted)

    @cached_property
    def _in_others(self) -> dict[str, Proofs]:
        return self._scan(lambda header: not self._is_wanted(header)) if self._wanted else {}

    def _scan(self, keep: Callable[[str], bool]) -> dict[str, Proofs]:
        found: dict[str, Proofs] = {}
        with recording(mute=True):  # The first reading gives the same warnings.
            for table in self._read(keep):
                for header, column in table.items():
                    proofs = found.setdefault(header, {})
                    proofs |= decimal_marks(telling_cells(column)) | proofs
        return found

    def holds_only(self, header: str, is_allowed: Callable[[Any], bool]) -> bool:
        """Tell whether every cell of a column passes a test; the answer is kept."""
        if header not in self._verdicts:
            with recording(mute=True):
                self._verdicts[header] = all(
                    all(map(is_allowed, table[header].dropna().unique().tolist()))
                    for table in self._read(lambda each: each == header)
                )
        return self._verdicts[header]
