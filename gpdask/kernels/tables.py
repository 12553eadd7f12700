"""Kernels as tables of polynomials, which compiled loops read in a few cycles a value.

A correlation is tabulated against ``r²``, in cells that the leading bits of that float number. So
a value needs no root and no exponential, whatever the family, and terms of one geometry share a
table. The tables are filled by `Stationary.correlation`, and agree with it to rounding.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from gpdask.backend.base import SINGLE_DEGREE, TABLE_BITS, TABLE_DEGREE, TABLE_OCTAVES, Program
from gpdask.backend.tables import cell_distances, table_of
from gpdask.kernels.base import Kernel, Leaf, Product, Sum, is_written
from gpdask.kernels.coregional import Coregional
from gpdask.kernels.geometry import EARTH_RADIUS, Pairs, Sphere
from gpdask.kernels.special import ROUNDING, Nugget
from gpdask.kernels.stationary import Stationary

#: A table takes milliseconds to fill, so a product of many sums is left to NumPy.
_MOST_FACTORS = 24


class _TabulatedFactor(NamedTuple):
    """A sum of leaves of one geometry. Each one's ``r`` is ``ratio * |matrix @ h|``."""

    matrix: np.ndarray
    leaves: list[tuple[Leaf, float]]


def _terms(kernel: Kernel) -> list[list[Leaf]]:
    """Expand a kernel into a list of terms, each a list of the leaves that it multiplies."""
    if isinstance(kernel, Sum):
        return [term for part in kernel.parts for term in _terms(part)]
    if isinstance(kernel, Product):
        terms: list[list[Leaf]] = [[]]
        for part in kernel.parts:
            terms = [term + more for term in terms for more in _terms(part)]
        return terms
    assert isinstance(kernel, Leaf)
    return [[kernel]]


def _matrix(leaf: Leaf, pairs: Pairs) -> np.ndarray:
    """The map from embedded coordinates to those in which the leaf is isotropic."""
    columns, size = list(pairs.columns(leaf.axes)), pairs.left.shape[-1]
    matrix = np.zeros((len(columns), size))
    linear_map = (
        leaf._transform(len(columns)) if isinstance(leaf, Stationary) else np.eye(len(columns))
    )
    matrix[:, columns] = linear_map
    return matrix


def _join(factor: _TabulatedFactor, leaf: Leaf, matrix: np.ndarray) -> bool:
    """Add a leaf to a table of the same geometry. A kink has to lie at a cell's edge, r = 1."""
    if not isinstance(leaf, Stationary) or not isinstance(factor.leaves[0][0], Stationary):
        return False
    if leaf.compact or is_written(leaf):
        return False
    ratio = float(np.linalg.norm(matrix) / np.linalg.norm(factor.matrix))
    same = matrix.shape == factor.matrix.shape and np.allclose(
        matrix, ratio * factor.matrix, rtol=1e-15, atol=0
    )
    if same:
        factor.leaves.append((leaf, ratio))
    return same


def _summed(leaves: Sequence[tuple[Leaf, float]], r: np.ndarray) -> np.ndarray:
    """Evaluate a table's leaves, and add them up."""
    values = np.zeros(r.shape)
    for leaf, ratio in leaves:
        assert isinstance(leaf, Stationary)
        values += leaf.variance * leaf.correlation(ratio * r)
    return values


def _fits_a_table(leaf: Leaf) -> bool:
    """Whether a table matches the leaf. A user's may have a kink or a swing inside a cell."""
    if not isinstance(leaf, Stationary) or not is_written(leaf):
        return isinstance(leaf, Stationary) or type(leaf) in (Nugget, Coregional)
    probes, alone = np.array([-0.4999, 0.0, 0.4999]), partial(_summed, [(leaf, 1.0)])
    powers = np.vander(probes, TABLE_DEGREE + 1, increasing=True)
    with np.errstate(all="ignore"):
        error = abs(table_of(alone) @ powers.T - alone(cell_distances(probes))).max()
    return bool(error <= 1e-13 * leaf.variance)


def _factors(kernel: Kernel, pairs: Pairs) -> list[list[_TabulatedFactor]]:
    """The kernel as a sum of products of tables, with leaves of one geometry sharing a table."""
    terms: list[list[_TabulatedFactor]] = []
    plain = sorted(_terms(kernel), key=lambda term: not getattr(term[0], "compact", False))
    for term in plain:
        if not math.prod(leaf.variance for leaf in term):
            continue
        factors = [_TabulatedFactor(_matrix(leaf, pairs), [(leaf, 1.0)]) for leaf in term]
        lone = (other[0] for other in terms if len(other) == len(term) == 1)
        if not any(_join(factor, term[0], factors[0].matrix) for factor in lone):
            terms.append(factors)
    return terms


@lru_cache(maxsize=64)
def count_tables(kernel: Kernel, size: int, sphere: Sphere | None) -> int | None:
    """Count the table look-ups behind one value; None if the kernel cannot be tabulated."""
    if not all(map(_fits_a_table, kernel.leaves())):
        return None
    origin = np.zeros((1, size))
    factors = [f for term in _factors(kernel, Pairs(origin, origin, sphere)) for f in term]
    if not 0 < len(factors) <= _MOST_FACTORS:
        return None
    return sum(isinstance(factor.leaves[0][0], Stationary) for factor in factors)


@lru_cache(maxsize=8)
def program_for(kernel: Kernel, size: int, sphere: Sphere | None, offset: float) -> Program:
    """Compile a kernel that `count_tables` allows, for points of ``size`` embedded columns."""
    origin = np.zeros((1, size))
    pairs = Pairs(origin, origin, sphere)
    steps, maps, slack, scales, row = [], [], [], [], 0
    tables: list[np.ndarray] = []
    matrices: list[np.ndarray] = []
    for term in _factors(kernel, pairs):
        for place, (matrix, leaves) in enumerate(term):
            leaf = leaves[0][0]
            tolerances = np.zeros((len(matrix), 2))
            if isinstance(leaf, Nugget):
                table, tolerances[:, 0] = -1, ROUNDING
                if leaf._curved(pairs):
                    tolerances[[0, 1, -1]] = 0, ROUNDING * EARTH_RADIUS
            elif isinstance(leaf, Coregional):
                table = -2 - len(matrices)
                matrices.append(leaf.variance * np.array(leaf.matrix))
            else:
                table = len(tables)
                tables.append(table_of(partial(_summed, leaves)))
            steps.append((row, row := row + len(matrix), table, place == 0, place == len(term) - 1))
            maps.append(matrix)
            slack.append(tolerances)
            scales.append(leaf.variance)
    return Program(
        np.array(steps, dtype=np.int64),
        np.vstack(maps),
        np.vstack(slack),
        np.array(scales),
        np.array(tables or [np.zeros((1, TABLE_DEGREE + 1))]).reshape(max(len(tables), 1), -1),
        np.array(matrices or np.zeros((1, 1, 1))),
        offset,
    )


@lru_cache(maxsize=8)
def single_program_for(kernel: Kernel, size: int, sphere: Sphere | None, offset: float) -> Program:
    """`program_for`, with tables in float32."""
    program = program_for(kernel, size, sphere, offset)
    count, limits = len(program.tables), np.finfo(np.float32)
    tables = program.tables.reshape(count, -1, TABLE_DEGREE + 1)[..., : SINGLE_DEGREE + 1]
    tables = tables.clip(limits.min, limits.max).astype(np.float32)
    tables[abs(tables) < 1e-10 * abs(tables[:, :1, :1])] = 0  # denormal numbers are slow
    if tables.shape[1] > 1:  # a nugget alone has no table
        tables[:, TABLE_OCTAVES + limits.minexp << TABLE_BITS] = tables[:, 0]  # the cell of r = 0
    return program._replace(tables=tables.reshape(count, -1))
