"""The report's flow, baseline table, methods and files, and ``predict --effects``."""

import json
import shlex
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import transfer_itr as itr
from transfer_itr.cli import app

ODD = "=1+<b>$x$"


def run(line):
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)


def texts(path):
    return [each.text for each in ElementTree.parse(path).iterfind(".//{*}text")]


def test_a_picture_of_the_report_is_drawn_on_its_own():
    rng, arm = np.random.default_rng(0), np.arange(200) % 2
    study = itr.Study(pd.DataFrame({"age": rng.normal(size=200)}), arm, rng.normal(arm))
    result = itr.recommend(study, n_resamples=0)
    assert result.treated_share == 1
    for found in result, itr.validate("age > 0", study):
        points = [line.get_xdata()[0] for line in itr.plot_result(found).axes[0].lines]
        np.testing.assert_allclose(sorted(points[:2]), sorted(found.arms["value"]))
    with pytest.raises(itr.OptionError, match="no picture named 'tree'. It has 'values', 'forest'"):
        itr.plot_result(result, "tree")
    with pytest.raises(TypeError, match="but got AdaptiveLearner"):
        itr.plot_result(result.learner)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("submission"), np.random.default_rng(0)

    def people(n):
        age, income = rng.integers(30, 90, n), rng.lognormal(9, 1, n).round()
        return pd.DataFrame({"age": age, "income": income, "site": rng.choice(["north", ODD], n)})

    trial, target = people(700), people(500).assign(weight=np.arange(500) % 3)
    trial["arm"] = np.resize(["placebo", "tPA", "placebo", "tPA", "other"], 700)
    trial["time"] = rng.exponential(np.where(trial["arm"] == "tPA", 9, 5)).round(1) + 0.1
    trial["died"] = (rng.random(700) < 0.8).astype(int)
    trial.loc[:9, "income"] = np.nan
    trial.to_csv(folder / "trial.csv", index=False)
    target.to_csv(folder / "target.csv", index=False)
    result = run(
        f"fit {folder}/trial.csv {folder}/target.csv --treatment arm "
        "--treated tPA --control placebo "
        "--outcome time --event died --horizon 8 --covariates age,income,site --log1p income "
        "--trial-rows 'age >= 35' --drop-missing --target-weight weight --resamples 0 "
        f"--subgroups 'SITE,income:5000,20000' --out {folder}/out"
    )
    assert result.exit_code == 0, result.output
    return folder, trial, target, trial.query("age >= 35 and arm != 'other'").dropna()


def table(folder, name):
    return pd.read_csv(folder / "out" / "tables" / f"{name}.csv", encoding="utf-8-sig")


def test_the_flow_accounts_for_every_row(fitted):
    folder, trial, _, used = fitted
    flow = table(folder, "flow").set_index("sample")
    old = trial[trial["age"] >= 35]
    lost = [
        700 - len(old),
        (old["arm"] == "other").sum(),
        len(old.query("arm != 'other'")) - len(used),
    ]
    by_arm = used["arm"].value_counts()[["placebo", "tPA"]]
    assert flow.loc["trial", "rows"].tolist() == [700, *lost, len(used), *by_arm]
    assert flow.loc["target"].values.tolist() == [
        ["Read", 500],
        ["Left out: a weight of 0", 167],
        ["Analysed", 333],
    ]


def test_the_baseline_table_and_the_cut_offs_are_in_the_files_own_units(fitted):
    folder, _, target, used = fitted
    found, ours = table(folder, "baseline").set_index("covariate"), used.query("arm == 'tPA'")
    income, north = ours["income"], ours["site"] == "north"
    column = found[f"tPA (n = {len(ours)})"]
    assert column["income, mean (SD)"] == f"{income.mean():,.0f} ({income.std():,.0f})"
    assert column["site: north, n (%)"] == f"{north.sum()} ({north.mean():.1%})"
    age = np.average(target["age"], weights=target["weight"])
    assert found.loc["age, mean (SD)", "target (n = 333)"].startswith(f"{age:.1f} (")
    groups = table(folder, "subgroups").query("specified and covariate == 'income'")
    assert (
        groups["people"].tolist() == np.bincount(np.digitize(used["income"], [5e3, 2e4])).tolist()
    )


def test_the_users_text_stays_text_and_the_curves_have_numbers_at_risk(fitted):
    folder, *_, used = fitted
    assert "'" + ODD in table(folder, "subgroups")["group"].tolist()
    assert ODD in texts(folder / "out" / "figures" / "forest.svg")
    page = (folder / "out" / "report.html").read_text(encoding="utf-8")
    assert ODD not in page and "=1+&lt;b&gt;$x$" in page and ">tPA (n = " in page
    order = ["Who was analysed", "At baseline", "own result", "Who benefits", "<h2>Methods"]
    assert sorted(order, key=page.index) == order
    at_risk = [str(((used["arm"] == "tPA") & (used["time"] >= t)).sum()) for t in range(9)]
    assert " ".join(at_risk) in " ".join(texts(folder / "out" / "figures" / "curves.svg"))


def test_the_methods_say_what_was_done_and_cite_only_that(fitted, study):
    methods = json.loads((fitted[0] / "out" / "results.json").read_text("utf-8"))["methods"]
    for done in "pseudo-outcomes", "entropy weights", "survey weights", "income and site were spec":
        assert done in methods["text"]
    for undone in "cluster", "strata", "filled", "odds ratio", "resamples":
        assert undone not in methods["text"]
    cited = " ".join(methods["references"])
    assert "censoring unbiased" in cited and "needed to treat" not in cited
    assert f"[{len(methods['references'])}]" in methods["text"]


def test_a_later_report_leaves_no_figure_of_an_earlier_one(study, tmp_path):
    (tmp_path / "figures").mkdir()
    for name in "curves", "mine":
        (tmp_path / "figures" / f"{name}.svg").touch()
    found = itr.recommend(itr.Study(*study[:3]), n_resamples=0)
    itr.write_report(found, tmp_path / "report.html", folder=tmp_path)
    names = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert names == {"mine", "values", "forest", "ranking"}


def test_predict_adds_each_persons_effect_from_the_raw_file(fitted):
    folder, _, target, used = fitted
    patients = target[:4].assign(age=[50, np.nan, 99, 60])
    patients.to_csv(folder / "patients.csv", index=False)
    line = f"predict {folder}/out/rule.json {folder}/patients.csv --effects --out {folder}/p.csv"
    printed, found = run(line + " --keep-unscored").output, pd.read_csv(folder / "p.csv")
    assert "1 row(s) have no effect" in printed and "trust the model" in printed
    np.testing.assert_array_equal(found["effect_outside"], [0, np.nan, 1, 0])

    def logged(X):
        return pd.DataFrame(
            {"age": X["age"], "log1p(income)": np.log1p(X["income"]), "site": X["site"]}
        )

    outcome = itr.Survival(used["time"], used["died"], 8)
    data = logged(used), used["arm"], outcome, logged(target)
    study = itr.Study(*data, treated="tPA", target_weight=target["weight"])
    expected = itr.recommend(study, n_resamples=0).predict_effect(logged(patients.dropna()))
    np.testing.assert_allclose(found.filter(like="effect").dropna(), expected.astype(float), 1e-4)
    model = json.loads((folder / "out" / "effects.json").read_text("utf-8"))
    (folder / "effects.json").write_text(json.dumps(model | {"rule_digest": "1"}))
    (folder / "rule.json").write_bytes((folder / "out" / "rule.json").read_bytes())
    assert "comes from other data" in run(line.replace("/out/rule", "/rule")).output
