"""The ``transfer-itr`` command. The libraries load only once a command runs."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from transfer_itr import __version__
from transfer_itr.commands import flags
from transfer_itr.commands.flags import NEEDED, READING, RULE, RUN, TARGET, Text, flag, switch
from transfer_itr.commands.options import FitOptions, Method, RuleKind
from transfer_itr.defaults import MAX_COLUMNS, MAX_LINE, MAX_UNPACKED
from transfer_itr.lists import listed
from transfer_itr.shadows import check_not_hidden

app = typer.Typer(
    help="Learn a readable treatment rule for a target population from a randomized trial.\n\n"
    "To see what comes out, try: transfer-itr demo --out demo",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


class _Grouped(TyperCommand):
    """A command whose help lists its flags by subject."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for each in self.get_params(ctx):
            title = (
                "Files"
                if each.param_type_name == "argument"
                else getattr(each, "rich_help_panel", None)
            )
            if record := each.get_help_record(ctx):
                groups.setdefault(title or RUN, []).append(record)
        for title, records in groups.items():
            with formatter.section(title):
                formatter.write_dl(records)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"transfer-itr {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    pass


@contextmanager
def _short_errors() -> Iterator[None]:
    """Start a command, and turn any failure into one message and a nonzero exit."""
    try:
        check_not_hidden("transfer_itr")
    except ImportError as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(1) from None
    try:
        from itr_core.startup import import_sklearn

        import_sklearn()
        yield
    except Exception as error:
        if os.environ.get("TRANSFER_ITR_DEBUG"):
            raise
        from transfer_itr.commands.wording import explain

        typer.echo(f"Error: {explain(error)}", err=True)
        raise typer.Exit(1) from None


def _with_lists(given: dict[str, Any]) -> dict[str, Any]:
    columns = "covariates", "log1p", "categorical", "strata", "cluster", "earlier", "adjust_for"
    lists = (*columns, "subgroups")
    return given | {name: listed(given[name]) for name in lists if name in given}


@app.command(cls=_Grouped)
def fit(
    trial: Annotated[
        Path, typer.Argument(help="Text, Excel, Stata, SAS, SPSS, R, Parquet or Feather.")
    ],
    target: Annotated[
        Path | None,
        typer.Argument(
            help="The target's rows, or its Table 1. Without it, the trial is its own target."
        ),
    ] = None,
    *,
    treatment: flags.Treatment,
    outcome: flags.Outcome,
    covariates: Annotated[
        str, flag(NEEDED, "Columns of both files, with commas between.", "COLUMNS")
    ],
    out: flags.Out,
    treated: flags.Treated = None,
    control: flags.Control = None,
    lower_is_better: flags.LowerIsBetter = False,
    outcome_label: flags.OutcomeLabel = None,
    event: flags.Event = None,
    censored: flags.Censored = None,
    event_label: flags.EventLabel = None,
    horizon: flags.Horizon = None,
    measure: flags.Compared = None,
    competing_label: flags.CompetingLabel = None,
    model_missing: flags.ModelMissing = False,
    earlier: flags.Earlier = None,
    harm: flags.Harm = None,
    harm_weight: flags.HarmWeight = None,
    harm_label: flags.HarmLabel = None,
    harm_event: flags.HarmEvent = None,
    harm_competing_label: flags.HarmCompetingLabel = None,
    adjust_for: flags.AdjustFor = None,
    strata: flags.Strata = None,
    propensity: flags.Propensity = None,
    cluster: flags.Cluster = None,
    trial_weight: flags.TrialWeight = None,
    trial_rows: flags.TrialRows = None,
    target_rows: flags.TargetRows = None,
    fill_missing: flags.FillMissing = False,
    drop_missing: flags.DropMissing = False,
    missing_codes: flags.Codes = None,
    categorical: flags.Categorical = None,
    log1p: flags.Log1p = None,
    rename: flags.Rename = None,
    recode: flags.Recode = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    max_unpacked: flags.MaxUnpacked = MAX_UNPACKED,
    max_line: flags.MaxLine = MAX_LINE,
    max_columns: flags.MaxColumns = MAX_COLUMNS,
    target_weight: flags.TargetWeight = None,
    target_format: flags.TargetFormat = None,
    target_column: flags.TargetColumn = None,
    covered: flags.Covered = False,
    target_outcome: Annotated[
        Text, flag(TARGET, "Its own untreated outcome, to check the transfer.", "COLUMN")
    ] = None,
    external: flags.External = None,
    external_outcome: flags.ExternalOutcome = None,
    external_treatment: flags.ExternalTreatment = None,
    external_event: flags.ExternalEvent = None,
    external_label: flags.ExternalLabel = None,
    external_competing_label: flags.ExternalCompetingLabel = None,
    external_horizon: flags.ExternalHorizon = None,
    external_rows: flags.ExternalRows = None,
    external_distinct: flags.ExternalDistinct = False,
    tolerance: flags.Tolerance = None,
    moments: flags.Moments = None,
    population_size: Annotated[
        float | None, flag(TARGET, "For the methods likelihood and equations.", "N")
    ] = None,
    method: Annotated[
        Method,
        flag(
            RULE,
            "auto gives a verdict; cv picks the best of entropy, unweighted, likelihood, equations "
            "and augmented.",
            "NAME",
        ),
    ] = Method.auto,
    rule: Annotated[
        RuleKind, flag(RULE, "A sum of points, or a few nested questions.")
    ] = RuleKind.linear,
    no_steps: Annotated[
        bool,
        switch(RULE, "--no-steps", "No terms such as 'age > 70' in the sum."),
    ] = False,
    depth: Annotated[
        int | None, flag(RULE, "The most questions that a tree asks. [default: 2]", "N", min=1)
    ] = None,
    bins: Annotated[
        int | None,
        flag(RULE, "Parts that a tree may cut a number into. [default: 32]", "N", min=2),
    ] = None,
    min_share: Annotated[
        float | None,
        flag(RULE, "The least share of the target in a leaf.", "SHARE", min=0, max=1),
    ] = None,
    cost: flags.Cost = None,
    budget: Annotated[
        float | None,
        flag(
            RULE, "The largest share to treat; of several arms, the mean --cost.", "NUMBER", min=0
        ),
    ] = None,
    subgroups: Annotated[
        Text, flag(RULE, "Those of the protocol, with any cut-offs: sex,age:65,75.", "GROUPS")
    ] = None,
    solver: Annotated[
        str, flag(RUN, "auto, newton, or a CVXPY solver such as ECOS.", "NAME")
    ] = "auto",
    splits: Annotated[int, flag(RUN, "Splits of --method cv.", "N", min=2)] = 10,
    resamples: Annotated[
        int | None,
        flag(
            RUN,
            "For stability; 0 skips it. [default: 40, or 20 past 20,000 rows; 100 with --method]",
            "N",
            min=0,
        ),
    ] = None,
    seed: flags.Seed = 0,
    jobs: flags.Jobs = 1,
) -> None:
    """Say whom to treat in a target population, and write the rule with a report."""
    given = _with_lists(locals())
    with _short_errors():
        from transfer_itr.commands.fit import run_fit

        typer.echo(run_fit(FitOptions(**given)))


@app.command(cls=_Grouped)
def validate(
    files: Annotated[
        list[Path],
        typer.Argument(
            help="A saved rule (unless --rule is given), the new trial, and any target.",
            metavar="[RULE.json] TRIAL [TARGET]",
        ),
    ],
    *,
    treatment: flags.Treatment,
    outcome: flags.Outcome,
    out: flags.Out,
    rule: Annotated[
        Text,
        flag(RULE, "Whom to treat: 'age < 75 and killip >= 2'; or an arm for all.", "CONDITION"),
    ] = None,
    then: Annotated[
        Text, flag(RULE, "The arm for those who meet it. [default: the treated]", "LABEL")
    ] = None,
    otherwise: Annotated[
        Text, flag(RULE, "The arm for the rest. [default: the control]", "LABEL")
    ] = None,
    covariates: Annotated[
        Text, flag(RULE, "Columns to adjust and weight by, besides the rule's.", "COLUMNS")
    ] = None,
    treated: flags.Treated = None,
    control: flags.Control = None,
    lower_is_better: flags.LowerIsBetter = False,
    higher_is_better: flags.HigherIsBetter = False,
    outcome_label: flags.OutcomeLabel = None,
    event: flags.Event = None,
    censored: flags.Censored = None,
    event_label: flags.EventLabel = None,
    horizon: flags.Horizon = None,
    measure: flags.Compared = None,
    competing_label: flags.CompetingLabel = None,
    model_missing: flags.ModelMissing = False,
    earlier: flags.Earlier = None,
    harm: flags.Harm = None,
    harm_weight: flags.HarmWeight = None,
    harm_label: flags.HarmLabel = None,
    harm_event: flags.HarmEvent = None,
    harm_competing_label: flags.HarmCompetingLabel = None,
    adjust_for: flags.AdjustFor = None,
    strata: flags.Strata = None,
    propensity: flags.Propensity = None,
    cluster: flags.Cluster = None,
    trial_weight: flags.TrialWeight = None,
    trial_rows: flags.TrialRows = None,
    target_rows: flags.TargetRows = None,
    fill_missing: flags.FillMissing = False,
    drop_missing: flags.DropMissing = False,
    missing_codes: flags.Codes = None,
    categorical: flags.Categorical = None,
    log1p: flags.Log1p = None,
    rename: flags.Rename = None,
    recode: flags.Recode = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    max_unpacked: flags.MaxUnpacked = MAX_UNPACKED,
    max_line: flags.MaxLine = MAX_LINE,
    max_columns: flags.MaxColumns = MAX_COLUMNS,
    target_weight: flags.TargetWeight = None,
    target_format: flags.TargetFormat = None,
    target_column: flags.TargetColumn = None,
    covered: flags.Covered = False,
    external: flags.External = None,
    external_outcome: flags.ExternalOutcome = None,
    external_treatment: flags.ExternalTreatment = None,
    external_event: flags.ExternalEvent = None,
    external_label: flags.ExternalLabel = None,
    external_competing_label: flags.ExternalCompetingLabel = None,
    external_horizon: flags.ExternalHorizon = None,
    external_rows: flags.ExternalRows = None,
    external_distinct: flags.ExternalDistinct = False,
    tolerance: flags.Tolerance = None,
    moments: flags.Moments = None,
    cost: flags.Cost = None,
) -> None:
    """Test a fixed rule on a new trial, and write a report."""
    given = _with_lists(locals())
    with _short_errors():
        from transfer_itr.commands.validate import Tested, run_validate

        own = "files", "rule", "then", "otherwise", "higher_is_better"
        tested = Tested.read(*map(given.pop, own))
        typer.echo(run_validate(tested, FitOptions(tested.trial, tested.target, **given)))


@app.command()
def predict(
    rule: Annotated[Path, typer.Argument(help="A rule.json that fit wrote.")],
    patients: Annotated[
        Path, typer.Argument(help="A table with the rule's covariates, untransformed.")
    ],
    out: Annotated[
        Path, flag(NEEDED, "The CSV to write: every input row, and its recommendation.", "FILE")
    ],
    keep_unscored: Annotated[
        bool,
        switch(READING, "--keep-unscored", "Give a row that cannot be scored an empty result."),
    ] = False,
    effects: Annotated[
        bool,
        switch(RULE, "--effects", "Add each person's effect, from the effects.json beside it."),
    ] = False,
    missing_codes: flags.Codes = None,
    rename: flags.Rename = None,
    recode: flags.Recode = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    max_unpacked: flags.MaxUnpacked = MAX_UNPACKED,
    max_line: flags.MaxLine = MAX_LINE,
    max_columns: flags.MaxColumns = MAX_COLUMNS,
) -> None:
    """Apply a saved rule to a file. Of two arms, a recommendation of 1 treats, and 0 does not."""
    with _short_errors():
        from transfer_itr.commands.predict import run_predict
        from transfer_itr.tables.edits import Edits
        from transfer_itr.tables.limits import Limits
        from transfer_itr.tables.sheet import Request

        request = Request((), encoding, Limits(max_unpacked, max_line, max_columns))
        edits = Edits(rename or (), recode or (), missing_codes or ())
        typer.echo(
            run_predict(rule, patients, out, keep_unscored, decimal, request, edits, effects)
        )


@app.command()
def demo(out: flags.Out, seed: flags.Seed = 0, jobs: flags.Jobs = 1) -> None:
    """Run fit on the NSW job-training trial and the CPS survey, which come with the package."""
    with _short_errors():
        from transfer_itr.commands.demo import run_demo

        typer.echo(run_demo(out, seed, jobs))


def main() -> None:
    """Run the command line."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A label must not crash a terminal that lacks it.
            stream.reconfigure(errors="backslashreplace")
    os.environ.pop(
        "MPLBACKEND", None
    )  # The report needs no screen, and a bad name stops the import.
    gc.set_threshold(500_000)  # Loading the libraries would otherwise set off many full sweeps.
    atexit.register(gc.freeze)  # Nor is a last sweep of any use.
    app(prog_name="transfer-itr")
