"""The code, the links and the numbers in the manual. ``make docs`` runs the gallery."""

import doctest
import importlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import gpdask as gd
from docs import pages
from gpdask.estimators.kriging import estimator
from gpdask.pinn import equations

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
COMPARISON = ROOT / "docs/coming-from.md"


@pytest.mark.parametrize(
    "module",
    [
        gd.kernels,
        estimator,
        equations,
        *(
            sys.modules[kind.__module__]
            for kind in (gd.CoKriging, gd.IndicatorKriging, gd.PointSources)
        ),
    ],
)
def test_docstring_examples(module, brief_search):
    result = doctest.testmod(module)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_and_links_in_the_docs(page, in_folder, brief_search, capsys):
    with matplotlib.rc_context({"savefig.dpi": 30}):
        names = pages.run(page)
    assert [name for name in pages.pictures(page) if not Path(name).exists()] == []
    for name, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        assert (page.parent / name).exists(), name
        headings = re.findall(r"(?m)^#+ (.*)", (page.parent / name).read_text()) if anchor else []
        assert not anchor or anchor in [
            heading.lower().replace(" ", "-").strip("`") for heading in headings
        ]
    if page.name == "clusters.md":
        printed = capsys.readouterr().out
        assert all(block in printed for block in pages.blocks(page, "text"))
    if page == COMPARISON:
        assert_stated("gpdask", names["mean"], names["std"] ** 2)
        assert_stated("PyKrige", names["pykrige_mean"], names["pykrige_variance"])
        assert_stated("scikit-learn", names["sklearn_mean"], names["sklearn_std"] ** 2)


def assert_stated(library, mean, variance):
    row = re.search(rf"(?m)^\| {library} \| \d.*", COMPARISON.read_text("utf-8"))[0]
    stated = np.array(re.findall(r"\d+\.\d+", row), float)
    np.testing.assert_allclose(stated, np.c_[mean, variance].ravel(), rtol=0, atol=6e-6)


def test_gstat_gives_the_numbers_of_the_comparison(in_folder):
    probe = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'gstat')))"]
    if not shutil.which("Rscript") or subprocess.run(probe).returncode:
        pytest.skip("needs R with gstat")
    exec(pages.blocks(COMPARISON, "python")[0].split("\nmodel =")[0], {})
    Path("job.R").write_text(pages.blocks(COMPARISON, "r")[0])
    subprocess.run(["Rscript", "job.R"], check=True, capture_output=True)
    found = pd.read_csv("gstat.csv")
    assert_stated("gstat", found["var1.pred"], found["var1.var"])


def test_the_api_reference_is_up_to_date():
    listed = dict.fromkeys(
        re.findall(r"currentmodule:: (.*)", text := (ROOT / "docs/api.md").read_text()), ()
    )
    for module, names in re.findall(r"(?s)currentmodule:: (\S+).*?\n\n(.*?)```", text):
        listed[module] += tuple(names.split())
    packages = [name for name in gd.__all__ if isinstance(getattr(gd, name), type(gd))]
    assert sorted(listed["gpdask"]) == sorted(set(gd.__all__) - set(packages))
    for module in (f"gpdask.{name}" for name in packages):
        assert sorted(listed[module]) == sorted(importlib.import_module(module).__all__)
