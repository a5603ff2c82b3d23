"""The docs site: `sphinx-build -W docs build/docs`."""

project = "rr_async"
copyright = "the rr_async maintainers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["examples"]

html_theme = "furo"
html_title = project
html_show_copyright = False

myst_heading_anchors = 4
# Docstrings are also read as plain text, where single backticks mean code.
default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"
