"""All that a mesh needs to know of the readings, as one reduction over their partitions."""

import operator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gpdask.inputs.problem import Problem
from gpdask.linalg.sparse.analysis import narrowed
from gpdask.meshes.mesh import Mesh
from gpdask.runtime.graph import Call
from gpdask.runtime.resources import graph_for, split

#: The readings in one task and in one run of it, and the sums that are added up at a time.
_READINGS, _RUN, _FAN = 1 << 21, 1 << 18, 4


class NormalSums(NamedTuple):
    """With the interpolation ``A``, ``W = 1 / noise`` and ``B = [values, design]``."""

    #: ``AᵀWA``, ``AᵀWB`` and ``BᵀWB``.
    gram: sparse.csr_array
    right: np.ndarray
    products: np.ndarray
    #: ``Σ log noise`` and the number of readings, of those that are used.
    logdet: float
    readings: int
    #: Those that are not, since they see no node.
    hidden: int

    @classmethod
    def of(cls, mesh: Mesh, problem: Problem, fields: np.ndarray, white: float) -> "NormalSums":
        """For ``fields`` that lack the same readings, whose noise is more by ``white``."""
        rows = np.flatnonzero(~np.isnan(problem.values[:, fields[0]]))
        if len(rows) > _RUN:  # each run then meets one strip of the mesh, which the cache holds
            rows = rows[np.argsort(problem.points[rows, 0].astype(np.float32))]
        runs = []
        for some in np.array_split(rows, len(rows) // _RUN + 1):
            weights = mesh.interpolation(problem.points.take(some, axis=0)).weights
            columns = np.hstack([problem.values[np.ix_(some, fields)], problem.design[some]])
            runs.append(cls.through(weights, columns, problem.noise[some] + white))
            runs = [_added(*runs)] if len(runs) == _FAN else runs
        return _added(*runs)

    @classmethod
    def through(
        cls, weights: sparse.csr_array, columns: np.ndarray, noise: np.ndarray
    ) -> "NormalSums":
        """For the ``weights`` of an interpolation."""
        used = np.diff(weights.indptr) > 0
        weighted, scaled = weights * (1 / noise)[:, None], columns * (used / noise)[:, None]
        counts = int(used.sum()), int((~used).sum())
        gram = narrowed((weights.T @ weighted).T)
        return cls(
            gram, weights.T @ scaled, columns.T @ scaled, float(np.log(noise[used]).sum()), *counts
        )

    def noisier(self, factor: float) -> "NormalSums":
        """Under so many times the noise."""
        arrays = self.gram / factor, self.right / factor, self.products / factor
        return NormalSums(*arrays, self.logdet + self.readings * np.log(factor), *self[4:])


def _added(*sums: NormalSums) -> NormalSums:
    return NormalSums(*(reduce(operator.add, parts) for parts in zip(*sums)))


def _of_piece(rowwise: Any, table_of: Any, piece: Any, number: int) -> Any:
    return rowwise(table_of(piece, number))


def normal_sums(mesh: Mesh, problem: Problem, fields: np.ndarray, white: float) -> NormalSums:
    """`NormalSums.of` all the readings, wherever they are."""
    graph = graph_for("cpu", np.inf if problem.count > _READINGS or problem.partitioned else 0)
    parts: list[Any]
    if problem.partitioned:
        (whole,) = problem.partitioned
        shared = graph.share(whole.rowwise), graph.share(whole.table_of)
        parts = [Call(_of_piece, *shared, piece, at) for at, piece in enumerate(whole.pieces.refs)]
    else:
        parts = [graph.share(problem.take(part)) for part in split(problem.count, _READINGS)]
    tasks = [
        graph.add("sums", NormalSums.of, graph.share(mesh), part, fields, white) for part in parts
    ]
    while len(tasks) > 1:
        tasks = [graph.add("add", _added, *tasks[part]) for part in split(len(tasks), 2)]
    found: NormalSums = graph.compute(tasks, "sums")[0]
    return found
