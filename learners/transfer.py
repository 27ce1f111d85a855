"""`TransferLearner`: the paper's method, from transfer weights to a linear rule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, cast

from sklearn.base import clone

from balancing.protocol import Weighting
from itr_core.checks import RandomState, check_choice
from itr_core.data.covariates import Encoding
from itr_core.data.goal import Cost
from itr_core.data.study import Study, data_of
from itr_core.data.study_data import StudyData
from itr_core.errors import OptionError
from itr_core.estimators import is_native
from learners.finding import AnyFinder, adapted
from learners.ramp.classifier import RampClassifier
from learners.rules.finder import Rewards
from learners.scores.nuisance import Nuisance, against_control, trial_scores
from learners.scores.outcome import OutcomeModel, is_glm
from learners.scores.propensity import Propensity, is_model
from learners.weighted import WeightedRuleLearner

if TYPE_CHECKING:
    from learners.ramp.subproblem import Subproblem


class TransferLearner(WeightedRuleLearner):
    """Learn a linear treatment rule for a target population from a randomized trial.

    It weights the trial to the target, estimates each row's treatment effect ``tau``, and
    classifies the sign of ``tau`` with costs ``w * abs(tau)``.

    Parameters
    ----------
    weighting : estimator, optional
        The transfer weights; by default ``EntropyBalancing()``.
    contrast : {"aipw", "ipw", "regression"}, default "aipw"
        How to estimate each row's treatment effect.
    propensity : {"constant", "logistic"}, float, array or classifier, default "constant"
        The trial's share treated, a weighted logistic model, the known probability of treatment
        (one number, or one per row), or a scikit-learn classifier, which is cross-fitted.
    classifier : Finder or scikit-learn classifier, optional
        What finds the rule. By default ``RampClassifier()``, which holds the loss, penalty,
        constraints and solver. A scikit-learn classifier must take sample weights.
    outcome_model : "linear", "ridge", statsmodels family or scikit-learn model, default "linear"
        Fitted in each arm with the transfer weights. A scikit-learn model is cross-fitted.
        ``"ridge"`` is one shrunken model of all arms, fitted without the weights.
    rule_covariates : list of str, optional
        The columns that the rule may use. The weights and the outcome model use all of them.
    budget : float, optional
        The largest share of the target to treat. With several arms and a ``cost``, the largest
        mean cost per person; costs are then in the budget's units, and are not taken off the
        outcome.
    cost : float or mapping, default 0
        The cost of treating one person, in the outcome's units; or of each arm, by its label.
    treated : label, optional
        The treated arm's label, unless the arms are 0 and 1 or booleans.
    lower_is_better : bool, default False
        Whether the rule should lower the outcome.
    n_folds : int, default 5
        Folds for cross-fitting.
    random_state : int, Generator or None, default 0
        Seeds the folds, and models that have no seed of their own.
    n_jobs : int, optional
        Processes for cross-fitting.

    Attributes
    ----------
    rule_ : LinearRule
        Or the rule of another ``classifier``.
    weighting_, classifier_ : estimator
        Fitted clones, with the diagnostics of the weights and of the d.c. algorithm.
    weights_ : ndarray
        The transfer weights.
    contrast_ : ndarray
        Each trial row's estimated effect on the outcome, before ``cost`` and ``lower_is_better``.
        With several arms, a column for each but the control.
    treated_share_ : float
        The share of the target that the rule treats.
    warnings_ : list of str
    """

    def __init__(
        self,
        weighting: Weighting | None = None,
        contrast: str = "aipw",
        propensity: Propensity = "constant",
        classifier: AnyFinder | None = None,
        *,
        outcome_model: OutcomeModel = "linear",
        rule_covariates: Sequence[str] | None = None,
        budget: float | None = None,
        cost: Cost = 0.0,
        treated: object = None,
        lower_is_better: bool = False,
        n_folds: int = 5,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
    ):
        self.weighting = weighting
        self.contrast = contrast
        self.propensity = propensity
        self.classifier = classifier
        self.outcome_model = outcome_model
        self.rule_covariates = rule_covariates
        self.budget = budget
        self.cost = cost
        self.treated = treated
        self.lower_is_better = lower_is_better
        self.n_folds = n_folds
        self.random_state = random_state
        self.n_jobs = n_jobs

    def problem(self, study: Study) -> Subproblem:
        """Fit the weights and the rewards, and return the unsolved program of the first d.c. step.

        It is the one that `fit` solves, but for a scaling that `fit` adapts to the solver. With
        several arms, `fit` starts elsewhere unless a CVXPY solver is named, and so may reach
        another local optimum. This learner itself stays unfitted.

        Parameters
        ----------
        study : Study

        Returns
        -------
        cvxpy.Problem
            ``var_dict["theta"]`` is the intercept and the standardized slopes, and ``coef["age"]``
            a slope in its own units; ``extended(constraints)`` adds constraints. Once it is
            solved, ``rule()`` gives the rule, and ``relinearize()`` poses the next step.
        """
        if not isinstance(study, Study):
            raise OptionError(f"problem takes a Study; got {type(study).__name__}.")
        data, learner = data_of(study).pursuing(self.goal), clone(self)
        finder, encoding = (allowed := learner.allowed(data)).finder, allowed.encoding
        if not adapted(finder).is_linear or self.budget is not None:
            raise OptionError(
                "Only a RampClassifier without a budget has one program. A budget is met by a "
                "search over the cost of treatment, so give a cost= in its place."
            )
        if not is_native(finder, "fit", "fit_rewards"):
            raise OptionError(
                f"{type(finder).__name__} has its own way to fit, so its program is not known. "
                "Give a plain RampClassifier."
            )
        allowed.warn_of_gaps()
        rewards = replace(learner._rewards(data, encoding), arms=data.arms)  # noqa: SLF001
        first = cast(RampClassifier, finder).problem(rewards.covariates, rewards)
        first.finish = partial(self._finished, study=data)
        return first

    def _rewards(self, study: StudyData, encoding: Encoding) -> Rewards:
        check_choice("contrast", self.contrast, ["aipw", "ipw", "regression"])
        unused = {"ipw": ("outcome_model", "linear"), "regression": ("propensity", "constant")}
        if self.contrast in unused:
            name, default = unused[self.contrast]
            if not (isinstance(getattr(self, name), str) and getattr(self, name) == default):
                raise OptionError(
                    f"{name}= does not apply to contrast={self.contrast!r}. Remove it, or use "
                    "contrast='aipw'."
                )
        if self.n_folds != 5 and is_glm(self.outcome_model) and not is_model(self.propensity):
            raise OptionError("n_folds= applies only to scikit-learn models. Remove it.")
        weights = self._fit_weights(study)
        nuisance = Nuisance(
            self.propensity, self.outcome_model, self.n_folds, self.random_state, self.n_jobs
        )
        scores = trial_scores(self.contrast, nuisance, study, weights)
        self.contrast_ = against_control(scores)
        values = weights[:, None] * study.utility(scores)
        return Rewards(study.trial.select(encoding), values, weights)
