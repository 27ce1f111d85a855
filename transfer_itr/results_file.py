"""``results.json``: an analysis's findings for other programs to read."""

from __future__ import annotations

import json
import math
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from transfer_itr.result import Analysis, Words

FORMAT = "transfer-itr results"
VERSION = 1  # Fields may be added without a new version; none is renamed or removed.


def results_bytes(analysis: Analysis) -> bytes:
    """Return the contents of the file. Figures are unrounded, and a risk is from 0 to 1."""
    study, value, verdict = analysis.study, analysis.value, analysis.verdict
    document = {
        "format": FORMAT,
        "version": VERSION,
        "toolkit_version": version("transfer-itr"),
        "verdict": {
            "kind": verdict.kind,
            "text": verdict.text,
            "best_arm": verdict.arm,
            "near": verdict.near,
            "expected_gain": verdict.expected_gain,
        },
        "goal": {
            "measure": study.measured.words,
            "lower_is_better": study.goal.lower_is_better,
            "costs": study.costs.tolist(),
        },
        "trial": _rows(analysis.trial, "arm"),
        "effects": _rows(analysis.effects, "population", "arm"),
        "arms": _rows(analysis.arms, "arm"),
        "rule": {
            "method": analysis.method,
            "steps": Words(analysis).steps(),
            "covariates": analysis.rule.used,
            "shares": _rows(analysis.shares.to_frame("share"), "arm"),
        },
        "value": value
        and {
            "value": value.value,
            "std_error": value.std_error,
            "low": value.ci[0],
            "high": value.ci[1],
            "level": value.level,
            "method": value.method,
            "extrapolates": value.extrapolates,
            "effective_sample_size": value.effective_sample_size,
        },
        "gains": _rows(analysis.comparisons, "over"),
        "stability": analysis.stability and {"agreement": analysis.stability.mean_agreement},
        "covered_share": study.covered_share,
        "spending": analysis.spending
        and asdict(analysis.spending)
        | {"unspent": analysis.spending.unspent, "prices": study.prices.tolist()},
        "budget_curve": analysis.curve
        and {"p_value": analysis.curve.p_value, "points": _rows(analysis.curve.table, "budget")},
        "transfer_check": analysis.check and asdict(analysis.check),
        "tipping_point": analysis.tipping
        and asdict(analysis.tipping) | {"measured": analysis.tipping.measured.to_dict()},
        "design": Words(analysis).design(),
        "notes": analysis.notes,
        "warnings": analysis.warnings,
    }
    return (
        json.dumps(_plain(document), indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    ).encode()


def _rows(table: pd.DataFrame | None, *index: str) -> list[dict[str, Any]] | None:
    return (
        None if table is None else table.rename_axis(list(index)).reset_index().to_dict("records")
    )


def _plain(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _plain(each) for key, each in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(each) for each in item]
    item = item.item() if isinstance(item, np.generic) else item
    if isinstance(item, float):
        return item if math.isfinite(item) else None
    return item if isinstance(item, str | int | None) else str(item)
