import pytest

from gpdask.backend import device_memory
from tests.backend import emulator, strict_cupy


@pytest.fixture(params=["stand-in", pytest.param("gpu", marks=pytest.mark.gpu)])
def cuda(request):
    """The CUDA backend with its kernels: on the stand-in, and on a GPU where there is one."""
    if request.param == "gpu":
        if not device_memory():
            pytest.skip("needs CuPy and a GPU")
        yield request.param
        return
    if request.param == "stand-in":
        emulator.require_compiler()
    with strict_cupy.installed(kernels=request.param != "general path"):
        yield request.param
