"""``--at``: a table of targets, and the results beside it."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.cli.measurements import Measurements, checked, open_table, with_covariates
from gpdask.estimators.kriging.model import KrigingModel
from gpdask.frame.conversion import convert
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import Labelled
from gpdask.frame.matching import Match, lent_degrees, pick
from gpdask.frame.names import axis_role
from gpdask.frame.systems import System, grid_mapping
from gpdask.inputs.covariates import at_points
from gpdask.inputs.targets import place, read_targets
from gpdask.io.outputs import TIFF_FORMATS, check_map
from gpdask.io.tables import Table
from gpdask.notices import warn
from gpdask.posterior import points

_WHAT = "the targets"


class Places(NamedTuple):
    """The rows of ``--at``."""

    frame: Frame
    #: The coordinates of the result.
    coords: dict[str, Any]
    #: Which rows have all that a prediction needs, and those as `read_targets` gives them.
    whole: np.ndarray
    table: np.ndarray


def _columns(source: Table, frame: Frame, asked: list[str]) -> list[str]:
    """The columns for the model's axes. A geometry that can be converted outranks attributes."""
    geometry, names = source.source.coordinates, source.names
    if geometry and source.source.system and frame.system:
        names = [*geometry, *(name for name in names if axis_role(name) not in ("x", "y"))]
    elif all(map(source.has, asked)):
        return asked
    header = {name: xr.Variable("row", [], source.source.attrs.get(name)) for name in names if name}
    found = pick(frame, Labelled(header, source.source.system), _WHAT)
    return [own.name for own in found.values()] if len(found) == len(asked) else asked


def _coordinates(table: pd.DataFrame, found: Match, frame: Frame, options: Namespace) -> Any:
    """The targets as they were given, under the data's names if they mean the same."""
    theirs, conversion = found.frame, found.conversion
    same = not (conversion.projection or any(conversion.shift)) and set(conversion.scale) == {1}
    coords = {}
    for ours, own in zip(frame.axes, theirs.axes):
        name = ours.name if same and ours.angular == own.angular else own.name
        units = {"units": own.unit.name} if own.unit and not own.dated else {}
        coords[name] = xr.Variable("point", table[own.name].to_numpy(), units)
    system = theirs.system
    if options.to_crs and system and not system.agrees(wanted := System.of(options.to_crs)):
        other, given = theirs.moved_to(wanted), list(coords)
        moved = convert(theirs, other, (_WHAT, "the map"), False)([coords[n].values for n in given])
        plane = {other.names[at]: xr.Variable("point", moved[at]) for at in theirs.plane or ()}
        rest = {n: coords[n] for at, n in enumerate(given) if at not in (theirs.plane or ())}
        coords, system = plane | rest, wanted
    return coords | ({"spatial_ref": grid_mapping(system)} if system and not system.assumed else {})


def read_places(data: Measurements, options: Namespace) -> tuple[Measurements, Places]:
    """Read and check the targets. They may show that the measurements are in degrees."""
    if options.mask or options.output.suffix.lower() in TIFF_FORMATS:
        raise ValueError("--mask and GeoTIFF need a grid; use --spacing or --grid in place of --at")
    asked, labels = list(data.points), data.read.labels
    source = open_table(options.at, asked, options, as_found=True)
    classes = [name for name, own in zip(options.covariates, labels.levels) if own is not None]
    table, given = with_covariates(
        source, _columns(source, data.frame, asked), classes, data.rasters, options
    )
    if not (whole := table.notna().all(axis=1).to_numpy(copy=True)).any():
        raise ValueError(f"no row of {options.at} has all of {list(table)}")
    labelled = Labelled.of(table, _WHAT)
    assert labelled is not None
    if lent := lent_degrees(data.frame, [labelled]):
        options.crs = lent
        ordered, read = checked(data.points, data.values, data.covariates, options)
        data = data._replace(points=ordered, read=read)
    if options.to_crs and labelled.read(labelled.axes(), _WHAT)[0].system is None:
        if data.frame.system is None:
            raise ValueError("--to-crs needs the system that the observations are in; pass --crs")
        table.attrs["crs"] = System.of(options.to_crs)
    found = place(data.frame, table[whole])
    drift = pd.DataFrame(index=table.index[whole])
    for name, own in given.items():
        own = own[whole] if isinstance(own, pd.Series) else own
        drift[name] = at_points(own, name, found.frame, np.column_stack(found.places), _WHAT)
    whole[whole] = known = drift.notna().all(axis=1).to_numpy()
    if not whole.all():
        warn(f"{(~whole).sum()} of {len(whole)} targets have missing values, so no prediction")
    rows = read_targets(data.read.labels, table[whole], drift[known] if given else None)
    places = Places(found.frame, _coordinates(table, found, data.frame, options), whole, rows)
    blank = {"prediction": ("point", np.zeros(len(whole)))}
    check_map(
        xr.Dataset(blank, places.coords, {"geographic": data.frame.geographic}), options.output
    )
    return data, places


def predict(model: KrigingModel, places: Places) -> xr.Dataset:
    """One row per target, in the file's order. Incomplete rows get NaN."""
    posterior = model._posterior
    labels, statistics = posterior.data.labels, [posterior.mean(), posterior.variance()]
    both = np.full((2, len(places.whole), len(posterior.level)), np.nan)
    both[:, places.whole] = points.evaluate(posterior, places.table, statistics, None)
    fields = {} if labels.fields is None else {labels.fields.dims[0]: labels.fields.variable}
    mean, variance = both if fields else both[..., 0]
    return xr.Dataset(
        {
            "prediction": (("point", *fields), mean, labels.value_attrs),
            "variance": (("point", *fields), variance, labels.variance_attrs),
        },
        {**places.coords, **fields},
        model._attrs(),
    )
