import numpy as np
import pytest
from sklearn.base import clone

import transfer_itr as itr
from balancing.omission import weights_without_each
from itr_core.data.study import data_of


@pytest.mark.parametrize("tolerance", [0.0, 0.05])
@pytest.mark.parametrize("case", ["plain", "summary", "weighted", "base", "gaps"])
def test_each_omission_is_the_plain_refit(study, case, tolerance):
    X, treatment, outcome, target = study
    uneven = np.random.default_rng(0).uniform(0.5, 2, len(X))
    if case == "summary":
        X = X[["age", "dose"]]
        target = itr.TargetSummary({"age": 52, "dose": 2000}, {"age": 10, "dose": 1000})
    if case == "gaps":
        X, target = (t.assign(age=t["age"].mask(t.index % 7 == 0)) for t in (X, target))
    more = {"weighted": {"trial_weight": uneven}, "gaps": {"missing": "fill"}}.get(case, {})
    data = data_of(itr.Study(X, treatment, outcome, target, **more))
    weighting = itr.EntropyBalancing(tolerance, base_weights=uneven if case == "base" else None)
    for name, found in zip(X, weights_without_each(weighting, data), strict=True):
        refit = clone(weighting).set_params(terms=list(X.columns.drop(name))).fit(data)
        np.testing.assert_allclose(found, refit.weights_, atol=1e-6)


def test_a_tuned_tolerance_or_a_lone_covariate_asks_for_a_full_fit(study):
    X, treatment, outcome, target = study
    tuned = weights_without_each(itr.EntropyBalancing("per_term"), data_of(itr.Study(*study)))
    assert list(tuned) == [None] * 4
    lone = data_of(itr.Study(X[["age"]], treatment, outcome, target[["age"]]))
    assert list(weights_without_each(itr.EntropyBalancing(0.1), lone)) == [None]
