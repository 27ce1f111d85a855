"""Running the command line inside the test's process."""

import shlex

from typer.testing import CliRunner

from transfer_itr.cli import app


def run(line, code=0):
    """Return the output on one line, after checking that the run ended with ``code``."""
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert (result.exit_code, "unexpected" in result.output) == (code, False), result.output
    return " ".join(result.output.split())
