"""How large a new trial must be to confirm a rule."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from evaluation.intervals import LEVEL
from evaluation.policy import Policy
from evaluation.scoring import Scorer
from learners.effects.personal import EffectModel

POWER = 0.8
# The least gain to plan for, in posterior standard deviations: a rule that gains at all has about
# that much, even if the model expects nothing.
_LEAST = 0.5
_SIZES = np.geomspace(20, 1e9, 1800)  # A hundredth apart.


def confirmation_size(
    scorer: Scorer, model: EffectModel, rule: Policy, rivals: Sequence[Policy]
) -> int | None:
    """Return the size at which a trial like this one would show the rule to beat every rival.

    The gain that a rule showed is flattered by its having been picked: the winner's curse. The
    model's posterior mean is not, since it is shrunk towards no gain, so the plan rests on that.
    """
    study, people, own = scorer.study, scorer.averaged_over, scorer.estimate(rule)
    power = np.ones(len(_SIZES))
    for rival in rivals:
        shares = people.weight[:, None] * (scorer.decisions(rule) - scorer.decisions(rival))
        mean, spread = model.mean_contrast(people.covariates, shares)
        mean = study.goal.sign * mean - np.sum(shares @ study.costs)
        if not (spread and (error := (own - scorer.estimate(rival)).spread.std_error)):
            return None
        signal = max(mean, _LEAST * spread) / error * np.sqrt(_SIZES / len(study))
        power *= ndtr(signal - ndtri((1 + LEVEL) / 2))
    if power[-1] < POWER:
        return None
    size = _SIZES[np.argmax(power >= POWER)]
    unit = 10 ** (math.floor(math.log10(size)) - 1)  # More than two digits would mislead.
    return math.ceil(size / unit) * unit
