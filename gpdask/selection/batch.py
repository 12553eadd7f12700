"""One batch of Vecchia's conditionals that many kernels are tried on.

The neighbours, their pairs and their lags are found once. A fit then costs only the kernel's values
on those pairs, and the small solves.
"""

from typing import NamedTuple, cast

import numpy as np

from gpdask.backend import Array, Backend, device_here, get_backend
from gpdask.backend.cpu import FEW_POINTS, CpuBackend
from gpdask.backend.fused.conditionals import ConditionalKernels
from gpdask.backend.fused.module import MOST_COORDINATES
from gpdask.backend.small import SmallBackend
from gpdask.kernels import Kernel, Nugget
from gpdask.kernels.base import Linearised
from gpdask.kernels.coregional import Coregional
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.derivatives import constant, linearise
from gpdask.kernels.geometry import Sphere
from gpdask.kernels.jacobian import add_linearised
from gpdask.kernels.vector import ParameterVector
from gpdask.linalg.jitter import NotPositiveDefinite
from gpdask.selection.parallel import ThreadedBackend, on_threads
from gpdask.vecchia.conditionals import Conditionals, Innovations
from gpdask.vecchia.neighbourhoods import renumber

#: White variance that every model has, in sills. It keeps a smooth kernel positive definite.
LEAST_WHITE = 1e-9
#: With fewer pairs in all its systems, a batch takes less time on the CPU than a GPU's calls do.
FEW_PAIRS = 200_000


class Signal(NamedTuple):
    """The values that are kriged, one for each row, about their trend and at a variance near 1."""

    values: np.ndarray
    #: The variance of each row's error, as far as it is not being fitted.
    noise: np.ndarray
    #: Each row's share of a fitted noise: one over the number of readings that it is the mean of.
    shares: np.ndarray
    #: The variance, in sills, of a diffuse prior on what the trend has left of each mean.
    mean_variance: float = 0.0


class TrainingBatch:
    """Rows of ``points`` as ``targets``, each with its ``neighbours``, where -1 stands for none.

    If ``coupled``, the last coordinate is the number of a variable, and the sill is taken as 1.
    Where a kernel's matrices cannot be factored, the methods return None. A large batch of one
    variable works on the ``device``, and the variances and errors come back from there.
    """

    def __init__(
        self,
        points: np.ndarray,
        sphere: Sphere | None,
        targets: np.ndarray,
        neighbours: np.ndarray,
        coupled: bool = False,
        device: str = "cpu",
    ) -> None:
        host = SmallBackend() if len(points) <= FEW_POINTS else ThreadedBackend()
        self.targets, self.backend = targets, cast(Backend, host)
        self.loops: CpuBackend | ConditionalKernels = host
        #: The rows that the conditionals read, which is how they number them.
        self.rows, members = renumber(np.c_[np.sort(neighbours, axis=1), targets], len(points))
        kernel: Kernel = Nugget()  # only tells whether lags are enough
        if coupled:
            identity = np.eye(int(points[:, -1].max()) + 1)
            kernel = Coregional(1.0, tuple(map(tuple, identity)), axes=(points.shape[1] - 1,))
        covariance, table = Covariance(kernel, sphere=sphere), points[self.rows]
        self.conditionals = Conditionals.in_order(
            covariance, self.backend, table, np.zeros(len(table)), members
        )
        near = self.conditionals.neighbourhoods
        self._diagonal_rows, self._first = self.rows[near.diagonal_rows], int(near.diagonal[0])
        self._variances = np.setdiff1d(near.diagonal, near.blank)
        if not coupled and near.places.size >= FEW_PAIRS and points.shape[1] < MOST_COORDINATES:
            backend = get_backend(device_here(device))
            if kernels := backend.kernels(ConditionalKernels):
                self.backend, self.loops = backend, kernels
                self.conditionals = self.conditionals.moved_to(backend)
        self._near = near = self.conditionals.neighbourhoods
        self._pieces = list(covariance.pieces(near.pairs))
        self._constants: list[dict[Kernel, Linearised]] = [{} for _ in self._pieces]
        self._same_variable = self.values(kernel) if coupled else None

    def __len__(self) -> int:
        return len(self.targets)

    def _linearised(self, kernel: Kernel, rows: np.ndarray, count: int) -> Array:
        """``count`` rows of derivatives, and a last of values. See `add_linearised`."""
        out = self.backend.xp.zeros((count + 1, self._pieces[-1][0].stop))
        large = len(self._pieces) > 1 or self.backend.name != "cpu"
        compiled = large and not isinstance(self.backend, SmallBackend)
        on_threads(
            lambda piece: add_linearised(kernel, piece[1], out, piece[0].start, rows, compiled),
            self._pieces,
        )
        return out

    def values(self, kernel: Kernel) -> Array:
        """The kernel's value for each pair."""
        return self._linearised(kernel, np.empty(0, dtype=int), 0)[0]

    def average_sill(self, kernel: Kernel) -> float:
        """The kernel's variance, as a mean over the rows."""
        return float(self.values(kernel)[self.backend.asarray(self._variances)].mean())

    def _sill(self, values: Array) -> float:
        return 1.0 if self._same_variable is not None else float(values[self._first])

    def _innovations(
        self, values: Array, noise: float | None, signal: Signal, duals: bool = False
    ) -> Innovations | None:
        """From the kernel's ``values``, which are overwritten."""
        rows, sill = self._diagonal_rows, self._sill(values)
        if signal.mean_variance:
            shared = sill if self._same_variable is None else self._same_variable
            values += signal.mean_variance * shared
        white = signal.noise[rows] + (noise or 0.0) * signal.shares[rows] + LEAST_WHITE * sill
        white, columns = self.backend.asarrays([white, signal.values[self.rows, None]])
        entries = self._near.with_noise(values, white)
        try:
            found = self.conditionals.innovations(self.backend, entries, sill, columns, duals)
        except NotPositiveDefinite:
            return None
        variances, errors = self.backend.to_hosts([found.variances, found.errors])
        return found._replace(variances=variances, errors=errors)

    def krige(self, kernel: Kernel, noise: float | None, signal: Signal) -> Innovations | None:
        """Krige each target from its neighbours."""
        return self._innovations(self.values(kernel), noise, signal)

    def errors(self, innovations: Innovations, columns: np.ndarray) -> np.ndarray:
        """What the same weights leave of other (rows, columns) values at the targets."""
        columns = self.backend.asarray(columns[self.rows])
        return self.backend.to_host(self.conditionals.errors(innovations.weights, columns))

    def with_jacobian(
        self, space: ParameterVector, vector: np.ndarray, signal: Signal
    ) -> tuple[Innovations | None, Array]:
        """`krige`, and the (hyperparameters, pairs) derivatives of the entries."""
        kernel, noise = space.decode(vector)
        both = self._linearised(kernel, space.rows, len(space))
        jacobian, values = both[:-1], both[-1]
        for row in np.flatnonzero(space.signed).tolist():
            jacobian[row] *= space.units[row]
        if noise is not None:
            shares = self.backend.asarray(signal.shares[self._diagonal_rows])
            jacobian[int(space.rows[-1]), self._near.diagonal] = noise * shares
        jacobian[:, self._near.blank] = 0
        return self._innovations(values, noise, signal, True), jacobian

    def with_gradient(
        self, space: ParameterVector, kernel: Kernel, signal: Signal
    ) -> tuple[Innovations | None, np.ndarray]:
        """`krige` under a kernel from ``space``, and the gradient of the log likelihood."""
        linearised, fixed = [], space.constant_leaves(kernel)
        for (_, pairs), known in zip(self._pieces, self._constants):
            known.update({leaf: constant(leaf, pairs) for leaf in fixed - known.keys()})
            linearised.append(linearise(kernel, pairs, {leaf: known[leaf] for leaf in fixed}))
        values = np.concatenate([piece.values for piece in linearised])
        sill = self._sill(values)
        if (innovations := self._innovations(values, None, signal, True)) is None:
            return None, np.zeros(len(space))
        columns = signal.values[self.rows, None]
        by_pair = self.conditionals.gradient(self.backend, innovations, sill, columns)
        shares = [
            [term.sum() for term in piece.derivatives(by_pair[part])]
            for (part, _), piece in zip(self._pieces, linearised)
        ]
        return innovations, space.project(np.sum(shares, axis=0))

    def without_each_fold(
        self, kernel: Kernel, noise: float | None, signal: Signal, folds: np.ndarray, count: int
    ) -> np.ndarray:
        """The (folds, targets) standardised errors, each time without the rows of one fold."""
        values, errors = self.values(kernel), np.zeros((count, len(self)))

        def without(fold: int) -> None:
            muted = signal._replace(noise=signal.noise + 1e8 * self._sill(values) * (folds == fold))
            if (innovations := self._innovations(values.copy(), noise, muted)) is not None:
                errors[fold] = innovations.errors[:, 0] / np.sqrt(innovations.variances)

        on_threads(without, range(count))
        return errors
