import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from balancing import EntropyBalancing, UniformWeights
from evaluation import select_method
from learners import ImaiLearner, RampClassifier, RobustLearner, SmoothedRamp, TransferLearner


@pytest.fixture
def planted():
    rng = np.random.default_rng(0)
    X, target = (pd.DataFrame(rng.normal(m, size=(800, 4)), columns=list("abcd")) for m in (0, 0.3))
    a = rng.integers(2, size=800)
    y = X.sum(axis=1) + X["d"] ** 2 + a * (2 * X["a"] * X["b"] - X["c"]) + rng.normal(0, 0.5, 800)
    return X, a, y, target


def test_imai_finds_a_planted_sparse_effect(planted):
    target = planted[3]
    fit = ImaiLearner().fit(*planted)
    effect = fit.effect_.drop("treatment").abs()
    assert set(effect[effect > 0.15].index) == {"a*b", "c"}
    assert (effect == 0).any()
    assert np.mean(fit.predict(target) == (2 * target.a * target.b > target.c)) > 0.95
    assert type(fit.weighting_).__name__ == "BartWeights"


def test_imai_solves_its_stated_lasso(planted):
    X, a, y, target = planted[0][["a", "b"]], *planted[1:]
    fit = ImaiLearner(EntropyBalancing(0), penalties=(0.3, 0.05)).fit(X, a, y, target)
    p, q = ((X - X.mean()) / X.std(ddof=0)).to_numpy().T
    z = np.c_[p, q, p * p, p * q, q * q]
    z = (z - z.mean(0)) / z.std(0)
    main, effect = cp.Variable(6), cp.Variable(6)
    error = y.to_numpy() - main[0] - z @ main[1:] - cp.multiply(a, effect[0] + z @ effect[1:])
    penalty = 0.3 * cp.norm1(main[1:]) + 0.05 * cp.norm1(effect[1:])
    cp.Problem(cp.Minimize(fit.weights_ @ cp.square(error) / 2 + penalty)).solve("CLARABEL")
    np.testing.assert_allclose(fit.effect_, effect.value, atol=1e-4)
    np.testing.assert_allclose(fit.main_, main.value, atol=1e-4)


@pytest.mark.parametrize(("c", "k"), [(1.05, 2), (1.3, 2), (1.5, 3), (1.2, 1.5)])
def test_dbn_dual_equals_the_worst_case_solved_directly(study, c, k):
    fit = RobustLearner(c, k, solver="newton").fit(*study)
    treat = 1 - SmoothedRamp()(fit.decision_function(study[0])) / 2
    # Each row splits into its two actions; the adversary reweights the pairs.
    chance, loss = np.r_[treat, 1 - treat] / 300, np.r_[-fit.contrast_, fit.contrast_]
    ratio = cp.Variable(600, nonneg=True)
    ball = [chance @ ratio == 1, cp.pnorm(cp.multiply(chance ** (1 / k), ratio), k) <= c]
    worst = cp.Problem(cp.Maximize((chance * loss) @ ratio), ball).solve("CLARABEL")
    assert fit.worst_case_risk_ == pytest.approx(worst, abs=1e-5)
    assert np.all(np.diff(fit.objective_history_) <= 1e-9)


def test_dbn_at_one_is_the_unweighted_learner(study):
    plain = TransferLearner(UniformWeights(), classifier=RampClassifier(solver="newton")).fit(
        *study
    )
    for c, tolerance in ((1, 1e-4), (1 + 1e-9, 1e-2)):
        found = RobustLearner(c).fit(*study).decision_function(study[3])
        np.testing.assert_allclose(found, plain.decision_function(study[3]), atol=tolerance)


def test_dbn_cvxpy_and_newton_agree(make_study):
    study = make_study(n=100)
    cone, newton = (
        RobustLearner(1.2, penalty=0.01, solver=s).fit(*study) for s in ("CLARABEL", "newton")
    )
    assert (cone.solver_, newton.solver_) == ("CLARABEL", "newton")
    np.testing.assert_allclose(cone.rule_.coef, newton.rule_.coef, atol=1e-3)


def test_dbn_chooses_the_bound_by_predicted_value(study):
    fit = RobustLearner().fit(*study)
    effect = TransferLearner(UniformWeights(), "regression").fit(*study).contrast_
    rows = [np.c_[np.ones(len(Z)), pd.get_dummies(Z).to_numpy(float)] for Z in (study[0], study[3])]
    predicted = rows[1] @ np.linalg.lstsq(rows[0], effect)[0]
    gain = np.mean(predicted * fit.predict(study[3]))
    assert fit.path_["predicted_gain"].max() == pytest.approx(gain, abs=1e-4)


def test_both_work_in_select_method(planted):
    candidates = {"dbn": RobustLearner([1, 2]), "imai": ImaiLearner(EntropyBalancing())}
    choice = select_method(candidates, *planted, n_splits=2)
    assert choice.best == "imai"  # The effect is far from linear.
    assert choice.failures.empty
    assert "Penalties" in choice.learner.summary()
