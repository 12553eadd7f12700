"""The tasks on one subtree: a set of rows that touch the others only through its boundary."""

from typing import Any, NamedTuple

import numpy as np

from gpdask.backend.cpu import compiled_module

#: Dissection stops at parts of so many nodes.
_LEAF = 8


def metis_order(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """METIS's nested dissection of a graph. Neighbours beyond its rows are ignored."""
    import pymetis

    n = len(indptr) - 1
    rows = np.repeat(np.arange(n), np.diff(indptr))
    if not (kept := (indices < n) & (indices != rows)).any():
        return np.arange(n, dtype=np.int32)
    starts = np.r_[0, np.cumsum(np.bincount(rows[kept], minlength=n))]
    graph = pymetis.CSRAdjacency(starts.astype(np.int64), indices[kept].astype(np.int64))
    return np.asarray(pymetis.nested_dissection(graph)[0], dtype=np.int32)


class Subtree(NamedTuple):
    """The structure of a subtree's factor, which serves any values in the same places."""

    fronts: Any
    #: Its rows in the order of elimination, and where each entry of the ``fronts`` is in the input.
    order: np.ndarray
    source: np.ndarray

    def __sizeof__(self) -> int:
        return sum(getattr(part, "nbytes", 0) for part in (*self.fronts, self.order, self.source))

    @classmethod
    def of(
        cls, indptr: np.ndarray, indices: np.ndarray, boundary: int, geometry: tuple | None
    ) -> "Subtree":
        """Analyse whole rows of a symmetric matrix, whose last ``boundary`` columns lie outside.

        With no ``geometry``, which is the places and the reach of the edges, their order is kept.
        """
        symbolic, fronts = compiled_module("elimination"), compiled_module("fronts")
        indptr, indices, n = (
            np.array(indptr, np.int64),
            np.array(indices, np.int32),
            len(indptr) - 1,
        )
        order = np.arange(n, dtype=np.int32)
        if geometry is not None:
            order = symbolic.dissect(indptr, indices, *map(np.array, geometry), _LEAF)[0]
        order, parent = symbolic.postordered_tree(indptr, indices, order)
        starts, rows, source = symbolic.lower_part(indptr, indices, order)
        firsts, ends, below = symbolic.supernodes(starts, rows, parent, n + boundary)
        widths = np.diff(firsts).astype(np.int64)
        panels = np.r_[0, np.cumsum(widths * (widths + np.diff(ends)))]
        family = fronts.family(firsts, ends, below)
        return cls(
            fronts.Fronts(starts, rows, firsts, ends, below, panels, *family, boundary),
            order,
            source,
        )

    def cost(self) -> tuple[int, float]:
        """The entries of its factor, and the flops to compute it."""
        k, r = np.diff(self.fronts.firsts) * 1.0, np.diff(self.fronts.ends) * 1.0
        return int(self.fronts.panels[-1]), float((k * (k * k / 3 + k * r + r * r)).sum())

    def _run(self, name: str, *arguments: Any) -> Any:
        """Numba would compile again for arrays that have arrived read-only."""
        fronts = self.fronts._make(
            np.require(a, requirements="W") if np.ndim(a) else a for a in self.fronts
        )
        table = compiled_module("lapack_calls").table()
        return getattr(compiled_module("fronts"), name)(table, fronts, *arguments)

    def factor(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The panels, the boundary's update (upper triangle), and the log-determinant or NaN."""
        panels, schur = np.zeros(self.fronts.panels[-1]), np.zeros((self.fronts.boundary,) * 2)
        return panels, schur, self._run("factor", values.take(self.source), panels, schur.ravel())

    def forward(self, panels: np.ndarray, b: np.ndarray) -> np.ndarray:
        """``L⁻¹ b`` for its rows, followed by what that adds to the boundary's."""
        x = np.zeros((len(b) + self.fronts.boundary, b.shape[1]))
        x[: len(b)] = b.take(self.order, axis=0)
        self._run("substitute", np.require(panels, requirements="W"), x, True)
        return x

    def backward(self, panels: np.ndarray, y: np.ndarray, boundary: np.ndarray) -> np.ndarray:
        """Its rows of ``L⁻ᵀ y``, given those of the ``boundary``."""
        x, out = (
            np.vstack([y[: len(self.order)], boundary]),
            np.empty((len(self.order), y.shape[1])),
        )
        self._run("substitute", np.require(panels, requirements="W"), x, False)
        out[self.order] = x[: len(out)]
        return out

    def inverse(self, panels: np.ndarray, boundary: np.ndarray, count: int) -> np.ndarray:
        """The inverse at the input's ``count`` entries. Of each mirrored pair, one is 0."""
        out, panels = np.zeros(count), np.require(panels, requirements="W")
        out[self.source] = self._run("selected_inverse", panels, boundary.ravel())
        return out
