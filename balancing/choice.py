"""Choosing between one tolerance for every term and one for each, from the covariates alone."""

from __future__ import annotations

from sklearn.base import clone

from balancing.entropy import EntropyBalancing, program_of
from balancing.per_term import needs_relaxing
from itr_core.data.trial_and_target import TrialAndTarget
from itr_core.errors import SolverWarning, warn
from itr_core.estimators import fast_clone
from itr_core.message import option
from itr_core.parallel import attempt

# With one far covariate, balancing the others costs few effective rows and removes their bias.
# Where the trial is far on many, as NSW is from CPS, it leaves a handful of rows.
_KEPT = 0.5


def relaxed_if_cheap(weighting: EntropyBalancing, samples: TrialAndTarget) -> EntropyBalancing:
    """Return the weighting with ``"per_term"``, if a term needs that and it costs few rows."""
    samples = samples.ranked()

    def fitted(tolerance: str) -> EntropyBalancing | None:
        found = attempt(fast_clone(weighting, samples).set_params(tolerance=tolerance).fit, samples)
        if found.error:
            warn(
                "The weights with "
                + option("tolerance", tolerance)
                + " could not be compared with the others. "
                + found.error,
                SolverWarning,
            )
        return found.value

    # A failure here recurs in the fit below, which reports it.
    needed = attempt(lambda: needs_relaxing(program_of(weighting, samples)))
    if not (needed.error or needed.value) or (relaxed := fitted("per_term")) is None:
        return weighting
    common = fitted("auto")
    if (
        common is not None
        and relaxed.effective_sample_size_ < _KEPT * common.effective_sample_size_
    ):
        return weighting
    return clone(weighting).set_params(tolerance="per_term")
