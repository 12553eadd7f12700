"""The one step that all tiled algorithms here are made of: ``finish(start ± Σ a @ b)``."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

from gpdask.backend import Array, backend_of
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import RUN, split


def _transpose(tile: Array | None) -> Array | None:
    return None if tile is None else tile.T


def transposed(tile: Ref) -> Call:
    """A tile read as its transpose, with no copy and no task of its own."""
    return Call(_transpose, tile)


def _step(
    start: Array | None,
    owned: bool,
    terms: Sequence[Sequence[Array]],
    scale: float,
    finish: Callable[..., Any] | None,
    *extra: Any,
) -> Any:
    # None marks the part of a factorisation that lies beyond a failed pivot.
    for value in chain([start], extra, *terms):
        if value is None:
            return None
    assert start is not None
    backend = backend_of(terms[0][0] if terms else start)
    out = backend.asarray(start)
    if not owned:
        out = out.copy(order="C")
    for term in terms:
        if len(term) == 1:
            backend.syrk(term[0], out, scale)
        else:
            backend.gemm(term[0], backend.asarray(term[1]), out, scale)
    return out if finish is None else finish(out, *extra)


def accumulate(
    graph: Graph,
    name: str,
    start: Ref,
    terms: Sequence[list[Ref]],
    finish: Callable[..., Any] | None = None,
    *extra: Ref,
    scale: float = -1.0,
    late: int = 0,
    homes: Sequence[str | None] = (),
    priority: Callable[[int], int] | None = None,
) -> Ref:
    """Add the tasks for ``finish(start + scale * Σ a @ b, *extra)``.

    A term is ``[a, b]``, or ``[a]`` for the lower triangle of ``a @ a.T``. A `Call` as ``start``
    must return a new row-major array, which is then updated in place; anything else is copied.
    Long sums are cut into runs so that a task's inputs stay bounded. The last ``late`` terms
    share a task with ``finish``, so that the earlier ones need not wait for them.

    ``homes`` names a worker for each term and then for ``finish``; the sum travels between them.
    ``priority`` gives a task's priority from the number of its run, which is -1 for the last.
    """
    if not terms:  # the first tile of every sweep, and the only one of a small matrix
        task = graph.add(name, _step, start, isinstance(start, Call), (), scale, finish, *extra)
        return graph.hint(task, homes[-1] if homes else None, priority and priority(-1))
    early, homes = max(len(terms) - late, 0), homes or [None] * (len(terms) + 1)
    runs: list[tuple[str | None, list[list[Ref]]]] = []
    for window in split(early, RUN * max(len(set(homes[:early])), 1)):
        for home in sorted(set(homes[window]), key=lambda worker: (worker == homes[-1], worker)):
            local = [term for term, worker in zip(terms[window], homes[window]) if worker == home]
            runs += [(home, local[part]) for part in split(len(local), RUN)]
    if late or not runs or runs[-1][0] != homes[-1]:
        runs.append((homes[-1], list(terms[early:])))
    for number, (home, run) in enumerate(runs):
        last = number == len(runs) - 1
        ending = (finish, *extra) if last else (None,)
        label = name if last else f"{name}_sum"
        start = graph.add(label, _step, start, isinstance(start, Call), run, scale, *ending)
        graph.hint(start, home, priority and priority(-1 if last else number))
    return start
