"""Follow a rule's printed steps as a reader would, knowing nothing but their words."""

import re

import numpy as np
import pandas as pd

NUMBER = r"-?[\d,]*\d(?:\.\d+)?"


def follow(steps, X, arms):
    """Return the arm that the steps give each row of a table."""
    text = " ".join(steps) if len(steps) > 1 else steps[0]
    table = _filled(text, X)
    if text.startswith("Give everyone"):
        return np.full(len(X), text.removeprefix("Give everyone ").rstrip("."))
    if text.startswith("if "):
        lines = [line for line in text.splitlines() if not line.startswith("Where")]
        return _branch(iter(lines), table)
    if "points" not in text:
        clauses, last = re.match(r"Give (.*), and otherwise (\S+)\.", text).groups()
        given = np.full(len(X), last, dtype=object)
        pattern = rf"(\w+) if (\w+) is (.*?)(?=, (?:{'|'.join(arms)}) if |$)"
        for arm, name, condition in reversed(re.findall(pattern, clauses)):
            given[_holds(table, name, condition)] = arm
        return given
    parts = re.split(r"[Ss]tart with ", text)[1:]
    totals = np.column_stack([np.zeros(len(X)), *(_total(part, table) for part in parts)])
    return np.array(arms)[totals.round(11).argmax(axis=1)]


def _number(word):
    return float(word.replace(",", ""))


def _filled(text, X):
    table = X.assign(**{f"{name} gap": X[name].isna() for name in X})
    sentence = re.search(r"Where it is missing, take (.*?)\.(?: |$)", text)
    for name, value in re.findall(rf"(\w+) as ({NUMBER})", sentence[1] if sentence else ""):
        table[name] = table[name].fillna(_number(value))
    return table


def _holds(table, name, condition):
    if condition in ("missing", "known"):
        return (table[f"{name} gap"] == (condition == "missing")).to_numpy()
    column, ends = table[name], [_number(each) for each in re.findall(NUMBER, condition)]
    if ", or " in condition and re.match("above|at most", condition):
        return np.any([_holds(table, name, part) for part in condition.split(", or ")], axis=0)
    if "at most" in condition:
        return column.between(*[-np.inf, *ends][-2:], inclusive="right").to_numpy()
    if condition.startswith("between"):
        return column.between(*ends, inclusive="neither").to_numpy()
    if condition.startswith(("above", "below")):
        return (column > ends[0] if condition.startswith("above") else column < ends[0]).to_numpy()
    if pd.api.types.is_numeric_dtype(column):
        return column.isin(ends).to_numpy()
    return column.isin(re.split(r", | or ", condition)).to_numpy()


def _total(text, table):
    total = np.full(len(table), _number(re.match(NUMBER, text)[0]))
    for verb, points, rest in re.findall(rf"(Add|Subtract) ({NUMBER}) (.*?)\.(?: |$)", text):
        if found := re.fullmatch(r"if (\w+) is (.*)", rest):
            amount = _holds(table, *found.groups())
        elif found := re.fullmatch(rf"for every ({NUMBER}) of (\w+)", rest):
            amount = table[found[2]].to_numpy() / _number(found[1])
        else:
            amount = table[rest.removeprefix("times ")].to_numpy()
        total += (1 if verb == "Add" else -1) * _number(points) * amount
    return total


def _branch(lines, table):
    line = next(lines).strip()
    if line.startswith("give "):
        return np.full(len(table), line.removeprefix("give "), dtype=object)
    name, test, rest = re.fullmatch(r"if (\w+) (<=|is) (.*):", line).groups()
    answer = table[name] <= _number(rest) if test == "<=" else _holds(table, name, rest)
    yes, _, no = _branch(lines, table), next(lines), _branch(lines, table)
    return np.where(answer, yes, no)


def assert_same_results(first, second, path=""):
    """Compare two JSON documents: texts exactly, and numbers but for a solver's last digits."""
    if isinstance(first, dict | list):
        assert len(first) == len(second), path
        for key in first if isinstance(first, dict) else range(len(first)):
            assert_same_results(first[key], second[key], f"{path}/{key}")
    elif isinstance(first, float):
        assert abs(first - second) <= 5e-5 + 1e-4 * abs(first), (path, first, second)
    else:
        assert first == second, (path, first, second)
