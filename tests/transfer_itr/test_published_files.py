import csv
import gzip
import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from command_line import run
from hypothesis import given
from hypothesis import strategies as st

import transfer_itr as itr
from itr_core.data.columns import Column
from itr_core.files import write_atomically
from transfer_itr.commands.published import Stated, read_published
from transfer_itr.outputs import as_text, csv_bytes
from transfer_itr.tables import delimited
from transfer_itr.tables.edits import Edits
from transfer_itr.tables.files import blocks, first_rows
from transfer_itr.tables.filters import choose_rows, parse_condition
from transfer_itr.tables.sheet import Request, Sheet

FLAGS = "--treatment arm --outcome y --covariates age,site --solver newton --resamples 0 --out out"


def fit(files, more="", code=0):
    return run(f"fit {files} {FLAGS} {more}", code)


def results():
    return json.loads(Path("out/results.json").read_text(encoding="utf-8"))


@pytest.fixture
def trial(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("transfer_itr.report.figures", lambda *_: {})
    X, arm, y, target = study
    table = X.assign(arm=arm, y=y)
    table.to_csv("trial.csv", index=False)
    target.to_csv("target.csv", index=False)
    return table


def test_a_labelled_outcome_needs_its_label(trial):
    good = trial["y"] > 2
    labels = {"y": {1: "Responder", 2: "Non-responder"}}
    pyreadstat.write_sav(trial.assign(y=2 - good, smoker=0), "t.sav", variable_value_labels=labels)
    assert "--outcome-label" in fit("t.sav", code=1)
    assert "to raise the rate of y = Responder" in fit("t.sav", "--outcome-label responder")
    assert [arm["events"] for arm in results()["trial"]] == good.groupby(
        trial["arm"]
    ).sum().tolist()


def test_codes_for_missing_are_pointed_out_declared_or_labelled(trial):
    coded = trial.assign(age=trial["age"].mask(trial.index.isin([3, 8]), 999))
    coded.to_csv("t.csv", index=False)
    assert "999 lies far from the other values" in (printed := fit("t.csv"))
    assert "row(s) 5, 10" in printed
    coded.to_stata("t.dta", value_labels={"age": {999: "Left early"}})
    for source in ("t.csv --missing-codes age:999", "t.dta"):
        assert "'age' has 2" in fit(source, code=1)
        assert "Dropped 2 of 300" in fit(source, "--drop-missing")
    trial.assign(y=trial["y"].mask((trial["arm"] == 1) & (trial.index < 90))).to_csv("t.csv")
    assert "The loss is uneven" in fit("t.csv", "--drop-missing")


def test_one_file_holds_both_samples(trial, study):
    fit("trial.csv target.csv")
    expected = results()["value"]
    pd.concat([trial, study[3]]).to_csv("both.csv", index=False)
    printed = fit("both.csv", "--trial-rows 'arm is not missing' --target-rows 'arm is missing'")
    assert results()["value"] == expected
    assert "700 in the file; 300 with arm is not missing" in printed
    assert "the trial is its own target" in fit("trial.csv")


def test_the_suggested_flags_work_when_pasted(trial, study):
    fit("trial.csv target.csv")
    expected, flags = results()["value"], ""
    short = study[3].replace({"north": "nor", "south": "S"}).rename(columns={"age": "age_years"})
    short.to_csv("short.csv", index=False)
    for flag in ("--rename", "--recode"):
        flags += f" {flag} " + fit("trial.csv short.csv", flags, 1).split(flag)[1].strip(" .")
    fit("trial.csv short.csv", flags)
    assert results()["value"] == expected
    run(f"predict out/rule.json short.csv --out a.csv {flags}")
    run("predict out/rule.json target.csv --out b.csv")
    assert pd.read_csv("a.csv")["score"].equals(pd.read_csv("b.csv")["score"])


def test_a_recoding_that_could_scramble_the_trial_must_name_its_file(trial):
    swap = "site:north=south,south=north,None=None"
    assert "either file" in fit("trial.csv target.csv", f"--recode {swap}", 1)
    assert "matched nothing" in fit("trial.csv target.csv", "--recode target.site:west=south")


def test_the_designs_flags_equal_the_library(trial, study):
    rng = np.random.default_rng(0)
    table = trial.assign(
        arm=rng.choice(["placebo", "A", "B"], 300),
        y=rng.exponential(5, 300).round(2),
        status=rng.integers(3, size=300),
        ward=np.arange(300) // 5,
        w=1 + trial["smoker"],
        block=np.arange(300) % 2,
    )
    table.loc[::7, "age"] = np.nan
    table.to_csv("t.csv", index=False)
    assert "--event-label" in fit("t.csv", "--event status --horizon 4", 1)
    flags = (
        "--event status --event-label 2 --horizon 4 --cluster ward --strata block --trial-weight w"
    )
    assert "'0', '1' as censored" in fit("t.csv target.csv", f"{flags} --fill-missing --cost A=0.1")
    facts = {"cluster": table["ward"], "strata": table["block"], "trial_weight": table["w"]}
    outcome = itr.Survival(table["y"], table["status"] == 2, 4)
    same = itr.Study(
        table[["age", "site"]], table["arm"], outcome, study[3], missing="fill", **facts
    )
    arms = itr.recommend(same, learner=itr.AdaptiveLearner(cost={"A": 0.1}), n_resamples=0).arms
    np.testing.assert_allclose(pd.DataFrame(results()["arms"]).set_index("arm"), arms, atol=1e-4)
    run("predict out/rule.json t.csv --out scored.csv")
    assert set(pd.read_csv("scored.csv")["recommendation"]) <= {"placebo", "A", "B"}
    table.rename(columns={"y": "days", "ward": "patient_id"}).to_csv("t.csv", index=False)
    printed = fit("t.csv", "--outcome days --fill-missing --treated A --control B")
    assert "'days' looks like a time" in printed
    assert "add --cluster patient_id" in printed


def test_predict_marks_other_units_and_fills_as_the_rule_says(trial):
    trial.assign(age=trial["age"].mask(trial.index < 30)).to_csv("t.csv", index=False)
    fit("t.csv", "--method unweighted --fill-missing --log1p age")
    Path("in.csv").write_text("age,site\n50,north\n600,north\n,north\n")
    assert "'age' is well outside the trial's range" in run(
        "predict out/rule.json in.csv --out o.csv"
    )
    found = pd.read_csv("o.csv")
    assert found["outside_range"].fillna("").tolist() == ["", "age", ""]
    assert found["score"].notna().all()


def test_predict_keeps_durations_dates_and_missing_codes(trial):
    itr.LinearRule(-50, {"age": 1}).save("rule.json")
    table = pd.DataFrame({"age": [60.0], "stay": [36 * 3600.0], "pay": [-99.0], "seen": [1e18]})
    formats = {"stay": "TIME8", "seen": "DATE11"}
    pyreadstat.write_sav(table, "p.sav", variable_format=formats, missing_ranges={"pay": [-99]})
    pyreadstat.write_dta(
        pd.DataFrame({"age": [60.0], "day": [366.0]}),
        "p.dta",
        variable_format={"day": "%tdDD/NN/CCYY"},
    )
    for name, cells in (("p.sav", "60,36:00:00,-99,1e+18,"), ("p.dta", "60,1961-01-01,")):
        run(f"predict rule.json {name} --out o.csv")
        assert Path("o.csv").read_text().splitlines()[1].startswith(cells)


PEOPLE = pd.DataFrame(
    {
        "id": list("abcdef"),
        "age": [30.0, 41, 52, 63, 74, 85],
        "kg": [60.5, 70, 80, 90, 65, 75],
        "area": ["EU", "NA"] * 3,
    }
)
TEXT = PEOPLE.to_csv(index=False)


@pytest.mark.parametrize(
    "text",
    [
        TEXT + "\nMean,57.5,73.4,\nSD,20.6,10.6,\nMax,85,90,\n* Weighed at home, mostly\n",
        TEXT.replace("area\n", "area\n,years,kilograms,\n"),
        TEXT.replace("area\n", "area\nWho?,How old?,How heavy?,Where?\n{a},{b},{c},{d}\n"),
        TEXT.replace("id,age,kg,area\n", "id,Baseline,,area\n,age,kg,\n"),
    ],
)
def test_what_surrounds_a_table_is_no_person(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    found = itr.read_table(tmp_path / "t.csv", columns=["age", "kg", "area"])
    pd.testing.assert_frame_equal(found, PEOPLE.iloc[:, 1:], check_dtype=False)


def test_a_person_called_max_stays(tmp_path):
    (tmp_path / "t.csv").write_text(TEXT + "Max,40,80,\n")
    assert len(itr.read_table(tmp_path / "t.csv", columns=["age"])) == 7


@pytest.mark.parametrize("name", ["t.csv.gz", "t.zip", "t.feather", "t.rds", "t.RData"])
def test_further_formats(tmp_path, name):
    path = tmp_path / name
    plain = PEOPLE.astype({"id": object, "area": object}).set_axis(
        pd.Index(list(PEOPLE), dtype=object), axis=1
    )
    if name.endswith("zip"):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("inner/t.csv", TEXT)
    else:
        {
            "gz": lambda: path.write_bytes(gzip.compress(TEXT.encode())),
            "feather": lambda: PEOPLE.to_feather(path),
            "rds": lambda: rdata.write_rds(path, plain),
            "RData": lambda: rdata.write_rda(path, {"people": plain}),
        }[name.split(".")[-1]]()
    pd.testing.assert_frame_equal(itr.read_table(path), PEOPLE, check_dtype=False)


def test_a_workbooks_errors_formulas_merges_and_hidden_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    hidden, sheet = book.active, book.create_sheet("data")
    for row in (["arm", "site", "kg"], ["drug", "a", 1], [None, "#REF!", "=1+1"]):
        hidden.append(["arm"])
        sheet.append(row)
    book.active, hidden.sheet_state = 1, "hidden"
    sheet.merge_cells("A2:A3")
    book.save(path)
    assert itr.read_table(path, columns=["arm"])["arm"].tolist() == ["drug", "drug"]
    for column, message in (("site", "row 3: '#REF!' is a spreadsheet's error"), ("kg", "save it")):
        with pytest.raises(ValueError, match=message):
            itr.read_table(path, columns=[column])


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("age >= 52 and area == EU", "ce"),
        ("id in a,c or not (kg < 80)", "acd"),
        ("`age` != 30 and id not in (b, 'c')", "de"),
        ("age is missing", "f"),
        ("area = NA & age is not missing", "bd"),
    ],
)
def test_conditions(condition, kept):
    sheet = Sheet("t", PEOPLE.assign(age=PEOPLE["age"].mask(PEOPLE["age"] > 80)))
    assert (
        "".join(choose_rows(sheet, parse_condition(condition, "--rows"), None)[0].cells["id"])
        == kept
    )


@pytest.mark.parametrize(
    "table",
    [
        'Characteristic,Registry (N=1000)\n"Age (years), mean (SD)",61.2 (9.8)\n'
        '"Male sex, n (%)",550 (55%)\n'
        '"Weight, median [IQR]",81 [72-90]\n"Smoker, n (%)",230 (23.0)\n',
        ",Men,Overall\nAge,,\n  Mean ± SD,1 ± 1,61.2 ± 9.8\nSex — no. (%),,\n  Female,0,450 (45)\n "
        " Male,1,550 (55)\n"
        'Median weight (IQR),1,"81 (72, 90)"\nSmoker,1,230/1000\n',
        "Variable;Level;Mean;Std. "
        "dev.;Median;Q1;Q3;%\nage;;61,2;(9,8);;;;\nsex;Male;;;;;;55\n;Female;;;;;;45\n"
        "weight;;;;81;72;90;\nsmoker;yes;0,23;;;;;\n",
    ],
)
def test_a_table_one_in_any_layout(tmp_path, table):
    (tmp_path / "t.csv").write_text(table, encoding="utf-8")
    columns = [
        Column("age"),
        Column("sex", ("Female", "Male")),
        Column("weight"),
        Column("smoker", binary=True),
    ]
    summary, notes = read_published(
        first_rows(tmp_path / "t.csv", Request()), columns, Edits(), Stated()
    )
    assert [summary.mean[k] for k in ("age", "sex[Male]", "smoker")] == pytest.approx(
        [61.2, 0.55, 0.23]
    )
    assert (summary.std["age"], summary.quantiles) == (
        9.8,
        {"weight": {0.25: 72, 0.5: 81, 0.75: 90}},
    )
    assert any("age has mean 61.2 and SD 9.8" in note for note in notes)


def test_quantiles_are_balanced_and_no_other_figure_is_asked_for(study):
    X = study[0][["age", "dose", "smoker"]]
    summary = itr.TargetSummary(
        {"age": 50, "smoker": 0.5}, medians={"dose": 2000}, quartiles={"dose": (1500, 2500)}
    )
    weights = itr.EntropyBalancing(0).fit(X, summary).weights_
    found = weights @ np.c_[X["age"], X[["dose"]].to_numpy() <= [1500, 2000, 2500]]
    np.testing.assert_allclose(found, [50, 0.25, 0.5, 0.75], atol=1e-6)
    with pytest.raises(ValueError, match="40 looks like a percentage; give 0.4"):
        itr.EntropyBalancing().fit(X[["smoker"]], itr.TargetSummary({"smoker": 40}, {"smoker": 49}))


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_a_file_in_blocks_equals_the_file_read_whole(trial, monkeypatch, options):
    table = pd.concat([trial] * 3).assign(note="a")
    table.iloc[400:402, -1], table.iloc[700, 0] = ['two\nlines, "quoted"', "=Zürich"], np.nan
    lines = table.to_csv(index=False, **options).split("\n")
    Path("in.csv").write_text(
        "\n".join(["Title", "", *lines[:600], "", *lines[600:], "* A note"]), encoding="utf-8"
    )
    itr.LinearRule(-50, {"age": 1, "dose": 0.001}).save("rule.json")
    whole = run("predict rule.json in.csv --out o.csv --keep-unscored"), Path("o.csv").read_bytes()
    monkeypatch.setattr(delimited, "_END", 2000)
    monkeypatch.setattr(delimited, "_BLOCK", 3000)
    assert len(list(blocks("in.csv", Request()))) > 8
    assert (
        run("predict rule.json in.csv --out o.csv --keep-unscored"),
        Path("o.csv").read_bytes(),
    ) == whole


@given(st.lists(st.text('=+-@ ,;"\n1.aé', max_size=4), min_size=1, max_size=5))
def test_text_is_written_as_the_csv_module_reads_it(cells):
    table = pd.DataFrame({"a": pd.Series(cells, dtype="string"), "b": 0.1})
    rows = list(csv.reader(io.StringIO(csv_bytes(table).decode("utf-8-sig"), newline="")))
    assert rows[1:] == [[as_text(cell), "0.1"] for cell in cells]


def test_outputs_change_as_a_set(tmp_path, monkeypatch):
    first, link, real, new = (tmp_path / name for name in ("a", "b", "real", "c"))
    first.touch(0o600)
    link.symlink_to(real)
    (tmp_path / ".a.0123abcd.tmp").touch()
    write_atomically({first: b"1", link: b"2"})
    assert (first.stat().st_mode & 0o777, link.is_symlink(), real.read_bytes()) == (
        0o600,
        True,
        b"2",
    )

    def locked(source, to, replace=os.replace):
        if to == real:
            raise PermissionError(13, "Access is denied", str(source))
        replace(source, to)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(PermissionError, match="close it") as error:
        write_atomically({first: b"x", new: b"x", link: b"x"})
    assert error.value.filename == str(link)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        "a": b"1",
        "b": b"2",
        "real": b"2",
    }
