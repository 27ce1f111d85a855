"""Where a cell's format may be stated, from the nearest place to the farthest."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from itr_core.data.columns import Column
from itr_core.errors import suggestion
from transfer_itr.tables.table_one.figures import Scope
from transfer_itr.tables.table_one.labels import Entry, says_missing, shown_name
from transfer_itr.tables.table_one.layout import Cell, Line, Table
from transfer_itr.tables.table_one.rows import bare, plain
from transfer_itr.tables.table_one.statements import (
    Format,
    formats_in,
    is_statistic_label,
    leads,
    names_a_statistic,
)
from transfer_itr.tables.table_one.subjects import general_formats, lone_formats, without_mentions

_ANY = ("other", "total", "none", "yes", "all")  # Labels that a footnote may use as mere words.
_BRIEF = 50  # Characters; a longer footnote may mention a statistic in passing.
TEST = re.compile(r"\bp ?([<=>≤]|-?values?\b)|\btests?\b|\bdifferen|\bcompar")
_OF_ROWS = re.compile(
    r"(?<!not )\brow(-?wise)? (%|percent|proportion)|(%|percent|proportion)[^.;]{0,30}?"
    r"(\b(?<!not )(?<!differ )(?<!vary )(by|of|within|across|per|100%? in) "
    r"(the |each )?rows?\b(?!'| may not)|\brow(-?wise| totals)|horizontally)"
)
# "Age at death" may or may not be the line "Age".
_AT_ANOTHER_TIME = r"at (?!baseline|entry|enrol|random|inclusion|admission)"
_ADJUSTED = re.compile(
    r"\w+-(adjusted|standardi[sz]ed|specific|matched)"
    r"|\b(adjusted|standardi[sz]ed) (for|by|to) [\w ,]+?(?=$|[.;]| (are|is|were)\b)"
)
_WEIGHTED = r"(?<!not )(?<!un-)(?<!non-)(?<!t[12][ -])\bweighted\b"
# A footnote must say so of the table's figures: a kappa or a scan may be weighted too.
_FIGURES = (
    r"%|\b(percent|proportion|share|estimate|value|data|figure|statistic|characteristic|result"
    r"|count|frequenc|sample|survey|population|n\b)"
)
# A label must say so of its own count or percentage, since it may name a weighted score.
_WEIGHTED_SHARE = (
    rf"{_WEIGHTED} (%|percent|n\b)|%,? weighted|\bn \(unweighted"
    r"|\bunweighted (n|no|counts?|numbers?)\b|\b(counts|numbers|sizes) are unweighted"
)


class _Clause(NamedTuple):
    """A footnote's ``formats``, for ``only`` some rows or for all, and ``but`` for others."""

    formats: list[Format]
    only: set[int]
    but: set[int]


class Scopes:
    """The statements of a table, and those ``given`` with ``--target-format``.

    In a table that ``is_weighted``, the counts need not agree with the percentages. A footnote's
    formats are ``unplaced`` if they are about something that no line names.
    """

    def __init__(self, table: Table, columns: Sequence[Column], given: Sequence[str]):
        self._table = table
        self._given = _given_formats(given, columns)
        names = {line.row: bare(line.label) for line in table.lines}
        self._names = {
            row: name
            for row, name in names.items()
            if len(name) > 2 and not (names_a_statistic(name) or says_missing(name) or name in _ANY)
        }
        self.unplaced: list[Format] = []
        self._clauses = [each for note in table.notes for each in self._read_note(*note)]
        self.is_weighted = _is_weighted(table, given)
        self.has_row_percentages = any(_OF_ROWS.search(note.text) for note in table.notes)

    @property
    def is_given(self) -> bool:
        """Whether the user has stated a format for every measurement."""
        return not all(each.is_share for each in self._given.get(None, []))

    def is_given_for(self, column: Column) -> bool:
        """Tell whether the user has stated this covariate's own format."""
        return column in self._given

    def _read_note(self, mark: str, text: str) -> Iterator[_Clause]:
        marked = {line.row for line in self._table.lines if mark in line.marks}
        for clause in _clauses_of(without_mentions(text)):
            head, *tail = re.split(r"\b(?:except|other than|apart from)\b", clause, maxsplit=1)
            excepted, formats = self._rows_named("".join(tail)), formats_in(head, is_note=True)
            # Under a mark, even "Range." is about its lines.
            formats = formats or (formats_in(head) if marked and len(head) < _BRIEF else [])
            if TEST.search(head):  # As in "p < 0.05 for the difference in medians".
                before = formats_in(TEST.split(head)[0])
                formats = [each for each in formats if each.slots[1:] or each in before]
            named, surely = self._rows_named(head), self._rows_named(head, _AT_ANOTHER_TIME)
            if marked or surely or not named:
                yield self._clause(head, formats, marked or surely, excepted)
            if not marked and named - surely:  # It then rivals what is said of all rows.
                others = {line.row for line in self._table.lines} - (named - surely)
                yield self._clause(head, formats, named, others)._replace(only=set())
            for rest in tail:
                yield self._clause(rest, formats_in(rest, is_note=True), excepted, set())

    def _clause(self, text: str, formats: list[Format], only: set[int], but: set[int]) -> _Clause:
        """Leave out words in passing, and what a clause that names no row says of only some."""
        lone = lone_formats(text, self._names.values())
        formats = [each for each in formats if each.slots[1:] or each.is_share or each in lone]
        placed = formats if only else [each for each in general_formats(text) if each in formats]
        self.unplaced += [each for each in formats if each not in placed]
        return _Clause(placed, only, but)

    def _rows_named(self, text: str, unless_before: str = "(?!)") -> set[int]:
        """Return the rows whose covariates a clause names."""
        words = " " + re.sub(r"[\W_]+", " ", _ADJUSTED.sub("", text)) + " "
        return {
            row
            for row, name in self._names.items()
            if re.search(f" {re.escape(name)} (?!{unless_before})", words)
        }

    def of(self, column: Column, entry: Entry, cell: Cell) -> list[Scope]:
        """Return the places that may state a cell's format."""
        line, heading = entry.line, entry.heading
        is_level = entry.level and line.label in ("n", "no")
        own = formats_in(line.statistic) + in_label(line.level * (not entry.level))
        # In a covariate called "mean BP", the word is no statistic.
        name = plain(column.name).replace("_", " ")
        own += [] if is_level else in_label(line.label, name)
        above, rows = [], {line.row}
        is_parent = heading is not None and _is_parent(heading, entry)
        if heading and (is_parent or not self._indents_its_lines(heading)):
            above = formats_in(heading.statistic) + in_label(heading.label)
            rows |= {heading.row} if is_parent else set()
        clauses = [each for each in self._clauses if not rows & each.but]
        linked = [f for each in clauses if rows & each.only for f in each.formats]
        general = [f for each in clauses if not each.only for f in each.formats]
        near = [Scope(own), Scope(above * is_parent), Scope(linked)]
        header, given = formats_in(cell.header), self._given.get(None, [])
        near = [Scope(self._given.get(column, [])), *near]
        # "Smoker (%)" suggests a count first, unless the table says that percentages come first.
        if any(f.slots[0] == "percent" and f.slots[1:] for f in linked + general + header + given):
            near = [
                Scope([f for f in each.formats if not (f.is_share and f.is_implied)])
                for each in near
            ]
        if len(line.cells) > 1:  # Each figure has a column of its own.
            near = [Scope(header), *near]
        else:
            near.append(Scope(header, any(len(each.slots) > 1 for each in header)))
        general += above * (not is_parent)
        # The flag chooses among a footnote's formats. Against them, it is a second reading.
        anyhow = [each._replace(opens="") for each in given]
        chosen = [each for each in anyhow if _spelled_out(each) in map(_spelled_out, general)]
        rivals = general + given * bool(general)
        return [*near, *(Scope(each, True) for each in (chosen, rivals, anyhow))]

    def notes_on(self, entry: Entry) -> Iterator[tuple[str, bool]]:
        """Yield each clause about a line or its heading, and whether a mark leads to it."""
        lines, heading = [entry.line], entry.heading
        if heading and _is_parent(heading, entry):
            lines.append(heading)
        for mark, text in self._table.notes:
            is_marked = any(mark in line.marks for line in lines)
            for clause in _clauses_of(without_mentions(text)):
                if is_marked or self._rows_named(clause) & {line.row for line in lines}:
                    yield clause, is_marked

    def _indents_its_lines(self, heading: Line) -> bool:
        """Tell a heading that ends where its indent does."""
        first = next(line for line in self._table.lines if line.row > heading.row)
        return first.indent > heading.indent


def _is_parent(heading: Line, entry: Entry) -> bool:
    """Tell a line's own heading from one over other covariates, which may have ended unmarked."""
    line = entry.line
    return bool(entry.level or line.indent > heading.indent or is_statistic_label(line.label))


def _is_weighted(table: Table, given: Sequence[str]) -> bool:
    notes, labels = [note.text for note in table.notes], [line.label for line in table.lines]
    of_figures = [*map(plain, given), *(text for text in notes if re.search(_FIGURES, text))]
    return any(re.search(_WEIGHTED, text) for text in of_figures) or any(
        re.search(_WEIGHTED_SHARE, text) for text in notes + labels
    )


def _spelled_out(stated: Format) -> list[str]:
    return [name for slot in stated.slots for name in (("q1", "q3") if slot == "iqr" else (slot,))]


def _clauses_of(text: str) -> Iterator[str]:
    for sentence in re.split(r"(?<=[)\]a-z]);(?![^()]*\))|(?<!\bno)(?<!\bstd)\. ", text):
        has_several = sentence.count(" for ") > 1
        yield from re.split(r",? (?=mean|median|n \()", sentence) if has_several else [sentence]


def in_label(text: str, name: str = "") -> list[Format]:
    """Return a label's formats. A name such as "N stage" or "Range of motion" states none."""
    if not (name and text.replace("_", " ").startswith(name)):
        name = "" if is_statistic_label(text) else bare(text)
    before, _, after = text.replace("_", " ").partition(name) if name else ("", "", text)
    # In "Mean BP (median [IQR])", the first word belongs to the name.
    is_stated_after = leads(after) & {"mean", "median"}
    return formats_in(after if is_stated_after else f"{before} {after}".strip())


def _given_formats(
    given: Sequence[str], columns: Sequence[Column]
) -> dict[Column | None, list[Format]]:
    named = {plain(name): each for each in columns for name in (each.name, shown_name(each))}
    found: dict[Column | None, list[Format]] = {}
    for text in given:
        name, _, stated = plain(text).rpartition(":")
        if name and name.strip() not in named:
            hint = suggestion(name, (column.name for column in columns))
            raise ValueError(f"--target-format names {name!r}, which is not a covariate. {hint}")
        formats = formats_in(stated.strip())
        if not formats and not re.search(_WEIGHTED, stated):
            raise ValueError(
                f"--target-format {text!r} states no format. Write it like 'mean (SD)', "
                "'median (IQR)', 'n (%)' or 'age: mean (SE)'."
            )
        found.setdefault(named.get(name.strip()), []).extend(formats)
    return found
