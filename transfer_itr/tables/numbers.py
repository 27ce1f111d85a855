"""Numbers as people type them, in either decimal convention."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from itr_core.checks import Array

MISSING = frozenset({"", "na", ".", "nan", "n/a", "#n/a", "<na>"})
UNSAVED_FORMULA = "#FORMULA?"  # In place of a formula whose result the workbook does not hold.
_ERROR = re.compile(r"#(REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!|#{3,})|Err:\d{3}")
_TRUTH = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}


class Percentage(float):
    """A fraction that a workbook shows as a percentage."""


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)"
    return re.compile(
        rf"[-+]?({whole}([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def truth(cell: Any) -> float | None:
    """Return 1 for yes, Y, true or "1_yes", 0 for their opposites, and ``None`` for the rest."""
    return _numbered(cell)[1]


def _numbered(cell: Any) -> tuple[str, float | None]:
    text = unicodedata.normalize("NFKC", str(cell)).strip().casefold()
    found = re.match(r"(\d)[ _.:=)-]+", text)
    return (found[1], _TRUTH.get(text[found.end() :])) if found else ("", _TRUTH.get(text))


def are_crossed(cells: Iterable[Any]) -> bool:
    """Tell labels such as "1.Yes" and "2.Yes", whose digit is another factor's and no code."""
    pairs = {pair for pair in map(_numbered, cells) if pair[0] and pair[1] is not None}
    return len(pairs) > len({value for _, value in pairs})


def fault(cell: Any) -> str | None:
    """Say what is wrong with a cell that can be neither a number nor a label."""
    if not isinstance(cell, str):
        return None
    if cell == UNSAVED_FORMULA:
        return "its formula has no saved result, so open the workbook in Excel and save it"
    if "\ufffd" in cell:
        return f"{cell!r} has a byte that is not valid in the file's encoding"
    return f"{cell!r} is a spreadsheet's error" if _ERROR.fullmatch(cell.strip()) else None


def plain_numbers(cells: pd.Series, point: str) -> Array | None:
    """Read a column at once if it holds only plain numbers and gaps; else return ``None``."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if cells.dtype.kind in "iuf":
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        return None if np.isinf(values).any() else values
    if pd.api.types.infer_dtype(cells) != "string":
        return None
    texts = pa.array(cells, pa.string(), from_pandas=True)
    texts = pc.if_else(pc.is_in(texts, pa.array(["", "NA", "."])), None, texts)
    if point == ",":
        texts = pc.replace_substring(pc.replace_substring(texts, ".", "?"), ",", ".")
    try:
        numbers = pc.cast(texts, pa.float64())
    except pa.ArrowInvalid:
        return None
    return numbers.to_numpy(zero_copy_only=False) if pc.all(pc.is_finite(numbers)).as_py() else None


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


def is_long_integer(text: str) -> bool:
    """Tell a whole number that a float could not tell from its neighbours."""
    return bool(re.fullmatch(r"-?[0-9]{16,99}", text)) and abs(int(text)) >= 2**53


def is_ambiguous(cell: Any) -> bool:
    """Tell whether a cell, such as "52.300", is another number under each decimal mark."""
    if not isinstance(cell, str) or ("." not in cell and "," not in cell):
        return False
    readings = {to_number(cell, point) for point in ".,"}
    return len(readings - {None}) == 2


def assumed_decimal(cell: str) -> str:
    """Say that a point was taken for a decimal one without proof."""
    return (
        f"{cell!r} is read as a decimal, though nothing in the file shows that the point is no "
        "thousands mark. Say which with --decimal."
    )


def telling_cells(column: pd.Series) -> list[str]:
    """Return a few cells that show all that a long column does about its decimal mark."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if column.dtype.kind in "biufmM":
        return []
    if pd.api.types.infer_dtype(column) != "string":
        return list(dict.fromkeys(cell for cell in column if isinstance(cell, str)))
    texts, found = pa.array(column, pa.string(), from_pandas=True), list[str]()
    texts = texts.filter(pc.or_(*(pc.match_substring(texts, mark) for mark in ".,")))
    for usual in r"[1-9]\d{0,2}\.\d{3}", r"[1-9]\d{0,2},\d{3}", r"\d+\.\d+", r"\d+,\d+":
        alike = pc.match_substring_regex(texts, f"^-?{usual}$")
        found += texts.filter(alike)[:1].to_pylist()
        texts = texts.filter(pc.invert(alike))
    words = pc.match_substring_regex(texts, "(?i)[a-df-z]")
    return found + texts.filter(pc.invert(words)).unique().to_pylist()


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
