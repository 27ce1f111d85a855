import math

import numpy as np
import pytest

import transfer_itr as itr
from evaluation.decision import Evidence, decide
from evaluation.estimate import Estimate
from evaluation.expected import ExpectedGain
from evaluation.rivals import Option, Rival
from evaluation.variance import ErrorTerms, Sampling
from itr_core.data.study import data_of

STUDY = data_of(itr.Study(np.zeros((4, 1)), [0, 1, 0, 1], [0.5, 1, 2, 3]))


def option(kind, value, error=0.0, rule="a rule", **more):
    terms = ErrorTerms(shrinkage=np.array([error]))
    estimate = Estimate(Sampling(STUDY, np.ones(4)), value, terms, None)
    return kind(
        name="", rule=rule, policy=None, scored_as=None, shares=None, estimate=estimate, **more
    )


@pytest.mark.parametrize(
    ("gain", "lottery", "p_value", "named", "kind", "kept"),
    [
        (2.1, False, math.nan, False, "personalize", True),
        (1.9, False, math.nan, False, "promising", True),
        (-0.1, False, math.nan, False, "one arm", False),
        (-0.1, False, math.nan, True, "one arm", True),
        (2.7, True, 0.5, False, "personalize", True),
        (2.1, True, 0.5, False, "promising", True),
        (1.0, True, 0.1, False, "promising", True),
        (1.0, True, 0.5, False, "one arm", True),
        (1.0, True, math.nan, False, "one arm", True),
    ],
)
def test_the_kind_and_the_rule_come_together(gain, lottery, p_value, named, kind, kept):
    best = option(Rival, 10, rule=None if lottery else "a rule", arm=1)
    rivals, learned = [option(Rival, 0, 0.5, arm=0), best], option(Option, 10 + gain, 1)
    found = decide(Evidence(learned, rivals, p_value, named))
    assert (found.kind, found.best, found.chosen) == (kind, best, learned if kept else best)
    assert found.gains[best].value == pytest.approx(gain * kept)


def weigh(held_out, expected, lead=9.0, constant=0.0, stakes=1.0, contrasts=1):
    rivals = [option(Rival, 0, 0.5, arm=0), option(Rival, 10, arm=1)]
    expectation = ExpectedGain(expected, lead, stakes, constant, contrasts=contrasts)
    return decide(
        Evidence(option(Option, 10 + held_out, 1), rivals, expected=expectation, resolution=1)
    )


@pytest.mark.parametrize(
    ("evidence", "kind", "near"),
    [
        ({"held_out": -0.5, "expected": 0.5}, "promising", None),
        ({"held_out": -1.2, "expected": 0.5}, "promising", "one arm"),
        ({"held_out": -2.0, "expected": 5.0}, "one arm", None),
        ({"held_out": 1.8, "expected": 9.0}, "promising", "personalize"),
        ({"held_out": 3.0, "expected": 0.0}, "personalize", None),
        ({"held_out": 1.0, "expected": 0.01}, "one arm", None),
        ({"held_out": 0.1, "expected": 0.2, "stakes": 20}, "one arm", None),
        ({"held_out": 1.0, "expected": 0.2, "constant": 0.8}, "promising", None),
        ({"held_out": 1.0, "expected": 0.2, "constant": 0.8, "lead": 0}, "one arm", None),
        # With three arms, odds of 1 to 4 are 13 to 12 under the prior for two; noise gives 0.47.
        ({"held_out": 1.0, "expected": 0.35, "constant": 0.2, "lead": 0}, "promising", None),
        (
            {"held_out": 1.0, "expected": 0.35, "constant": 0.2, "lead": 0, "contrasts": 2},
            "one arm",
            None,
        ),
    ],
)
def test_the_expected_gain_chooses_and_only_held_out_rows_prove(evidence, kind, near):
    found = weigh(**evidence)
    assert (found.kind, found.neighbour) == (kind, near)
    assert (found.chosen is found.evidence.learned) == (kind != "one arm")
