"""``transfer-itr demo``: the NSW/CPS analysis, through the same files and flags as any other."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from evaluation.lalonde.datasets import COVARIATES, EARNINGS, load_nsw_cps
from itr_core.files import write_atomically
from transfer_itr.commands.fit import run_fit
from transfer_itr.commands.options import FitOptions
from transfer_itr.outputs import check_outputs, csv_bytes


def run_demo(out: Path, seed: int, jobs: int) -> str:
    """Write the two tables, fit on them, and return the text to print."""
    data = load_nsw_cps(log_earnings=False)
    trial, target = out / "nsw.csv", out / "cps.csv"
    nsw = data.X.assign(treat=data.treatment, re78=data.outcome)
    tables = {
        trial: csv_bytes(nsw),
        target: csv_bytes(data.X_target.assign(re78=data.outcome_target)),
    }
    check_outputs(tables, [])
    for path, content in tables.items():
        if path.exists() and path.read_bytes() not in (content, csv_bytes(data.X_target)):
            raise ValueError(f"{path} exists and is not the demo's own. Choose another --out.")
    out.mkdir(parents=True, exist_ok=True)
    write_atomically(tables)
    columns = "treat", "re78", tuple(COVARIATES)
    options = FitOptions(trial, target, *columns, out, log1p=tuple(EARNINGS), seed=seed, jobs=jobs)
    covered = replace(
        options, out=out / "covered", covered=True, target_outcome="re78", resamples=0
    )
    runs = {"All of CPS": options, "The part of CPS that NSW covers": covered}
    return "\n\n\n".join(
        f"{title.upper()}\n\n{run_fit(each)}\n\nThe same run, as you would type "
        f"it:\n{each.command()}"
        for title, each in runs.items()
    )
