import base64
import csv
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from causaldata import thornton_hiv
from typer.testing import CliRunner

import transfer_itr as itr
from transfer_itr.cli import app

FLAGS = "--treatment arm --outcome score --covariates age,dose,smoker,site --treated drug --out out"
QUICK = "--method entropy --solver newton --resamples 0"


def run(line, code=0):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == code, result.output
    assert "unexpected" not in result.output
    return result.output


def fit(more=QUICK, files="trial.csv target.csv", code=0):
    return run(f"fit {files} {FLAGS} {more}", code)


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as stream:
        return list(csv.reader(stream))


@pytest.fixture
def tables(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, a, y, target = study
    trial = X.assign(arm=np.where(a, "drug", "placebo"), score=y, note=None)
    trial.to_csv("trial.csv", index=False)
    target.to_csv("target.csv", index=False)
    return trial, target


def test_fit_and_predict_equal_the_library(tables, study):
    X, a, y, target = study
    target.assign(survey=np.arange(400) % 3).to_csv("target.csv", index=False)
    fit(
        f"{QUICK} --log1p dose --budget 0.3 --target-weight survey "
        "--tolerance 0.1 --moments 1 --lower-is-better"
    )
    logged = [Z.assign(dose=np.log1p(Z["dose"])) for Z in (X, target)]
    learner = itr.TransferLearner(itr.EntropyBalancing(0.1, 1), budget=0.3, lower_is_better=True)
    learner.fit(logged[0], a, y, logged[1], target_weight=np.arange(400) % 3)
    weights = pd.read_csv("out/weights.csv")
    np.testing.assert_allclose(weights["weight"], learner.weights_, atol=1e-8)
    assert weights["row"].tolist() == list(range(2, 302))
    run("predict out/rule.json target.csv --out scored.csv")
    scored = pd.read_csv("scored.csv")
    np.testing.assert_allclose(scored["score"], learner.decision_function(logged[1]), atol=1e-3)
    np.testing.assert_array_equal(scored["recommendation"], learner.predict(logged[1]))
    np.testing.assert_allclose(
        itr.LinearRule.load("out/rule.json").decision_function(target), scored["score"]
    )


def test_cv_compares_every_method_and_reports(tables):
    printed = fit("--method cv --population-size 100000 --splits 2 --resamples 3")
    assert "the best of 5" in printed
    assert re.search(r"Held-out value .*95% interval", printed)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert page.count('<img src="data:image/svg+xml') == 9
    assert not re.search(r"https?:|<script|<link", page)
    assert "--population-size 100000.0 --splits 2 --resamples 3 --seed 0" in page


def test_auto_leads_with_the_verdict_in_every_output(tables, study):
    printed = fit("--resamples 2 --splits 3 --population-size 1000")
    results = json.loads(Path("out/results.json").read_text(encoding="utf-8"))
    X, a, y, target = study
    same = itr.recommend(itr.Study(X, a, y, target), n_resamples=0)
    assert printed.startswith("Personalize\n")
    assert (results["version"], results["verdict"]["kind"]) == (1, "personalize")
    assert results["value"]["value"] == pytest.approx(same.value.value, abs=1e-4)
    assert [arm["mean"] for arm in results["trial"]] == pytest.approx(
        [y[a == k].mean() for k in (0, 1)]
    )
    assert "--splits has no effect" in printed
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert page.index("<h1>Personalize") < page.index("<img") < page.index("Diagnostics")
    assert "placebo for everyone" in results["verdict"]["text"]
    assert not re.search(r"\de-0\d|treat none|Treated", re.sub(r'base64,[^"]+', "", page))


def test_the_rules_weights_are_told_from_the_scoring_weights(tables):
    fit("--method unweighted --resamples 0")
    assert "The scoring weights" in Path("out/report.html").read_text(encoding="utf-8")


def test_messy_files_give_the_clean_files_rule(tables):
    trial, target = tables
    fit()
    clean = Path("out/rule.json").read_bytes()
    trial = trial.assign(smoker=np.where(trial.smoker, "Yes", "No"), arm=" " + trial.arm)
    text = "Export\n\n" + trial.rename(columns=str.upper).to_csv(sep=";", decimal=",")
    Path("messy.csv").write_bytes(text.encode("utf-16"))
    target.assign(site=target["site"].str.upper().astype("category")).to_stata("messy.dta")
    fit(files="messy.csv messy.dta")
    assert Path("out/rule.json").read_bytes() == clean


def test_a_published_table_as_the_target(tables):
    target = tables[1]
    fit(f"{QUICK} --tolerance 0")
    expected = pd.read_csv("out/weights.csv")
    lines = [f"{name},,{target[name].mean()},{target[name].std()},400" for name in ("age", "dose")]
    lines += [f"Site,{k},{v},," for k, v in target["site"].value_counts(normalize=True).items()]
    lines.append(f"smoker,,{target['smoker'].mean()},,")
    Path("table.csv").write_text("\n".join(["Variable,Level,Mean,SD,N", *lines]))
    fit(f"{QUICK} --tolerance 0", "trial.csv table.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out/weights.csv"), expected, atol=1e-8)
    assert "the best of 2" in fit("--method cv --splits 2 --resamples 2", "trial.csv table.csv")
    assert fit("--resamples 0", "trial.csv table.csv").startswith("Personalize")
    assert "needs the target's rows" in fit("--method augmented", "trial.csv table.csv", 1)
    assert "no row for 'log1p(dose)'" in fit("--log1p dose", "trial.csv table.csv", 1)


def test_missing_values_stop_the_run_or_are_reported(tables):
    trial = tables[0].astype(object)
    trial.loc[[3, 4], "age"], trial.loc[4, "site"], trial.loc[9, "score"] = "NA", ".", ""
    trial.to_csv("trial.csv", index=False)
    assert "'score' has 1 (first in row 11), 'age' has 2 (first in row 5), 'site' has 1" in fit(
        code=1
    )
    assert not Path("out").exists()
    assert "Dropped 3 of 300" in fit(f"{QUICK} --drop-missing")
    assert set(range(2, 302)) - set(pd.read_csv("out/weights.csv")["row"]) == {5, 6, 11}
    assert "They are rows 5, 6, 11" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--covariates aeg", "trial.csv has no column 'aeg'. Did you mean 'age'?"),
        ("--covariates age,score", "named twice"),
        ("--covariates age,dose --categorical dose", "limit is 200"),
        ("--treated drugs", "Did you mean 'drug'?"),
        ("--treatment site --covariates age --treated north", "Name another as --control"),
        ("--moments 2000", "limit is 2000"),
        ("--method unweighted --tolerance 0.1", "--tolerance is for entropy"),
        ("--method likelihood", "needs --population-size"),
        ("--method cv --population-size 10", "--population-size 10 is too small"),
        ("--tolerance tight", "must be a number"),
        ("--log1p site", "column 'site', row 2"),
        ("--solver nosuch", "not installed"),
        ("--jobs 0", "--jobs must be"),
        ("--out trial.csv", "not a folder"),
    ],
)
def test_mistakes_get_a_short_message(tables, more, message):
    printed = fit(more, code=1)
    assert message in printed
    assert len(printed.splitlines()) == 1


def test_inputs_and_earlier_results_are_safe(tables, monkeypatch):
    fit()
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    assert "is an input" in fit(files="out/weights.csv target.csv", code=1)
    Path("link.csv").symlink_to("target.csv")
    assert "is an input" in run("predict out/rule.json target.csv --out link.csv", 1)
    calls = []

    def fail_on_the_last(_):
        calls.append(1)
        if len(calls) == 4:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", fail_on_the_last)
    assert "No space left" in fit(f"{QUICK} --lower-is-better", code=1)
    assert {path: path.read_bytes() for path in Path("out").rglob("*.*")} == before


@pytest.fixture
def saved_rule(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    levels = {"site": ["north", "south"]}
    itr.LinearRule(-50, {"age": 1, "site[south]": 0.5}, levels=levels).save("rule.json")


def test_predict_keeps_rows_as_typed(saved_rule):
    Path("in.csv").write_text(
        'id,AGE,site,Score,=note\n007,60.50,North,1e3,"a, b"\n'
        "008,40,south,NA,=1+1\n009,50,north,-2,@x\n"
    )
    assert "'score_2'" in run("predict rule.json in.csv --out new/out.csv")
    assert rows("new/out.csv") == [
        ["id", "AGE", "site", "Score", "'=note", "score_2", "recommendation"],
        ["007", "60.50", "North", "1e3", "a, b", "10.5", "1"],
        ["008", "40", "south", "NA", "'=1+1", "-9.5", "0"],
        ["009", "50", "north", "-2", "'@x", "0", "0"],
    ]


def test_predict_stops_at_or_keeps_a_row_it_cannot_score(saved_rule):
    Path("in.csv").write_text("age,site\n60,north\n61,east\nold,north\n,south\n")
    printed = run("predict rule.json in.csv --out out.csv", 1)
    assert "row 3, column 'site': 'east'" in printed
    assert "3, 4, 5" in printed
    assert not Path("out.csv").exists()
    run("predict rule.json in.csv --out out.csv --keep-unscored")
    assert [row[2:] for row in rows("out.csv")[1:]] == [["10", "1"], ["", ""], ["", ""], ["", ""]]


def test_users_text_stays_text_in_the_report(study, tmp_path):
    X, a, y, target = study
    name = "<script>$\\x$ 年齢"
    X, target = (Z.rename(columns={"age": name}) for Z in (X, target))
    analysis = itr.analyze(itr.TransferLearner(), X, a, y, target, n_resamples=2)
    itr.write_report(analysis, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    pictures = [base64.b64decode(data).decode() for data in re.findall(r'base64,([^"]+)', page)]
    assert "<script>" not in "".join([page, *pictures])
    assert "&lt;script&gt;$\\x$ 年齢" in page
    assert any("&lt;script&gt;$\\x$ 年齢" in picture for picture in pictures)


def test_another_real_trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people = thornton_hiv.load_pandas().data
    people[people["any"].notna()].to_stata("trial.dta")
    people[people["any"].isna()].to_parquet("target.parquet")
    columns = "--treatment any --outcome got --covariates age,distvct"
    run(f"fit trial.dta target.parquet {columns} --drop-missing --out out {QUICK}")
    # In this trial an incentive raised the share who collected an HIV result by 45 points.
    gain = json.loads(Path("out/results.json").read_text(encoding="utf-8"))["gains"][0]
    assert (gain["over"], gain["gain"]) == ("control for everyone", pytest.approx(0.45, abs=0.06))


def test_importing_and_help_load_no_heavy_library():
    heavy = "{'numpy', 'pandas', 'scipy', 'cvxpy', 'sklearn', 'matplotlib'}"
    code = f"import sys, transfer_itr.cli; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
    assert "--population-size" in run("fit --help")


def test_the_front_door_has_every_public_name():
    import balancing
    import evaluation
    import learners

    for package in (balancing, learners, evaluation):
        for name in package.__all__:
            assert getattr(itr, name) is getattr(package, name)
    assert all(getattr(itr, name).__doc__ for name in itr.__all__)


def test_value_labels_in_one_file_and_their_codes_in_the_other(tables):
    trial, target = tables
    fit()
    run("predict out/rule.json target.csv --out clean.csv")
    labels = {
        "arm": {0: "placebo", 1: "drug"},
        "smoker": {1: "No", 2: "Yes"},
        "site": {3: "north", 1: "south", 2: "None"},
    }

    def coded(table):
        table = table.assign(smoker=np.where(table["smoker"], "Yes", "No"))
        codes = {name: {text: code for code, text in each.items()} for name, each in labels.items()}
        return table.assign(
            **{name: table[name].map(codes[name]) for name in codes if name in table}
        )

    coded(trial.drop(columns="note")).to_stata("trial.dta", value_labels=labels)
    coded(target).to_csv("codes.csv", index=False)
    printed = run(f"fit trial.dta codes.csv {FLAGS.replace('--treated drug', '')} {QUICK}")
    assert "of the target with drug" in printed
    for source in ("codes.csv", "target.csv"):
        run(f"predict out/rule.json {source} --out found.csv")
        np.testing.assert_allclose(
            *(pd.read_csv(f)["score"] for f in ("found.csv", "clean.csv")), atol=1e-6
        )


def test_another_coding_of_a_yes_no_column_is_pointed_out(tables):
    fit()
    tables[1].assign(smoker=tables[1]["smoker"] + 1).to_csv("new.csv", index=False)
    assert "the trial has only 0 and 1" in run("predict out/rule.json new.csv --out out.csv")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (pd.date_range("2024-01-01", periods=300), "is a date"),
        ([f"{k % 50} kg" for k in range(300)], "number with a unit"),
        (["male", "female"] * 149 + ["male.", "male"], "row 300: 'male.' looks like 'male'"),
    ],
)
def test_disguised_columns_are_refused(tables, values, message):
    tables[0].assign(site=values).to_csv("trial.csv", index=False)
    assert message in fit(code=1)


def test_a_tree_within_a_budget_for_the_covered_part(tables):
    trial, target = tables
    target = target.assign(age=target["age"] + 12, score=target["dose"] / 1000 + 3)
    target.to_csv("target.csv", index=False)
    assert "Add --rule tree" in fit("--depth 1", code=1)
    flags = "--rule tree --depth 1 --budget 0.4 --covered --target-outcome score --resamples 4"
    printed = " ".join(fit(f"{flags} --log1p age").split())
    assert re.search(r"if age <= [56]\d(\.\d)?:", printed) and "drug for a random 40%" in printed
    results = json.loads(Path("out/results.json").read_text(encoding="utf-8"))
    assert results["transfer_check"]["difference"] == pytest.approx(3, abs=0.6)
    assert "the transfer is in doubt" in printed and 0.4 in [
        point["budget"] for point in results["budget_curve"]["points"]
    ]
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "What each budget buys" in page and "could not be drawn" not in page

    assert "outside the population that the trial covers" in run(
        "predict out/rule.json target.csv --out o.csv"
    )
    scored = pd.read_csv("o.csv")
    assert scored["covered"].mean() == pytest.approx(results["covered_share"])
    assert 0.3 < scored.query("covered == 1")["recommendation"].mean() <= 0.4
    assert not scored.loc[scored["age"] > trial["age"].max(), "covered"].any()


def test_the_demo_adds_the_covered_part_and_its_check(tmp_path):
    printed = " ".join(run(f"demo --out {shlex.quote(str(tmp_path))}").split())
    assert "For an answer about the people whom it does cover, use --covered." in printed
    results = json.loads((tmp_path / "covered" / "results.json").read_text(encoding="utf-8"))
    assert results["covered_share"] > 0.1 and results["value"]["effective_sample_size"] > 70
    assert results["transfer_check"]["observed"] == pytest.approx(6.98, abs=0.03)


def test_a_target_row_of_weight_0_may_hold_anything(tables):
    target = tables[1].assign(survey=np.arange(400) % 3).astype({"age": object})
    target[target["survey"] > 0].to_csv("target.csv", index=False)
    fit(f"{QUICK} --target-weight survey")
    expected = json.loads(Path("out/results.json").read_text())["value"]
    target.loc[target["survey"] == 0, ["age", "site"]] = "", "nowhere"
    target.to_csv("target.csv", index=False)
    assert "266 with a weight above 0" in fit(f"{QUICK} --target-weight survey")
    assert json.loads(Path("out/results.json").read_text())["value"] == expected
