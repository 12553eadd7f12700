"""Sphinx's settings. ``make docs`` builds the site."""

import inspect
import logging
import re

from sphinx_gallery.sorting import ExplicitOrder

import gpdask

# CoFI, where it is installed, makes the root logger print every note into the gallery.
logging.getLogger("gpdask").propagate = False

project, release = "gpdask", gpdask.__version__
html_title, html_theme = "gpdask", "furo"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["style"], ["manual.css"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["templates"]
exclude_patterns = ["templates", "gallery/*.ipynb"]
myst_heading_anchors, smartquotes = 3, False

# In a docstring, `name` is a link, and one that leads nowhere fails the build.
default_role, nitpicky = "py:obj", True
nitpick_ignore_regex = [("py:obj", r"(numpy|scipy)\..*")]
autodoc_typehints = "none"
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]

EXAMPLES = """terrain flight_lines drillholes station_series cokriging shielded_room tomography
lidar_ground deblur_3d parquet_to_zarr"""
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": "",
    "ignore_pattern": r"street\.py",
    "within_subsection_order": ExplicitOrder([*(f"{name}.py" for name in EXAMPLES.split()), "*"]),
    "abort_on_example_error": True,
    "thumbnail_size": (560, 320),
    "capture_repr": (),
    "download_all_examples": False,
    "show_signature": False,
    "write_computation_times": False,
}


def to_gallery(app, name, source):
    """The pages link to the scripts, which is right in a clone. On the site they have pages."""
    source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery/\1.rst)", source[0])
    source[0] = source[0].replace("](../examples)", "](gallery/index.rst)")
    source[0] = source[0].replace("](../CONTRIBUTING.md", "](contributing.md")


def result_first(app, name, source):
    """An example shows its first picture before the code that leads to it."""
    folder, _, script = name.partition("/")
    if folder == "gallery" and script != "index":
        picture = f".. image:: images/sphx_glr_{script}_001.png\n   :alt: The result\n\n"
        mark = ".. GENERATED FROM PYTHON SOURCE LINES"
        source[0] = source[0].replace(mark, picture + mark, 1)


def in_package(app, env, node, text):
    """A docstring may name anything public without the prefix ``gpdask.``."""
    if node["refdomain"] != "py":
        return None
    resolve, where = env.get_domain("py").resolve_xref, (env, node["refdoc"], app.builder, "obj")
    targets = (f"gpdask.{prefix}{node['reftarget']}" for prefix in ("", "kernels.", "priors."))
    return next(filter(None, (resolve(*where, target, node, text) for target in targets)), None)


def not_ours(app, what, name, member, skip, options):
    """A class lists our own methods. Its docstring describes the attributes."""
    ours = inspect.isroutine(member) and str(getattr(member, "__module__", "")).startswith("gpdask")
    return skip or not ours or (name.startswith("set_") and name.endswith("_request"))


def setup(app):
    app.connect("source-read", to_gallery)
    app.connect("source-read", result_first)
    app.connect("autodoc-skip-member", not_ours)
    app.connect("missing-reference", in_package)
