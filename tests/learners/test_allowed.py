import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator

import transfer_itr as itr
from evaluation.refits import refit
from itr_core.data.covariates import read_covariates
from itr_core.data.study import data_of
from learners.rules.finder import Rewards


def people(seed=0, n=600):
    rng = np.random.default_rng(seed)
    flags = {name: 1.0 * (rng.random(n) < 0.25) for name in ("pregnant", "renal")}
    return pd.DataFrame({"age": rng.integers(20, 96, n) * 1.0, **flags})


def trial(effects=(0, 1), target=None):
    X, arm = people(), np.arange(600) % len(effects)
    return itr.Study(X, arm, np.random.default_rng(1).normal(np.array(effects)[arm]), target)


def bar(flag, arm=1):
    """No one with the flag gets the arm; their score may be exactly 0."""

    def constraint(coef):
        other = "renal" if flag == "pregnant" else "pregnant"
        age = cp.maximum(20 * coef["age", arm], 95 * coef["age", arm])
        return [coef["intercept", arm] + coef[flag, arm] + cp.pos(coef[other, arm]) + age <= 0]

    return constraint


def none_over_80(coef):
    flags = cp.pos(coef["pregnant"]) + cp.pos(coef["renal"])
    return [coef["age"] <= 0, coef["intercept"] + 80.5 * coef["age"] + flags <= 0]


def cut_between(low, high):
    """A score of 0 for everyone meets these too."""

    def constraint(coef):
        young, old = (coef["intercept"] + age * coef["age"] for age in (low, high))
        return [young >= 0, old <= 0, coef["age"] <= 0, coef["pregnant"] == 0, coef["renal"] == 0]

    return constraint


def always_in_renal_failure(coef):
    age = cp.minimum(20 * coef["age"], 95 * coef["age"])
    return [coef["intercept"] + coef["renal"] - cp.neg(coef["pregnant"]) + age >= 0]


def learner(constraints, kind=itr.AdaptiveLearner, **options):
    return kind(classifier=itr.RampClassifier(constraints=constraints), **options)


@pytest.mark.parametrize(
    ("constraint", "effect", "treated"),
    [
        (bar("pregnant"), 1, "pregnant == 0"),
        (none_over_80, 1, "age <= 80"),
        (always_in_renal_failure, -1, "renal == 1"),
        (lambda coef: [coef["intercept"] <= -1], 1, "age > 0"),
        (bar("pregnant"), -1, "age < 0"),
        (cut_between(40.5, 80.5), 1, "age <= 80"),
        (cut_between(40.5, 80.5), -1, "age <= 40"),
        (cut_between(25.5, 35.5), 1, "age <= 35"),
        (cut_between(80, 80), 1, "age < 80"),
    ],
)
def test_one_effect_for_all_gives_the_better_arm_to_all_who_may_have_it(
    constraint, effect, treated
):
    found, X = (
        itr.recommend(trial((0, effect)), learner=learner(constraint), n_resamples=0),
        people(),
    )
    assert found.verdict.kind == "one arm"
    for rule in (found.rule, found.learner.rule_):
        np.testing.assert_array_equal(rule.predict(X), X.eval(treated))
        assert len(rule.used) <= 1
    coef = {name: cp.Constant(value) for name, value in found.rule.table().items()}
    coef |= {(name, 1): value for name, value in coef.items()}
    assert all(each.violation() < 1e-7 for each in constraint(coef))


@pytest.mark.parametrize("kind", [itr.AdaptiveLearner, itr.AugmentedTransferLearner])
def test_a_barred_group_that_the_target_lacks_costs_no_one_else(kind):
    target = people(1).query("pregnant == 0")
    fitted = learner(bar("pregnant"), kind).fit(trial(target=target))
    assert fitted.treated_share_ > 0.99
    assert not fitted.predict(target.assign(pregnant=1)).any()


@pytest.mark.parametrize("solver", ["auto", "SCS", "ECOS"])
def test_a_solvers_rounding_treats_no_barred_person(solver):
    finder = itr.RampClassifier(solver=solver, constraints=bar("pregnant"))
    fitted = itr.TransferLearner(classifier=finder).fit(trial())
    corners = pd.DataFrame({"age": [20, 20, 95, 95], "pregnant": 1, "renal": [0, 1, 0, 1]})
    assert -0.01 < fitted.decision_function(corners).max() < -1e-7


def test_a_bar_written_with_a_helper_variable_holds():
    def constraint(coef):
        most = cp.Variable()
        others = 95 * cp.abs(coef["age"]) + cp.abs(coef["renal"])
        return [most >= others, coef["intercept"] + coef["pregnant"] + most <= 0]

    found = itr.recommend(trial(), learner=learner(constraint), n_resamples=0)
    np.testing.assert_array_equal(found.rule.predict(people()), people()["pregnant"] == 0)


@pytest.mark.parametrize("kind", [itr.AdaptiveLearner, itr.TransferLearner])
def test_forced_treatment_leaves_the_rest_of_a_budget_to_others(kind):
    limited = learner(always_in_renal_failure, kind, budget=0.5)
    fitted = limited.set_params(classifier__solver="fast").fit(trial())
    assert fitted.predict(people().query("renal == 1")).all()
    assert people()["renal"].mean() + 0.1 < fitted.treated_share_ <= 0.5


def test_a_lottery_is_named_with_those_who_must_be_treated():
    limited = learner(always_in_renal_failure, budget=0.5)
    found = itr.recommend(trial(), learner=limited, n_resamples=0, curve=False)
    assert "and control for the rest who may have it" in found.comparisons.index[-1]


def test_each_barred_group_gets_the_best_arm_that_is_left():
    limited = learner([bar("pregnant", 2), bar("renal", 1)])
    found, X = itr.recommend(trial((0, 1, 2)), learner=limited, n_resamples=0), people()
    expected = np.select([X["pregnant"] == 0, X["renal"] == 0], [2, 1], 0)
    np.testing.assert_array_equal(found.rule.predict(X), expected)
    assert found.verdict.headline == (
        "Give arm 2 to everyone who may have it (otherwise arm 1, or else arm 0)"
    )


class NotInPregnancy(BaseEstimator):
    constraints = "never in pregnancy"

    def fit_rewards(self, X, rewards):
        helps = np.diff(rewards[X["pregnant"] == 0].sum(axis=0))[0] > 0
        self.rule_ = itr.LinearRule(1 if helps else -1, {"pregnant": -2})
        return self


def test_a_users_own_finder_with_constraints_is_not_bypassed():
    own = itr.AdaptiveLearner(classifier=NotInPregnancy())
    found = itr.recommend(trial(), learner=own, n_resamples=0)
    np.testing.assert_array_equal(found.rule.predict(people()), people()["pregnant"] == 0)


def test_constraints_that_outspend_the_budget_are_refused():
    with pytest.raises(itr.ConstraintError, match="more treatment than the budget allows"):
        learner(always_in_renal_failure, budget=0.1).fit(trial())


@pytest.mark.parametrize("arms", [2, 3])
def test_the_quick_search_ends_where_the_cone_program_does(arms):
    X, rng = people(), np.random.default_rng(0)
    values = np.outer((X["age"] - 50) / 20, np.arange(arms)) + rng.normal(size=(600, arms)) / 3
    fits = []
    for solver in ("fast", "auto", "CLARABEL"):
        finder = itr.RampClassifier(0.05, solver=solver, constraints=bar("pregnant"))
        sample = read_covariates(X)
        prepared = finder.prepare(sample.encoding, tuple(range(arms)))
        fits.append(
            finder.fit_rewards(X, Rewards(sample, values, np.full(600, 1 / 600), prepared=prepared))
        )
    assert [each.solver_ for each in fits] == ["sqp", "CLARABEL", "CLARABEL"]
    assert [each.objective_ for each in fits] == pytest.approx([fits[2].objective_] * 3, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"budget": 0.3}, {"classifier": itr.RampClassifier(constraints=bar("pregnant"))}],
)
def test_a_refit_on_all_the_rows_is_the_users_own_fit(options):
    X, target, arm = people(), people(1, 6000), np.arange(600) % 2
    y = np.random.default_rng(1).normal(arm * (X["age"] - 55) / 15)
    study, own = itr.Study(X, arm, y, target), itr.AdaptiveLearner(**options)
    again, own = refit(own, data_of(study).rows(np.arange(600))), own.fit(study)
    assert own.classifier_.solver_ == "CLARABEL" != again.classifier_.solver_
    np.testing.assert_allclose(again.effect_, own.effect_)
    assert np.mean(again.predict(target) == own.predict(target)) > 0.995


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
@pytest.mark.parametrize("learner", [itr.AdaptiveLearner, itr.TransferLearner])
def test_a_filled_gap_is_no_way_round_a_bar(learner):
    X, arm = people(), np.arange(600) % 2
    X.loc[::7, "age"] = np.nan
    study = itr.Study(X, arm, np.random.default_rng(1).normal(arm), missing="fill")
    finder = itr.RampClassifier(solver="fast", constraints=bar("pregnant"))
    treated = learner(classifier=finder).fit(study).predict(X)
    assert not treated[X["pregnant"] == 1].any() and treated[X["pregnant"] == 0].mean() > 0.9


def by_items(coef):
    """Read every coefficient, but bound only some."""
    ends = {"age": (20, 95), "renal": (0, 1)}
    most = sum(cp.maximum(*(end * v for end in ends[k])) for k, v in coef.items() if k in ends)
    return [coef["intercept"] + coef["pregnant"] + most <= 0]


def box(coef):
    return [cp.abs(cp.hstack(list(coef.values()))) <= 100]


def by_level(coef):
    """Name the one term that a category of two levels has, when it has no gaps."""
    age = cp.maximum(20 * coef["age"], 95 * coef["age"])
    return [coef["intercept"] + coef["pregnant"] + cp.pos(coef["renal[yes]"]) + age <= 0]


def in_two_parts(coef):
    most = cp.Variable()
    age = cp.maximum(20 * coef["age"], 95 * coef["age"])
    return [coef["intercept"] + most <= 0, coef["pregnant"] + cp.pos(coef["renal"]) + age <= most]


def for_another_arm(coef):
    return [coef["age (missing)", 2] <= 100]


def with_gaps(column, arms=2):
    """Those with a gap gain the most, which tempts a rule."""
    X, arm, gap = people(), np.arange(600) % arms, np.arange(600) % 7 == 0
    if column == "renal":
        X["renal"] = X["renal"].map({0: "no", 1: "yes"})
    X[column] = X[column].mask(gap)
    y = np.random.default_rng(1).normal((arm == 1) * (1 + 2 * gap))
    return X, itr.Study(X, arm, y, missing="fill")


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
@pytest.mark.parametrize(
    ("column", "arms", "constraints"),
    [
        ("age", 2, by_items),
        ("age", 2, [bar("pregnant"), box]),
        ("age", 2, [in_two_parts, box]),
        ("age", 3, [bar("pregnant"), for_another_arm]),
        ("renal", 2, by_level),
    ],
)
def test_a_gap_is_no_way_round_a_bar_that_leaves_its_term_out(column, arms, constraints):
    X, study = with_gaps(column, arms)
    finder = itr.RampClassifier(solver="fast", constraints=constraints)
    treated = itr.AdaptiveLearner(classifier=finder).fit(study).predict(X) == 1
    assert not treated[X["pregnant"] == 1].any() and treated[X["pregnant"] == 0].mean() > 0.9


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
@pytest.mark.parametrize(
    "constraints",
    [
        box,
        lambda coef: [coef["intercept"] <= 1000],
        lambda coef: [cp.SOC(cp.Variable(), cp.hstack(list(coef.values())))],
    ],
)
def test_a_slack_limit_leaves_a_gaps_term_free(constraints):
    finder = itr.RampClassifier(constraints=constraints)
    rule = itr.TransferLearner(classifier=finder, cost=2).fit(with_gaps("age")[1]).rule_
    assert rule.coef["age (missing)"] > 0.5


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
def test_a_bar_holds_for_those_with_several_gaps():
    X, arm, row = people(), np.arange(600) % 2, np.arange(600)
    X = X.assign(age=X["age"].mask(row % 3 == 0), renal=X["renal"].mask(row % 5 < 2))
    y = np.random.default_rng(1).normal(arm * (4 * X.isna().sum(axis=1) - 2))
    finder = itr.RampClassifier(constraints=bar("pregnant"))
    treated = (
        itr.TransferLearner(classifier=finder).fit(itr.Study(X, arm, y, missing="fill")).predict(X)
    )
    pregnant, both = X["pregnant"] == 1, X.isna().sum(axis=1) == 2
    assert not treated[pregnant].any() and treated[both & ~pregnant].all()


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
@pytest.mark.parametrize("incomes", [["$0-50k", "$50k+"], ["low", "middle", "top"]])
def test_a_bar_that_adds_whole_categories_holds_when_gaps_make_them_vectors(incomes):
    rng, row = np.random.default_rng(0), np.arange(600)
    X = people()[["pregnant"]].assign(sex=rng.choice(["f", "m"], 600), pay=rng.choice(incomes, 600))
    effect = 3 * ((X["sex"] == "m") & (X["pay"] == incomes[1])) - 0.5
    X["sex"] = X["sex"].mask(row % 17 == 0)
    X["pay"] = X["pay"].mask((row % 19 == 0) & (len(incomes) == 2))

    def whole(coef):
        return [
            coef["intercept"] + coef["pregnant"] + cp.pos(coef["sex"]) + cp.pos(coef["pay"]) <= 0
        ]

    study = itr.Study(X, row % 2, rng.normal(row % 2 * effect, 0.5), missing="fill")
    finder = itr.RampClassifier(solver="fast", constraints=whole)
    treated = itr.TransferLearner(classifier=finder).fit(study).predict(X)
    assert not treated[X["pregnant"] == 1].any() and treated.any()


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
def test_a_tick_box_is_no_way_round_a_bar_that_leaves_it_out():
    X, arm = people()[["pregnant"]], np.arange(600) % 2
    X["smoker"] = pd.Series(["yes"] * 600).mask(np.arange(600) % 3 > 0)
    y = np.random.default_rng(1).normal(arm * np.where(X["smoker"].isna(), -1, 3))
    own = learner(lambda coef: [coef["intercept"] + coef["pregnant"] <= 0], itr.TransferLearner)
    treated = own.fit(itr.Study(X, arm, y, missing="fill")).predict(X)
    assert not treated[X["pregnant"] == 1].any() and treated.any()


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
@pytest.mark.parametrize(
    ("arms", "constraints"),
    [
        (2, lambda coef: [coef["renal[yes]"] >= 0]),
        (3, lambda coef: [coef["renal[yes]"] >= 0]),
        (2, lambda coef: [coef[name] >= 0 for name in coef if name != "intercept"]),
    ],
)
def test_a_limit_on_one_of_two_levels_keeps_its_meaning_with_gaps(arms, constraints):
    X, arm = with_gaps("renal", arms)[0], np.arange(600) % arms
    y = np.random.default_rng(1).normal((arm == 1) * np.where(X["renal"] == "yes", -2, 2))
    study, twins = itr.Study(X, arm, y, missing="fill"), X.iloc[[0, 0]].assign(renal=["no", "yes"])
    assert (itr.TransferLearner().fit(study).predict(twins) == 1).tolist() == [True, False]
    own = learner(constraints, itr.TransferLearner).fit(study)
    scores = own.decision_function(twins)
    assert np.all(scores[1] >= scores[0] - 1e-6)


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
@pytest.mark.parametrize(
    ("column", "constraints", "expected"),
    [
        ("pregnant", bar("pregnant"), ["'pregnant' as 0 in 86 row(s)"]),
        ("renal", by_level, ["'renal' as a level of its own in 86 row(s)"]),
        ("renal", bar("renal"), ["in 86 row(s)", "against 'no', write coef['renal[yes]']."]),
        ("renal", lambda coef: [coef["renal"] >= 0], ["write coef['renal[yes]']."]),
        ("age", lambda coef: [coef["age"] >= 0], []),
    ],
)
def test_the_fit_says_how_constraints_read_gaps(column, constraints, expected):
    heard = learner(constraints).fit(with_gaps(column)[1]).warnings_
    heard = [each for each in heard if "constraint" in each]
    assert all(words in each for words, each in zip(expected, heard, strict=True))


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
def test_the_warning_covers_gaps_that_only_the_target_has():
    target, arm = people(1), np.arange(600) % 2
    target.loc[:9, "pregnant"] = np.nan
    study = itr.Study(people(), arm, np.random.default_rng(1).normal(arm), target, missing="fill")
    found = itr.recommend(study, learner=learner(bar("pregnant")), n_resamples=0)
    assert "read gaps as the rule does: 'pregnant' as 0 in 10 row(s)." in str(found)


@pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
def test_a_bar_on_the_dear_arm_leaves_the_budget_to_the_cheap_one():
    X, arm = people(1, 900), np.arange(900) % 3
    effects = np.c_[0 * arm, 2 + 0 * arm, np.where(X["age"].between(45, 70), 8, 0)]
    finder = itr.RampClassifier(solver="fast", constraints=bar("pregnant", 2))
    for seed in range(3):
        y = np.random.default_rng(seed).normal(effects[np.arange(900), arm])
        own = itr.AdaptiveLearner(classifier=finder, cost={1: 1, 2: 3}, budget=0.5)
        given = own.fit(itr.Study(X, arm, y)).predict(X)
        assert effects[np.arange(900), given].mean() > 0.95  # The cheap arm for half gives 1.
