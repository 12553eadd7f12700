"""A kernel's values and derivatives on a long list of separations, for fits that try many kernels.

`linearise` makes some twenty passes over the pairs for each structure. Where a term of the sum is
one stationary structure, a compiled loop makes one. It reads the correlation and its slope from
tables of the family at unit length, so that all the steps of a fit share them.
"""

import dataclasses
from functools import lru_cache

import numpy as np

from gpdask.backend import Array, backend_of
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.conditionals import ConditionalKernels
from gpdask.backend.tables import table_of
from gpdask.kernels.base import Kernel, Sum, is_written
from gpdask.kernels.derivatives import linearise
from gpdask.kernels.geometry import Lags, Pairs
from gpdask.kernels.parameters import parameters
from gpdask.kernels.shear import Sheared
from gpdask.kernels.stationary import Stationary, linear_map_of


@lru_cache(maxsize=8)
def _unit_tables(family: Stationary) -> np.ndarray:
    """Tabulate ``ρ`` and ``(dρ/dr) / r``."""

    def slope(r: np.ndarray) -> np.ndarray:
        return np.asarray(family.slope(r, family.correlation(r)) / np.maximum(r * r, 1e-200))

    return np.array([table_of(family.correlation), table_of(slope)]).reshape(2, -1)


def _add_from_tables(term: Kernel, lags: Lags, out: Array, start: int, rows: np.ndarray) -> bool:
    """`add_linearised` for one term. Returns False if that is not a structure of a fixed shape."""
    leaf = term.parts[0] if isinstance(term, Sheared) else term
    if not isinstance(leaf, Stationary) or leaf.shape or is_written(leaf):
        return False
    columns = list(lags.columns(leaf.axes))
    size = len(columns)
    linear_map = term.linear_map(size) if isinstance(term, Sheared) else linear_map_of(leaf, size)
    matrix = np.zeros((size, lags.left.shape[1]))
    matrix[:, columns] = linear_map.matrix
    tangents = np.array([*linear_map.tangents, *linear_map.outer_tangents])
    unit = {"variance": 1.0, "length": 1.0, "axes": None, "azimuth": None, "dip": 0.0, "roll": 0.0}
    tables = _unit_tables(dataclasses.replace(leaf, **unit))  # type: ignore[arg-type]
    loops = backend_of(out).kernels(ConditionalKernels) or CpuBackend()
    loops.add_structure(tables, leaf.variance, matrix, tangents, lags.left.T, out, start, rows)
    return True


def add_linearised(
    kernel: Kernel, pairs: Pairs, out: Array, start: int, rows: np.ndarray, compiled: bool
) -> None:
    """Add the kernel's values to the last row of ``out``, from the column ``start`` on.

    The derivative by each parameter is added to the row that ``rows`` gives for it. It is skipped
    if that is -1, or if ``rows`` is empty. Tables are read only if ``compiled``, which on a GPU
    needs the `ConditionalKernels`.
    """
    columns = slice(start, start + pairs.shape[0])
    for term in kernel.parts if isinstance(kernel, Sum) else [kernel]:
        moved, rows = np.split(rows, [len(parameters(term))]) if len(rows) else (rows, rows)
        if (
            compiled
            and isinstance(pairs, Lags)
            and _add_from_tables(term, pairs, out, start, moved)
        ):
            continue
        values, derivatives = linearise(term, pairs)
        out[-1, columns] += values
        for row, derivative in zip(moved, derivatives(1.0)):
            if row >= 0:
                out[int(row), columns] += derivative
