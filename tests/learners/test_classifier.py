import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from balancing import ConstraintError, ConvergenceWarning, OptionError, UniformWeights
from itr_core.data.covariates import read_covariates
from itr_core.solving.solvers import Solver
from learners import RampClassifier, SmoothedRamp, TransferLearner
from learners.ramp.cvxpy_step import CvxpyStep
from learners.ramp.penalties import Penalty
from learners.ramp.problem import RuleProblem
from learners.ramp.smooth_steps import LbfgsStep, NewtonStep


def ramp(u):
    return np.select([u >= 1, u >= 0, u >= -1], [0, (1 - u) ** 2, 2 - (1 + u) ** 2], 2)


def draw(seed=0, n=150):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal([50, 0, 3], [10, 0.01, 1], (n, 3)), columns=["age", "b", "noise"])
    y = -(X["age"] - 50) / 10 + X["b"] * 100 + rng.normal(size=n) > 0
    return X, y.to_numpy(), rng.exponential(size=n)


def spread(X, cost):
    return np.sqrt(np.cov(X.T, aweights=cost, ddof=0).diagonal())


@parametrize_with_checks([RampClassifier()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@given(u=st.floats(-3, 3), zeta1=st.floats(0.1, 50), zeta2=st.floats(0.5, 2))
def test_ramp_is_the_papers_formula(u, zeta1, zeta2):
    loss, margin = SmoothedRamp(zeta1, zeta2), np.array([u])
    assert loss(margin) == pytest.approx(ramp(zeta1 * margin) / zeta2, abs=1e-12)
    assert loss.expression(cp.Constant(margin)).value == pytest.approx(loss.convex(margin)[0])


@pytest.mark.parametrize("solver", ["auto", "ECOS", "SCS", "OSQP", "HIGHS", "newton", "lbfgs"])
def test_the_fit_is_stationary_for_the_stated_objective(solver):
    X, y, cost = draw()
    fit = RampClassifier(0.01, solver=solver).fit(X, y, cost)

    def objective(theta):
        margins = np.where(y, 1, -1) * (theta[0] + X.to_numpy() @ theta[1:])
        return cost @ ramp(margins) / cost.sum() + 0.005 * np.sum(
            (theta[1:] * spread(X, cost)) ** 2
        )

    theta = np.r_[fit.intercept_, fit.coef_[0]]
    assert fit.objective_ == pytest.approx(objective(theta), abs=1e-10)
    for step in np.diag(1e-4 / np.r_[1, X.abs().mean()]):
        assert abs(objective(theta + step) - objective(theta - step)) < 2e-9
    assert np.all(np.diff(fit.objective_history_) <= 0)
    assert fit.converged_
    assert fit.solver_ == ("CLARABEL" if solver == "auto" else solver)


@given(
    seed=st.integers(0, 10**6),
    penalty=st.sampled_from([0, 1e-6, 1e-3, 1]),
    steepness=st.sampled_from([1, 10]),
    lasso=st.booleans(),
)
def test_subproblem_solvers_agree(seed, penalty, steepness, lasso):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 3)) * 10.0 ** rng.integers(-6, 7, size=3)
    benefit = rng.normal(size=80) * rng.lognormal(0, 2, 80)
    problem = RuleProblem.build(
        read_covariates(np.c_[X, X[:, 0], np.ones(80)]),
        benefit,
        np.full(80, 1 / 80),
        loss=SmoothedRamp(steepness),
        penalty=Penalty(penalty, "lasso" if lasso else "ridge"),
    )
    start = rng.normal(size=6) * problem.free
    offset, linear = problem.concave(start)

    def value(step):
        theta = step.solve(linear, start)
        convex = problem.cost @ problem.loss.convex(problem.signed @ theta)[0]
        return convex + problem.penalty(theta[1:]) + offset + linear @ (theta - start)

    expected = value(CvxpyStep(problem, Solver("CLARABEL")))
    for kind in [NewtonStep] if lasso else [NewtonStep, LbfgsStep]:
        assert value(kind(problem)) == pytest.approx(expected, rel=1e-6)


def test_the_program_is_built_once_with_one_small_parameter(monkeypatch):
    solved, unpack = [], cp.Problem.unpack_results
    monkeypatch.setattr(
        cp.Problem, "unpack_results", lambda p, *a: (solved.append(p), unpack(p, *a))
    )
    assert RampClassifier().fit(*draw()).n_iter_ > 3
    assert len(set(map(id, solved))) == 1
    assert solved[0].is_dpp()
    assert [parameter.size for parameter in solved[0].parameters()] == [4]


def test_stopping_early_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        assert not RampClassifier(max_iter=2).fit(*draw()).converged_


@pytest.mark.parametrize(
    ("loss", "solver", "peer"),
    [
        ("logistic", "auto", LogisticRegression(C=20, tol=1e-10)),
        ("logistic", "newton", LogisticRegression(C=20, tol=1e-10)),
        ("hinge", "auto", SVC(C=20, kernel="linear", tol=1e-9)),
    ],
)
def test_convex_losses_match_scikit_learn(loss, solver, peer):
    X, y, cost = draw()
    Z = (X - X.mean()) / spread(X, cost)
    expected = peer.fit(Z, y, cost / cost.sum()).decision_function(Z)
    fit = RampClassifier(0.05, solver=solver, loss=loss).fit(X, y, cost)
    np.testing.assert_allclose(fit.decision_function(X), expected, atol=1e-4)


def test_own_loss_and_regularizer_equal_the_built_in_ones():
    own = RampClassifier(
        loss=(lambda u: cp.huber(cp.pos(1 - u)), lambda u: cp.huber(cp.pos(-u))),
        regularizer=lambda b: cp.sum_squares(b) / 2,
    )
    np.testing.assert_allclose(own.fit(*draw()).coef_, RampClassifier().fit(*draw()).coef_, 1e-4)


@pytest.mark.parametrize("solver", ["auto", "SCS", "newton"])
def test_lasso_gives_exact_zeros(solver):
    coef = RampClassifier(0.08, solver=solver, regularizer="lasso").fit(*draw()).rule_.coef
    assert (coef != 0).tolist() == [True, True, False]


def test_cross_validation_rejects_a_ruinous_penalty():
    fit = RampClassifier([0.01, 100], regularizer="lasso").fit(*draw())
    assert fit.penalty_ == 0.01
    assert fit.penalty_path_[0.01] < 0.35 < fit.penalty_path_[100]
    assert len(RampClassifier("cv", solver="newton").fit(*draw()).penalty_path_) == 8


def test_constraints_hold_in_the_users_units():
    X, y, cost = draw()
    fit = RampClassifier(
        constraints=lambda coef: [coef["age"] >= 0, coef["b"] <= 20, coef["intercept"] == -0.1]
    ).fit(X, y, cost)
    assert fit.rule_.coef["age"] >= 0
    assert fit.rule_.coef["b"] == pytest.approx(20, abs=1e-6)
    assert fit.rule_.intercept == pytest.approx(-0.1, abs=1e-7)


def test_a_zero_constraint_equals_dropping_the_column(study):
    X, y = study[0], study[2] > 2
    fit = RampClassifier(constraints=lambda coef: [coef["site"] == 0]).fit(X, y)
    assert fit.rule_.coef.filter(like="site").tolist() == [0, 0, 0]
    expected = RampClassifier().fit(X.drop(columns="site"), y).decision_function(X)
    np.testing.assert_allclose(fit.decision_function(X), expected, atol=1e-3)


@pytest.mark.parametrize("regularizer", ["ridge", "lasso"])
def test_the_quick_constrained_path_gives_the_cone_programs_rule(regularizer):
    classifier = RampClassifier(
        0.01, constraints=lambda c: [c["b"] <= 20, c["noise"] >= 0.3], regularizer=regularizer
    )
    expected = classifier.fit(*draw()).coef_
    found = classifier.set_params(solver="fast").fit(*draw()).coef_
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda coef: [coef["aeg"] >= 0], "'aeg'.*Did you mean 'age'"),
        (lambda coef: [cp.abs(coef["age"]) >= 1], r"abs\(age\).* not convex"),
        (lambda coef: [coef["age"] >= 1, coef["age"] <= 0], r"Constraint 2 \(age <= 0.*cannot"),
    ],
)
def test_a_bad_constraint_is_named(constraints, message):
    with pytest.raises(ConstraintError, match=message):
        RampClassifier(constraints=constraints).fit(*draw())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "newton", "constraints": lambda coef: []}, "cannot take constraints"),
        ({"solver": "newton", "loss": "hinge"}, "cannot take the hinge"),
        ({"solver": "lbfgs", "regularizer": "lasso"}, "cannot take the lasso"),
        ({"solver": "OSQP", "loss": "logistic"}, "lacks a cone"),
        ({"loss": "hinge", "sharpen": 2}, "only to the ramp"),
        ({"loss": "logistic", "n_starts": 2}, "one optimum"),
        ({"loss": (cp.square, cp.sqrt)}, "second part .* not convex"),
        ({"penalty": 0, "regularizer": "lasso"}, "no effect"),
        ({"penalty": -1}, "at least 0"),
        ({"penalty": []}, "penalty must"),
    ],
)
def test_options_that_do_not_apply_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        RampClassifier(**options).fit(*draw())


def test_sharpening_reaches_the_documented_risk_on_nsw(lalonde):
    learner = TransferLearner(UniformWeights(), classifier=RampClassifier(sharpen=6)).fit(*lalonde)
    wrong = learner.predict(lalonde[0]) != (learner.contrast_ > 0)
    assert np.average(wrong, weights=np.abs(learner.contrast_)) <= 0.350
    assert learner.classifier_.solver_ == "CLARABEL"


def test_more_starts_escape_a_local_optimum():
    # Far outliers turn the first, convex step the wrong way round.
    x = np.r_[np.linspace(-1, 1, 100), np.full(12, 30.0)][:, None]
    y = (x[:, 0] > 0) & (x[:, 0] < 2)
    one, many = (RampClassifier(1e-5, solver="newton", n_starts=k).fit(x, y) for k in (1, 30))
    assert many.risk_ < 0.15 < 0.3 < one.risk_


@pytest.mark.parametrize("solver", ["HIGHS", "SCIPY"])
def test_solvers_that_take_variable_bounds_reach_the_optimum(solver):
    options = {
        "loss": lambda u: cp.pos(1 - 2 * u),
        "regularizer": "lasso",
        "constraints": lambda coef: [cp.abs(2 * coef["intercept"]) <= 1],
    }
    found, expected = (
        RampClassifier(0.01, solver=s, **options).fit(*draw()) for s in (solver, "auto")
    )
    assert found.objective_ == pytest.approx(expected.objective_, abs=1e-7)


def test_a_true_slope_as_small_as_rounding_is_not_taken_for_a_failure():
    X = np.array([[-1.0], [1.0]] * 2)
    rewards = np.c_[np.zeros(4), [1, 1 + 3e-6, -1, -1]]
    fits = [
        RampClassifier(max_iter=1, solver=s).fit_rewards(X, rewards) for s in ("auto", "newton")
    ]
    assert fits[0].coef_ == pytest.approx(fits[1].coef_, abs=5e-7)
