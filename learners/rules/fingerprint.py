"""A record of the rows that a rule was learned from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from itr_core.checks import Array
from itr_core.data.covariates import Sample


@dataclass(frozen=True)
class Fingerprint:
    """Hashes of the rows that a rule was trained on, to spot a value computed on them.

    ``own_propensities`` says that each row came with its own probability of treatment.
    """

    digest: int
    rows: Array | None = None
    own_propensities: bool = False

    @classmethod
    def of(cls, sample: Sample, outcome: Array) -> Fingerprint:
        """Hash each row, in single precision so that a trip through a text file is no change."""
        keys = np.zeros(len(outcome), dtype=np.uint64)
        # A filled number differs from fold to fold, so it counts as 0.
        columns = (
            np.where(sample.gaps.get(column.name, False), 0, sample.values[column.name])
            for column in sample.encoding.columns
            if not column.step
        )
        for values in [outcome, *columns]:
            with np.errstate(over="ignore"):
                bits = (values.astype(np.float32) + np.float32(0)).view(np.uint32)
            keys = pd.util.hash_array(keys + bits)
        return cls(int(keys.sum()), keys)

    def overlaps(self, other: Fingerprint) -> bool:
        """Tell whether ``other`` is these rows, or reuses a fair part of them."""
        if self.digest == other.digest or self.rows is None or other.rows is None:
            return self.digest == other.digest
        keys, counts = np.unique(self.rows, return_counts=True)
        # With coarse data, strangers' rows are equal too. How often a training row has a twin
        # among the others estimates that rate.
        by_chance = counts[counts > 1].sum() / len(self.rows)
        shared = np.isin(other.rows, keys).mean()
        return bool(shared > by_chance + 0.02 + 4 * np.sqrt(by_chance / len(other.rows)))
