"""A network as the trend, and its residual kriged with a kernel fitted to held-out errors.

At the readings that it was trained on, a network's residual is little but noise, and says nothing
of its error elsewhere. So the network is trained again without each fold, and the residual's
kernel is the one under which the folds' readings were likeliest.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from scipy import linalg, optimize
from sklearn.base import clone

from gpdask.inputs.cells import Cells
from gpdask.kernels import Matern
from gpdask.kriging.estimator import Kriging
from gpdask.kriging.transforms import Log, Transform
from gpdask.notices import GpdaskWarning, Notes, logger
from gpdask.pinn import PINN, tiles
from gpdask.pinn.surrogate import Surrogate

#: The most readings of a fold, and of the rest, that calibration uses.
_MOST = 400


class Fold(NamedTuple):
    """A network that never saw the ``held`` readings."""

    held: np.ndarray
    network: Surrogate


def train_folds(model: PINN, points: np.ndarray, y: np.ndarray, labels: np.ndarray) -> list[Fold]:
    """A network like ``model`` for each fold. Their doubts show in the held-out errors."""
    folds = []
    for number, label in enumerate(np.unique(labels), 1):
        logger.info("training without fold %d of %d", number, len(np.unique(labels)))
        held = labels == label
        other = clone(model).set_params(checkpoint=None, callback=None, seed=model.seed + number)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GpdaskWarning)
            folds.append(Fold(held, other.fit(points[~held], y[~held])._trained.network))
    return folds


def calibrate(
    folds: Sequence[Fold], points: np.ndarray, u: np.ndarray
) -> tuple[Matern, float, np.ndarray]:
    """The residual's kernel and noise, and the held-out errors in standard deviations."""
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
    return *model(best.x), error / np.sqrt(variance)


def hybrid_map(
    model: PINN, folds: Sequence[Fold], table: np.ndarray, cells: Cells, notes: Notes
) -> xr.Dataset:
    """The lazy map of a trained ``model``, whose readings are the rows of ``table``."""
    trained, points, u = model._trained, table[:, :-1], table[:, -1]
    network, labels, attrs = trained.network, trained.labels, trained.attrs
    kernel, noise, scores = calibrate(folds, points, u)
    coverage = float(np.mean(abs(scores) < 1.96))
    notes.tell(f"the variance is calibrated on {len(scores)} held-out readings")
    grid, wanted, device = cells.grid, cells.mask, model._device()
    kriging = Kriging(kernel, trend=0, noise=noise, device=device)
    kriging.fit(points, u - network(points))
    residual = kriging.predict_grid(cells)
    networks = [network, *(fold.network for fold in folds)]
    trend, *others = (tiles.on_grid(own, 1, grid, wanted, device)[0] for own in networks)
    mean = trend + residual["prediction"].data
    # Stationary errors miss the corners, where nothing holds the networks together.
    doubt = sum((own - trend) ** 2 for own in others) / len(folds)
    variance = da.maximum(residual["variance"].data, doubt).rechunk(mean.chunks)
    back = Log() if network.log else Transform()
    arrays = {
        "prediction": (da.map_blocks(back.mean, mean, variance), labels.value_attrs),
        "variance": (da.map_blocks(back.variance, mean, variance), labels.variance_attrs),
    }
    found = {"residual_kernel": repr(kernel), "noise": noise, "held_out_coverage": coverage}
    return xr.Dataset(
        {name: (grid.dims, *own) for name, own in arrays.items()}, grid.coords, attrs | found
    )
