"""The tasks that take ``kᵀQk`` from a tiled ``Q`` down to one chunk's patch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpdask.backend import Array, array_namespace, backend_of, to_host
from gpdask.farfield.forms import FastForm, ReducedForm
from gpdask.farfield.patch import ChebyshevPatch, probes
from gpdask.linalg.tiled import Triangle
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.resources import RUN, split


class ChunkBasis(NamedTuple):
    """The basis ``B`` of a chunk: unit vectors for ``near``, then the columns of ``dense``."""

    patch: ChebyshevPatch
    near: np.ndarray
    #: The far field's coefficients, then the exact ``k`` of each probe.
    dense: Array
    probes: np.ndarray


class FormEstimate(NamedTuple):
    """A chunk's values, or the targets that are left to the dense product."""

    values: np.ndarray
    missed: np.ndarray | None


def _outline(
    fast: FastForm, points: np.ndarray, targets: np.ndarray, most: int
) -> ChunkBasis | None:
    if not len(targets):
        return None
    backend, patch = fast.covariance.backend, fast.patch(targets)
    if len(targets) < 2 * patch.rank:
        return None
    # Nothing above this level could refine it, so it is held to a tighter threshold.
    near, far = fast.separate(patch, backend.asarray(points), fast.threshold / 4)
    if len(near) > most:
        return None
    check = probes(targets, 20)
    dense = backend.xp.concatenate([far, fast.covariance.matrix(points, targets[check])], axis=1)
    return ChunkBasis(patch, to_host(near), dense, check)


def _span(outline: ChunkBasis, part: slice) -> slice:
    return slice(*np.searchsorted(outline.near, [part.start, part.stop]).tolist())


def _block(tile: Array, rows: Array, columns: Array) -> Array:
    """``tile[rows][:, columns]``, gathering along the contiguous axis last."""
    if tile.flags.f_contiguous:
        return tile.T.take(columns, axis=0).take(rows, axis=1).T
    return tile.take(rows, axis=0).take(columns, axis=1)


def _project(
    outline: ChunkBasis | None, row_part: slice, parts: Sequence[slice], tiles: Sequence[Array]
) -> tuple[slice, Array] | None:
    """``Bᵢᵀ Σ Q[i, j] Bⱼ`` over a run of lower tiles, with a diagonal tile halved.

    Only the rows for this tile's near points and for the dense columns are not zero.
    """
    if outline is None:
        return None
    backend = backend_of(outline.dense)
    xp, count, width = backend.xp, len(outline.near), outline.dense.shape[1]

    def restrict(part: slice) -> tuple[Array, Array]:
        """The rows of a tile that ``B`` touches, and which of them are near."""
        touched = outline.dense[part].any(axis=1)
        near = backend.asarray(outline.near[_span(outline, part)] - part.start)
        touched[near] = True
        rows = xp.flatnonzero(touched)
        if len(rows) > 0.6 * len(touched):  # gathering would cost more than it saves
            return xp.arange(len(touched)), near
        return rows, xp.searchsorted(rows, near)

    rows, near_rows = restrict(row_part)
    left = outline.dense[row_part][rows]
    out, product = xp.zeros((len(near_rows) + width, count + width)), xp.zeros(left.shape)
    for part, tile in zip(parts, tiles):
        columns, near_columns = restrict(part)
        if (len(rows), len(columns)) != tile.shape:
            tile = _block(tile, rows, columns)
        share, span = 0.5 if part == row_part else 1.0, _span(outline, part)
        backend.gemm(tile, outline.dense[part][columns], product, share)
        strip = (
            tile.T[near_columns].T if tile.flags.f_contiguous else tile.take(near_columns, axis=1)
        )
        out[: len(near_rows), span] = share * strip[near_rows]
        backend.gemm(left.T, strip, out[len(near_rows) :, span], share)
    out[: len(near_rows), count:] = product[near_rows]
    backend.gemm(left.T, product, out[len(near_rows) :, count:], 1.0)
    return _span(outline, row_part), out


def _estimate(
    fast: FastForm,
    points: np.ndarray,
    targets: np.ndarray,
    outline: ChunkBasis | None,
    shares: Sequence[tuple[slice, Array]],
) -> FormEstimate:
    missed = FormEstimate(np.zeros(len(targets)), targets if len(targets) else None)
    if outline is None:
        return missed
    backend, count = fast.covariance.backend, len(outline.near)
    half = backend.xp.zeros((shares[0][1].shape[1],) * 2)
    for span, share in shares:
        half[span] += share[: span.stop - span.start]
        half[count:] += share[span.stop - span.start :]
    size = count + outline.patch.rank
    exact = 2 * to_host(half.diagonal()[size:])
    matrix = half[:size, :size] + half[:size, :size].T
    del half
    form = ReducedForm(backend.asarray(points[outline.near]), outline.patch, matrix)
    values = to_host(fast.evaluate(form, targets))
    return (
        FormEstimate(values, None)
        if abs(values[outline.probes] - exact).max() <= fast.allowed / 2
        else missed
    )


def _repair(
    fast: FastForm,
    points: np.ndarray,
    estimate: FormEstimate,
    row_part: slice,
    parts: Sequence[slice],
    tiles: Sequence[Array],
) -> np.ndarray | float:
    """These tiles' share of the dense ``kᵀQk``, if the estimate missed."""
    if estimate.missed is None:
        return 0.0
    covariance, backend = fast.covariance, fast.covariance.backend
    out = backend.xp.empty(len(estimate.missed))
    for piece in backend.pieces(len(out), 32):
        left = covariance.matrix(points[row_part], estimate.missed[piece])
        product = backend.xp.zeros(left.shape)
        for part, tile in zip(parts, tiles):
            right = (
                left
                if part == row_part
                else covariance.matrix(points[part], estimate.missed[piece])
            )
            backend.gemm(tile, right, product, 1.0 if part == row_part else 2.0)
        out[piece] = array_namespace(left).einsum("ij,ij->j", left, product)
    return np.asarray(to_host(out))


def _values(estimate: FormEstimate) -> np.ndarray:
    return estimate.values


def quadratic_form(
    graph: Graph, fast: Ref, points: Ref, matrix: Triangle, targets: Ref, most: int
) -> list[Ref]:
    """Tasks for terms that add up to ``kᵀQk`` at one chunk of targets.

    A chunk that misses its check, or has more than ``most`` near points, is done densely by
    tasks that otherwise return at once.
    """
    runs = []
    for i in range(len(matrix)):
        homes = [matrix.home(i, j) for j in range(i + 1)]
        for home in dict.fromkeys(homes):
            local = [j for j, worker in enumerate(homes) if worker == home]
            for run in (local[part] for part in split(len(local), 2 * RUN)):
                parts, tiles = tuple(matrix.parts[j] for j in run), [matrix[i, j] for j in run]
                runs.append((home, (matrix.parts[i], parts, tiles)))

    def over_runs(name: str, *call: Ref) -> list[Ref]:
        return [graph.hint(graph.add(name, *call, *run), home) for home, run in runs]

    outline = graph.add("outline", _outline, fast, points, targets, most)
    shares = over_runs("project", _project, outline)
    estimate = graph.add("estimate", _estimate, fast, points, targets, outline, shares)
    repairs = over_runs("repair", _repair, fast, points, estimate)
    return [graph.add("form", _values, estimate), *repairs]
