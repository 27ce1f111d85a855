"""Weights and a trial in, a treatment rule out."""

from learners.augmented import AugmentedTransferLearner
from learners.classifier import RampClassifier
from learners.imai import ImaiLearner
from learners.losses import SmoothedRamp
from learners.robust import RobustLearner
from learners.rule import LinearRule
from learners.transfer import TransferLearner

__all__ = [
    "AugmentedTransferLearner",
    "ImaiLearner",
    "LinearRule",
    "RampClassifier",
    "RobustLearner",
    "SmoothedRamp",
    "TransferLearner",
]
