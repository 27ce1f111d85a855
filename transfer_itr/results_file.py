"""``results.json``: an analysis's findings for other programs to read."""

from __future__ import annotations

import json
import math
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from transfer_itr.exports import OF_BENEFIT
from transfer_itr.findings import Findings, SharedWords
from transfer_itr.methods import methods_of
from transfer_itr.result import Analysis, Words
from transfer_itr.validation import Validation, ValidationWords

FORMAT = "transfer-itr results"
VERSION = 1  # Fields may be added without a new version; none is renamed or removed.
VALIDATION = "transfer-itr validation"


def results_bytes(analysis: Analysis) -> bytes:
    """Return the contents of the file. Figures are unrounded, and a risk is from 0 to 1."""
    study, verdict = analysis.study_data, analysis.verdict
    document = _shared(analysis, Words(analysis), FORMAT)
    document["verdict"] |= {"near": verdict.near, "expected_gain": verdict.expected_gain}
    document["rule"] |= {"method": analysis.method, "covariates": analysis.rule.used}
    benefit = {name: analysis.benefit and _rows(getattr(analysis, name)) for name in OF_BENEFIT}
    document |= benefit | {
        "confirmation_size": analysis.confirmation_size,
        "stability": analysis.stability and {"agreement": analysis.stability.mean_agreement},
        "covered_share": study.covered_share,
        "spending": analysis.spending
        and asdict(analysis.spending)
        | {"unspent": analysis.spending.unspent, "prices": study.budget_costs.tolist()},
        "budget_curve": analysis.curve
        and {"p_value": analysis.curve.p_value, "points": _rows(analysis.curve.table, "budget")},
        "tradeoff": analysis.tradeoff and _rows(analysis.tradeoff.table, "weight"),
        "transfer_check": analysis.check and asdict(analysis.check),
        "tipping_point": analysis.tipping
        and asdict(analysis.tipping) | {"measured": analysis.tipping.measured.to_dict()},
    }
    return _encoded(document)


def validation_bytes(validation: Validation) -> bytes:
    """Return the same of a validation."""
    document = _shared(validation, ValidationWords(validation), VALIDATION)
    return _encoded(document | {"seen_before": validation.seen_before})


def _shared(found: Findings, words: SharedWords, name: str) -> dict[str, Any]:
    study, value, verdict = found.study_data, found.value, found.verdict
    return {
        "format": name,
        "version": VERSION,
        "toolkit_version": version("transfer-itr"),
        "verdict": {"kind": verdict.kind, "text": verdict.text, "best_arm": verdict.arm},
        "goal": {
            "measure": study.measured.words,
            "lower_is_better": study.goal.lower_is_better,
            "costs": study.costs.tolist(),
        },
        "flow": _rows(found.flow),
        "trial": _rows(found.trial, "arm"),
        "effects": _rows(found.effects, "population", "arm"),
        "ratios": _rows(found.ratios, "population", "arm", "measure"),
        "arms": _rows(found.arms, "arm"),
        "components": _rows(found.components, "arm"),
        "dropout": found.dropout and _rows(found.dropout.table, "part", "arm"),
        "external": found.external
        and vars(found.external) | {"table": _rows(found.external.table, "arm")},
        "rule": {"steps": words.steps(), "shares": _rows(found.shares.to_frame("share"), "arm")},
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
        "gains": _rows(found.comparisons, "over"),
        "design": words.design(),
        "methods": methods_of(found, words)._asdict(),
        "notes": found.notes,
        "warnings": found.warnings,
    }


def _encoded(document: dict[str, Any]) -> bytes:
    text = json.dumps(_plain(document), indent=2, ensure_ascii=False, allow_nan=False)
    return (text + "\n").encode()


def _rows(table: pd.DataFrame | None, *index: str) -> list[dict[str, Any]] | None:
    if table is None:
        return None
    return (table.rename_axis(list(index)).reset_index() if index else table).to_dict("records")


def _plain(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _plain(each) for key, each in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(each) for each in item]
    item = item.item() if isinstance(item, np.generic) else item
    if isinstance(item, float):
        return item if math.isfinite(item) else None
    return item if isinstance(item, str | int | None) else str(item)
