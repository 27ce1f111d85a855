"""The saved rule: versioned JSON, checked field by field when it is read."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from itr_core.checks import Array, check_flag
from itr_core.data.columns import Column
from itr_core.data.covariates import Encoding
from itr_core.data.goal import Goal
from itr_core.files import write_atomically
from learners.rules.base import BaseRule
from learners.rules.document import FileFormat
from learners.rules.entries import (
    arm_entry,
    column_entries,
    numbers,
    only_fields,
    read_columns,
    read_region,
    region_entry,
    take_field,
)
from learners.rules.fingerprint import Fingerprint

FORMAT = "transfer-itr rule"
# Version 1 is the linear rule for two arms, without the fields that are optional here. Version 3
# adds steps, and the trial's codes. A rule that has neither is saved as version 2, which earlier
# releases can read.
VERSION = 2
LATEST = 3
MAX_BYTES = 5_000_000
_FILE = FileFormat(FORMAT, (1, VERSION, LATEST), "saved rule", "rule.json", MAX_BYTES)
_FIELDS = "format version intercept covariates by_name array_columns goal training_digest"
_LATER_FIELDS = "kind arms verdict tree region"


class Parameters(NamedTuple):
    """An intercept and a slope per feature, each a number or one per arm; or else a ``tree``."""

    intercept: Array
    slopes: Array
    tree: Any = None


class SavableRule(BaseRule):
    """A rule that is plain data. ``kind`` names it in its file."""

    kind: ClassVar[str]

    def parameters(self) -> Parameters:
        """Return what the rule's file holds of it."""
        raise NotImplementedError

    @classmethod
    def rebuilt(cls, encoding: Encoding, arms: Sequence[object], found: Parameters) -> Self:
        """Make the rule from its `parameters`."""
        raise NotImplementedError

    def _with_encoding(self, encoding: Encoding) -> Self:
        return self.rebuilt(encoding, self.arms, self.parameters())

    def restated(self, restate: Callable[[Column], Column]) -> Self:
        """Return the same rule for tables whose columns are named or transformed otherwise."""
        encoding = self.encoding.restated(restate)
        names = dict(zip(self.encoding.names, encoding.names, strict=True))
        rule = self._with_encoding(encoding).inherit(self)
        rule.layout, rule.ranges = encoding.sources, {names[k]: v for k, v in self.ranges.items()}
        rule.region = self.region and self.region.restated(restate)
        return rule

    def save(self, path: str | PathLike[str]) -> None:
        """Write the rule as versioned JSON, replacing any file at ``path`` in one step.

        Parameters
        ----------
        path : str or path
            The file to write. It holds the encoding and transforms, and no trial rows.
        """
        write_atomically({Path(path): self.to_bytes()})

    def to_bytes(self) -> bytes:
        """Return the contents of the rule's file."""
        found, goal = self.parameters(), self.goal
        linear = found.tree is None
        document = {
            "format": FORMAT,
            "version": LATEST if _latest_field(self.encoding) else VERSION,
            "kind": self.kind,
            "verdict": self.verdict,
            "arms": [arm_entry(arm) for arm in self.arms],
            **({"intercept": found.intercept.tolist()} if linear else {"tree": found.tree}),
            "covariates": column_entries(
                self.encoding, found.slopes if linear else None, self.ranges
            ),
            "by_name": self.encoding.named,
            "array_columns": self.layout,
            "goal": goal
            and {
                "treated": arm_entry(goal.treated),
                "lower_is_better": bool(goal.lower_is_better),
                "cost": goal.costs(self.arms).tolist()
                if isinstance(goal.cost, Mapping)
                else float(goal.cost),
                "budgeted": goal.budgeted,
            },
            "region": self.region and region_entry(self.region),
            "training_digest": self.trained_on and self.trained_on.to_text(),
        }
        content = (
            json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
        ).encode()
        if len(content) > MAX_BYTES:
            raise ValueError(f"The rule takes {len(content):,} bytes; the limit is {MAX_BYTES:,}.")
        return content


def _latest_field(encoding: Encoding) -> str | None:
    """Name a field of these columns that only the latest version has."""
    names = "missing_codes", "recoded", "decimal"
    used = (name for name in names for column in encoding.columns if getattr(column, name))
    return "steps" if encoding.steps else next(used, None)


def read_rule(path: str | PathLike[str], kinds: Sequence[type[SavableRule]]) -> SavableRule:
    """Load a rule of one of some kinds, or say what is wrong with the file."""
    document = _FILE.read(path)
    kind = document.get("kind", "linear")
    if not (matches := [each for each in kinds if each.kind == kind]):
        remedy = "Use load_rule." if len(kinds) == 1 else "Upgrade transfer-itr."
        raise ValueError(
            f"{path} holds a rule of the kind {kind!r}, which is not read here. {remedy}"
        )
    try:
        only_fields(document, _FIELDS if document["version"] == 1 else f"{_FIELDS} {_LATER_FIELDS}")
        return _parse(document, matches[0])
    except (ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _parse(document: dict[str, Any], kind: type[SavableRule]) -> SavableRule:
    arms = take_field(document, "arms", list, [])
    plain = all(isinstance(arm, str | int | float) for arm in arms) and len(set(arms)) == len(arms)
    if not plain or len(arms) not in {"linear": (0, 2), "arms": range(3, 100)}.get(
        kind.kind, range(2, 100)
    ):
        raise ValueError("'arms' must list each of the rule's arms once.")
    shape = None if kind.kind == "tree" else () if kind.kind == "linear" else (len(arms),)
    only_fields(
        document, f"{_FIELDS} {_LATER_FIELDS}".replace("intercept" if shape is None else "tree", "")
    )
    named = check_flag("by_name", take_field(document, "by_name"))
    columns = read_columns(take_field(document, "covariates", list), named, shape)
    if (latest := _latest_field(columns.encoding)) and document["version"] != LATEST:
        raise ValueError(f"the field {latest!r} belongs to format version {LATEST}.")
    if shape is None:
        found = Parameters(np.zeros(0), np.zeros(0), take_field(document, "tree", dict))
    else:
        found = Parameters(
            np.asarray(
                numbers(take_field(document, "intercept"), shape, "intercept") + columns.base
            ),
            columns.slopes,
        )
    rule = kind.rebuilt(columns.encoding, arms, found)
    rule.arms, rule.ranges = tuple(arms), columns.ranges
    rule.layout = [str(name) for name in take_field(document, "array_columns", list)]
    rule.verdict = take_field(document, "verdict", str | None, None)
    if (region := take_field(document, "region", dict | None, None)) is not None:
        rule.region = read_region(region, named)
    if digest := take_field(document, "training_digest", str | None):
        rule.trained_on = Fingerprint.from_text(digest)
    if (goal := take_field(document, "goal", dict | None)) is not None:
        only_fields(goal, "treated lower_is_better cost budgeted")
        cost = take_field(goal, "cost")
        rule.goal = Goal(
            take_field(goal, "treated", str | int | float | None),
            take_field(goal, "lower_is_better"),
            dict(zip(arms, cost, strict=True)) if isinstance(cost, list) else cost,
            take_field(goal, "budgeted", bool, False),
        )
    return rule
