"""A study in, a treatment rule out."""

from learners.adaptive import AdaptiveLearner
from learners.augmented import AugmentedTransferLearner
from learners.baselines.imai import ImaiLearner
from learners.baselines.robust import RobustLearner
from learners.effects.personal import load_effects
from learners.external.data import ExternalData
from learners.ramp.classifier import RampClassifier
from learners.ramp.losses import SmoothedRamp
from learners.rules.base import Rule
from learners.rules.finder import Finder
from learners.rules.linear import LinearRule
from learners.rules.loading import load_rule
from learners.scores.incomplete import Incomplete
from learners.scores.net import NetBenefit
from learners.scores.survival import Survival
from learners.transfer import TransferLearner
from learners.tree.finder import PolicyTree

__all__ = [
    "AdaptiveLearner",
    "AugmentedTransferLearner",
    "ExternalData",
    "Finder",
    "ImaiLearner",
    "Incomplete",
    "LinearRule",
    "NetBenefit",
    "PolicyTree",
    "RampClassifier",
    "RobustLearner",
    "Rule",
    "SmoothedRamp",
    "Survival",
    "TransferLearner",
    "load_effects",
    "load_rule",
]
