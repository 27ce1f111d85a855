"""Entropy weights that leave out one covariate at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from balancing.entropy import EntropyBalancing, program_of
from itr_core.checks import Array
from itr_core.data.trial_and_target import TrialAndTarget


def weights_without_each(
    weighting: EntropyBalancing, samples: TrialAndTarget
) -> Iterator[Array | None]:
    """Yield the weights without each covariate in turn, or ``None`` where they need a full fit.

    ``weighting`` balances moments alone. At a fixed tolerance each program is the whole one less a
    few terms, so Newton starts close to the answer. A tuned tolerance must be tuned again.
    """
    encoding, program = samples.trial.encoding, program_of(weighting, samples)
    whole = None
    if isinstance(weighting.tolerance, float):
        tolerance = np.full(len(program.gaps.names), weighting.tolerance)
        whole = program.try_newton(tolerance)
    for name in encoding.sources:
        omitted = set(encoding.select([name], "terms").names)
        kept = np.array([column not in omitted for column in program.gaps.columns])
        found = None
        if whole is not None and kept.any():
            smaller = replace(program, gaps=program.gaps.only(kept))
            found = smaller.try_newton(tolerance[kept], whole.dual[kept])
        yield None if found is None else found.weights
