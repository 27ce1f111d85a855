"""The shortcuts for programs with many terms, against programs that take none."""

import cvxpy as cp
import numpy as np
import pytest

import transfer_itr as itr
from balancing.feasibility import shortfall
from balancing.program import WeightProgram
from itr_core.solving import newton


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    X, target = rng.normal(size=(250, 30)), rng.normal(np.linspace(-0.2, 0.2, 30), 1, (500, 30))
    ours, theirs = np.c_[X, X**2], np.c_[target, target**2]
    return X, target, (ours - theirs.mean(0)) / theirs.std(0, ddof=1)


@pytest.mark.parametrize("exchanges", [12, 1], ids=["settled", "cut short"])
@pytest.mark.parametrize("rows", [40, 200], ids=["nearly singular", "full rank"])
def test_a_wide_newton_step_minimizes_its_model(monkeypatch, rows, exchanges):
    monkeypatch.setattr(newton, "_EXCHANGES", exchanges)
    rng = np.random.default_rng(0)
    root = np.r_[rng.normal(size=(rows, 60)) / np.sqrt(rows), 0.1 * np.eye(60)]
    gradient, point = rng.normal(size=60), rng.normal(size=60) * (rng.random(60) < 0.5)
    l1 = rng.random(60) * (rng.random(60) < 0.9)
    step = cp.Variable(60)
    model = gradient @ step + cp.sum_squares(root @ step) / 2 + l1 @ cp.abs(point + step)
    cp.Problem(cp.Minimize(model)).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    found = newton.newton_step(root.T @ root, gradient, point, l1)
    np.testing.assert_allclose(found, step.value, atol=1e-6)


@pytest.mark.parametrize("tolerance", [0.03, 0.1, 5.0])
@pytest.mark.parametrize(("solver", "used"), [("auto", "CLARABEL"), ("newton", "newton")])
def test_screened_weights_solve_the_whole_program(wide, tolerance, solver, used):
    X, target, gaps = wide
    w = cp.Variable(len(X))  # With mean 1, which suits the solver.
    limits = [cp.sum(w) == len(X), cp.abs(w @ gaps) <= tolerance * len(X)]
    cp.Problem(cp.Maximize(cp.sum(cp.entr(w))), limits).solve("ECOS", abstol=1e-9, reltol=1e-9)
    fit = itr.EntropyBalancing(tolerance, solver=solver).fit(X, target)
    np.testing.assert_allclose(fit.weights_, w.value / len(X), atol=1e-6)
    assert fit.solver_ == used
    whole = itr.EntropyBalancing(tolerance, solver="CLARABEL").fit(X, target)
    prices = (each.balance_["shadow_price"] for each in (fit, whole))
    np.testing.assert_allclose(*prices, atol=1e-5)


def test_a_wrong_screen_is_caught_and_the_whole_program_solved(wide, monkeypatch):
    X, target, gaps = wide
    monkeypatch.setattr(WeightProgram, "_binding_sides", lambda _, tolerance: 0 * tolerance)
    fit = itr.EntropyBalancing(0.1).fit(X, target)
    assert np.abs(fit.weights_ @ gaps).max() == pytest.approx(0.1, abs=1e-7)
    assert fit.solver_ == "CLARABEL" and "miss the tolerance" in fit.solver_log_[0]


def test_the_shortfall_and_its_prices_are_those_of_the_plain_program(wide):
    gaps, tolerance = wide[2][:80], np.r_[np.inf, np.linspace(0, 0.02, 59)]
    w, extra = cp.Variable(80, nonneg=True), cp.Variable()
    limit = cp.abs(w @ gaps[:, 1:]) <= tolerance[1:] + extra
    cp.Problem(cp.Minimize(extra), [cp.sum(w) == 1, limit]).solve("CLARABEL")
    found = shortfall(gaps, tolerance)
    assert found.amount == pytest.approx(extra.value, abs=1e-7)
    np.testing.assert_allclose(found.prices, np.r_[0, limit.dual_value], atol=1e-5)
