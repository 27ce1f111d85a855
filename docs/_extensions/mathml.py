"""Render equations as MathML, which browsers draw themselves, so the manual loads no script."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging


def _visit(writer: Any, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if block else "inline")
    # The converter passes a command or an alignment mark that it does not know through as text.
    if unknown := re.findall(r">(\\[^<]+|&)<", markup):
        logging.getLogger(__name__).warning(f"unknown LaTeX: {unknown}", location=node)
    writer.body.append(f'<div class="equation">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the renderer."""
    app.add_html_math_renderer("mathml", (_visit, None), (_visit, None))
    return {"parallel_read_safe": True}
