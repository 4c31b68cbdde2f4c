"""Sphinx settings. A build runs the notebooks, unless it is given `-D nb_execution_mode=off`."""

import pymc_popssm

project, release = "pymc_popssm", pymc_popssm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**/.ipynb_checkpoints"]

html_theme, html_title, html_show_copyright = "furo", project, False
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"

nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "cache", 900, True
nb_output_stderr = "remove"
