"""A network as the trend, and its residual kriged with a kernel fitted to held-out errors.

At the readings that it was trained on, a network's residual is little but noise, and says nothing
of its error elsewhere. So the network is trained again without each fold, and the residual's
kernel is the one under which the folds' readings were likeliest.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from scipy import linalg, optimize
from sklearn.base import clone

from gpdask.estimators.kriging.estimator import Kriging
from gpdask.inputs.cells import Cells
from gpdask.kernels import Matern
from gpdask.notices import PutOff, held_back, logger
from gpdask.pinn import PINN, tiles
from gpdask.pinn.surrogate import Surrogate
from gpdask.transforms.monotone import Log, Transform

#: The most readings of a fold, and of the rest, that calibration uses.
_MOST = 400


class Fold(NamedTuple):
    """A network that never saw the ``held`` readings."""

    held: np.ndarray
    network: Surrogate


class Calibration(NamedTuple):
    """The residual's kernel and noise, and how the hybrid did on the held-out readings."""

    kernel: Matern
    noise: float
    predictions: np.ndarray
    tested: int
    coverage: float


def train_fold(
    model: PINN, points: np.ndarray, y: np.ndarray, held: np.ndarray, number: int
) -> Fold:
    """A network like ``model``. Its doubts show in the held-out errors."""
    logger.info("training without fold %d", number)
    other = clone(model).set_params(checkpoint=None, callback=None, seed=model.seed + number)
    with held_back(PutOff()):
        return Fold(held, other.set_params(members=1).fit(points[~held], y[~held])._trained.network)


def calibrate(folds: Sequence[Fold], points: np.ndarray, u: np.ndarray) -> Calibration:
    """The kernel and noise under which the held-out readings were likeliest."""
    units, parts = folds[0].network.domain.units, []
    for held, network in folds:
        rows = [np.flatnonzero(side) for side in (~held, held)]
        rows = [own[:: -(-len(own) // _MOST)] for own in rows]
        parts.append([(points[own], u[own] - network(points[own])) for own in rows])
    scale = np.mean(np.concatenate([test[1] for _, test in parts]) ** 2) + 1e-300

    def model(logs: np.ndarray) -> tuple[Matern, float]:
        variance, length, noise = np.exp(logs)
        return Matern(scale * variance, tuple(length * units), nu=1.5), float(scale * noise)

    def errors(logs: np.ndarray) -> np.ndarray:
        (kernel, noise), found = model(logs), []
        for (known, residual), (tested, actual) in parts:
            cross = kernel(known, tested)
            factor = linalg.cho_factor(kernel(known, known) + noise * np.eye(len(known)))
            weights = linalg.cho_solve(factor, cross)
            variance = kernel.variance + noise - (weights * cross).sum(axis=0)
            found.append([actual - weights.T @ residual, variance])
        return np.hstack(found)

    def cost(logs: np.ndarray) -> float:
        error, variance = errors(logs)
        return float(np.mean(error**2 / variance + np.log(variance / scale)))

    bounds = np.log([(1e-2, 1e3), (0.05, 4), (1e-4, 2)])
    starts = (np.log([1, length, 0.1]) for length in (0.3, 1.5))
    best = min((optimize.minimize(cost, x, bounds=bounds) for x in starts), key=lambda r: r.fun)
    error, variance = errors(best.x)
    (kernel, noise), predictions = model(best.x), np.empty(len(u))
    for (held, network), ((known, residual), _) in zip(folds, parts):
        weights = linalg.solve(kernel(known, known) + noise * np.eye(len(known)), residual)
        predictions[held] = network(points[held]) + kernel(points[held], known) @ weights
    coverage = float(np.mean(error**2 < 1.96**2 * variance))
    return Calibration(kernel, noise, predictions, len(error), coverage)


class Hybrid:
    """A trained ``model``, and the kriging of what it leaves of the readings ``u``."""

    def __init__(
        self,
        model: PINN,
        folds: Sequence[Fold],
        found: Calibration,
        points: np.ndarray,
        u: np.ndarray,
    ) -> None:
        self._trained, self._found, self._device = model._trained, found, model._device()
        self._networks = [self._trained.network, *(fold.network for fold in folds)]
        self._kriging = Kriging(found.kernel, trend=0, noise=found.noise, device=self._device)
        self._kriging.fit(points, u - self._networks[0](points))

    @staticmethod
    def _joined(networks: Sequence[Any], mean: Any, variance: Any) -> tuple[Any, Any]:
        trend, *others = networks
        # Stationary errors miss the corners, where nothing holds the networks together.
        doubt = sum((own - trend) ** 2 for own in others) / len(others)
        return trend + mean, np.maximum(variance, doubt)

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of ``u``."""
        mean, std = self._kriging.predict(points, return_std=True)
        return self._joined([own(points) for own in self._networks], mean, std**2)

    def map(self, cells: Cells) -> xr.Dataset:
        """The lazy map of the field."""
        grid, labels, found = cells.grid, self._trained.labels, self._found
        residual = self._kriging.predict_grid(cells)
        trends = [
            tiles.on_grid(own, 1, grid, cells.mask, self._device)[0] for own in self._networks
        ]
        mean, variance = self._joined(
            trends, residual["prediction"].data, residual["variance"].data
        )
        back, variance = (
            Log() if self._networks[0].log else Transform(),
            variance.rechunk(mean.chunks),
        )
        arrays = {
            "prediction": (da.map_blocks(back.mean, mean, variance), labels.value_attrs),
            "variance": (da.map_blocks(back.variance, mean, variance), labels.variance_attrs),
        }
        field = xr.Dataset({n: (grid.dims, *own) for n, own in arrays.items()}, grid.coords)
        return field.assign_attrs(
            self._trained.attrs,
            residual_kernel=repr(found.kernel),
            noise=found.noise,
            held_out_coverage=found.coverage,
        )
