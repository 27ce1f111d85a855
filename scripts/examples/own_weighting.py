"""A weighting of your own: the odds of being in the target, from a logistic regression."""

from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

import transfer_itr as itr


class OddsWeights(BaseEstimator):
    """Weights P(target | X) / P(trial | X). A smaller ``C`` shrinks them towards equal."""

    def __init__(self, C: float = 1.0):
        self.C = C

    def fit(self, X: pd.DataFrame, X_target: pd.DataFrame) -> Self:
        """Set ``weights_``, one per trial row and on any scale."""
        both = scale(pd.get_dummies(pd.concat([X, X_target]), dtype=float))
        in_target = np.arange(len(both)) >= len(X)
        model = LogisticRegression(C=self.C, solver="newton-cholesky", tol=1e-8)
        self.weights_ = np.exp(model.fit(both, in_target).decision_function(both[~in_target]))
        return self


if __name__ == "__main__":
    data = itr.load_nsw_cps()
    study = itr.Study(data.X, data.treatment, data.outcome, data.X_target)
    for C in 0.001, 1.0:
        learner = itr.TransferLearner(OddsWeights(C)).fit(study)
        size, married = 1 / np.sum(learner.weights_**2), learner.weights_ @ data.X["marr"]
        print(f"C = {C}: effective sample size {size:.1f}, share married {married:.2f}")
    print(f"Share married in the target: {data.X_target['marr'].mean():.2f}")
