"""Users' words on a figure."""

from typing import Any

import xarray as xr


def literal(text: Any) -> str:
    """``text`` as it stands: Matplotlib would read what lies between dollar signs as TeX."""
    return str(text).replace("$", r"\$")


def label(array: xr.DataArray) -> str:
    """The name of a quantity, with its unit."""
    name = array.attrs.get("long_name", array.name)
    return literal(f"{name} ({array.attrs['units']})" if "units" in array.attrs else name)
