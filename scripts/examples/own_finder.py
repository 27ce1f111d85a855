"""A finder of your own: the best rule that makes one cut in one numeric covariate."""

from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

import transfer_itr as itr


class BestCut(BaseEstimator):
    """Treat on one side of a cut, or else treat everyone or no one. For two arms."""

    def fit_rewards(self, X: pd.DataFrame, rewards: NDArray) -> Self:
        """Set ``rule_`` to the rule whose picks from ``rewards`` have the highest sum."""
        control, treated = rewards.T
        benefit = pd.Series(treated - control, X.index)
        numeric = X.select_dtypes("number")
        everyone = benefit.sum()
        best = max(everyone, 0)
        self.rule_ = itr.LinearRule(1 if everyone > 0 else -1, {numeric.columns[0]: 0})
        for name, column in numeric.items():
            up_to = benefit.groupby(column).sum().cumsum()  # The gain of treating up to each value.
            cuts = (up_to.index[:-1] + up_to.index[1:]) / 2
            below = up_to.to_numpy()[:-1]
            for sign, gains in (-1, below), (1, everyone - below):
                if gains.max(initial=-np.inf) > best:
                    best = gains.max()
                    self.rule_ = itr.LinearRule(-sign * cuts[gains.argmax()], {str(name): sign})
        return self


if __name__ == "__main__":
    data = itr.load_nsw_cps()
    study = itr.Study(data.X, data.treatment, data.outcome, data.X_target).covered()
    learner = itr.TransferLearner(classifier=BestCut())
    print(learner.fit(study).rule_)
    print(itr.cross_fit_value(learner, study).gains.round(2))
