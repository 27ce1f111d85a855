"""The report: one HTML page that needs no network."""

from __future__ import annotations

import base64
import platform
import re
from collections.abc import Mapping
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from balancing.protocol import Weights
from itr_core.display import decimal
from itr_core.errors import InputWarning, OptionError, listing, warn
from itr_core.files import write_atomically
from transfer_itr import __version__
from transfer_itr.exports import TABLES, tables_of
from transfer_itr.figures import Figures, as_svg, figures, shared_figures
from transfer_itr.findings import Findings, SharedWords
from transfer_itr.forest import drawn_covariates
from transfer_itr.methods import methods_of
from transfer_itr.outputs import csv_bytes
from transfer_itr.result import Analysis, Words
from transfer_itr.validation import ValidationWords

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


_FIGURES = re.compile(
    r"(values|curves|tree|budget|coverage|selection|stability|balance|weights|overlap|path|ranking"
    r"|tradeoff|causes|forest(-\d)?)\.svg"
)


class Report(NamedTuple):
    """The page, and its tables and figures as files, by their paths within a folder."""

    page: bytes
    attachments: dict[Path, bytes]


def write_report(
    analysis: Findings, path: str | PathLike[str], *, folder: str | PathLike[str] | None = None
) -> None:
    """Write an analysis as one self-contained HTML page, as ``transfer-itr fit`` does.

    Parameters
    ----------
    analysis : Analysis or Validation
        The result of `recommend`, `analyze` or `validate`.
    path : str or path
        The file to write; any earlier one is replaced in one step.
    folder : str or path, optional
        Where to also write its tables as CSV and its figures as SVG, in two subfolders.
    """
    report = render_report(analysis, {})
    if folder is None:
        write_atomically({Path(path): report.page})
    else:
        write_with_attachments({Path(path): report.page}, report, Path(folder))


def plot_result(result: Findings, name: str = "values") -> Figure:
    """Draw one of the report's pictures.

    Parameters
    ----------
    result : Analysis or Validation
        The result of `recommend`, `analyze` or `validate`.
    name : str
        The picture's name in the report's ``figures`` folder: ``"values"`` for the rule beside each
        simple policy, ``"forest"`` for the subgroups (``"forest-1"`` and so on with several arms),
        ``"curves"`` for survival, ``"tree"``, ``"budget"``, ``"balance"``, and others. A name that
        this result lacks gets an error that lists those it has.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(result, Findings):
        raise TypeError(
            "plot_result needs the result of recommend, analyze or validate, but got "
            f"{type(result).__name__}."
        )
    drawings = _contents_of(result).figures
    if name not in drawings:
        choices = f"It has {listing(drawings, 20)}." if drawings else "See its warnings."
        raise OptionError(f"This result has no picture named {name!r}. {choices}")
    return drawings[name]()


def attachment_paths(folder: Path) -> list[Path]:
    """Return the files in a folder that writing a report there would replace or remove."""
    figures = [path for path in folder.glob("figures/*.svg") if _FIGURES.fullmatch(path.name)]
    return [*(folder / "tables" / f"{name}.csv" for name in TABLES), *figures]


def write_with_attachments(contents: Mapping[Path, bytes], report: Report, folder: Path) -> None:
    """Write some files with a report's attachments, and remove those of an earlier report."""
    own = {folder / path: content for path, content in report.attachments.items()}
    for parent in {path.parent for path in own}:
        parent.mkdir(parents=True, exist_ok=True)
    write_atomically({**contents, **own})
    for path in set(attachment_paths(folder)) - set(own):  # It would pass for one of this run's.
        path.unlink(missing_ok=True)


def render_report(found: Findings, details: Mapping[str, str]) -> Report:
    """Return the report. ``details`` are further lines on how to repeat the run."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("transfer_itr", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters.update(number=_number, percent="{:.1%}".format, count="{:,}".format)
    environment.globals["zip"] = zip
    versions = [f"transfer-itr {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {version(name)}" for name in _LIBRARIES]
    parts = _contents_of(found)
    drawn, undrawn = {}, []
    for name, draw in parts.figures.items():
        try:
            drawn[name] = as_svg(draw)
        except Exception as error:  # Whatever stops Matplotlib, the findings are worth keeping.
            undrawn.append(f"The picture '{name}' could not be drawn: {error}")
            warn(undrawn[-1], InputWarning)
    page = environment.get_template(parts.template).render(
        analysis=found,
        study=found.study_data,
        words=parts.words,
        methods=methods_of(found, parts.words),
        images={
            name: "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
            for name, svg in drawn.items()
        },
        undrawn=undrawn,
        details={**details, **found.settings, "Versions": ", ".join(versions)},
        **parts.further,
    )
    attachments = {Path("figures", f"{name}.svg"): svg for name, svg in drawn.items()}
    for name, table in tables_of(found).items():
        attachments[Path("tables", f"{name}.csv")] = csv_bytes(table)
    return Report(page.encode(errors="backslashreplace"), attachments)


class _Contents(NamedTuple):
    """What one kind of report is made of; ``further`` holds what only its template reads."""

    template: str
    words: SharedWords
    figures: Figures
    further: dict[str, Any]


def _contents_of(found: Findings) -> _Contents:
    return _of_analysis(found) if isinstance(found, Analysis) else _of_validation(found)


def _of_analysis(analysis: Analysis) -> _Contents:
    weighting = Weights.of(analysis.learner.weighting_, analysis.study_data).diagnosed
    scoring, words = analysis.scoring, Words(analysis)
    same = scoring is None or np.allclose(scoring.weights_, weighting.weights_, atol=1e-7)
    further: dict[str, Any] = {"weighting": weighting, "same_weights": same}
    if analysis.benefit is not None:
        table = analysis.subgroups
        rest = table[~table["covariate"].isin(drawn_covariates(table))]
        further["undrawn_groups"] = words.subgroups(rest)
    return _Contents("report.html", words, figures(analysis, weighting), further)


def _of_validation(found: Findings) -> _Contents:
    words = ValidationWords(found)
    return _Contents("validation.html", words, shared_figures(found, words, found.scoring), {})


def _number(value: float | str) -> str:
    return value if isinstance(value, str) else "–" if value != value else decimal(round(value, 9))
