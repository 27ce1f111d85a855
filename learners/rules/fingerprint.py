"""A record of the rows that a rule was learned from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from itr_core.checks import Array
from itr_core.data.covariates import Sample

_MOST_WORDS = 16  # Of 64 bits. With a bit per row at most, no one's presence can be read from them.
_CRITICAL_Z = 3.5  # Standard errors by which a sketch must agree: a false alarm in 4,000.


@dataclass(frozen=True)
class Fingerprint:
    """Hashes of the rows that a rule was trained on, to spot a value computed on them.

    ``own_propensities`` says that each row came with its own probability of treatment. A saved
    rule keeps no hash of any one row: only their sum, the ``digest``, and a ``sketch``.
    """

    digest: int
    rows: Array | None = None
    own_propensities: bool = False
    sketch: bytes = b""

    @classmethod
    def of(cls, sample: Sample, outcome: Array) -> Fingerprint:
        """Hash each row, in single precision so that a trip through a text file is no change."""
        keys = np.zeros(len(outcome), dtype=np.uint64)
        # A filled number differs from fold to fold, so it counts as 0.
        values, gaps = sample.values, sample.gaps
        names = (column.name for column in sample.encoding.columns if not column.step)
        columns = (np.where(gaps[n], 0, values[n]) if n in gaps else values[n] for n in names)
        with np.errstate(over="ignore"):
            for each in [outcome, *columns]:
                bits = (each.astype(np.float32) + np.float32(0)).view(np.uint32)
                keys = pd.util.hash_array(keys + bits)
        return cls(int(keys.sum()), keys)

    def to_text(self) -> str:
        """Return what a rule's file holds, as one hexadecimal number that ends in the digest."""
        sketch = self.sketch
        if self.rows is not None:
            keys = np.unique(self.rows)
            sketch = np.packbits(_majorities(keys, min(len(keys) // 64, _MOST_WORDS))).tobytes()
        return f"{sketch.hex()}{self.digest:016x}"

    @classmethod
    def from_text(cls, text: str) -> Fingerprint:
        """Read such a number; earlier releases wrote the digest alone."""
        if len(text) > 16 and len(text) % 16:
            raise ValueError("the training digest is cut short.")
        return cls(int(text[-16:], 16), sketch=bytes.fromhex(text[:-16]))

    def overlaps(self, other: Fingerprint) -> bool:
        """Tell whether ``other`` is these rows, or reuses a fair part of them."""
        if self.digest == other.digest or other.rows is None:
            return self.digest == other.digest
        if self.rows is None:
            return bool(self.sketch) and _resembles(self.sketch, other.rows)
        keys, counts = np.unique(self.rows, return_counts=True)
        # With coarse data, strangers' rows are equal too. How often a training row has a twin
        # among the others estimates that rate.
        by_chance = counts[counts > 1].sum() / len(self.rows)
        shared = np.isin(other.rows, keys).mean()
        return bool(shared > by_chance + 0.02 + 4 * np.sqrt(by_chance / len(other.rows)))


def _majorities(keys: Array, words: int) -> Array:
    """Hash the rows anew into each bit, and tell whether most gave 1 (Charikar's SimHash)."""
    ones = np.zeros((words, 64), dtype=int)
    for word in range(words):
        hashes = pd.util.hash_array(keys + np.uint64(word + 1)).astype("<u8")
        ones[word] = np.unpackbits(hashes.view(np.uint8)).reshape(-1, 64).sum(axis=0)
    return 2 * ones.ravel() > len(keys)


def _resembles(sketch: bytes, rows: Array) -> bool:
    """Tell whether some rows' own sketch agrees with this one by more than strangers' would."""
    keys, counts = np.unique(rows, return_counts=True)
    bits = np.unpackbits(np.frombuffer(sketch, np.uint8))
    agreement = np.mean(bits == _majorities(keys, len(bits) // 64))
    # The cosine is the shared rows over the geometric mean of the two counts.
    shared = np.cos(np.pi * (1 - agreement + _CRITICAL_Z / (2 * np.sqrt(len(bits)))))
    # With coarse data strangers share rows too, the more so if the first trial was the larger.
    return bool(shared > 3 * counts[counts > 1].sum() / len(rows))
