"""Weighted least squares and statsmodels GLMs, on a design that may be rank deficient."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from itr_core.checks import Array
from itr_core.data.covariates import Encoding
from itr_core.errors import InputWarning, warn
from itr_core.linalg import weighted_covariance
from itr_core.quiet import ignoring

# A direction with less weighted variance than this, in units of the trial's own, is not
# estimable: it rests on rows whose weights are a solver's rounding.
_NEGLIGIBLE = 1e-8


_SAFER = "Use the family's log or logit link, as in Gamma(links.Log()), or outcome_model='ridge'."


def outside_domain(family: Any, values: Array) -> Array:
    """Mark the outcomes or means that a statsmodels family cannot take."""
    kinds = {kind.__name__ for kind in type(family).__mro__}
    if "Binomial" in kinds:
        return (values < 0) | (values > 1)
    if kinds & {"Gamma", "InverseGaussian"}:
        return values <= 0
    return (values < 0) & bool(kinds & {"Poisson", "NegativeBinomial", "Tweedie"})


@dataclass(frozen=True)
class WeightedModel:
    """A linear or generalized linear model, in the directions that its rows determine.

    Other directions get no slope, which is the smallest solution in standardized units and so
    does not depend on the order or the units of the columns.
    """

    center: Array
    basis: Array
    params: Array
    family: Any
    converged: bool
    undetermined: list[str]

    def coordinates(self, design: Array) -> Array:
        """Return an intercept and the design in the model's own basis."""
        return _coordinates(design, self.center, self.basis)

    def predict(self, design: Array) -> Array:
        """Return the fitted mean."""
        slopes = self.basis @ self.params[1:]
        linear = design @ slopes + (self.params[0] - self.center @ slopes)
        if self.family is None:
            return linear
        with np.errstate(over="ignore"):  # A logistic mean is then 0; any other is caught below.
            mean = self.family.link.inverse(linear)
        if not np.isfinite(mean).all():
            raise ValueError(
                f"The {type(self.family).__name__} model predicts an infinite mean for some rows. "
                "Use fewer covariates, or another family."
            )
        if (outside := outside_domain(self.family, mean)).any():
            raise ValueError(
                f"The {type(self.family).__name__} model predicts means that the family cannot "
                "have, such as "
                f"{mean[outside][0]:.3g}, for {outside.sum()} row(s). " + _SAFER
            )
        return mean

    def derivative(self, design: Array) -> Array:
        """Return the derivative of the fitted mean in the linear predictor."""
        if self.family is None:
            return np.ones(len(design))
        # Past this size the derivative is 0 to rounding, but its formula overflows.
        linear, link = self.coordinates(design) @ self.params, self.family.link
        bounded = type(self.family).__name__ == "Binomial"
        return link.inverse_deriv(linear.clip(-300, 300) if bounded else linear)

    def sensitivity(self, design: Array, weights: Array, gradient: Array) -> tuple[Array, Array]:
        """Return how much each fitted row's response moves a statistic, and its leverage.

        ``gradient`` is the statistic's derivative in the model's parameters.
        """
        rows, slope = self.coordinates(design), self.derivative(design)
        variance = 1.0 if self.family is None else self.family.variance(self.predict(design))
        score_weight = weights * slope / variance
        solved = rows @ np.linalg.pinv(
            rows.T @ (rows * (score_weight * slope)[:, None]), hermitian=True
        )
        return score_weight * (solved @ gradient), score_weight * slope * np.sum(
            solved * rows, axis=1
        )


def fit_weighted(
    design: Array, response: Array, weights: Array, scale: Array, encoding: Encoding, family: Any
) -> WeightedModel:
    """Fit by weighted least squares, or as a GLM if a ``family`` is given."""
    weights = weights / weights.sum()
    center = weights @ design
    covariance = weighted_covariance(design, weights, center) / np.outer(scale, scale)
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > _NEGLIGIBLE
    basis = directions[:, kept] / np.sqrt(variances[kept]) / scale[:, None]
    params, converged = _fit(_coordinates(design, center, basis), response, weights, family)
    names = [] if kept.all() else _undetermined(covariance, scale, encoding)
    return WeightedModel(center, basis, params, family, converged, names)


def _coordinates(design: Array, center: Array, basis: Array) -> Array:
    rows = np.ones((len(design), basis.shape[1] + 1), order="F")
    rows[:, 1:] = design @ basis
    rows[:, 1:] -= center @ basis
    return rows


def _fit(rows: Array, response: Array, weights: Array, family: Any) -> tuple[Array, bool]:
    weights = weights * len(weights)
    if family is None:  # statsmodels would take longer to import than most fits do to run.
        root = np.sqrt(weights)
        return np.linalg.pinv(root[:, None] * rows) @ (root * response), True
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.tools import sm_exceptions as sm

    used = weights > 0
    name, link = type(family).__name__, type(family.link).__name__
    if not isinstance(family.link, tuple(family.safe_links)):
        warn(
            f"The {link} link does not keep the {name} family's means inside its domain, so they "
            "may "
            "be wild away from the trial's rows. " + _SAFER,
            InputWarning,
        )
    # Convergence, separation, rank and the domain are each checked here, and reported by name.
    checked = (
        sm.ConvergenceWarning,
        sm.PerfectSeparationWarning,
        sm.SingularMatrixWarning,
        sm.DomainWarning,
    )
    with ignoring(*checked, RuntimeWarning), np.errstate(all="ignore"):
        fit = GLM(response[used], rows[used], family=family, var_weights=weights[used]).fit()
    if not np.isfinite(fit.params).all():
        raise ValueError(f"The {type(family).__name__} model diverged. Choose another family.")
    # Under separation the deviance settles, but the parameters are still moving.
    last_move = np.abs(fit.fit_history["params"][-1] - fit.fit_history["params"][-2]).max()
    return fit.params, bool(fit.converged and last_move < 1e-2 * (1 + np.abs(fit.params[0]) / 100))


def _undetermined(covariance: Array, scale: Array, encoding: Encoding) -> list[str]:
    """Name the constant features, then the columns that are collinear.

    An external score is left out, since it is no fault that one is linear in the covariates.
    """
    own = ~np.isin(encoding.owners, [column.name for column in encoding.columns if column.score])
    covariance, scale, owners = covariance[np.ix_(own, own)], scale[own], encoding.owners[own]
    variances, directions = np.linalg.eigh(covariance)
    null, constant = directions[:, variances <= _NEGLIGIBLE], covariance.diagonal() <= _NEGLIGIBLE
    # A categorical column's indicators sum to 1 by design, which is no deficiency of the data.
    sums = [
        np.where((owners == column.name) & ~constant, scale, 0)
        for column in encoding.columns
        if len(column.features) > 1
    ]
    known = np.column_stack([*np.eye(len(owners))[constant], *sums, np.zeros(len(owners))])
    rest = null - known @ np.linalg.lstsq(known, null)[0]
    collinear = owners[np.sum(rest**2, axis=1) > 1e-4]
    features = np.array(encoding.features)[own]
    return list(dict.fromkeys([*features[constant].tolist(), *collinear.tolist()]))
