"""The whitened matrix ``A = R K Rᵀ``, with the root ``R`` of the preconditioner.

``R`` is triangular in the order of its conditionals, so ``log|K| = log|A| - 2 Σ log Rᵢᵢ``. A
whitened vector has a row for each observation, in the order of its piece's blocks.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpdask.backend.cpu import CpuBackend
from gpdask.kernels.covariance import Covariance
from gpdask.runtime.resources import split
from gpdask.solvers.iterative.pieces import CubePiece, PiecedVectors
from gpdask.solvers.iterative.preconditioner import PieceRoot, RootBlocks
from gpdask.solvers.iterative.system import IterativeSystem

#: The entries that are multiplied at once.
_CACHED = 1 << 17


def _diagonal(stack: RootBlocks) -> np.ndarray:
    """The (blocks, members) diagonal entries, which are 0 for the padding."""
    diagonal = np.zeros(stack.entries.shape[:2])
    last = stack.entries[:, ::-1, ::-1].diagonal(axis1=1, axis2=2)
    diagonal[:, ::-1][:, : last.shape[1]] = last
    return diagonal


def _log_diagonal(root: PieceRoot) -> float:
    diagonal = np.concatenate([_diagonal(stack).ravel() for stack in root.stacks])
    return float(np.log(diagonal[diagonal != 0]).sum())


def _runs(root: PieceRoot) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Runs of blocks that fit the cache: columns, entries in float64, and rows that are real."""
    for stack in root.stacks:
        members = _diagonal(stack) != 0
        for run in split(len(members), max(_CACHED // stack.entries[0].size, 1)):
            yield stack.columns[run], stack.entries[run].astype(float, copy=False), members[run]


def _root_times(scale: float, root: PieceRoot, read: Sequence[np.ndarray]) -> np.ndarray:
    rows = [(entries @ read[0].take(at, axis=0))[real] for at, entries, real in _runs(root)]
    return scale * np.concatenate(rows)


def _transpose_times(root: PieceRoot, white: np.ndarray) -> tuple[np.ndarray]:
    shares, start = np.zeros((len(root.read), white.shape[1])), 0
    for columns, entries, real in _runs(root):
        padded = np.zeros((*real.shape, white.shape[1]))
        padded[real] = white[start : (start := start + int(real.sum()))]
        CpuBackend().add_rows(shares, columns.ravel(), entries.swapaxes(1, 2) @ padded)
    return (shares,)


def _signs(seed: int, count: int, part: slice) -> np.ndarray:
    random = np.random.default_rng([seed, part.start])
    return 2.0 * random.integers(2, size=(part.stop - part.start, count)) - 1


def _with_noise(piece: CubePiece) -> np.ndarray:
    return np.column_stack([piece.points, piece.noise])


def _traces(covariances: Sequence[Covariance], root: PieceRoot, read: Any) -> np.ndarray:
    totals, hosts = np.zeros(len(covariances) + 2), [c.on_host() for c in covariances]
    for columns, entries in root.stacks:
        halved = 2 * np.tri(columns.shape[1]) - np.eye(columns.shape[1])
        for rows, block in zip(columns, (block.astype(float) for block in entries)):
            points, noise = read[0][rows, :-1], read[0][rows, -1]
            weights = block.T @ block
            weights *= halved
            traces = [np.vdot(weights, host.lower_matrix(points, noise)) for host in hosts]
            totals += [*traces, weights.diagonal() @ noise, weights.trace()]
    return totals


def _zeros(x: np.ndarray) -> np.ndarray:
    return np.zeros(x.shape[1])


class WhitenedSystem:
    """``A`` as a `PreconditionedSystem`. It is near the identity, and needs no preconditioner."""

    def __init__(self, system: IterativeSystem) -> None:
        self.system, self.pieces, self._scale = system, system.pieces, system.sill**-0.5

    def whiten(self, x: PiecedVectors) -> PiecedVectors:
        """``R x``."""
        return self.system.with_root(partial(_root_times, self._scale), x)

    def color(self, white: PiecedVectors) -> PiecedVectors:
        """``Rᵀ white``."""
        pieces, root = self.pieces, self.system.root()
        shares = pieces.vectors(lambda g: pieces.each(g, "color", _transpose_times, root, white))
        return self.system.summed(shares, self._scale)

    def multiply(self, x: PiecedVectors) -> PiecedVectors:
        """``A x``."""
        return self.whiten(self.system.multiply(self.color(x)))

    def precondition(self, x: PiecedVectors) -> tuple[PiecedVectors, PiecedVectors]:
        """See `PreconditionedSystem`."""
        return x, self.pieces.map(_zeros, x)

    def probes(self, count: int, seed: int) -> PiecedVectors:
        """So many whitened vectors of random signs."""
        return self.pieces.kept(self.pieces.map(_signs, seed, count, self.pieces.parts))

    def preconditioner_log_determinant(self) -> float:
        """``-2 Σ log Rᵢᵢ``, which is Vecchia's approximation of ``log|K|``."""
        logarithms = sum(self.pieces.collect(_log_diagonal, self.system.root()))
        return float(self.pieces.starts[-1] * math.log(self.system.sill) - 2 * logarithms)

    def traces(self, covariances: Sequence[Covariance]) -> np.ndarray:
        """``tr(R K Rᵀ)`` for each covariance with the noise, then for the noise and for ``I``."""
        table = self.pieces.map(_with_noise, self.pieces.refs)
        totals = self.system.with_root(partial(_traces, tuple(covariances)), table)
        return np.asarray(sum(self.pieces.collect(np.asarray, totals)) / self.system.sill)
