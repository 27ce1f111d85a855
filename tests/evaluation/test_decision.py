import math

import numpy as np
import pytest

import transfer_itr as itr
from evaluation.decision import Evidence, decide
from evaluation.estimate import Estimate
from evaluation.rivals import Option, Rival
from evaluation.variance import Sampling, Terms

STUDY = itr.Study(np.zeros((4, 1)), [0, 1, 0, 1], [0.5, 1, 2, 3])


def option(kind, value, error=0.0, rule="a rule", **more):
    terms = Terms(shrinkage=np.array([error]))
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
