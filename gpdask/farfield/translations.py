"""The multipole method's translations: coefficients of cubes, times a matrix, added to others."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpdask.backend import Array, Backend
from gpdask.backend.fused.multipole import MultipoleKernels, routes, translations

#: Matrices with more entries are shared by all plans. The others travel with each, in one copy.
_SHARED = 100_000


class Moves(NamedTuple):
    """All the translations from one (cubes, columns, coefficients) table to another."""

    #: The name of a matrix, with the cubes that gain through it and those that give.
    steps: Sequence[tuple[Any, np.ndarray, np.ndarray]]
    #: The matrix of that name, as a product of one or two.
    factors: Callable[[Any], list[np.ndarray]]
    #: A name for this stage, and two arrays that fix it: one its steps, and one its matrices.
    stage: Hashable
    layout: np.ndarray
    origin: np.ndarray
    #: Whether the matrices are square, and the last cube that gives is one of zeros.
    padded: bool = False


def _carry(
    backend: Backend,
    source: Array,
    rows: np.ndarray,
    factors: list[Any],
    out: Array,
    to: np.ndarray,
) -> None:
    """`Backend.add_products`, with a matrix that is a product of one or two ``factors``."""
    factors = [*map(backend.asarray, factors)]
    if len(factors) > 1:
        between = backend.xp.zeros((len(rows), source.shape[1], len(factors[1])), dtype=out.dtype)
        backend.add_products(source, rows, factors[0], between, every := np.arange(len(rows)))
        source, rows = between, every
    backend.add_products(source, rows, factors[-1], out, to)


def _step_by_step(backend: Backend, source: Array, moves: Moves, out: Array) -> None:
    (cubes, columns, _), small = out.shape, defaultdict(list)
    for step, to, rows in moves.steps:
        factors = moves.factors(step)
        alone = len(factors) > 1 or cubes * columns * factors[0].size > backend.call_flops
        if alone or not moves.padded:
            _carry(backend, source, rows, factors, out, to)
        else:
            small[len(factors[0])].append((factors[0], to, rows))
    # For these the calls would cost more than the work, so many steps make one product.
    for rank, steps in small.items():
        for part in backend.pieces(len(steps), max(cubes * columns, rank) * rank):
            table = np.full((cubes, len(steps[part])), len(source) - 1)
            for at, (_, to, rows) in enumerate(steps[part]):
                table[to, at] = rows
            gathered = source.take(backend.asarray(table), axis=0)[..., :rank].swapaxes(1, 2)
            matrices = backend.asarray(np.concatenate([step[0] for step in steps[part]]))
            moved = gathered.reshape(cubes * columns, -1) @ matrices
            out[..., :rank] += moved.reshape(cubes, columns, rank)


def translate(backend: Backend, source: Array, moves: Moves, out: Array) -> None:
    """Add to ``out`` what the ``moves`` take from ``source``. A GPU does it in one launch."""
    if not (moves.steps and (kernels := backend.kernels(MultipoleKernels))):
        _step_by_step(backend, source, moves, out)
        return
    names = tuple(name for name, *_ in moves.steps)

    def plan() -> list[np.ndarray]:
        return routes([step[1:] for step in moves.steps])

    def matrices() -> list[np.ndarray]:
        return translations([*map(moves.factors, names)])

    if len(names) * source.shape[2] * out.shape[2] > _SHARED:
        held = backend.resident(moves.layout, moves.stage, plan)
        held += backend.resident(moves.origin, (moves.stage, names), matrices)
    else:
        held = backend.resident(moves.layout, moves.stage, lambda: plan() + matrices())
    kernels.add_translations(source, held[:2], held[2:], out)
