"""What the name of a status column suggests about its direction."""

from __future__ import annotations

import re

_NEGATED = re.compile(r"(un|not|non)[ _.-]?(cens|cnsr)")
_CENSORED = re.compile(r"cnsr|censored")
# These go either way: in some public trials, such as ACTG 175, `cens` is 1 for the event.
_PERHAPS = re.compile(
    r"cens(or|ur|fl|ind|(?![a-z]))|(?<![a-z])cen(?![a-z])|zensi"
    r"|alive|living|survived|event.?free|ltfu|^no.?event"
    r"|(relapse|disease|progression|recurrence).?free$"
)
_EVENT = re.compile(r"(?<![a-z])(event|dead|death|died|fail(ed|ure)?)(?![a-z])")


def says_censored(name: object) -> bool:
    """Tell a name, such as ADaM's CNSR, under which 1 is all but sure to mean censored."""
    text = str(name).casefold()
    return bool(_CENSORED.search(text)) and not _NEGATED.search(text)


def suggests_censored(name: object) -> bool:
    """Tell a name under which 1 may well mean that the event was not seen."""
    text = str(name).casefold()
    return says_censored(text) or (bool(_PERHAPS.search(text)) and not _NEGATED.search(text))


def suggests_event(name: object) -> bool:
    """Tell a name under which 1 may well mean that the event was seen."""
    text = str(name).casefold()
    return bool(_NEGATED.search(text) or _EVENT.search(text)) and not suggests_censored(text)
