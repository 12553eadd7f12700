"""A kernel bound to a space and a device: the form in which tasks evaluate it."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from gpdask.backend import Array, Backend, get_backend
from gpdask.backend.base import Program
from gpdask.backend.fused.module import MOST_COORDINATES
from gpdask.kernels.base import Kernel, Leaf, Product, Sum, is_written
from gpdask.kernels.coregional import Coregional
from gpdask.kernels.derivatives import linearise
from gpdask.kernels.families import Unbounded
from gpdask.kernels.geometry import Lags, Pairs, Sphere
from gpdask.kernels.search_space import SearchSpace
from gpdask.kernels.special import Nugget
from gpdask.kernels.tables import count_tables, program_for, single_program_for
from gpdask.spatial.partition import spread_rows, square_blocks


class IndexedPairs(NamedTuple):
    """Pairs as rows of a table of embedded points, which is how compiled loops take them."""

    points: Array
    first: Array
    second: Array


#: A list of pairs: indexed, or in cache-sized pieces. A piece holds the separations and their
#: lengths, or both ends of each pair if the kernel is non-stationary.
PairList = IndexedPairs | tuple[tuple[Array, Array], ...]


#: The values that repay tables. The CPU has to load Numba for those, and a GPU only to fill them.
_REPAYS = {"cpu": 3e7, "cuda": 1e6}


def _continuous(leaf: Leaf) -> Leaf:
    return dataclasses.replace(leaf, variance=0.0) if isinstance(leaf, Nugget) else leaf


def _sill_of(kernel: Kernel) -> float:
    """``k(x, x)`` from the variances of the built-in families, without evaluating any."""
    if isinstance(kernel, Leaf):
        return 0.0 if kernel.unbounded else kernel.variance
    assert isinstance(kernel, Sum | Product)
    return reduce(
        operator.add if isinstance(kernel, Sum) else operator.mul, map(_sill_of, kernel.parts)
    )


def _mean(arrays: Iterator[Array]) -> Array:
    total, count = next(arrays), 1
    for array in arrays:
        total += array
        count += 1
    return total if count == 1 else total / count


@dataclass(frozen=True)
class Covariance:
    """Evaluates a kernel on the user's coordinates, a cache-sized piece at a time.

    Points may be on the host or on the device. Results are on the device.
    """

    kernel: Kernel
    device: str = "cpu"
    sphere: Sphere | None = None
    #: A constant added to every covariance, which turns a variogram into one.
    offset: float = 0.0
    #: When given, each target stands for the mean over these (b, d) offsets from it.
    block: np.ndarray | None = None
    #: Whether to read the values from tables, where the kernel allows it.
    compiled: bool = False
    #: The greatest variance at the observations, for a kernel whose variance varies.
    greatest: float | None = None
    #: Whether its matrices and sums are float32. See `in_single`.
    single: bool = False

    @classmethod
    def over(
        cls, kernel: Kernel, points: np.ndarray, device: str = "cpu", sphere: Sphere | None = None
    ) -> "Covariance":
        """Bind ``kernel`` so that its matrix on ``points`` is positive definite.

        ``c - r^a`` is so on a ball of radius ``R`` in ``d`` dimensions once
        ``c > R^a Γ((d + a)/2) Γ(1 - a/2) / Γ(d/2)``. A model that estimates its mean gives the
        same predictions for every ``c``.
        """
        offset = 0.0
        for leaf in kernel.leaves():
            if isinstance(leaf, Unbounded):
                embedded = points if sphere is None else sphere.embed(points)
                centre = (embedded.min(axis=0) + embedded.max(axis=0)) / 2
                radius = float(leaf._r(Pairs(embedded, centre[None], sphere)).max()) or 1.0
                a, d = leaf.exponent, embedded.shape[1]
                shape = math.gamma((d + a) / 2) * math.gamma(1 - a / 2) / math.gamma(d / 2)
                offset += 2 * leaf.variance * radius**a * shape
        bound = cls(kernel, device, sphere, offset)
        return bound if bound.level else dataclasses.replace(bound, greatest=bound.sill(points))

    @property
    def level(self) -> bool:
        """Whether the variance is the same at every point."""
        return all(leaf.level for leaf in self.kernel.leaves())

    @property
    def labelled(self) -> bool:
        """Whether the last coordinate numbers the variables of co-kriging, and is not a place."""
        return any(isinstance(leaf, Coregional) for leaf in self.kernel.leaves())

    def reaches(self, points: Pairs, patch: Pairs) -> Array:
        """Which ``points`` may put a peak or a kink on a patch. Both are paired with its centre."""
        return reduce(operator.or_, (leaf._reaches(points, patch) for leaf in self.kernel.leaves()))

    @property
    def backend(self) -> Backend:
        """The backend of the device."""
        return get_backend(self.device)

    def flops(self, dimensions: int) -> float:
        """What one value costs, in the flops of a matrix product that take as long."""
        tables = self._tables(dimensions + (self.sphere is not None))
        if tables is not None:
            return 30.0 + 80 * tables
        return 350.0 * sum(1 for _ in self.kernel.leaves())

    def tabulated(self, values: float = math.inf) -> "Covariance":
        """Switch to tables if a job of so many ``values`` repays loading compiled code."""
        repays = values * sum(1 for _ in self.kernel.leaves()) > _REPAYS[self.device]
        return dataclasses.replace(self, compiled=True) if repays else self

    def in_single(self, points: np.ndarray) -> "Covariance":
        """Switch `matrix`, `lower_matrix`, `apply` and `block_sums` to float32, if that is quicker.

        It is so for tables on the CPU, as long as the variance leaves room in the range of float32.
        """
        suited = self.device == "cpu" and self.reads_tables(points.shape[1])
        suited = suited and 1e-12 < self.sill(points) < 1e12
        return dataclasses.replace(self, single=True) if suited else self

    def in_double(self) -> "Covariance":
        """Undo `in_single`."""
        return dataclasses.replace(self, single=False) if self.single else self

    @property
    def dtype(self) -> Any:
        """The type of its values."""
        return np.float32 if self.single else np.float64

    def reads_tables(self, dimensions: int) -> bool:
        """Whether compiled loops evaluate it, on points with so many coordinates."""
        return self._tables(dimensions + (self.sphere is not None)) is not None

    def _tables(self, size: int) -> int | None:
        if self.device != "cpu" and size > MOST_COORDINATES:
            return None
        return count_tables(self.kernel, size, self.sphere) if self.compiled else None

    def program(self, size: int) -> Program | None:
        """The kernel as compiled loops read it, for points of ``size`` embedded coordinates."""
        if self._tables(size) is None:
            return None
        make = single_program_for if self.single else program_for
        return make(self.kernel, size, self.sphere, self.offset)

    def _loop(self, name: str, points: Array) -> Callable[..., Array] | None:
        """A compiled loop for embedded points like these, if there is one."""
        if not len(points) or (program := self.program(points.shape[1])) is None:
            return None
        return (loop := self.backend.loop(name)) and partial(loop, program)

    def sill(self, points: np.ndarray) -> float:
        """The prior variance, or the greatest if it varies."""
        if self.greatest is not None:
            return self.greatest
        if self.level and self.block is None:
            return self._variance_at(points)
        return float(self.on_host().variance(points[:1] if self.level else points).max())

    def _variance_at(self, points: np.ndarray) -> float:
        if "_variance" not in vars(self):  # the same everywhere, and asked for at every step
            if self.block is None and not any(map(is_written, self.kernel.leaves())):
                vars(self)["_variance"] = _sill_of(self.kernel) + self.offset
            else:
                vars(self)["_variance"] = float(self.on_host().paired(points[:1], points[:1])[0])
        return float(vars(self)["_variance"])

    def agrees(self, other: "Covariance", points: np.ndarray) -> bool:
        """Whether ``other`` gives the same values, as an offset or a sphere depends on the data."""
        some = points[spread_rows(len(points), 32)]
        first, second = (either.on_host().matrix(some, some) for either in (self, other))
        return bool(abs(first - second).max() <= 1e-11 * abs(first).max())

    def on_host(self) -> "Covariance":
        """The same covariance, evaluated with NumPy."""
        return self if self.device == "cpu" else dataclasses.replace(self, device="cpu")

    def averaged(self, block: np.ndarray | None) -> "Covariance":
        """The covariance for block kriging: targets are means, in which a nugget averages out."""
        if block is None:
            return self
        return dataclasses.replace(self, kernel=self.kernel.map(_continuous), block=block)

    def embed(self, points: Array) -> Array:
        """``points`` on the device, in the coordinates that kernels measure distance in."""
        points = self.backend.asarray(points)
        return points if self.sphere is None else self.sphere.embed(points)

    def _values(self, pairs: Pairs) -> Array:
        values = self.kernel._evaluate(pairs)
        return values + self.offset if self.offset else values

    def _supports(self, targets: Array) -> list[Array]:
        targets = self.backend.asarray(targets)
        if self.block is None:
            return [self.embed(targets)]
        return [self.embed(targets + shift) for shift in self.backend.asarray(self.block)]

    def support_points(self, targets: np.ndarray) -> np.ndarray:
        """The (targets, supports, d) embedded points that stand for each target, on the host."""
        return np.stack(self.on_host()._supports(targets), axis=1)

    def matrix(self, points: Array, targets: Array, dtype: Any = np.float64) -> Array:
        """``k(points[i], targets[j])``."""
        rows, supports = self.embed(points), self._supports(targets)
        if loop := self._loop("matrix", supports[0]):
            values = _mean(loop(rows, support, False) for support in supports)
            return values if self.single else values.astype(dtype, copy=False)
        out = self.backend.xp.empty((len(rows), len(targets)), dtype=dtype)
        width = max(min(len(targets), self.backend.piece // 8), 1)
        for start in range(0, len(targets), width):
            span = slice(start, start + width)
            for part in self.backend.pieces(len(rows), width):
                values = self._values(Pairs.outer(rows[part], supports[0][span], self.sphere))
                for support in supports[1:]:
                    values += self._values(Pairs.outer(rows[part], support[span], self.sphere))
                out[part, span] = values if len(supports) == 1 else values / len(supports)
        return out

    def lower_matrix(self, points: Array, noise: np.ndarray) -> Array:
        """``k(points, points) + diag(noise)``, skipping most of what lies above the diagonal."""
        rows = self.embed(points)
        if loop := self._loop("matrix", rows):
            out = loop(rows, rows, True)
        else:
            out = self.backend.xp.zeros((len(rows), len(rows)))
            for part in self.backend.pieces(len(rows), len(rows) * 2):
                pairs = Pairs.outer(rows[part], rows[: part.stop], self.sphere)
                out[part, : part.stop] = self._values(pairs)
        out.reshape(-1)[:: len(rows) + 1] += self.backend.asarray(noise)
        return out

    def apply(self, points: Array, weights: Array, targets: Array) -> Array:
        """``k(targets, points) @ weights`` without ever holding that matrix."""
        backend = self.backend
        points, weights = backend.asarray(points), backend.asarray(weights)
        targets = backend.asarray(targets)
        if len(points) and self._loop("block_sums", self.embed(targets[:1])):
            rows, whole = self.embed(points), np.array([[0, len(targets), 0, len(points)]])
            sums = (
                self.block_sums(support, rows, weights, whole)
                for support in self._supports(targets)
            )
            return _mean(sums)
        out = backend.xp.zeros((len(targets), weights.shape[1]))
        for span in backend.pieces(len(targets), backend.width(48, len(points))):
            for part in backend.pieces(len(points), len(targets[span]) // 4):
                cross = self.matrix(points[part], targets[span])
                backend.gemm(cross.T, weights[part], out[span], 1.0)
        return out

    def between(self, rows: Array, columns: Array) -> Array:
        """`matrix` for coordinates that are embedded already, and need not lie on the sphere."""
        rows, columns = self.backend.asarray(rows), self.backend.asarray(columns)
        if loop := self._loop("matrix", columns):
            return loop(rows, columns, False)
        out = self.backend.xp.empty((len(rows), len(columns)))
        for part in self.backend.pieces(len(rows) * bool(len(columns)), len(columns)):
            out[part] = self._values(Pairs.outer(rows[part], columns, self.sphere))
        return out

    def block_sums(
        self, targets: Array, points: Array, weights: Array, blocks: np.ndarray
    ) -> Array:
        """``k(targets[a:b], points[c:d]) @ weights[c:d]``, summed over the rows ``a, b, c, d``.

        The coordinates are embedded already. Blocks with the same targets should be adjacent.
        """
        if loop := self._loop("block_sums", targets):
            return loop(targets, points, weights.astype(self.dtype, copy=False), blocks)
        backend, xp = self.backend, self.backend.xp
        out = xp.zeros((weights.shape[1], len(targets)))
        sizes = blocks[:, 1::2] - blocks[:, ::2]
        large = (sizes.prod(axis=1) > backend.piece // 4) & (sizes.min(axis=1) > 32)
        for a, b, c, d in blocks[large]:
            for part in backend.pieces(b - a, (d - c) // 8):
                run = slice(a + part.start, a + part.stop)
                out[:, run] += (self.between(targets[run], points[c:d]) @ weights[c:d]).T
        side, small = np.arange(16), square_blocks(blocks[~large], 16)
        for part in backend.pieces(len(small), 16 * 16):  # many small squares at a time
            a, b, c, d = small[part].T[..., None]
            rows, columns = (
                np.minimum(a + side, b - 1),
                backend.asarray(np.minimum(c + side, d - 1)),
            )
            left = targets[backend.asarray(rows)][:, :, None]
            values = self._values(Pairs(left, points[columns][:, None], self.sphere))
            sums = values @ (weights[columns] * backend.asarray(c + side < d)[..., None])
            sums *= backend.asarray(a + side < b)[..., None]
            first, last = int(rows.min()), int(rows.max()) + 1
            at = backend.asarray((rows - first).ravel())
            for column in range(len(out)):
                total = backend.sums_at(at, sums[..., column].ravel(), last - first)
                out[column, first:last] += total
        return out.T

    def paired(self, points: Array, targets: Array) -> Array:
        """``k(points[..., :], targets[..., :])`` for arrays that broadcast against each other."""
        left, supports = self.embed(points), self._supports(targets)
        return sum(self._values(Pairs(left, s, self.sphere)) for s in supports) / len(supports)

    def gathered(self, points: Array, members: Array, targets: Array) -> Array:
        """``k(points[members[i, j]], targets[i])``."""
        xp, supports = self.backend.xp, self._supports(targets)
        if loop := self._loop("gathered", supports[0]):
            return _mean(loop(self.embed(points), members, support) for support in supports)
        left = xp.moveaxis(xp.ascontiguousarray(self.embed(points).T).take(members, axis=1), 0, -1)
        values = (self._values(Pairs(left, support[:, None], self.sphere)) for support in supports)
        return sum(values) / len(supports)

    def solve_neighbourhoods(
        self, points: Array, noise: np.ndarray, members: np.ndarray, rhs: Array
    ) -> tuple[Array, Array] | None:
        """`Backend.solve_batch` for ``k + diag(noise)`` among each row of ``members``.

        It lists no pairs, and is quickest where each row shares most members with those before it.
        Returns None unless the kernel is read from tables.
        """
        if not self.reads_tables(points.shape[1]):
            return None
        loop = self._loop("solve_neighbourhoods", points := self.embed(points))
        return loop and loop(points, noise, members, rhs)

    def variance(self, targets: Array) -> Array:
        """The prior variance of each target."""
        backend = self.backend
        if not len(targets):
            return backend.xp.empty(0)
        if self.block is None and self.level and isinstance(targets, np.ndarray):
            return backend.xp.full(len(targets), self._variance_at(targets))
        targets = backend.asarray(targets)
        if self.block is None:
            where = targets[:1] if self.level else targets
            return backend.xp.ones(len(targets)) * self.paired(where, where)
        alike = self.labelled and bool((targets[:, -1] == targets[0, -1]).all())
        uniform = self.sphere is None and all(
            alike if isinstance(leaf, Coregional) else leaf.stationary
            for leaf in self.kernel.leaves()
        )
        where = targets[:1] if uniform else targets
        shifts = backend.asarray(self.block)[:, None]
        out = backend.xp.empty(len(where))
        for part in backend.pieces(len(where), len(self.block)):
            out[part] = self.paired(where[part] + shifts, where[part]).mean(axis=0)
        return backend.xp.ones(len(targets)) * out

    def host_variance(self, targets: np.ndarray) -> np.ndarray:
        """`variance` in main memory. One that is the same everywhere needs no device."""
        covariance = self.on_host() if self.block is None and self.level else self
        return covariance.backend.to_host(covariance.variance(targets))

    def gradient(self, rows: Array, columns: Array, weight: Array) -> np.ndarray:
        """``Σ weight[i, j] ∂k(rows[i], columns[j])/∂θ`` for each parameter."""
        rows, columns = self.embed(rows), self.embed(columns)
        return self._gradient(
            (Pairs.outer(rows[part], columns, self.sphere), weight[part])
            for part in self.backend.pieces(len(rows), len(columns))
        )

    def pair_list(self, points: Array, first: Array, second: Array) -> PairList:
        """Prepare the pairs ``(points[first[i]], points[second[i]])`` for `listed`."""
        if self.reads_tables(points.shape[1]):
            return IndexedPairs(self.embed(points), first, second)
        coordinates = self.backend.xp.ascontiguousarray(self.embed(points).T)
        stationary, pieces = all(leaf.stationary for leaf in self.kernel.leaves()), []
        for part in self.backend.pieces(len(first), 1):
            left, right = (coordinates.take(side[part], axis=1).T for side in (first, second))
            pieces.append(
                (left - right, self.backend.distance(left, right)) if stationary else (left, right)
            )
        return tuple(pieces)

    def pieces(self, listed: PairList) -> Iterator[tuple[slice, Pairs]]:
        """Each cache-sized run of a list of pairs, with its place in the list."""
        if isinstance(listed, IndexedPairs):
            listed = ((listed.points[listed.first], listed.points[listed.second]),)
        start = 0
        for left, other in listed:
            kind = Lags if other.ndim == 1 else Pairs
            yield slice(start, start := start + len(left)), kind(left, other, self.sphere)

    def listed(self, pairs: PairList) -> Array:
        """The covariance of each pair in a `pair_list`."""
        if isinstance(pairs, IndexedPairs) and (loop := self._loop("listed", pairs.points)):
            return loop(*pairs)
        return self.backend.xp.concatenate([self._values(run) for _, run in self.pieces(pairs)])

    def listed_gradient(self, pairs: PairList, weight: Array) -> np.ndarray:
        """``Σ weight[i] ∂k(pair i)/∂θ`` for each parameter."""
        return self._gradient((piece, weight[part]) for part, piece in self.pieces(pairs))

    def _gradient(self, weighted: Iterator[tuple[Pairs, Array]]) -> np.ndarray:
        shares = [
            [float(term.sum()) for term in linearise(self.kernel, pairs).derivatives(weight)]
            for pairs, weight in weighted
        ]
        return np.sum(shares, axis=0)

    def metric(self, points: np.ndarray) -> np.ndarray:
        """``M`` on embedded coordinates such that ``hᵀ M h`` ranks pairs by their covariance."""
        embedded = self.on_host().embed(points[:: max(1, len(points) // 1000)])
        pairs = Pairs(embedded, embedded, self.sphere)

        def combine(kernel: Kernel) -> np.ndarray:
            if isinstance(kernel, Leaf):
                return kernel._metric(pairs)
            assert isinstance(kernel, Sum | Product)
            metrics = [combine(part) for part in kernel.parts]
            if isinstance(kernel, Product):
                return np.sum(metrics, axis=0)
            shares = [max(leaf.variance for leaf in part.leaves()) for part in kernel.parts]
            return np.asarray(np.average(metrics, axis=0, weights=np.array(shares) + 1e-300))

        metric = combine(self.kernel)
        if not metric.any():
            return np.eye(len(metric))
        # An axis that no kernel reads gets a weight too small to matter.
        extent = np.ptp(embedded, axis=0)
        extent[points.shape[1] - 1] += self.labelled  # the sample may hold one variable alone
        faint = 1e-12 * (metric.diagonal() * extent**2).max() / np.maximum(extent**2, 1e-100)
        return np.asarray(metric + np.diag(np.where(metric.diagonal() > 0, 0, faint + 1e-300)))

    def search_space(self, points: np.ndarray) -> SearchSpace:
        """Coordinates in which the nearest points are the most correlated ones."""
        metric = self.metric(points)
        size = np.sqrt(metric.diagonal())
        matrix = np.linalg.cholesky(metric / size / size[:, None]).T * size
        origin = self.on_host().embed(points[:1])[0]
        return SearchSpace(self.sphere, origin, matrix / size.max())
