"""A file of CUDA kernels: its source, its launches, and its check against the CPU."""

import re
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpdask.backend.base import TABLE_BITS, TABLE_DEGREE, TABLE_OCTAVES, TIE, Backend

OPTIONS = ("--std=c++17",)
#: The shared memory that a block can have on every card.
SHARED_BYTES = 48 << 10
#: With more coordinates, a point for each thread would not fit in that.
MOST_COORDINATES = 40
#: The most that a kernel may differ from the CPU, as a share of the largest value in a result.
AGREEMENT = 1e-10

_TYPES = {"double": np.float64, "float": np.float32, "int": np.int32, "int64": np.int64}
_CONSTANTS = {
    "TABLE_BITS": TABLE_BITS,
    "TABLE_DEGREE": TABLE_DEGREE,
    "TABLE_OCTAVES": TABLE_OCTAVES,
    "TABLE_SIZE": (2 * TABLE_OCTAVES << TABLE_BITS) * (TABLE_DEGREE + 1),
    "TIE": TIE,
}


class KernelParameter(NamedTuple):
    """A parameter as a kernel declares it."""

    dtype: Any
    is_array: bool
    is_written: bool


class CheckCase(NamedTuple):
    """The same work for some kernels and for the CPU. Each side returns a list of arrays."""

    name: str
    on_device: Callable[[], Any]
    on_cpu: Callable[[], Any]


def _inlined(name: str) -> str:
    """A file with those that it includes. CuPy's cache would not see a change in one of them."""
    text = Path(__file__).with_name(name).read_text()
    return re.sub(r'#include "(.+)"', lambda included: _inlined(included[1]), text)


def blocks_for(count: int, threads: int) -> int:
    """The blocks that give each of ``count`` items a thread."""
    return -(-int(count) // threads)


class KernelModule:
    """The kernels of one source file, compiled for the device of a ``backend``."""

    #: The stem of that file, and the constants that it shares with this class.
    name: ClassVar[str]
    constants: ClassVar[dict[str, int]] = {}

    def __init__(self, backend: Backend) -> None:
        self.backend, self.xp = backend, backend.xp
        module = self.xp.RawModule(code=self.source(), options=OPTIONS)
        self._kernels = {name: module.get_function(name) for name in self.signatures()}

    @classmethod
    def source(cls) -> str:
        """The whole text that is compiled."""
        lines = [f"#define {name} {value}" for name, value in (_CONSTANTS | cls.constants).items()]
        return "\n".join([*lines, _inlined("common.cuh"), _inlined(f"{cls.name}.cu")])

    @classmethod
    @cache
    def signatures(cls) -> dict[str, list[KernelParameter]]:
        """The parameters of each kernel. CuPy would pass an argument of the wrong type unseen."""
        return {
            name: [
                KernelParameter(_TYPES[kind], bool(star), bool(star and not const))
                for const, kind, star in re.findall(r"(const )?(\w+)(\*?) \w+", parameters)
            ]
            for name, parameters in re.findall(r"^KERNEL (\w+)\(([^)]*)\)", cls.source(), re.M)
        }

    def _converted(self, parameter: KernelParameter, value: Any) -> Any:
        if not parameter.is_array:
            return parameter.dtype(int(value) if isinstance(value, np.integer) else value)
        if value is None:
            return None
        if isinstance(value, np.ndarray) and not parameter.is_written:
            return self.backend.asarray(np.ascontiguousarray(value, parameter.dtype))
        if value.dtype == parameter.dtype and value.flags.c_contiguous:
            return value
        assert not parameter.is_written, "a kernel would write to a copy"
        return self.xp.ascontiguousarray(value, parameter.dtype)

    def launch(self, name: str, blocks: int, threads: int, *values: Any, shared: int = 0) -> None:
        """Run a kernel with ``shared`` bytes for each block. Inputs may be on the host."""
        if blocks:
            pairs = zip(self.signatures()[name], values, strict=True)
            arguments = tuple(self._converted(*pair) for pair in pairs)
            self._kernels[name]((int(blocks),), (threads,), arguments, shared_mem=int(shared))

    def cases(self, scale: int) -> Iterator[CheckCase]:
        """Work that uses every kernel here. It takes milliseconds, times the ``scale``."""
        raise NotImplementedError

    def difference(self, results: Any, expected: Any) -> float:
        """The largest difference between the two sides of a case, for the size of each array."""
        shares = [
            abs(self.backend.to_host(result) - np.asarray(other, float)).max() / abs(other).max()
            for result, other in zip(results, expected, strict=True)
        ]
        return float(np.max(shares))

    def check(self) -> None:
        """Raise an ArithmeticError unless the small cases agree with the CPU."""
        for name, on_device, on_cpu in self.cases(1):
            if not (difference := self.difference(on_device(), on_cpu())) <= AGREEMENT:
                raise ArithmeticError(f"{name} differs from the CPU by {difference:.0e}")
