"""A `Program` as ``program.cuh`` reads it, and one with every kind of factor for the checks."""

from functools import cache

import numpy as np

from gpdask.backend.base import Array, Backend, Program
from gpdask.backend.tables import table_of

_TABLE, _NUGGET, _MATRIX = range(3)


def _laid_out(program: Program) -> list[np.ndarray]:
    """The number of steps, with six integers for each; and the numbers that those point to."""
    steps, numbers, size = [len(program.steps)], [np.array([program.offset])], 1
    for (start, stop, table, _, last), scale in zip(program.steps, program.scales):
        weights = np.hstack([program.maps[start:stop], program.slack[start:stop]]).ravel()
        if table >= 0:
            kind, given = _TABLE, program.tables[table]
        elif table == -1:
            kind, given = _NUGGET, np.array([scale])
        else:
            kind, given = _MATRIX, program.matrices[-2 - table].ravel()
        steps += [kind, stop - start, size, size + len(weights), program.matrices.shape[1], last]
        numbers += [weights, given]
        size += len(weights) + len(given)
    return [np.array(steps, dtype=np.int32), np.concatenate(numbers)]


def on_device(backend: Backend, program: Program) -> list[Array]:
    """The two arguments that make a kernel's ``Program``."""
    return backend.resident(program.steps, "program", lambda: _laid_out(program))


@cache
def example_program() -> Program:
    """Two structures in the plane, one of them with a matrix for two variables, and a nugget."""
    maps = [[0.2, 0.1, 0], [-0.1, 0.3, 0], [0, 0, 1], [0.5, 0, 0], [0, 0.5, 0], *np.eye(3)]
    steps = [(0, 2, 0, 1, 0), (2, 3, -2, 0, 1), (3, 5, 1, 1, 1), (5, 8, -1, 1, 1)]
    tables = [table_of(lambda r: np.exp(-r)), table_of(lambda r: 0.5 * np.exp(-r * r))]
    return Program(
        np.array(steps, dtype=np.int64),
        np.array(maps),
        np.tile([1e-15, 0.0], (len(maps), 1)),
        np.array([1.0, 1.0, 0.5, 0.1]),
        np.array(tables).reshape(2, -1),
        np.array([[[1.0, 0.6], [0.6, 2.0]]]),
        0.25,
    )


def example_points(count: int, seed: int = 0) -> np.ndarray:
    """Points for that program, about a unit apart and in strips. The last column is a variable."""
    random = np.random.default_rng(seed)
    places = random.uniform(0, count**0.5, (count, 2))
    places = places[np.lexsort((places[:, 0], places[:, 1] // 6))]
    return np.c_[places, random.integers(2, size=count)]
