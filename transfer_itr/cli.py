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
from transfer_itr.commands.options import FitOptions, Measure, Method, RuleKind
from transfer_itr.lists import listed
from transfer_itr.shadows import check_not_hidden
from transfer_itr.startup import import_sklearn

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
                groups.setdefault(title or _RUN, []).append(record)
        for title, records in groups.items():
            with formatter.section(title):
                formatter.write_dl(records)


_NEEDED, _OUTCOME, _DESIGN = "Always needed", "The arms and the outcome", "The trial's design"
_READING, _TARGET, _RULE, _RUN = "Reading the files", "The target", "The rule", "The run"


def _option(group: str, text: str, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=group, **more)


def _switch(group: str, flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, rich_help_panel=group)


Text = str | None
Out = Annotated[Path, _option(_NEEDED, "Folder for the rule, the results and the report.", "DIR")]
Seed = Annotated[int, _option(_RUN, "Seed for every random step.", "N", min=0)]
Jobs = Annotated[int, _option(_RUN, "Processes to use; -1 uses all. Results do not change.", "N")]
Decimal = Annotated[Text, _option(_READING, "'.' or ',', if a file does not show which.", "MARK")]
Encoding = Annotated[Text, _option(_READING, "Of files that are not UTF-8, e.g. cp1251.", "NAME")]
Codes = Annotated[
    list[str] | None, _option(_READING, "Values that mean missing: 999,-99 or age:999.", "CODES")
]
Rename = Annotated[
    list[str] | None, _option(_READING, "Columns that go by another name: gender=sex.", "PAIRS")
]
Recode = Annotated[
    list[str] | None, _option(_READING, "Other spellings of values: sex:M=Male,F=Female.", "PAIRS")
]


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
        import_sklearn()
        yield
    except Exception as error:
        if os.environ.get("TRANSFER_ITR_DEBUG"):
            raise
        from transfer_itr.commands.wording import explain

        typer.echo(f"Error: {explain(error)}", err=True)
        raise typer.Exit(1) from None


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
    treatment: Annotated[str, _option(_NEEDED, "The trial's column with the arms.", "COLUMN")],
    outcome: Annotated[
        str, _option(_NEEDED, "The trial's outcome, or time to an event.", "COLUMN")
    ],
    covariates: Annotated[
        str, _option(_NEEDED, "Columns of both files, with commas between.", "COLUMNS")
    ],
    out: Out,
    treated: Annotated[
        Text, _option(_OUTCOME, "Of two arms, the treated one, unless it is 1 or yes.", "LABEL")
    ] = None,
    control: Annotated[
        Text, _option(_OUTCOME, "The reference arm; with --treated, keeps just those two.", "LABEL")
    ] = None,
    lower_is_better: Annotated[
        bool, _switch(_OUTCOME, "--lower-is-better", "A lower outcome is better.")
    ] = False,
    outcome_label: Annotated[
        Text, _option(_OUTCOME, "The outcome's label that counts as 1.", "LABELS")
    ] = None,
    event: Annotated[
        Text, _option(_OUTCOME, "Whether the time ended in the event.", "COLUMN")
    ] = None,
    event_label: Annotated[
        Text, _option(_OUTCOME, "The event's code; the others count as censored.", "LABELS")
    ] = None,
    horizon: Annotated[
        float | None, _option(_OUTCOME, "The time up to which arms are compared.", "TIME")
    ] = None,
    measure: Annotated[
        Measure | None,
        _option(_OUTCOME, "Mean event-free time, or the share event-free. [default: rmst]"),
    ] = None,
    strata: Annotated[
        Text, _option(_DESIGN, "Groups within which arms were assigned.", "COLUMNS")
    ] = None,
    propensity: Annotated[
        Text, _option(_DESIGN, "The known probability of treatment, or arm=COLUMN pairs.", "COLUMN")
    ] = None,
    cluster: Annotated[
        Text, _option(_DESIGN, "Groups of rows that are not independent.", "COLUMNS")
    ] = None,
    trial_weight: Annotated[
        Text, _option(_DESIGN, "The trial's own sampling weights.", "COLUMN")
    ] = None,
    trial_rows: Annotated[
        Text,
        _option(_READING, "Which rows are the trial: 'etype == 2 and age >= 50'.", "CONDITION"),
    ] = None,
    target_rows: Annotated[
        Text, _option(_READING, "Which rows are the target: 'trt is missing'.", "CONDITION")
    ] = None,
    fill_missing: Annotated[
        bool, _switch(_READING, "--fill-missing", "Fill in missing covariates, in the rule too.")
    ] = False,
    drop_missing: Annotated[
        bool, _switch(_READING, "--drop-missing", "Drop and report rows with a missing value.")
    ] = False,
    missing_codes: Codes = None,
    categorical: Annotated[
        Text, _option(_READING, "Covariates whose numbers are codes.", "COLUMNS")
    ] = None,
    log1p: Annotated[
        Text, _option(_READING, "Use log(1 + x) of these covariates or the outcome.", "COLUMNS")
    ] = None,
    rename: Rename = None,
    recode: Recode = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    target_weight: Annotated[
        Text, _option(_TARGET, "The target's survey weights.", "COLUMN")
    ] = None,
    covered: Annotated[
        bool, _switch(_TARGET, "--covered", "Keep only the part that the trial covers.")
    ] = False,
    target_outcome: Annotated[
        Text, _option(_TARGET, "Its own untreated outcome, to check the transfer.", "COLUMN")
    ] = None,
    tolerance: Annotated[
        Text,
        _option(_TARGET, "Imbalance left, in standard deviations; or auto, or per_term.", "NUMBER"),
    ] = None,
    moments: Annotated[
        int | None, _option(_TARGET, "Balance powers up to this one. [default: 2]", "N", min=1)
    ] = None,
    population_size: Annotated[
        float | None, _option(_TARGET, "For the methods likelihood and equations.", "N")
    ] = None,
    method: Annotated[
        Method,
        _option(
            _RULE,
            "auto gives a verdict; cv picks the best of entropy, unweighted, likelihood, equations "
            "and augmented.",
            "NAME",
        ),
    ] = Method.auto,
    rule: Annotated[
        RuleKind, _option(_RULE, "A sum of points, or a few nested questions.")
    ] = RuleKind.linear,
    no_steps: Annotated[
        bool,
        _switch(_RULE, "--no-steps", "No terms such as 'age > 70' in the sum."),
    ] = False,
    depth: Annotated[
        int | None, _option(_RULE, "The most questions that a tree asks. [default: 2]", "N", min=1)
    ] = None,
    bins: Annotated[
        int | None,
        _option(_RULE, "Parts that a tree may cut a number into. [default: 32]", "N", min=2),
    ] = None,
    min_share: Annotated[
        float | None,
        _option(_RULE, "The least share of the target in a leaf.", "SHARE", min=0, max=1),
    ] = None,
    cost: Annotated[
        Text, _option(_RULE, "Of treating, in the outcome's units; or arm=cost pairs.", "NUMBER")
    ] = None,
    budget: Annotated[
        float | None,
        _option(
            _RULE, "The largest share to treat; of several arms, the mean --cost.", "NUMBER", min=0
        ),
    ] = None,
    solver: Annotated[
        str, _option(_RUN, "auto, newton, or a CVXPY solver such as ECOS.", "NAME")
    ] = "auto",
    splits: Annotated[int, _option(_RUN, "Splits of --method cv.", "N", min=2)] = 10,
    resamples: Annotated[
        int | None,
        _option(
            _RUN,
            "For stability; 0 skips it. [default: 40, or 20 past 20,000 rows; 100 with --method]",
            "N",
            min=0,
        ),
    ] = None,
    seed: Seed = 0,
    jobs: Jobs = 1,
) -> None:
    """Say whom to treat in a target population, and write the rule with a report."""
    given = dict(locals())
    lists = ("covariates", "log1p", "categorical", "strata", "cluster")
    given.update({name: listed(given[name]) for name in lists})
    with _short_errors():
        from transfer_itr.commands.fit import run_fit

        typer.echo(run_fit(FitOptions(**given)))


@app.command()
def predict(
    rule: Annotated[Path, typer.Argument(help="A rule.json that fit wrote.")],
    patients: Annotated[
        Path, typer.Argument(help="A table with the rule's covariates, untransformed.")
    ],
    out: Annotated[
        Path, _option(_NEEDED, "The CSV to write: every input row, and its recommendation.", "FILE")
    ],
    keep_unscored: Annotated[
        bool,
        _switch(_READING, "--keep-unscored", "Give a row that cannot be scored an empty result."),
    ] = False,
    missing_codes: Codes = None,
    rename: Rename = None,
    recode: Recode = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
) -> None:
    """Apply a saved rule to a file. Of two arms, a recommendation of 1 treats, and 0 does not."""
    with _short_errors():
        from transfer_itr.commands.predict import run_predict
        from transfer_itr.tables.edits import Edits

        edits = Edits(rename or (), recode or (), missing_codes or ())
        typer.echo(run_predict(rule, patients, out, keep_unscored, decimal, encoding, edits))


@app.command()
def demo(out: Out, seed: Seed = 0, jobs: Jobs = 1) -> None:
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
