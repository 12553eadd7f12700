"""Which worker holds each tile, and what a factorisation then costs."""

import math
from typing import NamedTuple

from gpdask.runtime.resources import RUN, process_grid


def owner(i: int, j: int, workers: int) -> int:
    """The 2-D block-cyclic owner of tile (i, j).

    Every other cycle of rows runs backwards. Lower rows have more work, which that evens out.
    """
    p, q = process_grid(workers)
    row = i % p if i // p % 2 == 0 else p - 1 - i % p
    return row * q + j % q


class FactorCost(NamedTuple):
    """The memory, tasks, flops and traffic of a tiled Cholesky factorisation."""

    #: Bytes of tiles on the fullest worker.
    largest_share: float
    tasks: int
    flops: float
    #: Bytes sent between workers, if each tile goes once to each worker that needs it.
    traffic: float


def factor_cost(n: int, tile_size: int, workers: int, itemsize: int, late: int) -> FactorCost:
    """The cost of `tiled.factorize`, without building its graph."""
    count = math.ceil(n / tile_size)
    sizes = [min(tile_size, n - i * tile_size) for i in range(count)]
    q, shares, traffic, tasks = process_grid(workers)[1], [0.0] * workers, 0.0, 0
    rows = [owner(i, 0, workers) for i in range(count)]
    below: set[int] = set()
    for i in reversed(range(count)):
        tasks += (count - i) * (max(math.ceil(max(i - late, 0) / RUN), 1 - late) + late)
        below.add(rows[i])
        users = {row + i % q for row in below}  # the owners of column i need the whole of row i
        for k in reversed(range(i + 1)):
            home, size = rows[i] + k % q, sizes[i] * sizes[k] * itemsize
            shares[home] += size
            traffic += size * len(users - {home})
            users.add(home)  # the tiles to its left are needed here too
    tasks += count * (count + 1) // 2 if workers > 1 and count > 1 else 0  # see Triangle.kept
    return FactorCost(max(shares), tasks, n**3 / 3, traffic)
