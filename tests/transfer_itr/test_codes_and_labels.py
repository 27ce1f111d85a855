"""A code or a label means the same people in every command, under any name."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from command_line import run

import transfer_itr as itr
from transfer_itr.tables.filters import choose_rows, parse_condition
from transfer_itr.tables.sheet import Sheet
from transfer_itr.tables.values import Cells

N = 120
RNG = np.random.default_rng(0)
ARM, THIRDS = np.arange(N) % 2, RNG.choice(3, N, p=[0.5, 0.3, 0.2])
FLAG = (THIRDS == 1).astype(int)
TRIAL = pd.DataFrame(
    {"arm": ARM, "age": RNG.normal(60, 9, N), "y": RNG.normal(ARM * (4 * FLAG - 2))}
)
QUICK = "--treatment arm --method unweighted --solver newton --resamples 0 --out out"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("transfer_itr.report.figures", lambda *_: {})


def said(command, code=0):
    return " ".join(run(command, code).split())


def save(name, table, **labels):
    pyreadstat.write_sav(table.astype(float), name, variable_value_labels=labels)


def sheet_of(cells):
    return Sheet("t", pd.DataFrame({"x": cells}, dtype=object))


def kept(cells, condition):
    return choose_rows(sheet_of(cells), parse_condition(condition, ""), None)[0].cells["x"].tolist()


@pytest.mark.parametrize(
    "levels",
    [
        ["1.Yes", "2.Yes", "1.No", "2.No"],
        ["1-N", "2-N", "1-S"],
        ["1_Y", "2_Y"],
        ["1", "2", "X", "Y", "MT"],
    ],
)
def test_levels_that_only_resemble_yes_and_no_stay_apart(levels):
    cells = Cells(sheet_of(levels), "x")
    assert cells.read(categorical=not cells.is_numeric()).tolist() == levels
    for level in levels:
        assert kept(levels, f"x == {level}") == [level]
        assert Cells(sheet_of([level.lower()]), "x").categories(levels).values.tolist() == [level]


def test_numbered_answers_are_still_yes_and_no():
    assert Cells(sheet_of(["1. Yes", "5. No", "yes"]), "x").read().tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("labels", "condition", "codes"),
    [
        (["No", "Yes", "Yes"], "x == 1", [1]),
        (["No", "Maybe", "Yes"], "x == 1", [1]),
        (["No", "Maybe", "Yes"], "x == yes", [3]),
        (["Mild", "Moderate", "Severe"], "x >= 2", [2, 3]),
        (["6", "7", "8"], "x >= 7", [2, 3]),
        (["Low", "High", "Unknown"], 'x >= 2 and x != "Unknown"', [2]),
    ],
)
def test_a_typed_rule_names_codes_as_a_filter_does(labels, condition, codes):
    save("t.sav", TRIAL.assign(x=THIRDS + 1), x=dict(enumerate(labels, 1)))
    text = said(f"validate t.sav --rule '{condition}' --treatment arm --outcome y --out v")
    assert f"Treats {np.isin(THIRDS + 1, codes).mean():.1%}" in text


@pytest.mark.parametrize(
    ("labels", "condition", "message"),
    [
        (["Low", "High", "Unknown"], "x >= 2", 'and x != "Unknown"'),
        (["18-29", "30-44", "45+"], "x >= 30", "run from 1 to 3"),
    ],
)
def test_an_order_that_the_codes_cannot_decide_is_refused(labels, condition, message):
    save("t.sav", TRIAL.assign(x=THIRDS + 1), x=dict(enumerate(labels, 1)))
    command = f"validate t.sav --rule '{condition}' --treatment arm --outcome y --out v"
    assert message in said(command, 1)


def test_a_code_that_is_no_label_still_names_its_rows():
    kids = np.where(np.arange(N) < 10, 9, THIRDS + 1)
    save("t.sav", TRIAL.assign(kids=kids), kids={1: "0", 2: "1", 3: "2+", 9: "Unknown"})
    fit = f"fit t.sav {QUICK} --outcome y --covariates kids"
    assert "110 without a missing value" in said(f"{fit} --missing-codes 9 --drop-missing")
    assert "110 with kids != 9" in said(f"{fit} --trial-rows 'kids != 9'")
    text = said(f"{fit},age --recode kids:1=none,2=one,3=more --trial-rows 'kids in none,more'")
    assert f"{np.isin(kids, [1, 3]).sum()} with kids in" in text
    text = said(f"{fit},age --recode kids:1=0,2=1,3=2 --trial-rows 'kids != 2'")
    assert f"{(kids != 3).sum()} with kids != 2" in text


def test_a_further_code_does_not_part_the_spellings_of_yes():
    assert kept(["1", "Yes", "Y", "0", "No", "9"], "x == yes") == ["1", "Yes", "Y"]


def test_a_number_that_is_a_code_and_a_label_means_the_label():
    save("t.sav", TRIAL.assign(kids=THIRDS + 1), kids={1: "0", 2: "1", 3: "2+"})
    pd.DataFrame({"kids": [1, 1, 1, 2, 3]}).to_csv("codes.csv", index=False)
    fit = f"fit t.sav {QUICK} --outcome y --covariates"
    assert f"{FLAG.sum()} with kids == 1" in said(f"{fit} age --trial-rows 'kids == 1'")
    both = fit.replace("t.sav", "t.sav codes.csv") + " kids"
    assert "any code that looks like a level" in said(both, 1)
    run(f"{both} --recode target.kids:1=0,2=1,3=2+")
    assert itr.load_rule("out/rule.json").encoding.columns[0].levels == ("0", "1", "2+")


@pytest.mark.parametrize(
    ("values", "recode", "new", "again"),
    [
        (["Yes", "No"], "x:No=1,Yes=0", "Yes", ""),
        (["Yes", "No"], "x:No=1,Yes=0", "TRUE", ""),
        ([0, 10], "x:0=5,10=15", "10", "--recode x:0=5"),
    ],
)
def test_predict_points_out_what_is_left_of_a_recoding(values, recode, new, again):
    TRIAL.assign(x=np.array(values)[FLAG]).to_csv("t.csv", index=False)
    run(f"fit t.csv {QUICK} --outcome y --covariates x --recode {recode}")
    Path("p.csv").write_text(f"id,x\n1,{new}\n")
    predict = "predict out/rule.json p.csv --out o.csv"
    assert "read as it stands" in said(f"{predict} {again}")
    assert "read as it stands" not in said(f"{predict} --recode {recode}")


def test_predict_says_when_it_goes_by_code_and_not_by_label():
    TRIAL.assign(ecog=THIRDS).to_csv("t.csv", index=False)
    run(f"fit t.csv {QUICK} --outcome y --covariates ecog --categorical ecog")
    for first, is_said in (1, True), (0, False):
        labels = {first: "ECOG 0", first + 1: "ECOG 1"}
        save("p.sav", pd.DataFrame({"ecog": list(labels)}), ecog=labels)
        assert ("read as its code" in said("predict out/rule.json p.sav --out o.csv")) == is_said


def test_a_status_is_questioned_by_its_name_in_the_file_and_by_its_labels():
    timed = TRIAL.assign(y=np.arange(N) / 5 + 1)
    fit = f"{QUICK} --outcome y --covariates age --horizon 10"
    timed.assign(CNSR=FLAG, relapse_free=FLAG).to_csv("t.csv", index=False)
    assert "'CNSR', says censored" in said(f"fit t.csv {fit} --event death --rename CNSR=death", 1)
    assert "suggests censoring" in said(f"fit t.csv {fit} --event relapse_free")
    save("t.sav", timed.assign(a=FLAG, b=FLAG), a={0: "Alive", 1: "Dead"}, b={1: "Censored"})
    assert "'Alive' counts as the event" in said(f"fit t.sav {fit} --censored a")
    assert "'Censored' counts as the event" in said(f"fit t.sav {fit} --event b")
    assert "says censored" not in said(f"fit t.sav {fit} --event a --event-label Dead")


def test_a_missing_value_that_is_used_as_a_value_is_pointed_out():
    table = TRIAL.assign(site=np.where(FLAG, -99, np.arange(N) // 3), answer=THIRDS)
    save("t.sav", table, answer={0: "No", 1: "Yes", 2: "Unknown"})
    fit = f"fit t.sav {QUICK} --covariates age --outcome"
    assert "--missing-codes site:-99" in said(f"{fit} y --cluster site --missing-codes -99")
    assert "--missing-codes answer:Unknown" in said(f"{fit} answer --outcome-label Yes")


def test_quotes_keep_one_spelling_of_a_number():
    codes = ["250.1", "250.10", "410"]
    assert kept(codes, 'x == "250.10"') == ["250.10"]
    with pytest.warns(itr.InputWarning, match="as one number"):
        assert kept(codes, "x == 250.10") == codes[:2]
    assert kept(["1", "2", "2a"], 'x == "2"') == ["2"]
    with pytest.raises(ValueError, match="x is not missing"):
        kept(codes, 'x != ""')
