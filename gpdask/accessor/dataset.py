"""The accessor of a Dataset."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from gpdask.accessor.array import GpdaskAccessor
from gpdask.inputs.arrays import spatial_axes
from gpdask.inputs.variables import name_on_maps
from gpdask.notices import warn


class DatasetAccessor:
    """Does what `GpdaskAccessor` does, to each variable that lies on the axes of space.

    ``covariates`` and ``mask`` may name variables, and ``background`` may too, or be a Dataset with
    one for each. Those are not kriged themselves, and nor are flags.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    def _resolved(self, given: Any, used: set[Any]) -> Any:
        """``given`` with the variables that it names, which are added to ``used``."""
        if isinstance(given, list | tuple) and given and all(isinstance(n, str) for n in given):
            return [self._resolved(name, used) for name in given]
        if isinstance(given, str) and given in self._data.data_vars:
            used.add(given)
            return self._data[given]
        return given

    def _each(self, keywords: dict[str, Any]) -> dict[Any, dict[str, Any]]:
        """The keywords for each variable that is kriged."""
        data, used = self._data, set[Any]()
        for role in ("background", "covariates", "mask"):
            keywords[role] = self._resolved(keywords.get(role), used)
        numeric = {
            n: v for n, v in data.items() if v.dtype.kind in "fiu" and v.ndim and n not in used
        }
        if not numeric:
            raise ValueError(f"there is no variable with numbers to krige among {list(data)}")
        widest = max(numeric.values(), key=lambda variable: variable.ndim)
        space = {
            d for name in spatial_axes(widest, keywords.get("coords")) for d in widest[name].dims
        }
        names = [name for name, variable in numeric.items() if space <= set(variable.dims)]
        for name in [name for name in names if "flag_values" in data[name].attrs]:
            warn(f"{name!r} holds classes, which have no average, so it is not kriged")
            names.remove(name)
        background = keywords["background"]
        if isinstance(background, Mapping):
            if not set(background) & set(names):
                raise ValueError(f"the background has {list(background)}, but none of {names}")
            return {name: keywords | {"background": background.get(name)} for name in names}
        if background is not None and len(names) > 1:
            raise ValueError(
                f"one background cannot serve all of {names}; give a Dataset with those names, "
                "or choose one variable"
            )
        return dict.fromkeys(names, keywords)

    def fill_gaps(
        self, kernel: Any = None, *, return_variance: bool = False, **keywords: Any
    ) -> Any:
        """`GpdaskAccessor.fill_gaps` of each variable. Others are kept as they are.

        Returns
        -------
        filled : xarray.Dataset
        variance : xarray.Dataset, if asked for
            Under the names of the variables that were filled.
        """
        filled, variances = self._data.copy(), {}
        for name, given in self._each(keywords).items():
            accessor = GpdaskAccessor(self._data[name])
            found = accessor.fill_gaps(kernel, return_variance=return_variance, **given)
            filled[name], variances[name] = found if return_variance else (found, None)
        return (filled, xr.Dataset(variances)) if return_variance else filled

    def krige(self, grid: Any = None, kernel: Any = None, **keywords: Any) -> xr.Dataset:
        """`GpdaskAccessor.krige` of each variable.

        Returns
        -------
        xarray.Dataset
            ``NAME_prediction`` and ``NAME_variance``. The first has its model's attributes, which
            start with ``gpdask_``.
        """
        variables: dict[str, xr.DataArray] = {}
        for name, given in self._each(keywords).items():
            field = GpdaskAccessor(self._data[name]).krige(grid, kernel, **given)
            field["prediction"].attrs |= {f"gpdask_{k}": v for k, v in field.attrs.items()}
            variables |= {f"{name_on_maps(name)}_{k}": layer for k, layer in field.items()}
            shared = {key: field.attrs[key] for key in ("source", "geographic")}
        if not variables:
            raise ValueError("every variable holds classes; use IndicatorKriging for those")
        return xr.Dataset(variables, attrs=shared)
