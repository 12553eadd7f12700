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
from gpdask.variogram.sampled import sampled_sums

# Beyond this many points, compiled code repays the half second that it takes to load.
_MANY = 4000
#: Beyond this many points the pairs are sampled, unless the user asks for all.
ALL_PAIRS = 100_000
#: The rows in each piece of a table whose pairs are sampled.
_PIECE = 1 << 18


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
    sampled: bool = False,
    seed: Any = 0,
) -> xr.Dataset:
    """The empirical variogram of checked points, pooled over the (n, fields) values.

    It counts all pairs, unless they are to be ``sampled`` with ``seed``.
    """
    edges = bin_edges(bins, max_distance, points)
    cones: list[Any] = []
    coords = {"lower": ("bin", edges[:-1]), "upper": ("bin", edges[1:])}
    if azimuth is not None:
        if points.shape[1] < 2 or not 0 < angle_tolerance <= 90:
            raise ValueError("directions need 2-D or 3-D points and 0 < angle_tolerance <= 90")
        azimuths, dips = np.broadcast_arrays(np.atleast_1d(as_floats(azimuth, "azimuth")), dip)
        cosine = math.cos(math.radians(angle_tolerance))
        cones = [(direction(a, d, points.shape[1]), cosine) for a, d in zip(azimuths, dips)]
        coords |= {"azimuth": ("direction", azimuths), "dip": ("direction", dips.astype(float))}
    device = current_resources(device).device
    if sampled:
        table = np.c_[points, values][~np.isnan(values).all(axis=1)]
        pieces = [table[rows] for rows in split(len(table), _PIECE)]
        shape = points.shape[1], values.shape[1]
        sums = sampled_sums(
            pieces, [*map(len, pieces)], shape, edges, cones or [None], robust, seed
        )
    else:
        graph, tasks = Graph(), []
        for column in values.T:
            table = np.column_stack([points, column])[~np.isnan(column)]
            if len(table):
                tasks += _add_field(graph, device, table, edges, robust, cones)
        nothing = np.zeros((len(cones) or 1, 3, len(edges) - 1))
        sums = sum(graph.compute(tasks, "variogram"), nothing).swapaxes(0, 1)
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
        {"estimator": "cressie" if robust else "matheron", "dimensions": points.shape[1]},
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
        sampled=subsample is None and samples_pairs(len(data), all_pairs, notes),
        seed=seed,
    )
    return variogram.assign_attrs(dimensions=data.points.shape[1], notes="; ".join(notes))
