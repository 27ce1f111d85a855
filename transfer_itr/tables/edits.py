"""``--rename``, ``--recode`` and ``--missing-codes``: making one file read like another."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from itr_core.data.columns import label
from itr_core.errors import InputWarning, warn
from transfer_itr.lists import listed, pairs
from transfer_itr.tables.codes import means_missing
from transfer_itr.tables.layout import fold
from transfer_itr.tables.numbers import MISSING, could_be_number, to_number
from transfer_itr.tables.sheet import Sheet, among
from transfer_itr.tables.values import Cells, keys_among, level_key


class _Recoding(NamedTuple):
    column: str
    mapping: dict[str, str]
    role: str | None


class Edits:
    """The three flags, to be applied to each file as it is opened."""

    def __init__(
        self, rename: Sequence[str] = (), recode: Sequence[str] = (), codes: Sequence[str] = ()
    ):
        self._names = {
            k: v for text in rename for k, v in pairs(text, "--rename", "gender=sex").items()
        }
        self._recodings: list[_Recoding] = []
        self._codes: list[tuple[str, str]] = []
        for text in recode:
            column, colon, rest = text.partition(":")
            mapping = pairs(rest, "--recode", "sex:M=Male,F=Female") if colon else {}
            if not mapping:
                raise ValueError(
                    f"--recode {text!r} names no column. Write it like --recode "
                    "sex:M=Male,F=Female."
                )
            role = re.match(r"(trial|target|external)\.(.+)", column.strip())
            self._recodings.append(
                _Recoding(role[2] if role else column.strip(), mapping, role[1] if role else None)
            )
        for text in codes:
            column = ""  # A column's name holds for the codes after it.
            for item in listed(text):
                column, code = item.split(":", 1) if ":" in item else (column, item)
                self._codes.append((column.strip(), code.strip()))
        self._unmet = {f"--rename {old}={new}" for old, new in self._names.items()}
        self._unmet |= {
            f"--recode {r.column}:{old}={new}"
            for r in self._recodings
            for old, new in r.mapping.items()
        }
        self._unmet |= {
            f"--missing-codes {column}:{code}" for column, code in self._codes if column
        }

    def sources(self, wanted: Iterable[str]) -> list[str]:
        """Return the names that some columns may have in a file."""
        return [*wanted, *self._names, *self._names.values()]

    def name_of(self, text: str) -> str:
        """Return what a name is renamed to."""
        for old, new in self._names.items():
            if fold(old) == fold(text):
                self._unmet.discard(f"--rename {old}={new}")
                return new
        return text

    def level_of(self, column: str, text: str) -> str:
        """Return what a level of the target is recoded to."""
        for each in (
            r
            for r in self._recodings
            if fold(r.column) == fold(column) and r.role in (None, "target")
        ):
            key_of = keys_among([*each.mapping, text])
            for old, new in each.mapping.items():
                if key_of(old) == key_of(text):
                    self._unmet.discard(f"--recode {each.column}:{old}={new}")
                    return new
        return text

    def renamed(self, sheet: Sheet, wanted: Collection[str], role: str) -> Sheet:
        """Give a file's columns the wanted names. A pair may be written either way round."""
        needed, moves = among(wanted), dict[str, str]()
        for first, second in self._names.items():
            old, new = (first, second) if needed(second) else (second, first)
            if sheet.has(old) and not (sheet.has(new) and role == "trial"):
                moves |= {sheet.find(new): f"{new} (replaced)"} if sheet.has(new) else {}
                moves[sheet.find(old)] = new
                self._unmet.discard(f"--rename {first}={second}")
        return sheet.renamed(moves)

    def settle(self, trial: Sheet, target: Sheet, other: str = "target") -> None:
        """Decide which file is meant by a recoding that would scramble the other's codes."""
        for k, each in enumerate(self._recodings):
            old = set(map(level_key, each.mapping))
            chained = any(
                level_key(new) in old - {level_key(was)} for was, new in each.mapping.items()
            )
            if each.role or not chained or not (trial.has(each.column) and target.has(each.column)):
                continue
            columns = {"trial": Cells(trial, each.column), other: Cells(target, each.column)}
            meant = [
                role
                for role, cells in columns.items()
                if all(
                    cells.spellings(c) & set(map(cells.key_of, each.mapping)) for c in cells.present
                )
            ]
            if len(meant) != 1:
                raise ValueError(
                    f"--recode {each.column}: could be meant for either file. Say which, as in "
                    f"--recode {other}.{each.column}:..."
                )
            self._recodings[k] = each._replace(role=meant[0])

    def recoded(self, sheet: Sheet, measured: Collection[str], *roles: str) -> Sheet:
        """Recode a file's values, and mark the codes for missing in the ``measured`` columns."""
        for each in self._recodings:
            if each.role in (None, *roles) and sheet.has(each.column):
                sheet = self._recode(sheet, each)
        absent = {header: set(cells) for header, cells in sheet.absent.items()}
        for column, code in self._codes:
            for name in filter(sheet.has, [column] if column else measured):
                absent.setdefault(sheet.find(name), set()).update(
                    Cells(sheet, name).as_labels([code])
                )
                self._unmet.discard(f"--missing-codes {column}:{code}")
        return replace(sheet, absent=absent)

    def _recode(self, sheet: Sheet, recoding: _Recoding) -> Sheet:
        cells, header = Cells(sheet, recoding.column), sheet.find(recoding.column)
        values, labels = list(cells.typed), dict(cells.labels)
        has_levels = bool(labels) and not cells.is_numeric()
        meant = dict(zip(recoding.mapping, cells.as_labels(recoding.mapping), strict=True))
        for old, new in recoding.mapping.items():
            number = to_number(new, ".")
            for k in np.flatnonzero(cells.named(meant[old])):
                if has_levels and number is None and fold(new) not in MISSING:
                    labels[cells.typed[k]] = new
                else:
                    values[k] = new if number is None else number
                    labels.pop(cells.typed[k], None)
                self._unmet.discard(f"--recode {recoding.column}:{old}={new}")
        table = sheet.cells.copy()
        table[header] = pd.Series(np.array(values, dtype=object)[cells.codes], table.index, object)
        # A category stays one, unless the flag turns words into numbers.
        if cells.declared and all(map(could_be_number, recoding.mapping)):
            table[header] = table[header].astype("category")
        mapping = {meant[old]: new for old, new in recoding.mapping.items()}
        recoded = sheet.recoded | {header: sheet.recoded.get(header, {}) | mapping}
        # The new values may be numbers, so of the file's codes only those for missing still count.
        gaps = {
            code: text
            for code, text in sheet.replaced.get(header, {}).items()
            if means_missing(text) and text not in mapping and label(code) not in mapping.values()
        }
        sheet = replace(sheet, labels=sheet.labels | {header: labels}, recoded=recoded)
        return replace(sheet, cells=table, replaced=sheet.replaced | {header: gaps})

    def warn_of_unmarked(self, sheet: Sheet, columns: Iterable[str], decimal: str | None) -> None:
        """Point out a code for missing in columns to which it applies only if they are named."""
        codes = [code for column, code in self._codes if not column]
        for name in filter(sheet.has, columns if codes else ()):
            cells = Cells(sheet, name, decimal)
            if (cell := cells.first_of(set(codes) - set(cells.missing_codes))) is not None:
                flag = shlex.quote(f"{cells.name}:{label(cell)}")
                warn(
                    f"{cells.where(cell)}: {label(cell)} is used as a value, since a code without "
                    "a column does not hold for a filter, the arms or the trial's design. If it "
                    f"is missing here too, add --missing-codes {flag}.",
                    InputWarning,
                )

    def warn_of_unmet(self) -> None:
        """Say which of the flags changed nothing."""
        if self._unmet:
            warn(
                f"{', '.join(sorted(self._unmet))} matched nothing that was read. Check the "
                "spelling.",
                InputWarning,
            )
