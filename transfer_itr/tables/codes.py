"""Numbers that stand for a missing value, such as 999 or -8."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from itr_core.data.columns import label
from itr_core.decimals import without_widening
from transfer_itr.tables.layout import fold
from transfer_itr.tables.numbers import to_number

Span: TypeAlias = tuple[float, float]
USUAL_CODE = re.compile(r"-?(9+|9+[678]|88+|77+)(\.9+)?|-[1-8]")
_NUMERAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_SAYS_MISSING = re.compile(
    r"missing|refus|declined to|unknown|(don.?t|do not) know|no (answer|data)|inapplicable|skipped"
    r"|not (applicable|available|asked|answered|stated|known|done|measured|recorded|reported"
    r"|assessed|ascertained)|^(n/?a|dk)$|keine angabe",
    re.IGNORECASE,
)


def code_key(cell: Any) -> Any:
    """Return what two spellings of a code share, such as 999, "999.0" and "999,0"."""
    value = to_number(cell, ".")
    value = to_number(cell, ",") if value is None else value
    if value is None:
        return fold(cell)
    return value if len(str(value)) < 12 else float(without_widening(np.array([value]))[0])


@lru_cache(maxsize=64)
def keys_of(codes: frozenset[Any]) -> frozenset[Any]:
    """Return the keys of some codes, which every cell of a column is checked against."""
    return frozenset(map(code_key, codes))


def means_missing(text: str) -> bool:
    """Tell words such as "Unknown" or "Refused"."""
    return bool(_SAYS_MISSING.search(text))


def is_code(cell: Any, labels: Mapping[Any, str], span: Span | None) -> bool:
    """Tell a labelled code from a labelled measurement, such as the end of a scale.

    Either its label says that it is missing, or it looks like a code and lies apart from the
    ``span`` of the measurements.
    """
    if set(labels) == {0, 1}:  # As with "Not done" and "Done".
        return False
    if _SAYS_MISSING.search(str(labels[cell])):
        return True
    if span is None or not isinstance(cell, float | int):
        return False
    (low, high), value = span, float(cell)
    ends = [code for code, text in labels.items() if not _SAYS_MISSING.search(text)]
    ends = [code for code in ends if isinstance(code, float | int)]
    if abs(value) <= 9 and min(ends) <= low and max(ends) >= high:  # As on a scale from 1 to 9.
        return False
    gap = max(value - high, low - value)
    if USUAL_CODE.fullmatch(label(value)):
        return value < 0 <= low or gap > (high - low) / 2
    return abs(value) > 100 and gap > 2 * max(abs(low), abs(high))


def numerals_of(labels: Mapping[Any, str]) -> dict[Any, float]:
    """Return the numbers that some codes are labelled with, if all are but those for missing."""
    own = {code: str(text) for code, text in labels.items() if not _SAYS_MISSING.search(text)}
    is_numeral = all(map(_NUMERAL.fullmatch, own.values()))
    return {code: float(text) for code, text in own.items()} if is_numeral else {}


def has_numerals(labels: Mapping[Any, str]) -> bool:
    """Tell whether any label is a number other than its code."""
    return any(_NUMERAL.fullmatch(str(text)) and float(text) != k for k, text in labels.items())


def has_clashing_numerals(labels: Mapping[Any, str]) -> bool:
    """Tell whether a number is one value's code and another's label, as in 1 = "0", 2 = "1"."""
    own = {code: float(text) for code, text in labels.items() if _NUMERAL.fullmatch(str(text))}
    return any(
        number != code and number in labels and not means_missing(labels[number])
        for code, number in own.items()
    )
