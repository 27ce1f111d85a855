"""Choose whom to treat when there is enough of the treatment for 30% of people."""

import numpy as np
import pandas as pd

import transfer_itr as itr

# A simulated trial, in which everyone benefits and the old benefit most.
rng = np.random.default_rng(0)
X = pd.DataFrame({"age": rng.integers(30, 90, 1500), "weight": rng.normal(75, 12, 1500)})
arm = rng.integers(2, size=1500)
outcome = rng.normal(arm * (X["age"] - 30) / 40)

result = itr.recommend(
    itr.Study(X, arm, outcome), learner=itr.AdaptiveLearner(budget=0.3), n_resamples=0
)
print(result.verdict, result.rule, sep="\n\n")
itr.plot_result(result, "budget").savefig("budget.png")
