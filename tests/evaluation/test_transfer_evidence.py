import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import transfer_itr as itr


@pytest.fixture(scope="module")
def whole(nsw):
    data = nsw.X, nsw.treatment, nsw.outcome, nsw.X_target
    return itr.Study(*data, target_outcome=nsw.outcome_target)


def test_the_covered_are_inside_the_ranges_and_above_a_quantile_of_the_odds(nsw, whole):
    X, cps = nsw.X, nsw.X_target
    model = LogisticRegression(C=np.inf, solver="newton-cholesky")
    model.fit(pd.concat([X, cps]), np.arange(len(X) + len(cps)) < len(X))
    edge = np.quantile(model.decision_function(X), 0.025, method="inverted_cdf")
    inside = ((cps >= X.min()) & (cps <= X.max())).all(axis=1)
    expected = cps.index[inside & (model.decision_function(cps) >= edge)]
    covered = whole.covered()
    assert len(expected.symmetric_difference(covered.X_target.index)) <= 0.005 * len(expected)
    assert covered.covered_share == pytest.approx(0.16, abs=0.01)
    assert itr.EntropyBalancing().fit(covered).effective_sample_size_ >= 70
    other = itr.Study(X, nsw.treatment[::-1].to_numpy(), nsw.outcome.to_numpy()[::-1], cps)
    assert other.covered().X_target.index.equals(covered.X_target.index)


def test_the_rule_remembers_whom_the_trial_covers(nsw, whole, tmp_path):
    covered = whole.covered()
    itr.AdaptiveLearner().fit(covered).rule_.save(tmp_path / "rule.json")
    inside = itr.load_rule(tmp_path / "rule.json").covers(nsw.X_target)
    assert nsw.X_target.index[inside].equals(covered.X_target.index)


def test_the_trial_predicts_the_covered_part_of_cps(whole):
    check = itr.check_transfer(whole.covered())
    assert check.observed == pytest.approx(6.98, abs=0.03)
    assert check.predicted == pytest.approx(6.99, abs=0.5)
    assert check.passed and "Passing does not prove" in check.text
    share, size = itr.plot_coverage(whole).axes[0].lines[0].get_data()
    np.testing.assert_allclose(share, [100, 48, 23, 16, 10, 5], atol=1.5)
    assert size[0] == pytest.approx(21.25, abs=0.01)


def test_poor_overlap_is_in_the_verdict_with_the_remedy(whole):
    assert "study.covered()" in itr.recommend(whole, n_resamples=0).verdict.text


def shifted(hidden=0.0, effect=lambda X: 1 + X["a"], known=True):
    rng = np.random.default_rng(0)
    X, target = (pd.DataFrame(rng.normal(m, 1, (3000, 2)), columns=["a", "b"]) for m in (0, 0.4))
    arm = np.arange(3000) % 2
    y, own = rng.normal(X["b"] + arm * effect(X)), rng.normal(target["b"] + hidden)
    return itr.Study(X, arm, y, target, target_outcome=own if known else None)


def test_a_hidden_shift_fails_the_check_and_changes_no_estimate():
    assert itr.check_transfer(shifted()).passed
    blind, found = (itr.recommend(shifted(0.3, known=k), n_resamples=0) for k in (False, True))
    assert found.check.ci[0] < 0.3 < found.check.ci[1] and not found.check.passed
    assert "the transfer is in doubt" in found.verdict.text
    assert (blind.value.ci, str(blind.rule)) == (found.value.ci, str(found.rule))


def test_the_tipping_point_of_one_arm_is_its_effect_and_a_modifier_moves_it_by_its_shift():
    found = itr.recommend(shifted(effect=lambda X: 3 + 0.5 * X["a"]), n_resamples=0)
    effect, tipping = found.effects.loc["target"].iloc[0], found.tipping
    assert (tipping.gain, tipping.low) == pytest.approx((effect["effect"], effect["low"]))
    np.testing.assert_allclose(tipping.measured, [-0.5 * 0.4, 0], atol=0.06)


def test_warm_starts_give_the_tipping_point_of_plain_refits(monkeypatch):
    quick = itr.recommend(shifted(), n_resamples=0).tipping.measured
    monkeypatch.setattr("evaluation.transfer.weights_without_each", lambda *_: [None, None])
    plain = itr.recommend(shifted(), n_resamples=0).tipping.measured
    pd.testing.assert_series_equal(quick, plain, atol=1e-8)


def test_the_tipping_point_of_a_rule_is_its_gain_per_person_treated_otherwise():
    found = itr.recommend(shifted(), n_resamples=0)
    gain = found.comparisons.loc[found.tipping.rival, "gain"]
    assert found.tipping.gain == pytest.approx(gain / (1 - found.treated_share), rel=0.1)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda X, a, y, T: itr.Study(X, a, y).covered(), "needs a target other than the trial"),
        (lambda X, a, y, T: itr.Study(X, a, y, T.assign(age=999)).covered(), "covers no one"),
        (lambda X, a, y, T: itr.check_transfer(itr.Study(X, a, y, T)), "with target_outcome="),
        (lambda X, a, y, T: itr.Study(X, a, y, T, target_outcome=y), "target_outcome"),
        (lambda X, a, y, T: itr.Study(X, list("xyz") * 100, y, X, target_outcome=y), "which of"),
    ],
)
def test_refusals(study, work, message):
    with pytest.raises(ValueError, match=message):
        work(*study)
