"""``DataArray.gpdask``: kriging that keeps coordinates and attributes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpdask.inputs.columns import axis_role, is_angle
from gpdask.kriging.estimator import Kriging


class GpdaskAccessor:
    """Kriges a raster with holes, or values at stations.

    The axes of space are the coordinates with the usual names (x, y, z, lon, lat, easting and so
    on) unless ``coords`` names them. Every other dimension, such as time, runs over separate
    fields that share one kernel. Longitude and latitude turn on ``geographic``.
    """

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    def _axes(self, coords: Sequence[str] | None) -> list[str]:
        array = self._array
        if coords is not None:
            names = [coords] if isinstance(coords, str) else list(coords)
            if unknown := [name for name in names if name not in (*array.coords, *array.dims)]:
                raise ValueError(
                    f"the array has no coordinate {unknown[0]!r}; it has {list(array.coords)}"
                )
            return names
        names = []
        for role in range(3):
            found = [
                str(n)
                for n in {*array.dims, *array.coords}
                if axis_role(n) == role and array[n].ndim
            ]
            if len(found) > 1:  # a projected grid often carries its longitudes too
                found = [name for name in found if name in array.indexes]
            # A station's height is more often a remark than a third axis.
            if len(found) == 1 and (role < 2 or found[0] in (*array.dims, "z")):
                names += found
        names = names or [str(dim) for dim in array.dims if dim != "time" or array.ndim == 1]
        # Counting along a dimension is a fair guess only when nothing else could be meant.
        unused = [
            c
            for c in array.coords.values()
            if c.name not in array.dims and set(c.dims) & set(names)
        ]
        if not names or (unused and not set(names) <= set(array.coords)):
            raise ValueError(
                f"cannot tell the axes of space; pass coords= with some of {list(array.coords)}"
            )
        return names

    def _fit(
        self, coords: Sequence[str] | None, keywords: dict[str, Any]
    ) -> tuple[Kriging, xr.DataArray, xr.Dataset, np.ndarray]:
        """The model; the array on (*space, *others); its places; its (places, fields) values."""
        names = self._axes(coords)
        spatial = [
            d for d in self._array.dims if any(d in self._array[name].dims for name in names)
        ]
        array = self._array.transpose(*spatial, ...)
        sizes = {dim: array.sizes[dim] for dim in spatial}
        places = xr.Dataset(
            {
                n: ("_place", array[n].variable.set_dims(sizes).values.ravel(), array[n].attrs)
                for n in names
            }
        )
        values = np.asarray(array, dtype=float).reshape(places.sizes["_place"], -1)
        seen = ~np.isnan(values).all(axis=1)
        keywords = {"geographic": len(names) > 1 and all(map(is_angle, names[:2])), **keywords}
        if np.size(keywords.get("noise", 0)) == len(seen) > 1:
            keywords["noise"] = np.ravel(keywords["noise"])[seen]
        y = xr.DataArray(
            values[seen], dims=("_place", "_field"), name=array.name, attrs=array.attrs
        )
        return Kriging(**keywords).fit(places.isel(_place=seen), y), array, places, values

    def fill_gaps(
        self, kernel: Any = None, *, coords: Sequence[str] | None = None, **keywords: Any
    ) -> xr.DataArray:
        """Replace each NaN by its kriged value, and leave the rest as it is.

        Parameters
        ----------
        kernel, **keywords
            As for `Kriging`.
        coords : list of str, optional
            The coordinates that are the axes of space.

        Returns
        -------
        xarray.DataArray
            In memory. Attributes that start with ``gpdask_`` record the model.
        """
        if not self._array.isnull().any():
            return self._array.copy()
        model, array, places, values = self._fit(coords, {"kernel": kernel, **keywords})
        holes = np.isnan(values).any(axis=1)
        filled = values.copy()
        filled[holes] = np.where(
            np.isnan(values[holes]), model.predict(places.isel(_place=holes)), values[holes]
        )
        result = array.copy(data=filled.reshape(array.shape).astype(array.dtype))
        record = {f"gpdask_{name}": value for name, value in model._attrs().items()}
        return result.transpose(*self._array.dims).assign_attrs(record)

    def krige(
        self,
        grid: Any = None,
        kernel: Any = None,
        *,
        spacing: Any = None,
        mask: Any = None,
        coords: Sequence[str] | None = None,
        **keywords: Any,
    ) -> xr.Dataset:
        """Krige onto another grid.

        Parameters
        ----------
        grid, spacing, mask
            As for `Kriging.predict_grid`.
        kernel, **keywords
            As for `Kriging`.
        coords : list of str, optional
            The coordinates that are the axes of space.

        Returns
        -------
        xarray.Dataset
            Lazy ``prediction`` and ``variance``, on the array's other dimensions and the grid.
        """
        model, array, places, _ = self._fit(coords, {"kernel": kernel, **keywords})
        field = model.predict_grid(grid, spacing=spacing, mask=mask)
        others = [d for d in array.dims if not any(d in array[name].dims for name in places)]
        shape = [array.sizes[dim] for dim in others]
        variables = {
            name: ((*others, *v.dims[1:]), v.data.reshape(*shape, *v.shape[1:]), v.attrs)
            for name, v in field.items()
        }
        kept = {name: c.variable for name, c in array.coords.items() if set(c.dims) <= set(others)}
        return xr.Dataset(variables, {**kept, **field.drop_vars("_field").coords}, field.attrs)
