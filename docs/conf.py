"""Sphinx settings. Build with: sphinx-build -W docs docs/_build."""

import re

import parasurv

project = "parasurv"
release = parasurv.__version__
copyright = "2026, the parasurv developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
html_theme = "furo"
html_title = "parasurv"
html_static_path = ["_static"]
html_css_files = ["manual.css"]


def toctree(pages, caption=""):
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return "\n```{toctree}\n" + options + "\n" + "\n".join(dict.fromkeys(pages)) + "\n```\n"


def add_navigation(app, name, source):
    """Build the sidebar from two pages' links, so that they stay plain Markdown."""
    if name == "index":
        for section in source[0].split("\n## ")[1:]:
            source[0] += toctree(re.findall(r"\]\(([\w-]+)\.md\)", section), section.split("\n")[0])
    elif name == "api":
        source[0] += toctree(re.findall(r"\]\((reference/\w+)\.rst\)", source[0]))


def drop_shared_parameters(app, what, name, value, options, lines):
    """Describe the arguments that all models share once, under `Weibull`."""
    if hasattr(value, "fit_path") and value is not parasurv.Weibull:
        text = re.sub(
            r"(?ms)^endog :.*?^missing :[^\n]*\n( [^\n]*\n)+", "", "\n".join(lines) + "\n"
        )
        lines[:] = re.sub(r"Parameters\n-+\n(?!\w+ :)", "", text).split("\n")


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", drop_shared_parameters, priority=400)
