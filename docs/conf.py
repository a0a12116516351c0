"""Sphinx's settings. The source is the whole checkout, so that links work there and on the site."""

from importlib.metadata import version as installed
from pathlib import Path
from typing import Any

project = "pymc-quantile"
copyright = "2026, the pymc-quantile developers"
release = installed(project)

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "myst_nb",
    "numpydoc",
]
root_doc = "docs/index"
include_patterns = [
    "docs",
    "docs/**",
    "notebooks",
    "notebooks/*.ipynb",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
]
exclude_patterns = [".*", "build", "docs/_templates"]
templates_path = [str(Path(__file__).with_name("_templates"))]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
myst_dmath_allow_digits = False
nb_execution_mode = "off"  # The tests run them.
default_role = "literal"  # Docstrings put code between single backticks.
autodoc_typehints = "none"
add_module_names = False
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
html_copy_source = False
html_sidebars: dict[str, list[str]] = {"docs/index": [], "docs/coverage": [], "docs/speed": []}
html_theme_options = {"header_links_before_dropdown": 6, "footer_end": []}


def add_front_door(app: Any, error: Exception | None) -> None:
    """The manual's first page is in `docs/`, and a server looks for it one folder up."""
    redirect = '<!doctype html><meta http-equiv="refresh" content="0; url=docs/index.html">'
    Path(app.outdir, "index.html").write_text(redirect)


def setup(app: Any) -> None:
    app.connect("build-finished", add_front_door)
