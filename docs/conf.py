"""Sphinx's settings for the manual. ``make docs`` builds it, and it needs no network to read."""

import sys
from pathlib import Path

import transfer_itr

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "transfer-itr"
release = transfer_itr.__version__
html_show_copyright = False
html_show_sourcelink = False
html_copy_source = False
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"

extensions = [
    "myst_parser",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "command_help",
    "mathml",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # It would turn the two hyphens of a flag into a dash.
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"  # The docstrings give the types in the reader's terms.
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False

# What one part of the toolkit asks of another. It is left out, since the reference is a promise.
_INTERNAL = """adding allowed as_harm ceiling censored check check_against check_rows check_size
    checked_on columns convex counts curvature estimand events expression fast_options fit_facts
    from_encoding get_metadata_routing goal hazards inherit known known_terms label_options learn
    linearized look_up method_words methods own_budget parameters parts prepare proven_of read
    rebuilt restated rules_within set_fit_request set_predict_request set_score_request
    set_up_adaptive share_simple_rules sharpen_to spending subtracted tally to_bytes towards
    unobserved variants warn_of_gaps warning widened"""
autodoc_default_options = {"exclude-members": ",".join(_INTERNAL.split())}
