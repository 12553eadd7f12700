"""The sparse Matérn prior on a regular grid (Lindgren, Rue and Lindström, 2011)."""

import math
from functools import cached_property, partial, reduce
from typing import Any

import dask.threaded
import numpy as np
from dask.system import CPU_COUNT
from scipy import fft, sparse

from gpdask.backend import get_backend
from gpdask.frame.values import as_floats
from gpdask.inputs.columns import check_count
from gpdask.priors.base import Prior
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import current_resources, require_host_memory, split

_RUN = 1 << 17  # random numbers from one generator; fixed, so that a seed means the same anywhere


def _second_difference(n: int) -> sparse.csr_matrix:
    """Minus the Laplacian on ``n`` cells, with no flux through either end."""
    steps = sparse.eye(n - 1, n, 1) - sparse.eye(n - 1, n)
    return sparse.csr_matrix(steps.T @ steps)


def _squared_cosines(weights: np.ndarray, axis: int) -> np.ndarray:
    """``Σₖ weights[k] φₖ(i)²`` for the DCT-II basis, by ``cos² x = (1 + cos 2x) / 2``."""
    weights = np.moveaxis(weights, axis, 0)
    n, series = len(weights), np.zeros(weights.shape)
    k = np.arange(1, (n + 1) // 2)
    # Doubled frequencies beyond n fold back with the opposite sign, and n itself vanishes.
    series[0], series[2 * k] = weights.sum(axis=0), (weights[k] - weights[n - k]) / 2
    return np.moveaxis(fft.dct(series, 3, axis=0, workers=CPU_COUNT) / n, 0, axis)


def _synthesise(device: str, fields: np.ndarray, roots: np.ndarray | None) -> np.ndarray:
    """Apply the inverse cosine transform or, given ``R``'s eigenvalues ``roots``, ``R⁻¹``."""
    backend = get_backend(device)
    coefficients = backend.asarray(fields)
    if roots is not None:
        coefficients = backend.cosine_transform(coefficients, False) / backend.asarray(roots)
    return backend.to_host(backend.cosine_transform(coefficients, True))


class SPDEPrior(Prior):
    """A Matérn field as the solution of ``τ (κ² - Δ) m = white noise``, in 1, 2 or 3 dimensions.

    Its precision is the sparse ``Q = RᵀR`` with ``R = τ √(cell volume) (κ²I - Δ)``, where ``Δ`` is
    the Neumann Laplacian. The smoothness is ``ν = 2 - d/2``, so 1 in 2-D, and::

        κ = √(2ν) / length        τ² = Γ(ν) / ((4π)^(d/2) κ^(2ν) variance)

    which makes it ``Matern(variance, length, nu=ν)`` away from the edges, if the length spans
    several cells. The cosine transform diagonalises ``R``, so draws, solves, the determinant and
    exact variances cost O(N log N). It runs in this process, but for transforms on a GPU.

    Parameters
    ----------
    shape : tuple of int
        Cells along each axis.
    variance, length : float
        As for a kernel.
    spacing : float or one per axis
        The size of a cell.
    mean : float or array_like
    edges : {"reflect", "normalize"}
        Reflecting edges double the variance at a side and quadruple it in a corner.
        ``"normalize"`` rescales every cell to exactly ``variance``.
    device : {"auto", "cpu", "cuda"}
        Where the cosine transforms run.
    """

    def __init__(
        self,
        shape: Any,
        variance: float = 1.0,
        length: float = 1.0,
        *,
        spacing: Any = 1.0,
        mean: Any = 0.0,
        edges: str = "reflect",
        device: str = "auto",
    ) -> None:
        shape = tuple(check_count(n, "each size in shape") for n in np.atleast_1d(shape).tolist())
        steps, d = as_floats(spacing, "spacing"), len(shape)
        if not 1 <= d <= 3 or steps.shape not in ((), (d,)):
            raise ValueError(
                f"shape must have 1 to 3 axes, and spacing one value or one for each; got {shape}"
            )
        if not all(0 < value < np.inf for value in (variance, length, *steps.ravel())):
            raise ValueError("variance, length and spacing must be positive and finite")
        if edges not in ("reflect", "normalize"):
            raise ValueError(f'edges must be "reflect" or "normalize", not {edges!r}')
        require_host_memory(
            40 * math.prod(shape), f"a prior of shape {shape}", "use a coarser grid"
        )
        super().__init__(shape, mean)
        self._device = current_resources(device).device
        nu, self._spacing = 2 - d / 2, np.broadcast_to(steps, (d,))
        self._kappa = math.sqrt(2 * nu) / length
        tau = math.sqrt(
            math.gamma(nu) / ((4 * math.pi) ** (d / 2) * self._kappa ** (2 * nu) * variance)
        )
        self._gain, self._variance, self._normalize = (
            tau * math.sqrt(self._spacing.prod()),
            variance,
            edges == "normalize",
        )
        self._length = length
        self._length_range = self._spacing.min() / 2, 2 * (self._spacing * shape).max()

    def _to_plain(self) -> dict[str, Any]:
        sizes = {"shape": list(self.shape), "spacing": self._spacing.tolist()}
        field = {
            "variance": float(self._variance),
            "length": float(self._length),
            "mean": self._plain_mean(),
        }
        return sizes | field | {"edges": "normalize" if self._normalize else "reflect"}

    @classmethod
    def _from_plain(cls, record: dict[str, Any], device: str) -> "SPDEPrior":
        return cls(**record, device=device)

    def _rescaled(self, variance: float, length: float, shift: float) -> "SPDEPrior":
        changed = {"variance": self._variance * variance, "length": self._length * length}
        return self._from_plain(
            self._to_plain() | changed | {"mean": self._plain_mean() + shift}, self._device
        )

    @property
    def _description(self) -> str:
        mean = self._describe_mean()
        return f"SPDE with variance {self._variance:.4g}, length {self._length:.4g} and {mean}"

    @property
    def _labels(self) -> tuple[tuple[str, ...], dict[str, Any]]:
        dims = super()._labels[0]
        return dims, {dim: h * np.arange(n) for dim, n, h in zip(dims, self.shape, self._spacing)}

    @property
    def _places(self) -> np.ndarray:  # type: ignore[override]
        return np.indices(self.shape, float).reshape(len(self.shape), -1).T

    @property
    def _flops(self) -> float:
        return 1500.0 * self.size

    @cached_property
    def _roots(self) -> np.ndarray:
        """The eigenvalues of ``R``."""
        waves = [
            (2 * np.sin(np.pi * np.arange(n) / (2 * n)) / h) ** 2
            for n, h in zip(self.shape, self._spacing)
        ]
        return np.asarray(self._gain * sum(np.ix_(*waves), self._kappa**2))

    @cached_property
    def _reflected_variance(self) -> np.ndarray:
        return reduce(_squared_cosines, range(len(self.shape)), self._roots**-2)

    @cached_property
    def _scale(self) -> Any:
        """The factor on each cell that corrects the variance at the edges, or 1."""
        return np.sqrt(self._variance / self._reflected_variance) if self._normalize else 1.0

    @cached_property
    def _root(self) -> sparse.csr_matrix:
        """``R``, with the scaling of the edges."""
        terms = [_second_difference(n) / h**2 for n, h in zip(self.shape, self._spacing)]
        operator = reduce(
            lambda total, term: sparse.kronsum(term, total), terms
        ) + self._kappa**2 * sparse.eye(self.size)
        return sparse.csr_matrix(
            operator @ sparse.diags(np.ravel(self._gain / self._scale * np.ones(self.shape)))
        )

    def _synthesise(self, fields: np.ndarray, roots: np.ndarray | None = None) -> np.ndarray:
        arguments = self._device, fields, roots
        if self._device == "cpu":  # sending the fields to a worker would cost more than this
            return _synthesise(*arguments)
        graph = Graph()
        return np.asarray(graph.compute([graph.add("cosines", _synthesise, *arguments)])[0])

    def _color(self, columns: np.ndarray, transpose: bool = False) -> np.ndarray:
        fields = columns.T.reshape(-1, *self.shape) * (self._scale if transpose else 1.0)
        fields = self._synthesise(fields, self._roots)
        return np.asarray((fields if transpose else fields * self._scale).reshape(-1, self.size).T)

    def _whiten(self, columns: np.ndarray, transpose: bool = False) -> np.ndarray:
        return np.asarray((self._root.T if transpose else self._root) @ columns)

    def _precision(self) -> sparse.csr_matrix:
        return sparse.csr_matrix(self._root.T @ self._root)

    def logdet(self) -> float:
        return 2 * float(np.log(self._scale).sum() - np.log(self._roots).sum())

    def variance(self) -> np.ndarray:
        return np.asarray(self._reflected_variance * self._scale**2)

    def sample(self, size: int = 1, seed: Any = None) -> np.ndarray:
        """``(size, *shape)`` draws. Noise is white in any basis, so each takes one transform."""
        check_count(size, "size")
        fields, roots = np.empty((size, self.size)), self._roots.ravel()
        root = np.random.SeedSequence(int(np.random.default_rng(seed).integers(2**63)))
        runs = [
            (rows, part)
            for rows in split(size, max(_RUN // self.size, 1))
            for part in split(self.size, _RUN)
        ]

        def fill(rows: slice, part: slice, run_seed: np.random.SeedSequence) -> None:
            block = fields[rows.start, part] if rows.stop - rows.start == 1 else fields[rows]
            np.random.Generator(np.random.SFC64(run_seed)).standard_normal(out=block)
            block /= roots[part]

        tasks = {
            f"fill-{i}": (partial(fill, *run, run_seed),)
            for i, (run, run_seed) in enumerate(zip(runs, root.spawn(len(runs))))
        }
        dask.threaded.get(tasks, list(tasks))
        draws = self._synthesise(fields.reshape(size, *self.shape))
        if self._normalize:
            draws *= self._scale
        if self.mean.flat[0] or any(self.mean.strides):
            draws += self.mean
        return draws
