"""``transfer-itr predict``: a saved rule and a file in, the same rows with recommendations out."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from itr_core.checks import Array
from itr_core.data.arms import arm_names
from itr_core.data.columns import Column, label
from itr_core.data.region import Region
from itr_core.display import joined
from itr_core.errors import InputWarning, listing, messages, recording, warn
from itr_core.files import write_atomically
from learners.effects.personal import EffectModel, load_effects
from learners.rules.base import BaseRule, chosen_arms
from learners.rules.loading import load_rule
from learners.rules.ranges import describe_outside, outside
from transfer_itr.commands.options import EFFECTS
from transfer_itr.outputs import check_outputs, write_csv
from transfer_itr.tables.edits import Edits
from transfer_itr.tables.files import blocks
from transfer_itr.tables.matching import read_to_score, remedy_for
from transfer_itr.tables.sheet import Request, Sheet
from transfer_itr.tables.values import with_log1p

_FIGURES = ["effect", "low", "high", "outside"]
_NOT_TEXT = (
    ".xlsx",
    ".xls",
    ".xlsm",
    ".dta",
    ".sav",
    ".parquet",
    ".sas7bdat",
    ".xpt",
    ".json",
    ".gz",
    ".zip",
    ".feather",
    ".rds",
)


def run_predict(
    rule_path: Path,
    patients: Path,
    out: Path,
    keep_unscored: bool,
    decimal: str | None,
    request: Request,
    edits: Edits,
    effects: bool = False,
) -> str:
    """Score a file a block at a time, write the result, and return the text to print."""
    check_outputs([out], [rule_path, patients, rule_path.with_name(EFFECTS)])
    if out.suffix.lower() in _NOT_TEXT:
        raise ValueError(
            f"The result is a CSV file, so --out cannot end in {out.suffix}. Use .csv."
        )
    rule = load_rule(rule_path)
    scoring = _Scoring(rule, _model_beside(rule_path, rule) if effects else None, edits, decimal)

    def tables() -> Iterator[pd.DataFrame]:
        own = replace(request, wanted=edits.sources(scoring.columns), streaming=True)
        yield from map(scoring.score, blocks(patients, own))
        edits.warn_of_unmet()
        if (unscored := scoring.unscored).count and not keep_unscored:
            raise ValueError(
                f"{scoring.file}, row {unscored.rows[0]}, {unscored.first}. {unscored.count} "
                "row(s) cannot be "
                f"scored: {unscored}. With --keep-unscored they stay, with an empty result."
                + scoring.remedy
            )

    def write(stream: BinaryIO) -> None:
        if guarded := write_csv(tables(), "\t" if out.suffix.lower() == ".tsv" else ",", stream):
            warn(
                f"Text in {listing(guarded)} starts with =, +, - or @, so a spreadsheet would "
                "run it as a formula. Each such cell is written with an apostrophe before it.",
                InputWarning,
            )

    out.parent.mkdir(parents=True, exist_ok=True)
    with recording(mute=True) as heard:
        write_atomically({out: write})
    # Each block of a long file may give the same warning, of other rows.
    notes = {re.sub(r"row \d+: \S+", "", text): text for text in messages(heard)[::-1]}
    cautions = [*list(notes.values())[::-1], *scoring.cautions()]
    return "\n".join(
        [*scoring.summary(), *(f"Warning: {text}" for text in cautions), f"Wrote {out}"]
    )


def _model_beside(rule_path: Path, rule: BaseRule) -> EffectModel:
    if not (path := rule_path.with_name(EFFECTS)).is_file():
        raise ValueError(
            f"--effects needs {path}, which fit writes beside the rule. Copy it, or fit again."
        )
    model = load_effects(path)
    if rule.trained_on is None or model.rule_digest != rule.trained_on.digest:
        raise ValueError(
            f"{path} comes from other data than {rule_path}. Use the two files that one fit wrote."
        )
    return model


@dataclass
class _Tally:
    """How many rows something befell, the first few of them, and the first one's story."""

    count: int = 0
    rows: list[int] = field(default_factory=list)
    first: str = ""

    def add(self, rows: pd.Index, first: str = "") -> None:
        self.count, self.first = self.count + len(rows), self.first or first
        self.rows = [*self.rows, *rows[:20].tolist()][:20]

    def __str__(self) -> str:
        more = self.count - len(self.rows)
        return listing(self.rows, 20) + f" and {more:,} more" * bool(more)


class _Scoring:
    """Scores blocks of a file, and keeps count of what it met."""

    def __init__(
        self, rule: BaseRule, model: EffectModel | None, edits: Edits, decimal: str | None
    ):
        self._model, self.columns = model, rule.columns if model is None else model.encoding.sources
        self.rule, self._edits, self._decimal = rule, edits, decimal
        self._names = arm_names(rule.arms or (0, 1))
        self._given, self._span = np.zeros(len(self._names), dtype=int), [0, 0]
        self._added: dict[str, str] = {}
        self._far: dict[str, _Tally] = {}
        self._filled: dict[str, _Tally] = {}
        self._filled_too: dict[str, _Tally] = {}  # For the effects.
        self._uncovered, self._unplaced = _Tally(), _Tally()
        self._without_effect, self._extrapolated = _Tally(), _Tally()
        self.unscored, self.file, self.remedy = _Tally(), "", ""

    def score(self, sheet: Sheet) -> pd.DataFrame:
        """Return a block's cells as typed, and its results."""
        index, rule = sheet.cells.index, self.rule
        self.file, self._span = sheet.name, [self._span[0] or index[0], index[-1]]
        used = rule.encoding.only(rule.used).columns
        table, scorable = self._covariates(sheet, used, self.unscored, self._filled)
        results: dict[str, Any] = {}
        scores = np.full((len(index), len(self._names)), np.nan)
        far = np.zeros(len(index), dtype=int)
        chosen, reasons = np.full(len(index), -1), [""]
        if scorable.any():
            sample = rule.needed.read(table[scorable], sheet.name)
            found = rule.decision_function(sample)
            scores[scorable], chosen[scorable] = found.reshape(len(found), -1), chosen_arms(found)
            self._given += np.bincount(chosen[scorable], minlength=len(self._names))
            for name, marks in outside(sample, rule.ranges).items():
                rows = np.flatnonzero(scorable)[marks]
                self._far.setdefault(name, _Tally()).add(
                    index[rows], f"{table[name].iloc[rows[0]]:g}"
                )
                earlier, far[rows] = np.unique(far[rows], return_inverse=True)
                far[rows] += len(reasons)
                reasons += [f"{reasons[k]}, {name}".removeprefix(", ") for k in earlier]
        labels = pd.Categorical.from_codes(chosen, [label(arm) for arm in rule.arms or (0, 1)])
        if len(self._names) > 2:
            results |= {f"score_{label(arm)}": scores[:, k] for k, arm in enumerate(rule.arms)}
            results["recommendation"] = labels
        else:
            results |= {
                "score": scores[:, 0],
                "recommendation": np.where(chosen < 0, np.nan, chosen),
            }
            results |= {"recommended_arm": labels} if self._names != arm_names((0, 1)) else {}
        if rule.ranges:
            results["outside_range"] = pd.Categorical.from_codes(far, reasons)
        if rule.region is not None:
            results["covered"] = self._covered(sheet, rule.region)
        if self._model is not None:
            results |= self._effects(sheet, self._model)
        self._added = self._added or {name: _free_name(name, sheet) for name in results}
        return pd.concat(
            [sheet.as_shown(), pd.DataFrame(results, index).rename(columns=self._added)], axis=1
        )

    def _covered(self, sheet: Sheet, region: Region) -> Array:
        """Return 1 inside the region, 0 outside, and NaN where a covariate for it is lacking."""
        names, inside = region.encoding.sources, np.full(len(sheet), np.nan)
        sheet = self._edits.recoded(self._edits.renamed(sheet, names, "target"), names, "target")
        if all(map(sheet.has, names)):
            known, table = np.ones(len(sheet), dtype=bool), {}
            for column in region.encoding.only(names).columns:
                cells, parsed = read_to_score(column, sheet, self._decimal, self.rule.ranges)
                if column.levels and len(parsed.problems):  # The trial had no such people.
                    new = cells.categories().values[parsed.problems.index].dropna().index
                    inside[sheet.cells.index.isin(new)] = 0
                table[column.name] = parsed.values
                checked = with_log1p(parsed) if column.log1p else parsed
                known &= ~sheet.cells.index.isin(checked.problems.index)
                known &= checked.values.notna().to_numpy() | (column.fill is not None)
            if known.any():
                inside[known] = region.holds(
                    region.encoding.read(pd.DataFrame(table)[known], sheet.name)
                )
        self._uncovered.add(sheet.cells.index[inside == 0])
        self._unplaced.add(sheet.cells.index[np.isnan(inside)])
        return inside

    def _effects(self, sheet: Sheet, model: EffectModel) -> dict[str, Any]:
        """Return each arm's effect. It needs every covariate, so a row may have a rule and none."""
        columns, index = model.encoding.only(model.encoding.sources).columns, sheet.cells.index
        table, known = self._covariates(sheet, columns, self._without_effect, self._filled_too)
        sample = model.encoding.read(table[known], sheet.name) if known.any() else None
        results: dict[str, Any] = {}
        for arm in model.arms[1:]:
            found = pd.DataFrame(columns=_FIGURES) if sample is None else model.predict(sample, arm)
            found = found.astype(float).reindex(index)
            name = "effect" if len(model.arms) == 2 else f"effect_{label(arm)}"
            results |= {name: found["effect"], f"{name}_low": found["low"]}
            results[f"{name}_high"] = found["high"]
        self._extrapolated.add(index[found["outside"] == 1])
        return results | {"effect_outside": found["outside"]}

    def _covariates(
        self, sheet: Sheet, used: Sequence[Column], failed: _Tally, filled: dict[str, _Tally]
    ) -> tuple[pd.DataFrame, Array]:
        """Return some columns and the rows that can be scored, and count those that cannot."""
        names, ranges = [column.name for column in used], (self._model or self.rule).ranges
        sheet = self._edits.renamed(sheet, self.columns, "target")
        sheet.require(names, self.columns)
        sheet, columns, faults = self._edits.recoded(sheet, names, "target"), {}, []
        for column in used:
            cells, parsed = read_to_score(column, sheet, self._decimal, ranges)
            columns[column.name] = parsed.values
            problems = (with_log1p(parsed) if column.log1p else parsed).problems
            gaps = parsed.values.index[parsed.values.isna()].difference(problems.index)
            if len(gaps) and column.fill is None:
                marks = cells.describe_gaps()
                problems = pd.concat(
                    [
                        problems,
                        pd.Series(
                            "the value is missing" + f": {marks}" * bool(marks), gaps, object
                        ),
                    ]
                )
            elif len(gaps):
                filled.setdefault(column.name, _Tally()).add(gaps)
            if len(problems):
                faults.append(f"column {cells.name!r}: " + problems.astype(str))
                remedy = remedy_for(column, cells, parsed)
                self.remedy = self.remedy or f" {remedy}" * ("--recode" in remedy)
        table = pd.DataFrame(columns or {"": 0}, sheet.cells.index)
        if not faults:
            return table, np.ones(len(table), dtype=bool)
        first = pd.concat(faults).groupby(level=0).first()
        failed.add(first.index, first.iloc[0])
        return table, ~table.index.isin(first.index)

    def summary(self) -> list[str]:
        """Say what was scored, and how."""
        scored, names = self._given.sum(), self._names
        total = scored + self.unscored.count
        given = joined(
            [f"{name} to {count}" for name, count in zip(names, self._given, strict=True)]
        )
        does = f"treats {self._given[1]}" if len(names) == 2 else f"gives {given}"
        lines = [f"Scored {scored} of {total} rows; the rule {does}."]
        if self.rule.verdict:
            lines.append(f"The verdict when it was learned: {self.rule.verdict}.")
        if (
            self.rule.trained_on
            and not self.rule.ranges
            and any(not c.levels for c in self.rule.needed.columns)
        ):
            lines.append(
                "This rule does not hold the trial's ranges, so units were not checked. Fit it "
                "again to save them."
            )
        if self.unscored.count:
            lines.append(f"Left empty: rows {self.unscored} ({self.unscored.first}).")
        lines += [
            f"Filled in {name!r} as the rule says, in rows {rows}."
            for name, rows in self._filled.items()
        ]
        if self._model is not None:
            lines.append(
                f"Each effect is on {self._model.measure}, against {names[0]} and before any cost. "
                "The 95% intervals trust the model, and miss more often for unusual effects."
            )
            lines += [
                f"Filled in {name!r} for the effect, in rows {rows}."
                for name, rows in self._filled_too.items()
                if name not in self._filled
            ]
        if skipped := self._span[1] - self._span[0] + 1 - total:
            lines.append(
                f"{skipped} line(s) between the rows hold no row of their own, and are left out."
            )
        if list(self._added) != list(self._added.values()):
            lines.append(
                "The input's own columns are kept, so the new ones are "
                f"{listing(self._added.values())}."
            )
        return lines

    def cautions(self) -> list[str]:
        """Describe the people, and the columns, that lie beyond what the trial covers."""
        rule, total, notes = self.rule, self._given.sum(), []
        if self._uncovered.count:
            notes.append(
                f"{self._uncovered.count:,} row(s) lie outside the population that the trial "
                "covers, and have 0 in "
                f"{self._added['covered']!r}. The rule was not learned for them."
            )
        if (lacking := self._without_effect).count:
            notes.append(f"{lacking.count:,} row(s) have no effect: {lacking} ({lacking.first}).")
        if self._extrapolated.count:
            notes.append(
                f"{self._extrapolated.count:,} row(s) lie outside the trial's range or the region "
                f"that it covers, and have 1 in {self._added['effect_outside']!r}. Their effects "
                "are extrapolated."
            )
        if self._unplaced.count and rule.region is not None:
            notes.append(
                f"Whether the trial covers {self._unplaced.count:,} row(s) is unknown: that needs "
                f"{listing(rule.region.encoding.sources, 20)}."
            )
        return notes + [
            describe_outside(
                column, rule.ranges, far.count, total, f"{far.first} in row {far.rows[0]}"
            )
            + f" They are marked in {self._added['outside_range']!r}."
            for column in rule.encoding.columns
            if (far := self._far.get(column.name))
        ]


def _free_name(name: str, sheet: Sheet) -> str:
    options = (name, *(f"{name}_{k}" for k in range(2, sheet.cells.shape[1] + 3)))
    return next(option for option in options if not sheet.has(option))
