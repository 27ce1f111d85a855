"""Whatever features are mixed, the advice is refused at once or is true to itself.

Set MIXES to a larger number to run it at length.
"""

import html
import json
import os
import re
from itertools import combinations, product

import mixed_trials as mixed
import numpy as np
import pandas as pd
import pytest
from by_hand import assert_same_results, follow
from calibration_study import DESIGNS
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from mixed_trials import ARMS, FURTHER_LEVELS, LEVELS_OF, Mix

import transfer_itr as itr
from transfer_itr.report import render_report
from transfer_itr.results_file import results_bytes

EVERY = [Mix(*values) for values in product(*(LEVELS_OF[name] for name in Mix._fields))]
POSSIBLE = [mix for mix in EVERY if mix.is_possible]
at_length = settings(max_examples=int(os.environ.get("MIXES", 5)), phases=[Phase.generate])
seeds = st.integers(0, 2**30)


def draw(seed, wanted=lambda mix: True):
    """Draw a mix and its trial. A third have a constraint, which few of all the mixes allow."""
    rng = np.random.default_rng(seed)
    constraint = rng.random() < 1 / 3
    mixes = [mix for mix in POSSIBLE if mix.constraint == constraint and wanted(mix)]
    mix = mixes[rng.integers(len(mixes))]
    for name, levels in FURTHER_LEVELS.items():
        if rng.random() < len(levels) / (len(levels) + len(LEVELS_OF[name])):
            mix = mix._replace(**{name: levels[rng.integers(len(levels))]})
    effect = rng.choice(["equal", "constant", "varying", "varying"])
    return mix, mixed.arguments(mix, effect, seed, per_arm=144)


def advise(mix, data, options=None, **more):
    learner = itr.AdaptiveLearner(**(options or mixed.options(mix, "fast")))
    more = {"n_resamples": 0, "curve": False} | more
    return itr.recommend(mixed.study_of(mix, data), learner=learner, **more)


def target_of(mix, data, found):
    """Return the rows that stand for the target, and their shares."""
    if mix.target == "summary":
        return data["X"], found.scoring.weights_
    X = data["X_target" if mix.target == "rows" else "X"]
    weight = data.get("target_weight" if mix.target == "rows" else "trial_weight", np.ones(len(X)))
    weight = weight * found.rule.covers(X)
    return X, weight / weight.sum()


def arms_of(rule, X):
    return np.array(rule.arms)[rule.choose(X)]


@at_length
@given(seeds)
def test_the_advice_is_allowed_and_agrees_with_itself(tmp_path_factory, seed):
    mix, data = draw(seed)
    found = advise(
        mix, data, mixed.options(mix, "auto" if seed % 2 else "fast"), curve=seed % 4 == 0
    )
    rule, verdict, arms = found.rule, found.verdict, list(found.study.arms)
    X, weight = target_of(mix, data, found)
    decisions = arms_of(rule, X)
    shares = pd.Series({arm: weight @ (decisions == arm) for arm in arms})

    if mix.constraint:
        anyone = mixed.population(mix.missing)
        assert not np.any(arms_of(rule, anyone[anyone["frail"] == 1]) == ARMS[mix.arms - 1])
    if mix.budget:
        spent = shares[ARMS[: mix.arms]] @ mix.budget_costs
        assert spent <= mix.limit + 1e-9
        assert found.spending.spent == pytest.approx(spent)
        assert ("unspent" in verdict.text) == (spent < 0.97 * mix.limit)
    if mix.rule_covariates:
        assert set(rule.used) <= {"age", "frail"}

    np.testing.assert_allclose(found.shares, shares, atol=1e-9)
    check_headline(verdict, decisions[weight > 0], X[weight > 0], shares, mix)
    assert ("cost" in verdict.text) == mix.cost
    saved, page = json.loads(results_bytes(found)), render_report(found, {}).page.decode()
    check_outputs(found, saved, " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split()))

    if mix.finder != "classifier" or not rule.used:
        assert weight @ (follow(saved["rule"]["steps"], X, arms) == decisions) >= 0.995
        rule.save(path := tmp_path_factory.mktemp("rule") / "rule.json")
        loaded = itr.load_rule(path)
        np.testing.assert_array_equal(arms_of(loaded, X), decisions)
        judged = f"; judged by {found.study_data.measured.words}" * (mix.outcome == "net")
        assert loaded.verdict == verdict.headline + judged

    check_value(found, shares)


def check_headline(verdict, decisions, X, shares, mix):
    assert "(warning" not in verdict.headline or mix.outcome == "competing"
    if everyone := re.fullmatch(r"Give everyone (\w+)", verdict.headline.split(" (warning")[0]):
        assert set(decisions) == {everyone[1]}
    elif allowed := re.match(r"Give (\w+) to everyone who may have it", verdict.headline):
        np.testing.assert_array_equal(decisions == allowed[1], X["frail"] == 0)
    elif rationed := re.match(r"Give (\w+) to as many", verdict.headline):
        assert (
            shares[rationed[1]] > 0
            and shares[ARMS[: mix.arms]] @ mix.budget_costs > 0.96 * mix.limit
        )
    if verdict.kind in ("personalize", "promising"):
        assert len(set(decisions)) > 1
    for arm, percent in re.findall(r"(\w+) to ([\d.]+)%", verdict.text):
        assert float(percent) == pytest.approx(100 * shares[arm], abs=0.051)


def check_outputs(found, saved, page):
    verdict, gains = found.verdict, found.comparisons
    fields = {name: getattr(verdict, name) for name in ("kind", "text", "near", "expected_gain")}
    assert saved["verdict"] == fields | {"best_arm": verdict.arm}
    assert ("near the border" in verdict.text) == (verdict.near is not None)
    assert [row["share"] for row in saved["rule"]["shares"]] == found.shares.tolist()
    assert [saved["value"][key] for key in ("low", "high")] == list(found.value.ci)
    assert {row["over"]: row["low"] for row in saved["gains"]} == gains["low"].to_dict()
    assert verdict.text.removeprefix(verdict.headline + ". ") in page
    assert all(" ".join(step.split()) in page for step in saved["rule"]["steps"])
    assert (verdict.kind == "personalize" or "99%" in verdict.text) == (gains["low"] > 0).all()
    if verdict.kind == "promising":
        assert (gains["gain"] >= -1.28 * gains["std_error"]).all()
    if found.spending is None:  # Then the first figure in the verdict is one of the rule's gains.
        text = verdict.text.split("so weigh both.")[-1]  # After any warning of another cause.
        figure = re.search(r"(?:by|is) (-?[\d.]+(?: percentage points)? \(95%[^)]*\))", text)
        assert f"{figure[1]} over " in page


def check_value(found, shares):
    gains = found.comparisons
    np.testing.assert_allclose(gains["value"] + gains["gain"], found.value.value, atol=1e-9)
    if shares.max() > 1 - 1e-9 and not found.rule.used:
        assert found.value.value == pytest.approx(found.arms.loc[shares.idxmax(), "value"])
    # Scored as a fixed rule, on the rows that it was learned from, it is worth a little more.
    form = "paper" if found.study_data.summary else "augmented"
    fixed = itr.estimate_value(found.rule, found.study, form=form, outcome_model="ridge")
    assert abs(fixed.value - found.value.value) < 3 * found.value.std_error


def flipped(outcome, mix):
    if mix.outcome == "incomplete":
        return itr.Incomplete(-outcome.recorded, -outcome.earlier)
    if mix.outcome == "net":
        return itr.NetBenefit(-outcome.recorded, outcome.harm, outcome.weight)
    return (mix.outcome == "yes/no") - outcome


@at_length
@given(seeds)
def test_names_orders_units_and_the_outcomes_sign_change_no_decision(seed):
    mix, data = draw(seed, lambda mix: mix.finder != "classifier")
    arms = dict(zip(ARMS, ["z", "y", "x", "w"], strict=True))
    scales = {"age": 12.0, "bmi": 0.37}

    def restated(X):
        X = X.assign(**{name: X[name] * scale for name, scale in scales.items()})
        region = X["region"].astype(str).map({"east": "c", "mid": "a", "west": "b"})
        return X.assign(region=region).iloc[:, ::-1]

    other = data | {"X": restated(data["X"]), "control": "z"}
    other["treatment"] = pd.Series(data["treatment"]).map(arms)
    if mix.external:
        given = data["external"]
        X = restated(given.X.assign(region="east")).drop(columns="region")
        other["external"] = itr.ExternalData(X, given.outcome, pd.Series(given.treatment).map(arms))
    if mix.target == "rows":
        other["X_target"] = restated(data["X_target"])
    if mix.target == "summary":
        other["X_target"] = itr.TargetSummary.from_chunks(restated(mixed.population(False)))
    if mix.outcome not in ("censored", "competing"):
        other |= {"outcome": flipped(data["outcome"], mix), "lower_is_better": True}
    options = mixed.options(mix, "fast")
    if mix.cost:
        options["cost"] = {arms[arm]: cost for arm, cost in options["cost"].items()}
    if mix.constraint:
        bar = mixed.never_for_the_frail(arms[ARMS[mix.arms - 1]], scales)
        options["classifier"].set_params(constraints=bar)
    first, second = advise(mix, data), advise(mix, other, options)
    X, weight = target_of(mix, data, first)
    same = pd.Series(arms_of(first.rule, X)).map(arms) == arms_of(second.rule, restated(X))
    assert first.verdict.kind == second.verdict.kind
    np.testing.assert_allclose(first.learner.evidence_, second.learner.evidence_, atol=1e-6)
    # What is round depends on the units: in each, a step may pass 1% of the target.
    steps = 0 if mix.finder == "tree" else len(first.rule.encoding.steps)
    assert weight @ same >= 0.995 - 0.02 * steps


def shuffled(data, rng):
    """Return the same arguments with every table's rows in another order, and the trial's order."""

    def rows(value, order):
        if isinstance(value, itr.Outcome):
            return value.rows(order)
        return value.iloc[order] if isinstance(value, pd.DataFrame | pd.Series) else value[order]

    order, other = rng.permutation(len(data["X"])), dict(data)
    for name in {*data} & {"X", "treatment", "outcome", "strata", "cluster", "trial_weight"}:
        other[name] = rows(data[name], order)
    if "adjust_for" in data:
        other["adjust_for"] = rows(data["adjust_for"], order)
    if isinstance(data.get("X_target"), pd.DataFrame):
        theirs = rng.permutation(len(data["X_target"]))
        other |= {
            name: rows(data[name], theirs) for name in {*data} & {"X_target", "target_weight"}
        }
    if registry := data.get("external"):
        theirs, parts = rng.permutation(len(registry.X)), (registry.X, registry.outcome)
        other["external"] = itr.ExternalData(
            *(rows(p, theirs) for p in (*parts, registry.treatment))
        )
    return other, order


@at_length
@given(seeds)
def test_the_order_of_the_rows_changes_nothing(seed):
    mix, data = draw(seed)
    assume("MIXES" in os.environ or not (mix.budget and mix.arms > 2))  # Each takes up to a minute.
    for name in ("X", "X_target") if seed % 2 else ():
        if isinstance(data.get(name), pd.DataFrame):  # Most rows now have equal covariates.
            data[name] = data[name].round({"age": -1, "bmi": -1})
    other, order = shuffled(data, np.random.default_rng(seed))
    first, second = (advise(mix, d, n_resamples=2, curve=seed % 8 == 0) for d in (data, other))
    assert (first.verdict.text, str(first.rule)) == (second.verdict.text, str(second.rule))
    assert_same_results(*(json.loads(results_bytes(each)) for each in (first, second)))
    np.testing.assert_allclose(first.learner.weights_[order], second.learner.weights_, atol=1e-5)


@at_length
@given(seeds)
def test_a_weight_of_0_is_no_row_and_a_weight_of_2_is_two(seed):
    mix, data = draw(seed, lambda mix: mix.target_weight)
    target, counts = data["X_target"], data["target_weight"].astype(int)
    junk = target.astype({"region": str})
    junk.loc[counts == 0, ["age", "region"]] = 999.0, "nowhere"
    rows = target.iloc[np.repeat(np.arange(len(target)), counts)]
    weighted, repeated = (
        advise(mix, data | each, n_resamples=2)
        for each in ({"X_target": junk}, {"X_target": rows, "target_weight": None})
    )
    np.testing.assert_array_equal(arms_of(weighted.rule, rows), arms_of(repeated.rule, rows))
    for figures in (
        lambda found: [found.value.value, found.study.covered_share, *found.shares],
        lambda found: found.effects["effect"],
        lambda found: [found.stability.mean_agreement, found.stability.firm_share],
        lambda found: [
            bar.get_height() for bar in itr.plot_stability(found.stability).axes[-1].patches
        ],
        lambda found: itr.plot_overlap(found.study).axes[0].patches[0].get_data().values,
    ):
        np.testing.assert_allclose(figures(weighted), figures(repeated), atol=1e-6)


@at_length
@given(st.sampled_from([mix for mix in EVERY if not mix.is_possible and not mix.constraint]))
def test_an_impossible_mix_is_refused_with_its_reason(mix):
    mix = mix._replace(target_weight=False)
    if mix.is_possible:
        mix = mix._replace(covered=True)
    data = mixed.arguments(mix, "constant", 0, per_arm=96)
    with pytest.raises(itr.OptionError, match="needs .*target|cannot keep to|only choose between"):
        advise(mix, data)


def test_every_two_features_meet_in_the_calibration_study():
    def meetings(mixes):
        return {pair for mix in mixes for pair in combinations(enumerate(mix), 2)}

    assert meetings(mix for mix in DESIGNS if mix in set(POSSIBLE)) == meetings(POSSIBLE)
    for name, levels in FURTHER_LEVELS.items():
        assert {getattr(mix, name) for mix in DESIGNS} >= set(levels)
