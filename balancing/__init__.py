"""Two samples in, transfer weights out."""

from balancing.bart import BartWeights
from balancing.constraints import MaxWeight, MinEffectiveSize
from balancing.entropy import EntropyBalancing
from balancing.errors import (
    ConstraintError,
    ConvergenceWarning,
    EffectiveSizeWarning,
    InfeasibleBalanceError,
    InputWarning,
    OptionError,
    OverlapWarning,
    RankWarning,
    ResamplingWarning,
    SamplingModelError,
    SolverFailedError,
    SolverWarning,
    TransferWarning,
)
from balancing.sampling import EstimatingEquationWeights, LikelihoodWeights
from balancing.target import TargetSummary
from balancing.weighting import KnownWeights, UniformWeights

__all__ = [
    "BartWeights",
    "ConstraintError",
    "ConvergenceWarning",
    "EffectiveSizeWarning",
    "EntropyBalancing",
    "EstimatingEquationWeights",
    "InfeasibleBalanceError",
    "InputWarning",
    "KnownWeights",
    "LikelihoodWeights",
    "MaxWeight",
    "MinEffectiveSize",
    "OptionError",
    "OverlapWarning",
    "RankWarning",
    "ResamplingWarning",
    "SamplingModelError",
    "SolverFailedError",
    "SolverWarning",
    "TargetSummary",
    "TransferWarning",
    "UniformWeights",
]
