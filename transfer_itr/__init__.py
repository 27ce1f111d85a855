"""Reweight a randomized trial to a target population, and learn a readable treatment rule.

Every public name of ``balancing``, ``learners`` and ``evaluation`` is here too. Each is imported
on first use, so that importing this package, and ``transfer-itr --help``, stay quick.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from transfer_itr.shadows import check_not_hidden

if TYPE_CHECKING:
    from balancing import *  # noqa: F403
    from evaluation import *  # noqa: F403
    from itr_core.data.outcome import Outcome as Outcome
    from itr_core.data.study import Study as Study
    from learners import *  # noqa: F403
    from transfer_itr.analysis import analyze as analyze
    from transfer_itr.analysis import recommend as recommend
    from transfer_itr.report import plot_result as plot_result
    from transfer_itr.report import write_report as write_report
    from transfer_itr.result import Analysis as Analysis
    from transfer_itr.tables.read import read_table as read_table
    from transfer_itr.validation import Validation as Validation
    from transfer_itr.validation import validate as validate

__version__ = "0.3.0"

_EXPORTS = {
    "balancing": """BartWeights ConstraintError ConvergenceWarning EffectiveSizeWarning
        EntropyBalancing EstimatingEquationWeights InfeasibleBalanceError InputWarning KnownWeights
        LikelihoodWeights MaxWeight MinEffectiveSize OptionError OverlapWarning RankWarning
        ResamplingWarning SamplingModelError SolverFailedError SolverWarning TargetSummary
        TransferWarning UniformWeights Weighting""",
    "learners": """AdaptiveLearner AugmentedTransferLearner ExternalData Finder ImaiLearner
        Incomplete LinearRule NetBenefit PolicyTree RampClassifier RobustLearner Rule SmoothedRamp
        Survival TransferLearner load_effects load_rule""",
    "evaluation": """Scenario SelectedLearner bootstrap_rule budget_curve check_transfer
        plot_coverage cross_fit_value estimate_value
        load_nsw_cps matched_evaluation plot_balance plot_overlap plot_selection plot_stability
        plot_study plot_tolerance_path plot_weights run_study select_method stress_scenarios
        ValueEstimate Verdict""",
    "itr_core.data.outcome": "Outcome",
    "itr_core.data.study": "Study",
    "transfer_itr.analysis": "analyze recommend",
    "transfer_itr.report": "plot_result write_report",
    "transfer_itr.result": "Analysis",
    "transfer_itr.tables.read": "read_table",
    "transfer_itr.validation": "Validation validate",
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names.split()}

if not TYPE_CHECKING:  # A type checker goes by the imports above, and so notices a misspelt name.
    __all__ = sorted(_HOME)

    def __getattr__(name: str) -> Any:
        if name not in _HOME:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        check_not_hidden(_HOME[name])
        globals()[name] = found = getattr(import_module(_HOME[name]), name)
        return found

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
