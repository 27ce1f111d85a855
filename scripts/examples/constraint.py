"""Cap the weights and keep race out of the rule, and see what that changes."""

import pandas as pd

import transfer_itr as itr

data = itr.load_nsw_cps()
study = itr.Study(data.X, data.treatment, data.outcome, data.X_target)

capped = itr.EntropyBalancing(0.5, constraints=lambda w, X: [w <= 0.05])
without_race = itr.RampClassifier(constraints=lambda coef: [coef["black"] == 0, coef["hisp"] == 0])
learners = {
    "free": itr.TransferLearner(itr.EntropyBalancing(0.5)).fit(study),
    "constrained": itr.TransferLearner(capped, classifier=without_race).fit(study),
}
table = {
    name: {"largest weight": learner.weights_.max(), **learner.rule_.normalized()}
    for name, learner in learners.items()
}
print(pd.DataFrame(table).round(3))
itr.plot_weights(learners["constrained"]).savefig("constraint.png")
