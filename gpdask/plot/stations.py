"""The observations' places in the coordinates of a map."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from gpdask.frame.conversion import convert
from gpdask.frame.labelled import Labelled, as_dataset, by_name
from gpdask.frame.matching import alike, pick
from gpdask.frame.settling import read_places
from gpdask.frame.systems import known, stated_system
from gpdask.frame.values import as_dates


def on_map(X: Any, data: xr.Dataset, axes: list[str]) -> list[np.ndarray] | None:
    """A column of ``X`` for each of the map's ``axes`` that it has."""
    if X is None:
        return None
    ours, points = read_places(X, "X", geographic=False)
    if ours.system is None:
        ours = ours.in_system(known(data.attrs.get("observations_crs")))
    source = Labelled(
        {n: data[n] for n in axes if data[n].dtype.kind in "fiumM"}, stated_system(data)
    )
    theirs = source.read(source.axes(), "the map")[0]
    found = pick(theirs, Labelled(by_name(as_dataset(ours, points)) or {}, ours.system), "X")
    columns = [ours.names.index(own.name) for own in found.values()]
    columns = columns if len(found) == len(axes) else list(range(len(ours.axes)))[: len(axes)]
    places, theirs = (
        list(points.T[columns]),
        theirs.take(range(min(len(columns), len(theirs.axes)))),
    )
    with suppress(ValueError):  # stations that do not fit the map fall outside the picture
        if len(columns) == len(theirs.axes):
            places = convert(*alike(ours.take(columns), theirs), ("X", "the map"), False)(places)
    return [as_dates(own) if ours.axes[at].dated else own for at, own in zip(columns, places)]
