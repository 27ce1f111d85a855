"""A methods paragraph, written from what was really done, and its references."""

from __future__ import annotations

import re
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any, NamedTuple

import pandas as pd

from balancing.entropy import EntropyBalancing
from balancing.sampling import EstimatingEquationWeights, LikelihoodWeights
from balancing.weighting import UniformWeights
from evaluation.external import methods_sentence
from evaluation.grouping import RISK
from itr_core.display import decimal, joined
from learners.adaptive import AdaptiveLearner
from learners.finding import adapted
from transfer_itr.findings import Findings, SharedWords
from transfer_itr.result import Analysis

_REFERENCES = {
    "transfer": "Wu L, Yang S. Transfer learning of individualized treatment rules from "
    "experimental to real-world data. arXiv:2108.08415.",
    "entropy": "Hainmueller J. Entropy balancing for causal effects: a multivariate reweighting "
    "method to produce balanced samples in observational studies. Polit Anal 2012;20:25-46.",
    "dispersion": "Wang Y, Zubizarreta JR. Minimal dispersion approximately balancing weights: "
    "asymptotic properties and practical considerations. Biometrika 2020;107:93-105.",
    "aipw": "Robins JM, Rotnitzky A, Zhao LP. Estimation of regression coefficients when some "
    "regressors are not always observed. J Am Stat Assoc 1994;89:846-866.",
    "censoring": "Rubin D, van der Laan MJ. A doubly robust censoring unbiased transformation. "
    "Int J Biostat 2007;3(1).",
    "competing": "Aalen OO, Johansen S. An empirical transition matrix for non-homogeneous Markov "
    "chains based on censored observations. Scand J Stat 1978;5:141-150.",
    "dropout": "Bang H, Robins JM. Doubly robust estimation in missing data and causal inference "
    "models. Biometrics 2005;61:962-973.",
    "prognostic": "Schuler A, Walsh D, Hall D, Walsh J, Fisher C. Increasing the efficiency of "
    "randomized trial estimates via linear adjustment for a prognostic score. Int J Biostat "
    "2022;18:329-356.",
    "trimming": "Stürmer T, Rothman KJ, Avorn J, Glynn RJ. Treatment effects in the presence of "
    "unmeasured confounding: dealing with observations in the tails of the propensity score "
    "distribution. Am J Epidemiol 2010;172:843-854.",
    "cross-fitting": "Chernozhukov V, et al. Double/debiased machine learning for treatment and "
    "structural parameters. Econom J 2018;21:C1-C68.",
    "path": "Kent DM, Paulus JK, van Klaveren D, et al. The Predictive Approaches to Treatment "
    "effect Heterogeneity (PATH) statement. Ann Intern Med 2020;172:35-45.",
    "welch": "Welch BL. On the comparison of several mean values: an alternative approach. "
    "Biometrika 1951;38:330-336.",
    "holm": "Holm S. A simple sequentially rejective multiple test procedure. Scand J Stat "
    "1979;6:65-70.",
    "needed": "Altman DG. Confidence intervals for the number needed to treat. BMJ "
    "1998;317:1309-1312.",
    "cvxpy": "Diamond S, Boyd S. CVXPY: a Python-embedded modeling language for convex "
    "optimization. J Mach Learn Res 2016;17(83):1-5.",
}
_MOST_NAMES = 20


class MethodsParagraph(NamedTuple):
    """The paragraph, which cites the references by their numbers."""

    text: str
    references: list[str]


def methods_of(found: Findings, words: SharedWords) -> MethodsParagraph:
    """Describe an analysis or a validation."""
    writer = _Writer(found, words)
    rule = writer.learning(found) if isinstance(found, Analysis) else writer.validating()
    sentences = [*writer.data(), *writer.transfer(), *writer.estimation(), *rule]
    sentences.append(f"The software was transfer-itr {version('transfer-itr')}.")
    return MethodsParagraph(" ".join(sentences), [_REFERENCES[key] for key in writer.cited])


class _Writer:
    def __init__(self, found: Findings, words: SharedWords):
        self._found, self._words, self._study = found, words, found.study_data
        self.cited: list[str] = []

    def _cite(self, *keys: str) -> str:
        self.cited += [key for key in keys if key not in self.cited]
        return f"[{', '.join(str(self.cited.index(key) + 1) for key in keys)}]"

    def data(self) -> Iterator[str]:
        study, names = self._study, self._study.trial.encoding.sources
        covariates = joined(names) if len(names) <= _MOST_NAMES else f"{len(names)} covariates"
        yield (
            f"We analysed {len(study):,} rows of a randomized trial of {joined(study.arm_names)}, "
            f"by the arm that each row records, and adjusted for {covariates}."
        )
        yield f"The goal was {self._words.goal()}."
        flow = self._found.flow
        if lost := flow.loc[flow["step"].str.startswith("Left out: a missing"), "rows"].sum():
            yield f"We left out {lost:,} row(s) with a missing value."
        if any(sample.gaps for sample in (study.trial, study.target) if sample is not None):
            yield (
                "A missing number was filled with the trial's median, and a missing category with "
                "its commonest level. For a covariate with gaps in the trial itself, being missing "
                "was instead a level, or had an indicator, of its own."
            )
        for sentence, keys in study.measured.methods:
            yield f"{sentence} {self._cite(*keys)}." if keys else f"{sentence}."
        if study.prognostic is not None:
            yield (
                f"We also adjusted for {joined(study.prognostic.encoding.sources)}, which played "
                "no part in the rule or in the weights."
            )
        if study.external is not None:
            yield f"{methods_sentence(study)} {self._cite('prognostic')}."
        if study.design.pooled is not None:
            yield (
                "Strata that lacked an arm were pooled into one, of "
                f"{(study.design.pooled >= 0).sum():,} rows."
            )

    def transfer(self) -> Iterator[str]:
        study, weighting = self._study, self._found.scoring
        if study.own_target:
            yield "The trial was its own target population."
        elif study.target is None:
            yield "The target population was known by its summary figures, which we took as exact."
        else:
            survey = ", with their survey weights" * bool(study.keywords())
            yield f"The target population was represented by {study.n_target:,} rows{survey}."
        if study.region is not None:
            yield (
                f"These were the {study.covered_share:.0%} of the whole target who lay inside the "
                "trial's range, and whose odds of being in the trial exceeded those of its least "
                f"typical {study.region.quantile:.1%} {self._cite('trimming')}."
            )
        if weighting is None or study.own_target:
            return
        if isinstance(weighting, UniformWeights):
            yield "The trial was not weighted to it."
            return
        yield (
            f"The trial was carried to it {self._cite('transfer')} by {self._weights(weighting)}, "
            f"which left an effective sample of {weighting.effective_sample_size_:,.0f}. This "
            "assumes that the covariates explain how the effect differs between the populations."
        )

    def _weights(self, weighting: Any) -> str:
        if isinstance(weighting, LikelihoodWeights | EstimatingEquationWeights):
            fit = (
                "likelihood" if isinstance(weighting, LikelihoodWeights) else "estimating equations"
            )
            return f"the inverse of a logistic model of being in the trial, fitted by {fit}"
        if not isinstance(weighting, EntropyBalancing):
            return f"weights from {type(weighting).__name__}"
        entropy = weighting.dispersion == "entropy"
        cited = self._cite("entropy", "dispersion") if entropy else self._cite("dispersion")
        most = pd.Series(weighting.tolerance_).max()
        balance = f"to within {decimal(most, 2)} standard deviations" if most else "exactly"
        return (
            f"{'entropy' if entropy else 'minimal-dispersion'} weights {cited} that balanced "
            f"{len(weighting.balance_)} terms {balance}"
        )

    def estimation(self) -> Iterator[str]:
        study, design = self._study, self._study.design
        model = "logistic" if study.measured.is_risk else "linear"
        yield (
            "Adjusted means and effects were estimated by augmented inverse-probability weighting "
            f"(AIPW) {self._cite('aipw')}, with a ridge-penalized {model} model of the outcome."
        )
        if self._found.allocation is not None:
            yield f"They used the {self._found.allocation.words}."
        parts = ["the trial's sampling weights"] * (study.trial_weight is not None)
        if design.probability is not None:
            known = "the known probabilities of the arms"
            parts.append("the allocation within strata" if design.estimated else known)
        parts += [f"{design.n_clusters:,} clusters"] * bool(design.n_clusters)
        parts += ["the target's sampling error"] * bool(study.n_target and not study.own_target)
        allowing = f", and allow for {joined(parts)}" if parts else ""
        yield f"The 95% intervals come from influence functions{allowing}."
        if study.measured.is_share:
            yield (
                "Risk ratios and odds ratios have intervals by the delta method on the log scale "
                "or, with few events, from the arms' exact ones. The number needed to treat "
                f"inverts the risk difference {self._cite('needed')}."
            )

    def learning(self, analysis: Analysis) -> Iterator[str]:
        learner = analysis.learner
        if analysis.selection is not None:
            count, splits = len(analysis.selection.table), len(analysis.selection.values)
            yield f"Of {count} methods, {splits} random halvings chose {analysis.method}."
        if isinstance(learner, AdaptiveLearner):
            source = (
                "a Bayesian average of models of the effect, with baseline risk among the possible "
                f"modifiers {self._cite('path')}"
            )
        else:
            source = f"the estimated rewards of {type(learner).__name__} {self._cite('transfer')}"
        if learner.rule_.used:
            only = learner.rule_covariates
            using = f", using only {joined([str(name) for name in only])}" if only else ""
            how = adapted(learner.classifier_).method_words(self._cite)
            yield f"A rule was fitted to {source}{using}, {how}."
        else:
            yield f"No rule that varies by person was found worthwhile under {source}."
        if analysis.rule is not learner.rule_ and learner.rule_.used:
            yield "The rule that is reported is the best simple policy that was allowed."
        if analysis.value is not None:
            cited = f" {self._cite('cross-fitting')}" * ("cross-fitted" in analysis.value.method)
            method = re.sub(r"\w+ AIPW", "AIPW", analysis.value.method)  # The form is our own term.
            yield f"The value of the reported rule was estimated by {method}{cited}."
            yield (
                "Personalizing counted as shown only if the rule's held-out gain over every simple "
                "policy had an interval above zero."
            )
        if analysis.stability is not None:
            yield f"Stability was measured in {len(analysis.stability.coefficients)} resamples."
        if analysis.benefit is not None:
            yield from self._subgroups(analysis)

    def _subgroups(self, analysis: Analysis) -> Iterator[str]:
        tests = analysis.interactions
        named = list(tests.loc[tests["specified"].astype(bool), "covariate"].unique())
        yield (
            f"Subgroups by {joined(named)} were specified in advance; any others were exploratory."
            if named
            else "All subgroups were exploratory."
        )
        if tests["covariate"].str.endswith(RISK).any():
            yield (
                "Baseline risk was predicted from the covariates, for each trial row by a model "
                f"fitted without it {self._cite('path')}."
            )
        yield (
            "Interactions were tested on the scale of the difference, by Wald tests with Welch's "
            f"correction {self._cite('welch')}, and adjusted for their number by Holm's method "
            f"{self._cite('holm')}."
        )

    def validating(self) -> Iterator[str]:
        rivals = self._found.comparisons
        if rivals is not None and len(rivals):
            yield (
                f"The rule was applied unchanged, and compared with {joined(list(rivals.index))}. "
                "It counted as confirmed if its gain over each had an interval above zero, and as "
                "refuted if one lay below zero after Bonferroni's correction."
            )
