"""What decides whether an interrupted map may be resumed."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from gpdask.cli.measurements import Measurements
from gpdask.cli.results import input_specs
from gpdask.inputs.cells import Cells
from gpdask.io.folders import members
from gpdask.storage.location import Location

_SHAPING = """trend kernel noise optimize transform method neighbors tolerance duplicates precision
max_distance min_neighbors equation domain exclude boundary validate seed steps bfgs_steps
lbfgs_steps sampler shield variance_tolerance"""
#: These count only if they are given, so that a map begun before they existed can be resumed.
_LATER = """barriers azimuth mesh groups include_noise below above exposure likelihood period
sectors max_per_group point_class"""
_READING = """value coords secondary covariates categorical crs geographic na decimal dates encoding
layer spacing to_crs"""


def stamps(path: Location) -> list[Any]:
    """The size and version of each file of an input that may be too large to read for a digest."""
    if path.is_dir():
        return [(key, *stamp) for key, stamp in path.files().items()] or stamps(path / "zarr.json")
    return [(member.place.name, *member.place.stamp()) for member in members(path)]


def _flags(options: Namespace) -> dict[str, Any]:
    flags = {name: getattr(options, name, None) for name in _SHAPING.split()}
    for name in _LATER.split():
        if isinstance(given := getattr(options, name, None), Location):
            file, part = given.split_part()
            flags[name] = stamps(file), part
        elif given is not None and given is not False and given != "gaussian":
            flags[name] = given
    return flags


def fingerprint_of_files(options: Namespace) -> Any:
    """`fingerprint` before anything is read, when the files stand for their content."""
    specs = {role: spec.split_part() for role, spec in input_specs(options).items()}
    files = {role: (stamps(file), part) for role, (file, part) in specs.items()}
    reading = {name: str(getattr(options, name, None)) for name in _READING.split()}
    return files, options.mask == "hull", _flags(options) | reading


def fingerprint(options: Namespace, measurements: Measurements, targets: Any) -> Any:
    """All that a map follows from: what was read, and the flags that shape the result."""
    if measurements.read_lazily:
        return fingerprint_of_files(options)
    layers = []
    if isinstance(targets, Cells):
        frame, places = targets.grid.frame, targets.grid.places
        layers = [layer and layer.identity for layer in (targets.mask, *targets.rasters)]
    else:
        frame, places = targets.frame, [targets.table, targets.complete]
    observed = measurements.observations
    read: tuple[Any, ...] = observed.points, observed.values, observed.covariates
    read += tuple(
        pd.factorize(c)[0] if n == "groups" else c for n, c in measurements.columns.items()
    )
    frames = [
        (axes.names, str(axes.system), axes.geographic) for axes in (measurements.frame, frame)
    ]
    arrays = [None if array is None else np.ascontiguousarray(array) for array in (*read, *places)]
    return arrays, layers, frames, _flags(options)
