"""How the arms were assigned: in strata, to clusters, or with known probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from itr_core.checks import Array, read_vector
from itr_core.data.arms import Arms
from itr_core.data.columns import label
from itr_core.data.folds import stratified_folds
from itr_core.data.order import renumbered
from itr_core.data.probabilities import read_probabilities
from itr_core.data.strata import arms_by_stratum, pool_incomplete
from itr_core.errors import EffectiveSizeWarning, warn
from itr_core.message import option

_MOST_STRATUM_TERMS = 100  # More strata than this are small blocks, and too many to model.
_FEW_CLUSTERS = 10


@dataclass(frozen=True)
class Design:
    """Each row's stratum and cluster as codes, and its probability of each arm, where known.

    ``estimated`` says that the probabilities are the arms' shares within the strata. They are
    those of the whole trial in every split, so that a small stratum need not keep every arm.
    Strata that lack one are pooled, and ``pooled`` then holds their rows' first codes, and else -1.
    """

    strata: Array | None = None
    cluster: Array | None = None
    probability: Array | None = None
    estimated: bool = False
    pooled: Array | None = None

    @classmethod
    def read(
        cls, arms: Arms, index: pd.Index | None, propensity: Any, strata: Any, cluster: Any
    ) -> Design:
        """Check the arguments of `Study`."""
        design, n = cls(), len(arms.codes)
        unit = None if cluster is None else _groups(cluster, n, "cluster", index)[0]
        if strata is not None:
            codes, names = _groups(strata, n, "strata", index)
            design = cls(codes)
            if propensity is None:
                codes, pooled = pool_incomplete(codes, names, arms, unit)
                counts = arms_by_stratum(codes, arms)
                design = cls(
                    codes, None, (counts / counts.sum(axis=1)[:, None])[codes], True, pooled
                )
        if propensity is not None:
            design = replace(
                design, probability=read_probabilities(propensity, arms.codes, arms.labels, index)
            )
        if cluster is not None:
            design = replace(design, cluster=unit)
            design.check_clusters(arms.codes, arms.labels)
            if (count := design.n_clusters) < _FEW_CLUSTERS:
                warn(
                    f"There are only {count} clusters, so the intervals are wide and approximate. "
                    "If they are sites within which people were randomized, "
                    + option("strata")
                    + " suits them better.",
                    EffectiveSizeWarning,
                )
        return design

    @property
    def n_clusters(self) -> int:
        """The number of clusters; 0 if the rows are independent."""
        return 0 if self.cluster is None else len(np.unique(self.cluster))

    @property
    def blocks(self) -> Array | None:
        """Each row's stratum as it was given, before any pooling."""
        if self.strata is None or self.pooled is None:
            return self.strata
        return np.where(self.pooled < 0, self.strata, self.strata.max() + 1 + self.pooled)

    def check_clusters(self, arm: Array, labels: Sequence[object]) -> None:
        """Refuse an arm that lies in one cluster, whose effect cannot be told from the arm's."""
        for k, name in enumerate(labels):
            if self.cluster is not None and len(np.unique(self.cluster[arm == k])) < 2:
                raise ValueError(
                    f"The arm {name!r} lies in a single cluster, so its effect cannot be told from "
                    "that cluster's. Each arm needs at least two; check " + option("cluster") + "."
                )

    def rows(self, rows: Array) -> Design:
        """Keep some rows."""
        parts = (self.strata, self.cluster, self.probability, self.pooled)
        strata, cluster, probability, pooled = (
            None if part is None else part[rows] for part in parts
        )
        return Design(strata, cluster, probability, self.estimated, pooled)

    def numbered_in(self, order: Array) -> Design:
        """Number the strata and the clusters as they first appear in an order of the rows."""
        strata, cluster, pooled = (
            None if part is None else renumbered(part, order)
            for part in (self.strata, self.cluster, self.pooled)
        )
        if pooled is not None and self.pooled is not None:
            pooled[self.pooled < 0] = -1
        return replace(self, strata=strata, cluster=cluster, pooled=pooled)

    def stratum_terms(self, n: int) -> Array:
        """Return a centred indicator per stratum, for a model's baseline."""
        if self.strata is None or self.strata.max() >= _MOST_STRATUM_TERMS:
            return np.zeros((n, 0))
        terms = np.eye(self.strata.max() + 1)[self.strata]
        return terms - terms.mean(axis=0)

    def by_blocks(self, n_arms: int, fewest: int) -> Design:
        """Treat pairs and small blocks as clusters, if there are ``fewest`` of them or more.

        Who gets which arm is tied within a block, so a rule learned from some of its rows is not
        independent of the others.
        """
        if (blocks := self.blocks) is None or (count := len(np.unique(blocks))) < fewest:
            return self
        unit = np.arange(len(blocks)) if self.cluster is None else self.cluster
        units = len(np.unique(unit))
        nested = len(np.unique(np.c_[unit, blocks], axis=0)) == units
        return replace(self, cluster=blocks) if nested and units <= 2 * n_arms * count else self

    def _units(self, arm: Array) -> tuple[Array, Array]:
        """Return each row's cluster from 0, and each cluster's arm, or -1 if it has several."""
        assert self.cluster is not None
        _, first, unit = np.unique(self.cluster, return_index=True, return_inverse=True)
        mixed = np.bincount(unit, arm != arm[first][unit]) > 0
        return unit, np.where(mixed, -1, arm[first])

    def folds(self, arm: Array, n_folds: int, rng: np.random.Generator, order: Array) -> Array:
        """Give each row a fold, spreading arms and strata evenly, and keeping clusters whole."""
        if self.cluster is None:
            cells = (
                arm
                if self.strata is None
                else arm.astype(int) * (self.strata.max() + 1) + self.strata
            )
            return stratified_folds(cells, n_folds, rng, order)
        unit, kind = self._units(arm)
        if len(kind) < n_folds:
            raise ValueError(f"Too few clusters: {len(kind)} cannot fill {n_folds} folds.")
        return stratified_folds(kind, n_folds, rng)[unit]

    def resample(self, arm: Array, rng: np.random.Generator, order: Array) -> Array:
        """Draw rows, or whole clusters, again with replacement, within each arm."""
        unit, kind = (None, arm) if self.cluster is None else self._units(arm)
        order = order if unit is None else np.arange(len(kind))
        groups = (order[kind[order] == each] for each in np.unique(kind))
        drawn = np.concatenate([rng.choice(group, len(group)) for group in groups])
        if unit is None:
            return drawn
        return np.repeat(np.arange(len(arm)), np.bincount(drawn, minlength=len(kind))[unit])


def _groups(values: Any, n: int, what: str, index: pd.Index | None) -> tuple[Array, list[str]]:
    """Code a column of labels, or the combinations of several columns."""
    parts = [values[name] for name in values] if isinstance(values, pd.DataFrame) else [values]
    columns = [pd.Series(read_vector(part, n, what, index)).map(label) for part in parts]
    codes, names = pd.MultiIndex.from_arrays(columns).factorize()
    return codes, [", ".join(name) for name in names]
