"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``."""

import panelhet

project = "panelhet"
author = "The panelhet developers"
copyright = f"2026, {author}"
release = panelhet.__version__

extensions = ["sphinx.ext.autodoc", "numpydoc", "matplotlib.sphinxext.plot_directive"]
exclude_patterns = ["_build"]
default_role = "py:obj"
html_theme = "furo"
html_title = f"panelhet {release}"

autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

plot_formats = [("png", 130)]
plot_html_show_formats = False
plot_html_show_source_link = False
