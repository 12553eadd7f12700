"""The observations' places in the coordinates of a map."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from gpdask.frame.conversion import find_conversion
from gpdask.frame.coordinates import read_places
from gpdask.frame.labelled import Labelled, as_dataset, named_columns
from gpdask.frame.mappings import stated_system
from gpdask.frame.matching import match_axes, with_common_plane
from gpdask.frame.systems import parse_system
from gpdask.frame.values import as_dates


def on_map(X: Any, data: xr.Dataset, axes: list[str]) -> list[np.ndarray] | None:
    """Convert ``X`` to the map's coordinates, with a column for each of ``axes`` that it has."""
    if X is None:
        return None
    station_frame, points = read_places(X, "X", geographic=False)
    if station_frame.system is None:
        station_frame = station_frame.in_system(parse_system(data.attrs.get("observations_crs")))
    source = Labelled(
        {n: data[n] for n in axes if data[n].dtype.kind in "fiumM"}, stated_system(data)
    )
    map_frame = source.read(source.axes(), "the map")[0]
    matched = match_axes(
        map_frame,
        Labelled(named_columns(as_dataset(station_frame, points)) or {}, station_frame.system),
        "X",
    )
    columns = [station_frame.names.index(axis.name) for axis in matched.values()]
    columns = (
        columns if len(matched) == len(axes) else list(range(len(station_frame.axes)))[: len(axes)]
    )
    places, map_frame = (
        list(points.T[columns]),
        map_frame.take(range(min(len(columns), len(map_frame.axes)))),
    )
    with suppress(ValueError):  # stations that do not fit the map fall outside the picture
        if len(columns) == len(map_frame.axes):
            places = find_conversion(
                *with_common_plane(station_frame.take(columns), map_frame), ("X", "the map"), False
            )(places)
    return [
        as_dates(column) if station_frame.axes[at].dated else column
        for at, column in zip(columns, places)
    ]
