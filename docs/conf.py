"""Sphinx settings. The build needs no network; a browser loads MathJax to show the formulas."""

from pqreg import __version__

project = "pqreg"
author = "the pqreg developers"
copyright = "2026, the pqreg developers"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "literal"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
# scikit-learn generates these methods, with links into its own manual.
autodoc_default_options = {"exclude-members": "set_fit_request, set_score_request"}
strip_signature_backslash = True
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
napoleon_google_docstring = False
# Attributes become a list, so that one which is also a property is not described twice.
napoleon_use_ivar = True

html_theme = "pydata_sphinx_theme"
html_title = f"pqreg {release}"
html_sidebars = {"index": []}
html_show_sourcelink = False
