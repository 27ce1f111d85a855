"""The report: one HTML page that needs no network."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from importlib.metadata import version
from importlib.resources import files
from os import PathLike
from pathlib import Path

import numpy as np

from balancing.protocol import Weights
from itr_core.display import decimal
from itr_core.errors import InputWarning, warn
from itr_core.files import write_atomically
from transfer_itr import __version__
from transfer_itr.figures import embed, figures
from transfer_itr.result import Analysis, Words

_LIBRARIES = (
    "cvxpy",
    "clarabel",
    "ecos",
    "scs",
    "numpy",
    "scipy",
    "pandas",
    "statsmodels",
    "scikit-learn",
)


def write_report(analysis: Analysis, path: str | PathLike[str]) -> None:
    """Write an analysis as one self-contained HTML page, as ``transfer-itr fit`` does.

    Parameters
    ----------
    analysis : Analysis
        The result of `recommend` or `analyze`.
    path : str or path
        The file to write; any earlier one is replaced in one step.
    """
    write_atomically({Path(path): render_report(analysis, {})})


def render_report(analysis: Analysis, details: Mapping[str, str]) -> bytes:
    """Return the page. ``details`` are further lines on how to repeat the run."""
    from jinja2 import Environment, StrictUndefined

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters.update(number=_number, percent="{:.1%}".format, count="{:,}".format)
    template = files("transfer_itr").joinpath("report.html").read_text(encoding="utf-8")
    versions = [f"transfer-itr {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {version(name)}" for name in _LIBRARIES]
    weighting = Weights.of(analysis.learner.weighting_, analysis.study).diagnosed
    scoring = analysis.scoring
    images, undrawn = {}, []
    for name, draw in figures(analysis, weighting).items():
        try:
            images[name] = embed(draw)
        except Exception as error:  # Whatever stops Matplotlib, the findings are worth keeping.
            undrawn.append(f"The picture '{name}' could not be drawn: {error}")
            warn(undrawn[-1], InputWarning)
    page = environment.from_string(template).render(
        analysis=analysis,
        study=analysis.study,
        words=Words(analysis),
        weighting=weighting,
        same_weights=scoring is None
        or np.allclose(scoring.weights_, weighting.weights_, atol=1e-7),
        images=images,
        undrawn=undrawn,
        details={**details, **analysis.settings, "Versions": ", ".join(versions)},
    )
    return page.encode(errors="backslashreplace")


def _number(value: float | str) -> str:
    return value if isinstance(value, str) else "–" if value != value else decimal(round(value, 9))
