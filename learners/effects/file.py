"""The saved model of a person's effect: versioned JSON, checked when it is read."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from itr_core.checks import Array, check_count, check_number
from itr_core.errors import OptionError
from learners.effects.features import Features, Surface
from learners.effects.products import Products
from learners.effects.proposed import ExternalScores
from learners.effects.shapes import Shapes
from learners.rules.document import FileFormat
from learners.rules.entries import take_field
from learners.scores.kernel import Curves, Kernel
from learners.scores.ridge import Slopes

FORMAT = "transfer-itr effects"
PLAIN, WITH_EXTERNAL = 1, 2  # The versions. A model is saved in the oldest that can hold it.
FILE = FileFormat(FORMAT, (PLAIN, WITH_EXTERNAL), "model of effects", "effects.json")
_DIGITS = 7  # Of the covariance's root, which is most of the file.


def surface_entry(surface: Surface) -> dict[str, Any]:
    """Describe a fitted model."""
    features = surface.features
    curves, products, shapes = features.curves, features.products, features.shapes
    arrays = {
        "feature_center": features.center,
        "feature_scale": np.nan_to_num(features.scale, posinf=0),
        "kernel_features": features.lines,
        "kernel_centres": curves.kernel.centres,
        "kernel_transform": curves.kernel.transform,
        "curve_center": curves.center,
        "product_features": products.features,
        "product_low": products.low,
        "product_high": products.high,
        "product_center": products.center,
        "product_scale": products.scale,
        "baseline_center": features.slopes.center,
        "baseline_scale": np.nan_to_num(features.slopes.scale, posinf=0),
        "risk": features.risk,
        "shape_features": shapes.features,
        "shape_cuts": shapes.cuts,
        "shape_sides": shapes.sides,
        "shape_scale": shapes.scale,
        "arm_codes": surface.codes,
        "coefficients": surface.coef,
    }
    return {
        "link": "logit" if surface.logistic else "identity",
        "outcome_center": surface.center,
        "outcome_unit": surface.unit,
        "kernel_width": float(curves.kernel.width),
        "curve_scale": float(curves.scale),
        **{name: np.ravel(values).tolist() for name, values in arrays.items()},
    }


def root_entry(root: Array) -> list[float]:
    """Describe the lower triangular root of a covariance."""
    return [float(f"{each:.{_DIGITS}g}") for each in root[np.tril_indices(len(root))].tolist()]


def external_entry(scores: ExternalScores) -> dict[str, Any]:
    """Describe the scores that were learned from external rows."""
    if not scores.is_plain:
        raise OptionError(
            "This model of the effects uses your own scikit-learn model of the external data, "
            "which JSON cannot hold. Pickle it, or use ExternalData's default models."
        )
    return {
        "arms": len(scores.surface.codes),
        "features": scores.positions.tolist(),
        "varies": scores.varies,
        **surface_entry(scores.surface),
    }


def _array(entry: dict[str, Any], name: str, *shape: int) -> Array:
    values = take_field(entry, name, list)
    numbers = all(type(each) in (int, float) and math.isfinite(each) for each in values)
    if not numbers or (-1 not in shape and len(values) != np.prod(shape)):
        raise ValueError(f"the field {name!r} does not hold the numbers that it should.")
    return np.array(values, dtype=float).reshape(shape)


def _positions(entry: dict[str, Any], name: str, limit: int, *shape: int) -> Array:
    if not np.isin(values := _array(entry, name, *shape), np.arange(limit)).all():
        raise ValueError(f"the field {name!r} names a feature that does not exist.")
    return values.astype(int)


def read_root(entry: dict[str, Any], size: int) -> Array:
    """Check the root of the covariance of ``size`` coefficients."""
    root = np.zeros((size, size))
    root[np.tril_indices(size)] = _array(entry, "covariance_root", size * (size + 1) // 2)
    return root


def read_external(entry: dict[str, Any], size: int) -> ExternalScores:
    """Check the external scores, for a design matrix with ``size`` columns."""
    positions, width = (
        _positions(entry, "features", size, -1),
        len(_array(entry, "feature_center", -1)),
    )
    if len(positions) > width:
        raise ValueError("the external scores name more features than they have.")
    surface = read_surface(entry, width, check_count("arms", take_field(entry, "arms"), 1))
    return ExternalScores(surface, positions, take_field(entry, "varies", bool))


def read_surface(entry: dict[str, Any], size: int, n_arms: int) -> Surface:
    """Check the description of a model, for a design matrix with ``size`` columns."""
    array, positions = partial(_array, entry), partial(_positions, entry)

    def scale(name: str) -> Array:
        return np.where((values := array(name, size)) == 0, np.inf, values)  # It never varied.

    def number(name: str, *limits: float) -> float:
        return check_number(name, take_field(entry, name), *limits, strict=True)

    lines, center = positions("kernel_features", size, -1), array("curve_center", -1)
    transform = array("kernel_transform", -1, len(center))
    centres = array("kernel_centres", len(transform), len(lines))
    kernel = Kernel(centres, number("kernel_width", 0), transform)
    count, pairs = len(array("product_scale", -1)), len(array("shape_scale", -1))
    shared = size + len(center) + count
    features = Features(
        array("feature_center", size),
        scale("feature_scale"),
        lines,
        Curves(kernel, center, number("curve_scale", 0)),
        Products(
            positions("product_features", size, count, 2),
            array("product_low", count, 2),
            array("product_high", count, 2),
            array("product_center", count),
            array("product_scale", count),
        ),
        Slopes(array("baseline_center", size), scale("baseline_scale"), np.zeros(size)),
        array("risk", shared),
        Shapes(
            positions("shape_features", size + 1, pairs, 2),
            array("shape_cuts", pairs, 2),
            array("shape_sides", pairs, 2),
            array("shape_scale", pairs),
            np.zeros(0),
        ),
    )
    total = n_arms + shared + (n_arms - 1) * (shared + 1 + pairs)
    coef = array("coefficients", total)
    if (link := take_field(entry, "link")) not in ("logit", "identity"):
        raise ValueError(f"the link {link!r} is not known.")
    codes, units = array("arm_codes", n_arms, n_arms - 1), number("outcome_unit", 0)
    return Surface(features, codes, coef, number("outcome_center"), units, link == "logit")
