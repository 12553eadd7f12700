"""``--at``: a table of targets, and the results beside it."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.cli.measurements import (
    Measurements,
    check_observations,
    open_table,
    read_with_covariates,
)
from gpdask.estimators.kriging.model import KrigingModel
from gpdask.frame.conversion import find_conversion
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import Labelled
from gpdask.frame.mappings import grid_mapping
from gpdask.frame.matching import Match, infer_geographic_system, match_axes
from gpdask.frame.names import axis_role
from gpdask.frame.systems import ReferenceSystem
from gpdask.inputs.covariates import at_points
from gpdask.inputs.targets import locate_targets, read_targets
from gpdask.io.outputs import TIFF_FORMATS, check_map
from gpdask.io.tables import Table
from gpdask.notices import warn
from gpdask.posterior import points

_WHAT = "the targets"


class TargetPoints(NamedTuple):
    """The rows of ``--at``."""

    frame: Frame
    #: The coordinates of the result.
    coords: dict[str, Any]
    #: Which rows have all that a prediction needs, and those as `read_targets` gives them.
    complete: np.ndarray
    table: np.ndarray


def _columns(source: Table, frame: Frame, asked: list[str]) -> list[str]:
    """The columns for the model's axes. A geometry that can be converted outranks attributes."""
    geometry, names = source.source.coordinates, source.names
    if geometry and source.source.system and frame.system:
        names = [*geometry, *(name for name in names if axis_role(name) not in ("x", "y"))]
    elif all(map(source.has, asked)):
        return asked
    header = {name: xr.Variable("row", [], source.source.attrs.get(name)) for name in names if name}
    matched = match_axes(frame, Labelled(header, source.source.system), _WHAT)
    return [axis.name for axis in matched.values()] if len(matched) == len(asked) else asked


def _name_columns(source: Table, asked: list[str], options: Namespace) -> None:
    """Choose the coordinates among targets that have no header, where ``--coords`` has numbers."""
    words, width = options.coords or [], len(source.names)
    if any(source.source.names) or not words or not all(map(str.isdecimal, words)):
        return
    wide = width > len(asked) and max(map(int, words)) <= width
    chosen = words if wide else [str(at + 1) for at in range(min(len(asked), width))]
    if width > len(asked) and not options.at.same_as(options.file):
        warn(
            f"{options.at} has no header, so its columns {', '.join(chosen)} are taken for the "
            "coordinates; give it a header if they are others"
        )
    source.name_axes(chosen, ())


def _coordinates(table: pd.DataFrame, match: Match, frame: Frame, options: Namespace) -> Any:
    """The result's coordinates: the targets as given, under the data's names if they agree."""
    target_frame, conversion = match.frame, match.conversion
    same = not (conversion.projection or any(conversion.shift)) and set(conversion.scale) == {1}
    coords = {}
    for data_axis, axis in zip(frame.axes, target_frame.axes):
        name = data_axis.name if same and data_axis.angular == axis.angular else axis.name
        units = {"units": axis.unit.name} if axis.unit and not axis.dated else {}
        coords[name] = xr.Variable("point", table[axis.name].to_numpy(), units)
    system, unit = target_frame.system, target_frame.axes[(target_frame.plane or [0])[0]].unit
    if (
        options.to_crs
        and system
        and system.needs_conversion(wanted := ReferenceSystem.of(options.to_crs))
    ):
        other, given = target_frame.moved_to(wanted), list(coords)
        moved = find_conversion(target_frame, other, (_WHAT, "the map"), False)(
            [coords[n].values for n in given]
        )
        plane = {
            other.names[at]: xr.Variable("point", moved[at]) for at in target_frame.plane or ()
        }
        rest = {n: coords[n] for at, n in enumerate(given) if at not in (target_frame.plane or ())}
        coords, system, unit = plane | rest, wanted, None
    return coords | (
        {"spatial_ref": grid_mapping(system, unit)} if system and not system.assumed else {}
    )


def read_target_points(
    measurements: Measurements, options: Namespace
) -> tuple[Measurements, TargetPoints]:
    """Read and check the targets. They may show that the measurements are in degrees."""
    if options.mask or options.output.suffix.lower() in TIFF_FORMATS:
        raise ValueError("--mask and GeoTIFF need a grid; use --spacing or --grid in place of --at")
    asked, labels = list(measurements.points), measurements.observations.labels
    source = open_table(options.at, asked, options, keep_axis_names=True)
    _name_columns(source, asked, options)
    classes = [
        name for name, levels in zip(options.covariates, labels.levels) if levels is not None
    ]
    table, given = read_with_covariates(
        source, _columns(source, measurements.frame, asked), classes, measurements.rasters, options
    )
    if not (complete := table.notna().all(axis=1).to_numpy(copy=True)).any():
        raise ValueError(f"no row of {options.at} has all of {list(table)}")
    labelled = Labelled.of(table, _WHAT)
    assert labelled is not None
    if lent := infer_geographic_system(measurements.frame, [labelled]):
        options.crs = lent
        ordered, observations = check_observations(
            measurements.points, measurements.values, measurements.covariates, options
        )
        measurements = measurements._replace(points=ordered, observations=observations)
    if options.to_crs and labelled.read(labelled.axes(), _WHAT)[0].system is None:
        if measurements.frame.system is None:
            raise ValueError("--to-crs needs the system that the observations are in; pass --crs")
        table.attrs["crs"] = ReferenceSystem.of(options.to_crs)
    match = locate_targets(measurements.frame, table[complete])
    drift = pd.DataFrame(index=table.index[complete])
    for name, covariate in given.items():
        covariate = covariate[complete] if isinstance(covariate, pd.Series) else covariate
        drift[name] = at_points(covariate, name, match.frame, np.column_stack(match.places), _WHAT)
    complete[complete] = known = drift.notna().all(axis=1).to_numpy()
    if not complete.all():
        warn(
            f"{(~complete).sum()} of {len(complete)} targets have missing values, so no prediction"
        )
    rows = read_targets(
        measurements.observations.labels, table[complete], drift[known] if given else None
    )
    targets = TargetPoints(
        match.frame, _coordinates(table, match, measurements.frame, options), complete, rows
    )
    blank = {"prediction": ("point", np.zeros(len(complete)))}
    check_map(
        xr.Dataset(blank, targets.coords, {"geographic": measurements.frame.geographic}),
        options.output,
    )
    return measurements, targets


def predict_points(model: KrigingModel, targets: TargetPoints) -> xr.Dataset:
    """One row per target, in the file's order. Incomplete rows get NaN."""
    posterior = model._posterior
    labels, statistics = posterior.data.labels, [posterior.mean(), posterior.variance()]
    both = np.full((2, len(targets.complete), len(posterior.level)), np.nan)
    both[:, targets.complete] = points.evaluate(posterior, targets.table, statistics, None)
    fields = {} if labels.fields is None else {labels.fields.dims[0]: labels.fields.variable}
    mean, variance = both if fields else both[..., 0]
    return xr.Dataset(
        {
            "prediction": (("point", *fields), mean, labels.value_attrs),
            "variance": (("point", *fields), variance, labels.variance_attrs),
        },
        {**targets.coords, **fields},
        model._attrs(),
    )
