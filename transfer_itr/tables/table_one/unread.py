"""Words on a measurement's line, or in its footnotes, that may change what its figures are."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator

from itr_core.data.columns import Column
from itr_core.errors import InputWarning, warn
from transfer_itr.tables.table_one.labels import Entry, shown_name
from transfer_itr.tables.table_one.layout import LineError
from transfer_itr.tables.table_one.reader import Reader
from transfer_itr.tables.table_one.rows import SIZE
from transfer_itr.tables.table_one.scopes import TEST, in_label
from transfer_itr.tables.table_one.statements import CENTRES, formats_among_words, leads

_TRANSFORMED = re.compile(
    r"\b(log(10|2|arithm\w*)|(log|ln)(?=\(|[ -](scale|values?|units?))|natural log|z-?scores?"
    r"|square.root|(log|ln|cox|rank|z)[ -]?transform\w*)\b"
)
_NOT_NATURAL_LOG = re.compile(r"\blog ?(10|2)\b|base.(10|2)\b|z-?score|square.root")
_AS_MEASURED = re.compile(r"\b(untransformed|non-transformed|raw|original (scale|units))\b")
_ANALYSIS = re.compile(r"\b(analys[ie]s|regression|models?|test(s|ed)?|compar\w+|p.values?)\b")
_LIKE_A_SPREAD = re.compile(
    r"limit|extrem|span|bound|error|spread|dispers|interval|centile|deviation|^low|^m[ií]n\W+m"
)
_IS_SHOWN = re.compile(r"[)\]]? (values? )?((is|are|was|were) )?(shown|given|reported|presented)")
_UNIT = re.compile(
    r"(y(ea)?r?|mo(nth)?|w(ee)?k|d(ay)?|h(ou)?r?|min(ute)?|sec(ond)?|mm ?hg|hg|lb|pound|inche?|bpm"
    r"|(kilo|milli|centi)?(gram|met(er|re)|lit(er|re))|point|score|unit|cell|dollar|euro|usd|iu"
    r"|[kcmμunpfd]?(g|m|l|mol|s|u|v|pa|hz|gy|eq|cal)[23]?|[%$€£]|°[cf]?|percent|predicted"
    r"|in|of|per|old|age|at|baseline|entry|pack|beat)s?\.?"
)


def check_scale(reader: Reader, column: Column, entry: Entry) -> None:
    """Stop if a footnote puts a line on another scale; warn if it may speak of an analysis."""
    other_scale = _NOT_NATURAL_LOG if column.log1p else _TRANSFORMED
    notes = list(reader.scopes.notes_on(entry))
    if any(_AS_MEASURED.search(note) for note, _ in notes):
        return
    for note, is_marked in notes:
        if other_scale.search(note) or (is_marked and "transformed" in note and not column.log1p):
            is_of_figures = is_marked or re.search(r"\b(is|are)\b", note)
            problem = (
                f"a footnote speaks of a transformed scale ({note.strip()[:80]!r}). If the line's "
                "figures are in the trial's own units, remove that footnote"
            )
            _object(reader, entry, problem, stop=bool(is_of_figures and not _ANALYSIS.search(note)))


def check_unread_words(reader: Reader, column: Column, entry: Entry, read: Collection[str]) -> None:
    """Stop at words that may state another format than the one whose figures were ``read``.

    If the line's label, its headers or the user have stated the whole format, a warning will do.
    """
    if reader.scopes.is_given_for(column) or CENTRES.isdisjoint(read):
        return
    line = entry.line
    texts = (line.statistic, line.level, line.label)
    is_stated = len(line.cells) > 1 or any(
        each.slots[1:] or len(read) == 1 for text in texts for each in in_label(text)
    )
    unread = [*_other_statistics(reader, entry, read)]
    if not is_stated and len(read) > 1 and re.search(r"[(\[]", line.cells[0].text):
        unread += _other_brackets(" ".join(texts[::-1]), len(read) > 2)
    if unread:
        centre, usual, other = (
            ("mean", "SD", "SE") if "mean" in read else ("median", "IQR", "range")
        )
        taken = f"{centre} ({usual})" if "sd" in read or "q1" in read else centre
        flags = " or ".join(f"'{shown_name(column)}: {centre} ({each})'" for each in (usual, other))
        problem = (
            f"it could be {taken}, or what {unread[0][:80]!r} says. State its format with "
            f"--target-format, as in {flags}"
        )
        _object(reader, entry, problem, stop=not (is_stated or reader.scopes.is_given))


def _other_statistics(reader: Reader, entry: Entry, read: Collection[str]) -> Iterator[str]:
    """Yield its footnotes that name a statistic which was not read."""
    names = {"q1": "iqr", "width": "iqr", "min": "range", "low": "ci"}
    ours = {*read, *(names[name] for name in read if name in names)}
    for note, _ in reader.scopes.notes_on(entry):
        centres = leads(TEST.split(note)[0]) & CENTRES  # A test may compare medians.
        shown = {
            each.slots[0]
            for each, _, after in formats_among_words(note, is_note=False)
            if _IS_SHOWN.match(after) and not (each.is_share or each.is_implied)
        }
        if any(each and not each & ours for each in (centres, shown)):
            yield note


def _other_brackets(label: str, has_ends: bool) -> Iterator[str]:
    """Yield the brackets after "mean" or "median" that may name the bracket of the cell.

    Directly after that word, this is all but a unit. After a covariate's name it must resemble a
    spread, since a bracket there usually holds a unit, a scale or an abbreviation.
    """
    _, *after = re.split(r"\b(?:mean|median)\b", label, maxsplit=1)
    for found in re.finditer(r"[(\[]([^()\[\]]+)[)\]]", SIZE.sub("", "".join(after)).strip()):
        text = found[1]
        is_unit = "/" in text or all(map(_UNIT.fullmatch, re.findall(r"[^\s,;\d-]+", text) or [""]))
        is_centiles = has_ends and re.fullmatch(r"[1-9][\d.]*\W+[\d.]+", text)
        if not is_unit and (found.start() == 0 or is_centiles or _LIKE_A_SPREAD.search(text)):
            yield text


def _object(reader: Reader, entry: Entry, problem: str, *, stop: bool) -> None:
    error = LineError(reader.table, entry.line, problem)
    if stop:
        raise error
    warn(str(error), InputWarning)
