"""One axis of a separable problem: its three factors, checked, labelled and decomposed."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from scipy import linalg

from gpdask.backend import Array
from gpdask.frame.values import as_floats
from gpdask.kernels import Kernel
from gpdask.linalg.decompositions import Decomposition
from gpdask.linalg.held import HeldFactor, as_array
from gpdask.linalg.kronecker import exchange
from gpdask.linalg.row_tiles import row_parts
from gpdask.runtime.graph import Call, Graph, Ref

ROLES = ("forward", "prior_cov", "data_cov")


class Spectrum(NamedTuple):
    """One axis decomposed: ``Cm = S Sᵀ``, ``Cd = R Rᵀ`` and the SVD ``R⁻¹ G S = W Σ Vᵀ``.

    The singular values keep the digits that the eigenvalues of ``SᵀGᵀCd⁻¹GS`` would lose. The
    matrices of a large axis are held by the workers, and `lazy` makes Dask arrays of them.
    """

    forward: Any
    #: ``U = S V``.
    basis: Any
    #: ``Λ = Σ²``, padded with zeros to the larger side of ``G``.
    values: np.ndarray
    #: ``Wᵀ R⁻¹``, which makes the data's errors white.
    rotation: Any
    #: ``Σᵀ Wᵀ R⁻¹ = Uᵀ Gᵀ Cd⁻¹``.
    gain: Any
    #: ``log |Cd|``.
    logdet: float

    def lazy(self) -> "Spectrum":
        """The same with matrices that can be computed with, on the present scheduler."""
        return Spectrum(*map(as_array, self))


def damp(values: Array, block: Any = 1.0, power: float = 1.0) -> Array:
    """``block / (1 + Λ)^power``. It overwrites the ``values`` of ``Λ``."""
    values += 1
    return block / (values if power == 1 else values**power)


def _symmetric(matrix: np.ndarray, name: str, tolerance: float) -> np.ndarray:
    if abs(matrix - matrix.T).max() > tolerance * abs(matrix).max():
        i, j = np.unravel_index(abs(matrix - matrix.T).argmax(), matrix.shape)
        raise ValueError(
            f"{name} is not symmetric: [{i}, {j}] is {matrix[i, j]:g} but [{j}, {i}] is "
            f"{matrix[j, i]:g}; a covariance must be"
        )
    return np.asarray((matrix + matrix.T) / 2)


def _noise_root(noise: np.ndarray, name: str, tolerance: float) -> np.ndarray:
    """The Cholesky factor of the errors' covariance. A vector stands for a diagonal, in both."""
    if noise.ndim == 1 and (noise > 0).all():
        return np.asarray(np.sqrt(noise))
    if noise.ndim == 2:
        noise = _symmetric(noise, name, tolerance)
        with suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky(noise)
            if (root.diagonal() ** 2 > 1e-15 * len(root) * noise.diagonal()).all():
                return root
    raise ValueError(f"{name} is not positive definite; add some white noise to its diagonal")


def _whiten(root: np.ndarray, matrix: np.ndarray, transpose: bool = False) -> np.ndarray:
    """``R⁻¹ matrix``, or ``R⁻ᵀ matrix``. It may overwrite the matrix."""
    if root.ndim == 1:
        return np.asarray(np.multiply(matrix, 1 / root[:, None], out=matrix))
    return np.asarray(linalg.solve_triangular(root, matrix, lower=True, trans=int(transpose)))


def _decompose(names: Sequence[str], *factors: np.ndarray) -> Spectrum | ValueError:
    """Compute the `Spectrum` of one axis from its forward, prior and noise factors.

    An error is returned, not raised, so that workers do not log it as a crash.
    """
    # Asymmetry and negative eigenvalues up to this size are rounding in the factor's precision.
    tolerance = [1e-5 if factor.dtype == np.float32 else 1e-10 for factor in factors]
    forward, prior, noise = factors = tuple(np.asarray(factor, dtype=float) for factor in factors)
    try:
        for name, factor in zip(names, factors):
            if not np.isfinite(factor).all():
                raise ValueError(f"{name} has NaN or infinite entries")
        variances, modes = np.linalg.eigh(_symmetric(prior, names[1], tolerance[1]))
        if variances[0] < -tolerance[1] * abs(variances).max():
            raise ValueError(
                f"{names[1]} is indefinite: it has the eigenvalue {variances[0]:.3g}; a covariance "
                "must be positive semi-definite"
            )
        root = _noise_root(noise, names[2], tolerance[2])
    except ValueError as error:
        return error
    scaled = np.multiply(modes, np.sqrt(np.maximum(variances, 0)), out=modes)
    left, singular, right = np.linalg.svd(_whiten(root, forward @ scaled))
    rotation = _whiten(root, left, transpose=True).T
    gain, values = np.zeros(forward.shape[::-1]), np.zeros(max(forward.shape))
    gain[: len(singular)], values[: len(singular)] = (
        singular[:, None] * rotation[: len(singular)],
        singular**2,
    )
    logdet = 2 * np.log(root if root.ndim == 1 else root.diagonal()).sum()
    return Spectrum(forward, scaled @ right.T, values, rotation, gain, logdet)


def _index(array: Any, position: int) -> xr.DataArray | None:
    """The coordinate of one dimension of a labelled array, if it has one."""
    if isinstance(array, xr.DataArray) and array.ndim and array.dims[position] in array.indexes:
        return array[array.dims[position]].reset_coords(drop=True)
    return None


def _common_coordinate(candidates: dict[str, xr.DataArray | None]) -> xr.DataArray | None:
    """Return the coordinate that the labelled inputs give to an axis, and raise if they differ."""
    labelled = [
        (name, coordinate) for name, coordinate in candidates.items() if coordinate is not None
    ]
    for (first, one), (name, other) in pairwise(labelled):
        if one.shape != other.shape or np.array_equal(one, other):
            continue  # a wrong shape has an error of its own
        a, b = as_floats(one.values, first), as_floats(other.values, name)
        if not np.allclose(a, b, rtol=0, atol=1e-4 * np.ptp(a) / len(a)):
            raise ValueError(
                f"{first} and {name} have different {one.name!r} coordinates; sort or align them"
            )
    return labelled[0][1] if labelled else None


def _shape(factor: Any) -> tuple[int, ...]:
    return () if isinstance(factor, Kernel) or _is_kernel_pair(factor) else np.shape(factor)


def _is_kernel_pair(factor: Any) -> bool:
    """Whether a factor is a pair ``(kernel, coordinates)``."""
    return isinstance(factor, tuple) and len(factor) == 2 and isinstance(factor[0], Kernel)


def _vector(values: Any, size: int) -> np.ndarray:
    return np.broadcast_to(np.asarray(values, dtype=float), (size,))


def _kernel_matrix(kernel: Kernel, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Evaluate a kernel by tiles, as its temporaries are several times the size of its result."""
    out = np.empty((len(rows), len(columns)))
    for part in row_parts(out.shape):
        out[part] = kernel(rows[part], columns)
    return out


def _dense(sparse: Any, name: str) -> np.ndarray:
    return _floats(sparse.toarray(), name)


def _floats(array: Any, name: str) -> np.ndarray:
    """Single precision is kept, because it tells how much of an asymmetry is rounding."""
    return array if getattr(array, "dtype", None) == np.float32 else as_floats(array, name)


@dataclass(frozen=True)
class RestoredFactor:
    """A factor of a loaded model, which is worked out from the tiles only if it is needed."""

    function: Callable[[np.ndarray], np.ndarray]
    source: HeldFactor
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        """That of the source."""
        return self.source.shape

    def lazy(self) -> da.Array:
        """The matrix as a Dask array of one chunk."""
        return exchange(as_array(self.source), -1).map_blocks(self.function, meta=np.empty((0, 0)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.lazy(), dtype)


@dataclass(frozen=True)
class KroneckerAxis:
    """The factors of one axis, with the names and coordinates of its model and data cells."""

    number: int
    factors: tuple[Any, ...]
    rows: int
    columns: int
    dim: str | None
    model: xr.DataArray | None
    data: xr.DataArray | None

    @classmethod
    def of(
        cls, number: int, factors: tuple[Any, ...], data: Any, prior_mean: Any
    ) -> "KroneckerAxis":
        """Work out sizes and labels. ``data`` and ``prior_mean`` already have their full shape."""
        forward, prior, noise = factors
        rows = data.shape[number]
        coordinates: list[Any] = [
            xr.DataArray(f[1]) if _is_kernel_pair(f) else _index(f, -1) for f in (prior, noise)
        ]
        stated = [
            _shape(forward)[1:],
            np.shape(coordinates[0]),
            _shape(prior)[:1],
            np.shape(prior_mean)[number:][:1],
        ]
        columns = next((size[0] for size in stated if size), rows)
        has_matrix = len(_shape(forward)) == 2
        mean_axis = _index(prior_mean, number) if np.ndim(prior_mean) else None
        on_data = _common_coordinate(
            {
                "data": _index(data, number),
                f"forward[{number}]": _index(forward, 0),
                f"data_cov[{number}]": coordinates[1] if not _is_kernel_pair(noise) else None,
            }
        )
        on_model = _common_coordinate(
            {
                "prior_mean": mean_axis,
                f"forward[{number}]": _index(forward, 1) if has_matrix else None,
                f"prior_cov[{number}]": None if _is_kernel_pair(prior) else coordinates[0],
            }
        )
        on_model = coordinates[0] if on_model is None else on_model
        on_model = on_data if on_model is None and rows == columns else on_model
        sources = [(prior_mean, number), *[(forward, 1)] * has_matrix, (data, number)]
        dim = next(
            (str(a.dims[i]) for a, i in sources if isinstance(a, xr.DataArray) and a.ndim), None
        )
        return cls(number, factors, rows, columns, dim, on_model, on_data)

    def name(self, role: str) -> str:
        """The name of this axis's factor of a ``role``, for error messages."""
        return f"{role}[{self.number}] (axis {self.dim or self.number})"

    def _places(self, factor: Any, role: str, on_model: bool) -> np.ndarray:
        """The coordinates of the model's or the data's cells, at which a kernel is evaluated."""
        coordinate, other = (self.model, self.data) if on_model else (self.data, self.model)
        if _is_kernel_pair(factor) and (on_model or role != "forward"):
            return as_floats(factor[1], self.name(role))
        if coordinate is not None:
            return as_floats(coordinate.values, self.name(role))
        if other is not None:
            raise ValueError(
                f"{self.name(role)} is a kernel, but its cells have no coordinates; pass "
                "(kernel, coordinates), or label the arrays"
            )
        return np.arange(self.columns if on_model else self.rows, dtype=float)

    def _matrix(self, graph: Graph, role: str, factor: Any) -> Ref:
        sides = {"forward": (False, True), "prior_cov": (True, True), "data_cov": (False, False)}[
            role
        ]
        wanted = tuple(self.columns if side else self.rows for side in sides)
        result: Ref
        if isinstance(factor, Kernel) or _is_kernel_pair(factor):
            kernel = factor[0] if _is_kernel_pair(factor) else factor
            if kernel.unbounded:
                raise ValueError(
                    f"{self.name(role)} has no sill, so it is no covariance; choose another kernel"
                )
            places = [self._places(factor, role, side) for side in sides]
            shape, result = tuple(map(len, places)), Call(_kernel_matrix, kernel, *places)
        else:
            array = factor.data if isinstance(factor, xr.DataArray) else factor
            array = array.lazy() if isinstance(array, RestoredFactor) else array
            if isinstance(array, da.Array):
                (result,) = graph.blocks(exchange(array, -1)).values()
            elif hasattr(array, "toarray"):
                result = Call(_dense, graph.share(array), self.name(role))
            else:
                result = _floats(array, self.name(role))
            shape = np.shape(array)
            if len(shape) < 2:
                shape, result = (shape or wanted[:1]) * 2, Call(_vector, result, wanted[0])
                result = result if role == "data_cov" else Call(np.diag, result)
        if shape != wanted:
            raise ValueError(
                f"{self.name(role)} has shape {shape}, but must be {wanted}: that axis has "
                f"{self.rows} data and {self.columns} model cells"
            )
        return result

    def _add(self, graph: Graph) -> Ref:
        """The task that gives this axis's `Spectrum`, or the error that prevents it."""
        matrices = [self._matrix(graph, role, factor) for role, factor in zip(ROLES, self.factors)]
        return graph.add("decompose", _decompose, tuple(map(self.name, ROLES)), *matrices)

    @property
    def decomposition(self) -> Decomposition:
        """The job that gives this axis's `Spectrum`."""
        m, d, noise = self.columns, self.rows, self.factors[2]
        full = isinstance(noise, Kernel) or _is_kernel_pair(noise) or np.ndim(noise) == 2
        # What LAPACK and the inputs hold together during the eigendecomposition, and the SVD.
        entries = max(6 * m * m + m * d, 4 * m * m + 2 * d * d + 3 * min(m, d) ** 2 + 3 * m * d)
        entries += 2 * d * d * full
        return Decomposition(
            self._add,
            max(m, d) ** 2,
            8 * entries,
            f"axis {self.dim or self.number} ({m:,} cells and {d:,} data)",
            "give one worker more memory, or use fewer cells on that axis",
        )
