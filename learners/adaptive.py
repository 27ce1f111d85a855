"""`AdaptiveLearner`: as simple a rule as the evidence allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from balancing.protocol import Weighting
from balancing.weighting import UniformWeights
from itr_core.checks import Array, RandomState, check_flag, generator
from itr_core.data.covariates import Encoding
from itr_core.data.goal import Cost
from itr_core.data.people import People
from itr_core.data.study_data import StudyData
from itr_core.data.trial_and_target import TrialAndTarget
from itr_core.errors import OptionError
from itr_core.parallel import single_threaded
from learners.allowed import Allowed
from learners.augmented import SHARPEN, augmented_rewards, sharpened
from learners.effects.average import EffectAverage
from learners.effects.prognosis import DistinctRows
from learners.effects.smooth import FEWEST_ROWS, fit_smooth_effect
from learners.finding import AnyFinder, adapted, is_native_linear
from learners.rules.base import BaseRule
from learners.rules.finder import Rewards
from learners.scores.nuisance import Nuisance, against_control, even_allocation
from learners.scores.propensity import Propensity
from learners.simplify import simplest_rule
from learners.weighted import WeightedRuleLearner

# What a covariate must add to the expected value, in standard errors of the average effect. It
# is small enough to cost almost nothing where the effect varies, and it falls as the trial grows.
_COMPLEXITY_PENALTY = 0.04
# From this probability on, the smooth family is worth refitting in the augmented learner's model.
_WORTH_REFINING = 0.5
_BINARY_DIGITS = 26  # Half of a double's, or about eight decimal ones.
_RULE_ROWS = 5000  # Target rows for the rule: the most that a cone solver takes, and plenty.


class PosteriorMeans(NamedTuple):
    """Mean outcomes, a column per arm, and the probability that the effect does not vary."""

    outcomes: Array
    constant: float


class _Unused(UniformWeights):
    """Stands in for weights that a refit never reads, and so needs no diagnostics."""

    def fit(self, X: Any, X_target: Any = None, *, target_weight: Any = None) -> Self:
        """Weigh a study's rows as they are."""
        self.weights_ = X.base
        return self


class AdaptiveLearner(WeightedRuleLearner):
    """Learn as simple a linear rule as the evidence allows.

    The effect is a Bayesian average over four families: constant; a few lines, steps or bends in
    the covariates or in baseline risk; linear in every covariate; and smooth. The rule maximizes::

        target mean of the posterior effect * d(X)  -  penalty * terms in the rule

    So it gives everyone one arm unless a covariate earns its place, and follows the model of
    `AugmentedTransferLearner` when the effect is clearly curved or the target is far away.

    Parameters
    ----------
    weighting : estimator, optional
        By default ``EntropyBalancing()``. The weighted trial stands in for a `TargetSummary`.
        With the target's rows, the rule is fitted on those, and the weights are only diagnostics.
    propensity, classifier, rule_covariates, budget, cost, treated, lower_is_better, random_state
        As in `TransferLearner`.
    steps : bool, optional
        Whether the rule may also add points for up to three terms such as ``age > 70``. Left unset,
        it has none, unless `recommend` fits it without constraints. Constraints see each step by
        that name, and hold for it as they do for the intercept and for its covariate's slope.

    Attributes
    ----------
    rule_, weighting_, weights_, treated_share_, warnings_
        As in `TransferLearner`. A covariate that the rule does not use has a slope of exactly 0.
    classifier_ : estimator
        The finder. It is fitted only if the rule needed it, and its own cut is not rounded.
    covariates_ : list of str
        Those that the rule uses; none if it gives everyone one arm.
    evidence_ : Series
        The posterior probability of each family.
    nearby_ : PosteriorMeans
        Each arm's mean ``outcomes``, and the probability of a ``constant`` effect, without the
        further weight that a far target gives the smooth family. That weight is no evidence that
        the effect varies, so `recommend` judges the rule by these.
    effect_ : ndarray
        The posterior mean effect on the outcome, for each target row of a weight above 0, or for
        each trial row if the target has none. With several arms, a column for each but the control.
    baseline_ : ndarray
        The posterior mean outcome under the control, for the same rows.

    Examples
    --------
    >>> from transfer_itr import Study
    >>> rng = np.random.default_rng(0)
    >>> X, arm = pd.DataFrame(rng.normal(size=(800, 3)), columns=list("abc")), np.arange(800) % 2
    >>> noise = rng.normal(size=800)
    >>> AdaptiveLearner().fit(Study(X, arm, 0.4 * arm + noise)).rule_
    LinearRule(treat everyone)
    >>> AdaptiveLearner().fit(Study(X, arm, arm * X["b"] + noise)).covariates_
    ['b']
    """

    def __init__(
        self,
        weighting: Weighting | None = None,
        *,
        propensity: Propensity = "constant",
        classifier: AnyFinder | None = None,
        rule_covariates: Sequence[str] | None = None,
        budget: float | None = None,
        cost: Cost = 0.0,
        treated: object = None,
        lower_is_better: bool = False,
        random_state: RandomState = 0,
        steps: bool | None = None,
    ):
        self.weighting = weighting
        self.propensity = propensity
        self.classifier = classifier
        self.rule_covariates = rule_covariates
        self.budget = budget
        self.cost = cost
        self.treated = treated
        self.lower_is_better = lower_is_better
        self.random_state = random_state
        self.steps = steps

    def fast_options(self, samples: TrialAndTarget) -> dict[str, Any]:
        """Also skip the weights where the target has rows, since the rule then never uses them."""
        unused = {} if samples.target is None else {"weighting": _Unused()}
        return super().fast_options(samples) | unused

    def rules_within(self, study: StudyData, budgets: Sequence[float | None]) -> list[BaseRule]:
        """Find the same rules in any order of the rows."""
        return super().rules_within(study.ranked(), budgets)

    def _finder(self) -> AnyFinder:
        finder = sharpened(super()._finder(), SHARPEN)
        adapted(finder).set_up_adaptive()
        if (
            self.steps is not None
            and check_flag("steps", self.steps)
            and not is_native_linear(finder)
        ):
            raise OptionError(
                f"steps=True needs RampClassifier as the finder, not {type(finder).__name__}."
            )
        return finder

    def _rewards(self, study: StudyData, encoding: Encoding) -> Rewards:
        people, rows = study.persons(self._fit_weights(study))
        nuisance = Nuisance(self.propensity, random_state=self.random_state)
        propensity, rng = nuisance.fit_propensity(study, study.base), generator(self.random_state)
        weight = even_allocation(study, propensity)
        with single_threaded():  # The matrices are too small for threads to pay.
            model = EffectAverage(DistinctRows.of(study, weight), people)
            shares, design = model.probability, people.covariates.predictors()
            refined: Array | float = 0.0
            if shares["smooth"] >= _WORTH_REFINING and np.bincount(study.arm).min() >= FEWEST_ROWS:
                refined = _refinement(model, study, propensity, people, rng)

            def under(shares: dict[str, float]) -> tuple[Array, Array]:
                effect = model.predict(design, shares)
                centre = effect.mean(axis=1, keepdims=True)  # Refining moves no risk.
                effect += shares["smooth"] * refined
                outcomes = effect + (centre - effect.mean(axis=1, keepdims=True))
                return effect, study.per_given_row(outcomes, rows)

            effect, outcomes = under(shares)
            nearby = outcomes if model.nearby == shares else under(model.nearby)[1]
        self.effect_, self.baseline_ = against_control(outcomes), outcomes[:, 0]
        self.evidence_ = pd.Series(shares, name="probability")
        self.nearby_ = PosteriorMeans(nearby, model.nearby["constant"])
        self._complexity_penalty = _COMPLEXITY_PENALTY * model.std_error
        # Each on its own scale, so that a large outcome costs a small effect no digits.
        effect = _without_last_digits(effect[:, :1]) + _without_last_digits(effect - effect[:, :1])
        if len(effect) > _RULE_ROWS:
            rows = people.rows_for(_RULE_ROWS, rng)
            people, effect = people.evenly(rows), effect[rows]
        return replace(
            augmented_rewards(study, encoding, people, effect, np.zeros(0)), modelled=True
        )

    def _find(self, allowed: Allowed, rewards: Rewards) -> BaseRule:
        curved = self.evidence_["smooth"] >= _WORTH_REFINING
        rewards = replace(rewards, complexity_penalty=self._complexity_penalty)
        rule = simplest_rule(allowed, rewards, curved, bool(self.steps), self.random_state)
        self.covariates_ = rule.used
        return rule

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        facts, tables = super()._describe()
        evidence = ", ".join(f"{name} {chance:.0%}" for name, chance in self.evidence_.items())
        return {"How the effect varies": evidence, **facts}, tables


def _without_last_digits(values: Array) -> Array:
    """Round off the digits that depend on the order of a sum.

    A search under a budget among several arms can turn a difference of 1e-15 into another rule.
    """
    unit = np.ldexp(1.0, int(np.frexp(np.abs(values).max())[1]) - _BINARY_DIGITS)
    return np.round(values / unit) * unit


def _refinement(
    model: EffectAverage,
    study: StudyData,
    propensity: Array,
    people: People,
    rng: np.random.Generator,
) -> Array | float:
    """Return what refitting the smooth family, in the augmented learner's model, adds to it.

    Many levels would crowd that model's kernels and multiply its cost, so they keep their effects,
    as external scores do, and it is fitted to what they leave.
    """
    if not model.plain.columns:
        return 0.0
    smooth, design = {"smooth": 1.0}, people.covariates.predictors()
    rough, known = model.predict(design, smooth), np.zeros(len(study))
    if model.plain != study.trial.with_scores().encoding:
        rough -= model.apart_from_plain(design, smooth)
        known = model.apart_from_plain(study.trial.predictors(), smooth)
        known = known[np.arange(len(study)), study.arm]
    others = people._replace(covariates=people.covariates.select(model.plain))
    return fit_smooth_effect(study, propensity, others, rng, known).effect - rough
