"""Whatever a user calls a rule, and the settings that a rule or learner brings with it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from balancing.entropy import EntropyBalancing
from balancing.protocol import Weighting
from itr_core.checks import Array, called_on, read_vector
from itr_core.data.arms import arm_positions, same_label
from itr_core.data.covariates import Table
from itr_core.data.goal import Cost, Goal, agreed_label
from itr_core.data.study import Study, data_of
from itr_core.data.study_data import StudyData
from itr_core.errors import InputWarning, OptionError, listing, warn
from itr_core.estimators import is_native
from itr_core.frames import collected
from learners.rules.base import BaseRule, Rule, read_decisions
from learners.rules.fingerprint import Fingerprint
from learners.scores.propensity import Propensity, is_model

# A rule, a fitted learner, a function of the covariates, or an arm for everyone.
AnyRule: TypeAlias = Rule | Callable[[Any], ArrayLike] | str | int


_EVERYONE: dict[object, int] = {"none": 0, "all": 1, 0: 0, 1: 1}


def decide(rule: AnyRule, X: Table, arms: Sequence[object] = ()) -> Array:
    """Return 1 for each row of a table that a rule treats; it may answer with text ``arms``."""
    n = len(X := collected(X))
    if isinstance(rule, str | Integral) and rule in _EVERYONE:
        return np.full(n, _EVERYONE[rule])
    output = _output(rule, X)
    if np.size(output) and isinstance(first := np.ravel(output)[0], str) and first in arms:
        return _positions(output, n, arms)
    return read_decisions(output, n)


def decide_in(rule: AnyRule, study: StudyData, *, target: bool = False) -> Array:
    """Return the position of the arm that a rule gives each row of a study's trial or target."""
    sample = study.target_rows().covariates if target else study.trial
    if isinstance(rule, str | Real | np.bool_):
        return np.full(len(sample), _named_arm(rule, study))
    own = learned_rule(rule)
    if own is not None and max(len(own.arms), 2) != len(study.arms):
        raise OptionError(
            f"The rule chooses among {max(len(own.arms), 2)} arms, but the study has "
            f"{listing(study.arms)}. Give Study treated= and control= to keep two."
        )
    native = is_native(rule, "predict", "decision_function")  # A user's own needs the plain table.
    X = sample if native else cast(Table, study.target_table) if target else study.X
    if len(study.arms) == 2:
        return decide(rule, X, study.arms)
    return _positions(_output(rule, X), len(sample), study.arms)


def _named_arm(rule: object, study: StudyData) -> int:
    """Return the arm that a label names; of two, "all" and "none" name them too."""
    if (
        len(study.arms) == 2
        and not any(same_label(rule, arm) for arm in study.arms)
        and rule in _EVERYONE
    ):
        return _EVERYONE[rule]
    return arm_positions([rule], study.arms, "The rule")[0]


def by_position(rule: AnyRule | None, X: object, study: StudyData) -> Any:
    """Read 0, 1, "none" and "all" as control and treated in a call with plain arguments."""
    plain = (
        not isinstance(X, Study | StudyData)
        and len(study.arms) == 2
        and isinstance(rule, str | Integral)
    )
    return study.arms[_EVERYONE[rule]] if plain and rule in _EVERYONE else rule


def _positions(output: object, n: int, arms: Sequence[object]) -> Array:
    codes, found = pd.factorize(read_vector(output, n, "The rule's output"))
    return np.array(arm_positions(found.tolist(), arms, "The rule's output"))[codes]


def _output(rule: AnyRule, X: Table) -> Any:
    function = getattr(rule, "predict", rule)
    if not callable(function):
        raise OptionError(
            "A rule must be a LinearRule, a fitted learner, a function of the covariates, an "
            f"arm's label, 'all' or 'none'; got {type(rule).__name__}."
        )
    return called_on(function, X, "The rule's output")


def learned_rule(source: object) -> BaseRule | None:
    """Return the toolkit's rule that something is, or that it has learned."""
    rule = getattr(source, "rule_", source)
    return rule if isinstance(rule, BaseRule) else None


def _fingerprints(source: object, study: StudyData) -> tuple[Fingerprint, Fingerprint] | None:
    """Return those of a rule's training rows and of these rows, if the rule keeps a record."""
    if (rule := learned_rule(source)) is None or rule.trained_on is None:
        return None
    if rule.encoding.named and not set(rule.columns) <= set(study.trial.encoding.sources):
        return None
    return rule.trained_on, Fingerprint.of(rule.read(study.trial), study.measured.recorded)


def warn_if_trained_on(rule: object, role: str, study: StudyData) -> bool:
    """Tell, and warn, if a rule was learned from the rows that are to score it."""
    pair = _fingerprints(rule, study)
    if pair is None or not pair[0].overlaps(pair[1]):
        return False
    warn(
        f"The {role} was learned from these rows, so its value here is optimistic. Use "
        "cross_fit_value for an honest one.",
        InputWarning,
    )
    return True


def propensity_for(rule: AnyRule, study: StudyData) -> Propensity:
    """Return the propensity that a rule was learned with, unless it belongs to other rows."""
    pair = _fingerprints(rule, study)
    if pair and pair[0].own_propensities:
        same_rows = np.array_equal(np.asarray(pair[0].rows), np.asarray(pair[1].rows))
        if isinstance(rule, BaseRule) or not same_rows:
            raise OptionError(
                "The rule was learned with a probability of treatment per row. Pass propensity= "
                "for the rows that are to score it."
            )
    return common_propensity([rule], None)


def common_goal(
    X: object,
    *,
    learners: Iterable[object] = (),
    rules: Iterable[object] = (),
    treated: object = None,
    lower_is_better: bool | None = None,
    cost: Cost | None = None,
) -> Goal:
    """Combine the caller's settings with those of rules and learners; a conflict is an error.

    ``learners`` are to be refitted, so a `Study` in ``X`` completes their options.
    """
    lower = isinstance(X, Study | StudyData) and data_of(X).goal.lower_is_better
    stated = [g for each in learners if isinstance(g := getattr(each, "goal", None), Goal)]
    goals = [replace(goal, lower_is_better=goal.lower_is_better or lower) for goal in stated]
    goals += [rule.goal for rule in map(learned_rule, rules) if rule and rule.goal]
    treated = agreed_label([treated, *(goal.treated for goal in goals)])
    directions = {lower_is_better, lower or None, *(g.lower_is_better for g in goals)} - {None}
    if len(directions) > 1:
        raise OptionError(
            "lower_is_better= differs. Use one value for the call, the study and every rule."
        )
    costs = [goal.cost for goal in goals if goal.cost] if cost is None else [cost]
    if any(each != costs[0] for each in costs):
        raise OptionError(f"The rules' costs differ: {listing(costs)}. Pass the cost= to score by.")
    return Goal(
        treated,
        next(iter(directions), None) or False,
        next(iter(costs), 0.0),
        any(goal.budgeted for goal in goals),
    )


def common_propensity(sources: Iterable[object], propensity: Propensity | None) -> Propensity:
    """Return the caller's propensity, or else a known one, or else the one that learners share."""
    if propensity is not None:
        return propensity
    given = []
    for source in sources:
        candidates = getattr(source, "candidates", {"": source}).values()
        given += [each.propensity for each in candidates if hasattr(each, "propensity")]
    known = [value for value in given if not isinstance(value, str) and not is_model(value)]
    if any(not np.array_equal(value, known[0]) for value in known):
        raise OptionError("The learners' known propensities differ. Pass propensity= to score by.")
    if known:
        return known[0]
    return given[0] if len({repr(value) for value in given}) == 1 else "constant"


def scoring_weights(sources: Iterable[object], weighting: Weighting | None) -> Weighting | None:
    """Return the caller's weighting, or else the default on the learners' own base weights."""
    if weighting is not None:
        return weighting
    learners = [
        each for source in sources for each in getattr(source, "candidates", {"": source}).values()
    ]
    bases = [getattr(getattr(each, "weighting", None), "base_weights", None) for each in learners]
    if not (bases := [base for base in bases if base is not None]):
        return None
    if any(base is not bases[0] and not np.array_equal(base, bases[0]) for base in bases):
        raise OptionError("The learners' base_weights differ. Pass the weighting= to score by.")
    return EntropyBalancing(base_weights=bases[0])


def weighting_for(rule: AnyRule, study: StudyData) -> Weighting | None:
    """Do the same for a fitted learner, unless its base weights belong to other rows."""
    found, pair = scoring_weights([rule], None), _fingerprints(rule, study)
    per_row = not callable(getattr(found, "base_weights", len))
    if per_row and pair and not np.array_equal(np.asarray(pair[0].rows), np.asarray(pair[1].rows)):
        warn(
            "The rule was learned with base_weights for other rows, so these rows are scored "
            "without any. If they have their own, give Study their trial_weight=.",
            InputWarning,
        )
        return None
    return found
