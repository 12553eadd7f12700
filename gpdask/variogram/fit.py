"""Weighted least squares of a kernel against an empirical variogram."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import scipy  # its submodules load at their first use
import xarray as xr

from gpdask.kernels import Exponential, Gaussian, Kernel, Matern, Nugget, Spherical
from gpdask.kernels.families import Unbounded
from gpdask.kernels.parse import family_named
from gpdask.kernels.stationary import Stationary
from gpdask.kernels.vector import Bounds, ParameterVector, free_hyperparameters, in_usual_form
from gpdask.variogram.empirical import direction


@dataclass(frozen=True)
class _OccupiedBins:
    """The occupied bins of a variogram."""

    lags: np.ndarray
    semivariance: np.ndarray
    #: The square roots of pairs / distance², scaled so that misfits are near 1.
    weight: np.ndarray
    #: How many different directions the lags have; 0 when they are plain distances.
    directions: int

    @classmethod
    def of(cls, variogram: xr.Dataset) -> "_OccupiedBins":
        names = ["pairs", "distance", "semivariance"]
        if not all(name in variogram for name in names):
            raise ValueError(f"the variogram must have {names}, as empirical_variogram gives them")
        angles = [name for name in ("azimuth", "dip") if name in variogram]
        table = np.array(
            [a.values.ravel() for a in xr.broadcast(*(variogram[n] for n in names + angles))]
        )
        pairs, distance, semivariance, *angle = table[:, (table[0] > 0) & (table[1] > 0)]
        if not semivariance.any():
            raise ValueError(
                "the variogram is empty or zero throughout, so there is nothing to fit"
            )
        lags, directions = distance[:, None], 0
        if angles:
            dimensions = variogram.attrs.get("dimensions", 2)
            lags = lags * [direction(a, d, dimensions) for a, d in zip(*angle)]
            directions = len(set(zip(*angle)))
        weight = np.sqrt(pairs) / distance
        return cls(lags, semivariance, weight / np.linalg.norm(weight * semivariance), directions)

    @property
    def distance(self) -> np.ndarray:
        return np.asarray(np.linalg.norm(self.lags, axis=1))

    def misfit(self, kernel: Kernel) -> np.ndarray:
        return np.asarray(self.weight * (kernel.semivariance(self.lags) - self.semivariance))


def _starting_kernel(bins: _OccupiedBins, families: Sequence[Any], nugget: bool) -> Kernel:
    """Scan the lengths. For each choice the variances are a non-negative linear fit."""
    distance = bins.distance
    scan = np.geomspace(distance.min() / 2, 3 * distance.max(), 24 if len(families) < 3 else 10)
    best: tuple[float, list[Kernel], np.ndarray] | None = None
    for lengths in combinations(scan, len(families)):
        terms = [f(1.0, 1.0 if issubclass(f, Unbounded) else n) for f, n in zip(families, lengths)]
        terms += [Nugget(1.0)] * nugget
        shapes = np.column_stack([bins.weight * term.semivariance(distance) for term in terms])
        sizes = np.linalg.norm(shapes, axis=0)
        variances, error = scipy.optimize.nnls(shapes / sizes, bins.weight * bins.semivariance)
        if best is None or error < best[0]:
            best = error, terms, np.maximum(variances, 1e-3) / sizes
    assert best is not None
    scaled = [term * float(variance) for term, variance in zip(*best[1:])]
    return sum(scaled[1:], scaled[0])


def _least_squares(
    bins: _OccupiedBins, kernel: Kernel, bounds: Bounds | None, fixed: Any
) -> tuple[float, Kernel]:
    size = bins.semivariance.max(), bins.distance.max(keepdims=True)
    space = ParameterVector(kernel, None, free_hyperparameters(kernel, *size, None, bounds, fixed))
    if len(bins.lags) < len(space.start):
        raise ValueError(
            f"too few points: {len(bins.lags)} occupied bins cannot fix the {len(space.start)} "
            f"parameters of {kernel}; use more data or bins, or a simpler model"
        )
    if not len(space.start):
        return float(np.sum(bins.misfit(kernel) ** 2)), kernel
    random = np.random.default_rng(0)
    fits = [
        scipy.optimize.least_squares(
            lambda vector: bins.misfit(space.decode(vector)[0]),
            start,
            bounds=(space.lower, np.maximum(space.upper, space.lower + 1e-12)),
            xtol=1e-12,
            ftol=1e-12,
            gtol=1e-12,
            max_nfev=100,
        )
        for start in (space.start, space.random_start(random), space.random_start(random))
    ]
    best = min(fits, key=lambda fit: round(fit.cost / max(fits[0].cost, 1e-20), 6))
    return 2 * best.cost, in_usual_form(space.decode(best.x)[0], bounds, fixed)


def fit_variogram(
    variogram: xr.Dataset,
    model: str | Sequence[str] | Kernel = "auto",
    *,
    nugget: bool = True,
    bounds: Bounds | None = None,
    fixed: Sequence[str] | str = (),
) -> Kernel:
    """The kernel that minimises ``Σ N / h² · (γ̂(h) - γ(h))²`` over the bins, as gstat does.

    Parameters
    ----------
    variogram : xarray.Dataset
        From `empirical_variogram`.
    model : str, list of str or Kernel
        A family such as ``"spherical"``; several, for a nested model; ``"auto"`` for the best of
        exponential, spherical, Matérn 3/2 and Gaussian; or a kernel to start from, whose form is
        kept. An anisotropic kernel needs a variogram in three or more directions.
    nugget : bool
        Whether to add a nugget to named families.
    bounds : dict, optional
        ``(low, high)`` by parameter name, as in `Kriging`.
    fixed : list of str, optional
        Parameters of a given kernel to leave as they are.

    Returns
    -------
    Kernel
    """
    bins = _OccupiedBins.of(variogram)
    if isinstance(model, Kernel):
        for leaf in model.leaves():
            directed = leaf.axes is not None or np.size(getattr(leaf, "length", 1)) > 1
            needed = 2 if getattr(leaf, "azimuth", None) is None else 3
            if not leaf.stationary or (directed and bins.directions < needed):
                raise ValueError(
                    f"{leaf} cannot be fitted to this variogram. An anisotropic kernel needs one "
                    'with azimuth=[0, 45, 90, 135]; any kernel takes optimize="likelihood"'
                )
        return _least_squares(bins, model, bounds, fixed)[1]
    if isinstance(model, str) and model == "auto":
        choices: list[list[Any]] = [[Exponential], [Spherical], [Matern], [Gaussian]]
    else:
        names = model.split("+") if isinstance(model, str) else model
        choices = [[family for name in names if (family := family_named(name)) is not Nugget]]
        nugget = nugget or len(choices[0]) < len(names)
        if not choices[0] or not all(issubclass(family, Stationary) for family in choices[0]):
            raise ValueError(f"{model!r} needs starting values; pass it as a kernel")
    starts = [_starting_kernel(bins, families, nugget) for families in choices]
    return min(
        (_least_squares(bins, start, bounds, fixed) for start in starts), key=lambda f: f[0]
    )[1]
