"""Sphinx settings. Build with ``sphinx-build -W docs build/html``."""

import shutil
from pathlib import Path

# Sphinx reads only what lies below this folder.
_DOCS = Path(__file__).parent
shutil.rmtree(_DOCS / "tutorials", ignore_errors=True)
shutil.copytree(
    _DOCS.parent / "tutorials", _DOCS / "tutorials", ignore=shutil.ignore_patterns(".*")
)

project = "pyro-copula-guides"
extensions = ["myst_nb", "sphinx.ext.autodoc"]
nb_execution_mode = "off"  # the slow tests run them
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
html_theme_options = {"page_width": "1150px"}
