import os
import subprocess
import sys
import warnings
from pathlib import Path

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    AdaBoostRegressor,
    BaggingRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.feature_selection import RFECV
from sklearn.linear_model import (
    LassoCV,
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    RidgeCV,
)
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.genmod.families import Binomial, Gamma
from xgboost import XGBClassifier, XGBRegressor

import transfer_itr as itr
from itr_core.solving.solvers import _settings
from learners.scores.flexible import FlexibleModel

EQUAL, QUICK = itr.UniformWeights(), itr.RampClassifier(solver="newton")


def test_a_functions_rows_are_matched_by_label(study):
    def shuffled(function):
        return lambda X: function(X.sort_values("dose"))

    def older(X):
        return X["age"] > 50

    def numbers(wrap):
        terms = itr.EntropyBalancing(
            0, terms=wrap(lambda X: X[["age"]] ** 2), base_weights=wrap(lambda X: X["age"])
        )
        learner = itr.TransferLearner(terms, classifier=QUICK)
        value = itr.estimate_value(wrap(older), *study, weighting=terms).value
        return [value, *itr.bootstrap_rule(learner, *study, n_resamples=2).coefficients.iloc[0]]

    assert numbers(shuffled) == pytest.approx(numbers(lambda function: function))
    twice = study[0].set_axis(np.arange(300) // 2)
    with pytest.raises(itr.OptionError, match="another order"):
        itr.estimate_value(shuffled(older), twice, *study[1:])


def test_means_outside_the_familys_domain_are_refused():
    data = itr.load_nsw_cps(log_earnings=False)
    learner = itr.AugmentedTransferLearner(EQUAL, outcome_model=Gamma(), classifier=QUICK)
    with (
        pytest.warns(itr.InputWarning, match="link does not keep"),
        pytest.raises(ValueError, match="family cannot have"),
    ):
        learner.fit(data.X, data.treatment, data.outcome + 100, data.X_target)


def scaled(model):
    return make_pipeline(StandardScaler(), model)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        scaled(LinearRegression()),
        TransformedTargetRegressor(scaled(LinearRegression()), transformer=StandardScaler()),
        VotingRegressor([("a", scaled(LinearRegression())), ("b", LinearRegression())]),
        StackingRegressor([("a", scaled(LinearRegression()))], LinearRegression()),
        BaggingRegressor(LinearRegression(), 3),
        scaled(AdaBoostRegressor(LinearRegression(), n_estimators=1)),
        GridSearchCV(scaled(Ridge()), {"ridge__alpha": [1e6, 1e-9]}),
        GridSearchCV(
            scaled(Ridge()), {"ridge__alpha": [1e6, 1e-9]}, scoring="neg_mean_absolute_error"
        ),
    ],
    ids=range(8),
)
def test_meta_estimators_honour_the_weights(model, routing):
    x, counts = np.random.default_rng(0).normal(size=300), np.arange(300) % 3 == 0
    with sklearn.config_context(enable_metadata_routing=routing):
        fit = FlexibleModel(model, "outcome_model", ["x"], 0).fit(
            x[:, None], np.where(counts, x, -x), counts + 1e-12
        )
    np.testing.assert_allclose(fit.predict(np.array([[1.0], [2.0]])), [1, 2], atol=1e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "model",
    [
        scaled(LogisticRegressionCV(Cs=4, cv=2)),
        scaled(RidgeCV([0.1, 1e3], scoring="neg_mean_absolute_error")),
        scaled(RidgeCV([0.1, 1e3])),
        scaled(LassoCV(cv=2)),
        make_pipeline(RFECV(Ridge(), cv=2), Ridge()),
        StackingClassifier([("a", LogisticRegression()), ("b", LogisticRegression(C=0.01))], cv=2),
    ],
    ids=range(6),
)
def test_a_tuned_model_gets_the_weights_that_scikit_learn_would_give_it(model):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 3)), columns=list("abc"))
    y, weight = 1 * (X["a"] + rng.normal(size=200) > 0), np.exp(X["b"].to_numpy())
    keyword = f"{model.steps[-1][0]}__sample_weight" if hasattr(model, "steps") else "sample_weight"
    plain = sklearn.clone(model).fit(X, y, **{keyword: weight / weight.mean()})
    expected = (
        plain.predict_proba(X)[:, 1] if sklearn.base.is_classifier(model) else plain.predict(X)
    )
    found = FlexibleModel(model, "outcome_model", list(X), 0).fit(X.to_numpy(), y, weight)
    np.testing.assert_allclose(found.predict(X.to_numpy()), expected, atol=1e-6)


def test_a_part_that_would_ignore_the_weights_is_named(study):
    voters = VotingRegressor([("a", Ridge()), ("b", scaled(KNeighborsRegressor()))])
    with pytest.raises(itr.OptionError, match="KNeighborsRegressor does not take sample_weight"):
        itr.TransferLearner(EQUAL, outcome_model=voters).fit(*study)
    search = GridSearchCV(
        scaled(Ridge()), {"ridge__alpha": [1]}, scoring=make_scorer(lambda y, p: 0.0), cv=2
    )
    with pytest.warns(itr.InputWarning, match="compares its candidates without them"):
        itr.TransferLearner(EQUAL, outcome_model=search, classifier=QUICK).fit(*study)


@pytest.mark.parametrize(
    ("regressor", "classifier", "options"),
    [(XGBRegressor, XGBClassifier, {}), (LGBMRegressor, LGBMClassifier, {"verbose": -1})],
)
def test_boosting_libraries_take_categorical_columns(study, regressor, classifier, options):
    options = {"n_estimators": 20, "max_depth": 2, "n_jobs": 1, **options}
    learner = itr.TransferLearner(
        EQUAL, outcome_model=regressor(**options), classifier=classifier(**options)
    )
    assert np.mean(learner.fit(*study).predict(study[3]) == (study[3]["age"] > 49)) > 0.8


def test_polars_gives_what_pandas_gives(study):
    X, arm, y, target = study
    expected = itr.recommend(itr.Study(*study, strata=X[["site"]]), n_resamples=0)
    ours, theirs = pl.from_pandas(X).lazy(), pl.from_pandas(target).lazy()
    found = itr.recommend(
        itr.Study(ours, pl.Series(arm), pl.Series(y), theirs, strata=ours.select("site")),
        n_resamples=0,
    )
    assert found.value.value == expected.value.value
    np.testing.assert_array_equal(found.rule.predict(theirs), expected.rule.predict(target))
    values = [
        itr.estimate_value(lambda Z: Z["age"] > 50, a, arm, y, b).value
        for a, b in ((ours, theirs), (X, target))
    ]
    assert values[0] == values[1]
    assert itr.TargetSummary.from_chunks(theirs).mean["age"] == pytest.approx(target["age"].mean())


def capped(coef):
    size = cp.Variable()
    return [cp.abs(coef["age"]) <= size, size <= 0.01]


def one_number(coef):
    used = cp.Variable(2, boolean=True)
    return [cp.abs(coef["age"]) <= 10 * used[0], cp.abs(coef["dose"]) <= used[1], cp.sum(used) <= 1]


INTEGER = {"solver": "HIGHS", "loss": "hinge", "regularizer": "lasso"}


def test_constraints_with_variables_of_their_own(make_study):
    study = make_study(n=80, m=60)
    learner = itr.TransferLearner(
        EQUAL, classifier=itr.RampClassifier(constraints=capped, max_iter=3), budget=0.2
    )
    assert abs(learner.fit(*study).rule_.coef["age"]) <= 0.01 + 1e-6
    assert learner.treated_share_ <= 0.2 + 1e-9
    whole = itr.TransferLearner(
        EQUAL, classifier=itr.RampClassifier(constraints=one_number, **INTEGER)
    )
    spread = itr.bootstrap_rule(whole, *study, n_resamples=2).coefficients
    assert (spread["dose"] == 0).all()
    assert (spread["age"] > 0).all()


def test_integer_weights_and_their_feasibility(make_study):
    def at_most(count):
        def limit(w, X):
            used = cp.Variable(len(X), boolean=True)
            return [w <= used / 20, cp.sum(used) <= count]

        return itr.EntropyBalancing(
            0.3, 1, "HIGHS", limit, dispersion=lambda w: cp.norm1(w - 1 / 40)
        )

    X, _, _, target = make_study(n=40)
    assert np.sum(at_most(30).fit(X, target).weights_ > 1e-8) <= 30
    with pytest.raises(itr.ConstraintError, match="cannot be met"):
        at_most(10).fit(X, target)


def test_a_solvers_own_status_is_kept(samples, monkeypatch):
    with pytest.raises(itr.OptionError, match="max_iters"):
        itr.EntropyBalancing(
            0.1, solver="OSQP", dispersion="variance", solver_options={"max_iters": 5}
        ).fit(*samples)
    with pytest.raises(itr.SolverFailedError, match="Maximum number of iterations"):
        itr.EntropyBalancing(0.1, solver="ECOS", solver_options={"max_iters": 1}).fit(*samples)
    assert len(_settings("MOSEK", {"mosek_params": {"MSK_IPAR_LOG": 0}})["mosek_params"]) == 2
    monkeypatch.setattr(
        SolvingChain, "solve_via_data", lambda *_: {"info": {"status": "interrupted"}}
    )
    with pytest.raises(KeyboardInterrupt):
        itr.EntropyBalancing(0.1, solver="SCS").fit(*samples)


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_other_backends_give_the_same_and_leave_warnings_alone(study, backend):
    X, arm, y, target = study
    learner = itr.TransferLearner(EQUAL, outcome_model=Binomial(), classifier=QUICK)
    expected = itr.bootstrap_rule(learner, X, arm, y > 2, target, n_resamples=6).coefficients
    before = list(warnings.filters)
    with joblib.parallel_config(backend=backend):
        found = itr.bootstrap_rule(learner, X, arm, y > 2, target, n_resamples=6, n_jobs=2)
    pd.testing.assert_frame_equal(found.coefficients, expected)
    assert [entry for entry in warnings.filters if entry not in before] == []


def test_scikit_learns_configuration_reaches_the_workers():
    from itr_core.parallel import run_tasks

    with sklearn.config_context(transform_output="pandas"):
        seen = run_tasks(lambda _: sklearn.get_config()["transform_output"], [0, 1], 2, "")
    assert seen == ["pandas"] * 2


def test_a_plot_shows_itself():
    assert itr.plot_weights(EQUAL.fit([[1.0], [2.0]]))._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "arguments",
    [["-c", "from transfer_itr import recommend"], ["-m", "transfer_itr", "demo", "--out", "o"]],
)
def test_a_file_that_hides_a_package_is_named_and_not_run(tmp_path, arguments):
    (tmp_path / "evaluation.py").write_text("print('ran')")
    where = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    run = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, env=where, capture_output=True, text=True
    )
    assert (run.returncode, run.stdout) == (1, "")
    assert "evaluation.py hides transfer-itr's own package 'evaluation'. Rename it" in run.stderr
