"""What an analysis and a validation both hold, and how that reads."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.weighting import BaseWeighting
from evaluation.components import Components
from evaluation.dropout import Dropout
from evaluation.external import Contribution
from evaluation.ratios import NEEDED
from evaluation.scoring import Scorer
from evaluation.value import ValueEstimate
from evaluation.verdict import Verdict, cost_words
from itr_core.checks import Array
from itr_core.data.columns import Column
from itr_core.data.recorded import unlogged
from itr_core.data.study import Study, as_study
from itr_core.data.study_data import StudyData
from itr_core.display import Scale, Summarized, decimal, joined
from learners.rules.file import SavableRule
from learners.scores.propensity import Propensity, is_default, is_model
from transfer_itr.baseline import baseline_table
from transfer_itr.flow import Stages, flow_table


class Allocation(NamedTuple):
    """Each trial row's probability of each arm, where a learner and not the study gave them."""

    words: str
    probability: Array

    @classmethod
    def of(cls, propensity: Propensity, scorer: Scorer) -> Allocation | None:
        """Describe a learner's ``propensity``, unless it leaves them to the study."""
        if is_default(propensity):
            return None
        if not isinstance(propensity, str) and not is_model(propensity):
            return cls("known probabilities of the arms", scorer.propensity)
        model = type(propensity).__name__ if is_model(propensity) else "logistic regression"
        return cls(f"probabilities of the arms that {model} estimated", scorer.propensity)


@dataclass(frozen=True, repr=False, kw_only=True)
class Findings(Summarized):
    """A verdict on a rule, and the trial's own result. `Analysis` describes the fields."""

    verdict: Verdict
    rule: Any
    value: ValueEstimate | None
    comparisons: pd.DataFrame | None
    trial: pd.DataFrame
    effects: pd.DataFrame
    ratios: pd.DataFrame
    shares: pd.Series
    scoring: BaseWeighting | None
    warnings: list[str]
    study_data: StudyData
    settings: dict[str, str]
    stages: Stages
    allocation: Allocation | None = None
    notes: dict[str, str] = field(default_factory=dict)
    parts: Components | None = None
    dropout: Dropout | None = None
    external: Contribution | None = None

    @property
    def study(self) -> Study:
        """The data that were analysed."""
        return as_study(self.study_data)

    @property
    def components(self) -> pd.DataFrame | None:
        """The outcome's parts in their own units, for each arm and for the rule."""
        return None if self.parts is None else self.parts.table.copy()

    @property
    def arms(self) -> pd.DataFrame | None:
        """The value of giving everyone each arm."""
        return None if self.value is None else self.value.arms

    @property
    def treated_share(self) -> float:
        """The share of the target that does not get the first arm."""
        return float(self.shares.iloc[1:].sum())

    @property
    def flow(self) -> pd.DataFrame:
        """The rows that were read, left out and analysed."""
        return flow_table(self.study_data, self.stages)

    @property
    def baseline(self) -> pd.DataFrame:
        """The covariates by arm, beside the target."""
        return baseline_table(self.study_data)


def scale_of(study: StudyData, effects: pd.DataFrame) -> Scale:
    """Return how to write a study's outcome, given its average effects in the trial."""
    return Scale(study.measured.is_share, float(effects["std_error"].min()))


class SharedWords:
    """Those figures as text, the same in the terminal and in the report."""

    value_name = "Held-out value"

    def __init__(self, found: Findings):
        self._found, study = found, found.study_data
        self.lead = found.verdict.text.removeprefix(f"{found.verdict.headline}.").strip()
        self.scale = scale_of(study, found.effects.loc["trial"])
        self.measure = study.measured.words[0].upper() + study.measured.words[1:]
        self.people = (
            "trial"
            if study.own_target
            else "covered target"
            if study.region
            else "target"
            if study.n_target
            else "weighted trial"
        )
        unit = ", in percentage points" if study.measured.is_share else ""
        self.effects_title = f"Average effect against {study.arm_names[0]}{unit}"
        self._target = (
            "adjusted for covariates"
            if study.own_target
            else "in the covered target"
            if study.region
            else "in the target"
        )

    def _column(self, table: pd.DataFrame, name: str) -> list[str]:
        rows = table[[name, "low", "high"]].to_numpy()
        return [self.scale.estimate(*row, gain=name == "effect") for row in rows]

    def arms(self) -> pd.DataFrame:
        """Return each arm's size and result."""
        found, study = self._found, self._found.study_data
        counts = found.trial[["people", *study.measured.counts]].map("{:,}".format)
        table = counts.assign(**{"in the trial": self._column(found.trial, "mean")})
        if found.arms is not None:
            net = ", net of cost" if study.costs.any() else ""
            table[self._target + net] = self._column(found.arms, "value")
        return table.set_axis(study.arm_names)

    def effects(self) -> pd.DataFrame:
        """Return each arm's effect."""
        names = {"trial": "in the trial", "target": self._target}
        parts = self._found.effects.groupby(level=0, sort=False)
        columns = {names[where]: self._column(part, "effect") for where, part in parts}
        return pd.DataFrame(columns, self._found.study_data.arm_names[1:])

    def ratios(self) -> pd.DataFrame:
        """Return each arm against the control, on the other scales that the outcome has."""
        study, ratios = self._found.study_data, self._found.ratios
        names, columns = {"trial": "in the trial", "target": self._target}, dict[str, Any]()
        # Enough to tell each ratio from the ends of its interval.
        widths = (ratios["high"] - ratios["low"])[ratios.index.get_level_values(-1) != NEEDED]
        places = 3 if widths.min() < 0.15 else 2
        for (where, arm, measure), row in ratios.iterrows():
            name = f"{study.arm_names[study.arms.index(arm)]}: {measure}"
            text = _needed(*row) if measure == NEEDED else _ratio(row, places)
            columns.setdefault(names[where], {})[name] = text
        return pd.DataFrame(columns)

    @property
    def ratios_title(self) -> str:
        """What those ratios are of."""
        study = self._found.study_data
        event = study.measured.is_event_free and study.measured.is_share
        return f"Against {study.arm_names[0]}, on other scales" + ", for the event" * event

    def components(self) -> dict[str, pd.DataFrame]:
        """Return a titled table for each part of the outcome."""
        found, names, tables = self._found.parts, self._found.study_data.arm_names, {}
        for name, part in found.parts.items() if found else ():
            assert found is not None
            scale, rows = found.scales[name], found.table.set_axis([*names, "the rule"]).dropna()
            means, effects = (
                [
                    scale.estimate(*row, gain=bool(kind))
                    for row in rows[[name + kind + end for end in ("", "_low", "_high")]].to_numpy()
                ]
                for kind in ("", "_effect")
            )
            against = f"against {names[0]}" + ", in points" * scale.share
            table = pd.DataFrame({self._target: means, against: ["", *effects[1:]]}, rows.index)
            tables[part.words[0].upper() + part.words[1:]] = table
        return tables

    def assumptions(self) -> dict[str, str]:
        """Return the events as they were read, and what rests on missing or external outcomes."""
        study = self._found.study_data
        tally = "\n".join(study.measured.tally(study.arm, study.arm_names))
        parts = {"Missing outcomes": self._found.dropout, "External data": self._found.external}
        return ({"Events": tally} if tally else {}) | {
            k: part.text for k, part in parts.items() if part
        }

    def opening(self) -> dict[str, pd.DataFrame]:
        """Return the trial's own result, as titled tables."""
        tables = {
            f"{self.measure}, with 95% intervals": self.arms(),
            self.effects_title: self.effects(),
            self.ratios_title: self.ratios(),
            **self.components(),
        }
        return {title: table for title, table in tables.items() if len(table)}

    def rule(self) -> Any:
        """Return the rule as a reader wants it: 0 and 1 as no and yes, and cuts in raw units."""
        rule, study = self._found.rule, self._found.study_data
        samples = [sample for sample in (study.trial, study.target) if sample is not None]

        def worded(column: Column) -> Column:
            if column.levels or column.name not in study.trial.values:
                return column
            if raw := unlogged(column.origin):
                if column.flags:
                    return replace(column, flags=raw, binary=True)
                return replace(column, name=raw, log1p=True)
            plain = all(np.isin(each.values[column.name], (0, 1)).all() for each in samples)
            return replace(column, binary=True) if plain else column

        if not isinstance(rule, SavableRule):
            return rule
        names = set(rule.encoding.restated(worded).names)
        return rule.restated(worded) if len(names) == len(rule.encoding.columns) else rule

    def steps(self) -> list[str]:
        """Return the steps that apply the rule."""
        return self.rule().steps(self._found.study_data.arm_names)

    def shares(self) -> str:
        """Say how many get each arm."""
        shares, names = self._found.shares, self._found.study_data.arm_names
        if len(names) == 2:
            return f"{shares.iloc[1]:.1%} of the {self.people} with {names[1]}"
        given = [
            f"{share:.1%} with {name}" for name, share in zip(names, shares, strict=True) if share
        ]
        return f"in the {self.people}, {joined(given)}"

    def limits(self) -> list[str]:
        """Name what the rule had to keep to."""
        return []

    def goal(self) -> str:
        """Say what is being raised or lowered."""
        study = self._found.study_data
        text = f"to {'lower' if study.goal.lower_is_better else 'raise'} {study.measured.words}"
        if study.costs.any():
            costs = cost_words(study, study.costs, percent=study.measured.is_share)
            text += f", net of a cost of {costs}"
        limits = self.limits()
        return text + (f", within {joined(limits)}" if limits else "")

    def design(self) -> str:
        """Say what the analysis takes the trial's design to be."""
        study = self._found.study_data
        design, parts = study.design, []
        if design.estimated and design.strata is not None:
            parts.append(f"randomized within {len(np.unique(design.strata)):,} strata")
            if design.pooled is not None:
                pooled = design.pooled[design.pooled >= 0]
                parts[-1] += f", of which one pools {len(set(pooled)):,} ({len(pooled):,} rows)"
        elif design.probability is not None:
            parts.append("known probabilities of the arms")
        elif self._found.allocation is not None:
            parts.append(self._found.allocation.words)
        parts.append(
            f"{design.n_clusters:,} clusters"
            if design.n_clusters
            else "rows are taken as independent"
        )
        parts += ["weighted rows"] * (study.trial_weight is not None)
        if study.prognostic is not None:
            parts.append(f"also adjusted for {joined(study.prognostic.encoding.sources)}")
        parts += ["the trial is its own target"] * study.own_target
        return "; ".join(parts)

    def worth(self) -> dict[str, str]:
        """Return the rule's value, and its gains."""
        value, gains = self._found.value, self._found.comparisons
        if value is None or gains is None:
            return {self.value_name: "not available; see the warnings"}
        note = ", net of cost" * bool(self._found.study_data.costs.any())
        note += "; rests on extrapolation" * value.extrapolates
        lines = [
            f"{self.scale.sentence(row.gain, row.low, row.high, gain=True)} over {row.Index}"
            for row in gains.itertuples()
            if row.gain or row.std_error
        ]
        facts = {self.value_name: self.scale.sentence(value.value, *value.ci) + note}
        gain = "Gain, net of cost" if self._found.study_data.costs.any() else "Gain"
        return facts | ({gain: "\n".join(lines)} if lines else {})


def _ratio(figures: pd.Series, places: int) -> str:
    """Write a ratio and its interval."""
    texts = [
        "–" if math.isnan(each) else "∞" if math.isinf(each) else f"{each:,.{places}f}"
        for each in figures
    ]
    return "{} ({} to {})".format(*texts)


def _needed(estimate: float, low: float, high: float) -> str:
    """Write a number needed to treat, whose interval may pass through infinity (Altman, 1998)."""

    def count(number: float) -> str:
        if not math.isfinite(number):
            return "∞"
        return f"{abs(number):,.0f}" if abs(number) >= 9.95 else decimal(abs(number), 2)

    first = count(estimate) + " to harm" * (estimate < 0)
    if low > 0 > high:
        return f"{first} (benefit {count(low)} to ∞ to harm {count(high)})"
    return "{} ({} to {})".format(first, *map(count, sorted([low, high], key=abs)))
