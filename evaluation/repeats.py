"""Repeated cross-fitting, so that no one split of the trial decides a verdict."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from evaluation.policy import Policy
from evaluation.scoring import Scorer
from itr_core.data.study_data import StudyData

_ROUNDS = (2, 5, 9, 15)
# A split's time goes with rows * (features + 40). The splits of one trial get this much in all.
_WORK = 1.5e6


def repeated(
    split: Callable[[], tuple[Scorer, Policy]], study: StudyData
) -> Iterator[tuple[int, Scorer, Policy]]:
    """Yield the number of splits so far and their average, with more splits each time.

    ``split`` cross-fits on new folds at each call. A large trial gets fewer.
    """
    most = max(int(_WORK / (len(study) * (len(study.trial.encoding.features) + 40))), _ROUNDS[0])
    found: list[tuple[Scorer, Policy]] = []
    for count in sorted({min(count, most) for count in _ROUNDS}):
        found += [split() for _ in range(count - len(found))]
        scorers, policies = zip(*found, strict=True)
        yield count, _mean_scorer(scorers), _mean_policy(policies)


def _mean_scorer(scorers: Sequence[Scorer]) -> Scorer:
    """Average the predictions; none of a row's has seen that row."""
    first = scorers[0]
    fitted = np.mean([each.outcome.fitted for each in scorers], axis=0)
    predicted = [each.predicted for each in scorers if each.predicted is not None]
    return replace(
        first,
        outcome=replace(first.outcome, fitted=fitted),
        predicted=np.mean(predicted, axis=0) if predicted else None,
    )


def _mean_policy(policies: Sequence[Policy]) -> Policy:
    """Average the decisions.

    Of all the pairs of a split's rules and a split's outcome models, only those from the same split
    were fitted on the same rows, so the ``pairing`` shrinks by their share.
    """
    if policies[0].final is None:  # A fixed rule is the same in every split.
        return policies[0]
    return Policy(
        np.mean([each.trial for each in policies], axis=0),
        np.mean([each.target for each in policies], axis=0),
        sum(each.pairing for each in policies) / len(policies) ** 2,
        policies[0].final,
        splits=tuple(policies),
    )
