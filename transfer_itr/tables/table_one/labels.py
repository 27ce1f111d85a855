"""Which covariate, and which of its levels, the words of one label name."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from itr_core.data.columns import MISSING_LEVEL, Column
from itr_core.errors import InputWarning, listing, warn
from transfer_itr.lists import recode_flag
from transfer_itr.tables.edits import Edits
from transfer_itr.tables.table_one.layout import Cell, Line, LineError, Table
from transfer_itr.tables.table_one.rows import SIZE, bare, plain
from transfer_itr.tables.table_one.statements import (
    COUNT_WITH_SHARE,
    names_a_statistic,
    starts_with_count,
    without_statistics,
)
from transfer_itr.tables.values import keys_among

_MISSING = re.compile(
    r"(n[ -]?)?miss(ing)?( data| values?)?|unknown|<?n/?a>?|nan|no data|\."
    r"|not (reported|recorded|available|known|stated|assessed|done|measured|tested|documented)"
    r"|(missing|unknown) ?(/|or) ?(unknown|missing)"
)
_OTHER_QUANTITY = re.compile(
    r"[<>≤≥]|\b(log(1p|10|2|arithm)?|ln|sqrt|z-?score|standardi[sz]ed|change)\b"
    r"|\d\+|\b(or|and) (older|younger|more|less|over|above)\b|\b(over|under|above|below) \d"
)
# Words that name a side of a 0/1 covariate, though not which side is 1.
_SIDE = re.compile(r"\b(male|female|men|women|m|f|never|non|not|none|absent|without|negative)\b")
# As in "HER2 (-)" or "ER- n (%)". After an ordinary word, a dash only sets off the statistic.
_MINUS = re.compile(r"\([-−–](ve)?\)|\w[-−–](ve\b|,|$)|[A-Z0-9][-−–] ([(\[]|[nN]o?\b)")
_QUALIFIER = re.compile(
    r"(at|among|of|since|if) (?!baseline|entry)|(in )?(wo)?men$|(fe)?males?$|(non-?)?v?[hl]dl\b"
)
_SEXES = {"male": 0, "males": 0, "man": 0, "men": 0}
_SEXES |= {"female": 1, "females": 1, "woman": 1, "women": 1}
_STATISTIC_AT_END = re.compile(
    rf"(,| -)? ?(\(%( \(\w+\))?\)|%( \(\w+\))?|(?<=[ ,]){COUNT_WITH_SHARE}|(?<=, )(n|no\.)"
    r"|\((n, ?%|n)\))$"
)
_LEGEND = re.compile(
    r" ?[(\[](ref(erence)?\W[^()\[\]]+|n ?= ?[\d,]+"
    r"|(\d ?[=:] ?[a-z]|[a-z ]+[=:] ?\d\b)[^()\[\]]*)[)\]]"
)
_TWO_FIGURES = re.compile(r"([\d.,]+%?) ?/ ?([\d.,]+%?)")


class Entry(NamedTuple):
    """A ``line`` about a covariate, under the line that is its ``heading``, if any.

    Its ``level`` is the trial's spelling; or "" for none; or, if the trial lacks it, the table's.
    """

    line: Line
    level: str = ""
    heading: Line | None = None


def is_categorical(column: Column) -> bool:
    """Tell whether a covariate is published as shares."""
    return bool(column.levels or column.binary)


def levels_of(column: Column) -> tuple[str, ...]:
    """Return a covariate's levels; those of a 0/1 number are "0" and "1"."""
    return column.levels or ("0", "1") * bool(column.binary)


def shown_name(column: Column) -> str:
    """Return a covariate's name with its transform."""
    return f"log1p({column.name})" if column.log1p else column.name


def level_text(text: str) -> str:
    """Return a level without the statistic after it, as "no" of "No, n (%)"."""
    return _STATISTIC_AT_END.sub("", text.removeprefix("% ")).strip() or text


def says_missing(text: str) -> bool:
    """Tell the label of those without a value."""
    return any(_MISSING.fullmatch(each.strip("() ")) for each in (text, level_text(text)))


class Labels:
    """Reads a table's labels, given the trial's covariates and the user's other names for them."""

    def __init__(self, table: Table, columns: Sequence[Column], edits: Edits):
        self._table, self._columns, self._edits = table, columns, edits
        self._texts = {text for line in table.lines for text in (line.label, line.level)}

    def covariate(self, text: str) -> Column | None:
        """Return the covariate that some text names, whatever units and statistics follow."""
        starts = (
            without_statistics(text),
            *(re.split(end, text)[0] for end in (", | - ", r" [(\[]")),
        )
        for each in text, *filter(text.startswith, starts):
            name = plain(self._edits.name_of(each))
            for column in self._columns:
                if plain(shown_name(column)).replace("_", " ") == name.replace("_", " "):
                    is_other = not column.levels and _OTHER_QUANTITY.search(text.replace(each, ""))
                    return None if is_other else column
        name = bare(text)
        renamed = self._edits.name_of(name)
        names = {
            bare(renamed) if renamed != name else name,
            re.sub(" (sex|gender|race)$", "", name),
        }
        alike = (c for c in self._columns if name and bare(c.name) in names and not c.log1p)
        return next((c for c in alike if c.levels or not _OTHER_QUANTITY.search(text)), None)

    def level(self, column: Column, text: str, *, may_be_count: bool = False) -> str | None:
        """Return the trial's level that some text names.

        Where it ``may_be_count``, "N" or "No (%)" is a level only if the table has its opposite.
        """
        if may_be_count and (level_text(text) == "n" or starts_with_count(text)):
            opposite = "yes" if text.startswith("no") else "y"
            if opposite not in (_unbracketed(level_text(each)) for each in self._texts):
                return None
        key_of = keys_among(map(plain, levels_of(column)))
        known = {key_of(code): each for code, each in column.codes}
        known |= {key_of(plain(each)): each for each in levels_of(column)}
        short = level_text(text)
        unnamed = short.removeprefix(f"{bare(column.name)} ")  # As in "Stage II".
        for each in text, short, unnamed, _unbracketed(short):
            if each and (key := key_of(plain(self._edits.level_of(column.name, each)))) in known:
                return known[key]
        return None

    def in_level_column(self, column: Column, line: Line) -> str:
        """Read a line's cell in the column of levels."""
        if level := self.level(column, line.level):
            return level
        # Python's tableone calls the missing "None".
        if says_missing(line.level) or (self._table.has_unnamed_levels and line.level == "none"):
            return MISSING_LEVEL
        return "" if names_a_statistic(line.level) else line.level

    def named(self, line: Line) -> tuple[Column, list[Entry]] | None:
        """Match a line that names its covariate."""
        line = self._without_legend(line)
        # As in R's "sex = Male (%)", and "site[north]".
        parts = re.fullmatch(r"([^=]+?) ?= ?(.+)|([^\[]+?)\[(.+)\]", line.label)
        if parts and (column := self.covariate(parts[1] or parts[3])) and is_categorical(column):
            text = parts[2] or parts[4]
            if level := self.level(column, text, may_be_count=bool(parts[4])):
                return column, [Entry(line, level)]
            if not names_a_statistic(text):
                own = MISSING_LEVEL if says_missing(text) else level_text(text)
                return column, self._both_levels(column, own, line) or [Entry(line, own)]
        if column := self.covariate(line.label) or self.covariate(line.label.partition(":")[0]):
            if is_categorical(column) and line.cells and not line.level:
                return column, self._in_label(column, line)
            if both := self._both_levels(column, line.level, line):
                return column, both
            pieces = _pieces(line.label)
            unsaid = (
                each for each in pieces if each.removesuffix("-c") not in bare(column.name).split()
            )
            for piece in list(filter(_QUALIFIER.match, unsaid))[: not is_categorical(column)]:
                warn(
                    f"{self._table.name}, row {line.row}: {line.as_typed!r} is read as everyone's "
                    f"{column.name!r}. Check that {piece!r} does not make it something else.",
                    InputWarning,
                )
            is_gap = any(map(says_missing, pieces))
            return column, [
                Entry(line, self.in_level_column(column, line) or MISSING_LEVEL * is_gap)
            ]
        name = bare(line.label)  # As in "Male sex".
        for column in (each for each in self._columns if is_categorical(each) and line.cells):
            own = re.escape(bare(column.name))
            rest = re.sub(f"^{own} | {own}$", "", name)
            if rest == name:
                continue
            # "No. male" is a number, and "No diabetes, no. (%)" is a level.
            if rest == "n" or (rest == "no" and re.match(rf"({own} )?no\.", line.label)):
                return column, [Entry(line)]
            if level := self.level(column, rest):
                if name.endswith(" no"):
                    self._check_no(column, line)
                return column, [Entry(line, level)]
        return None

    def _without_legend(self, line: Line) -> Line:
        """Replace a bracket such as "(0 = no, 1 = yes)" with the level that the figure is of."""
        if not (found := _LEGEND.search(line.label)):
            return line
        rest, text = line.label.replace(found[0], "").strip(), found[1]
        if size := SIZE.match(text):
            return replace(line, label=rest, known=int(re.sub(r"\D", "", size[1])))
        pairs = [re.split(" ?[=:] ?", each, maxsplit=1) for each in re.split("[,;] ?", text)]
        codes = {min(pair): max(pair) for pair in pairs}  # A digit sorts before a word.
        level = codes.get("1", "") if set(codes) <= {"0", "1"} else ""
        reference = re.sub(r"^ref\w*\W+", "", text) if text.startswith("ref") else codes.get("0")
        if not level and reference and (column := self.covariate(rest)):
            others = set(levels_of(column)) - {self.level(column, reference)}
            level = plain(others.pop()) if len(others) == 1 else f"not {reference}"
        elif not level:
            level = " or ".join(codes.values())
        has_own = (
            line.level or not line.cells or not is_categorical(self.covariate(rest) or Column(""))
        )
        return replace(line, label=rest + f" ({level})" * bool(level and not has_own))

    def _in_label(self, column: Column, line: Line) -> list[Entry]:
        """Find the level in a label such as "Sex, male, n (%)"."""
        pieces = _pieces(line.label)
        names = (re.sub(" (sex|gender)$", "", bare(text)) for text in (line.label, column.name))
        if set(map(_SEXES.get, names)) == {0, 1}:
            problem = f"it counts the other sex than {column.name!r}. Label it '{column.name} = no'"
            raise LineError(self._table, line, problem)
        if _MINUS.search(line.as_typed.partition(" | ")[0]) and not _MINUS.search(column.name):
            return [Entry(line, self.level(column, "-") or self.level(column, "negative") or "-")]
        whole = level_text(re.split("[,:] ?", line.label, maxsplit=1)[-1])
        is_statistic = names_a_statistic(whole) or whole == "no" or starts_with_count(whole)
        for piece in [whole] * (not is_statistic) + pieces:
            if both := self._both_levels(column, piece, line):
                return both
            if level := self.level(column, piece):
                if piece == "no":
                    self._check_no(column, line)
                return [Entry(line, level)]
        if any(map(says_missing, pieces)):
            return [Entry(line, MISSING_LEVEL)]
        others = [each for each in pieces if each not in ("y/n", "yes/no", "no", "of patients")]
        pair = others[0].split("/") if others else []
        if len(pair) == 2 and column.levels and _TWO_FIGURES.search(line.cells[0].text):
            flag = recode_flag(column.name, {each.strip(): "LEVEL" for each in pair})
            problem = f"{others[0]!r} are not two of {listing(column.levels)}. Map them with {flag}"
            raise LineError(self._table, line, problem)
        if others and (len(levels_of(column)) > 2 or _SIDE.search(" ".join(others))):
            return [Entry(line, others[0])]
        if others:
            warn(
                f"{self._table.name}, row {line.row}: {line.as_typed!r} is read as the share for "
                f"whom {column.name!r} is yes. Check that {others[0]!r} means that.",
                InputWarning,
            )
        return [Entry(line)]

    def _check_no(self, column: Column, line: Line) -> None:
        """Refuse a "no" that may be short for "number"."""
        name = bare(line.label.partition(":")[0])
        has_opposite = any(t.startswith(name) and re.search(r"\byes\b", t) for t in self._texts)
        is_alone = re.search(r"\bno\)?$", line.label) and re.search(r"[%(]", line.cells[0].text)
        if not (has_opposite or is_alone or re.search(r"\bno\W+(n|no\.|number)\W", line.label)):
            raise LineError(
                self._table,
                line,
                "'no' may be the level No, or the number of people who are yes. Write "
                f"'{column.name} = no' for the first, or '{column.name}, n (%)' for the second",
            )

    def _both_levels(self, column: Column, text: str, line: Line) -> list[Entry]:
        """Split a line such as "Sex (Male/Female) | 240/160 (60/40)"."""
        levels = [self.level(column, each.strip()) for each in text.split("/")]
        has_pairs = line.cells and all(_TWO_FIGURES.search(cell.text) for cell in line.cells)
        if len(levels) != 2 or not all(levels) or not has_pairs:
            return []

        def half(k: int) -> Line:
            cells = (Cell(c.header, _TWO_FIGURES.sub(rf"\{k + 1}", c.text)) for c in line.cells)
            return replace(line, cells=tuple(cells), label=line.label.replace(text, ""))

        return [Entry(half(k), str(level)) for k, level in enumerate(levels)]


def _unbracketed(text: str) -> str:
    return re.sub(r" ?\([^()]*\)$", "", text)


def _pieces(label: str) -> list[str]:
    """Return what a label says besides its covariate's name and its statistics."""
    rest = re.sub(r"_|\.(?=\w)", " ", label).replace(bare(label.partition(":")[0]), "", 1)
    pieces = re.split(r"[,;:()\[\]|]| - ", without_statistics(rest, "|"))
    return [piece.strip(" .") for piece in pieces if re.search(r"\w", piece)]
