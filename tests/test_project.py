"""The layering of imports, and the code in the docs."""

import ast
import doctest
import re
from pathlib import Path

import pytest

import gpdask as gd
from gpdask.kriging import estimator

ROOT = Path(__file__).parents[1]
LAYERS = """notices backend runtime linalg spatial kernels farfield inputs variogram kriging priors
inverse outliers accessor compat io plot cli"""


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_only_the_backend_knows_the_devices():
    rank = {name: i for i, name in enumerate(LAYERS.split())}
    for path in (ROOT / "gpdask").rglob("*.py"):
        layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for top, *rest in (name.split(".") for name in imports(path)):
            assert top not in ("cupy", "cupyx", "numba") or layer == "backend", path
            if top == "gpdask" and rest and not layer.startswith("_"):
                assert rank[rest[0]] <= rank[layer], f"{path} imports {rest[0]}"


@pytest.mark.parametrize("module", [gd.kernels, estimator])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted and not result.failed


PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
