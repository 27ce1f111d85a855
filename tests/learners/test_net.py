import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import transfer_itr as itr
from transfer_itr.results_file import results_bytes

pytestmark = pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
FAST = itr.RampClassifier(solver="fast")


def trial(n=3000):
    """Treatment prevents 15 strokes in 100, and causes 30 bleeds in the old."""
    rng, arm = np.random.default_rng(0), np.arange(n) % 2
    X = pd.DataFrame({"old": rng.integers(2, size=n), "bmi": rng.normal(27, 4, n)})
    stroke = pd.Series(rng.random(n) < 0.3 - 0.15 * arm, name="stroke")
    return X, arm, stroke, pd.Series(rng.random(n) < 0.05 + 0.3 * arm * X["old"], name="bleed")


def advise(X, arm, outcome, **options):
    learner = itr.AdaptiveLearner(classifier=FAST, **options)
    return itr.recommend(itr.Study(X, arm, outcome), learner=learner, n_resamples=0)


@pytest.fixture(scope="module")
def found():
    X, arm, stroke, bleed = trial()
    return advise(X, arm, itr.NetBenefit(stroke, bleed), lower_is_better=True)


def test_the_harm_counts_against_the_treatment_whichever_way_is_better(found):
    X, arm, stroke, bleed = trial()
    by_hand = advise(X, arm, 1.0 * stroke + bleed, lower_is_better=True)
    assert found.value.ci == by_hand.value.ci and found.verdict.kind == "personalize"
    np.testing.assert_array_equal(found.rule.predict(X), 1 - X["old"])
    spared = advise(X, arm, itr.NetBenefit(~stroke, bleed))
    assert spared.value.value == pytest.approx(1 - found.value.value, abs=1e-4)


def test_the_components_are_each_parts_own_means(found):
    X, arm, *parts = trial()
    table, groups = found.components, [arm == 0, arm == 1, arm != X["old"]]
    assert table.index.tolist() == [0, 1, "rule"]
    for name, part in zip(("outcome", "harm"), parts, strict=True):
        shares = X["old"].value_counts(normalize=True)
        means = np.array([part[rows].groupby(X["old"]).mean() @ shares for rows in groups])
        np.testing.assert_allclose(table[name], means, atol=0.004)
        np.testing.assert_allclose(table[f"{name}_effect"], means - means[0], atol=0.004)
        half = (table[f"{name}_high"] - table[f"{name}_low"]).iloc[0] / 2
        assert half == pytest.approx(1.96 * part[arm == 0].sem(), rel=0.05)
    assert table.loc["rule", ["outcome", "harm"]].sum() == pytest.approx(
        found.value.value, abs=2e-3
    )


def test_other_weights_give_what_a_new_analysis_would(found, tmp_path):
    X, arm, stroke, bleed = trial()
    table = found.tradeoff.table
    assert table.index.tolist() == [0, 0.25, 0.5, 1, 2, 4]
    for weight in 0.25, 2:
        again = advise(X, arm, itr.NetBenefit(stroke, bleed, weight), lower_is_better=True)
        assert table.loc[weight, "verdict"] == again.verdict.kind
        assert table.loc[weight, "treated"] == pytest.approx(again.treated_share)
    effects = found.components.loc[1]
    even = -effects["outcome_effect"] / effects["harm_effect"]
    assert "turns with the weight: treatment for everyone at 0" in found.tradeoff.text
    assert f"control from {even:.2g}." in found.tradeoff.text
    bars = [bar.get_height() for bar in found.tradeoff.plot().axes[0].containers[0]]
    np.testing.assert_allclose(bars, 100 * table["treated"])
    saved = json.loads(results_bytes(found))
    assert [row["harm"] for row in saved["components"]] == found.components["harm"].tolist()
    itr.write_report(found, tmp_path / "report.html", folder=tmp_path)
    assert (tmp_path / "figures/tradeoff.svg").exists() and (
        tmp_path / "tables/tradeoff.csv"
    ).exists()


def test_a_fit_at_another_weight_passes_its_doubts_on(found):
    hurried = itr.AdaptiveLearner(classifier=itr.RampClassifier(solver="fast", max_iter=1))
    text = replace(found.tradeoff, learner=hurried).text
    assert " of 6 weights: " in text and " of 6 weights: " not in found.tradeoff.text


def test_a_saved_rule_is_tested_in_its_own_direction_and_misses_its_harm(found, tmp_path):
    X, arm, stroke, bleed = trial(1000)
    found.rule.save(tmp_path / "rule.json")
    rule = itr.load_rule(tmp_path / "rule.json")
    net, alone = (
        itr.validate(rule, itr.Study(X, arm, y)).verdict.text
        for y in (itr.NetBenefit(stroke, bleed), stroke)
    )
    assert (
        "to lower the rate of stroke plus the rate of bleed" in net and "not the measure" not in net
    )
    assert "learned on, which is the rate of stroke plus the rate of bleed" in alone


def test_either_part_may_be_censored_or_incomplete():
    X, arm, stroke, _ = trial(400)
    rng = np.random.default_rng(1)
    time = itr.Survival(rng.exponential(2, 400), rng.random(400) < 0.7, 1.5)
    gaps = itr.Incomplete(stroke.astype(float).mask(rng.random(400) < 0.2))

    def numbers(outcome):
        return itr.Study(X, arm, outcome).outcome

    lived, risk = numbers(time), numbers(gaps)
    np.testing.assert_allclose(numbers(itr.NetBenefit(time, gaps, 3)), lived - 3 * risk)
    np.testing.assert_allclose(numbers(itr.NetBenefit(gaps, time, 3)), risk - 3 * (1.5 - lived))
    table = advise(X, arm, itr.NetBenefit(gaps, time, 3)).components
    assert table.loc[0, "harm"] == pytest.approx(1.5 - lived[arm == 0].mean(), abs=0.02)
    harmed = advise(X, arm, itr.NetBenefit(time, gaps, 3)).dropout.table
    assert harmed.index.unique("part").tolist() == ["harm"]


def test_bad_parts_are_refused():
    X, arm, stroke, bleed = trial(100)
    for message, make in {
        "weight must be.*at least 0": lambda: itr.NetBenefit(stroke, bleed, -1),
        "harm has length 99": lambda: itr.NetBenefit(stroke, bleed[1:]),
        "cannot hold another": lambda: itr.NetBenefit(itr.NetBenefit(stroke, bleed), bleed),
        "'b' is the outcome": lambda: itr.Study(
            X.assign(b=bleed), arm, itr.NetBenefit(stroke, bleed)
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            make()
    with pytest.warns(itr.InputWarning, match="'bleed'.*another order"):
        itr.Study(X, arm, itr.NetBenefit(stroke, bleed.iloc[::-1]))
