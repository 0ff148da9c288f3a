"""Sphinx's settings. The pages are plain Markdown, which also reads well in the repository."""

from importlib.metadata import version as installed_version

project = "d3lmpc"
author = copyright = "The d3lmpc project"
release = installed_version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.mermaid"]
html_theme = "furo"
myst_heading_anchors = 3
myst_fence_as_directive = ["mermaid"]
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
# The wheels of ROS 2 have neither.
autodoc_mock_imports = ["launch", "launch_ros"]
napoleon_use_ivar = True
default_role = "code"
