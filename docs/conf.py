"""Sphinx's settings for the site: the README, the manual, and a reference made from the docstrings."""

import swjax

project = "swjax"
author = "The swjax contributors"
release = swjax.__version__
html_show_copyright = False
html_theme = "furo"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["colon_fence"]
myst_heading_anchors = 3
smartquotes = False  # Options are quoted as they are typed.
default_role = "literal"

autodoc_default_options = {"members": True, "inherited-members": "tuple,int,Enum,BaseException"}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
