"""Weights and a trial in, a treatment rule out."""

from learners.classifier import RampClassifier
from learners.losses import SmoothedRamp
from learners.rule import LinearRule
from learners.transfer import TransferLearner

__all__ = ["LinearRule", "RampClassifier", "SmoothedRamp", "TransferLearner"]
