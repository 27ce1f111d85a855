"""The extensions in scripts/examples, each held to an answer worked out another way."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from examples.own_finder import BestCut
from examples.own_outcome import Winsorized
from examples.own_weighting import OddsWeights

import transfer_itr as itr


def test_the_outcome_gives_the_effect_of_values_capped_by_hand(study):
    X, treatment, outcome, target = study
    cap = np.sort(outcome)[239:241] @ [0.8, 0.2]  # The 0.8 quantile of 300 is at position 239.2.
    own, by_hand, uncapped = (
        itr.estimate_value("all", itr.Study(X, treatment, each, target)).gains
        for each in (Winsorized(outcome, "y", 0.8), np.where(outcome > cap, cap, outcome), outcome)
    )
    pd.testing.assert_frame_equal(own, by_hand)
    assert not np.allclose(own, uncapped)


def test_the_outcome_sets_its_cap_from_the_rows_of_a_split():
    part = Winsorized([1, 2, 3, 100], "y", 0.5).rows(np.arange(3))
    assert part.numbers(np.array([0, 1, 0]), None).tolist() == [1, 2, 2]


def test_the_outcome_works_inside_recommend(study):
    X, treatment, outcome, target = study
    found = itr.recommend(itr.Study(X, treatment, Winsorized(outcome, "y"), target), n_resamples=0)
    assert "age" in found.rule.used
    assert "the mean y, capped at the 0.9 quantile" in " ".join(str(found).split())


@pytest.mark.parametrize("shift", [-10, -0.2, 0, 0.2, 10])
@pytest.mark.parametrize("seed", range(3))
def test_the_finder_is_the_best_by_brute_force(seed, shift):
    rng = np.random.default_rng(seed)
    columns = {"tied": rng.integers(5, size=40), "distinct": rng.normal(size=40), "constant": 1.0}
    X, rewards = pd.DataFrame(columns), rng.normal([0, shift], size=(40, 2))

    def value(treat):
        return np.where(treat, rewards[:, 1], rewards[:, 0]).sum()

    sides = [X[name] <= cut for name in X for cut in X[name]]
    best = max(value(treat) for side in sides for treat in (side, ~side))
    assert value(BestCut().fit_rewards(X, rewards).rule_.predict(X)) == pytest.approx(best)


def test_the_finder_works_inside_cross_fit_value(study):
    learner = itr.TransferLearner(itr.EntropyBalancing(0.1), classifier=BestCut())
    slopes = learner.fit(*study).rule_.coef
    assert slopes.to_dict() == {"age": 1}  # The older benefit.
    assert (itr.cross_fit_value(learner, *study).gains["low"] > 0).all()


def test_the_weights_are_the_odds_that_statsmodels_fits(study):
    X, _, _, target = study
    both = pd.get_dummies(pd.concat([X, target]), drop_first=True).astype(float)
    in_target = np.r_[np.zeros(len(X)), np.ones(len(target))]
    chance = sm.Logit(in_target, sm.add_constant(both.to_numpy())).fit(disp=0).predict()[: len(X)]
    weights = OddsWeights(C=1e6).fit(X, target).weights_
    np.testing.assert_allclose(weights, chance / (1 - chance), rtol=1e-4)


def test_the_weighting_works_inside_cross_fit_value(study):
    X, _, _, target = study
    weights = OddsWeights().fit(X, target).weights_
    learner = itr.TransferLearner(OddsWeights(), classifier=itr.RampClassifier(solver="newton"))
    found = itr.cross_fit_value(learner, *study, weighting=OddsWeights())
    assert found.effective_sample_size == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    assert (found.gains["low"] > 0).all()
