"""Reproduce the weighted rule of Wu and Yang's Table 1, from the NSW trial and the CPS survey."""

import pandas as pd

import transfer_itr as itr

data = itr.load_nsw_cps()
study = itr.Study(data.X, data.treatment, data.outcome, data.X_target)

weights = itr.EntropyBalancing(tolerance=1)
first_step = itr.RampClassifier(penalty=0, max_iter=1)
published = itr.TransferLearner(weights, classifier=first_step).fit(study)
converged = itr.TransferLearner(weights).fit(study)

rules = {
    "paper": [-1, 0.02, 0.05, 0.66, 0.36, 0.14, 0.28, -0.27, 0.15],
    "first step": published.rule_.normalized(),
    "converged": converged.rule_.normalized(),
}
print(pd.DataFrame(rules).T.round(2).to_string())
itr.plot_balance(published).savefig("lalonde.png")
