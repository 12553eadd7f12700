"""``gpdask fill``."""

from argparse import Namespace
from typing import Any

import pandas as pd
import xarray as xr

from gpdask.accessor import DatasetAccessor
from gpdask.cli import results
from gpdask.cli.cluster import use_cluster
from gpdask.cli.fingerprint import fingerprint_of_files
from gpdask.cli.model import model_keywords
from gpdask.cli.target_grid import open_mask
from gpdask.frame.missing import decoded, with_markers
from gpdask.inputs.features import by_observation, is_ragged, with_own_coordinates
from gpdask.io.conventions import horizontal_axes
from gpdask.io.outputs import MAP_FORMATS, check_map
from gpdask.io.plausibility import warn_of_placeholders
from gpdask.io.rasters import choose_raster, open_map, with_places
from gpdask.io.resume import check_resumable
from gpdask.notices import logger, warn
from gpdask.runtime.resources import require_host_memory
from gpdask.stacks.stack import time_dimension
from gpdask.storage.location import Location

#: A stack in time of more bytes than this is read a few slices at a time.
_IN_MEMORY = 1 << 27


def _opened(path: Location) -> xr.Dataset:
    """The file, in chunks along time if it is a large stack."""
    data = open_map(path)
    largest = max(data.values(), key=lambda variable: variable.nbytes, default=None)
    if largest is None or largest.nbytes <= _IN_MEMORY or largest.ndim < 3:
        return data
    if (time := time_dimension(largest, largest.dims)) is None:
        return data
    step = largest.encoding.get("preferred_chunks", {}).get(time)
    return data.chunk({time: step or max(largest.sizes[time] * (1 << 24) // largest.nbytes, 1)})


def _raster(spec: Location, likely: str) -> xr.DataArray:
    path, name = spec.split_part()
    return choose_raster(_opened(path), path, name, likely)


def _suggest_variable(options: Namespace, role: str) -> None:
    """Refuse the bare name of one of the input's variables, where a file is meant."""
    spec, path = getattr(options, role), options.file.split_part()[0]
    bare = isinstance(spec, Location) and not spec.suffix and not spec.exists()
    if bare and spec.name in open_map(path).variables:
        raise ValueError(
            f"there is no file {spec}; for that variable, give --{role} {path}:{spec.name}"
        )


def _read(options: Namespace) -> tuple[xr.Dataset, list[str], dict[str, xr.DataArray]]:
    """The named variable or the whole file; those that lie on its plane; and the covariates."""
    path, name = options.file.split_part()
    stored = _opened(path)
    ragged = is_ragged(stored)
    alone = name and not ragged  # a ragged array needs its counts and its stations
    data = choose_raster(stored, path, name).to_dataset() if alone else with_places(stored)
    if not len(data):
        raise ValueError(f"{path} has coordinates, but no variable to fill")
    covariates = {name: choose_raster(stored, path, name) for name in options.covariates}
    if not data.chunks:
        require_host_memory(8 * data.nbytes, f"filling {path}", "cut it into parts")
    rows = with_own_coordinates(by_observation(data)[0]) if ragged else data
    rows = choose_raster(rows, path, name).to_dataset() if name and ragged else rows
    plane = {str(dim) for axis in horizontal_axes(rows) for dim in rows[axis].dims}
    names = [
        str(n)
        for n, variable in rows.items()
        if plane <= set(data[n].dims) and variable.dtype.kind in "fiu" and n not in covariates
    ]
    if not names:
        raise ValueError(
            f"no variable of {path} lies on {sorted(plane)}; choose one as {path}:NAME"
        )
    for name in names:
        data[name] = with_markers(data[name], options.na)
        variable = decoded(data[name])
        some = variable.data.blocks[(0,) * variable.ndim] if variable.chunks else variable.values
        warn_of_placeholders(
            pd.Series(xr.Variable(variable.dims, some).values.ravel(), name=name, dtype=float)
        )
    covariates |= {name: _raster(spec, name) for name, spec in options.raster}
    keeps_all = options.output.suffix in (".nc", ".nc4", ".zarr")
    if ragged and not keeps_all:
        raise ValueError(f"{path} holds ragged arrays, which stay so; write NetCDF or Zarr")
    return data if keeps_all else data[names], names, covariates


def _filled(
    data: xr.Dataset, names: list[str], keywords: dict[str, Any], variance: bool
) -> xr.Dataset:
    """``data`` with the gaps of those variables filled, and perhaps with their variances."""
    gaps = {
        name: int(decoded(data[name]).isnull().sum()) for name in names if not data[name].chunks
    }
    if not (gappy := [name for name in names if gaps.get(name, 1)]):
        warn("the raster has no gaps, so it is copied; if a number marks them, give it with --na")
        return data
    if variance and (taken := [f"{name}_variance" for name in gappy if f"{name}_variance" in data]):
        raise ValueError(f"the file has {taken} already; choose one variable, as FILE:NAME")
    others = [name for name in data if name not in gappy]
    if is_ragged(data):  # its counts, times and levels are variables too
        readings = with_own_coordinates(by_observation(data)[0]).data_vars
        others = [name for name in others if name in readings]
    found = DatasetAccessor(data.drop_vars(others)).fill_gaps(return_variance=variance, **keywords)
    filled, variances = found if variance else (found, {})
    for name in (name for name in gappy if name in gaps and "gpdask_source" in filled[name].attrs):
        count = gaps[name] - int(filled[name].isnull().sum())
        logger.info("filled %d of the %d missing cells of %r", count, gaps[name], name)
    return data.assign({**filled, **{f"{name}_variance": v for name, v in variances.items()}})


def run(options: Namespace) -> None:
    """Krige the missing cells of each band or variable, and leave the others as they are."""
    results.check_outputs(options, MAP_FORMATS)
    for role in ("mask", "background"):
        _suggest_variable(options, role)
    (data, names, covariates), mask = _read(options), open_mask(options.mask)
    check_map(data, options.output, options.crs)
    if inputs := fingerprint_of_files(options) if data.chunks else None:
        check_resumable(options.output, inputs, options.overwrite)
    background = options.background and _raster(options.background, names[0])
    keywords = {"coords": options.coords, "mask": mask, "background": background}
    keywords["categorical"] = options.categorical
    keywords |= {"covariates": covariates or None, **model_keywords(options)}
    with use_cluster(options):
        data = _filled(data, names, keywords, options.variance)
        results.save_map(data, options, inputs, options.crs)
        first = data[names[0]]
        first = first.isel({first.dims[0]: slice(1)}) if first.chunks else first
        results.save_picture(lambda plot: plot.field(first), options.plot, options.overwrite)
        if any("gpdask_source" in variable.attrs for variable in data.values()):
            results.save_report(options, data, None)
        elif options.report:
            warn("nothing was filled, so there is no report")
