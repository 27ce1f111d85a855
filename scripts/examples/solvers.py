"""Solve the same weighting program and the same rule with four solvers."""

import pandas as pd

import transfer_itr as itr

data = itr.load_nsw_cps()
study = itr.Study(data.X, data.treatment, data.outcome, data.X_target)

rows = {}
for solver in "CLARABEL", "ECOS", "SCS", "newton":
    weighting = itr.EntropyBalancing(tolerance=0.5, solver=solver)
    learner = itr.TransferLearner(weighting, classifier=itr.RampClassifier(solver=solver))
    learner.fit(study)
    rows[solver] = {
        "effective sample size": learner.weighting_.effective_sample_size_,
        "largest weight": learner.weights_.max(),
        "0-1 risk": learner.classifier_.risk_,
        "share of CPS treated": learner.treated_share_,
    }
print(pd.DataFrame(rows).round(3))
itr.plot_weights(learner).savefig("solvers.png")
