"""The empirical variogram: its bins, its estimators, and the choice of the pairs."""

import math
import numbers
from typing import Any

import numpy as np
import xarray as xr

from gpdask.frame.values import as_floats
from gpdask.inputs.blocks import evaluate_together
from gpdask.kernels.geometry import rotation
from gpdask.notices import Notes
from gpdask.runtime.resources import current_resources
from gpdask.variogram.exhaustive import exhaustive_sums
from gpdask.variogram.residuals import Residuals, read, thinned
from gpdask.variogram.sampled import sampled_sums

#: Beyond this many points the pairs are sampled, unless the user asks for all.
ALL_PAIRS = 100_000


def direction(azimuth: float, dip: float, dimensions: int) -> np.ndarray:
    """The unit vector ``azimuth`` degrees clockwise from north and ``dip`` degrees up."""
    vector = np.zeros(max(dimensions, 3))
    vector[:3] = rotation(3, azimuth, dip)[0]
    return vector[:dimensions]


def bin_edges(bins: Any, max_distance: float | None, table: Residuals) -> np.ndarray:
    """The edges of the lag bins, from the keywords of `empirical_variogram`."""
    if isinstance(bins, numbers.Integral):
        if max_distance is None:
            max_distance = float(np.linalg.norm(table.extent())) / 3
            if not max_distance:
                raise ValueError("all points are at one place, so there is no variogram")
        edges = np.linspace(0, max_distance, max(int(bins), 0) + 1)
    elif max_distance is not None:
        raise ValueError("give either the edges in bins, or a number of bins with max_distance")
    else:
        edges = as_floats(bins, "bins")
    ascending = edges.ndim == 1 and len(edges) > 1 and (np.diff(edges) > 0).all()
    if not (ascending and np.isfinite(edges).all() and edges[-1] > 0):
        raise ValueError("bins must be a positive count, or two or more ascending, finite edges")
    return edges


def variogram_of(
    table: Residuals,
    bins: Any = 15,
    *,
    max_distance: float | None = None,
    robust: bool = False,
    azimuth: Any = None,
    dip: Any = 0.0,
    angle_tolerance: float = 22.5,
    device: str = "auto",
    sampled: bool = False,
    seed: Any = 0,
) -> xr.Dataset:
    """The empirical variogram of a table, pooled over its fields.

    It counts all pairs, unless they are to be ``sampled`` with ``seed``.
    """
    edges = bin_edges(bins, max_distance, table)
    cones: list[Any] = []
    coords = {"lower": ("bin", edges[:-1]), "upper": ("bin", edges[1:])}
    if azimuth is not None:
        if table.dimensions < 2 or not 0 < angle_tolerance <= 90:
            raise ValueError("directions need 2-D or 3-D points and 0 < angle_tolerance <= 90")
        azimuths, dips = np.broadcast_arrays(np.atleast_1d(as_floats(azimuth, "azimuth")), dip)
        cosine = math.cos(math.radians(angle_tolerance))
        cones = [(direction(a, d, table.dimensions), cosine) for a, d in zip(azimuths, dips)]
        coords |= {"azimuth": ("direction", azimuths), "dip": ("direction", dips.astype(float))}
    device = current_resources(device).device
    if sampled:
        sums = sampled_sums(table, edges, cones or [None], robust, seed)
    else:
        sums = exhaustive_sums(table, edges, cones, robust, device)
    pairs, distance, total = sums[:3]
    count = np.where(pairs > 0, pairs, np.nan)
    if robust:
        semivariance = (total / count) ** 4 / (2 * (0.457 + 0.494 / count))
    else:
        semivariance = total / (2 * count)
    columns = {"pairs": pairs.round().astype(np.int64), "distance": distance / count}
    if sampled:
        columns["sampled_pairs"] = sums[3].astype(np.int64)
    variogram = xr.Dataset(
        {
            n: (("direction", "bin"), v)
            for n, v in {**columns, "semivariance": semivariance}.items()
        },
        coords,
        {"estimator": "cressie" if robust else "matheron", "dimensions": table.dimensions},
    )
    if sampled:
        variogram.attrs["sampled"] = 1
    return variogram if np.ndim(azimuth) or np.ndim(dip) else variogram.isel(direction=0)


def samples_pairs(count: int, all_pairs: bool, notes: Notes) -> bool:
    """Whether the pairs of ``count`` points are sampled, which is then told."""
    if sampled := count > ALL_PAIRS and not all_pairs:
        notes.tell(
            f"{count:,} points are more than {ALL_PAIRS:,}, so each bin is estimated from a random "
            "sample of its pairs; all_pairs=True or --all-pairs counts them all"
        )
    return sampled


def binned(points: np.ndarray, values: np.ndarray, **keywords: Any) -> xr.Dataset:
    """`variogram_of` checked points, with their (n, fields) values."""
    table = Residuals([np.hstack([points, values])], points.shape[1], values.shape[1])
    return variogram_of(table, **keywords)


def empirical_variogram(
    X: Any,
    y: Any,
    bins: Any = 15,
    *,
    max_distance: float | None = None,
    estimator: str = "matheron",
    azimuth: Any = None,
    dip: Any = 0.0,
    angle_tolerance: float = 22.5,
    trend: str = "constant",
    covariates: Any = None,
    geographic: bool | None = None,
    crs: Any = None,
    subsample: int | None = None,
    all_pairs: bool = False,
    seed: int = 0,
    device: str = "auto",
) -> xr.Dataset:
    """Half the mean squared difference of pairs, by distance: ``γ = Σ (yᵢ - yⱼ)² / 2N``.

    Memory is linear in the number of points, and pairs beyond the last bin are mostly never
    formed. Beyond 100,000 points, each bin is estimated from a random sample of its pairs.

    Parameters
    ----------
    X : (n, d) array_like or DataFrame
        Locations. Large Dask inputs stay on the workers.
    y : (n,) or (n, fields) array_like
        Values. The pairs of several fields are pooled.
    bins : int or array_like
        A number of equal bins, or their edges. A bin is ``(lower, upper]``.
    max_distance : float, optional
        The last edge when ``bins`` is a number. By default a third of the data's diagonal.
    estimator : {"matheron", "cressie"}
        Cressie and Hawkins's resists outliers:
        ``γ = (Σ √|yᵢ - yⱼ| / N)⁴ / 2(0.457 + 0.494 / N)``.
    azimuth, dip : float or array_like, optional
        Directions, in degrees clockwise from north and upwards. A list adds the dimension
        ``direction``.
    angle_tolerance : float
        The widest angle in degrees between a pair and its direction.
    trend : {"constant", "linear", "quadratic"}
        With ``covariates``, what is removed by least squares first.
    covariates : (n, c) array_like, optional
        Further terms of the trend.
    geographic, crs : optional
        As for `Kriging` with a kernel. On the sphere, distances are chords in km.
    subsample : int, optional
        Use at most this many points, drawn at random with ``seed``, and count all their pairs.
    all_pairs : bool
        Count all pairs however many points there are, in a time that grows with their square.
    seed : int
        Seeds the subsample, or the sample of pairs.
    device : {"auto", "cpu", "cuda"}
        Where all pairs are counted. A sample of them is drawn on the CPU.

    Returns
    -------
    xarray.Dataset
        ``pairs``, their mean ``distance`` and the ``semivariance`` along ``bin``. An empty bin
        has no pairs and NaN for the rest. If the pairs were sampled, ``attrs["sampled"]`` is 1,
        ``pairs`` estimates how many each bin has, and ``sampled_pairs`` tells how many were used.
    """
    if estimator not in ("matheron", "cressie"):
        raise ValueError(f'estimator must be "matheron" or "cressie", not {estimator!r}')
    if azimuth is None and np.any(dip):
        raise ValueError("dip needs an azimuth as well")
    notes = Notes()
    inputs = evaluate_together({"X": X, "y": y, "covariates": covariates, "noise": 0.0})
    data = read(inputs, notes, geographic=geographic, crs=crs)
    if subsample is not None and subsample < data.count:
        notes.tell(f"used a random {subsample} of {data.count} points")
        data = thinned(data, subsample, seed)
    if data.count < 2:
        raise ValueError(f"too few points: a variogram needs two or more, not {data.count}")
    variogram = variogram_of(
        Residuals.of(data, trend),
        bins,
        max_distance=max_distance,
        robust=estimator == "cressie",
        azimuth=azimuth,
        dip=dip,
        angle_tolerance=angle_tolerance,
        device=device,
        sampled=subsample is None and samples_pairs(data.count, all_pairs, notes),
        seed=seed,
    )
    return variogram.assign_attrs(dimensions=data.points.shape[1], notes="; ".join(notes))
