"""The names and units that came with the data and go back onto the results."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from gpdask.frame.axes import Axis, with_hints
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import UNITS
from gpdask.frame.missing import STALE
from gpdask.frame.systems import DEGREES
from gpdask.inputs.covariates import Levels

#: These tell where the measurements were, which a map need not share.
_PLACING = ("crs", UNITS, "grid_mapping", "coordinates", "transform", "res")


@dataclass(frozen=True)
class Labels:
    """Of the coordinates, the values and the covariates."""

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
        own = self.fields
        fields = None if own is None else {"data": own.values, "dims": own.dims, "attrs": own.attrs}
        return {**vars(self), "frame": self.frame.to_plain(), "fields": fields}

    @classmethod
    def from_plain(
        cls, found: dict[str, Any], points: np.ndarray, geographic: bool = False, drift: int = 0
    ) -> "Labels":
        """The inverse of `to_plain`. A record with no frame gets one from the other arguments."""
        fields = found["fields"] and xr.DataArray(**found["fields"])
        if "frame" in found:
            return cls(**{**found, "frame": Frame.from_plain(found["frame"]), "fields": fields})
        axes = [Axis.named(name, found["axis_attrs"].get(name)) for name in found["axes"]]
        axes = [
            own.holding(np.empty(0, "M8[s]") if own.name in found["dates"] else np.empty(0))
            for own in with_hints(axes)
        ]
        frame = Frame(tuple(axes), found["named"]).around(points.T).in_system(None)
        if geographic:
            frame = frame.with_plane((0, 1)).replace(system=DEGREES, geographic=True)
        names = found["name"], found["attrs"], fields, found["covariates"]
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
        attrs = {key: own for key, own in self.attrs.items() if key not in (*STALE, *_PLACING)}
        return {"long_name": self.name, **attrs} if self.name else attrs

    @property
    def variance_attrs(self) -> dict[str, Any]:
        """The attributes of a map of its variance."""
        attrs = {"long_name": f"variance of {self.value_attrs.get('long_name', 'the field')}"}
        if (unit := self.attrs.get("units")) is not None:
            attrs["units"] = f"{unit}^2" if str(unit).isalpha() else f"({unit})^2"
        return attrs
