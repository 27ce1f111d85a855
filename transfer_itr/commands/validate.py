"""``transfer-itr validate``: a fixed rule and a new trial in; a verdict and a report out."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from itr_core.data.columns import label
from itr_core.errors import recording
from learners.rules.base import BaseRule
from learners.rules.loading import load_rule
from transfer_itr.commands.fit import as_read, digest, digests, printed
from transfer_itr.commands.inputs import read_inputs
from transfer_itr.commands.methods import check_flags, default_weighting, read_cost
from transfer_itr.commands.options import FitOptions
from transfer_itr.commands.reading import request_for
from transfer_itr.fixed import CodedCondition, is_condition
from transfer_itr.outputs import check_outputs
from transfer_itr.report import attachment_paths, render_report, write_with_attachments
from transfer_itr.results_file import validation_bytes
from transfer_itr.tables.edits import Edits
from transfer_itr.tables.files import blocks
from transfer_itr.tables.filters import parse_condition
from transfer_itr.tables.layout import fold
from transfer_itr.validation import validate


class Tested(NamedTuple):
    """The rule, as a ``saved`` file or as ``typed``, and the files that test it."""

    saved: Path | None
    typed: str | None
    then: str | None
    otherwise: str | None
    higher: bool
    trial: Path
    target: Path | None

    @classmethod
    def read(
        cls,
        files: Sequence[Path],
        typed: str | None,
        then: str | None,
        otherwise: str | None,
        higher: bool,
    ) -> Tested:
        """Tell the rule's file from the others."""
        saved, data = (None, files) if typed is not None else (files[0], files[1:])
        if len(data) not in (1, 2) or any(path.suffix.lower() == ".json" for path in data):
            raise ValueError(
                "Give one rule, a trial, and any target: either 'validate rule.json trial.csv', or "
                "'validate trial.csv --rule CONDITION'."
            )
        return cls(saved, typed, then, otherwise, higher, data[0], data[1] if data[1:] else None)

    def command(self, options: FitOptions) -> str:
        """Return the command line that repeats this run."""
        words = [
            "transfer-itr",
            "validate",
            *[str(self.saved)] * bool(self.saved),
            *options.words(),
            *["--higher-is-better"] * self.higher,
        ]
        given = {"--rule": self.typed, "--then": self.then, "--otherwise": self.otherwise}
        return shlex.join(words + [f"{k}={v}" for k, v in given.items() if v is not None])


def run_validate(tested: Tested, options: FitOptions) -> str:
    """Test the rule, write the files, and return the text to print."""
    paths = [options.out / name for name in ("results.json", "report.html")]
    sources = filter(None, [tested.saved, options.trial, options.target, options.external])
    check_outputs([*paths, *attachment_paths(options.out)], sources)
    if (options.out / "rule.json").exists():
        raise ValueError(
            f"{options.out} holds a fit, whose report would be overwritten. Choose another --out."
        )
    with recording(mute=True) as heard:
        check_flags(options)
        if tested.higher and options.lower_is_better:
            raise ValueError("Give only one of --higher-is-better and --lower-is-better.")
        rule = load_rule(tested.saved) if tested.saved else str(tested.typed)
        options = (
            _for_saved(rule, options) if isinstance(rule, BaseRule) else _for_typed(rule, options)
        )
        inputs = read_inputs(options, rule.encoding.columns if isinstance(rule, BaseRule) else ())
        # By default they are chosen later, once the target is narrowed to any region of the rule's.
        stated = options.tolerance is not None or options.moments is not None
        weighting = default_weighting(options, inputs.study) if stated else None
        found = validate(
            rule if isinstance(rule, BaseRule) else CodedCondition(rule, inputs.columns),
            inputs.study,
            then=tested.then,
            otherwise=tested.otherwise,
            lower_is_better=False if tested.higher else None,
            cost=None if options.cost is None else read_cost(options.cost),
            weighting=weighting,
        )
    found = as_read(found, inputs, heard)
    details = {"Command": tested.command(options)} | digests(options)
    report = render_report(
        found, details | ({"Rule": digest(tested.saved)} if tested.saved else {})
    )
    contents = dict(zip(paths, [validation_bytes(found), report.page], strict=True))
    write_with_attachments(contents, report, options.out)
    return printed(found, contents, options.out)


def _including(needed: Sequence[str], given: Sequence[str]) -> tuple[str, ...]:
    """Join two lists of columns; one that is in both is spelled as in the first."""
    return tuple({fold(name): name for name in (*given, *needed)}.values())


def _for_typed(text: str, options: FitOptions) -> FitOptions:
    """Read the columns that a condition names, as covariates."""
    condition = parse_condition(text, "--rule") if is_condition(text) else None
    named = condition.columns if condition else []
    if not (named or options.covariates):
        raise ValueError("A rule that names no column needs --covariates, to adjust for.")
    return replace(options, covariates=_including(options.covariates, named))


def _for_saved(rule: BaseRule, options: FitOptions) -> FitOptions:
    """Read the rule's columns as it has them, and take its arms where the flags name none."""
    needed = [*rule.used, *(rule.region.encoding.sources if rule.region else ())]
    covariates = _including(needed, options.covariates or _held(rule.columns, options))
    spelling = {fold(name): name for name in rule.columns}
    covariates = tuple(spelling.get(fold(name), name) for name in covariates)
    coded = [c.name for c in rule.encoding.columns if c.levels and c.name in covariates]
    options = replace(
        options, covariates=covariates, categorical=_including(coded, options.categorical)
    )
    if options.treated or options.control or list(rule.arms) in ([], [0, 1]):
        return options
    control, *others = map(label, rule.arms)
    return replace(options, control=control, treated=others[0] if len(others) == 1 else None)


def _held(columns: Sequence[str], options: FitOptions) -> list[str]:
    """Return those of some columns that the trial's file has."""
    edits = Edits(options.rename or (), (), ())
    wanted = edits.sources([options.treatment, options.outcome, *columns])
    with recording(mute=True):  # Reading the whole file will warn of the same.
        first = edits.renamed(
            next(blocks(options.trial, request_for(options, wanted))), columns, "trial"
        )
    return [name for name in columns if first.has(name)]
