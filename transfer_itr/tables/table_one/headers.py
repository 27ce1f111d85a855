"""What each column of a published table holds, and which people's figures are the target's."""

from __future__ import annotations

import re
from itertools import pairwise

from itr_core.errors import InputWarning, listing, warn
from transfer_itr.tables.table_one.rows import (
    COMPOSITE,
    EMPTY,
    LAYOUT,
    SIZE,
    WHOLE_NUMBER,
    Row,
    is_figure,
    plain,
)
from transfer_itr.tables.table_one.statements import (
    formats_in,
    leads,
    names_a_statistic,
    without_statistics,
)

_LEVEL = re.compile(r"levels?|category|categories")
_STATISTIC = re.compile(r"statistics?|(category|level) ?(/|or) ?statistics?")
_HOW_MANY = r"((n|no\.?|number|count|#|%|percent) (\(%\) )?(of |with )?)?"
_UNUSED = re.compile(
    rf"units?|[pq]([ -]?val(ue)?s?)?|p[ -].*|smd.*|{_HOW_MANY}missing.*|notes?|test statistic"
    r"|(standardi[sz]ed (mean )?)?diff(erence)?\b.*|(odds|risk|hazard) ratio\b.*"
    r"|(a?or|rr|hr)( ?[(\[,].*| (\d\d ?%|for\b).*|\b.*\bci\b.*)?"  # "HR positive" names people.
)
_MISSING = re.compile(rf"{_HOW_MANY}missing( data| values)?(,? \(?n(o\.?)?\)?)?(,? \(?%\)?)?")
_NOT_MISSING = re.compile(r"\b(complete\w*|observed|(no[nt]?|without)[ -]?missing)\b")
_WHOLE = re.compile(r"overall\b.*|all( \w+)?|total( (sample|cohort|population|patients|subjects))?")


class Headers:
    """The columns of any ``level``, ``statistic`` or ``missing``, and those of ``people``."""

    def __init__(self, name: str, headers: list[Row], body: list[Row]):
        self._name, self._parts = name, _parts_of(headers, len(body[0].cells))
        self._all = {self.of(j) for j in range(len(self._parts))}
        self.level: int | None = None
        self.statistic: int | None = None
        self.missing: int | None = None
        self.units = [j for j in range(1, len(self._parts)) if self.of(j) in ("unit", "units")]
        self.people: dict[str, list[int]] = {}
        self._oddly_named: set[int] = set()
        self._repeats, spanning, set_aside = False, "", list[int]()
        for j, parts in list(enumerate(self._parts))[1:]:
            cells, last = {row.cells[j] for row in body} - set(EMPTY), "".join(parts[-1:])
            figures = [cell for cell in cells if is_figure(cell)]
            has_words = len(figures) < len(cells)
            if self._is_oddly_named(j, figures, body[0]):
                self._add(self.of(j).strip(", "), j)
                self._oddly_named.add(j)
            elif _STATISTIC.fullmatch(last) and has_words and not any(map(COMPOSITE.match, cells)):
                self.level = self.statistic = j
            elif cells - {"n"} and not figures and all(map(names_a_statistic, cells)):
                self.statistic = j
            elif self._holds_levels(j, has_words):
                self.level = j
            elif _MISSING.fullmatch(last):
                self.missing = j
                set_aside.append(j)
            else:
                # A header that spans several columns stands over the first of them.
                spanning = _people(parts[:-1]) or spanning
                is_of_mode = {"unique", "top"} <= self._all and last in ("unique", "top", "freq")
                if figures and _is_unused(last, figures):
                    set_aside += [j] * (not names_a_statistic(last))
                elif figures and not is_of_mode:
                    self._add(_people(parts[-1:]) or spanning, j)
        for j in [j for j in set_aside if self._is_like_people(j, body)]:
            self.missing = None if self.missing == j else self.missing
            self._add(SIZE.sub("", self._parts[j][-1]).strip(", "), j)
        self.people = dict(sorted(self.people.items(), key=lambda item: item[1]))
        # Beside named people, an unnamed column N counts everyone who has a value.
        unnamed = self.people.get("", [])
        is_plain = not any(COMPOSITE.match(row.cells[j]) for row in body for j in unnamed)
        if len(self.people) > 1 and is_plain and all(is_count(self.of(j)) for j in unnamed):
            self.people.pop("", None)

    def _is_oddly_named(self, j: int, figures: list[str], first: Row) -> bool:
        """Tell people who go by a name such as N, OR or Q1, by their size or their figures."""
        name, is_composite = self.of(j).strip(", "), any(map(COMPOSITE.match, figures))
        if re.fullmatch(r"q\d|\w+ quartile", name):
            return is_composite or not self._all.isdisjoint(
                ["q4", "fourth quartile", "4th quartile"]
            )
        has_size = self._has_size(j, first)
        return bool(
            is_composite and has_size and (" " not in name or _UNUSED.fullmatch(name)) and name
        )

    def _is_like_people(self, j: int, body: list[Row]) -> bool:
        """Tell people named "Missing data" or "OR" from a count of the missing or an odds ratio."""
        others = [k for own in self.people.values() for k in own]
        if any(self._has_size(k, body[0]) for k in others):  # Then all people have one.
            size = body[0].cells[j] if body[0].cells[0] == "n" else ""
            is_whole = re.fullmatch(WHOLE_NUMBER, size) and size != "0"
            return bool(is_whole or SIZE.search(self._parts[j][-1]))
        # People's headers state their figures alike, unlike "Missing, n" beside "Registry".
        if bool(leads(self.of(j))) != any(leads(self.of(k)) for k in others):
            return False
        composite = {k for k in (j, *others) if any(COMPOSITE.match(r.cells[k]) for r in body)}
        if composite and j not in composite:
            return False
        is_opposite = self.of(j).startswith("missing") and any(
            map(_NOT_MISSING.search, self.people)
        )
        is_named = re.match(r"missing (?!data|values?|obs|cases|n\b|count)[a-z]", self.of(j))
        return bool(is_opposite or is_named) or any(_resembles(j, k, body) for k in others)

    def _has_size(self, j: int, first: Row) -> bool:
        in_first_row = first.cells[0] == "n" and first.cells[j] not in EMPTY
        return in_first_row or bool(SIZE.search(" ".join(self._parts[j])))

    def _holds_levels(self, j: int, has_words: bool) -> bool:
        if parts := self._parts[j]:
            return parts == ["group"] or bool(_LEVEL.fullmatch(parts[-1]))
        return j == 1 and len(self._parts) > 2 and (any(self._parts[2:]) or has_words)

    def _add(self, people: str, j: int) -> None:
        """Start other people wherever a figure comes again, as in mean, SD, mean, SD."""
        name = [people, *(each for each in self.people if each.startswith(f"{people} ("))][-1]
        if any(formats_in(self.of(k)) == formats_in(self.of(j)) for k in self.people.get(name, ())):
            name, self._repeats = f"{people} (column {j + 1}: {self.of(j)})", True
        self.people.setdefault(name, []).append(j)

    @property
    def has_unnamed_levels(self) -> bool:
        """Whether levels stand in a column without a header, as in Python's tableone."""
        return self.level is not None and not self._parts[self.level]

    def of(self, j: int) -> str:
        """Return a column's header, without the number of its people."""
        return SIZE.sub("", " ".join(self._parts[j])).replace("_", " ").strip()

    def statement(self, j: int) -> str:
        """Return what a column's header says of its figures. The name "Q1" says nothing."""
        is_name = j in self._oddly_named and self.of(j).strip(", ") not in ("mean", "median")
        return "" if is_name else self.of(j)

    def over(self, people: str) -> list[str]:
        """Return the whole headers of some people's columns."""
        return [" ".join(self._parts[j]) for j in self.people[people]]

    def is_everyone(self, people: str) -> bool:
        """Tell whether some people are all of the table's."""
        return len(self.people) == 1 or bool(_WHOLE.fullmatch(people))

    def choose(self, chosen: str | None) -> str:
        """Return the target's people. ``chosen`` names them, or numbers them from 1."""
        if not self.people:
            raise ValueError(f"{self._name} has no column of figures. {LAYOUT}")
        shown = {name: name.strip() or self.of(own[0]) for name, own in self.people.items()}
        choices = listing(shown.values(), 20)
        if chosen is not None:
            if (found := _picked(SIZE.sub("", plain(chosen)).strip(), shown)) is None:
                raise ValueError(
                    f"--target-column {chosen!r} must name one column of {self._name}, by its "
                    f"header or by its place in this list: {choices}."
                )
            return found
        whole = [name for name in shown if self.is_everyone(_unnumbered(name))]
        if len(shown) == 1:
            return whole[0]
        # Beside the columns mean and sd, one called skewness names no other people.
        own = {self.of(j) for j in self.people.get("", ())}
        is_sized = any(SIZE.search(text) for name in shown if name for text in self.over(name))
        if any(leads(each) & {"mean", "median"} for each in own) and not (
            self._repeats or whole or is_sized
        ):
            return ""
        if len(whole) != 1:
            raise ValueError(
                f"{self._name} has figures for several sets of people: {choices}. Name the "
                "target's with --target-column, by its header or by its place in that list."
            )
        warn(
            f"{self._name} has figures for {choices}, and {whole[0]!r} was taken as the target. "
            "Confirm that, or name another, with --target-column.",
            InputWarning,
        )
        return whole[0]


def _parts_of(headers: list[Row], width: int) -> list[list[str]]:
    """Return each column's headers, from the top down."""
    found = [
        list(dict.fromkeys(r.cells[j] for r in headers if r.cells[j] not in EMPTY))
        for j in range(width)
    ]
    for parts, following in pairwise(found):
        if parts[-1:] == ["m"] and following[-1:] == ["sd"]:
            parts[-1] = "mean"
    # SPSS puts "Statistic" under the name of each.
    return [parts[:-1] if parts[1:] and parts[-1] == "statistic" else parts for parts in found]


def _is_unused(header: str, figures: list[str]) -> bool:
    """Tell a column of tests, or of a spread that cannot be balanced."""
    if header in ("test", "source"):  # Each may also be the name of some people.
        return not any(map(COMPOSITE.match, figures))
    is_spread = names_a_statistic(header) and leads(header) <= {"range", "ci", "se", "other"}
    return is_spread or bool(_UNUSED.fullmatch(header.replace("_", " ").rstrip(".")))


def _resembles(j: int, k: int, body: list[Row]) -> bool:
    """Tell whether two columns mostly have a like centre or percentage, within a factor of 2."""
    alike = []
    for cells in ((row.cells[j], row.cells[k]) for row in body):
        if all(map(COMPOSITE.match, cells)):
            ours, theirs = (re.findall(r"\d+(?:[.,]\d+)?", cell) for cell in cells)
            pairs = [
                sorted(float(text.replace(",", ".")) for text in pair)
                for pair in zip(ours[:2], theirs[:2], strict=False)
            ]
            alike.append(len(ours) == len(theirs) and any(b <= 2 * a for a, b in pairs))
    return bool(alike) and 2 * sum(alike) > len(alike)


def _picked(text: str, shown: dict[str, str]) -> str | None:
    """Return the people whom some text names: exactly, or by their place.

    A part of a header will not do, since "treated" is a part of "not treated".
    """
    places = {str(k): name for k, name in enumerate(shown, 1)}
    tries = (
        [name for name, each in shown.items() if _unnumbered(each) in (text, _people([text]))],
        [places[text]] if text in places else [],
    )
    found = next(filter(None, tries), [])
    return found[0] if text and len(found) == 1 else None


def _unnumbered(name: str) -> str:
    """Return a name that several columns may share, as under two spanning headers."""
    return name.partition(" (column ")[0]


def _people(parts: list[str]) -> str:
    """Return whom a header names, apart from their number and from any statistics."""
    texts = [SIZE.sub("", part).replace("_", " ").strip() for part in parts]
    names = [without_statistics(text) for text in texts if not names_a_statistic(text)]
    return " ".join(name for name in names if re.search(r"\w", name))


def is_count(header: str) -> bool:
    """Tell a header such as "n"."""
    return header == "no" or [each.slots for each in formats_in(header)] == [("count",)]
