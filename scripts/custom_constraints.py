"""Swap solvers, constraints and penalties on NSW/CPS, and compare the rules that result."""

import warnings

import pandas as pd

import transfer_itr as itr
from transfer_itr import EntropyBalancing, RampClassifier, TransferLearner


def with_solver(name: str) -> TransferLearner:
    """Use one solver for both the weights and the rule."""
    return TransferLearner(EntropyBalancing(solver=name), classifier=RampClassifier(solver=name))


LEARNERS = {
    **{f"solver {name}": with_solver(name) for name in ("CLARABEL", "ECOS", "SCS", "newton")},
    "weights at most 0.05": TransferLearner(EntropyBalancing(constraints=lambda w, X: [w <= 0.05])),
    "sparse rule": TransferLearner(classifier=RampClassifier(0.03, regularizer="lasso")),
    "rule without race": TransferLearner(
        classifier=RampClassifier(constraints=lambda coef: [coef["black"] == 0, coef["hisp"] == 0])
    ),
    "budget of 20%": TransferLearner(budget=0.2),
}


def main() -> None:
    """Print one row per learner."""
    # Every fit would repeat these; the table has the effective size, and the note the overlap.
    warnings.simplefilter("ignore", itr.OverlapWarning)
    warnings.simplefilter("ignore", itr.EffectiveSizeWarning)
    data = itr.load_nsw_cps()
    rows = {}
    for name, learner in LEARNERS.items():
        learner.fit(data.X, data.treatment, data.outcome, data.X_target)
        rows[name] = {
            "tolerance": learner.weighting_.tolerance_,
            "eff. size": learner.weighting_.effective_sample_size_,
            "max weight": learner.weights_.max(),
            "0-1 risk": learner.classifier_.risk_,
            "treated": learner.treated_share_,
            **learner.rule_.normalized(),
        }
    print(pd.DataFrame(rows).T.to_string(float_format=lambda v: f"{v:.3f}" if v else "0"))
    outside = learner.weighting_.outside_share_
    print(
        "\nCoefficients are divided by |intercept|. The risk is on the training rows, under that "
        f"row's weights.\n{outside:.1%} of CPS is outside NSW's range, where rules extrapolate."
    )


if __name__ == "__main__":
    main()
