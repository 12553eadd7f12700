"""The names and units that came with the data and go back onto the results."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from gpdask.frame.axes import Axis, with_paired_roles
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import UNITS
from gpdask.frame.missing import ENCODING_ATTRS
from gpdask.frame.systems import DEGREES
from gpdask.inputs.covariates import Levels

#: These tell where the measurements were, which a map need not share.
_PLACING = ("crs", UNITS, "grid_mapping", "coordinates", "transform", "res")


@dataclass(frozen=True)
class Labels:
    """The names, units and classes of the coordinates, the values and the covariates."""

    frame: Frame
    name: str | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    #: The coordinate that runs over many fields, or None for a single field.
    fields: xr.DataArray | None = None
    covariates: tuple[str, ...] | None = None
    #: An entry for each covariate, whether or not it has a name.
    levels: tuple[Levels, ...] = ()

    def to_plain(self) -> dict[str, Any]:
        """As plain values and arrays, for saving."""
        coord = self.fields
        fields = (
            None
            if coord is None
            else {"data": coord.values, "dims": coord.dims, "attrs": coord.attrs}
        )
        return {**vars(self), "frame": self.frame.to_plain(), "fields": fields}

    @classmethod
    def from_plain(
        cls, record: dict[str, Any], points: np.ndarray, geographic: bool = False, drift: int = 0
    ) -> "Labels":
        """The inverse of `to_plain`. A record with no frame gets one from the other arguments."""
        fields = record["fields"] and xr.DataArray(**record["fields"])
        if "frame" in record:
            return cls(**{**record, "frame": Frame.from_plain(record["frame"]), "fields": fields})
        axes = [Axis.named(name, record["axis_attrs"].get(name)) for name in record["axes"]]
        axes = [
            axis.refined_by(np.empty(0, "M8[s]") if axis.name in record["dates"] else np.empty(0))
            for axis in with_paired_roles(axes)
        ]
        frame = Frame(tuple(axes), record["named"]).around(points.T).in_system(None)
        if geographic:
            frame = frame.with_plane((0, 1)).replace(system=DEGREES, geographic=True)
        names = record["name"], record["attrs"], fields, record["covariates"]
        return cls(frame.around(points.T), *names, (None,) * drift)

    @property
    def drift(self) -> tuple[Any, ...]:
        """The name or else the position of each covariate."""
        return self.covariates or tuple(range(len(self.levels)))

    @property
    def terms(self) -> list[str]:
        """A name for each column that the covariates add to the trend."""
        return [
            f"{name}" if level is None else f"{name} = {level}".removesuffix(".0")
            for name, levels in zip(self.drift, self.levels)
            for level in ((None,) if levels is None else levels[1:])
        ]

    @property
    def value_attrs(self) -> dict[str, Any]:
        """The attributes that the measurements pass on to a map of the same quantity."""
        attrs = {
            key: value
            for key, value in self.attrs.items()
            if key not in (*ENCODING_ATTRS, *_PLACING)
        }
        return {"long_name": self.name, **attrs} if self.name else attrs

    @property
    def variance_attrs(self) -> dict[str, Any]:
        """The attributes of a map of its variance."""
        return variance_attrs(self.attrs, self.name)


def variance_attrs(attrs: Mapping[Any, Any], name: Any) -> dict[str, Any]:
    """The attributes of the variance of a quantity with that ``name`` and those ``attrs``."""
    described = {"long_name": f"variance of {attrs.get('long_name', name or 'the field')}"}
    if (unit := attrs.get("units")) is not None:
        described["units"] = f"{unit}^2" if str(unit).isalpha() else f"({unit})^2"
    return described
