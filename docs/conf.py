"""Sphinx settings. Build with: sphinx-build -W docs docs/_build."""

import parasurv

project = "parasurv"
release = parasurv.__version__
copyright = "2026, the parasurv developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
html_theme = "furo"
html_title = "parasurv"
