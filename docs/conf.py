"""Sphinx settings. Build with ``sphinx-build -W docs build/html``."""

project = "pyro-copula-guides"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
html_theme_options = {"page_width": "1150px"}
