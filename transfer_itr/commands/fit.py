"""``transfer-itr fit``: two files in; a rule, its weights and a report out."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import pandas as pd

from itr_core.data.columns import MISSING_LEVEL, Column
from itr_core.errors import TransferWarning, messages, recording
from learners.effects.personal import EffectModel
from learners.rules.file import SavableRule
from transfer_itr.commands.inputs import Inputs, read_inputs
from transfer_itr.commands.methods import check_flags, run_method
from transfer_itr.commands.options import EFFECTS, FitOptions
from transfer_itr.commands.wording import for_command_line
from transfer_itr.findings import Findings
from transfer_itr.flow import followed_by
from transfer_itr.outputs import check_outputs, csv_bytes
from transfer_itr.report import attachment_paths, render_report, write_with_attachments
from transfer_itr.results_file import results_bytes
from transfer_itr.tables.table_one.labels import shown_name

OUTPUTS = ("rule.json", "results.json", "weights.csv", "report.html")
F = TypeVar("F", bound=Findings)
S = TypeVar("S", SavableRule, EffectModel)


def run_fit(options: FitOptions) -> str:
    """Run the analysis, write its files, and return the text to print."""
    out = options.out
    paths = [*(out / name for name in (*OUTPUTS, EFFECTS)), *attachment_paths(out)]
    check_outputs(paths, filter(None, [options.trial, options.target, options.external]))
    with recording(mute=True) as heard:
        check_flags(options)
        inputs = read_inputs(options)
        details = {"Command": options.command(), "Seed": str(options.seed)} | digests(options)
        analysis = run_method(options, inputs.study)
    analysis = as_read(analysis, inputs, heard)
    weights = pd.Series(analysis.learner.weights_, analysis.study_data.trial.index, name="weight")
    report = render_report(analysis, details)
    files = [
        for_raw_files(analysis.rule, inputs.columns).to_bytes(),
        results_bytes(analysis),
        csv_bytes(weights.reset_index()),
        report.page,
    ]
    contents = {out / name: content for name, content in zip(OUTPUTS, files, strict=True)}
    if analysis.benefit is not None:
        contents[out / EFFECTS] = for_raw_files(analysis.effect_model, inputs.columns).to_bytes()
    write_with_attachments(contents, report, out)
    if analysis.benefit is None:  # An earlier one would pass for this rule's.
        (out / EFFECTS).unlink(missing_ok=True)
    return printed(analysis, contents, out)


def as_read(found: F, inputs: Inputs, heard: list[TransferWarning]) -> F:
    """Add how the files were read, and name flags in place of arguments."""
    return replace(
        found,
        notes=inputs.notes,
        stages=followed_by(inputs.stages, found.stages),
        verdict=replace(found.verdict, text=for_command_line(found.verdict.text)),
        warnings=[for_command_line(text) for text in messages(heard)],
    )


def printed(found: Findings, paths: Iterable[Path], out: Path) -> str:
    """Return the findings, and where they were written."""
    names = [*paths, out / "tables", out / "figures"]
    return f"{found}\n\nWrote {', '.join(map(str, names))}"


def digests(options: FitOptions) -> dict[str, str]:
    """Identify the files that were read."""
    files = {
        "Trial file": options.trial,
        "Target file": options.target,
        "External file": options.external,
    }
    return {name: digest(path) for name, path in files.items() if path}


def for_raw_files(saved: S, columns: Sequence[Column]) -> S:
    """Move the ``--log1p`` transforms and the files' codings into a rule or a model."""
    raw = {shown_name(column): column for column in columns}

    def restated(column: Column) -> Column:
        if column.flags:
            name = raw[column.flags].name
            return replace(column, name=f"{name} {MISSING_LEVEL}", flags=name)
        return replace(raw[column.name], levels=column.levels, fill=column.fill)

    return saved.restated(restated)


def digest(path: Path) -> str:
    """Name a file, with a hash of its contents."""
    with path.open("rb") as stream:
        return f"{path.name}, SHA-256 {hashlib.file_digest(stream, 'sha256').hexdigest()}"
