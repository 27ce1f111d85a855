"""Refitting a learner on part of a study, and passing on what the refits warn of."""

from __future__ import annotations

from collections.abc import Sequence

from itr_core.data.study_data import StudyData
from itr_core.errors import (
    ConvergenceWarning,
    OptionError,
    ResamplingWarning,
    SolverWarning,
    TransferWarning,
    warn,
)
from itr_core.estimators import clone_for
from itr_core.message import Message
from learners.allowed import Fitted
from learners.base import L, fit_learner
from learners.weighted import WeightedRuleLearner


def refit(learner: L, part: StudyData, simple_rules: Fitted | None = None) -> L:
    """Fit a clone of a learner on a split or a resample, with any of the whole's simple rules."""
    copy = clone_for(learner, part)
    if simple_rules is not None and isinstance(copy, WeightedRuleLearner):
        copy.share_simple_rules(simple_rules)
    return fit_learner(copy, part)


def check_learner(learner: object, what: str) -> None:
    """Refuse what cannot be cloned and refitted."""
    needed = ("fit", "predict", "get_params")
    if isinstance(learner, type) or not all(hasattr(learner, name) for name in needed):
        raise OptionError(
            f"{what} must be a learner such as TransferLearner(); got {type(learner).__name__}."
        )


def relay_warnings(refits: Sequence[Sequence[TransferWarning]], what: str) -> None:
    """Pass on, once and with a count, the warnings that cast doubt on a refit's numbers.

    Warnings about overlap, effective size and rank describe the data. They recur in every
    subsample, and the fit on all the data gives them.
    """
    for kind in (ConvergenceWarning, SolverWarning, ResamplingWarning):
        found = [[w for w in heard if isinstance(w, kind)] for heard in refits]
        if hits := [each for each in found if each]:
            warn(Message.of(f"In {len(hits)} of {len(refits)} {what}: ", hits[0][0]), kind)
