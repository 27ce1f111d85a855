"""A directive that shows a command's own ``--help``."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from typer.testing import CliRunner

from transfer_itr.cli import app as program


class CommandHelp(SphinxDirective):
    """Insert the help of the command that is the directive's argument, or of the program."""

    optional_arguments = 1

    def run(self) -> list[nodes.Node]:
        """Return the help as a block of plain text."""
        result = CliRunner().invoke(
            program, [*self.arguments, "--help"], prog_name="transfer-itr", terminal_width=88
        )
        if result.exit_code:
            raise self.error(result.output)
        return [nodes.literal_block(result.output, result.output, language="text")]


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the directive."""
    app.add_directive("command-help", CommandHelp)
    return {"parallel_read_safe": True}
