"""Signs that a covariate is not what it appears to be."""

from __future__ import annotations

import datetime
import re
import shlex

import numpy as np
import pandas as pd

from itr_core.data.columns import Column, label
from itr_core.errors import InputWarning, listing, warn
from transfer_itr.tables.cells import quoted
from transfer_itr.tables.codes import USUAL_CODE
from transfer_itr.tables.layout import fold, tidy
from transfer_itr.tables.numbers import could_be_number, truth
from transfer_itr.tables.values import Cells

_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}\b.*|\d{1,2}[- ]?[a-z]{3}[- ]?\d{4}|\d+:\d\d:\d\d", re.I
)
_WITH_UNIT = re.compile(r"[-+]?[$€£¥]\s*[-\d., ]+|[-+]?[\d.,]+ ?[%$€£¥a-zµ/]{1,6}", re.I)
_REGIONS = {"EU", "APAC", "EMEA", "LATAM", "MEA", "ROW", "ASIA", "EUR", "AP", "SA", "ZA"}
_TIMES = (datetime.date, datetime.time, datetime.timedelta)


def check_codes(values: pd.Series, cells: Cells) -> None:
    """Point out labelled numbers, and unlabelled ones that may also stand for a missing value."""
    cells.warn_of_labels()
    counts = values.value_counts()
    found = counts.index.to_numpy()
    ends = np.r_[np.sort(found)[:3], np.sort(found)[-3:]]
    suspects = {v for v in ends if USUAL_CODE.fullmatch(label(v))}
    suspects |= (
        {v for v in ends[[0, -1]] if counts[v] > 2 and len(found) > 20} if len(found) else set()
    )
    for code in sorted(suspects):
        # One code must not hide another.
        rest = found[
            ~np.isin(
                found,
                [code, *(v for v in suspects if abs(v) > 9 and USUAL_CODE.fullmatch(label(v)))],
            )
        ]
        if len(rest) < 2 or counts[code] > len(values) / 2:
            continue
        gap, typical = (
            max(code - rest.max(), rest.min() - code),
            bool(USUAL_CODE.fullmatch(label(code))),
        )
        negative = typical and code < 0 <= rest.min() and len(rest) > 3
        if negative or gap > np.ptp(rest) * (0.5 if typical and len(rest) > 2 else 1.5):
            rows = values.index[values == code].tolist()
            warn(
                f"{cells.sheet.name}, column {cells.name!r}: {label(code)} lies far from the other "
                "values "
                f"({rest.min():g} to {rest.max():g}), in row(s) {listing(rows)}. It was used as a "
                "number. "
                "If it means missing, add --missing-codes "
                f"{shlex.quote(f'{cells.name}:{label(code)}')}.",
                InputWarning,
            )


def means_a_region(cells: Cells) -> bool:
    """Tell whether "NA" stands among other regions' codes, and so for North America or Namibia."""
    return bool(_REGIONS & {tidy(cell).upper() for cell in cells.present[:200]})


def check_categorical(cells: Cells) -> None:
    """Stop dates and numbers from becoming, unasked, a category with a level per value."""
    texts = [cell for cell in cells.present if isinstance(cell, str)]
    with_unit = [text for text in texts if _WITH_UNIT.fullmatch(text.strip())]
    first = cells.present[0] if cells.present else ""
    remedy = "or name the column as categorical (--categorical)."
    if len(with_unit) > max(10, len(cells.present) / 2):
        raise ValueError(
            f"{cells.where(with_unit[0])}: {quoted(with_unit[0])} is a number with a unit. Remove "
            f"the units, {remedy}"
        )
    if isinstance(first, _TIMES) or _DATE.fullmatch(str(first).strip()):
        raise ValueError(
            f"{cells.where(first)}: {quoted(first)} is a date. Convert it to a number, such as "
            f"years, {remedy}"
        )
    numbers = [c for c in cells.present if could_be_number(c) and c not in cells.labels]
    if numbers and not cells.declared:
        warn(
            f"{cells.where(numbers[0])}: {quoted(numbers[0])} is a number among mostly words, so "
            "the column was read as categories. If that is meant, name it with --categorical.",
            InputWarning,
        )


def check_spelling(column: pd.Series, file: str) -> None:
    """Point out levels that may be a slip of the hand."""
    counts, seen = column.value_counts(), {"": ""}

    def place(level: str) -> str:
        return f"{file}, column {column.name!r}, row {(column == level).idxmax()}"

    for level in counts.index:
        bare = re.sub(r"[.,;:*_\s]", "", fold(level))
        if seen.get(bare) and not any(map(str.isdigit, bare)):
            raise ValueError(
                f"{place(level)}: {level!r} looks like {seen[bare]!r}. Spell them alike."
            )
        seen[bare] = level
    if once := counts.index[counts == 1].tolist():
        warn(
            f"{place(once[0])}: only one row has {listing(once)}. Check the spelling.", InputWarning
        )


def check_zero_one(values: pd.Series, cells: Cells) -> None:
    """Point out other numbers in a column that was 0 or 1 throughout the trial."""
    other = values[values.notna() & ~values.isin([0, 1])]
    if len(other):
        warn(
            f"{cells.sheet.name}, column {cells.name!r}, row {other.index[0]}: {other.iloc[0]:g} "
            "was taken as a number, but the trial has only 0 and 1. Check the coding.",
            InputWarning,
        )


def check_bare_codes(column: Column, cells: Cells) -> None:
    """Point out labelled values that are matched by code, since the trial's had no labels."""
    if not cells.labels or (not column.levels and (column.binary or not cells.is_yes_no)):
        return  # Other labels of numbers get a warning of their own.
    for cell in (each for each in cells.present if each in cells.labels):
        code, text = label(cell), tidy(cells.labels[cell])
        is_by_code = not column.levels or (code in column.levels and text not in column.levels)
        if is_by_code and truth(text) != cell and code not in re.findall(r"-?\d+", text):
            warn(
                f"{cells.where(cell)}: {text!r} is read as its code, {code}, because the trial has "
                "numbers without labels. If the codes mean something else there, use --recode.",
                InputWarning,
            )
            return


def with_na_as_level(cells: Cells, asked: bool) -> Cells:
    """Read "NA" as a level of a text column if that was ``asked``, or if it names a region."""
    if "NA" not in cells.typed or cells.is_numeric() or not (asked or means_a_region(cells)):
        return cells
    kept = Cells(cells.sheet, cells.name, cells.decimal, levels=["NA"])
    if "NA" in kept.present:
        warn(
            f"{kept.where('NA')}: 'NA' is read as a level. If it means missing, add "
            f"--missing-codes {shlex.quote(cells.name + ':NA')}.",
            InputWarning,
        )
    return kept
