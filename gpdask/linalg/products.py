"""The one step that all tiled algorithms here are made of: ``finish(start ± Σ a @ b)``."""

from collections.abc import Callable, Sequence
from typing import Any

from gpdask.backend import Array, backend_of
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import RUN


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
    extra: Sequence[Any],
) -> Any:
    # None marks the part of a factorisation that lies beyond a failed pivot.
    if any(value is None for group in ([start], extra, *terms) for value in group):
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
) -> Ref:
    """Add the tasks for ``finish(start + scale * Σ a @ b, *extra)``.

    A term is ``[a, b]``, or ``[a]`` for the lower triangle of ``a @ a.T``. A `Call` as ``start``
    must return a new row-major array, which is then updated in place; anything else is copied.
    Long sums are cut into runs so that a task's inputs stay bounded. The last ``late`` terms
    share a task with ``finish``, so that the earlier ones need not wait for them.
    """
    early = max(len(terms) - late, 0)
    runs = [list(terms[at : min(at + RUN, early)]) for at in range(0, early, RUN)]
    if late or not runs:
        runs.append(list(terms[early:]))
    for run in runs[:-1]:
        start = graph.add(
            f"{name}_sum", _step, start, isinstance(start, Call), run, scale, None, []
        )
    owned = isinstance(start, Call)
    return graph.add(name, _step, start, owned, runs[-1], scale, finish, list(extra))
