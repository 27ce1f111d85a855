"""The programs that a researcher can take out are those that `fit` solves."""

import ast
import importlib
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import transfer_itr as itr


@pytest.fixture
def given(study):
    return itr.Study(*study)


@pytest.mark.parametrize("solver", ["CLARABEL", "ECOS"])
@pytest.mark.parametrize(
    "weighting",
    [
        itr.EntropyBalancing(0.1),
        itr.EntropyBalancing({"age": 0, "*": 0.2}, dispersion="variance"),
        itr.EntropyBalancing(grid=[0.05, 0.1], constraints=itr.MaxWeight(0.006)),
    ],
)
def test_the_weighting_program_gives_fits_weights_and_prices(given, weighting, solver):
    problem = weighting.problem(given)
    assert isinstance(problem, cp.Problem) and problem.status is None
    assert not hasattr(weighting, "weights_")
    with pytest.raises(ValueError, match="no solution yet"):
        problem.duals()
    problem.solve(solver=solver)
    fitted = itr.EntropyBalancing(**weighting.get_params(deep=False)).fit(given)
    np.testing.assert_allclose(problem.var_dict["w"].value, fitted.weights_, atol=1e-5)
    np.testing.assert_allclose(problem.duals().abs(), fitted.balance_["shadow_price"], atol=2e-3)


def test_a_dual_is_the_fall_in_the_objective_and_has_the_tilts_sign(given):
    def solved(tolerance):
        problem = itr.EntropyBalancing({"age": tolerance, "*": np.inf}, 1).problem(given)
        problem.solve(solver="CLARABEL")
        return problem

    slope = (solved(0.09).value - solved(0.11).value) / 0.02
    assert solved(0.1).duals()["age"] == pytest.approx(slope, rel=0.01) and slope > 0.1


def test_an_extended_program_equals_the_same_constraint_as_an_option(given):
    problem = itr.EntropyBalancing(0.1).problem(given)
    w = problem.var_dict["w"]
    cp.Problem(problem.objective, [*problem.constraints, w <= 0.005]).solve(solver="CLARABEL")
    same = itr.EntropyBalancing(0.1, constraints=itr.MaxWeight(0.005)).fit(given)
    np.testing.assert_allclose(w.value, same.weights_, atol=1e-5)
    assert w.value.max() == pytest.approx(0.005, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"lower_is_better": True, "cost": 0.2}])
def test_solving_and_relinearizing_is_the_dc_algorithm(given, options):
    def learner(**more):
        finder = itr.RampClassifier(0.01, **more)
        return itr.TransferLearner(itr.EntropyBalancing(0.1), classifier=finder, **options)

    step = learner().problem(given)
    step = step.extended([step.coef["dose"] == 0])
    for count in 1, 2, 3:
        step.solve(solver="CLARABEL")
        fit = learner(max_iter=count, solver="ECOS", constraints=lambda c: [c["dose"] == 0])
        expected = fit.fit(given).decision_function(given.X)
        np.testing.assert_allclose(step.rule().decision_function(given.X), expected, atol=1e-3)
        assert step.relinearize() > 0


@pytest.mark.parametrize(
    "options",
    [{"budget": 0.2}, {"classifier": itr.PolicyTree()}, {"classifier": itr.RampClassifier("cv")}],
)
def test_what_is_not_one_program_is_refused(given, options):
    with pytest.raises(itr.OptionError, match="has one"):
        itr.TransferLearner(itr.UniformWeights(), **options).problem(given)


@pytest.mark.parametrize("solver", ["ECOS", "CLARABEL"])
def test_a_solutions_rule_keeps_to_a_bar_and_remembers_its_study(given, solver):
    options = {"rule_covariates": ["smoker"], "cost": 0.01}
    learner = itr.TransferLearner(itr.EntropyBalancing(0.1), **options)
    step = learner.problem(given)
    step = step.extended([step.coef["intercept"] <= 0])
    step.solve(solver=solver)
    rule, fitted = step.rule(), learner.fit(given).rule_
    barred = given.X[~given.X["smoker"]]
    assert fitted.predict(barred).all() and not rule.predict(barred).any()
    assert (rule.goal, rule.ranges) == (fitted.goal, fitted.ranges)
    with pytest.warns(itr.InputWarning, match="learned from these rows"):
        itr.validate(rule, given)


def test_a_users_outcome_is_its_numbers(study):
    X, arm, y, _ = study

    class Points(itr.Outcome):
        def numbers(self, arm, adjusters):
            return 100 * self.recorded

    def effect(outcome):
        return itr.validate("age > 50", itr.Study(X, arm, outcome)).effects.to_numpy()

    with pytest.raises(itr.OptionError, match="Set is_direct = False"):
        effect(Points(y > 2, "points"))
    Points.is_direct = False
    np.testing.assert_allclose(effect(Points(list(y > 2), "points")), effect(100.0 * (y > 2)))


def test_recommend_takes_the_weights_that_its_learner_would(given):
    weighting = itr.EntropyBalancing(0.3)
    found = itr.recommend(given, weighting=weighting, n_resamples=0)
    assert str(found) == str(
        itr.recommend(given, learner=itr.AdaptiveLearner(weighting), n_resamples=0)
    )
    assert found.learner.weighting_.tolerance_ == 0.3
    assert isinstance(found, itr.Analysis) and isinstance(found.value, itr.ValueEstimate)
    assert repr(found.verdict).split() == found.verdict.text.split()
    assert found.tipping.text.split()[-5:] == repr(found.tipping).split()[-5:]
    with pytest.raises(itr.OptionError, match="both recommend and its learner"):
        itr.recommend(given, learner=itr.AdaptiveLearner(weighting), weighting=weighting)


def test_a_type_checker_is_shown_every_public_name():
    source = ast.parse(Path(itr.__file__).read_text(encoding="utf-8"))
    block = next(node for node in source.body if isinstance(node, ast.If))
    shown = set()
    for line in block.body:
        for name in line.names:
            everything = importlib.import_module(line.module).__all__ if name.name == "*" else ()
            shown |= {*everything} or {name.asname}
    assert shown == set(itr.__all__)


@pytest.mark.parametrize(
    ("cut", "shown"), [(52.28713, "52.29"), (49.9996, "49.9996"), (2014.548, "2014.5")]
)
def test_a_threshold_is_short_but_keeps_round_values_on_their_side(cut, shown):
    rule = itr.LinearRule(-cut, {"age": 1})
    rule.ranges = {"age": (0, 3000)}
    (step,) = rule.steps(["control", "drug"])
    assert f"above {shown}," in step


def test_a_rule_without_ranges_prints_a_date_whole():
    assert "above 20,200,115.5," in itr.LinearRule(-20_200_115.5, {"day": 1}).steps("ab")[0]


def small_study(outcome=lambda values: values, **options):
    rng = np.random.default_rng(0)
    X, target = (pd.DataFrame({"age": rng.normal(mean, 10, 200)}) for mean in (55, 60))
    arm = np.arange(200) % 2
    return itr.Study(X, arm, outcome(rng.normal(2 * arm)), target, **options)


def test_rows_that_were_left_out_never_come_back():
    study = small_study()
    assert len(study.rows(np.arange(100)).covered().covered(0.1)) == 100
    with pytest.raises(itr.OptionError, match=r"covered\(\) and then rows\(\)"):
        study.covered().rows(np.arange(100)).covered(0.1)


def test_a_mask_in_another_order_or_of_no_one_is_refused():
    study = small_study()
    old = study.X["age"] > 55
    assert study.rows(old).X["age"].min() > 55
    with pytest.raises(ValueError, match="labels in another order"):
        study.rows(old.sort_values())
    for no_one in [], old & ~old:
        with pytest.raises(ValueError, match="keeps no row"):
            study.rows(no_one)


def test_an_outcome_cannot_set_its_own_direction_in_silence():
    class Pain(itr.Outcome):
        sign = -1

    with pytest.raises(itr.OptionError, match="lower_is_better=True"):
        small_study(lambda values: Pain(values, "pain"))
    study = small_study(lambda values: Pain(values, "pain"), lower_is_better=True)
    assert not itr.AdaptiveLearner().fit(study).predict(study.X).any()
    assert repr(Pain([1, 2], "pain")) == "Pain(2 rows; the mean pain)"


def test_a_finder_that_fits_in_its_own_way_has_no_program():
    class Reversed(itr.RampClassifier):
        def fit_rewards(self, X, rewards):
            return super().fit_rewards(X, -rewards)

    with pytest.raises(itr.OptionError, match="its own way to fit"):
        itr.TransferLearner(classifier=Reversed()).problem(small_study())


def test_a_program_for_the_last_release_can_still_read_a_studys_weights():
    study = small_study(trial_weight=np.arange(1, 201))
    assert study.trial_weight[9] == 10 * study.trial_weight[0] and study.n_target == 200
    assert not hasattr(study, "design")
