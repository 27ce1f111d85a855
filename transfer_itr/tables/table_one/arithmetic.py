"""Checking published counts and percentages against each other, and against the table's size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from itr_core.data.columns import MISSING_LEVEL, Column
from itr_core.errors import listing
from transfer_itr.lists import recode_flag
from transfer_itr.tables.sheet import closest
from transfer_itr.tables.table_one.figures import Reading
from transfer_itr.tables.table_one.labels import Entry, levels_of
from transfer_itr.tables.table_one.layout import LineError
from transfer_itr.tables.table_one.reader import Reader

_ROUGHLY = 0.02  # How far from 1 the shares may sum, with a warning, as in `TargetSummary`.
_MOST_ROUNDING = 0.05  # However few digits they have.
_MOSTLY = 0.9  # Of the table's people. If a share is of fewer, and no line says why, that is said.
_IF_WEIGHTED = (
    "Correct it: percentages must be of the column. If they are weighted, add --target-format "
    "weighted"
)


class Part(NamedTuple):
    """A line's ``count`` out of a ``total``, and its ``share`` to within a rounding ``unit``."""

    entry: Entry
    reading: Reading
    count: float | None  # type: ignore[assignment]
    total: float | None
    share: float | None
    unit: float

    @classmethod
    def of(cls, entry: Entry, reading: Reading) -> Part:
        """Take a reading's figures."""
        figures, share, unit = reading.values(["count", "total"]), None, 0.0
        for name, scale in ("percent", 100), ("proportion", 1):
            if number := reading.figures.get(name):
                side = (">" in number.before) - ("<" in number.before)  # "<1%" is half of that.
                share = min(max(number.value + side * number.unit / 2, 0) / scale, 1)
                unit = number.unit / scale
        return cls(entry, reading, figures.get("count"), figures.get("total"), share, unit)

    def bases(self) -> tuple[float, float]:
        """Return the fewest and the most people of whom its count can be its share."""
        low, high = self.total or 0, self.total or math.inf
        if self.count is None or self.share is None:
            return low, high
        least, most = self.share - self.unit, self.share + self.unit
        return max(low, self.count / most), min(high, self.count / least if least > 0 else high)


class Result(NamedTuple):
    """Each level's share; whether the arithmetic ``is_proved``; and any ``warnings`` to pass on."""

    shares: dict[str, float]
    parts: list[Part]
    is_proved: bool
    warnings: list[str]


def _counted(parts: Sequence[Part]) -> float | None:
    counts = [part.count for part in parts if part.count is not None]
    return sum(counts) if len(counts) == len(parts) else None


def _repeats_the_size(parts: list[Part], size: int | None) -> bool:
    """Tell a column n that gives the size of the sample on every line."""
    counts, shares = {part.count for part in parts}, {part.share for part in parts}
    is_column = all(len(part.entry.line.cells) > 1 for part in parts) and None not in shares
    is_all = counts == {size} or len(shares) > 1 or (size is None and len(parts) == 1)
    return is_column and len(counts) == 1 and is_all


class Arithmetic:
    """Works out the shares under one reading of a covariate's lines, or says why it is wrong."""

    def __init__(self, reader: Reader, column: Column, parts: list[Part]):
        self._table, self._column, self._given = reader.table, column, parts
        self._size = None if reader.scopes.is_weighted else reader.table.size
        if reader.scopes.is_weighted or _repeats_the_size(parts, reader.table.size):
            parts = [p if p.share is None else p._replace(count=None, total=None) for p in parts]
        self._parts = [part for part in parts if part.entry.level != MISSING_LEVEL]
        self._gaps = [part for part in parts if part.entry.level == MISSING_LEVEL]
        self._known, self._missing = _counted(self._parts), _counted(self._gaps)
        self._warnings: list[str] = []

    def _error(self, problem: str, part: Part | None = None) -> LineError:
        return LineError(self._table, (part or self._given[0]).entry.line, problem)

    def result(self) -> Result:
        """Return the shares among those with a value."""
        if not self._parts:
            raise self._error(
                f"only the missing of {self._column.name!r} are given. Add its levels"
            )
        is_proved = self._check_counts()
        if len(self._parts) == 1:
            shares = [self._of_one()]
        else:
            has_shares = all(part.share is not None for part in self._parts)
            shares, adds_up = self._from_shares() if has_shares else self._from_counts()
            is_proved |= adds_up and all(len(part.reading.figures) == 1 for part in self._parts)
        return Result(self._by_level(shares), self._given, is_proved, self._warnings)

    def _check_counts(self) -> bool:
        """Check the counts against the percentages and the size; tell whether they prove them."""
        size, known, first = self._size, self._known, self._parts[0]
        room = size + len(self._parts) // 2 if size else math.inf  # Weighted counts are rounded.
        counted = sum(part.count or 0 for part in (*self._parts, *self._gaps))
        if (most := max(counted, *(part.total or 0 for part in self._parts))) > room:
            problem = (
                f"{self._column.name!r} counts {most:,.0f} people, of {size:,}. {_IF_WEIGHTED}"
            )
            raise self._error(problem)
        if size and most > size and most % 1 == 0:
            self._warnings.append(f"{self._column.name!r} counts {most:,.0f} people, of {size:,}.")
        low, high = known or 0.0, room
        for part in self._parts:
            low, high = max(low, part.bases()[0]), min(high, part.bases()[1])
            if low > high * (1 + 1e-9):
                of = f" of {base:,g}" if (base := part.total or size) else ""
                problem = f"its count does not fit its percentage{of}, or the other lines'"
                raise self._error(f"{problem}. {_IF_WEIGHTED}", part)
        if known is None or any(part.share is None for part in self._parts):
            return False

        def fits(*bases: float | None) -> bool:
            return any(base and low <= base <= high for base in bases)

        is_explained = fits(
            size and size - (self._missing or 0),
            first.total,
            first.entry.line.known,
        )
        # The column of the missing may hold people or percent; allow for either.
        absent = float(first.entry.line.missing or 0)
        is_of_column = size and fits(size, size - absent, round(size * (1 - absent / 100)))
        # As in "120/250 (48%)" beside "130/250 (52%)".
        of_row = dict(zip(first.reading.figures, first.entry.line.row_totals, strict=False))
        is_of_row = first.total and of_row.get("count") == first.total
        if len(self._parts) == 1 and known and (is_of_row or not is_explained) and not is_of_column:
            totals = [total for total in first.entry.line.row_totals if total % 1 == 0]
            # A lone column of row percentages is all 100%.
            for total in filter(fits, totals or [known] * bool(size)):
                problem = (
                    f"{first.share:.1%} could be a percentage of the row's {total:g} people, or "
                    "of the column's people who have a value. Give the column's percentage with "
                    "N=... in its header, and a line for any missing"
                )
                if not size or abs(known / size - (first.share or 0)) > _ROUGHLY:
                    raise self._error(problem)
                self._warnings.append(f"{problem}.")  # The two readings nearly agree.
        absent *= max((size or 0) / 100, 1) if absent <= 100 else 1
        if size and high < _MOSTLY * (size - absent) and not is_explained:
            self._warnings.append(
                f"the percentages of {self._column.name!r} are of about {high:,.0f} people, not "
                f"all {size:,}. The rest are taken as missing; check that they are not percentages "
                "of a row."
            )
        sums = (known, known + (self._missing or 0)) if len(self._parts) > 1 else ()
        return is_explained or fits(size, *sums)

    def _of_one(self) -> float:
        """Return the share of a covariate that has a single line."""
        (part,), size, name = self._parts, self._size, self._column.name
        missing = self._in_missing_column(part) or self._missing
        if "proportion" in part.reading.figures and part.count is None:
            if part.unit >= 1 and "sd" in part.reading.figures:
                self._warnings.append(
                    f"{name!r} is read as exactly {part.share:.0%}, but its mean has no decimals. "
                    "If it was rounded, give more digits."
                )
            return part.share or 0  # A mean is of those with a value.
        if part.share is None and not part.total and part.entry.line.known:
            return min((part.count or 0) / part.entry.line.known, 1)
        if part.total and part.count is not None:
            is_unsaid = part.share is None and not part.reading.is_stated
            if is_unsaid and size and part.count + part.total <= size:
                raise self._error(
                    "it could be a count over a total, or the counts of two levels. Add 'n/N' or "
                    "'yes/no' to its label"
                )
            # The total may include the missing, if it is everyone.
            return part.count / max(part.total - (missing or 0) * (part.total == size), 1)
        if part.share is not None and not (missing or any(each.share for each in self._gaps)):
            percent = part.reading.figures.get("percent")
            if percent and 0 < percent.value < 1 and not (percent.is_percent or part.count):
                self._warnings.append(
                    f"{name!r} is read as {part.share:.2%}. Check that it is no proportion."
                )
            sums = part.entry.line.group_sums if percent and part.count is None else ()
            may_be_of_row = part.share == 1 or not self._table.is_everyone
            if may_be_of_row and any(abs(total - 100) <= 101 * part.unit for total in sums):
                self._warnings.append(
                    f"the percentages of {name!r} sum to 100 across the groups. They are read as "
                    "percentages of the column; check that they are not of the row."
                )
            return part.share
        if size and part.count is not None and missing is not None and part.count <= size - missing:
            share = part.count / max(size - missing, 1)
            if part.share is not None and abs(share - part.share) > part.unit:
                if abs(part.count / size - part.share) > part.unit:
                    problem = f"its count does not fit its percentage of {size:,}, less any missing"
                    raise self._error(f"{problem}. {_IF_WEIGHTED}")
                self._warnings.append(
                    f"{name!r} is {part.share:.1%} of everyone, and is taken as {share:.1%} "
                    f"without the {missing:,g} missing. Remove them if they lack something else."
                )
            return share
        if part.share is None and part.count is None:
            raise self._error("it has no count, and no percentage of the column. Give one")
        if part.share is None:
            raise self._error("it has a count, but the table has no total. Add N=... to its header")
        if all(each.share is None for each in self._gaps):  # They are in no percentage's base.
            return part.share
        raise self._error(
            "it could be a share of everyone, or of those with a value. Add a line for the other "
            "level, or give counts and N=..."
        )

    def _in_missing_column(self, part: Part) -> float | None:
        """Return the number of the missing, if the line's share does not allow for them yet."""
        text, size = part.entry.line.missing, self._size
        if not (text and size and part.count is not None):
            return None
        if not self._table.is_everyone:
            if part.share is None:
                raise self._error(
                    "the column of the missing is of everyone, not of these people. Give this "
                    "line's percentage"
                )
            return None
        if part.share is not None:
            is_of_everyone = abs(part.count / size - part.share) <= part.unit / 2
            if "." not in text:
                return float(text) if is_of_everyone else None
            gaps = round(size * float(text) / 100)
            is_of_known = abs(part.count / max(size - gaps, 1) - part.share) <= part.unit
            return gaps if is_of_everyone and not is_of_known else None
        if "." not in text and not self._table.has_unnamed_levels:
            raise self._error(f"the {text} missing could be people or percent. Give its percentage")
        return size * float(text) / 100 if "." in text else float(text)

    def _from_counts(self) -> tuple[list[float], bool]:
        """Return the lines' shares, and whether their counts add up exactly."""
        parts, known = self._parts, self._known
        if not known:
            raise self._error("its lines must all have counts, or all shares. Correct them")
        base = parts[0].total or self._size
        adds_up = base in (known, known + (self._missing or 0))
        is_complete = set(levels_of(self._column)) <= {part.entry.level for part in parts}
        if base and not adds_up:
            problem = f"its counts sum to {known:,g}, of {base:,g}"
            is_stated = parts[0].entry.line.missing or all(p.reading.is_stated for p in parts)
            if not (is_complete and is_stated):
                raise self._error(
                    f"{problem}. Add a line for each other level, and for the missing"
                )
            self._warnings.append(f"{problem}. The rest are taken as missing.")
        return [(part.count or 0) / known for part in parts], adds_up

    def _from_shares(self) -> tuple[list[float], bool]:
        """Return the lines' shares, and whether they sum to 1 but for rounding."""
        parts, known, name = self._parts, self._known, self._column.name
        total = sum(part.share or 0 for part in parts)
        everyone = known + (self._missing or 0) if known else self._size or math.inf
        gaps = sum((g.count or 0) / everyone if g.share is None else g.share for g in self._gaps)
        # The percentages may be of those with a value, or of everyone.
        off = min(abs(total - 1), abs(total + gaps - 1))
        rounding = min(sum(p.unit for p in (*parts, *self._gaps)) / 2, _MOST_ROUNDING) + 1e-9
        if off > max(rounding, _ROUGHLY) or not total:
            raise self._error(
                f"the shares of {name!r} sum to {total + gaps:.1%}. Give every level a line, and "
                "the missing too, with percentages of the column and not of the row"
            )
        if off > rounding:
            self._warnings.append(
                f"the shares of {name!r} sum to {total:g}; they were scaled to 1."
            )
        if self._gaps and known:
            return [(part.count or 0) / known for part in parts], off <= rounding
        return [(part.share or 0) / total for part in parts], off <= rounding

    def _by_level(self, own: list[float]) -> dict[str, float]:
        """Gather the shares under the trial's levels; of two, one may be left out."""
        name, levels = self._column.name, levels_of(self._column)
        shares, seen = dict.fromkeys(levels, 0.0), dict[str, str]()
        unlisted = [level for level in levels if all(p.entry.level != level for p in self._parts)]
        for part, share in zip(self._parts, own, strict=True):
            level, line = part.entry.level, part.entry.line
            if level not in levels:
                if not share and len(own) > 1:
                    continue
                level = self._stand_in(part, unlisted)
            # Of more than two lines, some may have been recoded to one level.
            text = line.level or line.label
            if level in seen and (seen[level] == text or len(own) == 2):
                problem = f"it gives {name!r} a second share for {level!r}"
                raise self._error(f"{problem}. Remove the line that is not meant", part)
            seen[level], shares[level] = text, shares[level] + share
        if len(own) == 1 and own[0] < 1:
            if len(levels) != 2:
                raise self._error(f"{name!r} has the levels {listing(levels)}. Give each a line")
            shares[unlisted[0]] = 1 - own[0]
            # Python's tableone can show one level alone, and hide the missing with the rest.
            if self._table.has_unnamed_levels and self._parts[0].entry.line.level:
                self._warnings.append(
                    f"all the others are taken as {unlisted[0]!r}, with any missing."
                )
        return shares

    def _stand_in(self, part: Part, unlisted: list[str]) -> str:
        """Return the trial's level for one that it lacks, if only one is left for it to be."""
        name, level, levels = self._column.name, part.entry.level, levels_of(self._column)
        is_other = len(levels) == len(self._parts) == 2 and len(unlisted) == 1
        near = unlisted[0] if is_other else closest(level, levels) or "LEVEL"
        flag = recode_flag(name, {level: near})
        if not is_other:
            problem = f"{level!r} is not one of the trial's levels, {listing(levels)}"
            raise self._error(f"{problem}. Map it with {flag}", part)
        self._warnings.append(f"{level!r} is read as the level {near!r}. Confirm that with {flag}.")
        return near
