"""The input table of a command, read by the roles that the flags give its columns."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from gpdask.cli.qualifiers import qualifier_names, read_qualifiers
from gpdask.estimators import reading
from gpdask.estimators.settings import Settings
from gpdask.frame.coordinates import read_places
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import UNITS, as_dataset
from gpdask.frame.matching import infer_geographic_system
from gpdask.inputs.observations import Observations
from gpdask.inputs.rasters import coordinates_of
from gpdask.inputs.variables import variables_of
from gpdask.io.rasters import choose_raster, open_map, open_raster
from gpdask.io.tables import Table
from gpdask.notices import Notes, logger
from gpdask.storage.location import Location


class Measurements(NamedTuple):
    """The arguments of ``fit``, and the rasters that the flags name."""

    points: pd.DataFrame
    values: pd.Series | pd.DataFrame | xr.DataArray
    covariates: dict[str, Any] | None
    #: The three above, as ``fit`` will read them.
    observations: Observations
    #: The template of ``--grid``, and the covariates that have a raster. Each is opened once.
    grid: Any
    rasters: dict[str, xr.DataArray]
    #: Reads a large table lazily. The arguments above are then its first rows, with no covariates.
    read_lazily: Callable[[], tuple[Any, Any]] | None = None
    #: The further keywords of ``fit``: groups, limits and exposure.
    columns: Mapping[str, pd.Series] = {}

    def arguments(self) -> tuple[Any, Any, Any]:
        """``X``, ``y`` and the covariates. Call it on the cluster, whose workers may be needed."""
        if self.read_lazily is None:
            return self.points, self.values, self.covariates
        (table, covariates), values = self.read_lazily(), self.values
        y = table[list(values.columns) if self.has_secondary else values.name]
        y = y.map_partitions(
            _with_attrs, values.attrs, meta=values.iloc[:0], enforce_metadata=False
        )
        return table[list(self.points)], y, covariates or None

    @property
    def frame(self) -> Frame:
        """The axes, units and reference system of the points."""
        return self.observations.labels.frame

    @property
    def has_secondary(self) -> bool:
        """Whether the values are followed by the secondary variables of ``--with``."""
        return isinstance(self.values, pd.DataFrame)

    @property
    def stations(self) -> tuple[xr.Dataset, Any]:
        """The stations and their values, for a picture."""
        values = self.observations.values[:, :1] if self.has_secondary else self.observations.values
        return as_dataset(self.frame, self.observations.points), values.squeeze()


def _with_attrs(values: Any, attrs: dict[str, Any]) -> Any:
    (values := values.copy(deep=False)).attrs = attrs
    return values


def of_primary(observations: Observations) -> Observations:
    """Observations of several variables, labelled for a result that is of the first alone."""
    labels = dataclasses.replace(observations.labels, fields=None)
    return dataclasses.replace(observations, labels=labels)


def open_table(path: Location, wanted: Sequence[str], options: Namespace, **keywords: Any) -> Table:
    """A table, to be read as the flags say."""
    flags = {name: getattr(options, name) for name in ("encoding", "na", "decimal", "dates")}
    return Table(path, wanted, **flags, **keywords)


def _open_rasters(options: Namespace) -> tuple[Any, dict[str, xr.DataArray]]:
    """The template of ``--grid``, and the covariates that ``--raster`` gives or that file has."""
    grid, stored, rasters, given = None, xr.Dataset(), {}, dict(options.raster)
    if spec := getattr(options, "grid", None):
        path, variable = spec.split_part()
        stored = open_map(path)
        grid = choose_raster(stored, path, variable) if variable else stored
    for name in options.covariates:
        if name in given:
            rasters[name] = open_raster(given[name], name)
        elif name in stored:
            rasters[name] = choose_raster(stored, path, None, name)
    classed = {
        name: raster.assign_attrs(flag_values=())
        for name, raster in rasters.items()
        if name in options.categorical
    }
    return grid, rasters | classed


def read_with_covariates(
    source: Table,
    columns: list[str],
    classes: Sequence[str],
    rasters: Mapping[str, xr.DataArray],
    options: Namespace,
    lazy: bool = False,
) -> tuple[Any, dict[str, Any]]:
    """Read ``columns``, and each covariate as its column or else as its raster."""
    from_rasters = {name: raster for name, raster in rasters.items() if not source.has(name)}
    for name in from_rasters:
        logger.info("%s has no column %r, so it is taken from the raster", source.path, name)
    listed = [name for name in options.covariates if name not in from_rasters]
    table = (source.read_lazily if lazy else source.read)([*columns, *listed], classes, listed)
    marks = [name for name in table if name not in (*columns, *listed)]
    return table[columns + marks], {
        n: from_rasters[n] if n in from_rasters else table[n] for n in options.covariates
    }


def read_measurements(options: Namespace, lazy: bool = False) -> Measurements:
    """Read ``FILE``, and check it as ``fit`` will. With ``lazy``, only the start of a large one."""
    wanted = [options.value, *(options.coords or ())]
    parts = {name: getattr(options, name) for name in ("sheet", "layer", "point_class")}
    source = open_table(options.file, wanted, options, **parts)
    options.categorical = source.resolve(options.categorical)
    named = [*source.resolve(options.covariates), *options.categorical, *dict(options.raster)]
    options.covariates, (value,) = [*dict.fromkeys(named)], source.resolve([options.value])
    secondary = source.resolve(options.secondary)
    if len({value, *secondary}) <= len(secondary) or set(secondary) & set(options.covariates):
        raise ValueError("--with names a column twice, or one of --value or --covariates; drop it")
    qualifiers = qualifier_names(source, options)
    if qualifiers and secondary:
        raise ValueError(f"co-kriging takes no --{next(iter(qualifiers))}; drop that, or --with")
    grouped = list(dict.fromkeys(qualifiers.values()))
    source.censored = [value] * ("below" in options and not secondary)
    taken = [value, *secondary, *grouped, *filter(source.has, options.covariates)]
    coords = source.name_axes(source.resolve(options.coords or ()), taken)
    coords = source.own_coordinates(value, coords or source.coordinates(taken), bool(coords))
    if not options.coords:
        logger.info("taking %s as the coordinates", ", ".join(coords))
    values = source.fields(value, [*coords, *taken[1:]])
    grid, rasters = _open_rasters(options)
    classes = [
        *(name for flag, name in qualifiers.items() if flag != "exposure"),
        *options.categorical,
        *(n for n, raster in rasters.items() if "flag_values" in raster.attrs),
    ]
    if secondary and values is not None:
        raise ValueError(f"{value!r} has many values at each place, and --with needs one")
    columns = coords + [value] * (values is None) + secondary + grouped
    read, later = partial(read_with_covariates, source, columns, classes, rasters, options), None
    covariates: dict[str, Any] = {}
    if lazy and values is None and not grouped and source.is_large(columns):
        listed = [name for name in options.covariates if source.has(name) or name not in rasters]
        table = source.sample([*columns, *listed], classes, listed)
        if table.shape[1] == len(columns) + len(listed):  # or else it has limits
            logger.info("%s is large, so it is read in partitions", source.path)
            later = partial(read, lazy=True)
    if later is None:
        table, covariates = read()
    if values is None:
        values = table[value].copy()
        values.attrs = source.attrs(value)
    if values.dtype.kind == "M":
        raise ValueError(f"column {value!r} holds dates; --value needs numbers")
    if secondary:
        values = table[[value, *secondary]]
        values.attrs = {
            UNITS: {n: source.attrs(n)["units"] for n in values if "units" in source.attrs(n)}
        }
    raster_coords = [
        coordinates_of(raster) for raster in (grid, *rasters.values()) if raster is not None
    ]
    if (
        raster_coords and options.crs is None
    ):  # coordinates that lie on a raster in degrees are degrees
        options.crs = infer_geographic_system(
            read_places(table[coords], "the observations")[0], raster_coords
        )
    points, observations = check_observations(table[coords], values, covariates or None, options)
    given = read_qualifiers(table, qualifiers, value)
    return Measurements(
        points, values, covariates or None, observations, grid, rasters, later, given
    )


def check_observations(
    points: pd.DataFrame, values: Any, covariates: Any, options: Namespace
) -> tuple[pd.DataFrame, Observations]:
    """Read the arguments as ``fit`` will, so that faults show before any cluster starts.

    Returns the points, with longitude before latitude, and the observations. Notes are left for
    ``fit`` to tell.
    """
    settings = Settings(crs=options.crs, geographic=options.geographic)
    observations = reading.read(
        settings, points, values, covariates, Notes(silent=True), degrees_by_name=True
    )
    if isinstance(values, pd.DataFrame):
        variables_of(observations)
        observations = of_primary(observations)
    if [at for at, _ in observations.labels.frame.given[:2]] == [1, 0]:
        # The flags that go by position count longitude first, as the kernel does.
        return check_observations(
            points.iloc[:, [1, 0, *range(2, points.shape[1])]], values, covariates, options
        )
    return points, observations
