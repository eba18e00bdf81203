"""The site's settings: ``sphinx-build -W docs build/site``."""

import xstlmm

project, release = "xstlmm", xstlmm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "xstlmm", False

myst_heading_anchors = 3
smartquotes = False  # it would turn the hyphens of --flags into dashes
default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in the user's words
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"


def _keep_whole(app, what, name, member, options, lines):
    """napoleon takes all before a colon in a property's first line for its type, so give it an empty one."""
    if what == "property":
        lines.insert(0, "\\ ")


def setup(app):
    app.connect("autodoc-process-docstring", _keep_whole, priority=0)
