"""Testing a fixed rule on a new trial, from Python and from the command line."""

import json
import shlex

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import transfer_itr as itr
from transfer_itr.cli import app
from transfer_itr.figures import shared_figures
from transfer_itr.result import Words


def rows(seed, n=1200, effect=lambda X: np.where(X["age"] < 60, 0.6, -0.6)):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": 1.0 * rng.integers(30, 90, n),
            "income": rng.lognormal(9, 1, n).round(),
            "frail": 1.0 * (rng.random(n) < 0.3),
        }
    )
    arm = np.arange(n) % 2
    return X.assign(arm=np.array(["placebo", "drug"])[arm], y=rng.normal(arm * effect(X)).round(3))


def study_of(table, **options):
    X = table.drop(columns=["arm", "y"])
    return itr.Study(X, table["arm"], table["y"], **({"control": "placebo"} | options))


@pytest.fixture(scope="module")
def learned():
    return itr.recommend(study_of(rows(0)), n_resamples=0)


@pytest.mark.parametrize(
    ("rule", "kind"),
    [
        ("AGE < 60", "confirmed"),
        ("age >= 60", "refuted"),
        ("frail == 1", "not shown"),
        ("drug", "not shown"),
        (lambda X: X["age"] < 60, "confirmed"),
    ],
)
def test_the_three_verdicts(rule, kind):
    assert itr.validate(rule, study_of(rows(1))).verdict.kind == kind


def test_a_gain_is_the_effect_among_those_treated_otherwise_times_their_share():
    table = rows(1)
    found = itr.validate("age < 60", study_of(table)).comparisons
    for rival, differs, sign in ("placebo", table["age"] < 60, 1), ("drug", table["age"] >= 60, -1):
        drug, placebo = (table["y"][differs & (table["arm"] == arm)] for arm in ("drug", "placebo"))
        test, row = stats.ttest_ind(drug, placebo), found.loc[f"{rival} for everyone"]
        effect = drug.mean() - placebo.mean()
        assert row["gain"] == pytest.approx(sign * differs.mean() * effect, abs=0.01)
        assert row["gain"] / row["std_error"] == pytest.approx(abs(test.statistic), rel=0.1)


def test_one_arm_is_set_against_the_others_net_of_cost_and_in_the_goals_direction():
    table = rows(1, effect=lambda X: 0.4)
    found = itr.validate("drug", study_of(table))
    assert found.verdict.kind == "confirmed"
    assert list(found.comparisons.index) == ["placebo for everyone"]
    assert itr.validate("age > 0", study_of(table)).verdict.text == found.verdict.text
    assert itr.validate("drug", study_of(table), cost=0.8).verdict.kind == "refuted"
    assert itr.validate("drug", study_of(table, lower_is_better=True)).verdict.kind == "refuted"


def test_a_difference_in_a_few_rows_confirms_nothing():
    table = rows(1, effect=lambda X: np.where(X["income"] > 1.2e5, -9.0, 1.0))
    found = itr.validate("income <= 120000", study_of(table))
    assert (table["income"] > 1.2e5).sum() in range(1, 10)
    assert found.verdict.kind == "not shown" and "too few" in found.verdict.text


def test_a_saved_rule_knows_its_rows_among_others_without_holding_them(learned, tmp_path):
    learned.rule.save(path := tmp_path / "rule.json")
    rule = itr.load_rule(path)
    assert len(json.loads(path.read_text())["training_digest"]) * 4 <= 1200 + 64
    assert rule.to_bytes() == path.read_bytes()
    fresh = itr.validate(rule, study_of(rows(1)))
    assert fresh.verdict.kind == "confirmed" and not fresh.warnings
    for table in rows(0)[::-1], rows(0)[:700], pd.concat([rows(1), rows(0)], ignore_index=True):
        with pytest.warns(itr.InputWarning, match="learned from these rows"):
            again = itr.validate(rule, study_of(table))
        assert again.seen_before and again.verdict.kind == "not shown"


def test_coarse_rows_of_strangers_are_not_taken_for_the_same(tmp_path):
    def coarse(seed):
        table = rows(seed, 3000)
        return study_of(table.assign(income=table["income"] > 8000, y=table["y"] > 0))

    itr.AdaptiveLearner().fit(coarse(0)).rule_.save(path := tmp_path / "rule.json")
    assert not itr.validate(itr.load_rule(path), coarse(1)).seen_before


def test_a_rule_fills_gaps_its_own_way_and_a_condition_must_say_how():
    first, second = rows(0), rows(1).query("age < 66").reset_index(drop=True)
    first.loc[:3, "age"] = second.loc[:99, "age"] = np.nan
    first = first.query("not age < 45")  # Its median is above 60, and the second's below.
    rule = itr.AdaptiveLearner(rule_covariates=["age"]).fit(study_of(first, missing="fill")).rule_
    study = study_of(second, missing="fill")
    assert itr.validate(rule, study).treated_share == pytest.approx(rule.predict(second).mean())
    with pytest.raises(ValueError, match="100 row.*'age' is missing. Add 'or age is missing'"):
        itr.validate("age < 60", study)
    found = itr.validate("age < 60 and age is not missing", study)
    assert found.treated_share == pytest.approx((second["age"] < 60).mean())


def test_several_arms_are_matched_by_label_in_any_order():
    def three(seed, control):
        table = rows(seed, 1800)
        table.loc[::3, "arm"] = "acupuncture"
        table.loc[::3, "y"] = np.random.default_rng(seed).normal(-1, size=600)
        return study_of(table, control=control)

    rule = itr.AdaptiveLearner().fit(three(0, "placebo")).rule_
    same, other = (itr.validate(rule, three(1, arm)) for arm in ("placebo", "drug"))
    pd.testing.assert_frame_equal(same.comparisons, other.comparisons, atol=1e-6)
    assert same.summary().facts["Rule"] == other.summary().facts["Rule"]
    typed = itr.validate("age < 60", three(1, "placebo"), then="drug")
    assert same.verdict.kind == typed.verdict.kind == "confirmed"
    with pytest.raises(itr.OptionError, match="Name the one for those who meet the condition"):
        itr.validate("age < 60", three(1, "placebo"))
    with pytest.raises(itr.OptionError, match="chooses among .* but the trial has"):
        itr.validate(rule, study_of(rows(1)))


def test_a_budget_or_a_constraint_is_not_refuted_by_what_it_forbids():
    def benefit(X):
        return 1.6 - (X["age"] - 30) / 45

    def never_the_frail(coef):
        rest = cp.maximum(30 * coef["age"], 90 * coef["age"])
        return [coef["intercept"] + coef["frail"] + rest <= 0, coef["income"] == 0]

    first, second = (study_of(rows(seed, effect=benefit)) for seed in (0, 1))
    rationed = itr.validate(itr.AdaptiveLearner(budget=0.4).fit(first).rule_, second)
    assert rationed.verdict.kind == "confirmed" and "drug for a random" in rationed.verdict.text
    barred = itr.AdaptiveLearner(classifier=itr.RampClassifier(constraints=never_the_frail))
    found = itr.recommend(first, learner=barred, n_resamples=0)
    assert itr.validate(found, second).verdict.kind == "confirmed"
    assert itr.validate(found.rule, second).verdict.kind == "refuted"


def test_a_rule_for_a_region_is_tested_within_it():
    young, X = rows(0).query("age < 70"), rows(2)[["age", "income", "frail"]]
    rule = itr.AdaptiveLearner().fit(study_of(young, X_target=X).covered()).rule_
    found = itr.validate(rule, study_of(table := rows(1)))
    assert len(found.study) == rule.covers(table).sum() < 850
    assert found.flow.set_index("step").loc["Left out: outside the rule's region", "rows"] > 350


def run(line):
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)


def test_the_command_takes_a_saved_or_a_typed_rule(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows(0).to_csv("first.csv", index=False)
    rows(1).drop(columns="frail").rename(columns={"age": "Age"}).to_csv("new.csv", index=False)
    data = "--treatment arm --outcome y"
    fit = f"fit first.csv {data} --treated drug --covariates age,income,frail --log1p income"
    assert run(f"{fit} --resamples 0 --out fit").exit_code == 0
    saved = run(f"validate fit/rule.json new.csv {data} --out saved")
    assert saved.output.startswith("Confirmed") and "could not be checked" in saved.output
    assert "cannot confirm it" in run(f"validate fit/rule.json first.csv {data} --out own").output
    typed = f"validate new.csv first.csv {data} --treated drug --rule 'age < 60 and income > 900'"
    assert run(f"{typed} --out typed").exit_code == 0
    results = json.loads((tmp_path / "typed" / "results.json").read_text())
    share = rows(0).eval("age < 60 and income > 900").mean()
    assert results["rule"]["shares"][1]["share"] == pytest.approx(share)
    page = (tmp_path / "typed" / "report.html").read_text(encoding="utf-8")
    assert results["verdict"]["kind"] == "confirmed" and "<h1>Confirmed</h1>" in page
    assert "Give drug if age &lt; 60 and income &gt; 900, and otherwise placebo." in page
    assert "holds a fit" in run(f"{typed} --out fit").output
    assert "Give one rule" in run(f"validate fit/rule.json new.csv {data} --rule a --out x").output


def test_an_outcome_that_is_coded_the_other_way_needs_its_direction(tmp_path, monkeypatch):
    first, second = rows(0), rows(1)
    lowering = study_of(first.assign(y=-first["y"]), lower_is_better=True)
    rule = itr.recommend(lowering, n_resamples=0).rule
    assumed = itr.validate(rule, study_of(second)).verdict
    assert assumed.kind == "refuted" and "The goal is to lower" in assumed.text
    assert itr.validate(rule, study_of(second), lower_is_better=False).verdict.kind == "confirmed"

    survival = itr.Survival(np.exp(second["y"]), np.ones(len(second)), horizon=2)
    study = itr.Study(second.iloc[:, :3], second["arm"], survival, control="placebo")
    with pytest.raises(itr.OptionError, match="seldom meant to fall"):
        itr.validate(rule, study)

    monkeypatch.chdir(tmp_path)
    rule.save("rule.json")
    second.to_csv("new.csv", index=False)
    command = "validate rule.json new.csv --treatment arm --outcome y --higher-is-better --out out"
    assert CliRunner().invoke(app, command.split()).output.startswith("Confirmed")


def test_a_rule_for_0_and_1_is_not_turned_over_by_the_control():
    first, second = (rows(k).assign(arm=np.arange(1200) % 2) for k in (0, 1))
    rule = itr.recommend(study_of(first, control=None), n_resamples=0).rule
    with pytest.raises(itr.OptionError, match="this trial's control is 1"):
        itr.validate(rule, study_of(second, control=1))
    text = itr.validate(rule, study_of(rows(1))).verdict.text
    assert "control is taken to be placebo, and its treatment drug" in text


def test_a_further_covariate_does_not_free_the_rivals_of_a_constraint():
    def bar(c):
        return [c["intercept"] + c["frail"] + 90 * cp.abs(c["age"]) <= -1e-3]

    def effect(X):
        return 1 + 0 * X["age"]

    learner = itr.AdaptiveLearner(classifier=itr.RampClassifier(constraints=bar))
    first = rows(0, effect=effect).drop(columns="income")
    found = itr.recommend(study_of(first), learner=learner, n_resamples=0)
    tested = itr.validate(found, study_of(rows(1, effect=effect)))
    assert tested.verdict.kind == "confirmed"
    assert list(tested.comparisons.index) == ["placebo for everyone"]
    assert "within the constraints" in str(tested)
    with pytest.raises(itr.OptionError, match="covariates that include 'age'"):
        itr.validate(found, study_of(rows(1).drop(columns="age")))


def test_a_rule_that_overspends_here_says_so():
    learner = itr.AdaptiveLearner(budget=0.2)
    first = study_of(rows(0, effect=lambda X: (90 - X["age"]) / 30))
    found = itr.recommend(first, learner=learner, n_resamples=0, curve=False)
    younger = rows(1).query("age < 50")
    share = found.rule.predict(younger.iloc[:, :3]).mean()
    with pytest.warns(itr.InputWarning, match=f"budget of 20.0%, and here it treats {share:.1%}"):
        itr.validate(found, study_of(younger))


def test_a_learners_known_propensity_is_not_lost():
    table, rng = rows(0, n=2000), np.random.default_rng(0)
    X, frail = table[["age", "income"]], table["frail"].to_numpy()
    chance = np.where(frail, 0.85, 0.15)
    arm, time = 1 * (rng.random(2000) < chance), rng.exponential(np.exp(1.5 * frail))
    study = itr.Study(X, arm, itr.Survival(time, time > 0, horizon=2, measure="probability"))
    found = itr.recommend(study, learner=itr.AdaptiveLearner(propensity=chance), n_resamples=0)
    assert "known probabilities" in str(found)
    curves = shared_figures(found, Words(found), None)["curves"]().axes[0].lines
    weight = np.where(arm, 1 / chance, 1 / (1 - chance))
    by_hand = [100 * np.average(time[arm == k] > 2, weights=weight[arm == k]) for k in (0, 1)]
    np.testing.assert_allclose([line.get_ydata()[-1] for line in curves], by_hand)
    with pytest.raises(itr.OptionError, match="probability of treatment per row"):
        itr.validate(found, study)


def test_constraints_are_not_read_against_another_control():
    table = rows(0).assign(arm=np.resize(["placebo", "drug", "other"], 1200))
    finder = itr.RampClassifier(solver="fast", constraints=lambda c: [c["income"] == 0])
    learner = itr.AdaptiveLearner(classifier=finder).fit(study_of(table))
    with pytest.raises(itr.OptionError, match="written against the arm 'placebo'"):
        itr.validate(learner, study_of(table, control="drug"))


def test_a_new_level_does_not_free_the_rivals_of_the_constraints():
    def study(table, levels):
        X = table[["age"]].assign(site=np.resize(np.repeat(levels, 2), len(table)))
        return itr.Study(X, np.arange(len(X)) % 2, table["income"])

    finder = itr.RampClassifier(solver="fast", constraints=lambda c: [c["site[south]"] == 0])
    learner = itr.AdaptiveLearner(classifier=finder).fit(study(rows(0), ["north", "south"]))
    with pytest.raises(itr.OptionError, match="without the level.* 'west' of 'site'"):
        itr.validate(learner, study(rows(1), ["north", "south", "west"]))


def test_a_covariate_that_costs_the_pairs_their_precision_is_warned_of():
    rng, cluster = np.random.default_rng(45), np.arange(720) // 30
    X = pd.DataFrame({"age": rng.normal(size=720), "size": rng.normal(size=24)[cluster]})
    y = rng.normal(0.5 * (cluster % 2) + 2 * rng.normal(size=12)[cluster // 2])
    design = {"cluster": cluster, "strata": cluster // 2}
    with pytest.warns(itr.EffectiveSizeWarning, match="much less precise"):
        itr.validate(1, itr.Study(X, cluster % 2, y, **design))
    with pytest.warns(itr.EffectiveSizeWarning, match="much less precise"):
        itr.validate(1, itr.Study(X, cluster % 2, y, X.copy(), **design))
    assert not itr.validate(1, itr.Study(X[["age"]], cluster % 2, y, **design)).warnings
