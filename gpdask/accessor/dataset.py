"""The accessor of a Dataset."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpdask.accessor.array import GpdaskAccessor
from gpdask.frame.classes import has_legend
from gpdask.inputs.arrays import spatial_axes
from gpdask.inputs.features import by_observation, is_ragged, with_own_coordinates
from gpdask.inputs.variables import name_on_maps
from gpdask.notices import warn


class DatasetAccessor:
    """Does what `GpdaskAccessor` does, to each variable that lies on the axes of space.

    ``covariates`` and ``mask`` may name variables, and ``background`` may too, or be a Dataset with
    one for each. Those are not kriged themselves, and classes are only filled. CF's ragged arrays
    are read by their counts or indexes.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self._given, self._data, self._used = data, data, dict[Any, Any]()
        if is_ragged(data):
            self._data, self._used = by_observation(data)
            self._data = with_own_coordinates(self._data)

    def _in_place(self, found: xr.DataArray, name: Any, rest: Any) -> xr.DataArray:
        """A result in all the rows of the variable ``name``, with ``rest`` in the spare ones."""
        if not self._used:
            return found
        stored = self._given[name]
        values = np.array(np.broadcast_to(rest, stored.shape), found.dtype)
        values[np.ix_(*(self._used.get(d, range(n)) for d, n in stored.sizes.items()))] = found
        return xr.DataArray(values, stored.coords, stored.dims, found.name, found.attrs)

    def _resolved(self, given: Any, used: set[Any]) -> Any:
        """``given`` with the variables that it names, which are added to ``used``."""
        if isinstance(given, list | tuple) and given and all(isinstance(n, str) for n in given):
            return [self._resolved(name, used) for name in given]
        if isinstance(given, str) and given in self._data.data_vars:
            used.add(given)
            return self._data[given]
        return given

    def _is_flag(self, name: Any) -> bool:
        """Whether it tells the quality of another variable."""
        standard = str(self._data[name].attrs.get("standard_name"))
        others = (str(v.attrs.get("ancillary_variables")).split() for v in self._data.values())
        named = re.search(r"(?i)flag|quality|(^|_)q[ac]($|_)|status", f"{name} {standard}")
        return bool(named) or any(name in listed for listed in others)

    def _each(self, keywords: dict[str, Any], filling: bool) -> dict[Any, dict[str, Any]]:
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
        names = [name for name in names if self._given[name].dims == data[name].dims]
        classes = [name for name in names if has_legend(data[name])]
        for name in classes if not filling else [n for n in classes if self._is_flag(n)]:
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
        filled, variances = self._given.copy(), {}
        for name, given in self._each(keywords, True).items():
            accessor = GpdaskAccessor(self._data[name])
            found = accessor.fill_gaps(kernel, return_variance=return_variance, **given)
            values, variance = found if return_variance else (found, None)
            filled[name] = self._in_place(values, name, self._given[name])
            if variance is not None:
                variances[name] = self._in_place(variance, name, np.nan)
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
        for name, given in self._each(keywords, False).items():
            field = GpdaskAccessor(self._data[name]).krige(grid, kernel, **given)
            field["prediction"].attrs |= {f"gpdask_{k}": v for k, v in field.attrs.items()}
            variables |= {f"{name_on_maps(name)}_{k}": layer for k, layer in field.items()}
            shared = {key: field.attrs[key] for key in ("source", "geographic")}
        if not variables:
            raise ValueError("every variable holds classes; use IndicatorKriging for those")
        return xr.Dataset(variables, attrs=shared)
