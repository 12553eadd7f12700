"""The input table by the roles of its columns, and the model that the flags describe."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from gpdask.inputs.columns import axis_role, is_angle
from gpdask.io.conventions import read_crs
from gpdask.io.rasters import crs_of, look_up, open_map, open_raster, split_variable
from gpdask.io.tables import Table
from gpdask.kriging.estimator import Kriging
from gpdask.notices import logger


class Measurements(NamedTuple):
    """The columns of the input."""

    points: pd.DataFrame
    values: pd.Series
    covariates: pd.DataFrame | None
    geographic: bool


def open_table(path: Path, wanted: Sequence[str], options: Namespace, **own: Any) -> Table:
    """A table, to be read as the flags say."""
    flags = {name: getattr(options, name) for name in ("encoding", "na", "decimal", "dates")}
    return Table(path, wanted, **flags, **own)


def check_crs(raster: Any, what: str, options: Namespace) -> None:
    """Refuse a raster in another system than ``--crs``, or than the rasters before it."""
    own, given = crs_of(raster), getattr(options, "crs", None)
    if own is not None and given is None:
        options.crs = own
    elif own is not None and not own.equals(read_crs(given), ignore_axis_order=True):
        raise ValueError(
            f"{what} is in {own.name}, but the map in {read_crs(given).name}; reproject it first"
        )


def covariate_raster(name: str, options: Namespace) -> xr.DataArray | None:
    """The raster that ``--raster`` gives for a covariate, or that the ``--grid`` file has."""
    spec, grid = dict(options.raster).get(name), getattr(options, "grid", None)
    if spec is None and grid and name in open_map(split_variable(grid)[0]):
        spec = str(split_variable(grid)[0])
    if spec is None:
        return None
    raster = open_raster(spec, name)
    check_crs(raster, spec, options)
    return raster


def with_covariates(
    source: Table, columns: list[str], axes: list[str], options: Namespace, geographic: bool
) -> pd.DataFrame:
    """``columns``, and each covariate from its column or else from its raster."""
    rasters = {n: covariate_raster(n, options) for n in options.covariates if not source.has(n)}
    found = {name: raster for name, raster in rasters.items() if raster is not None}
    table = source.read([*columns, *(name for name in options.covariates if name not in found)])
    for name, raster in found.items():
        logger.info("%s has no column %r, so it is taken from the raster", source.path, name)
        places = {axis: table[axis] for axis in axes}
        table[name] = look_up(raster, places, f"the raster {name!r}", geographic, False).values
    return table


def read_measurements(options: Namespace) -> Measurements:
    """Read ``FILE``."""
    options.covariates = [*dict.fromkeys([*options.covariates, *dict(options.raster)])]
    wanted = [options.value, *(options.coords or ())]
    source = open_table(options.file, wanted, options, sheet=options.sheet)
    taken = [options.value, *filter(source.has, options.covariates)]
    coords = options.coords or source.coordinates(taken)
    if not options.coords:
        logger.info("taking %s as the coordinates", ", ".join(coords))
    crs = getattr(options, "crs", None)
    named = len(coords) > 1 and all(map(is_angle, coords[:2]))
    degrees = named if crs is None else read_crs(crs).is_geographic
    geographic = degrees if options.geographic is None else options.geographic
    if geographic and degrees:
        coords = [*sorted(coords[:2], key=lambda name: axis_role(name) or 0), *coords[2:]]
        logger.info("the coordinates are degrees, so lengths are in km")
    table = with_covariates(source, [*coords, options.value], coords, options, geographic)
    if table[options.value].dtype.kind == "M":
        raise ValueError(f"column {options.value!r} holds dates; --value needs numbers")
    covariates = table[options.covariates] if options.covariates else None
    return Measurements(table[coords], table[options.value], covariates, geographic)


def model_keywords(options: Namespace) -> dict[str, Any]:
    """The flags that are keywords of `Kriging`."""
    return {name: getattr(options, name) for name in Kriging().get_params() if name in options}


def fit_model(data: Measurements, options: Namespace) -> Kriging:
    """The model that the flags describe, fitted."""
    model = Kriging(**{**model_keywords(options), "geographic": data.geographic})
    return model.fit(data.points, data.values, data.covariates)
