import numpy as np
import pandas as pd
import pytest

import transfer_itr as itr


@pytest.fixture
def far():
    """A trial that ended as the target's years begin, and whose people are younger."""
    rng = np.random.default_rng(0)
    return tuple(
        pd.DataFrame({"age": rng.normal(age, 10, 500), "year": rng.integers(first, first + 6, 500)})
        for age, first in ((55, 2000), (61, 2005))
    )


def test_auto_names_each_term_that_it_leaves_unbalanced(far):
    with pytest.warns(itr.OverlapWarning) as heard:
        weights = itr.EntropyBalancing().fit(*far)
    text = next(str(each.message) for each in heard if "out of balance" in str(each.message))
    left = weights.balance_.index[weights.balance_["after"].abs() > 0.1]
    assert "age" in left and all(repr(name) in text for name in left)


@pytest.mark.parametrize("constraints", [None, itr.MaxWeight(0.01)])
def test_one_far_covariate_loosens_no_other(far, constraints):
    found = itr.EntropyBalancing("per_term", constraints=constraints).fit(*far)
    X, target = far
    gap = (found.weights_ @ X - target.mean()) / target.std()
    assert abs(gap["age"]) <= 0.02 + 1e-6
    assert abs(gap["year"]) < abs(X["year"].mean() - target["year"].mean()) / target["year"].std()
    assert found.solver_ != "newton" and (
        constraints is None or found.weights_.max() <= 0.01 + 1e-7
    )


def test_the_quick_path_gives_the_same_weights(far):
    cone, quick = (itr.EntropyBalancing("per_term", solver=s).fit(*far) for s in ("auto", "newton"))
    np.testing.assert_allclose(cone.weights_, quick.weights_, atol=1e-6)


def test_relaxed_tolerances_keep_to_a_grid_and_say_where_it_ends(far):
    found = itr.EntropyBalancing("per_term", grid=[0.1, 2, 3]).fit(*far)
    assert found.tolerance_[["age", "year"]].tolist() == [0.1, 2]
    with pytest.warns(itr.InputWarning, match="grid= was not used for 'year'"):
        itr.EntropyBalancing("per_term", grid=[0.1, 0.5]).fit(*far)


def test_it_is_auto_where_nothing_needs_relaxing(samples):
    auto, other = (itr.EntropyBalancing(each).fit(*samples) for each in ("auto", "per_term"))
    np.testing.assert_array_equal(auto.weights_, other.weights_)


def test_recommend_uses_it_unless_it_leaves_a_handful_of_rows(far, lalonde):
    arm = np.arange(500) % 2
    study = itr.Study(far[0], arm, np.random.default_rng(0).normal(arm), far[1])
    assert abs(itr.recommend(study, n_resamples=0).scoring.balance_.loc["age", "after"]) < 0.1
    assert itr.recommend(itr.Study(*lalonde), n_resamples=0).scoring.tolerance_ == 0.5
