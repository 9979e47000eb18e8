"""Sphinx settings. The lessons and theory pages are executed; nothing is fetched."""

import logging
import os
import runpy
from pathlib import Path

import bpst

project, release, copyright = "bpst", bpst.__version__, "2026, the bpst developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinxarg.ext",
]
exclude_patterns = ["results/*.md", "downloads"]
runpy.run_path(str(Path(__file__).with_name("notebooks.py")))["write"](
    Path(__file__).with_name("downloads")
)

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True
nb_output_stderr = "remove"  # the notice of compiling; lessons print the warnings that they discuss
nb_code_prompt_show = "Show code"
nb_code_prompt_hide = "Hide code"
logging.getLogger("traitlets").setLevel(logging.WARNING)  # it would announce each kernel
os.environ["TQDM_DISABLE"] = "1"
os.environ["MATPLOTLIBRC"] = str(Path(__file__).with_name("matplotlibrc"))

smartquotes = False  # they would turn the -- of a flag into a dash
napoleon_attr_annotations = False
napoleon_use_rtype = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"members": True}

html_theme = "furo"
html_title = "bpst"
html_static_path = ["_static"]
html_css_files = ["style.css"]
html_show_sourcelink = False
html_copy_source = False  # a lesson's source holds its solutions
html_theme_options = {"top_of_page_buttons": []}
