"""Every CuPy and dask-cuda call against the real packages, which need no GPU to be inspected.

``make check-gpu`` installs them and runs this.
"""

import ast
import importlib
import importlib.util
import inspect
import json
import re
import subprocess
import sys
from functools import reduce
from pathlib import Path

import pytest

from gpdask.cli import build_parser, main
from gpdask.cli.cluster import cuda_keywords
from tests.backend import strict_cupy

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("dask_cuda"), reason="needs the gpu extra; see make check-gpu"
)
ROOT = Path(__file__).parents[2]
RECORD = """
import json, sys
from tests.backend import strict_cupy, test_cuda
sys.modules.update(strict_cupy.modules())
for pipeline in test_cuda.PIPELINES.values():
    pipeline("cuda")
print(json.dumps(sorted(strict_cupy.CALLS)))
"""


def real(name):
    importlib.import_module("gpdask.backend.cuda")
    top, *rest = name.split(".")
    return reduce(getattr, rest, sys.modules[top])


def signature(function):
    """Compiled functions state theirs in the first line of their docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        text = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1]
    # Cython writes C types before names, which Python cannot parse.
    parts = [re.search(r"(\**\w*|/)(:[^=]*)?(=.*)?$", part.strip()) for part in text.split(",")]
    names = ", ".join(part[1] + "=None" * bool(part[3]) for part in parts)
    return inspect.signature(eval(f"lambda {names}: None"))


def check(name, count, keywords):
    function = real(name)
    if isinstance(function, real("cupy.ufunc")):
        assert count == function.nin and set(keywords) <= {"out", "dtype"}, name
    else:
        is_method = name.startswith(("cupy.ndarray.", "cupy.RawKernel.", "cupy.RawModule."))
        signature(function).bind(*range(count + is_method), **dict.fromkeys(keywords))


def test_the_stand_in_has_no_name_that_cupy_lacks():
    assert all(hasattr(real("cupy"), name) for name in strict_cupy.NAMES)
    members = [*strict_cupy.MEMBERS, *(n for n in vars(strict_cupy.DeviceArray) if n[:2] == "__")]
    apart = {"__getattr__", "__dict__", "__weakref__", "__firstlineno__", "__static_attributes__"}
    apart.add("__slotnames__")  # pickle leaves it on the class
    assert [n for n in members if not hasattr(real("cupy.ndarray"), n) and n not in apart] == []


def test_each_call_of_the_pipelines_fits_the_real_signature():
    run = subprocess.run([sys.executable, "-c", RECORD], cwd=ROOT, capture_output=True, text=True)
    assert not run.returncode, run.stderr
    calls = json.loads(run.stdout)
    assert len(calls) > 50
    for call in calls:
        check(*call)
    with pytest.raises(TypeError):
        check("cupy.cublas.syrk", 2, ["upper"])


def test_each_name_in_the_backend_exists():
    source = (ROOT / "gpdask/backend/cuda.py").read_text()
    used = {
        re.sub("^runtime", "cupy.cuda.runtime", ast.unparse(node))
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Attribute)
    }
    names = [name for name in used if re.fullmatch(r"cupyx?(\.\w+)+", name)]
    assert len(names) > 15 and all(real(name) is not None for name in names)


def test_the_cluster_takes_our_keywords():
    from dask_cuda import LocalCUDACluster
    from dask_cuda.plugins import enable_rmm_memory_for_library
    from distributed import LocalCluster

    options = build_parser().parse_args(["doctor", "--gpu", "--rmm-pool", "4GB"])
    keywords = cuda_keywords(options)
    known = {*signature(LocalCUDACluster).parameters, *signature(LocalCluster).parameters}
    assert set(keywords) <= known and importlib.util.find_spec("rmm")
    for library in keywords["rmm_allocator_external_lib_list"]:
        assert f'"{library}"' in inspect.getsource(enable_rmm_memory_for_library)


def test_dask_can_send_and_join_cupy_arrays():
    from dask.array.dispatch import concatenate_lookup
    from distributed.protocol.cuda import cuda_serialize

    array = real("cupy.ndarray")
    assert concatenate_lookup.dispatch(array) is real("cupy.concatenate")
    assert "cupy" in cuda_serialize.dispatch(array).__name__


def test_the_gpu_flag_starts_a_cluster_or_names_the_driver(capsys):
    status, printed = main(["doctor", "--gpu"]), capsys.readouterr()
    if real("gpdask.backend.device_memory")():
        assert status == 0 and "verdict:  ok" in printed.out
    else:
        assert status == 1 and "CuPy finds no GPU (cudaError" in printed.err
