"""`recommend` and `analyze`: everything that a report needs, from one call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from balancing.choice import relaxed_if_cheap
from balancing.entropy import EntropyBalancing
from balancing.protocol import Weighting, Weights
from evaluation.grouping import Subgroups, read_protocol
from evaluation.refits import check_learner
from evaluation.rules import common_goal
from evaluation.selection import SelectedLearner, Selection
from evaluation.stability import Resample, stability_of
from itr_core.checks import check_count
from itr_core.data.covariates import Table
from itr_core.data.outcome import Outcome
from itr_core.data.people import People
from itr_core.data.study import Study, data_of, read_study
from itr_core.data.study_data import StudyData
from itr_core.data.terms import first_moments
from itr_core.data.trial_and_target import Target
from itr_core.errors import (
    OptionError,
    ResamplingWarning,
    TransferWarning,
    messages,
    recording,
    warn,
)
from learners.adaptive import AdaptiveLearner
from learners.base import fit_learner
from learners.finding import is_constrained, is_native_linear, read_finder
from learners.rules.base import BaseRule
from learners.weighted import WeightedRuleLearner
from transfer_itr.assessment import Assessment, assess
from transfer_itr.evidence import AssessmentOptions, optional
from transfer_itr.flow import stages_of
from transfer_itr.result import Analysis

RESAMPLES = 40  # Enough to put the mean agreement within a few points.
_LARGE = 20_000  # Rows, past which resamples take most of a fit's time, and half as many are drawn.
_UNSTABLE = 0.75


def recommend(
    study: Study,
    *,
    learner: WeightedRuleLearner | None = None,
    weighting: Weighting | None = None,
    n_resamples: int | None = None,
    curve: bool = True,
    subgroups: Subgroups = None,
    random_state: int = 0,
    n_jobs: int | None = None,
) -> Analysis:
    """Say whether to personalize or to give everyone one arm, and give the rule that does so.

    It fits `AdaptiveLearner`, with steps unless there are constraints, and values its rule by
    repeated cross-fitting. The rule is kept if it is expected to gain materially over every simple
    policy that the constraints and any budget allow, and the held-out rows do not speak against it.
    Otherwise it is set aside for the best of those. The default weights take
    ``tolerance="per_term"`` where it is needed and keeps half of the effective size.

    Parameters
    ----------
    study : Study
    learner : estimator, optional
        For your own constraints, cost, budget or kind of rule, such as
        ``AdaptiveLearner(budget=0.2)``.
    weighting : estimator, optional
        The learner's transfer weights, such as ``EntropyBalancing(0.1)``. With `AdaptiveLearner`
        they also give the values.
    n_resamples : int, optional
        Resamples of the trial, for the same target, as in `bootstrap_rule`; 0 skips them. By
        default 40, or 20 for a trial of over 20,000 rows. The verdict does not depend on it.
    curve : bool, default True
        Under a budget, whether to run `budget_curve`, which takes most of the time. Without its
        test, a faint gain over a lottery is called promising only for `AdaptiveLearner`.
    subgroups : list of str or mapping, optional
        The covariates whose groups a protocol specified, with any cut-offs, such as
        ``{"age": [65, 75], "sex": None}``. They come first in ``subgroups``, and the rest are
        labelled exploratory. Neither the rule nor the verdict depends on them.
    random_state : int, default 0
    n_jobs : int, optional

    Returns
    -------
    Analysis
        Print it, or pass it to `write_report`.
    """
    if not isinstance(study, Study):
        raise OptionError(
            f"recommend takes Study(X, treatment, outcome, X_target); got {type(study).__name__}."
        )
    learner = AdaptiveLearner(random_state=random_state) if learner is None else learner
    if n_resamples is None:
        n_resamples = RESAMPLES // 2 if len(study) > _LARGE else RESAMPLES
    named = _checked(learner, n_resamples)
    if weighting is not None:
        if learner.weighting is not None:
            raise OptionError("weighting= is given to both recommend and its learner. Remove one.")
        learner = clone(learner).set_params(weighting=weighting)
        named = dict.fromkeys(named, learner)
    data = data_of(study).pursuing(common_goal(study, learners=[learner]))
    protocol = read_protocol(subgroups, data)
    own = isinstance(learner, AdaptiveLearner)  # Its weights have not seen the rule.
    with recording() as heard:
        learner, given, data = clone(learner), data, data.ranked()
        if own and learner.weighting is None and not data.own_target:
            learner.set_params(weighting=relaxed_if_cheap(EntropyBalancing(), data))
        if own and learner.steps is None:
            finder = read_finder(learner.classifier, budgeted=False)
            learner.set_params(steps=is_native_linear(finder) and not is_constrained(finder))
        fitted = fit_learner(learner, data if own else given)  # A named method keeps its numbers.
        weights = Weights.of(fitted.weighting_, data) if own else None
        request = AssessmentOptions(weights, random_state, n_jobs, curve=curve, protocol=protocol)
        assessment = assess(fitted, data, request)
        resampling = _Resampling(StudyData.resample_trial, n_resamples, random_state, n_jobs)
        found = _analysis(named, fitted, None, assessment, data, resampling, heard)
    return replace(found, study_data=given)


def analyze(
    learners: Any,
    X: Table | Study,
    treatment: ArrayLike | None = None,
    outcome: ArrayLike | Outcome | None = None,
    X_target: Target = None,
    *,
    target_weight: ArrayLike | None = None,
    n_splits: int = 10,
    n_resamples: int = 100,
    weighting: Weighting | None = None,
    subgroups: Subgroups = None,
    random_state: int = 0,
    n_jobs: int | None = None,
) -> Analysis:
    """Choose a learner, fit it, and measure its held-out value and its stability.

    The rule is the learner's own, even where the verdict is against it; `recommend` would set it
    aside.

    Parameters
    ----------
    learners : learner or mapping of str to learner
        `TransferLearner`, `AugmentedTransferLearner` or `AdaptiveLearner`. Several are compared by
        `select_method`.
    X, treatment, outcome, X_target, target_weight
        A `Study`, or the data as in `TransferLearner.fit`.
    n_splits : int, default 10
        As in `select_method`.
    n_resamples : int, default 100
        As in `bootstrap_rule`; 0 skips it.
    weighting : estimator, optional
        The weights that score rules, as in `estimate_value`.
    subgroups : list of str or mapping, optional
        As in `recommend`.
    random_state : int, default 0
    n_jobs : int, optional

    Returns
    -------
    Analysis
        Pass it to `write_report`.
    """
    named = _checked(learners, n_resamples)
    goal = common_goal(X, learners=named.values())
    study = read_study(X, treatment, outcome, X_target, target_weight, goal)
    if not named or not study.has_target:
        raise OptionError("An analysis needs at least one learner, and X_target.")
    protocol = read_protocol(subgroups, study)
    with recording() as heard:
        (method, procedure), selection = next(iter(named.items())), None
        if len(named) > 1:
            options: dict[str, Any] = {
                "n_splits": n_splits,
                "random_state": random_state,
                "n_jobs": n_jobs,
            }
            procedure = SelectedLearner(named, weighting=weighting, **options)
        learner = fitted = fit_learner(clone(procedure), study)
        if len(named) > 1:
            selection = fitted.selection_
            method, learner = selection.best, selection.learner
        request = AssessmentOptions(
            weighting, random_state, n_jobs, repr(method), protocol=protocol
        )
        assessment = assess(fitted, study, request)
        resampling = _Resampling(StudyData.resample, n_resamples, random_state, n_jobs)
        return _analysis(named, learner, selection, assessment, study, resampling, heard)


class _Resampling(NamedTuple):
    """The last arguments of `stability_of`."""

    draw: Resample
    n_resamples: int
    random_state: int
    n_jobs: int | None


def _checked(learners: Any, n_resamples: int) -> dict[str, Any]:
    named = dict(learners) if isinstance(learners, Mapping) else {type(learners).__name__: learners}
    for name, each in named.items():
        check_learner(each, f"Learner {name!r}")
        if not isinstance(each, WeightedRuleLearner):
            raise OptionError(f"Learner {name!r} has no weights and linear rule to report on.")
    if check_count("n_resamples", n_resamples, 0):
        check_count("n_resamples", n_resamples, 2)
    return named


def _analysis(
    named: Mapping[str, WeightedRuleLearner],
    learner: WeightedRuleLearner,
    selection: Selection | None,
    assessment: Assessment,
    study: StudyData,
    resampling: _Resampling,
    heard: list[TransferWarning],
) -> Analysis:
    """Add to an assessment whom the rule treats, its stability, and the weights' path."""
    rule, stability = assessment.rule, None
    # Where the target has no rows, the weights behind the values say who it is.
    people = study.people((assessment.scoring or learner).weights_)
    if resampling.n_resamples:
        options = learner, rule, study, people, *resampling
        stability = optional("stability", lambda: stability_of(*options))
    if stability and rule.used and (agreement := stability.mean_agreement) < _UNSTABLE:
        warn(
            f"The rule is unstable: on resampled data, a person gets the same recommendation "
            f"only {agreement:.0%} of the time. Another trial could give a different rule.",
            ResamplingWarning,
        )
    path = optional(
        "tolerance path", lambda: _path([learner.weighting_, assessment.scoring], study)
    )
    settings = {f"Learner '{name}'": " ".join(repr(each).split()) for name, each in named.items()}
    splits = f"{len(selection.values)} splits, " if selection else ""
    settings["Resampling"] = (
        f"{splits}{resampling.n_resamples} resamples, seed {resampling.random_state}"
    )
    shares, profile = _groups(rule, people, study)
    return Analysis(
        **assessment._asdict(),
        shares=shares,
        profile=profile,
        method=selection.best if selection else next(iter(named)),
        learner=learner,
        selection=selection,
        stability=stability,
        path=path,
        warnings=messages([*study.heard, *heard]),
        study_data=study,
        settings=settings,
        stages=stages_of(study),
    )


def _path(weightings: Sequence[Weighting | None], study: StudyData) -> pd.DataFrame | None:
    entropy = next((w for w in weightings if isinstance(w, EntropyBalancing)), EntropyBalancing())
    if study.own_target:
        return None
    if getattr(entropy, "path_", None) is not None:
        return entropy.path_
    return entropy.tolerance_path(study)


def _groups(rule: BaseRule, people: People, study: StudyData) -> tuple[pd.Series, pd.DataFrame]:
    """Return the share that gets each arm, and each such group's means."""
    given, terms = rule.choose(people.covariates), list(first_moments(people.covariates))
    parts = [people.weight * (given == arm) for arm in range(len(study.arms))]
    means = [[p @ term.values / p.sum() if p.any() else np.nan for p in parts] for term in terms]
    profile = pd.DataFrame(means, [term.name for term in terms], pd.Index(study.arms))
    if len(parts) == 2:
        profile = profile.iloc[:, ::-1].set_axis(["treated", "not treated"], axis=1)
    shares = pd.Series([part.sum() for part in parts], pd.Index(study.arms, name="arm"))
    return shares / shares.sum(), profile  # Everyone is then exactly 1.
