"""The model of the effect: baseline risk, bends and two-way steps, and their prior."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import transfer_itr as itr
from itr_core.data.study import data_of
from learners.effects.average import EffectAverage
from learners.effects.baseline import Baseline, StandardizedTrial
from learners.effects.prognosis import DistinctRows
from learners.effects.shapes import ShapeSearch

NAMES = list("abcdefghijkl")


def risk(X):
    return X.to_numpy() @ np.resize([1.0, -1.0], len(NAMES)) / np.sqrt(len(NAMES))


def fit(effect, seed=0, n=800, baseline=risk, share=0.5):
    """Return the learner, and the error of its effect as a share of that effect's spread."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, len(NAMES))), columns=NAMES)
    arm = 1 * (rng.random(n) < share)
    study = itr.Study(X, arm, rng.normal(baseline(X) + arm * effect(X)))
    learner = itr.AdaptiveLearner(classifier=itr.RampClassifier(solver="fast")).fit(study)
    return learner, np.std(learner.effect_ - effect(X)) / (np.std(effect(X)) or 1)


def test_an_effect_that_goes_with_risk_is_learned_as_one_slope():
    # Twelve free slopes, each with an error of 2 / sqrt(800), would leave an error of 0.6.
    assert np.mean([fit(lambda X: 0.4 * risk(X), seed)[1] for seed in range(4)]) < 0.35


@pytest.mark.parametrize(
    "effect",
    [
        lambda X: np.maximum(X["c"], 0),
        lambda X: 0.5 - 0.8 * X["c"].abs(),
        lambda X: 0.3 - 1.2 * ((X["c"] > 0.3) & (X["f"] < 0)),
        lambda X: X["c"] * X["f"],
    ],
    ids=["bend", "middle", "two-way step", "product"],
)
def test_a_shape_is_found_among_the_few_terms(effect):
    learner, error = fit(effect, n=1600)
    assert learner.evidence_["few"] > 0.8 and error < 0.4


def test_the_search_does_not_pass_noise_off_as_a_shape():
    # With uneven arms, a risk score that had seen a row's own outcome would seem to modify.
    found = [fit(lambda X: 0.5 + 0 * X["a"], seed, 300, share=0.2)[0] for seed in range(12)]
    assert np.mean([each.evidence_["constant"] for each in found]) > 0.35
    assert np.mean([each.effect_.std() for each in found]) < 0.08


def test_a_product_in_the_outcome_reaches_the_risk_score():
    def bent(X):
        return 0.6 * (X["a"] + X["b"] + X["a"] * X["b"])

    assert fit(lambda X: 0.5 * bent(X), baseline=bent, n=1600)[1] < 0.3


def test_the_baseline_is_the_outcome_under_the_control():
    rng = np.random.default_rng(0)
    X, arm = pd.DataFrame(rng.normal(size=(4000, 2)), columns=["a", "b"]), np.arange(4000) % 2
    study = itr.Study(X, arm, rng.binomial(1, expit(X["a"] - 1 - arm)))
    learner = itr.AdaptiveLearner().fit(study)
    assert np.abs(learner.baseline_ - expit(X["a"] - 1)).mean() < 0.025
    assert np.abs(learner.baseline_ + learner.effect_ - expit(X["a"] - 2)).mean() < 0.025


@pytest.mark.parametrize("size", [None, 3, 20])
def test_a_rows_risk_score_is_that_of_a_fit_without_it_or_its_cluster(size):
    rng, n = np.random.default_rng(0), 60
    X, arm = rng.normal(size=(n, 3)), np.arange(n) % 2
    y, none = X @ [1, -1, 0.5] + arm + rng.normal(size=n), np.empty((n, 0))
    group = np.arange(n) // (size or 1)
    rows = StandardizedTrial(X, none, arm, y, np.ones(n), size and group, none)
    baseline = Baseline(rows, data_of(itr.Study(X, arm, y)).trial.encoding, False, none)
    F, weight = baseline.features, baseline.weight
    penalty = np.linalg.inv(baseline.fit.covariance) - (F.T * weight) @ F
    expected = []
    for row in range(n):
        kept = F.T * weight * (group != group[row])
        expected.append(F[row, 2:] @ np.linalg.solve(kept @ F + penalty, kept @ y)[2:])
    np.testing.assert_allclose(baseline.left_out_scores(), expected, atol=1e-4)


def test_the_lines_and_shapes_share_one_prior():
    rng = np.random.default_rng(0)
    points = np.c_[rng.normal(size=(500, 3)), rng.choice([-1.0, 1.0], 500)]
    search = ShapeSearch(points, np.arange(4) < 3, np.arange(4), np.full(4, 0.25), np.ones(500))
    planted = 2.0 * (points[:, 1] > 0.5) - 1
    shapes = search.run((planted + rng.normal(size=500))[:, None], 0.35)
    assert shapes.prior[:4].sum() == pytest.approx(0.85 * (3 * 0.25 * 0.5 + 0.25))
    assert shapes.prior[4:].max() < shapes.prior[:4].min() / 10 and shapes.prior.sum() < 1
    assert np.mean(shapes(points)[:, 0] == planted) > 0.97


def test_a_small_noisy_group_is_not_taken_for_a_modifier():
    # As with censored times, where nearly all the noise is among the few at high risk.
    found = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame({"age": rng.normal(size=600), "frail": np.arange(600) % 12 == 0})
        study = itr.Study(X, rng.integers(2, size=600), rng.normal(0, 1 + 3 * X["frail"]))
        learner = itr.AdaptiveLearner(classifier=itr.RampClassifier(solver="fast")).fit(study)
        found.append(learner.evidence_["constant"])
    # A Bayes factor above 40 has a chance of at most 1 in 40 where the effect does not vary.
    assert np.sum(np.array(found) < 0.01) <= 1


def test_a_covariate_of_whole_clusters_does_not_turn_their_noise_into_evidence():
    cluster, false_alarms = np.arange(600) // 25, 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = np.c_[rng.normal(size=(600, 2)), rng.normal(size=24)[cluster]]
        study = itr.Study(X, cluster % 2, rng.normal(rng.normal(size=24)[cluster]), cluster=cluster)
        data = data_of(study)
        model = EffectAverage(DistinctRows.of(data, np.ones(600)), data.people(data.base))
        false_alarms += model.probability["constant"] < 0.2
    assert false_alarms <= 4  # Independent rows give about one trial in 20.
