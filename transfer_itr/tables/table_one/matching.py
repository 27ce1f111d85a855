"""Sorting a published table's lines by covariate, following its headings."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from itr_core.data.columns import MISSING_LEVEL, Column
from itr_core.errors import InputWarning, warn
from transfer_itr.tables.edits import Edits
from transfer_itr.tables.sheet import closest
from transfer_itr.tables.table_one.blocks import blocks_of
from transfer_itr.tables.table_one.labels import (
    Entry,
    Labels,
    is_categorical,
    level_text,
    says_missing,
)
from transfer_itr.tables.table_one.layout import Line, Table
from transfer_itr.tables.table_one.rows import bare
from transfer_itr.tables.table_one.statements import is_statistic_label, leads
from transfer_itr.tables.values import level_key

# Headings about other people, about only some people, or about something's reason.
_CHANGES_MEANING = re.compile(
    r"famil|partner|spouse|parent|mother|father|[mp]aternal|sibling|relative|donor|caregiver|carer"
    r"|\b(among|if|only|subgroup|subset|those|(patients|participants|people) (with|who|on))\b"
    r"|cause|reason|indication|etiolog|\bprimary\b|\bfor$"
)
# Under a heading of treatments, a condition stands for the drugs that are taken for it.
_TREATMENTS = re.compile(r"(\w+ )?(medication|medicine|drug|treatment|therap)\w*( use)?")
_CONDITIONS = re.compile(r"^(diabetes|hypertension|depression|asthma|pain)|cholesterol|lipid[ae]")
_STARTS_A_STATISTIC = re.compile(r"(mean|median|range|min|iqr|q1|sd)\b")
_SEXES = ("male", "female", "men", "women")


class _Open(NamedTuple):
    """The last ``line`` that named a covariate; ``is_unbroken`` if no other's has come since.

    Its levels stand at some ``indent``, once one has been seen. It ``has_details`` once a line
    under it is no level, as a type of diabetes is not.
    """

    line: Line
    column: Column
    is_unbroken: bool = True
    indent: int | None = None
    has_details: bool = False


def entries_of(table: Table, columns: Sequence[Column], edits: Edits) -> dict[Column, list[Entry]]:
    """Return each covariate's lines that have figures."""
    labels, blocks, strays = Labels(table, columns, edits), blocks_of(table), list[Entry]()
    found: dict[Column, list[Entry]] = {column: [] for column in columns}
    above: _Open | None = None
    section: Line | None = None  # The last heading, if it names no covariate of the trial's.
    for line in table.lines:
        if above and above.indent is not None and line.indent > above.indent > above.line.indent:
            continue  # A part of a level, as stage IIIA is of stage III.
        if section and says_missing(section.label) and line.indent > section.indent:
            continue  # It counts those who lack the covariate that it names.
        is_level = bool(
            above and is_categorical(above.column) and blocks.get(line.row) is above.line
        )
        level = _under(labels, line, above, is_level) if above else None
        if above and above.has_details and level == MISSING_LEVEL:
            warn(
                f"{table.name}, row {line.row}: {line.as_typed!r} is taken as a detail of "
                f"{above.column.name!r}, like the line above it, and is not used. If it counts "
                f"those who lack a value, move it directly under row {above.line.row}.",
                InputWarning,
            )
        elif above and level is not None:
            found[above.column].append(Entry(line, level, above.line))
            above = above._replace(indent=line.indent) if level else above
        elif named := labels.named(line):
            found[named[0]] += [each._replace(heading=section) for each in named[1]]
            above, section = _Open(line, named[0]), section if line.cells else None
        elif not line.cells:
            above, section = None, line
        elif not (above and line.indent > above.line.indent):
            strays.append(Entry(line, "", section))
            above = above and above._replace(is_unbroken=False)
            section = None if is_statistic_label(line.label) else section
        elif above.indent is None and not is_categorical(above.column):
            above = above._replace(indent=line.indent)  # What stands under this line is its own.
        elif is_categorical(above.column) and above.indent is None:
            above = above._replace(has_details=bool(above.line.cells))
    found = {column: [each for each in own if each.line.cells] for column, own in found.items()}
    lacking = [column for column in columns if column.levels and not found[column]]
    for column, entry in _by_level_alone(table, labels, strays, lacking):
        found[column].append(entry)
    _check_sections(table, found, blocks)
    return found


def _check_sections(
    table: Table, found: dict[Column, list[Entry]], blocks: dict[int, Line]
) -> None:
    """Point out a name under a heading, such as "Family history", that may change its meaning."""
    used = {each.line.row for entries in found.values() for each in entries}
    others = [f" {bare(e.label)} " for e in table.lines if e.row not in used and not e.indent]
    others = [each for each in others if not re.search("[<>≤≥]", each)]
    for column, (line, _, heading) in ((c, own[0]) for c, own in found.items() if own):
        name = bare(column.name)
        if not heading or bare(line.label) != name:
            continue
        has_rival = line.indent > heading.indent and any(f" {name} " in e for e in others)
        # A heading that indents its lines ends where the indent does.
        first = next(each for each in table.lines if each.row > heading.row)
        is_under = line.indent > heading.indent or first.indent <= heading.indent
        is_treated = _TREATMENTS.fullmatch(bare(heading.label)) and _CONDITIONS.search(name)
        is_other = is_under and (is_treated or _CHANGES_MEANING.search(bare(heading.label)))
        # Under a heading whose lines add up to everyone, it is a level of something else.
        if line.row in blocks or has_rival or is_other:
            warn(
                f"{table.name}: {column.name!r} is read from row {line.row}, under "
                f"{heading.label!r}. If another line is meant, remove this one and use --rename.",
                InputWarning,
            )


def _under(labels: Labels, line: Line, above: _Open, is_level: bool) -> str | None:
    """Return a line's level, or "" for none, if it goes on with the covariate above it."""
    column, is_indented = above.column, line.indent > above.line.indent
    if line.level:
        return labels.in_level_column(column, line) if line.label == above.line.label else None
    if not line.cells:
        return None
    if is_categorical(column) and (
        level := labels.level(column, line.label, may_be_count=not is_level)
    ):
        # After another covariate's line, "Yes" or "1" is that covariate's.
        return level if above.is_unbroken or isinstance(level_key(line.label), str) else None
    # In an indented list, a line beside another is no part of it. Nor is sodium missing.
    may_be_part = above.is_unbroken and (is_indented or not above.line.indent)
    if may_be_part and says_missing(line.label) and not re.match(r"Nan?\b", line.as_typed):
        return MISSING_LEVEL
    if is_level:
        return level_text(line.label)
    if above.is_unbroken and (is_statistic_label(line.label) or line.label == "no (%)"):
        # Unless it is indented, "CI (mean (SD))" is the cardiac index.
        is_own = is_indented or _STARTS_A_STATISTIC.match(line.label) or not above.line.cells
        return "" if is_own else None
    # Under a line with figures of its own, others are details, such as the types of diabetes.
    is_listed = is_categorical(column) and is_indented and not above.line.cells
    if is_listed and not labels.covariate(line.label) and bare(line.label) != "total":
        return level_text(line.label)
    return None


def _by_level_alone(
    table: Table, labels: Labels, strays: list[Entry], lacking: list[Column]
) -> Iterator[tuple[Column, Entry]]:
    """Match a line such as "Male", if just one covariate that has no line has that level."""
    for line, _, heading in strays:
        text = line.level or line.label
        levels = ((column, labels.level(column, text)) for column in lacking)
        pairs = [(c, level) for c, level in levels if level and isinstance(level_key(level), str)]
        # Under "Weight, mean (SD)", "Male" is the men's weight.
        if len(pairs) != 1 or (heading and leads(heading.label) & {"mean", "median"}):
            continue
        (column, level), title = pairs[0], line.label if line.level else heading and heading.label
        words = bare(title or "").split()
        is_alike = len(words) == 1 and closest(words[0], [column.name])
        # "Male" needs no heading, but "Donor sex" is another covariate.
        is_plain = bare(text) in _SEXES and not {"sex", "gender"} & set(words)
        if title and not (is_alike or is_plain):
            warn(
                f"{table.name}: the levels under {title!r} are read as those of {column.name!r}. "
                "Confirm that with --rename.",
                InputWarning,
            )
        yield column, Entry(line, level, heading)
