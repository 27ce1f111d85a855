"""Run the examples on the manual's pages, and write what they print and draw into those pages.

The tests run the same examples, and fail if a page is out of date. docs/development.md describes
the markup.
"""

import argparse
import difflib
import io
import math
import re
import shlex
import shutil
import tempfile
import textwrap
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

from typer.testing import CliRunner

import transfer_itr as itr
from transfer_itr.cli import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(
    r"^(?P<comment><!-- (?:script: (?P<script>\S+)|show: (?P<show>[^\n]+)) -->\n)?"
    r"```(?P<language>python|console)\n(?P<body>.*?)^```\n(?:\n```text\n.*?^```\n)?",
    re.M | re.S,
)
_NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")


def with_outputs(page: Path) -> str:
    """Run a page's examples in order, in the current folder, and return it with their outputs."""
    namespace: dict[str, Any] = {"__name__": "__main__"}

    def run(example: re.Match[str]) -> str:
        comment, body = example["comment"] or "", example["body"]
        if example["language"] == "console":
            return f"{comment}```console\n{_session(body, example['show'])}```\n"
        if example["script"]:
            body = (ROOT / example["script"]).read_text(encoding="utf-8")
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(body, page.name, "exec"), namespace)
        output = _tidy(printed.getvalue())
        return f"{comment}```python\n{body}```\n" + f"\n```text\n{output}```\n" * bool(output)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", itr.TransferWarning)
        return EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


def _session(body: str, show: str | None) -> str:
    """Run the command that a console block starts with, and return it with its output."""
    command = re.split(r"(?<!\\)\n", body, maxsplit=1)[0]
    arguments = shlex.split(command.replace("\\\n", ""))[2:]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(f"{command} failed:\n{result.output}")
    output = _tidy(result.stdout)
    return f"{command}\n{output if show is None else _passages(output, show.split(' | '))}"


def _passages(output: str, starts: list[str]) -> str:
    """Keep the verdict, and each paragraph or labelled entry that has one of some starts."""
    kept = [output.split("\n\n")[0] + "\n"]
    for start in (re.escape(each) for each in starts if each != "verdict"):
        found = re.search(rf"^{start}  .*\n(?: .*\n)*|^ *{start}.*\n(?:.+\n)*", output, re.M)
        if found is None:
            raise RuntimeError(f"No line starts with {start!r} in:\n{output}")
        kept.append(found[0])
    return "...\n".join([*kept, ""])


def _tidy(output: str) -> str:
    """Break a long line of prose, as a terminal would; a table's row has runs of spaces."""
    lines = [line.rstrip() for line in output.strip("\n").splitlines()]
    return "".join(
        (line if "  " in line else textwrap.fill(line, 96, break_on_hyphens=False)) + "\n"
        for line in lines
    )


def agree(shown: str, printed: str) -> bool:
    """Compare two texts but for spacing, and for the last digits, which vary between machines."""
    ours, theirs = (_NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    return ours[::2] == theirs[::2] and all(map(_close, ours[1::2], theirs[1::2]))


def _close(shown: str, printed: str) -> bool:
    decimals = len(shown.partition(".")[2])
    first, second = (float(each.replace(",", "")) for each in (shown, printed))
    return math.isclose(first, second, rel_tol=0.002, abs_tol=1.5 / 10**decimals * bool(decimals))


def stale(page: Path) -> str:
    """Return how a page differs from what its examples print, or nothing if the two agree."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shown, printed = page.read_text(encoding="utf-8"), with_outputs(page)
    if agree(shown, printed):
        return ""
    return "\n".join(difflib.unified_diff(shown.splitlines(), printed.splitlines(), lineterm=""))


def refresh(page: Path) -> None:
    """Rewrite a page's outputs, and replace each picture that it shows and its examples save."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        text = with_outputs(page)
        for link in re.findall(r"!\[[^]]*\]\(([^)]+)\)", text):
            for picture in Path().rglob(Path(link).name):
                (page.parent / link).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(picture, page.parent / link)
    page.write_text(text, encoding="utf-8")


def main() -> None:
    """Refresh, or only check, the pages that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="by default, all")
    parser.add_argument("--check", action="store_true", help="change nothing; fail if out of date")
    args = parser.parse_args()
    for page in [each.resolve() for each in args.pages]:
        if not args.check:
            refresh(page)
        elif difference := stale(page):
            raise SystemExit(f"{page} is out of date:\n{difference}")


if __name__ == "__main__":
    main()
