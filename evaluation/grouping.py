"""Dividing people into subgroups: by a protocol's cut-offs, by level, or into thirds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from evaluation.estimate import Group
from itr_core.checks import Array, check_number
from itr_core.data.columns import MISSING_LEVEL
from itr_core.data.people import People
from itr_core.data.recorded import as_recorded, unlogged
from itr_core.data.study_data import StudyData
from itr_core.display import decimal
from itr_core.errors import OptionError, suggestion
from itr_core.message import option
from learners.tree.cuts import roundest

# Names of covariates, or a mapping from them to their cut-offs; None asks for the usual groups.
Subgroups: TypeAlias = Mapping[str, float | Sequence[float] | None] | Sequence[str] | str | None
SubgroupPlan: TypeAlias = dict[str, list[float]]

RISK = "baseline risk"
QUARTERS = ("lowest quarter", "second quarter", "third quarter", "highest quarter")
_FEW_VALUES = 4  # A number with no more, such as a grade, has a group for each.
_LEEWAY = 0.02  # The share of the target that a cut may pass, to reach a round number.


class Partition(NamedTuple):
    """Each row's position among some groups' ``labels``, in the trial and in the target."""

    covariate: str
    labels: Sequence[str]
    trial: Array
    target: Array
    specified: bool

    def group(self, position: int) -> Group:
        """Return one group's rows."""
        return Group(self.trial == position, self.target == position)


def read_protocol(subgroups: Subgroups, study: StudyData) -> SubgroupPlan:
    """Check the groups that a protocol specified, and return each covariate's cut-offs."""
    if subgroups is None:
        return {}
    names = [subgroups] if isinstance(subgroups, str) else subgroups
    given = names if isinstance(names, Mapping) else dict.fromkeys(names)
    frame, what, protocol = as_recorded(study.trial), option("subgroups"), {}
    known = [*frame, RISK]
    for key, cuts in given.items():
        name = str(key)
        if name not in known and cuts is None:  # Cut-offs are always in the covariate's own units.
            name = unlogged(name) or name
        if name not in known:
            raise OptionError(
                what + f" names {name!r}, which is not a covariate. {suggestion(name, known)}"
            )
        cuts = [] if cuts is None else np.ravel(np.array(cuts, dtype=object)).tolist()
        protocol[name] = sorted({check_number(f"A cut-off of {name!r}", cut) for cut in cuts})
        if not cuts:
            continue
        if name not in frame or frame[name].dtype != float:
            raise OptionError(what + f" gives cut-offs for {name!r}, which has its own groups.")
        low, high = frame[name].min(), frame[name].max()
        if beyond := [cut for cut in protocol[name] if not low < cut <= high]:
            raise OptionError(
                what + f" cuts {name!r} at {beyond[0]:g}, which leaves no one on one side: the "
                f"trial has {low:g} to {high:g}. Check the units, or remove that cut-off."
            )
    return protocol


def by_covariate(study: StudyData, people: People, protocol: SubgroupPlan) -> Iterator[Partition]:
    """Divide the trial, and the ``people`` who stand for the target, by each covariate."""
    trial, target = as_recorded(study.trial), as_recorded(people.covariates)
    for name in trial:
        both = pd.concat([trial[name], target[name]], ignore_index=True)
        if both.dtype == "category":
            labels, codes = list(both.cat.categories), both.cat.codes.to_numpy()
        elif trial[name].dtype == bool:
            labels, codes = ["no", "yes"], both.astype(float).fillna(-1).to_numpy(int)
        else:
            labels, codes = _by_value(both.to_numpy(float), people.weight, protocol.get(name))
        labels, codes = [*labels, MISSING_LEVEL], np.where(both.isna(), len(labels), codes)
        held, codes = np.unique(codes, return_inverse=True)
        if len(held) > 1 or name in protocol:
            rows = np.split(codes, [len(trial)])
            yield Partition(name, [labels[k] for k in held], rows[0], rows[1], name in protocol)


def _by_value(values: Array, weight: Array, cuts: list[float] | None) -> tuple[list[str], Array]:
    """Group a number. ``weight`` belongs to the last of the values, which are the target's."""
    distinct = np.unique(values[~np.isnan(values)])
    if not cuts and len(distinct) <= _FEW_VALUES:
        return [decimal(each, 12) for each in distinct], np.searchsorted(distinct, values)
    cuts = cuts or _thirds(values[-len(weight) :], weight) or [float(distinct[len(distinct) // 2])]
    words = [decimal(cut, 12) for cut in cuts]
    between = [f"{low} to < {high}" for low, high in pairwise(words)]
    return [f"< {words[0]}", *between, f"≥ {words[-1]}"], np.searchsorted(cuts, values, "right")


def _thirds(values: Array, weight: Array) -> list[float]:
    """Return round cut-offs near the tertiles; ties may leave fewer."""
    known = ~np.isnan(values)
    distinct, place = np.unique(values[known], return_inverse=True)
    if len(distinct) < 2:
        return []
    below = np.cumsum(np.bincount(place, weight[known]))[:-1] / weight[known].sum()
    cuts = {}
    for share in 1 / 3, 2 / 3:
        miss = np.round(np.abs(below - share), 9)
        near = np.flatnonzero(miss <= max(_LEEWAY, miss.min()))
        cut = 0.0 - roundest(-float(distinct[near[-1] + 1]), -float(distinct[near[0]]))
        cuts[int(np.searchsorted(distinct, cut))] = cut
    return sorted(cuts.values())


def quartiles(values: Array, weight: Array) -> Array:
    """Return the values at which each of the upper three quarters starts."""
    order = np.argsort(values, kind="stable")
    # Just off the marks, where rounding would choose between two rows.
    marks = (np.arange(1, 4) / 4 + 1e-7) * weight.sum()
    starts = values[order[np.searchsorted(np.cumsum(weight[order]), marks)]]
    # Just below them too, since equal rows can get predictions that differ in their last bits.
    return starts - 1e-12 * np.abs(values).max()


def by_risk(trial: Array, target: Array, weight: Array, protocol: SubgroupPlan) -> Partition:
    """Divide both samples at the target's quartiles of risk."""
    cuts = quartiles(target, weight)
    ours, theirs = (np.searchsorted(cuts, each, "right") for each in (trial, target))
    return Partition(RISK, QUARTERS, ours, theirs, RISK in protocol)
