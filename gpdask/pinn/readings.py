"""Readings matched to a domain, as values of the network's ``u``."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.axes import Axis
from gpdask.frame.names import match_names
from gpdask.inputs.labels import Labels
from gpdask.inputs.observations import Observations, read_observations
from gpdask.notices import Notes
from gpdask.pinn.domain import Domain
from gpdask.pinn.regions import Box


def in_domain(data: Observations, domain: Domain) -> tuple[np.ndarray, Labels]:
    """The readings' places and labels, in the order and with the names of the domain's axes."""
    frame = data.labels.frame
    names = match_names(domain.axes, frame.names) if frame.named else frame.names
    if names is None or not len(names) == len(domain.axes) == len(frame.axes):
        raise ValueError(
            f"the domain has the axes {list(domain.axes)}, but X has {list(frame.names)}; "
            "give both the same"
        )
    order = [frame.names.index(name) for name in names]
    points, frame = data.points[:, order], frame.take(order)
    if len(outside := np.flatnonzero(~domain.contains(points))):
        raise ValueError(
            f"{len(outside)} reading(s) lie outside the domain {domain.box}, such as row "
            f"{data.index[outside[0]]} at {tuple(points[outside[0]].tolist())}; enlarge the "
            "domain, or drop them"
        )
    axes = tuple(
        dataclasses.replace(axis, name=name) if frame.named or axis.dated else Axis.named(name)
        for axis, name in zip(frame.axes, domain.axes)
    )
    frame = frame.replace(axes=axes, named=frame.named or domain.box.axes is not None)
    return points, dataclasses.replace(data.labels, frame=frame)


def check_positive(data: Observations, why: str) -> None:
    """Refuse readings that have no logarithm."""
    if len(bad := np.flatnonzero((data.values <= 0).any(axis=1))):
        raise ValueError(
            f"{why}, which needs positive readings, but {len(bad)} are not, such as row "
            f"{data.index[bad[0]]} ({np.nanmin(data.values[bad[0]]):g}); drop them, or put the "
            "detection limit in their place"
        )


def with_fields(labels: Labels, fields: Sequence[str]) -> Labels:
    """Return ``labels`` with a coordinate ``field`` if there are several fields."""
    coordinate = xr.DataArray(list(fields), dims="field") if len(fields) > 1 else None
    return dataclasses.replace(labels, fields=coordinate)


def _by_field(data: Observations, fields: Sequence[str]) -> np.ndarray:
    """The values with a column for each field, by name where they have names."""
    given, count = data.labels.fields, data.values.shape[1]
    names = [data.labels.name] if given is None else given.values.tolist()
    if len(fields) == 1:
        if count != 1:
            raise ValueError(
                f"the equation has one field, but y has {count} columns; several need a System"
            )
        return data.values
    if len(set(names)) == count and set(names) <= set(fields):
        return np.asarray(pd.DataFrame(data.values, columns=names).reindex(columns=fields))
    if count != len(fields) or any(isinstance(name, str) for name in names):
        raise ValueError(
            f"the fields are {list(fields)}, but y has the columns {names}; name them alike, or "
            "give an array with a column for each, and NaN where it was not measured"
        )
    return data.values


def read_readings(
    X: Any,
    y: Any,
    domain: Box | Domain | None,
    log: bool,
    notes: Notes,
    crs: Any = None,
    fields: Sequence[str] = ("u",),
) -> tuple[np.ndarray, Domain | None, Labels]:
    """A table of the coordinates followed by ``u``, the domain with its axes, and the labels."""
    data = read_observations(X, y, notes, crs=crs, geographic=False)
    points, labels, values = data.points, data.labels, _by_field(data, fields)
    domain = Domain(domain, labels.frame.names) if isinstance(domain, Box) else domain
    if domain is not None:
        points, labels = in_domain(data, domain)
    if log:
        check_positive(data, "the physics is solved for the logarithm")
    if len(fields) > 1:
        labels = dataclasses.replace(labels, name=None, attrs={})
    return np.c_[points, np.log(values) if log else values], domain, with_fields(labels, fields)
