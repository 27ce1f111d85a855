"""A published table gives the figures that it states or proves, or else says what it lacks."""

import csv
import io
import re
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import transfer_itr as itr
from itr_core.data.columns import Column
from transfer_itr.commands.published import Stated, open_published, read_published
from transfer_itr.tables.edits import Edits
from transfer_itr.tables.sheet import Grid, Request
from transfer_itr.tables.table_one.rows import is_published

COLUMNS = {
    "age": Column("age"),
    "weight": Column("weight"),
    "smoker": Column("smoker", binary=True),
    "diabetes": Column("diabetes", binary=True),
    "male": Column("male", binary=True),
    "sex": Column("sex", ("Female", "Male")),
    "stage": Column("stage", ("1", "2", "3")),
}
HEAD = "Characteristic|Registry (N=400)\n"
EXPECTED = {"age": 63, "age sd": 9, "weight q": (72, 81, 90), "smoker": 0.35, "sex[Male]": 0.6}


def grid_of(text):
    return Grid("t", [(k, line.split("|")) for k, line in enumerate(text.splitlines(), 1)], ",")


def figures(grid, names, edits=None, **stated):
    assert is_published(grid, names.split(), [])
    columns = [COLUMNS[name] for name in names.split()]
    summary, _ = read_published(grid, columns, edits or Edits(), Stated(**stated))
    found = {k: v for k, v in summary.mean.items() if "^" not in k and "below" not in k}
    found |= {f"{k} sd": summary.std[k] for k in ("age", "weight") if k in summary.std}
    return {k: round(v, 9) for k, v in found.items()} | {
        f"{k} q": tuple(v.values()) for k, v in summary.quantiles.items()
    }


def read(text, names, **stated):
    with warnings.catch_warnings():
        warnings.simplefilter("error", itr.InputWarning)
        return figures(grid_of(text), names, **stated)


LAYOUTS = {
    "a journal": """Table 1. Baseline characteristics.*
Characteristic|Registry (N = 400)
Age — yr|63±9
Median weight (IQR) — kg|81 (72–90)
Male sex — no. (%)|240 (60.0)
Smoker — no./total no. (%)|133/380 (35.0)
* Plus–minus values are means ±SD. Percentages may not total 100 because of rounding.""",
    "a footnote": """|Registry (n=400)
Age (years)|63·0 (9·0)
Weight (kg)|81 (72–90)
Sex
Female|160 (40%)
Male|240 (60%)
Smoker|140 (35%)
Data are mean (SD), median (IQR), or n (%). SD=standard deviation. CI=confidence interval.""",
    "marked footnotes": """Variable|All (n=400)
Age*|63 (9)
Weight†|81 (72-90)
Sex, male|60 (240)
Smoker|35 (140)
* Mean (SD)
† Median (25th-75th percentile)""",
    "footnotes that name their lines": HEAD
    + """Age|63 (9)
Weight|81 (72 to 90)
Sex (Male/Female)|240/160
Smoker (yes/no)|140/260
Values are mean (SD), except weight, which is median (IQR).""",
    "R's tableone": """|Overall
n|400
age (mean (SD))|63.00 (9.00)
weight (median [IQR])|81.00 [72.00, 90.00]
sex = Male (%)|240 (60.0)
smoker = 1 (%)|140 ( 35.0)""",
    "R's tableone, all levels": """|level|Overall|Missing
n||400|
age (mean (SD))||63.00 (9.00)|0.0
weight (median [IQR])||81.00 [72.00, 90.00]|0.0
sex (%)|Female|152 (38.0)|5.0
|Male|228 (57.0)|
|NA|20 (5.0)|
smoker (%)|0|260 (65.0)|0.0
|1|140 (35.0)|""",
    "R's tableone, crammed": """|Overall
n|400
age (mean (SD))|63.00 (9.00)
weight (median [IQR])|81.00 [72.00, 90.00]
sex = Female/Male (%)|160/240 (40.0/60.0)
smoker = 0 % (freq)|65.0 (260)""",
    "R's tableone, quoted": """|"Overall"
"n"|400
"age (mean (SD))"|63.00 (9.00)
"weight (median [IQR])"|81.00 [72.00, 90.00]
"sex = Male (%)"|60.0
"smoker = TRUE (%)"|35.0""",
    "R's tableone, weighted counts": """|Overall
n|400.125
age (mean (SD))|63.000 (9.000)
weight (median [IQR])|81.000 [72.000, 90.000]
sex = Male (%)|240.1 (60.0)
smoker = 1|140.0""",
    "table1, outside UTF-8": """<U+00A0>|Overall
|(N=400)
age|
<U+00A0><U+00A0>Mean (SD)|63 (&plusmn; 9)
weight|
<U+00A0><U+00A0>Median [Q1, Q3]|81.0 [72.0, 90.0]
factor(sex)|
<U+00A0><U+00A0>Female|160 (40.0%)
<U+00A0><U+00A0>Male|240 (60.0%)
smoker|
<U+00A0><U+00A0>Yes|140 (35.0%)
<U+00A0><U+00A0>No|260 (65.0%)""",
    "gtsummary, with a column of statistics": """**Characteristic**|**Statistic**|**N = 400**
Age|Mean (SD)|63 (9)
Weight|Median (IQR)|81 (72, 90)
Sex|NA|NA
_Female_|n (%)|160 (40%)
_Male_|n (%)|240 (60%)
Smoker|n / N (%)|133 / 380 (35%)
_Unknown_|n|20""",
    "dtable, with decimals throughout": """|Total
N|400.00
Age (years)|63.00 (9.00)
Weight (kg)|81.00 [72.00 90.00]
Sex|
  Female|160.00 (40.00%)
  Male|240.00 (60.00%)
Smoker|140.00 (35.00%)
Mean (SD) or median [Q1 Q3]""",
    "Python's tableone": """||Missing|Overall
n|||400
age, mean (SD)||0|63.0 (9.0)
weight, median [Q1,Q3]||0|81.0 [72.0,90.0]
sex, n (%)|Female||152 (38.0)
sex, n (%)|Male||228 (57.0)
sex, n (%)|None||20 (5.0)
smoker, n (%)|0||260 (65.0)
smoker, n (%)|1||140 (35.0)""",
    "table1": """|\xa0|Overall
1||(N=400)
2|Age (years)|
3|\xa0\xa0Mean (SD)|63.0 (9.00)
4|Weight|
5|\xa0\xa0Median [Q1, Q3]|81.0 [72.0, 90.0]
6|\xa0\xa0Median [Min, Max]|81.0 [41.0, 150]
7|\xa0\xa0Missing|8 (2.0%)
8|Sex|
9|\xa0\xa0Female|152 (38.0%)
10|\xa0\xa0Male|228 (57.0%)
11|\xa0\xa0Missing|20 (5.0%)
12|Smoker|
13|\xa0\xa0Yes|140 (35.0%)
14|\xa0\xa0No|260 (65.0%)""",
    "gtsummary": """**Characteristic**|**N**|**N = 400**¹
__Age__|400|NA
Mean (SD)|NA|63 (9)
__Weight__|392|81 (72, 90)
Unknown|NA|8
__Sex__|380|NA
Female|NA|152 (40%)
Male|NA|228 (60%)
Unknown|NA|20
__Smoker__|380|133 (35%)
Unknown|NA|20
¹ Median (Q1| Q3); n (%)""",
    "dtable": """|Summary
N|400
Age (years)|63.000 (9.000)
Weight (kg)|81.000 (72.000, 90.000)
Sex|
  Female|160 (40.0%)
  Male|240 (60.0%)
Smoker|
  0|260 (65.0%)
  1|140 (35.0%)
Mean (Standard deviation): p-value from linear regression.
Median (Q1, Q3) for weight.""",
    "a row for each figure": """Variable|Statistic|Total (N=400)
Age|n|400
|Mean|63
|SD|9
Weight|Median|81
|Q1, Q3|72, 90
Sex, male|n (%)|240 (60)
Smoker|%|35""",
    "headers that change": """Variable|Mean|SD|Median|IQR
Age|63|9||
Weight|||81|72-90
|n|%||
Sex||||
Male|240|60||
Female|160|40||
Smoker|140|35||""",
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_usual_layouts(name):
    found = read(LAYOUTS[name], "age weight sex smoker")
    assert {key: found[key] for key in EXPECTED} == EXPECTED
    assert "weight" not in found


@pytest.mark.parametrize(
    "line",
    [
        "Smoker (n, %)|140 (35)",
        "Smoker, N %|140 (35%)",
        "Smoker, n|140",
        "Smoker, No. (%)|140 (35)",
        "Smoker: n|140",
        "Smoker [n]|140",
        "Smoker, % (n)|35 (140)",
        "Smoker, % (SE)|35.0 (2.4)",
        "Smoker, % (95% CI)|35 (30-40)",
        "Smoker (%)|35",
        "Smoker (Y/N)|140 (35)",
        "Smoker, mean (SD)|0.35 (0.48)",
        "Smoker|140 (35)",
        "Smoker|35 (140)",
        "Smoker|35% (140/400)",
        "Smoker|140",
        "Smoker, no|260 (65%)",
        "Smoker = No (%)|260 (65.0)",
        "Smoker\nN (%)|140 (35)",
        "Smoker\nNo. (%)|140 (35)",
        "Smoker\nN|260 (65)\nY|140 (35)",
        "Smoker\nNo (%)|260 (65)\nYes (%)|140 (35)",
        "Smoker (0: no, 1: yes), mean (SD)|0.35 (0.48)",
        "No (%) smoker|140 (35)",
        "Smoker (n=380), n|133",
        "Smoker|140 (35%)\nNa|139 (3)",
        "Smoker (ref = no), n (%)|140 (35)",
        "Smoker (n=380), n (%)|133 (35)",
        "Smoker, n (%)|140 (35)\n  Pipe|12 (3)",
        "Smoker\n  Yes|140 (35)\n    Daily|100 (25)\n  No|260 (65)\n  Total|400 (100)",
        "Smoker\n  Mean (SD)|0.350 (0.478)\n  Median [Min, Max]|0 [0, 1.00]",
        "History, n (%)\n  Smoker|140 (35)\n  Unknown|40 (10)",
        "Smoker, n (%)|126 (35.0)\nSmoker, missing|40",
    ],
)
def test_a_share_in_any_format(line):
    assert read(HEAD + line, "smoker") == {"smoker": 0.35}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("Age, mean (SE)|63 (0.5)", {"age": 63}),
        ("Age, mean (95% CI)|63 (62-64)", {"age": 63}),
        ("Age, mean (SD) [range]|63 (9) [20-90]", {"age": 63, "age sd": 9}),
        ("Age\n  Mean (SD), y|63 (9) [n = 388]", {"age": 63, "age sd": 9}),
        ("Age, mean (SD)|$52,300 ($12,000)", {"age": 52300, "age sd": 12000}),
        ("Age, mean (SD)|−£2.5 (1.5)", {"age": -2.5, "age sd": 1.5}),
        ("Age, median (IQR)|63 € (50 €-70 €)", {"age q": (50, 63, 70)}),
        ("Age, mean|$52,300", {"age": 52300}),
        ("Age, mean (SD)|− 2.0 (1.5)", {"age": -2, "age sd": 1.5}),
        ("Age, median (5%, 95%)|63 (48, 78)\nValues are median (IQR).", {"age q": (63,)}),
        ("Age*|63 (20-90)\nValues are median (IQR). *Median (range).", {"age q": (63,)}),
        ("age (mean (SD))|63 (9)\nPCT (median [IQR])|60 [55, 70]", {"age": 63, "age sd": 9}),
        ("Age (SD)|63 (9)", {"age": 63, "age sd": 9}),
        ("Age|63 (SD 9)", {"age": 63, "age sd": 9}),
        ("Mean age, years (SD)|1,063.5 (9)", {"age": 1063.5, "age sd": 9}),
        ("Age, median (range)|63 (20-90)", {"age q": (63,)}),
        ("Age, median (IQR)|63 (12)", {"age q": (63,)}),
        ("Age, median (10th-90th percentile)|63 (45-80)", {"age q": (63,)}),
        ("Age, median (IQR)|-1.5 (-2.5--0.5)", {"age q": (-2.5, -1.5, -0.5)}),
        ("Age, median [Q1,Q3]|150 [100,200]", {"age q": (100, 150, 200)}),
        ("Age|63 (0.5)\nValues are mean (SEM).", {"age": 63}),
        ("Age|63 (12)\nValues are median (IQR).", {"age q": (63,)}),
        ("Vital signs, mean (SD)\n  Age|63 (9)", {"age": 63, "age sd": 9}),
    ],
)
def test_a_measure_is_what_is_stated(line, expected):
    assert read(HEAD + line, "age") == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Age|61 (9.8)", r"row 2 \('Age \| 61 \(9.8\)'\): it could be mean \(SD\), mean \(SE\)"),
        ("Age|61 ± 9.8", r"mean \(SD\) or mean \(SE\).*--target-format 'age: mean \(SD\)'"),
        ("Mean age|61 (9.8)", r"mean \(SD\) or mean \(SE\)"),
        ("Age, median|81 (72-90)", r"median \(IQR\) or median \(range\)"),
        ("Age|61", "mean or median"),
        ("Age, mean (SD)|52.300 € (12.000 €)", "not a figure"),
        ("Age|61\nValues are mean (SD).", "mean or median"),
        ("Age|61 (9.8)\nData are mean (SD) or median (IQR).", r"mean \(SD\) or median \(IQR\)"),
        ("Age|61 (9.8)\nPlus-minus values are means ±SD.", "it could be"),
        ("Age|61 (9.8)\nSD, standard deviation; IQR, interquartile range.", "it could be"),
        ("Age|61 (9.8)\nMedian follow-up was 3 years.", "it could be"),
        ("Age|61 (9.8)\nWeight|81 (12)\nMedian (IQR) for weight.", "it could be"),
        ("Age|61 (9.8)\nWeight†|81 (12)\n† Median (IQR)", "it could be"),
        ("Age, 65-74|140 (35)\nValues are mean (SD) or n (%).", r"mean \(SD\) or n \(%\)"),
        ("Age*|61 (20-90)\nValues are median (IQR).\n* Range.", "it could be"),
        ("Age, n, mean (SD)|400, 63 (9)", "do not fit"),
        ("Age, n (%)|140 (35)\nValues are mean (SD).", "it counts people"),
        ("Age, mean (SD)|61 (50-70)", r"do not fit mean \(SD\)"),
        ("Age, median (IQR)|61 (70-90)", "lower quartile is above the median"),
        ("Age, median (range)|95 (20-90)", "median is above the maximum"),
        ("Age\nMean (SD)|61.0 (0.5)\nMedian (IQR)|60.0 (52.0-70.0)", "it may be an SE"),
        ("Age, mean (SD)|61 (9)\nAge, mean (SD)|55 (9)", "a second mean"),
        ("Age, geometric mean (SD)|61 (1.2)", "geometric mean"),
        ("Age (log), mean (SD)|4.1 (0.2)", "no row for 'age'"),
        ("Smoker|35", "n or %"),
        ("Smoker|35 (14)", r"n \(%\) or % \(n\)"),
        ("Smoker, n (%)|35", "n or %"),
        ("Smoker|140/260", "counts of two levels"),
        ("Smoker, no (%)|140 (35)", "'no' may be the level No"),
        ("Smoker, never|260 (65%)", "--recode smoker:never="),
        ("Smoker, n (%)|140 (25)", "count does not fit its percentage of 400"),
        ("Smoker, n (%)|140 (25)\nT2-weighted volume|3\nAll are unweighted.", "does not fit"),
        ("Smoker, n (%)|140 (25)\nPercentages are not weighted.", "does not fit"),
        ("Smoker, n (%)|140 (25)\nNon-weighted percentages.", "does not fit"),
        ("Smoker, n (%)|140 (25)\nKappa was weighted.", "does not fit"),
        ("Laboratory, mean (SD)\n  Creatinine|80 (20)\nAge|63 (9)", "it could be"),
        ("Smoker, n (%)|440 (35)", "counts 440 people, of 400"),
        ("Smoker, %|35\nMissing|5%", "of everyone, or of those with a value"),
        ("Sex\nMale|228 (57%)\nFemale|152 (38%)", "sum to 95.0%"),
        ("Sex\n  Male|228 (57%)\n  Female|168 (42%)\n  Other|4 (1%)", "'other' is not one of"),
        ("Smoker\nNo|240 (60%)\nFormer|48 (12%)\nYes|112 (28%)", "'former' is not one of"),
        ("Mean age|62 (55, 69)\nMedian (Q1, Q3)", r"mean \(range\) or median \(Q1, Q3\)"),
        ("Sex, n (%)|240 (60)", "names none of the levels"),
        ("Stage, n (%)\n1|100 (50)\n2|100 (40)\n3|100 (10)", "does not fit"),
        ("Stage = 1 (%)|200 (50)", "Give each a line"),
        ("n|380\nAge, mean (SD)|61 (9)", "400 in the header and 380 in row 2"),
    ],
)
def test_what_is_not_stated_or_does_not_add_up_is_refused(line, message):
    name = re.search(rf"\b({'|'.join(COLUMNS)})\b", line.lower())[1]
    with pytest.raises(ValueError, match=message):
        read(HEAD + line, name)


@pytest.mark.filterwarnings("ignore::itr_core.errors.InputWarning")
@pytest.mark.parametrize("statistic", ["n (col %)", "N (valid %)", "n (% of total)", "No. (col %)"])
@pytest.mark.parametrize("other", ["", "\nDiabetes\n  Y|100 (25)\n  N|300 (75)"])
@pytest.mark.parametrize("between", [", ", " "])
def test_a_count_is_never_the_level_no(statistic, other, between):
    text = f"{HEAD}Smoker{between}{statistic}|100 (25){other}"
    assert figures(grid_of(text), "smoker") == {"smoker": 0.25}


@pytest.mark.parametrize(
    "note",
    ["Percentages are survey-weighted.", "Counts are unweighted; percentages follow the design."],
)
def test_a_survey_has_percentages_that_do_not_fit_its_counts(note):
    assert read(f"{HEAD}Smoker, n (%)|140 (25)\n{note}", "smoker") == {"smoker": 0.25}


@pytest.mark.parametrize(
    "note",
    [
        "Follow-up is given as median (IQR).",
        "Follow-up: median (IQR)",
        "Median (IQR) for length of stay.",
        "Median (IQR) follow-up was 3 (2-5) years.",
        "Laboratory values are median (IQR).",
        "Values are n (%), except follow-up, which is median (IQR).",
        "Data are n (%), and costs are mean (SD) or median (IQR).",
    ],
)
def test_a_footnote_about_something_else_states_no_format(note):
    with pytest.raises(ValueError, match="it could be"):
        read(f"{HEAD}Age|63 (55-70)\n{note}", "age")


@pytest.mark.parametrize(
    "note",
    [
        "Statistics presented: median (IQR); n (%)",
        "Unless otherwise stated, continuous variables are expressed as median (IQR).",
        "Note: Data are number of patients (%) or median (IQR), as appropriate.",
        "Values are n (%) for sex and median (IQR) for skewed data.",
        "Categorical data are shown as n (%) and continuous data as median (IQR).",
        "Data are n (%), except for continuous variables, which are median (IQR).",
        "Baseline characteristics of the heart failure cohort, median (IQR)",
        "Median (IQR): p-value from a rank-sum test.",
        "Values are median (IQR). Follow-up is given as median (range).",
    ],
)
def test_a_footnote_with_a_general_subject_states_a_format(note):
    assert figures(grid_of(f"{HEAD}Age|63 (55-70)\n{note}"), "age") == {"age q": (55, 63, 70)}


def test_a_flag_states_what_the_table_does_not():
    text = HEAD + "Age|63 (9)\nWeight|81 (20)\nSmoker|35 (14)"
    formats = ["mean (SD)", "weight: median (IQR)", "% (SE)"]
    expected = {"age": 63, "age sd": 9, "weight q": (81,), "smoker": 0.35}
    assert read(text, "age weight smoker", formats=formats) == expected
    assert read(HEAD + "Smoker, n (%)|100 (15)", "smoker", formats=["weighted"]) == {"smoker": 0.15}
    stated = HEAD + "Age|63 (0.5)\nValues are mean (SE)."
    with pytest.raises(ValueError, match=r"could be mean \(SE\) or mean \(SD\)"):
        read(stated, "age", formats=["mean (SD)"])
    assert read(stated, "age", formats=["age: mean (SE)"]) == {"age": 63}
    ended = HEAD + "Laboratory, median (IQR)\n  Creatinine|80 (20)\nAge|63 (9)"
    assert read(ended, "age", formats=["mean (SD)"]) == {"age": 63, "age sd": 9}
    spelled = HEAD + "Age|63 (55-70)\nValues are median (IQR) or median (range)."
    assert read(spelled, "age", formats=["median (Q1, Q3)"]) == {"age q": (55, 63, 70)}
    either = HEAD + "Age|63 (9)\nValues are mean (SD) or median (IQR)."
    assert read(either, "age", formats=["mean (SD)"]) == {"age": 63, "age sd": 9}
    for flag, message in ("tall", "states no format"), ("agee: mean", "Did you mean 'age'"):
        with pytest.raises(ValueError, match=message):
            read(text, "age", formats=[flag])


@pytest.mark.parametrize(
    ("line", "name", "message"),
    [
        ("Smoker, n (%)|70 (35)", "smoker", "not percentages of a row"),
        ("Smoker\nYes|126 (31.5)\nMissing|40 (10.0)", "smoker", "taken as 35.0% without the 40"),
        ("Exposure\nSmoker|140 (35%)\nOther|260 (65%)", "smoker", "under 'exposure'"),
        ("Donor sex\nFemale|200 (50%)\nMale|200 (50%)", "sex", "under 'donor sex'"),
        ("Family history\n  Smoker|140 (35%)", "smoker", "under 'family history'"),
        ("Family history\nSmoker|140 (35%)", "smoker", "under 'family history'"),
        ("Donors\n  Age, mean (SD)|45 (12)", "age", "under 'donors'"),
        ("Among smokers (n=100)\n  Age, mean (SD)|45 (12)", "age", "under 'among smokers"),
        ("Age (at menopause), mean (SD)|50 (4)", "age", "Check that 'at menopause'"),
        ("Weight|81 (9)\nData are mean (SD). Mass is mean (SE).", "weight", "that no line names"),
        ("Smoker, former|140 (35%)", "smoker", "Check that 'former' means that"),
        ("Sex\n  M|240 (60%)\n  Female|160 (40%)", "sex", "'m' is read as the level 'Male'"),
    ],
)
def test_an_assumption_is_said(line, name, message):
    with pytest.warns(itr.InputWarning, match=message):
        figures(grid_of(HEAD + line), name)


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("|0|1|p|test\nn|200|200||\nage (mean (SD))|55 (8)|63 (9)|<0.001|", "1"),
        ("|Trial (N=9)|Registry (N=400)\nAge, mean (SD)|55 (8)|63 (9)", "registry"),
        ("|Trial||Registry|\n|Mean|SD|Mean|SD\nAge|55|8|63|9", "Registry"),
        ("Variable|Trial mean|Trial SD|Registry mean|Registry SD\nAge|55|8|63|9", "Registry"),
        ("|Y|N|p\nn|9|400|\nage (mean (SD))|55 (8)|63 (9)|0.1", "N"),
        ("|Control|Test\nAge, mean (SD)|55 (8)|63 (9)", "test"),
        ("|Q1|Q2|Q3|Q4\nAge, mean (SD)|55 (8)|63 (9)|70 (5)|80 (4)", "Q2"),
        ("|age|\n|Young|Old\nAge, mean (SD)|55 (8)|63 (9)", "old"),
        ("|Unweighted mean|SD|Weighted mean|SD\nAge|55|8|63|9", "2"),
        ("Variable|Mean|SD|Mean|SD\nAge|55|8|63|9", "2"),
        ("A|B|p|test\nn|9|400||\nage (mean (SD))|55 (8)|63 (9)|0.1|", "B"),
        ("Label|A|B\n1|Age, mean (SD)|55 (8)|63 (9)\n2|Smoker|1 (10%)|2 (20%)", "B"),
        ("|Site|\n|Group 1 (n=9)|Group 2 (n=400)\nAge, mean (SD)|55 (8)|63 (9)", "group 2"),
        ("||Grouped by g|Grouped by g\n||A|B\nn||9|400\nage, mean (SD)||55 (8)|63 (9)", "B"),
    ],
)
def test_among_several_columns_the_user_picks(text, second):
    with pytest.raises(ValueError, match="several sets of people.*--target-column"):
        read(text, "age")
    assert read(text, "age", column=second) == {"age": 63, "age sd": 9}


@pytest.mark.parametrize(
    "text",
    [
        "|sd|mean|variable\n0|9|63|age\n1|0.48|0.35|smoker",
        "variable|mean|sd\nage|63|9\nsmoker|0.35|0.48",
        "Variable|N|M|SD|SE Mean\nAge|400|63|9|0.45\nSmoker|400|0.35|0.48|0.02",
        "|count|mean|std|min|max\nage|400.0|63.0|9.0|30.0|90.0\nsmoker|400.0|0.35|0.48|0.0|1.0",
        "Variable|No.|%\nAge, mean (SD)|63.0|9.0\nSmoker|140|35",
        "|All (N=400)|Missing|OR (95% CI)\nAge, mean (SD)|63 (9)|0|\nSmoker|112 (35)|80|1 (0.7-2)",
    ],
)
def test_a_figure_is_read_from_its_own_column(text):
    assert read(text, "age smoker") == {"age": 63, "age sd": 9, "smoker": 0.35}


@pytest.mark.parametrize(
    "text",
    [
        "Registry (N=400)|{}\n63 (9)|Age, mean (SD)\n|Sex\n240 (60)|  Male\n160 (40)|  Female",
        "mean|sd|{}\n63|9|age",
    ],
)
def test_labels_to_the_right_of_the_figures_need_a_header(text):
    with pytest.raises(ValueError, match="row 2: the label '[Aa]ge.* to the right.*'variable'"):
        read(text.format(""), "age")
    assert read(text.format("variable"), "age") == {"age": 63, "age sd": 9}


@pytest.mark.parametrize("chosen", ["Total", None])
def test_a_name_that_two_columns_share_picks_neither(chosen):
    text = "|Men||Women|\n|A|Total|A|Total\nAge, mean (SD)|50 (7)|55 (8)|60 (7)|63 (9)"
    with pytest.raises(ValueError, match="by its place"):
        read(text, "age", column=chosen)
    assert read(text, "age", column="4") == {"age": 63, "age sd": 9}


def test_the_missing_of_all_groups_leave_one_groups_count_without_a_base():
    text = "|A|B|Missing\nn|400|90|\nsmoker = 1{}|30|5.0"
    with pytest.raises(ValueError, match="row 3.*missing is of everyone.*percentage"):
        read(text.format("|133"), "smoker", column="A")
    assert read(text.format(" (%)|133 (35.0)"), "smoker", column="A") == {"smoker": 0.35}


@pytest.mark.parametrize(
    ("lines", "size"),
    [
        ("n|400.125\nAge, mean (SD)|63.0 (9.0)", 400),
        ("n|4.000\nAge, mean (SD)|63,0 (9,0)", 4000),
        ("|400 (100.0%)\nAge, mean (SD)|63.0 (9.0)", 400),
    ],
)
def test_the_number_of_people(lines, size):
    grid = grid_of("|Total\n" + lines)
    assert read_published(grid, [COLUMNS["age"]], Edits(), Stated())[0].n == size


def test_a_workbook_of_whole_numbers_shows_how_it_writes_an_iqr():
    grid = grid_of(HEAD + "Age|63 (9)\nWeight|81 (72, 90)\nMean (SD); Median (IQR)")
    assert figures(grid._replace(separator=None), "age") == {"age": 63, "age sd": 9}


@pytest.mark.parametrize(
    "lines",
    [
        "No. smoker (%)|140 (35)",
        "No smoker — No. (%)|260 (65)",
        "Smoker- No. (%)|140 (35)",
        "Smoker (%)|35 (2.1)\nValues are mean (SE) or % (SE).",
        "Smoker (%)|35 (2.1)\nValues are weighted % (SE).",
        "Smoker (%)|35 (70)\nValues are % (n).",
        "Smoker (%)|35.0 (2.4)",
    ],
)
def test_a_percent_sign_in_a_label_does_not_outrank_what_the_table_states(lines):
    size = "" if "(n)" in lines else " (N=400)" if "No." in lines else " (N=1450)"
    assert read(f"Characteristic|Registry{size}\n{lines}", "smoker")["smoker"] == 0.35


@pytest.mark.parametrize(
    ("text", "name", "stated", "message"),
    [
        ("Variable|Median|IQR\nAge, median (range)|61|20-95", "age", {}, "columns say 'median'"),
        ("Variable|Mean|SD\nAge, mean (SE)|61.2|0.5", "age", {}, "columns say 'mean' and 'sd'"),
        ("Variable|Mean|SD\nAge*|61|7\n* Median (IQR).", "age", {}, "stated to be median"),
        ("Variable|Mean|SD\nAge|61|0.5", "age", {"formats": ["age: mean (SE)"]}, "columns say"),
        (HEAD + "Smoker, %|70\nPercentages are row percentages.", "smoker", {}, "are of rows"),
        (HEAD + "Smoker (−), n (%)|120 (30)", "smoker", {}, "'-' is not one of"),
        (HEAD + "Smoker-, n (%)|120 (30)", "smoker", {}, "'-' is not one of"),
        (HEAD + "Age, mean (SD)*|4.1 (0.2)\n* Log-transformed.", "age", {}, "transformed scale"),
        ("Variable|Unit|All\nAge, mean (SD)|log years|4.1 (0.2)", "age", {}, "no row for 'age'"),
        (HEAD + "Age, median (IQR)|-1.2 [-2.0 -0.5]", "age", {}, "may be a minus sign"),
        ("|HR positive|Triple negative\nAge, mean (SD)|55 (8)|61 (9)", "age", {}, "several sets"),
        ("|Not treated|Drug\nAge, mean (SD)|55 (8)|61 (9)", "age", {"column": "treated"}, "one"),
    ],
)
def test_two_statements_that_disagree_stop_the_run(text, name, stated, message):
    with pytest.raises(ValueError, match=message):
        read(text, name, **stated)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("Age, median (extremes)|61 (20-95)\nValues are median (IQR).", {"age q": (61,)}),
        (
            "Age*|61 (20-95)\n* Median (range).\nBMI|27 (24-30)\nValues are median (IQR).",
            {"age q": (61,)},
        ),
        (
            "Age|61 (9)*\nValues are mean (SD).\n* p<0.05 for the difference in medians.",
            {"age": 61, "age sd": 9},
        ),
        (
            "Age*|61 (7)\nValues are mean (SD).\n* Median, compared by a rank test.",
            {"age q": (61,)},
        ),
        (
            "Age*|61 (20-95)\nValues are median (IQR).\n*Median (range) of 388 men.",
            {"age q": (61,)},
        ),
        ("Age*|61 ± 0.8\nValues are mean ± SD.\n*Means ± SEMs of 388 patients.", {"age": 61}),
        ("Age|61 (9)\nValues are means (SD). Age levels are shown as medians.", {"age q": (61,)}),
        ("Age, mean (SD)*|61 (9)\n* From the screening log.", {"age": 61, "age sd": 9}),
        (
            "Age, mean (SD)|61 (9)\n  At onset, mean (SD)|55 (9)\n    Median (IQR)|55 (50, 60)",
            {"age": 61, "age sd": 9},
        ),
    ],
)
def test_a_statement_holds_for_its_own_line_alone(lines, expected):
    assert read(HEAD + lines, "age") == expected


MEDIAN_NOTE = "*Median value reported because of the skewed distribution of this variable."
MEANS = "Values are mean (SD).\n"
GROUPS = "Characteristic|A (N=200)|B (N=200)\n"


@pytest.mark.parametrize(
    ("text", "name", "column", "message"),
    [
        (HEAD + "Age, median (limits)|61 (20-95)\nValues are median (IQR).", "age", None, "limits"),
        (HEAD + "Age*|61 (9)\nValues are mean (SD).\n" + MEDIAN_NOTE, "age", None, "skewed"),
        (HEAD + "Age*|61 (9)\nValues are mean (SD).\n*3 took the median.", "age", None, "3 took"),
        ("||Missing|All\nn|||1500\nsex, n (%)|Male|216|742 (100.0)", "sex", None, "row's 742"),
        (GROUPS + "Smoker, n (%)|70 (58.3)|50 (41.7)", "smoker", "A", "row's 120"),
        # The row's 190 are so near the column's 200 that 60% would pass for a share of the known.
        (GROUPS + "Smoker, n (%)|114 (60.0)|76 (40.0)", "smoker", "A", "row's 190"),
        (GROUPS + "Smoker, % (n)|58.3 (70)|41.7 (50)", "smoker", "A", "row's 120"),
        (GROUPS + "Smoker, n/N (%)|70/120 (58.3)|50/120 (41.7)", "smoker", "A", "row's 120"),
        (GROUPS + "Smoker, % (n/N)|58.3 (70/120)|41.7 (50/120)", "smoker", "A", "row's 120"),
        (HEAD + "Smoker, n/N (%)|70/120 (58)\nThese are row percentages.", "smoker", None, "rows"),
        ("|Total|A, n (%)\nAll patients|900|300 (33)\nSmoker|250|120 (48)", "smoker", "A", "s 250"),
        ("|Analysed|Missing data\nAge, mean (SD)|61 (9)|66 (11)", "age", None, "several sets"),
        ("|Missing|Complete\nAge, mean|66.0|61.2", "age", None, "'missing', 'complete'"),
        ("|Seen|Missing at follow-up\nAge, mean|61.2|66.0", "age", None, "several sets"),
        ("|RR (n=300)|SP (n=100)\nAge, mean|41.0|52.0", "age", None, "'rr', 'sp'"),
        ("|A|B\nSmoker, n (%)|70 (58.3)|50 (41.7)", "smoker", "A", "row's 120"),
        (
            "|A (N=200)|B (N=200)|Chi2\nSmoker, % (n)|60 (114)|40 (76)|14",
            "smoker",
            "A",
            "row's 190",
        ),
        (
            GROUPS + "Smoker, %|58|42\nRow percentages, but for one column.",
            "smoker",
            "A",
            "of rows",
        ),
        (
            GROUPS + "Smoker, %|58|42\nPercentages are based on row totals.",
            "smoker",
            "A",
            "of rows",
        ),
        (GROUPS + "Smoker, row %|58|42", "smoker", "A", "no percentage of the column"),
        (HEAD + "Median age (10-90)|61 (45-78)\nValues are median (IQR).", "age", None, "'10-90'"),
        (HEAD + "Age, mean (EE)|61 (0.9)\n" + MEANS, "age", None, r"'age: mean \(SE\)'"),
        (HEAD + "Age*|61 (9)\n" + MEANS + "*Rank test, median shown.", "age", None, "median shown"),
        (HEAD + "Age (y)a|61 (9)\n" + MEANS + "aMedian (IQR).", "age", None, "or median"),
        (HEAD + "Age, mean (SD)|4 (1)\nAge is on the log scale.", "age", None, "transformed"),
        (HEAD + "Age*\n  Mean (SD)|4 (1)\n*Log-transformed values.", "age", None, "transformed"),
        (HEAD + "Age|61 (9)\n" + MEANS + "Age at death is median (IQR).", "age", None, "or median"),
        (
            HEAD + "Age|61 (9)\n" + MEANS + "Medians are given for age and BMI.",
            "age",
            None,
            "medians",
        ),
        (GROUPS + "Smoker, %|58|42\nRow percentages may not total 100.", "smoker", "A", "of rows"),
        ("|EVAR|OR\nAge, mean (SD)|74 (8)|69 (8)", "age", None, "'evar', 'or'"),
    ],
)
def test_a_second_reading_stops_the_run(text, name, column, message):
    with pytest.raises(ValueError, match=message):
        read(text, name, column=column)


@pytest.mark.parametrize(
    ("text", "stated"),
    [
        (HEAD + "Age, mean (in years)|61 (9)\nValues are mean (SD).", {}),
        (HEAD + "Age*|61 (9)\nValues are mean (SD).\n*Gaps were imputed by the median age.", {}),
        (HEAD + "Age*|61 (9)\nValues are mean (SD).\n*Imputed by the median.", {}),
        (HEAD + "Age|61 (9)\nValues are mean (SD). Missing age was set to the median.", {}),
        (HEAD + "Age*|61 (9)\nValues are mean (SD).\n*Median of three reports.", {}),
        (HEAD + "Age*|61 (9)\n" + MEDIAN_NOTE, {"formats": ["age: mean (SD)"]}),
        (HEAD + "Age*|61 (9)\n" + MEANS + "*Median age was 63 years.", {}),
        (HEAD + "Age*|61 (9)\n" + MEANS + "*Median, 63 years. Range 18-95.", {}),
        (HEAD + "Age*|61 (9)\n" + MEANS + "*Asked a median (IQR) of 3 (1-5) days later.", {}),
        (HEAD + "Age|61 (9)\n" + MEANS + "Median (IQR) age at onset was 58 (50-66).", {}),
        (HEAD + "Mean age (years old)|61 (9)\n" + MEANS, {}),
        ("|Complete cases (N=400)|Missing\nAge, mean (SD)|61 (9)|40 (10.0)", {}),
        ("|Missing, n|Completers|Others\nAge, mean (SD)|12|61 (9)|66 (11)", {"column": "1"}),
        ("|By repair|\n|EVAR|OR\nn|300|100\nAge, mean (SD)|66 (11)|61 (9)", {"column": "OR"}),
        ("|Q1 (n=99)|Q2 (n=99)\nAge|61 (9)|66 (8)\n" + MEANS, {"column": "1"}),
        ("|PD (n=99)|SD (n=99)\nAge|66 (8)|61 (9)\n" + MEANS, {"column": "SD"}),
        ("|Second quartile|Third quartile\nAge|66 (8)|61 (9)\n" + MEANS, {"column": "2"}),
        (HEAD + "Age|61 ± 9\nData are mean ± SD of 400 patients.", {}),
        (HEAD + "Mean age (completed years)|61 (9)\n" + MEANS, {}),
        ("|Complete cases|Missing\nAge, mean (SD)|61 (9)|12", {}),
        ("|Registry|Missing, n (%)\nAge, mean (SD)|61 (9)|12 (3.0)", {}),
        ("|Registry|OR (95% CI)\nAge, mean (SD)|61 (9)|1.02 (0.99-1.05)", {}),
        ("|Missing data|Analysed\nAge, mean (SD)|61 (9)|66 (11)", {"column": "1"}),
    ],
)
def test_words_and_columns_that_give_no_second_reading_are_passed_over(text, stated):
    assert read(text, "age", **stated) == {"age": 61, "age sd": 9}


@pytest.mark.parametrize(
    ("text", "name", "recode", "message"),
    [
        (HEAD + "Age, mean (SD)*|61 (9)\n" + MEDIAN_NOTE, "age", [], r"could be mean \(SD\), or"),
        (HEAD + "Age, mean (SD)|61 (9)\nAge was log-transformed.", "age", [], "transformed"),
        (HEAD + "Smoker, n (%)|394 (100)", "smoker", [], "row's 394"),
        (
            HEAD + "Age|61 (9)\n" + MEANS + "Age-adjusted values are mean (SE).",
            "age",
            [],
            "no line",
        ),
        (HEAD + "Age, mean (SD)*|61 (9)\n*Log-transformed for the test.", "age", [], "transformed"),
        (HEAD + "Smoker, n (%)*|90 (22.5)\n* Missing for 100.", "smoker", [], "of all 400 people"),
        (HEAD + "Weight (LDL), mean (SD)|4.2 (1.0)", "weight", [], "'ldl'"),
        (HEAD + "Medications, n (%)\n  Diabetes|60 (15)", "diabetes", [], "under 'medications"),
        (HEAD + "Smoker, mean (SD)|0 (0)", "smoker", [], "no decimals"),
        (HEAD + "Smoker, n (%)|140 (35)", "smoker", ["smoker:1=0,0=1"], "turns 1 into '0'"),
        (HEAD + "Smoker, n (%)|140 (50)", "smoker", [], "of about 28. people, not all 400"),
    ],
)
def test_words_that_may_change_a_reading_are_pointed_out(text, name, recode, message):
    with pytest.warns(itr.InputWarning, match=message):
        figures(grid_of(text), name, Edits([], recode))


@pytest.mark.parametrize(
    ("header", "missing", "cell"),
    [
        ("Missing data", "40", "140 (35.0)"),
        ("Missing (%)", "10", "140"),
        ("No. missing", "40", "140 (35.0)"),
        ("Number with missing data", "40", "140 (35.0)"),
        ("% missing", "10.0", "140 (35.0)"),
    ],
)
@pytest.mark.filterwarnings("ignore::transfer_itr.InputWarning")
def test_a_column_of_the_missing_is_allowed_for_under_any_header(header, missing, cell):
    text = f"Variable|{header}|Registry (N=400)\nSmoker, n (%)|{missing}|{cell}"
    assert figures(grid_of(text), "smoker") == {"smoker": pytest.approx(140 / 360)}


@pytest.mark.parametrize("words", ["25 to 75 percentiles", "quartile 1, quartile 3", "IQR: 25-75"])
def test_quartiles_go_by_several_names(words):
    text = HEAD + f"Age|61 (55-70)\nData are mean (SD) or median ({words}) of each variable."
    assert read(text, "age") == {"age q": (55, 61, 70)}


def test_other_centiles_are_not_taken_for_quartiles():
    text = HEAD + "Age, median (5–95 percentiles)|61 (40-82)\nValues are median (IQR)."
    assert read(text, "age") == {"age q": (61,)}


def test_a_percentage_that_may_be_of_the_row_needs_its_count_or_is_pointed_out():
    text = GROUPS + "Smoker, n (row %)|70 (58.3)|50 (41.7)\nPercentages are row percentages."
    assert read(text, "smoker", column="A") == {"smoker": 0.35}
    with pytest.raises(itr.InputWarning, match="sum to 100 across the groups"):
        read(GROUPS + "Smoker, %|58.3|41.7", "smoker", column="A")
    text = "Characteristic|Total|A|B\nSmoker, %|50.1|58.3|41.7"
    assert read(text, "smoker", column="Total") == {"smoker": 0.501}
    with pytest.raises(itr.InputWarning, match="sum to 100 across the groups"):
        read(text, "smoker", column="A")


def test_a_stated_total_is_the_base_unless_it_is_the_rows():
    text = GROUPS + "Smoker, n/N (%)|70/140 (50)|50/150 (33)"
    assert read(text, "smoker", column="A") == {"smoker": 0.5}


@pytest.mark.parametrize(
    "note",
    [
        "Median age was 64 years (IQR 55-70).",
        "Median age 64 (interquartile range, 55 to 70).",
        "Mean age was 63 years (SE 0.5).",
    ],
)
def test_a_footnote_that_reports_a_centre_and_its_spread_states_no_format(note):
    assert read(HEAD + "Age|63 (9)\n" + MEANS + note, "age") == {"age": 63, "age sd": 9}


def test_an_unknown_subtype_is_no_missing_value():
    text = HEAD + "Smoker, n/N (%)|100/400 (25)\n  Pipe|70/400 (17.5)\n  Unknown|30/400 (7.5)"
    with pytest.warns(itr.InputWarning, match="taken as a detail of 'smoker'"):
        assert figures(grid_of(text), "smoker") == {"smoker": 0.25}


def test_a_heading_that_indents_its_lines_does_not_reach_past_them():
    text = HEAD + "Family history\n  Stroke|80 (20%)\nSmoker|140 (35%)"
    assert read(text, "smoker") == {"smoker": 0.35}


def test_a_second_number_of_people_is_pointed_out():
    text = "Characteristic|Registry\nWeighted N|1,200,000\nUnweighted n|400\nAge, mean (SD)|63 (9)"
    with pytest.raises(itr.InputWarning, match=r"not from 'Unweighted n \| 400'"):
        read(text, "age")


def test_an_overall_column_is_taken_with_a_warning():
    text = "|group|||\n|A|B|Total|Test\nN|9 (2.2%)|391 (97.8%)|400 (100.0%)|\nSmoker|1|9|140|0.2"
    with pytest.warns(itr.InputWarning, match="'total' was taken as the target"):
        assert figures(grid_of(text), "smoker") == {"smoker": 0.35}


def test_a_heading_in_a_later_column_of_labels_is_no_header_for_people():
    text = "All (N=400)|Characteristic\n|Sex, n (%)\n240 (60%)|  Male\n160 (40%)|  Female"
    assert read(text, "sex")["sex[Male]"] == 0.6


def test_a_level_keeps_its_currency_sign(monkeypatch):
    monkeypatch.setitem(COLUMNS, "copay", Column("copay", ("$0", "$10")))
    text = "Characteristic|level|All (N=400)\nAge|mean (SD)|61 (9)\n"
    text += "Copay, n (%)|$0|120 (30)\n|$10|280 (70)"
    assert read(text, "copay")["copay[$10]"] == 0.7


def test_words_that_only_resemble_a_change_of_meaning_pass_in_silence(monkeypatch):
    monkeypatch.setitem(COLUMNS, "ldl", Column("ldl"))
    lines = "Pretreatment characteristics\n  Diabetes, n (%)*|60 (15)\n  LDL (LDL-C), mean|3.1\n"
    found = read(HEAD + lines + "* No missing data.", "diabetes ldl")
    assert found == {"diabetes": 0.15, "ldl": 3.1}


def test_a_sex_is_not_renamed_to_the_other():
    edits = Edits(["Female sex=male"])
    with pytest.raises(ValueError, match="Label it 'male = no'"):
        figures(grid_of(HEAD + "Female sex, No. (%)|240 (60)\nAge, mean|61"), "male", edits)
    assert read(HEAD + "male = no, No. (%)|240 (60)", "male") == {"male": 0.4}


def test_two_levels_under_other_names_ask_for_a_recoding():
    text = HEAD + "Sex (M/F)|240/160"
    with pytest.raises(ValueError, match="--recode sex:m=LEVEL,f=LEVEL"):
        read(text, "sex")
    edits = Edits(recode=["sex:m=Male,f=Female"])
    assert figures(grid_of(text), "sex", edits)["sex[Male]"] == 0.6


def test_levels_may_be_renamed_and_merged():
    text = HEAD + "Tumour, n (%)\n  I|200 (50)\n  II|100 (25)\n  III|60 (15)\n  IV|40 (10)"
    edits = Edits(["tumour=stage"], ["stage:I=1,II=2,III=3,IV=3"])
    found = figures(grid_of(text), "stage", edits)
    assert found == pytest.approx({"stage[1]": 0.5, "stage[2]": 0.25, "stage[3]": 0.25})


def test_a_workbooks_percentage_is_what_it_shows(tmp_path):
    book = openpyxl.Workbook()
    for row in ["Variable", "%"], ["Smoker", 0.35]:
        book.active.append(row)
    book.active["B2"].number_format = "0%"
    book.save(tmp_path / "t.xlsx")
    grid = open_published(tmp_path / "t.xlsx", Request(), ["smoker"], Edits())
    assert figures(grid, "smoker") == {"smoker": 0.35}


@pytest.mark.parametrize(
    "text",
    [
        "age|sex\n61|Male",
        "|age\n0|61",
        "Export\nid|sex|x\n1|Male|2",
        "sex\nMale",
        "x|y\n1|2",
        "id|sex|age|reason\n7|Male|61|age\n8|Female|62|moved",
        "2019|sex|age\n7|Male|61\n8|Female|62",
        "name|sex|age|6MWD\nAl|Male|61|400",
    ],
)
def test_people_are_no_published_table(text):
    assert not is_published(grid_of(text), ["age", "sex"], [])


@settings(max_examples=100)
@given(
    counts=st.lists(st.integers(0, 3000), min_size=4, max_size=4).filter(lambda c: sum(c[:3]) > 20),
    cell=st.sampled_from(["{n} ({p})", "{n:,} ({p}%)", "{p} ({n})", "{p}% ({n})", "{n}/{base}"]),
    places=st.integers(0, 2),
    of_everyone=st.booleans(),
)
def test_shares_that_were_printed_are_read_back(counts, cell, places, of_everyone):
    known, size = sum(counts[:3]), sum(counts)
    base = size if of_everyone else known
    cells = [cell.format(n=n, p=f"{100 * n / base:.{places}f}", base=base) for n in counts]
    lines = [f"  {k + 1}|{text}" for k, text in enumerate(cells[:3])]
    lines += [f"  Missing|{cells[3] if of_everyone else counts[3]}"]
    found = read("\n".join([f"|N={size}", "Stage", *lines]), "stage")
    np.testing.assert_allclose(list(found.values()), np.divide(counts[:3], known), atol=0.011)


PIECES = [
    *"|||\n\n ,;()[]%±/-=*†<.:0",
    *["Age", "Sex", "Male", "Smoker", "Stage", "Missing", "no", "n", "N=", "mean", "SD", "median"],
    *[
        "IQR",
        "range",
        "level",
        "Total",
        "1",
        "35",
        "140",
        "0.5",
        "1,234",
        "1e999",
        "٣",
        "²",
        "9" * 30,
    ],
]


@settings(max_examples=300)
@given(
    name=st.sampled_from(sorted(LAYOUTS)),
    edits=st.lists(
        st.tuples(
            st.integers(0, 400), st.integers(0, 9), st.sampled_from(PIECES) | st.text(max_size=3)
        ),
        max_size=6,
    ),
    covariates=st.sets(st.sampled_from(sorted(COLUMNS)), min_size=1, max_size=2),
)
def test_any_text_gives_figures_or_the_toolkits_own_error(name, edits, covariates, own_error):
    text = LAYOUTS[name]
    for place, length, piece in edits:
        text = text[: place % (len(text) + 1)] + piece + text[place % (len(text) + 1) + length :]
    grid, columns = grid_of(text), [COLUMNS[each] for each in sorted(covariates)]
    with own_error():
        if is_published(grid, sorted(covariates), []):
            summary, notes = read_published(grid, columns, Edits(), Stated())
            assert np.isfinite(list(summary.mean.values())).all() and notes


@pytest.mark.parametrize("separator", ",;\t")
def test_a_file_with_a_ragged_footnote(tmp_path, separator):
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator).writerows(
        cells for _, cells in grid_of(LAYOUTS["a footnote"]).rows[:-1]
    )
    (tmp_path / "t.csv").write_text(
        stream.getvalue() + "Data are mean (SD), median (IQR), or n (%).", encoding="utf-8"
    )
    grid = open_published(tmp_path / "t.csv", Request(), ["age", "sex"], Edits())
    assert figures(grid, "age weight")["weight q"] == (72, 81, 90)
