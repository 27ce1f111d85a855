"""The flow of rows: how many were read, which were left out and why, and how many were analysed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from itr_core.data.study_data import StudyData


class Stage(NamedTuple):
    """The ``rows`` that are left after a step, which rows those are, and ``why`` others went."""

    rows: int
    kept: str
    why: str = ""

    def __str__(self) -> str:
        return f"{self.rows:,} {self.kept}"


# What befell the rows of the "trial" and of the "target", in order.
Stages: TypeAlias = Mapping[str, Sequence[Stage]]


def stages_of(study: StudyData) -> Stages:
    """Return the steps by which a study left out rows that it was given."""
    why = "in another arm" if study.origin is None else "not among the rows that were chosen"
    stages = {"trial": [Stage(study.n_given, ""), Stage(len(study), "", why)]}
    if study.n_target and not study.own_target:
        known = (study.whole or study).n_target
        stages["target"] = [
            Stage(study.n_target_given, ""),
            Stage(known + study.with_new_levels.rows, "", "a weight of 0"),
            Stage(known, "", "a level that the trial lacks"),
            Stage(study.n_target, "", "outside the region that the trial covers"),
        ]
    return stages


def followed_by(first: Stages, later: Stages) -> Stages:
    """Join two records of the same samples."""
    return {sample: [*first.get(sample, ()), *own] for sample, own in later.items()}


def flow_table(study: StudyData, stages: Stages) -> pd.DataFrame:
    """Return a row per sample and step, with the number of rows that the step concerns."""
    rows = []
    for sample, own in stages.items():
        rows += [(sample, *step) for step in _steps(own)]
        if sample == "trial":
            counts = zip(study.arm_names, np.bincount(study.arm).tolist(), strict=True)
            rows += [(sample, f"Analysed in {name}", count) for name, count in counts]
    return pd.DataFrame(rows, columns=["sample", "step", "rows"])


def _steps(stages: Sequence[Stage]) -> Iterator[tuple[str, int]]:
    yield "Read", (left := stages[0].rows)
    for stage in stages[1:]:
        if stage.rows < left:
            yield f"Left out: {stage.why}", left - stage.rows
            left = stage.rows
    yield "Analysed", left
