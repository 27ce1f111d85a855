"""What ``--method`` and its flags ask for."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from balancing.choice import relaxed_if_cheap
from balancing.entropy import EntropyBalancing
from balancing.protocol import Weighting, Weights
from balancing.sampling import EstimatingEquationWeights, LikelihoodWeights
from balancing.weighting import UniformWeights
from evaluation.grouping import RISK
from itr_core.data.goal import Cost
from itr_core.data.study import Study, data_of
from itr_core.errors import InputWarning, recording, suggestion, warn
from itr_core.message import option
from itr_core.parallel import attempt
from learners.adaptive import AdaptiveLearner
from learners.augmented import AugmentedTransferLearner
from learners.finding import AnyFinder
from learners.ramp.classifier import RampClassifier
from learners.transfer import TransferLearner
from learners.tree.finder import PolicyTree
from learners.weighted import WeightedRuleLearner
from transfer_itr.analysis import analyze, recommend
from transfer_itr.commands.options import FitOptions, Method, RuleKind
from transfer_itr.lists import pairs
from transfer_itr.result import Analysis
from transfer_itr.tables.layout import fold
from transfer_itr.tables.numbers import to_number

_PARAMETRIC = {Method.likelihood: LikelihoodWeights, Method.equations: EstimatingEquationWeights}
_NEED_ROWS = (Method.likelihood, Method.augmented)


def run_method(options: FitOptions, study: Study) -> Analysis:
    """Run the analysis that the flags describe."""
    if data_of(study).summary is not None and (
        options.method in _NEED_ROWS or options.budget is not None
    ):
        flag = "--budget" if options.budget is not None else f"--method {options.method}"
        raise ValueError(f"{flag} needs the target's rows, but {options.target} holds only means.")
    common: dict[str, Any] = {
        "random_state": options.seed,
        "n_jobs": options.jobs,
        "subgroups": _subgroups(options),
    }
    if options.resamples is not None:
        common["n_resamples"] = options.resamples
    if options.method == Method.auto:
        steps = False if options.no_steps else None
        learner = AdaptiveLearner(
            default_weighting(options, study), steps=steps, **_settings(options)
        )
        return recommend(study, learner=learner, **common)
    scoring = None if study.own_target else _entropy(replace(options, tolerance=None))
    learners = _learners(options, study)
    return analyze(learners, study, n_splits=options.splits, weighting=scoring, **common)


def default_weighting(options: FitOptions, study: Study) -> Weighting | None:
    """Return the entropy weights that the flags describe, if the study needs any."""
    if study.own_target:
        return None
    weighting = _entropy(options)
    return relaxed_if_cheap(weighting, data_of(study)) if options.tolerance is None else weighting


def _subgroups(options: FitOptions) -> dict[str, list[float]]:
    """Read ``sex,age:65,75``: a number is a further cut-off of the covariate before it."""
    spelling = {fold(name): name for name in (*options.covariates, RISK)}
    found, cuts = dict[str, list[float]](), list[float]()
    for item in options.subgroups:
        name, colon, text = ("", "", "") if fold(item) in spelling else item.rpartition(":")
        cut = to_number(text.strip(), ".")
        if cut is None and colon:
            raise ValueError(f"--subgroups {item!r} cannot be read. Write it like sex,age:65,75.")
        if cut is None or colon or not cuts:
            name = name if colon else item
            if fold(name) not in spelling:
                hint = suggestion(name, spelling.values())
                raise ValueError(
                    f"--subgroups names {name!r}, which is not in --covariates. {hint}"
                )
            cuts = found.setdefault(spelling[fold(name)], [])
        cuts += [] if cut is None else [cut]
    return found


def _settings(options: FitOptions) -> dict[str, Any]:
    """Return the options that every learner takes."""
    finder: AnyFinder = RampClassifier(solver=options.solver)
    if options.rule == RuleKind.tree:
        finder = PolicyTree(
            options.depth or 2, options.bins or 32, min_share=options.min_share or 0.0
        )
    return {
        "classifier": finder,
        "budget": options.budget,
        "cost": read_cost(options.cost),
        "random_state": options.seed,
    }


def read_cost(text: str | None) -> Cost:
    """Read ``--cost``."""
    given = pairs(text, "--cost", "drug=2,surgery=5") if text and "=" in text else {"": text or "0"}
    try:
        costs = {arm: float(value) for arm, value in given.items()}
    except ValueError:
        raise ValueError(
            f"--cost must be a number, or pairs such as drug=2; got {text!r}."
        ) from None
    return costs.get("", costs)


def check_flags(options: FitOptions) -> None:
    """Refuse a flag that the method would ignore, and ask for one that it needs."""
    method = options.method
    if method in (Method.unweighted, *_PARAMETRIC):
        for flag in ("tolerance", "moments"):
            if getattr(options, flag) is not None:
                raise ValueError(f"--{flag} is for entropy weights, not --method {method}.")
    if method in _PARAMETRIC and options.population_size is None:
        raise ValueError(f"--method {method} needs --population-size.")
    if method not in (Method.auto, Method.cv, *_PARAMETRIC) and options.population_size is not None:
        raise ValueError(f"--population-size does not apply to --method {method}.")
    if method == Method.auto:  # Commands written for the comparison keep running.
        for flag in ("population_size", "splits"):
            if getattr(options, flag) != getattr(FitOptions, flag):
                warn(option(flag) + " has no effect here. It belongs to --method cv.", InputWarning)
    if not (options.target or options.target_rows):
        for flag in ("tolerance", "moments", "population_size", "target_outcome"):
            if getattr(options, flag) is not None:
                raise ValueError(option(flag) + " needs a target: a second file, or --target-rows.")
    for flag in ("depth", "bins", "min_share"):
        if getattr(options, flag) is not None and options.rule != RuleKind.tree:
            raise ValueError(option(flag) + " is for a tree. Add --rule tree.")
    if options.no_steps and (method != Method.auto or options.rule == RuleKind.tree):
        raise ValueError(
            "--no-steps is for the linear rule of --method auto; others have no steps."
        )
    if options.resamples == 1:
        raise ValueError("--resamples must be 0, or 2 or more.")
    _subgroups(options)
    _entropy(options)


def _entropy(options: FitOptions) -> EntropyBalancing:
    tolerance: Any = options.tolerance or "auto"
    try:
        tolerance = tolerance if tolerance in ("auto", "per_term") else float(tolerance)
    except ValueError:
        raise ValueError(
            f"--tolerance must be a number, auto or per_term; got {tolerance!r}."
        ) from None
    # L-BFGS solves only the rule's program.
    solver = "auto" if options.solver.lower() == "lbfgs" else options.solver
    return EntropyBalancing(tolerance, options.moments or 2, solver, random_state=options.seed)


def _learners(options: FitOptions, study: Study) -> dict[str, WeightedRuleLearner]:
    """Build the method asked for, or every one that applies."""
    methods = [options.method] if options.method != Method.cv else list(Method)[2:]
    if data_of(study).region is not None and options.population_size is not None:
        options = replace(options, population_size=options.population_size * study.covered_share)
    if study.own_target and options.method == Method.cv:
        methods.remove(Method.entropy)  # It would be the unweighted method again.
    if data_of(study).summary is not None:
        methods = [method for method in methods if method not in _NEED_ROWS]
    learners: dict[str, WeightedRuleLearner] = {}
    for method in methods:
        weighting: Weighting = (
            UniformWeights() if method == Method.unweighted else _entropy(options)
        )
        if method in _PARAMETRIC:
            if options.population_size is None:
                continue
            weighting = _PARAMETRIC[method](options.population_size)
        if options.method == Method.cv and not _applies(method, weighting, options, study):
            continue
        kind = AugmentedTransferLearner if method == Method.augmented else TransferLearner
        learners[str(method)] = kind(weighting, **_settings(options))
    return learners


def _applies(method: Method, weighting: Weighting, options: FitOptions, study: Study) -> bool:
    """Try the weights on all the data, so that a fault is not taken for an unlucky split."""
    data = data_of(study)
    fit, fewest = partial(Weights.fit, weighting, data), max(len(data), data.n_target - 1)
    if method in _PARAMETRIC and (options.population_size or 0) > fewest:
        if error := attempt(fit).error:
            warn(f"The method '{method}' was left out. " + error, InputWarning)
        return not error
    if method in (Method.entropy, *_PARAMETRIC):
        with recording(mute=True):
            fit()
    return True
