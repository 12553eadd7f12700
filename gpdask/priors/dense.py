"""A prior with any kernel on any nodes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from gpdask.frame.coordinates import refuse_rows
from gpdask.frame.names import default_axes
from gpdask.inputs.columns import check_count, read_matrix
from gpdask.kernels import Kernel
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.parse import check_written, describe_written, parse_kernel, spelled
from gpdask.kernels.stationary import Stationary
from gpdask.linalg import tiled
from gpdask.notices import DeferredNotes, deferring_to, warn
from gpdask.priors.base import Prior
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import current_resources, require_host_memory
from gpdask.solvers.cholesky import CholeskyFactor, factor_bytes


class DensePrior(Prior):
    """``C[i, j] = kernel(nodes[i], nodes[j])``, held as its tiled Cholesky factor on the workers.

    It costs n³/3 flops and 4n² bytes once, and n² for each use. No inverse is formed unless
    ``hessian(matrix=True)`` asks for it. On a large regular grid `SPDEPrior` is far cheaper.

    Parameters
    ----------
    nodes : (n, d) array_like
        Where the model's values are, such as the nodes or cell centres of a mesh.
    kernel : Kernel
        Any with a sill.
    mean : float or (n,) array_like
    noise : float
        White variance to add to the diagonal. A smooth kernel that needs more gets the least
        jitter that works, with a warning.
    tile_size, device
        As for `Kriging`.
    """

    def __init__(
        self,
        nodes: Any,
        kernel: Kernel,
        mean: Any = 0.0,
        *,
        noise: float = 0.0,
        tile_size: int | None = None,
        device: str = "auto",
    ) -> None:
        points = read_matrix(nodes, "nodes").copy()
        refuse_rows(~np.isfinite(points), "nodes", "a NaN or infinite coordinate", "drop such rows")
        if not points.size or kernel.unbounded or not 0 <= noise < np.inf:
            raise ValueError(
                "a prior needs one or more nodes, a kernel with a sill, and "
                "noise that is not negative"
            )
        kernel.check(points.shape[1])
        super().__init__((len(points),), mean)
        resources = current_resources(device)
        tile_size = (
            resources.tile_size(self.size)
            if tile_size is None
            else check_count(tile_size, "tile_size")
        )
        resources.require(
            factor_bytes(self.size, tile_size),
            f"a dense prior on {self.size:,} nodes",
            "use SPDEPrior, or more workers",
        )
        covariance = Covariance(kernel, resources.device)
        self._factor = CholeskyFactor.least_jitter(
            covariance, points, np.full(self.size, float(noise)), tile_size
        )
        if self._factor.jitter:
            warn(
                f"the prior covariance is not positive definite in float64, so a jitter of "
                f"{self._factor.jitter:.3g} was added to its diagonal; pass noise= to choose it"
            )
        self._given, self._noise = covariance, float(noise)
        lengths = [
            np.ravel(leaf.length) for leaf in kernel.leaves() if isinstance(leaf, Stationary)
        ]
        if lengths and (extent := float(np.ptp(points, axis=0).max())):
            self._length = float(np.concatenate(lengths).max())
            self._length_range = extent / self.size ** (1 / points.shape[1]) / 4, 2 * extent

    def _to_plain(self) -> dict[str, Any]:
        kernel, nodes = self._given.kernel, self._factor.points
        record = {"kernel": spelled(kernel), "written": describe_written(kernel, nodes[:12])}
        return record | {"nodes": nodes, "mean": self._plain_mean(), "noise": self._noise}

    @classmethod
    def _from_plain(cls, record: dict[str, Any], device: str) -> "DensePrior":
        check_written(record["written"])
        kernel = parse_kernel(record["kernel"])
        return cls(record["nodes"], kernel, record["mean"], noise=record["noise"], device=device)

    def _rescaled(self, variance: float, length: float, shift: float) -> "DensePrior":
        def stretched(leaf: Any) -> Any:
            if not isinstance(leaf, Stationary):
                return leaf
            return dataclasses.replace(leaf, length=np.multiply(leaf.length, length).tolist())

        kernel, noise = self._given.kernel.map(stretched) * variance, self._noise * variance
        with deferring_to(DeferredNotes()):  # of a jitter, for each trial
            return DensePrior(
                self._factor.points,
                kernel,
                self.mean + shift,
                noise=noise,
                device=self._given.device,
            )

    @property
    def _description(self) -> str:
        return f"{self._given.kernel} with {self._describe_mean()}"

    @property
    def _labels(self) -> tuple[tuple[str, ...], dict[str, Any]]:
        points = self._factor.points
        return ("node",), {
            name: ("node", c) for name, c in zip(default_axes(points.shape[1]), points.T)
        }

    def _color(self, columns: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._factor.through(
            columns, tiled.multiply_transposed if transpose else tiled.multiply
        )

    def _whiten(self, columns: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._factor.through(columns, tiled.backward if transpose else tiled.forward)

    def _gathered(
        self, build: Callable[[Graph, tiled.Triangle], tiled.Triangle], backwards: bool = False
    ) -> np.ndarray:
        """Build a lower triangle from the Cholesky factor, and gather its tiles in one array.

        ``backwards`` reverses both axes.
        """
        require_host_memory(16 * self.size**2, "this matrix", "use the operator")
        graph, out = Graph(), np.zeros((self.size, self.size))
        view = out[::-1, ::-1] if backwards else out
        matrix = build(graph, self._factor.tiles)
        for (i, j), tile in zip(matrix.tiles, tiled.fetch(graph, list(matrix.tiles.values()))):
            view[matrix.parts[i], matrix.parts[j]] = np.tril(tile) if i == j else tile
        return out

    def _precision(self) -> np.ndarray:
        lower = self._gathered(tiled.invert)
        return lower + np.tril(lower, -1).T

    def logdet(self) -> float:
        return self._factor.logdet

    def variance(self) -> np.ndarray:
        return np.asarray(self._factor.sill + self._factor.noise)
