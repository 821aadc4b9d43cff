"""Sphinx settings."""

from cbireg import __version__

project = "cbireg"
release = __version__
copyright = "2026, the cbireg developers"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "numpydoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
doctest_global_setup = "import matplotlib; matplotlib.use('agg')"
