import re
import subprocess
import sys

import pandas as pd
import pytest
from outputs import EXAMPLE, PAGES, ROOT, agree, stale, with_outputs

import transfer_itr as itr


def name(page):
    return page.relative_to(ROOT).as_posix()


def has_examples(page):
    return EXAMPLE.search(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=name)
def test_a_page_shows_what_its_examples_print(page):
    difference = stale(page)
    assert not difference, f"Run: python docs/outputs.py {name(page)}\n{difference}"


def test_a_wrong_or_missing_output_is_noticed(tmp_path):
    page, example = tmp_path / "page.md", "```python\nprint('gain', 1 / 8)\n```\n"
    for shown in "", "\n```text\ngain 0.135\n```\n", "\n```text\nloss 0.125\n```\n":
        page.write_text(example + shown)
        assert "+gain 0.125" in stale(page)
    page.write_text(with_outputs(page))
    assert not stale(page)
    assert agree("1,339 and 0.00", "1,340 and -0.00") and not agree("arm 1", "arm 2")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    text = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)
    links = re.findall(r"\]\(([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_lists_every_public_name():
    listed = (ROOT / "docs/reference/python.rst").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^   (\w+)$", listed, re.M)) == itr.__all__


def script(name, *arguments):
    return subprocess.check_output([sys.executable, ROOT / "scripts" / name, *arguments], text=True)


def test_the_replication_script(tmp_path):
    printed = script("nsw_cps.py", "--out", tmp_path, "--replicates", "2", "--jobs", "1")
    assert "The weighted row matches 9 of 9" in printed
    assert (tmp_path / "analysis.txt").read_text(encoding="utf-8") in printed
    assert (tmp_path / "balance.png").stat().st_size > 10_000
    matched = pd.read_csv(tmp_path / "matched.csv", index_col=0)
    assert {"Imai", "augmented", "treat all", "treat none"} <= set(matched.index)


def test_the_constraints_script():
    lines = script("custom_constraints.py").splitlines()
    rows = {line[:21].strip(): line[21:].split() for line in lines[1:9]}
    assert rows["solver ECOS"] == rows["solver SCS"] == rows["solver newton"]
    assert rows["weights at most 0.05"][2] == "0.050"
    assert rows["rule without race"][8:10] == ["0", "0"]
    assert rows["sparse rule"].count("0") >= 2
    assert float(rows["budget of 20%"][4]) <= 0.2
