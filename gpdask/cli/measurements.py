"""The input table by the roles of its columns, and the model that the flags describe."""

import dataclasses
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from gpdask.frame.frame import Frame
from gpdask.frame.labelled import Labelled, as_dataset
from gpdask.frame.matching import lent_degrees
from gpdask.frame.settling import read_places
from gpdask.inputs.observations import Observations
from gpdask.inputs.rasters import coordinates_of
from gpdask.io.rasters import open_map, open_raster, split_variable
from gpdask.io.tables import Table
from gpdask.kriging.model import Model
from gpdask.kriging.settings import Settings
from gpdask.notices import Notes, logger


class Measurements(NamedTuple):
    """The arguments of ``fit``, and what they are read as."""

    points: pd.DataFrame
    values: pd.Series | xr.DataArray
    covariates: dict[str, Any] | None
    read: Observations

    @property
    def frame(self) -> Frame:
        """Of the points."""
        return self.read.labels.frame

    @property
    def shown(self) -> tuple[xr.Dataset, Any]:
        """The stations and their values, for a picture."""
        return as_dataset(self.frame, self.read.points), self.read.values.squeeze()


def open_table(path: Path, wanted: Sequence[str], options: Namespace, **own: Any) -> Table:
    """A table, to be read as the flags say."""
    flags = {name: getattr(options, name) for name in ("encoding", "na", "decimal", "dates")}
    return Table(path, wanted, **flags, **own)


def covariate_raster(name: str, options: Namespace) -> xr.DataArray | None:
    """The raster that ``--raster`` gives for a covariate, or that the ``--grid`` file has."""
    spec, grid = dict(options.raster).get(name), getattr(options, "grid", None)
    if spec is None and grid and name in open_map(split_variable(grid)[0]):
        spec = str(split_variable(grid)[0])
    if spec is None:
        return None
    raster = open_raster(spec, name)
    return raster.assign_attrs(flag_values=()) if name in options.categorical else raster


def with_covariates(
    source: Table, columns: list[str], classes: Sequence[str], options: Namespace
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """``columns``, and each covariate as its column or else as its raster."""
    rasters = {n: covariate_raster(n, options) for n in options.covariates if not source.has(n)}
    found = {name: raster for name, raster in rasters.items() if raster is not None}
    for name in found:
        logger.info("%s has no column %r, so it is taken from the raster", source.path, name)
    listed = [name for name in options.covariates if name not in found]
    table = source.read([*columns, *listed], classes, listed)
    return table[columns], {n: found[n] if n in found else table[n] for n in options.covariates}


def open_grid(options: Namespace) -> Any:
    """The template that ``--grid`` names, if it is given."""
    if not (spec := getattr(options, "grid", None)):
        return None
    path, variable = split_variable(spec)
    return open_raster(spec) if variable else open_map(path)


def _borrow_system(points: pd.DataFrame, options: Namespace) -> None:
    """Coordinates of no system that lie on a raster in degrees are degrees too."""
    rasters = [open_grid(options), *(covariate_raster(n, options) for n in options.covariates)]
    sources: list[Labelled] = [coordinates_of(own) for own in rasters if own is not None]
    if sources and options.crs is None:
        options.crs = lent_degrees(read_places(points, "the observations")[0], sources)


def read_measurements(options: Namespace) -> Measurements:
    """Read ``FILE``, and check it as ``fit`` will."""
    wanted = [options.value, *(options.coords or ())]
    source = open_table(options.file, wanted, options, sheet=options.sheet, layer=options.layer)
    options.categorical = source.resolve(options.categorical)
    named = [*source.resolve(options.covariates), *options.categorical, *dict(options.raster)]
    options.covariates, (value,) = [*dict.fromkeys(named)], source.resolve([options.value])
    taken = [value, *filter(source.has, options.covariates)]
    coords = source.resolve(options.coords or ()) or source.coordinates(taken)
    if not options.coords:
        logger.info("taking %s as the coordinates", ", ".join(coords))
    values = source.fields(value, [*coords, *taken[1:]])
    classes = [name for name in options.covariates if _is_classed(name, options)]
    table, covariates = with_covariates(
        source, coords + [value] * (values is None), classes, options
    )
    if values is None:
        values = table[value].copy()
        values.attrs = source.attrs(value)
    if values.dtype.kind == "M":
        raise ValueError(f"column {value!r} holds dates; --value needs numbers")
    _borrow_system(points := table[coords], options)
    return checked(points, values, covariates or None, options)


def _is_classed(name: str, options: Namespace) -> bool:
    raster = covariate_raster(name, options)
    return name in options.categorical or (raster is not None and "flag_values" in raster.attrs)


def checked(points: pd.DataFrame, values: Any, covariates: Any, options: Namespace) -> Measurements:
    """The measurements in the system of ``--crs``. The fit tells of what is changed in them."""
    settings = Model(crs=options.crs, geographic=options.geographic)._settings()
    read = settings.read(points, values, covariates, Notes(silent=True), by_name=True)
    if [at for at, _ in read.labels.frame.given[:2]] == [1, 0]:
        # The flags that go by position count longitude first, as the kernel does.
        return checked(
            points.iloc[:, [1, 0, *range(2, points.shape[1])]], values, covariates, options
        )
    return Measurements(points, values, covariates, read)


def model_keywords(options: Namespace) -> dict[str, Any]:
    """The flags that are keywords of `Kriging`."""
    names = (field.name for field in dataclasses.fields(Settings))
    return {name: getattr(options, name) for name in names if name in options}


def fit_model(data: Measurements, options: Namespace) -> Model:
    """The model that the flags describe, fitted."""
    model = Model(**model_keywords(options))
    model._by_name = True
    return model.fit(data.points, data.values, data.covariates)
