import csv

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from balancing import InputWarning
from transfer_itr import read_table
from transfer_itr.tables.numbers import plain_numbers, to_number

CLEAN = pd.DataFrame(
    {
        "age": [34.0, 51.0, 47.0, 62.0],
        "dose": [1234.5, -0.25, 3.0, 12.125],
        "smoker": [1.0, 0.0, 0.0, 1.0],
        "site": ["Zürich", "None", "north side", "None"],
    }
)
TEXT = CLEAN.to_csv(index=False)
GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",")
R_STYLE = {"quoting": csv.QUOTE_NONNUMERIC}
VARIANTS = {
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "cp1252": TEXT.encode("cp1252"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234,5", "1.234,5"),
    "thousands commas": TEXT.replace("1234.5", '"1,234.5"'),
    "declared separator": "sep=;\r\n" + GERMAN,
    "title": "Trial export, March\nSite: all\n\n" + TEXT,
    "padded title": "Trial export,,,\n,,,\n" + TEXT,
    "empty rows": TEXT.replace("\n", "\n,,,\n\n"),
    "write.csv": CLEAN.rename(index=lambda k: str(k + 1)).to_csv(**R_STYLE),
    "write.table": CLEAN.rename(index=str).to_csv(sep=" ", index_label=False, **R_STYLE),
    "write.table commas": CLEAN.rename(index=str).to_csv(index_label=False, **R_STYLE),
    "write.table tabs": CLEAN.to_csv(sep="\t", index_label=False),
    "spaces": TEXT.replace(",", " , ").replace("north side", "north\u00a0side"),
    "trailing separator": TEXT.replace("\n", ",\n").replace("site,", "site"),
    "old Mac": TEXT.replace("\n", "\r"),
    "yes and no": CLEAN.assign(smoker=["Yes", "no", "No", "YES"]).to_csv(index=False),
    "true and false": CLEAN.assign(smoker=["TRUE", "FALSE", "FALSE", "TRUE"]).to_csv(index=False),
    "totals": TEXT + "Total,1249.375,2,\n",
}


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, **options)


def same(found, expected=CLEAN):
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("columns", [None, list(CLEAN)])
def test_text_as_people_save_it(tmp_path, name, columns):
    same(read(tmp_path, VARIANTS[name], columns=columns))


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "sav", "xpt", "parquet"])
def test_other_formats(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    coded = CLEAN.assign(site=[1, 2, 3, 2])
    labels = {"site": {1: "Zürich", 2: "None", 3: "north side"}, "smoker": {0: "No", 1: "Yes"}}
    if suffix == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"Notes": ["see the next sheet"]}).to_excel(book, sheet_name="notes")
            CLEAN.to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)
    elif suffix == "parquet":
        CLEAN.astype({"smoker": bool, "site": "category"}).to_parquet(path)
    elif suffix == "xpt":
        pyreadstat.write_xport(CLEAN, path)
    else:
        getattr(pyreadstat, f"write_{suffix}")(coded, path, variable_value_labels=labels)
    same(read_table(path))
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(ValueError, match=f"data.{suffix} could not be read"):
        read_table(path)


@pytest.mark.parametrize(
    ("encoding", "label"), [("cp1251", "Северный округ"), ("cp932", "東京都の病院")]
)
def test_other_code_pages(tmp_path, encoding, label):
    content = TEXT.replace("Zürich", label).encode(encoding)
    assert read(tmp_path, content, encoding=encoding)["site"][0] == label
    with pytest.warns(InputWarning, match="not UTF-8"):
        assert read(tmp_path, content)["site"].nunique() == 3


def test_missing_values_identifiers_and_case(tmp_path):
    found = read(tmp_path, "id,x,g\n007,1,null\n010,NA,None\n100,.,NONE\n101,,None\n102,2,NA\n")
    assert found["id"].tolist() == ["007", "010", "100", "101", "102"]
    np.testing.assert_array_equal(found["x"], [1, np.nan, np.nan, np.nan, 2])
    assert found["g"].fillna("?").tolist() == ["null", "None", "None", "None", "?"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n12,5\n3,25\n7\n", [12.5, 3.25, 7]),
        ("x\n1\n\n3\n", [1, np.nan, 3]),
        ("x;y\n1.234;0,5\n2;1\n", [1234, 2]),
        ("x;y\n1.234;0.5\n2;1\n", [1.234, 2]),
        ("x,y\n1.234,a\n2,b\n", [1.234, 2]),
        ("x,y\n(5),a\n\u22122,b\n1e2,c\n", [-5, -2, 100]),
        ("y,x\npoor,1\ngood,2\naverage,3\n", [1, 2, 3]),
    ],
)
def test_numbers_in_context(tmp_path, content, expected):
    columns = sorted(set("xy") & set(content.split("\n")[0]))
    np.testing.assert_array_equal(read(tmp_path, content, columns=columns)["x"], expected)


@given(value=st.floats(-1e9, 1e9))
def test_either_convention_reads_back(value):
    text = f"{value:,.4f}"
    assert to_number(text, ".") == round(value, 4)
    assert to_number(text.translate(str.maketrans(",.", ".,")), ",") == round(value, 4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("51.0", "unknown"), "column 'age', row 3: 'unknown' is not a finite number"),
        ("Title\n\n" + TEXT.replace("51.0", "5²"), "column 'age', row 5"),
        ("x;y\n1,234;a\n5;b\n", "column 'x', row 2: '1,234' could be a decimal or thousands"),
        ("x;y\n1,5;a\n2.5;b\n", "column 'x', row 3: .*mixes"),
        ("id,x\n1,12,5\n2,13,5\n3,1,25\n", "row 2: it has 3 values"),
        (TEXT.replace("3.0,", ""), "row 4: it has 3 values"),
        (TEXT.replace("Zürich", '"Zürich'), "row 2: .*quotation"),
        ("x,x\n1,2\n", "2 columns named"),
        ("x,y\n", "no data rows"),
        ("", "is empty"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"data.csv.*{message}"):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "x;y\n1,234;a\n", decimal=",")["x"][0] == 1.234
    found = read(tmp_path, "x,y\n1,a\n2,b\n3+,c\n", categorical=["X"])
    assert found["x"].cat.categories.tolist() == ["1", "2", "3+"]


@pytest.mark.parametrize("point", ".,")
@given(st.text("0123456789.,+-eE _xdfn", min_size=1, max_size=6))
def test_a_column_read_at_once_is_read_as_cell_by_cell(point, cell):
    found = plain_numbers(pd.Series(["1", cell], dtype=object), point)
    if found is not None and cell != ".":
        assert found.tolist() == [1, to_number(cell, point)]
