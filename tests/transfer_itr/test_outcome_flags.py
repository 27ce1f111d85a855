import json
import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import transfer_itr as itr
from transfer_itr.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::transfer_itr.TransferWarning")
BASE = "fit trial.csv --treatment arm --covariates age --resamples 0 --out out "
TIME = "--outcome time --event status --event-label 'dead, cancer' --horizon 1 "


@pytest.fixture
def table(tmp_path, monkeypatch):
    rng, n = np.random.default_rng(0), 300
    table = pd.DataFrame(rng.normal(size=(n, 3)).round(3), columns=["age", "score", "visit"])
    table["arm"], table["time"] = np.arange(n) % 2, rng.exponential(size=n).round(3)
    table["y"] = (table["score"] + table["visit"]).round(3).mask(rng.random(n) < 0.2)
    table["status"] = rng.choice(["alive", "dead, cancer", "dead, heart", "dead, other"], n)
    table["bleed"] = rng.choice(["none", "major"], n)
    monkeypatch.chdir(tmp_path)
    table.to_csv("trial.csv", index=False)
    table[["age"]].to_csv("target.csv", index=False)
    return table


def run(words):
    return " ".join(CliRunner().invoke(app, shlex.split(words)).output.split())


def agrees(study):
    with open("out/results.json", encoding="utf-8") as stream:
        saved = json.load(stream)
    assert saved["value"]["value"] == pytest.approx(itr.recommend(study, n_resamples=0).value.value)
    return saved


def test_the_flags_give_what_python_does(table):
    flags = "--outcome y --model-missing --earlier visit --adjust-for score "
    flags += "--harm bleed --harm-label major --harm-weight 2"
    assert "Missing outcomes" in run(BASE + flags)
    net = itr.NetBenefit(itr.Incomplete(table["y"], table[["visit"]]), table["bleed"] == "major", 2)
    saved = agrees(itr.Study(table[["age"]], table["arm"], net, adjust_for=table[["score"]]))
    assert sum(row["missing"] for row in saved["dropout"]) == table["y"].isna().sum()
    assert "a visit at a time" in saved["methods"]["text"]
    tested = run(f"validate trial.csv --rule 'age > 0' --treatment arm --out test {flags}")
    assert "Missing outcomes" in tested and "The rate of bleed = major" in tested


def test_a_third_status_is_never_censored_in_silence(table):
    assert "all count as censored" in (said := run(BASE + TIME)) and "--competing-label" in said
    said = run(BASE + TIME + "--competing-label 'dead*'")
    assert "all count as censored" not in said and "'alive' as censored" in said
    others = table["status"].isin(["dead, heart", "dead, other"])
    outcome = itr.Survival(table["time"], table["status"] == "dead, cancer", 1, competing=others)
    agrees(itr.Study(table[["age"]], table["arm"], outcome))


def test_a_harm_may_be_a_time(table):
    run(BASE + "--outcome score --harm time --harm-event bleed --harm-label major --horizon 1")
    net = itr.NetBenefit(table["score"], itr.Survival(table["time"], table["bleed"] == "major", 1))
    agrees(itr.Study(table[["age"]], table["arm"], net))


def test_a_cost_on_a_log_scale_is_not_carried_to_the_raw_one_in_silence(table):
    run(BASE + "--outcome time --log1p time --cost 0.1")
    test = "validate out/rule.json trial.csv --treatment arm --outcome time --out test"
    assert "which is the mean log1p(time)" in run(test)
    assert "not the measure" not in run(test + " --log1p time")


def test_one_cause_may_be_weighed_against_another(table):
    flags = TIME + "--competing-label 'dead*' --harm time --harm-event status "
    flags += "--harm-label 'dead, heart' --harm-weight 2 "
    assert "name it with --harm-competing-label" in run(BASE + flags)
    assert "all count as censored" not in run(BASE + flags + "--harm-competing-label 'dead*'")
    causes = [
        itr.Survival(table["time"], own, 1, competing=~own & (table["status"] != "alive"))
        for own in (table["status"] == "dead, cancer", table["status"] == "dead, heart")
    ]
    agrees(itr.Study(table[["age"]], table["arm"], itr.NetBenefit(*causes, 2)))


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--outcome y", "--model-missing to model the missing outcomes"),
        ("--outcome y --drop-missing", "lack an outcome, and leaving them out can bias"),
        ("--outcome y --earlier visit", "--earlier needs --model-missing"),
        ("--outcome y --harm-weight 0", "--harm-weight needs --harm"),
        ("--outcome score --harm bleed", "as in --harm-label LABEL"),
        ("--outcome y --model-missing --earlier age", "'age' is named twice"),
        ("target.csv --outcome visit --covariates age,score", "give it as --adjust-for"),
        (TIME + "--model-missing", "is for an outcome that is not a time"),
        (TIME + "--competing-label 'dead, cancer'", "names only the event itself"),
        (TIME + "--competing-label 'lost*'", "has no 'lost*'"),
    ],
)
def test_mistakes_name_the_remedy(table, words, expected):
    assert expected in run(BASE + words)
