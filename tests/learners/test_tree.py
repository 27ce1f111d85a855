import itertools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import transfer_itr as itr


def problem(seed, arms, n=24, values=3):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.integers(values, size=n) * 1.5, "b": rng.choice(list("uvw"), n)})
    return X, rng.normal(size=(n, arms))


def every_tree(X, arms, depth, least):
    """List each tree as its rows' arms and its number of splits, by plain recursion."""
    answers = [X["a"].to_numpy() <= cut for cut in np.unique(X["a"])[:-1]]
    answers += [X["b"].to_numpy() == level for level in np.unique(X["b"])]

    def grow(rows, depth):
        if rows.mean() < least - 1e-12:
            return {}
        trees = {tuple(arm * rows): 0 for arm in range(arms)}
        for yes in answers if depth else ():
            sides = (grow(rows & side, depth - 1).items() for side in (yes, ~yes))
            for (left, k), (right, m) in itertools.product(*sides):
                both = tuple(np.add(left, right))
                trees[both] = min(trees.get(both, np.inf), k + m + 1)
        return trees

    trees = grow(np.ones(len(X), dtype=bool), depth)
    return np.array(list(trees)), np.array(list(trees.values()))


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    size=st.sampled_from([(0, 2), (1, 3), (2, 2), (2, 3), (3, 2)]),
    least=st.sampled_from([0, 0.1, 0.25]),
    penalty=st.sampled_from([0, 0.5, 2]),
    budget=st.sampled_from([None, 0, 0.2, 0.5]),
)
def test_it_matches_brute_force_or_bounds_its_gap(seed, size, least, penalty, budget):
    (depth, arms), options = size, {"min_share": least, "leaf_price": penalty, "budget": budget}
    X, rewards = problem(seed, arms)
    trees, splits = every_tree(X, arms, depth, least)
    values = rewards[np.arange(len(X)), trees].sum(axis=1) - penalty * splits
    best = values[(trees > 0).mean(axis=1) <= (1 if budget is None else budget)].max()
    found = itr.PolicyTree(depth, **options).fit_rewards(X, rewards)
    chosen = found.predict(X)
    assert found.value_ == pytest.approx(rewards[np.arange(len(X)), chosen].sum())
    net = found.value_ - penalty * (found.rule_.n_leaves - 1)
    assert net - 1e-7 <= best <= net + found.gap_ + 1e-7
    assert budget is None or (chosen > 0).mean() <= budget
    assert found.gap_ == 0 or (depth > 2 and budget is not None)


def test_depth_four_finds_a_parity_that_no_greedy_split_sees():
    X = np.array(list(itertools.product([0, 1], repeat=5)))
    odd = X[:, :4].sum(axis=1) % 2
    found = itr.PolicyTree(4).fit_rewards(X, np.eye(2)[odd])
    assert (found.value_, found.rule_.used) == (32, ["x0", "x1", "x2", "x3"])


@given(st.lists(st.floats(-1e9, 1e9, allow_subnormal=False), min_size=2, max_size=8, unique=True))
def test_few_values_are_cut_between_every_two(values):
    values = np.sort(values)
    cuts = itr.PolicyTree(1, 8).fit_rewards(values[:, None], np.ones((len(values), 2))).cuts_["x0"]
    assert np.all((values[:-1] <= cuts) & (cuts < values[1:]))


def test_many_values_are_cut_at_round_numbers_near_their_quantiles():
    X = pd.DataFrame({"income": np.random.default_rng(0).uniform(0, 80_000, 4000)})
    assert itr.PolicyTree(1, 8).fit_rewards(X, np.ones((4000, 2))).cuts_["income"] == [
        10_000 * k for k in range(1, 8)
    ]


@pytest.mark.parametrize("count", [5, 20])
def test_levels_split_in_groups(count):
    X = pd.DataFrame({"site": [f"s{k:02}" for k in range(count)] * 3})
    good = X["site"].isin(["s01", "s03"]).astype(int)
    rule = itr.PolicyTree(1).fit_rewards(X, np.eye(2)[good]).rule_
    assert str(rule) == "if site is s01 or s03:\n    give treatment\nelse:\n    give control"


def test_too_large_a_search_is_refused_before_any_work():
    X = np.random.default_rng(0).normal(size=(400, 20))
    learner = itr.TransferLearner(itr.EntropyBalancing(0), classifier=itr.PolicyTree(5))
    with pytest.raises(ValueError, match="too large a search. Reduce depth"):
        learner.fit(X, np.arange(400) % 2, X[:, 0] + 1, X + 50)


@pytest.mark.parametrize(
    "kind", [itr.AdaptiveLearner, itr.TransferLearner, itr.AugmentedTransferLearner]
)
def test_shares_are_counted_on_the_target(study, kind):
    learner = kind(classifier=itr.PolicyTree(min_share=0.15), budget=0.3).fit(*study)
    assert 0.15 <= learner.predict(study[3]).mean() <= 0.3
    leaves = learner.rule_.leaves(learner.rule_.read(study[3]))
    assert min(rows.mean() for _, rows in leaves) >= 0.15


def test_the_adaptive_learner_keeps_only_the_splits_that_the_data_support(study):
    X, arm, _, target = study
    noise, learner = np.random.default_rng(0).normal(size=len(X)), itr.AdaptiveLearner
    learner = learner(classifier=itr.PolicyTree())
    assert learner.fit(X, arm, noise + arm, target).rule_.n_leaves == 1
    step = np.where(X["age"] > 50, 2, -2)
    assert learner.fit(X, arm, noise + arm * step, target).covariates_ == ["age"]


def test_a_tree_is_saved_valued_and_resampled(study, tmp_path):
    X, arm, y, target = study
    labels = np.where(np.arange(len(X)) % 3, np.array(["none", "pill"])[arm], "diet")
    data = itr.Study(
        X.assign(age=X["age"].mask(X.index % 9 == 0)), labels, y, target, missing="fill"
    )
    learner = itr.TransferLearner(classifier=itr.PolicyTree(bins=8)).fit(data)
    learner.rule_.save(path := tmp_path / "rule.json")
    rule = itr.load_rule(path)
    assert str(rule) == str(learner.rule_)
    assert list(rule.predict(data.X)) == list(learner.predict(data.X))
    assert itr.estimate_value(rule, data).value == itr.estimate_value(learner, data).value
    stability = itr.bootstrap_rule(learner, data, n_resamples=6)
    assert stability.usage["age"] > 0.5 and 0.3 < stability.agreement.mean() < 1

    document = json.loads(path.read_text())
    document["tree"]["yes"] = {"arm": 3}
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="names 3, which is not an arm's position"):
        itr.load_rule(path)
