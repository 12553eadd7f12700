"""The shape of the source: the layering of imports, and one meaning for each name."""

import ast
import graphlib
import re
from collections import defaultdict
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = """notices backend runtime storage spatial linalg kernels farfield frame inputs variogram
merging meshes vecchia solvers transforms posterior selection estimators stacks priors inverse
outliers pinn sources reconstruction accessor compat io plot report cli"""


@cache
def statements(path):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.stmt)]


def imports(path):
    for node in statements(path):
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
            assert top != "torch" or layer == "pinn", path
            if top == "gpdask" and rest and not layer.startswith("_"):
                assert rank[rest[0]] <= rank[layer], f"{path} imports {rest[0]}"


def test_no_modules_import_each_other_even_inside_functions():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "gpdask").rglob("*.py")
    }
    del paths["gpdask"]  # it names everything, and imports none of it until asked
    needs = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)}
        for module, path in paths.items()
    }
    assert "gpdask.estimators.saving" in needs["gpdask.estimators.kriging.model"]
    assert "gpdask.pinn.training" in needs["gpdask.pinn.estimator"]  # inside a function
    graphlib.TopologicalSorter(needs).prepare()


def test_only_the_dispatcher_knows_the_solvers():
    folders = {path.parent.name for path in ROOT.glob("gpdask/solvers/*/solver.py")}
    assert {"dense", "iterative", "neighbourhood"} <= folders
    for path in (ROOT / "gpdask").rglob("*.py"):
        if path.name not in ("dispatch.py", "choice.py") and path.parent.name not in folders:
            for name in imports(path):
                assert not any(f".solvers.{folder}." in name for folder in folders), path


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path in (ROOT / "gpdask").rglob("*.py"):
        for node in statements(path):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(path.parent.name)
    shared = {name: sorted(packages) for name, packages in homes.items() if len(packages) > 1}
    assert shared == {"Periodic": ["kernels", "pinn"]}  # both are public


def test_no_identifier_is_a_word_that_could_mean_anything():
    for path in (ROOT / "gpdask").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            names = {getattr(node, field, None) for field in ("id", "arg", "attr", "name")}
            assert not names & {"own", "doubt"}, f"{path}:{node.lineno}"


def test_every_place_that_the_architecture_page_names_exists():
    places = re.findall(
        r"`([\w./]+\.py)(?:: ([\w.]+))?`", (ROOT / "docs/architecture.md").read_text()
    )
    assert len(places) > 30
    for file, name in places:
        nodes = ast.parse((ROOT / "gpdask" / file).read_text()).body
        for part in filter(None, name.split(".")):
            targets = ((getattr(n, "targets", None) or [getattr(n, "target", n)])[0] for n in nodes)
            named = {getattr(n, "name", None) or getattr(n, "id", None): n for n in targets}
            assert part in named, f"{file}: {name}"
            nodes = getattr(named[part], "body", [])
