"""A value does not depend on its file's format or length, or on where it stands."""

import gzip
import json
import struct
import tempfile
from contextlib import chdir
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from by_hand import assert_same_results
from command_line import run
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather, parquet

import transfer_itr as itr
from itr_core.data.study import data_of
from itr_core.decimals import as_typed, without_widening
from transfer_itr.commands.inputs import read_inputs
from transfer_itr.commands.options import FitOptions
from transfer_itr.tables import arrow, delimited
from transfer_itr.tables.files import open_sheet
from transfer_itr.tables.filters import choose_rows, parse_condition
from transfer_itr.tables.sheet import Request, Sheet

WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "txt": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "parquet": lambda table, path: table.to_parquet(path, index=False),
    "feather": lambda table, path: table.reset_index(drop=True).to_feather(path),
}
FIT = "--treatment arm --outcome y --method unweighted --solver newton --resamples 0 --out out"


def predict(name, flags="", code=0):
    said = run(f"predict rule.json {name} --out o.csv {flags}", code)
    return said, None if code else pd.read_csv("o.csv", dtype=str, keep_default_na=False)


@pytest.fixture(autouse=True)
def in_small_blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("transfer_itr.report.figures", lambda *_: {})
    monkeypatch.setattr(delimited, "_END", 400)
    monkeypatch.setattr(delimited, "_BLOCK", 500)
    monkeypatch.setattr(arrow, "_BLOCK_ROWS", 30)


def trial(rng, n):
    table = pd.DataFrame(
        {
            "id": [f"{k:04d}" for k in range(n)],
            "crea": rng.integers(7, 17, n) / 10,
            "dose": np.where(rng.random(n) < 0.1, np.nan, rng.integers(1001, 9999, n) / 1000),
            "site": rng.choice(["north", "Zürich"], n),
            "dtype": rng.choice(["", "LOCF", "AVERAGE"], n, p=[0.6, 0.3, 0.1]),
            "arm": np.arange(n) % 2,
        }
    )
    table.loc[:1, "dtype"] = "AVERAGE"
    return table.assign(y=rng.normal(table["arm"] * (1.15 - table["crea"]) * 9).round(3))


@settings(max_examples=8)
@given(seed=st.integers(0, 999), n=st.integers(40, 150), single=st.booleans())
def test_the_same_table_gives_the_same_answer_in_every_format(seed, n, single):
    rng = np.random.default_rng(seed)
    table = trial(rng, n)
    rows = "crea >= 0.9 and crea != 1.3 and (dtype != AVERAGE or dtype is missing)"
    kept = table[(table["crea"] >= 0.9) & (table["crea"] != 1.3) & (table["dtype"] != "AVERAGE")]
    kept = kept.dropna().sort_values("y", kind="stable")[["crea", "dose", "site", "y"]]
    treats = table["crea"] > 1.2
    for ending, write in WRITERS.items():
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            order, path = rng.permutation(n), Path(f"t.{ending}")
            saved = table.iloc[order]
            write(saved.astype({"crea": "float32", "dose": "float32"}) if single else saved, path)
            options = FitOptions(
                path,
                None,
                "arm",
                "y",
                ("crea", "dose", "site"),
                path,
                trial_rows=rows,
                drop_missing=True,
            )
            study = read_inputs(options).study
            found = study.X.assign(y=study.outcome).astype({"site": object})
            assert sorted(found.values.tolist()) == sorted(kept.values.tolist()), ending
            itr.LinearRule(-1, {"crea": 0, "crea > 1.2": 2}, steps={"crea": [1.2]}).save(
                "rule.json"
            )
            scored = predict(path)[1].set_index("id").sort_index()
            assert scored.index.tolist() == table["id"].tolist(), ending
            assert (scored["recommendation"] == "1").tolist() == treats.tolist(), ending


@settings(max_examples=1)
@given(seed=st.integers(1, 999), n=st.integers(150, 250), tree=st.booleans())
def test_the_default_fit_is_the_same_in_every_format_and_order_of_rows(seed, n, tree):
    rng, found = np.random.default_rng(seed), []
    table, target = trial(rng, n), trial(rng, 100).query("crea > 0.8 or site == 'north'")
    flags = "--treatment arm --outcome y --covariates crea,dose,site --fill-missing --resamples 2"
    flags += " --trial-rows 'dtype != AVERAGE or dtype is missing' --target-rows 'crea != 1.3'"
    for ending, write in WRITERS.items():
        for name, rows in ("t", table), ("u", target):
            saved = rows.sample(frac=1, random_state=rng).reset_index(drop=True)
            write(saved.astype({"crea": "float32"}), f"{name}.{ending}")
        run(f"fit t.{ending} u.{ending} {flags} --out . " + "--rule tree" * tree)
        results = json.loads(Path("results.json").read_text())
        scored = predict(f"u.{ending}")[1].sort_values("id")["recommendation"].tolist()
        found.append(results | {"notes": None, "warnings": None, "scored": scored})
        assert_same_results(found[0], found[-1], ending)
    assert set(found[0]["scored"]) == {"0", "1"}


def test_fit_writes_the_same_rule_from_single_precision_in_every_format():
    table, rules = trial(np.random.default_rng(0), 200), []
    for ending, write in WRITERS.items():
        write(table.astype({"crea": "float32"}), f"t.{ending}")
        run(
            f"fit t.{ending} --covariates crea --rule tree --depth 1 {FIT}".replace(
                "--solver newton", ""
            )
        )
        rules.append(Path("out/rule.json").read_text())
    assert len(set(rules)) == 1
    rule, people = itr.load_rule("out/rule.json"), pd.DataFrame({"crea": [1.1, 1.2, 1.3]})
    for kind in "float64", "float32", "Float32":
        assert rule.predict(people.astype(kind)).tolist() == [1, 0, 0]


@settings(max_examples=200)
@given(
    st.floats(width=32, allow_nan=False, allow_infinity=False).filter(
        lambda x: 1e-12 < abs(x) < 1e20
    )
)
def test_single_precision_means_its_shortest_decimal(value):
    found = as_typed(np.array([value, 0, np.nan], dtype=np.float32))
    assert np.float32(found[0]) == value and found[1] == 0 and np.isnan(found[2])
    short = float(f"{value:.6g}")
    assert as_typed(np.array([short], dtype=np.float32))[0] == short


def test_only_a_widened_decimal_is_restored():
    doubles = np.r_[np.random.default_rng(0).normal(size=10_000), np.arange(10_000) / 16, 1e300, 0]
    np.testing.assert_array_equal(without_widening(doubles), doubles)
    assert without_widening(np.array([1.20000004768372, float(np.float32(0.7))])).tolist() == [
        1.2,
        0.7,
    ]


@pytest.mark.parametrize("place", [0, 100, 200])
@pytest.mark.parametrize(
    ("separator", "proof", "other", "first"),
    [
        ("\t", "1.250.000", "x", 52300),
        (",", "1.250.000", "x", 52300),
        (";", "0.5", "x", 52.3),
        (";", "7", "2,5", 52300),
    ],
)
def test_one_cell_anywhere_decides_the_decimal_mark(place, separator, proof, other, first):
    rows = [[f"P{k}", "52.300", "x"] for k in range(200)]
    rows.insert(place, ["Q", proof, other])
    Path("t.txt").write_text("\n".join(map(separator.join, [["id", "pay", "note"], *rows])))
    itr.LinearRule(0, {"pay": 1}).save("rule.json")
    said, scored = predict("t.txt")
    assert set(scored["score"][scored["id"] != "Q"].astype(float)) == {first}
    assert "decimal" not in said
    assert itr.read_table("t.txt", columns=["pay"])["pay"].median() == first


def test_a_mark_that_is_mixed_or_unproved_is_said_at_any_length():
    itr.LinearRule(0, {"pay": 1}).save("rule.json")
    for n in 3, 200:
        Path("t.tsv").write_text("id\tpay\n" + "a\t1.5\n" * n + "b\t2\n" * n + "c\t2,5\n" * n)
        assert "mixes decimal points and commas" in predict("t.tsv", code=1)[0]
        Path("t.tsv").write_text("id\tpay\n" + "a\t52.300\n" * n)
        assert predict("t.tsv")[0].count("no thousands mark") == 1
        Path("t.tsv").write_text("id\tpay\n" + "a\tN\n" * n + "b\t2\n" * n)
        assert "'N' is not a finite number" in predict("t.tsv", code=1)[0]


def test_a_filter_does_not_hide_the_cell_that_decides():
    table = trial(np.random.default_rng(0), 60).assign(pay=[f"{k + 10}.300" for k in range(60)])
    table.loc[0, "pay"] = "1.250.000"
    table[["id", "pay", "arm"]].assign(y=np.arange(60) % 7).to_csv("t.tsv", sep="\t", index=False)
    options = FitOptions(Path("t.tsv"), None, "arm", "y", ("pay",), Path(), trial_rows="id > 0")
    assert read_inputs(options).study.X["pay"].min() == 11_300


def test_a_labelled_end_of_a_scale_is_a_value_and_a_labelled_code_is_not():
    rng = np.random.default_rng(0)
    table = trial(rng, 200).assign(
        pain=np.where(np.arange(200) < 9, 99, rng.integers(11, size=200))
    )
    labels = {"variable_value_labels": {"pain": {0: "none", 10: "worst", 99: "Left early"}}}
    pyreadstat.write_sav(table, "t.sav", **labels)
    said = run(f"fit t.sav --covariates pain --fill-missing {FIT}")
    assert "'99' (Left early) has a label among plain numbers, and is read as missing" in said
    rule = itr.load_rule("out/rule.json")
    rule.save("rule.json")
    for pains in [10.0], [10.0, 3, 4], [99.0], [99.0, 0, 5]:
        pyreadstat.write_sav(pd.DataFrame({"pain": pains}), "p.sav", **labels)
        said, scored = predict("p.sav")
        expected = rule.decision_function(pd.DataFrame({"pain": pains}).replace(99, np.nan))
        np.testing.assert_allclose(scored["score"].astype(float), expected)
        assert ("Filled in" in said) == (99 in pains)


def test_predict_knows_what_fit_did_to_a_column():
    table = trial(np.random.default_rng(0), 200).assign(
        grade=np.arange(200) % 10, sex=1 + np.arange(200) // 100
    )
    table.to_csv("t.csv", index=False)
    edits = "--missing-codes grade:9 --recode sex:1=2,2=1"
    run(f"fit t.csv --covariates grade,sex --fill-missing {edits} {FIT}")
    Path("out/rule.json").replace("rule.json")
    assert json.loads(Path("rule.json").read_text())["version"] == 3
    said, as_fitted = predict("t.csv", edits)
    assert "Warning" not in said
    said, found = predict("t.csv", "--recode sex:1=2,2=1")
    assert found.equals(as_fitted) and "'9' is read as missing, as it was when the rule" in said
    assert "the rule was learned with --recode sex:1=2,2=1" in predict("t.csv")[0]
    assert "Filled in" not in predict("t.csv", "--recode grade:9=9")[0]


def test_a_level_that_looks_missing_is_read_as_the_rule_has_it():
    itr.LinearRule(-1, {"plan[N/A]": 2}, levels={"plan": ["A", "N/A"]}).save("rule.json")
    Path("t.csv").write_text("id,plan\n1,N/A\n2,A\n")
    assert predict("t.csv")[1]["recommendation"].tolist() == ["1", "0"]


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1001, 1081, 2, name="patient"),
        pd.RangeIndex(5, 45),
        pd.Index([f"p{k}" for k in range(40)]),
        pd.Index(np.arange(40) + 2**60, name="patient"),
    ],
)
def test_predict_keeps_an_index_and_every_type(write, index):
    others = {
        "month": pd.period_range("2020-01", periods=40, freq="M"),
        "big": pd.array([2**62 + 1, None] * 20, "Int64"),
        "code": ["007"] * 40,
        "band": pd.cut([1] * 40, [0, 5]).astype(str),
        "day": pd.Timestamp("2021-03-04"),
        "price": Decimal("0.00000010"),
        "empty": None,
    }
    path = "t.parquet" if write is pd.DataFrame.to_parquet else "t.feather"
    write(pd.DataFrame({"age": 60.0, **others}, index), path)
    itr.LinearRule(-50, {"age": 1}).save("rule.json")
    scored = predict(path)[1]
    assert scored[index.name or "Unnamed: 0"].tolist() == index.astype(str).tolist()
    first = ["2020-01", str(2**62 + 1), "007", "(0, 5]", "2021-03-04", "0.00000010", ""]
    assert scored[list(others)].iloc[0].tolist() == first


def test_a_column_with_no_value_is_filled():
    X = pd.DataFrame({"age": np.arange(40.0), "site": ["a", "b"] * 20})
    study = itr.Study(X, np.arange(40) // 2 % 2, X["age"] % 7, missing="fill")
    itr.TransferLearner().fit(study).rule_.save("rule.json")
    parquet.write_table(pa.table({"age": pa.nulls(2), "site": pa.nulls(2)}), "t.parquet")
    assert "Scored 2 of 2" in predict("t.parquet")[0]


def test_predict_keeps_leading_zeros_and_says_what_it_guards():
    table = pd.DataFrame({"age": [60.0], "zip": [2134.0], "note": ["=1+1"]})
    pyreadstat.write_dta(table, "t.dta", variable_format={"zip": "%05.0f"})
    pyreadstat.write_sav(table, "t.sav", variable_format={"zip": "N5"})
    itr.LinearRule(-50, {"age": 1}).save("rule.json")
    for name in "t.dta", "t.sav":
        said, scored = predict(name)
        assert scored["zip"][0] == "02134" and "Text in 'note' starts with" in said


def r_vector(kind, content, count, **attributes):
    """Serialize as R does: a type with its flags, a length, the values and any attributes."""
    tagged = (
        struct.pack(">2i", 0x402, 1) + r_text(name.replace("row_", "row.")) + value
        for name, value in attributes.items()
    )
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("class" in attributes)
    end = struct.pack(">i", 254) * bool(attributes)
    return struct.pack(">2i", flags, count) + content + b"".join(tagged) + end


def r_text(text):
    return struct.pack(">2i", 0x40009, len(text)) + text.encode()


def r_texts(*texts):
    return r_vector(16, b"".join(map(r_text, texts)), len(texts))


def r_numbers(*values, **attributes):
    return r_vector(14, struct.pack(f">{len(values)}d", *values), len(values), **attributes)


def test_predict_keeps_what_r_saved():
    labelled = {
        "labels": r_numbers(1, 2, names=r_texts("F", "M")),
        "class": r_texts("haven_labelled"),
    }
    columns = {
        "id": r_vector(
            14, struct.pack(">2q", 2**53 + 1, -(2**63)), 2, **{"class": r_texts("integer64")}
        ),
        "age": r_numbers(1, 2),
        "sex": r_numbers(1, 2, **labelled),
        "seen": r_numbers(0, 3600, tzone=r_texts("Asia/Tokyo"), **{"class": r_texts("POSIXct")}),
    }
    frame = {
        "names": r_texts(*columns),
        "row_names": r_texts("p1", "p2"),
        "class": r_texts("data.frame"),
    }
    start = b"X\n" + struct.pack(">3i", 2, 0x40300, 0x20300)
    Path("t.rds").write_bytes(
        gzip.compress(start + r_vector(19, b"".join(columns.values()), 4, **frame))
    )
    itr.LinearRule(-1.5, {"age": 1}).save("rule.json")
    assert predict("t.rds")[1].iloc[:, :5].values.tolist() == [
        ["p1", str(2**53 + 1), "1", "F", "1970-01-01 09:00:00"],
        ["p2", "", "2", "M", "1970-01-01 10:00:00"],
    ]


def test_a_filter_counts_the_rows_that_it_cannot_judge():
    table = trial(np.random.default_rng(0), 200)
    table.to_csv("t.csv", index=False)
    blank, local = (int((table["dtype"] == each).sum()) for each in ("", "LOCF"))
    said = run(f"fit t.csv --covariates crea --trial-rows 'dtype != AVERAGE' {FIT}")
    assert f"leaving out {blank} in which dtype is missing; {local} with dtype != AVERAGE" in said
    remedy = said.split("To keep them, write ")[1].split(").")[0] + ")"
    said = run(f"fit t.csv --covariates crea --trial-rows '{remedy}' {FIT}")
    assert f"{blank + local} with" in said and "leaving out" not in said


def test_a_filter_tells_long_identifiers_apart():
    sheet = Sheet("t", pd.DataFrame({"id": [str(2**53), str(2**53 + 1)]}, dtype=object))
    assert len(choose_rows(sheet, parse_condition(f"id == {2**53 + 1}", "--rows"), None)[0]) == 1


PEOPLE = pd.DataFrame({"age": [30, 52, np.nan], "area": ["EU", "NA", None]})
COMPARISONS = st.builds(
    "{} {}".format,
    st.sampled_from(["age", "area", "`age`"]),
    st.sampled_from(
        ["== 52", "< 40", "!= EU", "is missing", "in (30, 1e999)", "not in NA", ">= EU"]
    ),
)
CONDITIONS = st.recursive(
    COMPARISONS,
    lambda inner: (
        st.builds("{} and {}".format, inner, inner)
        | st.builds("({} or {})".format, inner, inner)
        | st.builds(lambda n, text: "not " * n + text, st.sampled_from([1, 2, 2000]), inner)
    ),
    max_leaves=4,
)


@settings(max_examples=300)
@given(
    text=CONDITIONS,
    place=st.integers(0, 40),
    noise=st.just("") | st.text(max_size=3) | st.text("()'\"`,&|=<! "),
)
def test_any_condition_gives_rows_or_the_toolkits_own_error(text, place, noise, own_error):
    with own_error():
        condition = parse_condition(text[:place] + noise + text[place:], "--rows")
        sheet, stages = choose_rows(Sheet("t", PEOPLE), condition, None)
        assert 0 < len(sheet) == stages[-1].rows


def test_a_level_that_the_trial_lacks_is_not_covered():
    rng = np.random.default_rng(0)
    table, target = trial(rng, 200), trial(rng, 300).assign(w=rng.integers(3, size=300))
    target.loc[::5, "site"] = "east"
    table.to_csv("t.csv", index=False)
    target.to_csv("p.csv", index=False)
    line = f"fit t.csv p.csv --covariates crea,site --target-weight w {FIT}"
    assert "leave them out with --covered" in run(line, 1)
    assert "'east' in 'site'" in run(line + " --covered")
    rule, results = itr.load_rule("out/rule.json"), json.loads(Path("out/results.json").read_text())
    inside = rule.covers(target)
    assert not inside[::5].any()
    assert results["covered_share"] == pytest.approx(np.average(inside, weights=target["w"]))
    X, known = table[["crea", "site"]], target[target["site"] != "east"]
    study = itr.Study(X, table["arm"], table["y"], target, target_weight=target["w"], covered=True)
    same = itr.Study(X, table["arm"], table["y"], known, target_weight=known["w"]).covered()
    assert data_of(study).target_table.equals(data_of(same).target_table)
    rule.save("rule.json")
    assert (predict("p.csv", "--keep-unscored")[1]["covered"] == "1").tolist() == inside.tolist()


def test_a_label_names_its_own_rows_and_no_other_code():
    table = trial(np.random.default_rng(0), 90).assign(smoker=1 + np.arange(90) // 60)
    table["ecog"] = 1 + np.arange(90) // 40
    labels = {"smoker": {1: "No", 2: "Yes"}, "ecog": {1: "0", 2: "1", 3: "2"}}
    pyreadstat.write_sav(table, "t.sav", variable_value_labels=labels)
    sheet = open_sheet("t.sav", Request())
    counts = {"smoker == Yes": 30, "smoker == 1": 60, "ecog == 1": 40, "ecog <= 1": 80}
    for text, count in counts.items():
        assert len(choose_rows(sheet, parse_condition(text, "--rows"), None)[0]) == count, text
    itr.LinearRule(-0.5, {"smoker": 1}).save("rule.json")
    for flags in "", "--recode smoker:No=0,Yes=1", "--recode smoker:2=1,1=0":
        assert "the rule treats 30" in predict("t.sav", flags)[0]


def test_a_rule_remembers_the_decimal_mark_and_validate_the_recoding():
    table = trial(np.random.default_rng(0), 120).assign(sex=np.arange(120) // 60)
    table["pay"] = [f"{k + 10}.300" for k in range(120)]
    table[["arm", "pay", "sex"]].assign(y=np.arange(120) % 7).to_csv("t.csv", index=False)
    run(f"fit t.csv --covariates pay,sex --decimal , --recode sex:0=1,1=0 {FIT}")
    Path("out/rule.json").replace("rule.json")
    assert "the rule was learned with ',' as the decimal mark" in predict("t.csv", code=1)[0]
    said = run("validate rule.json t.csv --treatment arm --outcome y --decimal , --out v")
    assert "the rule was learned with --recode sex:0=1,1=0" in said


def test_a_code_is_read_with_its_columns_decimal_mark():
    Path("t.csv").write_text("id;pay\na;99.000\nb;99\nc;1.234,5\n")
    itr.LinearRule(0, {"pay": 1}).save("rule.json")
    scored = predict("t.csv", "--missing-codes 99 --keep-unscored")[1]
    assert scored["score"].tolist() == ["99000", "", "1234.5"]


def test_an_empty_row_is_no_patient_in_any_block():
    Path("t.csv").write_text("id,age\n" + "a,60\n" * 200 + '"", \n' + "b,40\n" * 400)
    itr.LinearRule(-50, {"age": 1}).save("rule.json")
    assert "Scored 600 of 600" in predict("t.csv")[0]


def test_a_suggested_recoding_survives_a_comma():
    levels = {"race": ["Asian, other", "White"]}
    itr.LinearRule(-1, {"race[White]": 2}, levels=levels).save("rule.json")
    Path("t.csv").write_text('id,race\n1,"Asian, other origin"\n2,White\n')
    flag = "--recode" + predict("t.csv", code=1)[0].split("--recode")[1]
    assert predict("t.csv", flag)[1]["recommendation"].tolist() == ["0", "1"]


def test_thousands_are_no_spelling_of_a_level_or_of_a_recoded_value():
    Path("t.csv").write_text("id;dose\na;5\nb;5.000\nc;2,5\n")
    assert itr.read_table("t.csv", categorical=["dose"])["dose"].nunique() == 3
    itr.LinearRule(0, {"dose": 1}).save("rule.json")
    assert predict("t.csv", "--recode dose:5=7")[1]["score"].tolist() == ["7", "5000", "2.5"]


def test_an_index_that_no_longer_fits_the_rows_is_not_used():
    table = pa.Table.from_pandas(pd.DataFrame({"age": 60.0}, pd.RangeIndex(1001, 1007, name="id")))
    feather.write_feather(table.slice(3), "t.feather")
    parquet.write_table(table.slice(3), "t.parquet")
    assert list(itr.read_table("t.feather")) == list(itr.read_table("t.parquet")) == ["age"]


def test_a_code_is_found_in_a_widened_column():
    Path("t.csv").write_text("id,bmi\na,99.9000015258789\nb,25.1000003814697\n")
    itr.LinearRule(0, {"bmi": 1}).save("rule.json")
    scored = predict("t.csv", "--missing-codes 99.9 --keep-unscored")[1]
    assert scored["score"].tolist() == ["", "25.1"]


def test_validate_reads_a_column_as_the_rule_has_it():
    table = trial(np.random.default_rng(0), 120)
    levels = {"site": ["Zürich", "north"]}
    itr.LinearRule(-1, {"site[north]": 2}, levels=levels).save("rule.json")
    table.assign(site=table["site"].str.upper()).to_csv("t.csv", index=False)
    said = run("validate rule.json t.csv --treatment arm --outcome y --out v")
    assert f"{(table['site'] == 'north').mean():.1%} of the trial" in said


def test_a_reports_own_baseline_table_serves_as_a_target():
    table = trial(np.random.default_rng(0), 200)
    table.to_csv("t.csv", index=False)
    run(f"fit t.csv --covariates crea,site {FIT}")
    Path("out/tables/baseline.csv").replace("published.csv")
    line = f"fit t.csv published.csv --covariates crea,site {FIT}"
    assert "several sets of people: 'control', 'treatment'" in run(line, 1)
    said, treated = run(line + " --target-column treatment"), table[table["arm"] == 1]
    assert f"crea has mean {round(treated['crea'].mean(), 3):g} and SD" in said
    assert f"north in {(treated['site'] == 'north').mean():.1%}" in said
