import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from scipy.special import xlogy

from balancing import (
    EffectiveSizeWarning,
    EntropyBalancing,
    InfeasibleBalanceError,
    OptionError,
    OverlapWarning,
    UniformWeights,
)
from balancing.feasibility import shortfall
from balancing.tuning import bootstrap_imbalance

SOLVERS = ["auto", "CLARABEL", "ECOS", "SCS", "newton"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("tolerance", "size", "largest", "entropy"),
    [(1, 93.642, 0.04665, -5.21627), (0.5, 21.253, 0.15370, -3.89878)],
)
def test_nsw_weights_have_the_expected_values(nsw, solver, tolerance, size, largest, entropy):
    fit = EntropyBalancing(tolerance, solver=solver).fit(nsw.X, nsw.X_target)
    assert fit.effective_sample_size_ == pytest.approx(size, abs=1e-3)
    assert fit.largest_weights_.iloc[0] == pytest.approx(largest, abs=1e-5)
    assert xlogy(fit.weights_, fit.weights_).sum() == pytest.approx(entropy, abs=1e-5)
    assert fit.solver_ == ("CLARABEL" if solver == "auto" else solver)


def test_ecos_solves_the_problem_that_stalls_it_unscaled(nsw):
    ecos, newton = (
        EntropyBalancing(0.5, 1, solver).fit(nsw.X, nsw.X_target) for solver in ("ECOS", "newton")
    )
    np.testing.assert_allclose(ecos.weights_, newton.weights_, atol=1e-7)


@pytest.mark.parametrize("solver", ["CLARABEL", "newton"])
def test_cps_to_nsw_matches_ebal(nsw, solver):
    fit = EntropyBalancing(0, 1, solver).fit(nsw.X_target, nsw.X)
    assert fit.effective_sample_size_ == pytest.approx(216.0863, abs=1e-4)
    assert fit.weights_.max() == pytest.approx(0.0119251, abs=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("moments", "smallest"), [(1, 0.21765), (2, 0.30077)])
def test_exact_balance_of_nsw_is_infeasible(nsw, solver, moments, smallest):
    with pytest.raises(InfeasibleBalanceError, match=rf"{smallest}.*'black'") as caught:
        EntropyBalancing(0, moments, solver).fit(nsw.X, nsw.X_target)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.min_tolerance == pytest.approx(smallest, abs=5e-6)
    assert "black" in error.binding_terms


@pytest.mark.parametrize("solver", ["auto", "newton"])
def test_the_reported_tolerance_is_the_edge_of_feasibility(nsw, solver):
    with pytest.raises(InfeasibleBalanceError) as caught:
        EntropyBalancing(0.1, solver=solver).fit(nsw.X, nsw.X_target)
    edge = caught.value.min_tolerance
    assert EntropyBalancing(edge, solver=solver).fit(nsw.X, nsw.X_target).imbalance_ < edge + 1e-7
    with pytest.raises(InfeasibleBalanceError):
        EntropyBalancing(edge - 1e-7, solver=solver).fit(nsw.X, nsw.X_target)


def test_tuning_on_nsw_and_its_warnings(nsw):
    with pytest.warns(OverlapWarning, match="25.8%"), pytest.warns(EffectiveSizeWarning):
        fit = EntropyBalancing().fit(nsw.X, nsw.X_target)
    assert (fit.tolerance_, fit.solver_) == (0.5, "CLARABEL")
    assert fit.path_["score"].dropna().tolist() == pytest.approx([3.9, 10.1], rel=0.05)
    assert fit.outside_share_ == pytest.approx(0.258, abs=5e-4)
    uniform = EntropyBalancing(grid=[50]).fit(nsw.X, nsw.X_target)
    assert uniform.path_.loc[50, "score"] == pytest.approx(25.9, rel=0.02)


def test_good_overlap_gives_no_warning(samples):
    assert EntropyBalancing().fit(*samples).warnings_ == []


def test_the_grid_is_extended_with_a_warning(samples):
    X, target = samples
    with pytest.warns(OverlapWarning, match="extended"):
        fit = EntropyBalancing(moments=1).fit(X, target.assign(a=target["a"] + 5))
    assert 1 < fit.min_tolerance_ < fit.tolerance_ < 1.3 * fit.min_tolerance_


def test_bootstrap_score_matches_a_plain_bootstrap_across_blocks():
    rng = np.random.default_rng(0)
    gaps, w = rng.normal(size=(5000, 6)), rng.dirichlet(np.ones(5000))
    draws = rng.integers(5000, size=(600, 2500))
    plain = np.mean([np.sum((w[d] @ gaps[d] / w[d].sum()) ** 2) for d in draws])
    assert bootstrap_imbalance(gaps, [w], rng)[0] == pytest.approx(plain, rel=0.12)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # From SciPy's SLSQP.
def test_weights_match_a_general_optimizer(samples):
    X, target = samples[0].to_numpy()[:30], samples[1].to_numpy()
    ours, theirs = np.c_[X, X**2], np.c_[target, target**2]
    gaps = (ours - theirs.mean(0)) / theirs.std(0, ddof=1)
    constraints = [
        {"type": "eq", "fun": lambda w: w.sum() - 1},
        {"type": "ineq", "fun": lambda w: np.r_[0.05 - w @ gaps, 0.05 + w @ gaps]},
    ]
    best = minimize(
        lambda w: xlogy(w, w).sum(),
        np.full(30, 1 / 30),
        jac=lambda w: np.log(w) + 1,
        bounds=[(1e-9, 1)] * 30,
        constraints=constraints,
        options={"ftol": 1e-13, "maxiter": 500},
    )
    fit = EntropyBalancing(0.05).fit(X, target)
    np.testing.assert_allclose(fit.weights_, best.x, atol=1e-5)
    np.testing.assert_allclose(fit.balance_["after"], fit.weights_ @ gaps, atol=1e-10)
    np.testing.assert_allclose(fit.balance_["before"], gaps.mean(0), atol=1e-10)


@given(
    seed=st.integers(0, 10**6),
    shift=st.sampled_from([0.2, 1.0, 2.5]),
    room=st.sampled_from([0.999, 1.001, 1.05, 2.0]),
    moments=st.integers(1, 2),
    collinear=st.booleans(),
)
def test_newton_and_cvxpy_agree(seed, shift, room, moments, collinear):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-6, 7, size=3)
    X, target = rng.normal(size=(60, 3)) * units, rng.normal(shift, size=(80, 3)) * units
    if collinear:
        X, target = (np.c_[Z, 2 * Z[:, 0], np.ones(len(Z))] for Z in (X, target))

    def solve(tolerance, solver):
        try:
            return EntropyBalancing(tolerance, moments, solver).fit(X, target).weights_
        except InfeasibleBalanceError as error:
            return str(error), error.min_tolerance

    exact = solve(0, "newton")
    tolerance = room * exact[1] if isinstance(exact, tuple) else max(room - 1.001, 0) / 10
    newton, cone = solve(tolerance, "newton"), solve(tolerance, "CLARABEL")
    if isinstance(exact, tuple) and room < 1:
        assert isinstance(newton, tuple)
        assert newton == cone
    else:
        np.testing.assert_allclose(newton, cone, atol=1e-6)


def test_working_set_program_equals_the_whole_linear_program():
    gaps = np.random.default_rng(0).normal(2.5, size=(6000, 4))
    whole = linprog(
        np.r_[np.zeros(6000), 1],
        A_ub=np.c_[np.r_[gaps.T, -gaps.T], -np.ones(8)],
        b_ub=np.zeros(8),
        A_eq=[np.r_[np.ones(6000), 0]],
        b_eq=[1],
    )
    assert whole.fun > 0.1
    assert shortfall(gaps, np.zeros(4)).amount == pytest.approx(whole.fun, abs=1e-8)


def test_a_large_trial_uses_newton_without_the_linear_program(monkeypatch):
    monkeypatch.setattr("balancing.program.shortfall", None)
    rng = np.random.default_rng(0)
    X, target = rng.normal(size=(100_000, 2)), rng.normal(0.3, size=(500, 2))
    fit = EntropyBalancing(0).fit(X, target)
    assert fit.solver_ == "newton"
    np.testing.assert_allclose(fit.weights_ @ X**2, np.mean(target**2, axis=0), atol=1e-9)


@pytest.mark.parametrize("solver", ["CLARABEL", "newton"])
def test_a_tolerance_per_term(samples, solver):
    tolerance = {"a": 0.0, "a^2": np.inf, "*": 0.1}
    fit = EntropyBalancing(tolerance, solver=solver).fit(*samples)
    assert fit.tolerance_.to_dict() == {"a": 0, "b": 0.1, "a^2": np.inf, "b^2": 0.1}
    assert fit.balance_["after"].abs()[["a", "b"]].tolist() == pytest.approx([0, 0.1], abs=1e-7)


def test_an_infeasible_mapping_says_what_to_add(nsw):
    with pytest.raises(InfeasibleBalanceError, match="Add at least") as caught:
        EntropyBalancing({"black": 0, "*": 0.2}).fit(nsw.X, nsw.X_target)
    assert caught.value.min_tolerance == pytest.approx(0.30077, abs=1e-5)


@pytest.mark.parametrize("options", [{"solver": "newton"}, {}, {"dispersion": "variance"}])
def test_shadow_price_is_the_slope_of_the_optimum(samples, options):
    def fit(slack):
        found = EntropyBalancing({"a": 0.1 + slack, "b": 0.1}, 1, **options).fit(*samples)
        w = found.weights_
        return found, len(w) * w @ w if "dispersion" in options else xlogy(w, w).sum()

    slope = (fit(-1e-3)[1] - fit(1e-3)[1]) / 2e-3
    assert fit(0)[0].balance_.loc["a", "shadow_price"] == pytest.approx(slope, rel=1e-3)


def test_terms_cover_levels_powers_and_products(study):
    X, target = study[0], study[3]
    fit = EntropyBalancing(0, 3, "newton", interactions=True).fit(X, target)
    names = set(fit.balance_.index)
    assert {"site[None]", "site[north]", "site[south]", "age^3", "age*site[north]"} <= names
    assert not {"smoker^2", "site[north]*site[south]"} & names
    assert fit.weights_ @ (X["age"] * X["dose"]) == pytest.approx(np.mean(target.age * target.dose))


def test_a_term_function_sees_both_samples_at_once(samples):
    X, target = samples
    fit = EntropyBalancing(0, terms=lambda X: {"high": X["a"] > X["a"].median()}).fit(X, target)
    cut = pd.concat([X, target])["a"].median()
    assert fit.weights_ @ (X["a"] > cut) == pytest.approx((target["a"] > cut).mean())
    assert fit.imbalance_ > 0.1  # The covariates' own means are left unbalanced, and it says so.


def test_small_integer_types_do_not_overflow(nsw):
    X, target = (Z.astype({"age": "int8"}) for Z in (nsw.X, nsw.X_target))
    fit = EntropyBalancing(1, terms=lambda X: X["age"] ** 2).fit(X, target)
    assert fit.balance_["target"].item() == pytest.approx((nsw.X_target["age"] ** 2).mean())


def test_survey_weights_act_as_repeated_rows(samples):
    X, target = samples
    counts = np.random.default_rng(0).integers(0, 4, len(target))
    weighted = EntropyBalancing(0).fit(X, target, target_weight=7.5 * counts)
    repeated = EntropyBalancing(0).fit(X, target.loc[target.index.repeat(counts)])
    np.testing.assert_allclose(weighted.weights_, repeated.weights_, atol=1e-8)
    assert weighted.outside_share_ == pytest.approx(repeated.outside_share_)


@pytest.mark.parametrize("solver", ["auto", "newton"])
def test_a_level_that_the_target_lacks_gets_no_weight(study, solver):
    X, target = study[0], study[3].query("site != 'south'")
    fit = EntropyBalancing(0, solver=solver).fit(X, target)
    assert fit.weights_[X["site"] == "south"].sum() < 1e-7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": -0.1}, "at least 0"),
        ({"tolerance": "tuned"}, "'auto'"),
        ({"tolerance": {"aa": 0.1}}, "Did you mean 'a'"),
        ({"tolerance": {"a": 0.1}}, "no value for 'b'"),
        ({"tolerance": 0.1, "grid": [0.1]}, "grid= applies only"),
        ({"moments": 0}, "whole number"),
        ({"moments": 5000}, "limit is 2000"),
        ({"terms": lambda X: X, "moments": 3}, "does not apply"),
        ({"terms": lambda X: X[:3]}, "returned 3 rows"),
        ({"terms": ["c"]}, "not a covariate"),
    ],
)
def test_bad_options_are_refused(samples, options, message):
    with pytest.raises(OptionError, match=message):
        EntropyBalancing(**options).fit(*samples)


def test_uniform_weights_report_the_raw_imbalance(nsw):
    fit = UniformWeights().fit(nsw.X, nsw.X_target)
    gap = (nsw.X.mean() - nsw.X_target.mean()) / nsw.X_target.std()
    np.testing.assert_allclose(fit.balance_["after"], gap)
    assert fit.effective_sample_size_ == pytest.approx(445)
