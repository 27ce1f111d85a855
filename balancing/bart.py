"""`BartWeights`: the inverse of a BART estimate of membership in the trial."""

from __future__ import annotations

import re
from importlib import metadata

import numpy as np
from scipy.special import ndtr

from balancing.gaps import Gaps
from balancing.weighting import BaseWeighting
from itr_core.checks import Array, RandomState, check_count, generator
from itr_core.data.trial_and_target import TrialAndTarget
from itr_core.errors import OptionError


def _require_stochtree() -> None:
    """Refuse a missing stochtree, or an old one, whose probit fits give biased probabilities."""
    try:
        found = metadata.version("stochtree")
    except metadata.PackageNotFoundError:
        found = "none"
    if [int(part) for part in re.findall(r"\d+", found)] < [0, 4, 2]:
        raise ImportError(
            f"BartWeights needs stochtree 0.4.2 or later, and found {found}. Install the 'bart' "
            "extra, or: pip install --upgrade stochtree"
        )


class BartWeights(BaseWeighting):
    """Weights ``1 / P(trial | X)``, from probit BART on the two samples stacked.

    These are the weights of Imai and Ratkovic (2013). Being inverse probabilities rather than
    inverse odds, they aim at the two samples pooled, which is near the target only when the
    trial is much the smaller. They need the ``bart`` extra, which installs ``stochtree``.

    Parameters
    ----------
    n_trees : int, default 50
    n_draws : int, default 200
        Posterior draws to average, after a warm start and 100 draws of burn-in.
    random_state : int, Generator or None, default 0

    Attributes
    ----------
    membership_ : ndarray
        Each trial row's posterior mean probability of being in the trial. The rest are as in
        `Weighting`.
    """

    def __init__(self, *, n_trees: int = 50, n_draws: int = 200, random_state: RandomState = 0):
        self.n_trees = n_trees
        self.n_draws = n_draws
        self.random_state = random_state

    def _solve(self, samples: TrialAndTarget, gaps: Gaps) -> Array:
        target, survey = samples.one_by_one().target_rows("BartWeights").in_draw_order()
        if np.ptp(survey) or samples.trial_weight is not None:
            raise OptionError(
                "BartWeights cannot take survey weights or trial weights. Use EntropyBalancing."
            )
        _require_stochtree()
        from stochtree import BARTModel, OutcomeModel

        order = samples.trial.draw_order
        n, design = len(order), samples.trial.rows(order).stack(target).design()
        model = BARTModel()
        model.sample(
            np.ascontiguousarray(design),
            (np.arange(len(design)) < n).astype(float),
            num_gfr=5,
            num_burnin=100,
            num_mcmc=check_count("n_draws", self.n_draws),
            general_params={
                "outcome_model": OutcomeModel(outcome="binary", link="probit"),
                "sample_sigma2_global": False,
                "random_seed": int(generator(self.random_state).integers(2**31)),
            },
            mean_forest_params={"num_trees": check_count("n_trees", self.n_trees)},
        )
        self.membership_ = ndtr(model.y_hat_train[:n]).mean(axis=1)[np.argsort(order)]
        return (1 / self.membership_) / np.sum(1 / self.membership_)
