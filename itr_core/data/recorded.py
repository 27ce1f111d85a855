"""The covariates as people know them: on their own scale, and with their gaps."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from itr_core.data.covariates import Sample


def unlogged(name: str) -> str | None:
    """Return ``income`` for a column that is named ``log1p(income)``."""
    return found[1] if (found := re.fullmatch(r"log1p\((.+)\)", name)) else None


def with_gaps(sample: Sample) -> pd.DataFrame:
    """Return the table that was read, with nothing filled in."""
    frame = sample.select(sample.encoding.only(sample.encoding.sources)).frame()
    for name in (name for name in sample.gaps if name in frame):
        if sample.gaps[name].any():
            column = frame[name].astype(float) if frame[name].dtype == bool else frame[name]
            frame[name] = column.mask(sample.gaps[name])
    return frame


def as_recorded(sample: Sample) -> pd.DataFrame:
    """Do the same, and take each ``log1p(...)`` column back to its own name and units."""
    frame, columns = with_gaps(sample), {}
    for name, values in frame.items():
        raw = unlogged(name)
        if raw and raw not in frame and values.dtype == float:
            # Rounded, so that a value at a cut-off stays exactly on it.
            values = np.expm1(values)
            unit = 10.0 ** np.ceil(np.log10(values.abs().clip(lower=1)))
            columns[raw] = np.round(values / unit * 1e12) / (1e12 / unit)
        else:
            columns[name] = values
    return pd.DataFrame(columns)
