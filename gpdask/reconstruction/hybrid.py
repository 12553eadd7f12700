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
from sklearn.base import clone

from gpdask.estimators.kriging.estimator import Kriging
from gpdask.inputs.cells import Cells
from gpdask.kernels import Matern
from gpdask.notices import DeferredNotes, deferring_to, logger
from gpdask.pinn import PINN, tiles
from gpdask.pinn.surrogate import Surrogate
from gpdask.runtime.scheduler import progress
from gpdask.selection.optimiser import (
    OptimiserOptions,
    SearchBox,
    maximise,
    with_numerical_gradient,
)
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
    """Train a copy of ``model`` without the ``held`` readings, and keep its warnings back."""
    logger.info("training without fold %d", number)
    other = clone(model).set_params(checkpoint=None, callback=None, seed=model.seed + number)
    with deferring_to(DeferredNotes()):
        return Fold(held, other.set_params(members=1).fit(points[~held], y[~held])._trained.network)


def calibrate(folds: Sequence[Fold], points: np.ndarray, u: np.ndarray) -> Calibration:
    """Fit the residual's kernel and noise, by the likelihood of the held-out readings."""
    units, parts = folds[0].network.domain.units, []
    for held, network in folds:
        rows = [np.flatnonzero(side) for side in (~held, held)]
        rows = [side[:: -(-len(side) // _MOST)] for side in rows]
        parts.append([(points[side], u[side] - network(points[side])) for side in rows])
    actual = np.concatenate([tested[1] for _, tested in parts])
    scale = np.mean(actual**2) + 1e-300

    def model(logs: np.ndarray) -> tuple[Matern, float]:
        variance, length, noise = np.exp(logs)
        return Matern(scale * variance, tuple(length * units), nu=1.5), float(scale * noise)

    def kriged(logs: np.ndarray, known: Any, residuals: Any, targets: Any) -> np.ndarray:
        """The mean and the variance of a new reading's residual."""
        kernel, noise = model(logs)
        kriging = Kriging(kernel, trend=0, noise=noise, tolerance=0, device="cpu")
        with deferring_to(DeferredNotes()), progress(False):
            mean, std = kriging.fit(known, residuals)._moments(targets)
        return np.array([mean, std**2 + noise])

    def errors(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = np.hstack([kriged(logs, *known, tested[0]) for known, tested in parts])
        return actual - mean, variance

    def log_density(logs: np.ndarray) -> float:
        error, variance = errors(logs)
        return float(-np.sum(error**2 / variance + np.log(variance / scale)) / 2)

    box = SearchBox(*np.log([(1e-2, 0.05, 1e-4), (1e3, 4, 2)]))
    starts = [np.log([1, length, 0.1]) for length in (0.3, 1.5)]
    objective, options = with_numerical_gradient(log_density), OptimiserOptions(1e-4)
    best = maximise(objective, starts, box, options)[0].vector
    (error, variance), (kernel, noise), predictions = errors(best), model(best), np.empty(len(u))
    for (held, network), (known, _) in zip(folds, parts):
        predictions[held] = network(points[held]) + kriged(best, *known, points[held])[0]
    coverage = float(np.mean(error**2 < 1.96**2 * variance))
    return Calibration(kernel, noise, predictions, len(error), coverage)


class Hybrid:
    """A trained ``model``, and the kriging of what it leaves of the readings ``u``."""

    def __init__(
        self,
        model: PINN,
        folds: Sequence[Fold],
        calibration: Calibration,
        points: np.ndarray,
        u: np.ndarray,
    ) -> None:
        self._trained, self._calibration, self._device = (
            model._trained,
            calibration,
            model._device(),
        )
        self._networks = [self._trained.network, *(fold.network for fold in folds)]
        self._kriging = Kriging(
            calibration.kernel, trend=0, noise=calibration.noise, device=self._device
        )
        self._kriging.fit(points, u - self._networks[0](points))

    @staticmethod
    def _joined(networks: Sequence[Any], mean: Any, variance: Any) -> tuple[Any, Any]:
        trend, *others = networks
        # Stationary errors miss the corners, where nothing holds the networks together.
        disagreement = sum((other - trend) ** 2 for other in others) / len(others)
        return trend + mean, np.maximum(variance, disagreement)

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of ``u``."""
        mean, std = self._kriging.predict(points, return_std=True)
        return self._joined([network(points) for network in self._networks], mean, std**2)

    def map(self, cells: Cells) -> xr.Dataset:
        """The lazy map of the field."""
        grid, labels, calibration = cells.grid, self._trained.labels, self._calibration
        residual = self._kriging.predict_grid(cells)
        trends = [
            tiles.on_grid(network, 1, grid, cells.mask, self._device)[0]
            for network in self._networks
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
        field = xr.Dataset({n: (grid.dims, *layer) for n, layer in arrays.items()}, grid.coords)
        return field.assign_attrs(
            self._trained.attrs,
            residual_kernel=repr(calibration.kernel),
            noise=calibration.noise,
            held_out_coverage=calibration.coverage,
        )
