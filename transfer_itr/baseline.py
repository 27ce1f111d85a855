"""The baseline table: each covariate by arm, beside the target."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from itr_core.checks import Array
from itr_core.data.columns import MISSING_LEVEL
from itr_core.data.recorded import as_recorded
from itr_core.data.study_data import StudyData
from itr_core.data.target import TargetMoments

_UNKNOWN = "–"


def baseline_table(study: StudyData) -> pd.DataFrame:
    """Return means with standard deviations, and counts with percentages, as a journal has them.

    The arms are as they were randomized, without weights. The target has its survey weights. Gaps
    are counted, and not filled.
    """
    trial = as_recorded(study.trial)
    people = None if study.own_target or study.target is None else study.target_rows()
    target = None if people is None else as_recorded(people.covariates)
    rows, arms = {}, [study.arm == arm for arm in range(len(study.arms))]
    for name in trial:
        samples = [trial[name]] if target is None else [trial[name], target[name]]
        for label, key, spread, (ours, *theirs) in _lines(name, samples):
            cells = [_cell(ours[arm], None, spread) for arm in arms]
            if people is not None:
                cells.append(_cell(theirs[0], people.weight, spread))
            if study.summary is not None:
                cells.append(_published(study.summary, key, spread))
            rows[label] = cells
    sizes = zip(study.arm_names, arms, strict=True)
    headers = [f"{name} (n = {arm.sum():,})" for name, arm in sizes]
    headers += [f"target (n = {study.n_target:,})"] * (people is not None)
    headers += ["target (as published)"] * (study.summary is not None)
    return pd.DataFrame(rows.values(), list(rows), headers)


def _lines(name: str, samples: list[pd.Series]) -> Iterator[tuple[str, str, float, list[Array]]]:
    """Yield a line's label, its term in a summary, its spread (0 for a share), and its values."""
    gaps = [each.isna().to_numpy() for each in samples]
    if samples[0].dtype == "category":
        for level in (each for each in samples[0].cat.categories if each != MISSING_LEVEL):
            pairs = zip(samples, gaps, strict=True)
            values = [np.where(gap, np.nan, each == level) for each, gap in pairs]
            yield f"{name}: {level}, n (%)", f"{name}[{level}]", 0.0, values
    else:
        values = [each.to_numpy(float) for each in samples]
        if all(((each == 0) | (each == 1) | np.isnan(each)).all() for each in values):
            yield f"{name}, n (%)", name, 0.0, values
        else:
            yield f"{name}, mean (SD)", name, float(np.nanstd(values[0])) or 1.0, values
    if any(each.any() for each in gaps):
        yield f"{name} missing, n (%)", "", 0.0, [1.0 * each for each in gaps]


def _cell(values: Array, weight: Array | None, spread: float) -> str:
    if not (known := ~np.isnan(values)).any():
        return _UNKNOWN
    values, share = values[known], np.ones(known.sum()) if weight is None else weight[known]
    share = share / share.sum()
    mean = float(share @ values)
    if not spread:
        return f"{mean:.1%}" if np.ptp(share) else f"{values.sum():,.0f} ({mean:.1%})"
    freedom = 1 - share @ share
    deviation = math.sqrt(share @ (values - mean) ** 2 / freedom) if freedom > 0 else None
    return _mean(mean, deviation, spread)


def _published(summary: TargetMoments, key: str, spread: float) -> str:
    if key not in summary.mean:
        return _UNKNOWN
    if not spread:
        return f"{summary.mean[key]:.1%}"
    deviation = None if key in summary.approximate else summary.std.get(key)
    return _mean(summary.mean[key], deviation, spread)


def _mean(mean: float, deviation: float | None, spread: float) -> str:
    """Write a mean and a standard deviation, to about a fiftieth of the trial's ``spread``."""
    places = max(1 - math.floor(math.log10(spread / 5)), 0)
    text = f"{mean:,.{places}f} ({_UNKNOWN if deviation is None else f'{deviation:,.{places}f}'})"
    return text.replace("-", "\N{MINUS SIGN}")  # A spreadsheet takes a hyphen for a formula.
