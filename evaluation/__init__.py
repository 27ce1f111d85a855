"""A rule or a learner in, evidence out."""

from evaluation.crossfit import cross_fit_value
from evaluation.datasets import load_nsw_cps
from evaluation.generator import Scenario
from evaluation.matched import matched_evaluation
from evaluation.selection import SelectedLearner, select_method
from evaluation.stability import bootstrap_rule
from evaluation.value import estimate_value

__all__ = ["cross_fit_value","load_nsw_cps","Scenario","matched_evaluation","SelectedLearner","select_method","bootstrap_rule","estimate_value"]
