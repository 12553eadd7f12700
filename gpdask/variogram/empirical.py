"""The empirical variogram, summed over pairs of compact blocks of points."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpdask.backend import get_backend
from gpdask.frame.values import as_floats
from gpdask.inputs.observations import Observations, read_observations
from gpdask.inputs.trend import Trend
from gpdask.kernels.geometry import Sphere, rotation
from gpdask.notices import Notes
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.resources import current_resources, split
from gpdask.spatial.partition import bounding_box, box_gaps, compact_groups

# Beyond this many points, compiled code repays the half second that it takes to load.
_MANY = 4000


def direction(azimuth: float, dip: float, dimensions: int) -> np.ndarray:
    """The unit vector ``azimuth`` degrees clockwise from north and ``dip`` degrees up."""
    vector = np.zeros(max(dimensions, 3))
    vector[:3] = rotation(3, azimuth, dip)[0]
    return vector[:dimensions]


def bin_edges(bins: Any, max_distance: float | None, points: np.ndarray) -> np.ndarray:
    """The edges of the lag bins, from the keywords of `empirical_variogram`."""
    if isinstance(bins, numbers.Integral):
        if max_distance is None:
            max_distance = float(np.linalg.norm(np.ptp(points, axis=0))) / 3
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


def _sum_blocks(
    device: str,
    block: np.ndarray,
    others: Sequence[np.ndarray],
    first_is_same: bool,
    edges: np.ndarray,
    robust: bool,
    cones: Sequence[tuple[np.ndarray, float]],
    many: bool,
) -> np.ndarray:
    backend = get_backend(device)
    totals, left = np.zeros((len(cones) or 1, 3, len(edges) - 1)), backend.asarray(block)
    for i, other in enumerate(others):
        arguments = left, backend.asarray(other), edges, first_is_same and i == 0, robust
        if not cones:
            totals[0] += (backend.bin_many_pairs if many else backend.bin_pairs)(*arguments)
        for c, cone in enumerate(cones):
            totals[c] += backend.bin_pairs(*arguments, cone)
    return totals


def _add_field(
    graph: Graph, device: str, table: np.ndarray, edges: np.ndarray, *options: Any
) -> list[Ref]:
    """Add the tasks that bin one field's pairs. Blocks beyond the last edge are never paired."""
    size = max(math.isqrt(len(table)) * 4, 512 if device == "cpu" else 8192)
    blocks = [table[rows] for rows in compact_groups(table[:, :-1], math.ceil(len(table) / size))]
    boxes = np.array([bounding_box(block[:, :-1]) for block in blocks])
    sums = []
    for i, block in enumerate(blocks):
        near = i + np.flatnonzero(box_gaps(boxes[i:], boxes[i]) <= edges[-1] * (1 + 1e-12))
        for run in split(len(near), 64):
            others = [graph.share(blocks[j]) for j in near[run]]
            arguments = graph.share(block), others, run.start == 0, edges, *options
            sums.append(graph.add("variogram", _sum_blocks, device, *arguments, len(table) > _MANY))
    return sums


def binned(
    points: np.ndarray,
    values: np.ndarray,
    bins: Any = 15,
    *,
    max_distance: float | None = None,
    robust: bool = False,
    azimuth: Any = None,
    dip: Any = 0.0,
    angle_tolerance: float = 22.5,
    device: str = "auto",
) -> xr.Dataset:
    """The empirical variogram of checked points, pooled over the (n, fields) values."""
    edges = bin_edges(bins, max_distance, points)
    cones, coords = [], {"lower": ("bin", edges[:-1]), "upper": ("bin", edges[1:])}
    if azimuth is not None:
        if points.shape[1] < 2 or not 0 < angle_tolerance <= 90:
            raise ValueError("directions need 2-D or 3-D points and 0 < angle_tolerance <= 90")
        azimuths, dips = np.broadcast_arrays(np.atleast_1d(as_floats(azimuth, "azimuth")), dip)
        cosine = math.cos(math.radians(angle_tolerance))
        cones = [(direction(a, d, points.shape[1]), cosine) for a, d in zip(azimuths, dips)]
        coords |= {"azimuth": ("direction", azimuths), "dip": ("direction", dips.astype(float))}
    graph, device, sums = Graph(), current_resources(device).device, []
    for column in values.T:
        table = np.column_stack([points, column])[~np.isnan(column)]
        if len(table):
            sums += _add_field(graph, device, table, edges, robust, cones)
    nothing = np.zeros((len(cones) or 1, 3, len(edges) - 1))
    pairs, distance, total = sum(graph.compute(sums, "variogram"), nothing).swapaxes(0, 1)
    count = np.where(pairs > 0, pairs, np.nan)
    if robust:
        semivariance = (total / count) ** 4 / (2 * (0.457 + 0.494 / count))
    else:
        semivariance = total / (2 * count)
    columns = {"pairs": pairs.astype(np.int64), "distance": distance / count}
    variogram = xr.Dataset(
        {
            n: (("direction", "bin"), v)
            for n, v in {**columns, "semivariance": semivariance}.items()
        },
        coords,
        {"estimator": "cressie" if robust else "matheron", "dimensions": points.shape[1]},
    )
    return variogram if np.ndim(azimuth) or np.ndim(dip) else variogram.isel(direction=0)


def detrended(values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Each field's least-squares residual from the trend. Missing values stay missing."""
    residuals = values.copy()
    for column in residuals.T:
        seen = ~np.isnan(column)
        if design.shape[1] and seen.any():
            column -= design @ np.linalg.lstsq(design[seen], column[seen])[0]
    return residuals


def residuals_of(data: Observations, trend: str) -> tuple[np.ndarray, np.ndarray]:
    """The places to take distances between, and the values less their trend."""
    frame = data.labels.frame
    sphere = Sphere.around(data.points) if frame.geographic else None
    # Azimuths count from north, whatever the order of the columns.
    order = list(dict.fromkeys([*(frame.plane or ()), *range(len(frame.axes))]))
    design = Trend.over(trend, data, sphere).design(data.points, data.covariates)
    places = data.points[:, order] if sphere is None else sphere.embed(data.points)
    return places, detrended(data.values, design)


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
    seed: int = 0,
    device: str = "auto",
) -> xr.Dataset:
    """Half the mean squared difference of pairs, by distance: ``γ = Σ (yᵢ - yⱼ)² / 2N``.

    Memory is linear in the number of points, and pairs beyond the last bin are mostly never
    formed.

    Parameters
    ----------
    X : (n, d) array_like or DataFrame
        Locations.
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
        Use at most this many points, drawn at random with ``seed``.
    seed : int
        Seeds the subsample.
    device : {"auto", "cpu", "cuda"}
        Where the pairs are counted.

    Returns
    -------
    xarray.Dataset
        ``pairs``, their mean ``distance`` and the ``semivariance`` along ``bin``. An empty bin
        has no pairs and NaN for the rest.
    """
    if estimator not in ("matheron", "cressie"):
        raise ValueError(f'estimator must be "matheron" or "cressie", not {estimator!r}')
    if azimuth is None and np.any(dip):
        raise ValueError("dip needs an azimuth as well")
    notes = Notes()
    data = read_observations(X, y, notes, covariates=covariates, geographic=geographic, crs=crs)
    if subsample is not None and subsample < len(data):
        notes.tell(f"used a random {subsample} of {len(data)} points")
        data = data.take(np.random.default_rng(seed).choice(len(data), subsample, replace=False))
    if len(data) < 2:
        raise ValueError(f"too few points: a variogram needs two or more, not {len(data)}")
    variogram = binned(
        *residuals_of(data, trend),
        bins,
        max_distance=max_distance,
        robust=estimator == "cressie",
        azimuth=azimuth,
        dip=dip,
        angle_tolerance=angle_tolerance,
        device=device,
    )
    return variogram.assign_attrs(dimensions=data.points.shape[1], notes="; ".join(notes))
