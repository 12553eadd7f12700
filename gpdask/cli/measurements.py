"""The input table by the roles of its columns, and the model that the flags describe."""

import dataclasses
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from gpdask.estimators.kriging.model import KrigingModel
from gpdask.estimators.settings import Settings
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import UNITS, as_dataset
from gpdask.frame.matching import lent_degrees
from gpdask.frame.settling import read_places
from gpdask.inputs.observations import Observations
from gpdask.inputs.rasters import coordinates_of
from gpdask.inputs.variables import variables_of
from gpdask.io.rasters import choose_raster, open_map, open_raster, split_variable
from gpdask.io.tables import Table
from gpdask.notices import Notes, logger


class Measurements(NamedTuple):
    """The arguments of ``fit``, and what they are read as."""

    points: pd.DataFrame
    values: pd.Series | pd.DataFrame | xr.DataArray
    covariates: dict[str, Any] | None
    read: Observations
    #: The template of ``--grid``, and the covariates that have a raster. Each is opened once.
    grid: Any
    rasters: dict[str, xr.DataArray]

    @property
    def frame(self) -> Frame:
        """Of the points."""
        return self.read.labels.frame

    @property
    def helped(self) -> bool:
        """Whether the values are followed by the variables of ``--with``."""
        return isinstance(self.values, pd.DataFrame)

    @property
    def shown(self) -> tuple[xr.Dataset, Any]:
        """The stations and their values, for a picture."""
        values = self.read.values[:, :1] if self.helped else self.read.values
        return as_dataset(self.frame, self.read.points), values.squeeze()


def open_table(path: Path, wanted: Sequence[str], options: Namespace, **own: Any) -> Table:
    """A table, to be read as the flags say."""
    flags = {name: getattr(options, name) for name in ("encoding", "na", "decimal", "dates")}
    return Table(path, wanted, **flags, **own)


def _open_rasters(options: Namespace) -> tuple[Any, dict[str, xr.DataArray]]:
    """The template of ``--grid``, and the covariates that ``--raster`` gives or that file has."""
    grid, stored, rasters, given = None, xr.Dataset(), {}, dict(options.raster)
    if spec := getattr(options, "grid", None):
        path, variable = split_variable(spec)
        stored = open_map(path)
        grid = choose_raster(stored, path, variable) if variable else stored
    for name in options.covariates:
        if name in given:
            rasters[name] = open_raster(given[name], name)
        elif name in stored:
            rasters[name] = choose_raster(stored, path, None, name)
    classed = {
        n: own.assign_attrs(flag_values=())
        for n, own in rasters.items()
        if n in options.categorical
    }
    return grid, rasters | classed


def with_covariates(
    source: Table,
    columns: list[str],
    classes: Sequence[str],
    rasters: Mapping[str, xr.DataArray],
    options: Namespace,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """``columns``, and each covariate as its column or else as its raster."""
    found = {name: raster for name, raster in rasters.items() if not source.has(name)}
    for name in found:
        logger.info("%s has no column %r, so it is taken from the raster", source.path, name)
    listed = [name for name in options.covariates if name not in found]
    table = source.read([*columns, *listed], classes, listed)
    return table[columns], {n: found[n] if n in found else table[n] for n in options.covariates}


def read_measurements(options: Namespace) -> Measurements:
    """Read ``FILE``, and check it as ``fit`` will."""
    wanted = [options.value, *(options.coords or ())]
    source = open_table(options.file, wanted, options, sheet=options.sheet, layer=options.layer)
    options.categorical = source.resolve(options.categorical)
    named = [*source.resolve(options.covariates), *options.categorical, *dict(options.raster)]
    options.covariates, (value,) = [*dict.fromkeys(named)], source.resolve([options.value])
    others = source.resolve(options.others)
    if len({value, *others}) <= len(others) or set(others) & set(options.covariates):
        raise ValueError("--with names a column twice, or one of --value or --covariates; drop it")
    taken = [value, *others, *filter(source.has, options.covariates)]
    coords = source.resolve(options.coords or ()) or source.coordinates(taken)
    if not options.coords:
        logger.info("taking %s as the coordinates", ", ".join(coords))
    values = source.fields(value, [*coords, *taken[1:]])
    grid, rasters = _open_rasters(options)
    classes = [
        *options.categorical,
        *(n for n, own in rasters.items() if "flag_values" in own.attrs),
    ]
    if others and values is not None:
        raise ValueError(f"{value!r} has many values at each place, and --with needs one")
    columns = coords + [value] * (values is None) + others
    table, covariates = with_covariates(source, columns, classes, rasters, options)
    if values is None:
        values = table[value].copy()
        values.attrs = source.attrs(value)
    if values.dtype.kind == "M":
        raise ValueError(f"column {value!r} holds dates; --value needs numbers")
    if others:
        values = table[[value, *others]]
        values.attrs = {
            UNITS: {n: source.attrs(n)["units"] for n in values if "units" in source.attrs(n)}
        }
    sources = [coordinates_of(own) for own in (grid, *rasters.values()) if own is not None]
    if sources and options.crs is None:  # coordinates that lie on a raster in degrees are degrees
        options.crs = lent_degrees(read_places(table[coords], "the observations")[0], sources)
    points, read = checked(table[coords], values, covariates or None, options)
    return Measurements(points, values, covariates or None, read, grid, rasters)


def checked(
    points: pd.DataFrame, values: Any, covariates: Any, options: Namespace
) -> tuple[pd.DataFrame, Observations]:
    """The points to fit, and what ``fit`` will read. It is left to tell of what it changes."""
    settings = Settings(crs=options.crs, geographic=options.geographic)
    read = settings.read(points, values, covariates, Notes(silent=True), by_name=True)
    if isinstance(values, pd.DataFrame):  # the result is of the first column alone
        variables_of(read)
        read = dataclasses.replace(read, labels=dataclasses.replace(read.labels, fields=None))
    if [at for at, _ in read.labels.frame.given[:2]] == [1, 0]:
        # The flags that go by position count longitude first, as the kernel does.
        return checked(
            points.iloc[:, [1, 0, *range(2, points.shape[1])]], values, covariates, options
        )
    return points, read


def model_keywords(options: Namespace) -> dict[str, Any]:
    """The flags that are keywords of `Kriging`."""
    names = (field.name for field in dataclasses.fields(Settings))
    return {name: getattr(options, name) for name in names if name in options}


def fit_model(data: Measurements, options: Namespace) -> KrigingModel:
    """The model that the flags describe, fitted."""
    if data.helped:
        from gpdask.cli.helped import Helped

        return Helped.of(model_keywords(options), data.points, data.values, data.covariates)
    model = KrigingModel(**model_keywords(options))
    model._by_name = True
    return model.fit(data.points, data.values, data.covariates)
