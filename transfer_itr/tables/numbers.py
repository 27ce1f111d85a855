"""Numbers as people type them, in either decimal convention."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

MISSING = frozenset({"", "na", ".", "nan", "n/a", "#n/a", "<na>"})
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)"
    return re.compile(
        rf"[-+]?({whole}([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def truth(cell: Any) -> float | None:
    """Return 1 for yes or true, 0 for no or false, and ``None`` for anything else."""
    return _TRUTH.get(unicodedata.normalize("NFKC", str(cell)).strip().casefold())


def to_number(cell: Any, point: str) -> float | None:
    """Read a cell with ``point`` as the decimal mark; ``None`` if it is no number that way."""
    if isinstance(cell, Real | Decimal | np.bool_):
        return float(cell)
    if not isinstance(cell, str):
        return None
    if not cell.isascii():
        # Superscripts and fractions would fold into other digits, and so into another number.
        if any(unicodedata.category(character) == "No" for character in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    cell = cell.strip()
    if cell.endswith((")", "-")) and (negative := re.fullmatch(r"\((.+)\)|(.+)-", cell)):
        cell = "-" + (negative[1] or negative[2])
    if not _PATTERNS[point].fullmatch(cell):
        return None
    if point == "." and "," not in cell and " " not in cell and "'" not in cell and cell.isascii():
        return float(cell)
    return float(re.sub(r"[ '’,]" if point == "." else r"[ '’.]", "", cell).replace(",", "."))


def could_be_number(cell: Any) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def decimal_marks(cells: Iterable[Any]) -> dict[str, str]:
    """Return the decimal marks that some cells prove, each with a cell that proves it."""
    proofs: dict[str, str] = {}
    for cell in cells:
        if not isinstance(cell, str) or ("," not in cell and ("." in proofs or "." not in cell)):
            continue
        readable = [point for point in ".," if to_number(cell, point) is not None]
        if len(readable) == 1:
            proofs.setdefault(readable[0], cell)
    return proofs
