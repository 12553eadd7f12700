"""What a device must be able to do with a tile."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any  # a NumPy or a CuPy array
Kernels = TypeVar("Kernels")

#: The share of the memory that the running tasks may use together.
TASK_SHARE = 0.3
#: A launch on a GPU takes about 10 µs, in which a matrix product does so many flops.
LAUNCH_FLOPS = 2e7

#: A table has 2^BITS cells in each doubling of r², over this many either side of 1.
TABLE_BITS, TABLE_OCTAVES, TABLE_DEGREE = 6, 128, 5
#: The degree of a table in float32, which four coefficients fill to rounding.
SINGLE_DEGREE = 3
#: Distances that agree to this share are equal, when neighbours are ranked.
TIE = 1e-10


class Program(NamedTuple):
    """A kernel as a sum of products of factors, in the form that compiled loops read."""

    #: For each factor: the start and stop of its features, its table, or -1 for a nugget, or
    #: -2 less the number of its matrix; and whether it is the first and the last of its product.
    steps: np.ndarray
    #: For each feature: its weights on the coordinates, and a nugget's relative and absolute slack.
    maps: np.ndarray
    slack: np.ndarray
    #: For each factor, the variance of a nugget.
    scales: np.ndarray
    tables: np.ndarray
    #: Covariances between variables, whose numbers are the factor's one feature.
    matrices: np.ndarray
    offset: float


class Backend(ABC):
    """Tile arithmetic on one kind of device.

    Methods that overwrite an argument say so, and return it. Callers pass only arrays that they
    made themselves: a Dask task must leave its inputs alone, because it may be run again.
    """

    name: str
    xp: Any
    #: Elements that an elementwise formula should handle at a time.
    piece: int
    #: What one array call costs before it does any work, in the flops of a matrix product.
    call_flops: float
    #: Bytes that a task may use here. On the CPU the pieces are far smaller anyway.
    task_memory: float = math.inf
    #: Bytes that `resident` may keep.
    resident_memory: float = math.inf

    def describe(self) -> str:
        """The name of the device."""
        return self.name

    def synchronize(self) -> None:  # noqa: B027
        """Wait until the device has done all that it was given."""

    def asarray(self, array: Any, dtype: Any = None) -> Array:
        """``array`` on this device."""
        return self.xp.asarray(array, dtype=dtype)

    def asarrays(self, arrays: Sequence[np.ndarray]) -> list[Array]:
        """Several arrays on this device, for the price of one copy."""
        return list(arrays)

    def to_hosts(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Several arrays of one type in main memory, for the price of one copy."""
        return [*map(self.to_host, arrays)]

    def resident(
        self, owner: np.ndarray, tag: Hashable, make: Callable[[], Sequence[np.ndarray]]
    ) -> list[Array]:
        """What ``make`` gives, here or on the host, on this device. It stays while ``owner`` lives.

        So it must depend on nothing but that array, which is never changed, and the ``tag``.
        """
        return list(make())

    def kernels(self, module: type[Kernels]) -> Kernels | None:
        """A module of `gpdask.backend.fused`, or None where the general path has to serve."""
        return None

    @abstractmethod
    def loop(self, name: str) -> Callable[..., Any] | None:
        """A compiled loop that takes a `Program` first, if this device has one of that name."""

    def pieces(self, rows: int, width: int) -> Iterator[slice]:
        """Cut ``rows`` rows of ``width`` elements into runs of about one piece."""
        step = max(1, self.piece // max(width, 1))
        return (slice(start, min(start + step, rows)) for start in range(0, rows, step))

    def width(self, usual: int, true: int) -> int:
        """The row width to give `pieces`, for rows of ``true`` elements that BLAS wants many of.

        The CPU takes the ``usual`` width, and so more rows. A GPU's piece is large already, and one
        that is many times larger may not fit.
        """
        return usual if self.name == "cpu" else max(true, usual)

    def multiply(self, a: Array, b: Array) -> Array:
        """``a @ b`` as a new array, in the precision of ``a``."""
        return self.gemm(a, b, self.xp.zeros((a.shape[0], b.shape[1]), dtype=a.dtype), 1.0)

    def apply_along(self, matrix: Array, array: Array, axis: int) -> Array:
        """``matrix`` times each fibre of ``array`` along ``axis``, with no transposed copy."""
        before, after = array.shape[:axis], array.shape[axis + 1 :]
        if math.prod(after) == 1:
            out = array.reshape(-1, array.shape[axis]) @ matrix.T
        else:
            out = matrix @ array.reshape(math.prod(before), array.shape[axis], -1)
        return out.reshape(*before, len(matrix), *after)

    def distance(self, left: Array, right: Array) -> Array:
        """Euclidean distance over the last axis, with broadcasting over the others.

        Differences are taken first: ``|a|² + |b|² - 2ab`` loses every digit at UTM coordinates.
        """
        total = (left[..., 0] - right[..., 0]) ** 2
        for axis in range(1, left.shape[-1]):
            total += (left[..., axis] - right[..., axis]) ** 2
        return self.xp.sqrt(total)

    @abstractmethod
    def to_host(self, array: Array) -> np.ndarray:
        """``array`` in main memory."""

    @abstractmethod
    def gemm(self, a: Array, b: Array, out: Array, scale: float) -> Array:
        """Add ``scale * a @ b`` to ``out``."""

    @abstractmethod
    def syrk(self, a: Array, out: Array, scale: float) -> Array:
        """Add ``scale * a @ a.T`` to ``out``. Only the lower triangle is meaningful afterwards."""

    @abstractmethod
    def cholesky(self, a: Array) -> Array | None:
        """The lower factor from the lower triangle of ``a``, which may be overwritten.

        Returns None when ``a`` is not positive definite.
        """

    @abstractmethod
    def solve_lower(self, lower: Array, b: Array, transpose: bool = False) -> Array:
        """``lower⁻¹ b``, or ``lower⁻ᵀ b``. May overwrite ``b``."""

    @abstractmethod
    def multiply_lower(self, lower: Array, b: Array) -> Array:
        """``lower @ b`` for a matrix with zeros above its diagonal. May overwrite ``b``."""

    @abstractmethod
    def cosine_transform(self, fields: Array, inverse: bool) -> Array:
        """The orthonormal DCT-II over all axes but the first. May overwrite ``fields``."""

    def cholesky_small(self, a: Array) -> Array | None:
        """`cholesky` for one of many small matrices. What lies above the diagonal may stay."""
        return self.cholesky(a)

    def solve_lower_small(self, lower: Array, b: Array) -> Array:
        """`solve_lower` for one of many small triangles."""
        return self.solve_lower(lower, b)

    def distinct_pairs(self, members: Array, count: int) -> tuple[Array, Array, Array]:
        """List the pairs within each row of ``members``: ascending numbers below ``count``.

        Returns both members of each pair, and for each row the positions in that list of its
        lower triangle, packed by rows. A backend may list a pair that rows share only once.
        """
        i, j = (self.asarray(side) for side in np.tril_indices(members.shape[1]))
        index = self.xp.arange(len(members) * len(i)).reshape(len(members), len(i))
        return members[:, i].ravel(), members[:, j].ravel(), index

    def solve_batch(self, values: Array, index: Array, rhs: Array) -> tuple[Array, Array]:
        """Solve many small symmetric systems, whose packed lower triangles are ``values[index]``.

        ``rhs`` and the solution are (columns, systems, k). Also returns each system's least
        squared pivot; where that is not positive, the solution means nothing.
        """
        xp, k = self.xp, rhs.shape[2]
        i, j = (self.asarray(side) for side in np.tril_indices(k))
        a = xp.zeros((len(index), k, k))
        a[:, i, j] = values[index]
        x, least = rhs.copy(), xp.full(len(index), np.inf)
        for c in range(k):  # a column of every system at a time
            column = a[:, c:, c] - (a[:, c:, :c] @ a[:, c, :c, None])[..., 0]
            least = xp.minimum(least, column[:, 0])
            root = xp.sqrt(xp.where(least > 0, column[:, 0], np.inf))
            a[:, c:, c] = column / root[:, None]
            a[:, c, c] = root
            x[..., c] = (x[..., c] - (a[:, c, :c] * x[..., :c]).sum(axis=-1)) / root
        for c in reversed(range(k)):
            x[..., c] -= (a[:, c + 1 :, c] * x[..., c + 1 :]).sum(axis=-1)
            x[..., c] /= a[:, c, c]
        return x, least

    def bilinear_gradient(self, index: Array, u: Array, w: Array, size: int) -> Array:
        """The gradient of ``Σ u[s]ᵀ A[s] w[s]`` by the ``size`` values that make up the ``A[s]``.

        As in `solve_batch`, the packed lower triangle of ``A[s]`` is ``values[index[s]]``.
        """
        i, j = (self.asarray(side) for side in np.tril_indices(u.shape[1]))
        shares = u[:, i] * w[:, j] + (i != j) * u[:, j] * w[:, i]
        return self.sums_at(index.ravel(), shares.ravel(), size)

    def sums_at(self, index: Array, values: Array | None, size: int) -> Array:
        """An array of that size, with the sum of the ``values``, or of 1, at each ``index``."""
        return self.xp.bincount(index, weights=values, minlength=size)

    def add_products(
        self, source: Array, rows: np.ndarray, matrix: Array, out: Array, to: np.ndarray
    ) -> None:
        """``out[to, :, :n] += source[rows, :, :m] @ matrix`` for an (m, n) matrix of float64.

        No row of ``out`` is named twice.
        """
        for part in self.pieces(len(rows), min(source[0].size, self.piece // 64)):
            gathered = source.take(self.asarray(rows[part]), axis=0)[..., : len(matrix)]
            moved = gathered.reshape(-1, len(matrix)) @ matrix
            out[self.asarray(to[part]), :, : matrix.shape[1]] += moved.reshape(
                *gathered.shape[:2], -1
            )

    def sum_runs(self, values: Array, owner: np.ndarray) -> Array:
        """Add up the rows that have the same ``owner``, which counts up from 0."""
        width = values[0].size
        at = self.asarray(owner)[:, None] * width + self.xp.arange(width)
        sums = self.sums_at(at.ravel(), values.ravel(), width * (int(owner[-1]) + 1))
        return sums.reshape(-1, *values.shape[1:])

    def bin_pairs(
        self,
        left: Array,
        right: Array,
        edges: np.ndarray,
        same: bool,
        robust: bool,
        cone: tuple[np.ndarray, float] | None = None,
    ) -> np.ndarray:
        """Count pairs by distance, and sum their distances and squared differences: (3, bins).

        The last column of ``left`` and ``right`` is the value. ``same`` counts each pair of one
        block once. ``robust`` sums the roots of the differences instead. ``cone`` is a unit
        vector and the cosine of the widest angle that a pair may make with it.
        """
        xp, bounds = self.xp, self.asarray(edges)
        totals = xp.zeros((3, len(edges) + 1))
        for part in self.pieces(len(left), len(right)):
            rows = left[part]
            distance = self.distance(rows[:, None, :-1], right[None, :, :-1])
            keep = distance <= edges[-1]
            if same:
                keep &= xp.arange(part.start, part.stop)[:, None] > xp.arange(len(right))
            if cone is not None:
                along = sum(
                    float(share) * (rows[:, None, a] - right[:, a])
                    for a, share in enumerate(cone[0])
                )
                keep &= abs(along) >= (cone[1] - 1e-12) * distance
            difference, distance = abs(rows[:, None, -1] - right[:, -1])[keep], distance[keep]
            if len(distance):
                bins = xp.searchsorted(bounds, distance)
                term = xp.sqrt(difference) if robust else difference**2
                for row, weights in enumerate((None, distance, term)):
                    totals[row] += self.sums_at(bins, weights, len(edges) + 1)
        return self.to_host(totals[:, 1:-1])

    def bin_many_pairs(
        self, left: Array, right: Array, edges: np.ndarray, same: bool, robust: bool
    ) -> np.ndarray:
        """`bin_pairs` for a job large enough to repay loading compiled code."""
        return self.bin_pairs(left, right, edges, same, robust)
