"""A stand-in for CuPy that is as strict as the real one about host and device memory.

It computes with NumPy, and runs our CUDA source on the CPU. So it checks how the code uses CuPy and
the kernels, and says nothing about the speed of a GPU.
"""

import operator
import sys
import threading
import time
import weakref
from collections import Counter
from contextlib import contextmanager
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import ClassVar, NamedTuple

import numpy as np
import pytest
import scipy.fft
import scipy.linalg

from gpdask.backend import get_backend
from tests.backend import emulator

# The functions that gpdask takes from CuPy. Any other name fails.
NAMES = """all arange argsort ascontiguousarray broadcast_to clip concatenate cos cumsum
einsum empty exp eye flatnonzero full isfinite log log1p maximum minimum moveaxis multiply
ones ones_like radians rint searchsorted sin sqrt stack tanh tril unravel_index where
zeros""".split()  # noqa: SIM905
# The same for the methods and attributes of an array.
MEMBERS = """T all any argsort astype clip copy diagonal dtype flags max mean min nbytes ndim ravel
reshape shape size sum swapaxes take trace transpose""".split()  # noqa: SIM905
#: Each call made so far, as (name, number of arguments, keywords), to try on the real signatures.
CALLS = set()
#: How many array ``calls`` were made, each a kernel launch, and how many ``copies`` to or from it.
#: The ``seconds`` that those calls took here are work that a GPU would take off the host.
COUNTS = Counter()
#: The launches of each of our own kernels, and the most shared memory that one asked for.
LAUNCHES, SHARED = Counter(), Counter()
_errors = threading.local()


class Memory:
    """The bytes of all live arrays, and their peak, while ``watched`` is set."""

    watched, used, peak = False, 0, 0
    _owners: ClassVar = set()

    @classmethod
    def add(cls, array):
        while isinstance(array.base, np.ndarray):
            array = array.base
        if id(array) not in cls._owners:
            cls._owners.add(id(array))
            cls.used += array.nbytes
            cls.peak = max(cls.peak, cls.used)
            weakref.finalize(array, cls._free, id(array), array.nbytes)

    @classmethod
    def _free(cls, owner, size):
        cls._owners.remove(owner)
        cls.used -= size


class Pointer(NamedTuple):
    array: np.ndarray
    offset: int = 0

    def __add__(self, more):
        return Pointer(self.array, self.offset + more)


def _host(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was mixed with device arrays")
    if isinstance(value, list | tuple):
        return type(value)(map(_host, value))
    return value._data if isinstance(value, DeviceArray) else value


def _device(value):
    if isinstance(value, tuple):
        return tuple(map(_device, value))
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _lifted(function):
    def call(*args, **kwargs):
        COUNTS["calls"] += 1
        start = time.thread_time()
        result = _device(function(*_host(args), **{k: _host(v) for k, v in kwargs.items()}))
        COUNTS["seconds"] += time.thread_time() - start
        return result

    return call


def _copied(array, crossing=True):
    COUNTS["copies"] += crossing
    return array


def _noted(name, function):
    def call(*args, **kwargs):
        CALLS.add((name, len(args), tuple(kwargs)))
        return function(*args, **kwargs)

    return call


class DeviceArray:
    __array_ufunc__ = None
    __cuda_array_interface__ = None
    __hash__ = None

    def __init__(self, data):
        self._data = data
        if Memory.watched:
            Memory.add(data)

    @property
    def data(self):
        return Pointer(self._data)

    def __iter__(self):
        return (self[at] for at in range(len(self)))

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array")

    def __array_function__(self, function, types, args, kwargs):
        # Dask joins blocks through this protocol. Our own code must name CuPy.
        return _lifted(function)(*args, **kwargs) if function is np.concatenate else NotImplemented

    def __getattr__(self, name):
        if name not in MEMBERS:
            raise AttributeError(name)
        if callable(getattr(self._data, name)):
            return _noted(f"cupy.ndarray.{name}", _lifted(getattr(self._data, name)))
        return _device(getattr(self._data, name))

    def __getitem__(self, key):
        return _lifted(operator.getitem)(self, key)

    def __setitem__(self, key, value):
        _lifted(operator.setitem)(self, key, value)


for _name in "add sub mul truediv floordiv mod pow matmul and or".split():  # noqa: SIM905
    for _form in ("__{}__", "__r{}__", "__i{}__"):
        setattr(DeviceArray, _form.format(_name), _lifted(getattr(np.ndarray, _form.format(_name))))
del DeviceArray.__imatmul__  # CuPy has none
for _name in "lt le gt ge eq ne neg abs invert".split():  # noqa: SIM905
    setattr(DeviceArray, f"__{_name}__", _lifted(getattr(operator, _name)))
for _cast in (len, float, int, bool):
    setattr(
        DeviceArray,
        f"__{_cast.__name__}__",
        lambda self, to=_cast: _copied(to(self._data), to is not len),
    )


def _packed(*arrays):
    assert all(a.flags.c_contiguous or a.flags.f_contiguous for a in arrays)
    assert len({a.dtype for a in arrays}) == 1


def _gemm(transa, transb, a, b, out, alpha, beta):
    _packed(a, b, out)
    out[...] = alpha * (a.T if transa == "T" else a) @ (b.T if transb == "T" else b) + beta * out


def _syrk(trans, a, out, alpha, beta, lower):
    _packed(a, out)
    assert a.flags.c_contiguous and lower and beta == 1
    out += np.tril(alpha * (a.T @ a if trans == "T" else a @ a.T))


def _cholesky(a):
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        if getattr(_errors, "raises", False):
            raise
        return np.ones_like(a)


def _solve_triangular(a, b, **keywords):
    if a.ndim == 2:
        assert a.flags.f_contiguous or not a.flags.c_contiguous, "CuPy would copy this triangle"
        return scipy.linalg.solve_triangular(a, b.astype(a.dtype), **keywords)
    return np.array([scipy.linalg.solve_triangular(*pair, **keywords) for pair in zip(a, b)])


def _empty(shape, dtype=float):
    """With NaN or -1 in it, so that reading what was never written shows."""
    out = np.empty(shape, dtype)
    out.reshape(-1).view(np.uint8).fill(255 * (out.dtype != bool))
    return out


def _view(shape, dtype, memptr):
    COUNTS["calls"] += 1
    return DeviceArray(np.ndarray(shape, dtype, *memptr))


def _raw_module(sanitizer, edit, code, options):
    emulator.built(code := edit(code), None)

    def launch(name, grid, block, args, shared_mem):
        LAUNCHES[name] += 1
        SHARED[name] = max(SHARED[name], shared_mem)
        emulator.launch(code, name, grid, block, args, shared_mem, sanitizer)

    def function(name):
        return _noted("cupy.RawKernel.__call__", _lifted(partial(launch, name)))

    return SimpleNamespace(get_function=_noted("cupy.RawModule.get_function", function))


@contextmanager
def _errstate(linalg):
    _errors.raises = linalg == "raise"
    try:
        yield
    finally:
        _errors.raises = False


def _forget():
    sys.modules.pop("gpdask.backend.cuda", None)
    get_backend.cache_clear()


@contextmanager
def installed(kernels=True, **keywords):
    """Let the CUDA backend run on this stand-in, with its ``kernels`` or on the general path."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GPDASK_CUDA_KERNELS", str(int(kernels and bool(emulator.compiler()))))
        for name, module in modules(**keywords).items():
            patch.setitem(sys.modules, name, module)
        _forget()
        try:
            yield
        finally:
            _forget()


def modules(sanitizer=None, edit=str, free=3 << 30):
    """What to put into ``sys.modules``. Kernels are compiled from what ``edit`` makes of them."""
    made = {
        name: ModuleType(name)
        for name in ("cupy", "cupy.cublas", "cupyx", "cupyx.scipy", "cupyx.scipy.linalg")
    }
    made["cupyx.scipy.fft"] = made["cupyx.scipy"].fft = ModuleType("cupyx.scipy.fft")
    for name in ("dctn", "idctn"):
        setattr(made["cupyx.scipy.fft"], name, _lifted(getattr(scipy.fft, name)))
    made["rmm"] = ModuleType("rmm")  # the real one would ask the driver for our device
    made["rmm"].mr = SimpleNamespace(get_current_device_resource=object)
    cupy, cupyx = made["cupy"], made["cupyx"]
    for name in NAMES:
        setattr(cupy, name, _lifted(getattr(np, name)))
    cupy.asarray = lambda a, dtype=None: DeviceArray(
        np.asarray(a._data, dtype) if isinstance(a, DeviceArray) else _copied(np.array(a, dtype))
    )
    cupy.asnumpy = lambda a: np.array(_copied(a._data) if isinstance(a, DeviceArray) else a)
    cupy.empty, cupy.ndarray = _lifted(_empty), _view
    cupy.argsort = _lifted(partial(np.argsort, kind="stable"))
    cupy.add = SimpleNamespace(at=_noted("cupy.add.at", _lifted(np.add.at)))
    cupy.RawModule = partial(_raw_module, sanitizer, edit)
    cupy.is_available = lambda: True
    cupy.get_default_memory_pool = lambda: SimpleNamespace(total_bytes=lambda: 1 << 30)
    runtime = SimpleNamespace(
        memGetInfo=lambda: (free, 32 << 30),
        getDevice=lambda: 0,
        deviceSynchronize=lambda: None,
        getDeviceProperties=lambda _: {"name": b"stand-in", "uuid": b"one"},
    )
    cupy.cuda = SimpleNamespace(runtime=runtime, get_allocator=lambda: print)
    cupy.linalg = SimpleNamespace(cholesky=_lifted(_cholesky))
    cupy.cublas, cupyx.scipy, cupyx.errstate = made["cupy.cublas"], made["cupyx.scipy"], _errstate
    cupy.cublas.gemm, cupy.cublas.syrk = _lifted(_gemm), _lifted(_syrk)
    cupyx.scipy.linalg = made["cupyx.scipy.linalg"]
    cupyx.scipy.linalg.solve_triangular = _lifted(_solve_triangular)
    for home, module in made.items():
        for name, value in list(vars(module).items()):
            if callable(value):
                setattr(module, name, _noted(f"{home}.{name}", value))
    return made
