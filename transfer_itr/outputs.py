"""Writing results: safe in a spreadsheet, and never over an input."""

from __future__ import annotations

import codecs
import datetime
import io
import os
import shutil
import tempfile
from collections.abc import Iterable
from decimal import Decimal
from functools import reduce
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from transfer_itr.tables.numbers import UNSAVED_FORMULA, could_be_number

_ARROW_TEXT = (pd.ArrowDtype(pa.string()), pd.ArrowDtype(pa.large_string()))


def as_text(cell: Any) -> str:
    """Spell a cell as it was typed; text that a spreadsheet would run gets a leading quote."""
    if isinstance(cell, str):
        if cell == UNSAVED_FORMULA:
            return ""
        risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
        harmless = risky and (cell.strip() == "-" or could_be_number(cell))
        return "'" + cell if risky and not harmless else cell
    if np.ndim(cell) == 0 and pd.isna(cell):
        return ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e18:
        return str(int(cell))
    if isinstance(cell, Decimal):
        return f"{cell:f}"
    if isinstance(cell, bytes):
        text = cell.decode(errors="replace")
        return as_text(text if text.isprintable() and "\ufffd" not in text else cell.hex())
    if (
        isinstance(cell, datetime.datetime)
        and cell.tzinfo is None
        and cell.time() == datetime.time()
    ):
        return cell.date().isoformat()
    return as_text(str(cell))


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Return a table as the contents of a CSV file."""
    stream = io.BytesIO()
    write_csv([table], ",", stream)
    return stream.getvalue()


def write_csv(tables: Iterable[pd.DataFrame], separator: str, stream: BinaryIO) -> list[str]:
    """Write blocks of one table as UTF-8 text, marked so if Excel would otherwise misread it.

    Return the columns in which `as_text` changed a cell, to keep it from being run.
    """
    plain, guarded = True, dict[str, None]()
    for k, table in enumerate(tables):
        header = pd.DataFrame([list(table.columns)], dtype=object)
        for part in [table] if k else [header, table]:
            columns = [_texts(part.iloc[:, j]) for j in range(part.shape[1])]
            pairs = zip(table.columns, columns, strict=True)
            guarded |= {name: None for name, texts in pairs if _is_guarded(texts)}
            content = _lines(columns, separator)
            if plain and not content.isascii():
                plain = False
                _insert_mark(stream)
            stream.write(content)
    return list(guarded)


def _is_guarded(texts: pa.Array) -> bool:
    found = b"'" in _bytes(texts) and pc.any(
        pc.match_substring_regex(texts, r"^'(\s*[=+@-]|[\t\r])")
    )
    return bool(found and found.as_py())


def _insert_mark(stream: BinaryIO) -> None:
    """Put a byte-order mark before what is written so far."""
    with tempfile.TemporaryFile() as earlier:
        stream.seek(0)
        shutil.copyfileobj(stream, earlier)
        earlier.seek(0)
        stream.seek(0)
        stream.write(codecs.BOM_UTF8)
        shutil.copyfileobj(earlier, stream)


def _lines(columns: list[pa.Array], separator: str) -> bytes:
    # A spreadsheet set to another separator would start a new cell inside an unquoted value.
    marks = [mask for texts in columns if (mask := _containing(texts, ";\t")) is not None]
    whole_rows = reduce(pc.or_, marks) if marks else None
    for j, texts in enumerate(columns):
        masks = [m for m in (whole_rows, _containing(texts, f'{separator}"\r\n')) if m is not None]
        if masks:
            quoted = pc.binary_join_element_wise(
                '"', pc.replace_substring(texts, '"', '""'), '"', ""
            )
            columns[j] = pc.if_else(reduce(pc.or_, masks), quoted, texts)
    columns[-1] = pc.binary_join_element_wise(columns[-1], "\r\n", "")
    return _bytes(pc.binary_join_element_wise(*columns, separator))


def _bytes(texts: pa.Array) -> bytes:
    """Return the texts of an array, end to end."""
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int32)[[texts.offset, texts.offset + len(texts)]]
    return data[int(ends[0]) : int(ends[1])].to_pybytes() if data else b""


def _containing(texts: pa.Array, characters: str) -> pa.Array | None:
    """Mark the texts that hold one of some characters, if any does."""
    content = _bytes(texts)
    found = [pc.match_substring(texts, each) for each in characters if each.encode() in content]
    return reduce(pc.or_, found) if found else None


def _texts(column: pd.Series) -> pa.Array:
    """Spell a column as `as_text` would, at once where its type allows."""
    is_text = isinstance(column.dtype, pd.StringDtype) or column.dtype in _ARROW_TEXT
    if not is_text and column.dtype.kind not in "iuf":
        if isinstance(column.dtype, pd.CategoricalDtype):
            names = pa.array([*map(as_text, column.cat.categories), ""], pa.string())
            return names.take(column.cat.codes.to_numpy().astype(int) % len(names))
        return pa.array(map(as_text, column.tolist()), pa.string())
    whole = pa.array(column, from_pandas=True)
    whole = whole.combine_chunks() if isinstance(whole, pa.ChunkedArray) else whole
    texts = pc.cast(whole, pa.string()).fill_null("")
    content = _bytes(texts)
    if is_text and any(each.encode() in content for each in "=+-@\t\r"):
        needs_spelling = pc.and_not(
            pc.match_substring_regex(texts, r"^(\s*[=+@-]|[\t\r])"),
            pc.match_substring_regex(texts, r"^-\d*\.?\d+(e[-+]?\d+)?$"),
        )
    elif not is_text and b"e+" in content:  # A long identifier is no power of ten.
        needs_spelling = pc.match_substring(texts, "e+")
    else:
        return texts
    spelled = pa.array(map(as_text, whole.filter(needs_spelling).to_pylist()), pa.string())
    return pc.replace_with_mask(texts, needs_spelling, spelled)


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse, before any work, an output that cannot be written or that is an input."""
    sources = [path for path in inputs if path.exists()]
    for output in outputs:
        if output.is_dir():
            raise ValueError(f"{output} is a folder. Choose another --out.")
        if output.exists() and any(output.samefile(source) for source in sources):
            raise ValueError(
                f"{output} is an input, and would be overwritten. Choose another --out."
            )
        if output.exists() and not output.is_file():  # A pipe or a device.
            continue
        folder = next(parent for parent in output.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(
                f"{folder} is not a folder that can be written to. Choose another --out."
            )
