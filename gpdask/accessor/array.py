"""The accessor of a DataArray."""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from gpdask.accessor.one_fit import filled_at_once, fitted
from gpdask.accessor.routing import as_stack, request_for
from gpdask.frame.coordinates import read_places
from gpdask.frame.matching import infer_geographic_system
from gpdask.frame.missing import decoded
from gpdask.inputs.arrays import FlatArray
from gpdask.inputs.labels import variance_attrs
from gpdask.inputs.rasters import coordinates_of
from gpdask.runtime.scheduler import watching
from gpdask.stacks.fitting import is_given
from gpdask.stacks.results import StackResult

#: A map from memory with more fields and values than these is cut along time as well.
_FIELDS, _VALUES = 64, 1 << 24
_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def _with_system(flat: FlatArray, keywords: dict[str, Any], grid: Any) -> dict[str, Any]:
    """The keywords, with the system that longitudes and latitudes take from a ``grid``."""
    if keywords.get("crs") is not None or not isinstance(grid, xr.DataArray | xr.Dataset):
        return keywords
    frame = read_places(flat.places.isel(_place=flat.placed), "the array")[0]
    return keywords | {"crs": infer_geographic_system(frame, [coordinates_of(grid)])}


class GpdaskAccessor:
    """Kriges a raster with holes, or values at stations, or a stack of either in time.

    The axes of space are the coordinates with the usual names (x, y, z, lon, lat, easting and so
    on) unless ``coords`` names them. Longitude and latitude turn on ``geographic``.

    With no kernel, a stack in time takes the form that best fills gaps like its own: the slices
    alone, anomalies from each place's mean or cycles, EOF modes, help from the slices around, or a
    sum of those. Under a given kernel, and along any other dimension, slices are separate fields.
    """

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    @watching()
    def fill_gaps(
        self,
        kernel: Any = None,
        *,
        coords: Sequence[str] | None = None,
        mask: Any = None,
        background: Any = None,
        covariates: Any = None,
        return_variance: bool = False,
        **keywords: Any,
    ) -> Any:
        """Replace each NaN or nodata by its kriged value, and leave the rest as it is.

        Parameters
        ----------
        kernel, **keywords
            As for `Kriging`.
        coords : list of str, optional
            The coordinates that are the axes of space.
        mask : optional
            The gaps to fill, as for `Kriging.predict_grid`; it may change in time. Others stay NaN.
        background : DataArray, optional
            A first guess ``b`` in the readings' units, for all times or for each. The result is
            ``b + krige(readings - b)``, which is optimal interpolation.
        covariates : DataArray or name of a coordinate, or a list or mapping of those, optional
            External drift, fixed or changing in time.
        return_variance : bool
            Also return the variance. At a reading it is the given ``noise``, or 0.

        Returns
        -------
        filled : xarray.DataArray
            Lazy if the array is chunked. Attributes that start with ``gpdask_`` record the model.
        variance : xarray.DataArray, if asked for
        """
        array, values, keywords = self._array, decoded(self._array), {"kernel": kernel, **keywords}
        attrs = variance_attrs(values.attrs, array.name)
        whole = values.dtype.kind in "iub" or not (array.chunks or values.isnull().any())
        if not whole:
            flat = FlatArray.of(array, coords)
            request = as_stack(request_for(flat, keywords, background, covariates, mask))
            whole = request is None and not np.isnan(flat.values).any()
        name = array.name and f"{array.name}_variance"
        if whole:
            zeros = xr.DataArray(
                xr.zeros_like(array, float).data, array.coords, array.dims, name, attrs
            )
            return (array.copy(), zeros) if return_variance else array.copy()
        if request is None:
            variables, record = filled_at_once(flat, keywords, mask, return_variance)
        else:
            variables = (result := StackResult(request)).filled(return_variance)
            record = result.attrs
        arrays = [variable.transpose(*array.dims).data for variable in variables]
        arrays = arrays if array.chunks else dask.compute(*arrays)
        filled = values.copy(deep=False, data=arrays[0])
        filled = filled.assign_attrs({f"gpdask_{key}": value for key, value in record.items()})
        if np.dtype(filled.encoding.get("dtype", float)).kind != "f":
            # A filled value may lie beyond what the file's integers can hold, and would wrap round.
            filled.encoding = {k: v for k, v in filled.encoding.items() if k not in _PACKING}
        results = [filled]
        if return_variance:
            results.append(xr.DataArray(arrays[1], array.coords, array.dims, name, attrs))
        if array.chunks and request is None:
            results = [result.chunk(array.chunksizes) for result in results]
        elif array.chunks:  # a file's chunks need not suit those of the result
            filled.encoding = {k: v for k, v in filled.encoding.items() if "chunk" not in k}
        return tuple(results) if return_variance else results[0]

    def krige(
        self,
        grid: Any = None,
        kernel: Any = None,
        *,
        spacing: Any = None,
        to_crs: Any = None,
        mask: Any = None,
        coords: Sequence[str] | None = None,
        background: Any = None,
        covariates: Any = None,
        **keywords: Any,
    ) -> xr.Dataset:
        """Krige onto another grid.

        Parameters
        ----------
        grid, spacing, mask
            As for `Kriging.predict_grid`. The mask may change in time.
        to_crs : optional
            The reference system of the map. ``crs`` is that of the array, as for `Kriging`.
        kernel, **keywords
            As for `Kriging`.
        coords, background, covariates
            As for `fill_gaps`. One that is known only at the stations needs a variable of the same
            name in the grid.

        Returns
        -------
        xarray.Dataset
            Lazy ``prediction`` and ``variance``, on the array's other dimensions and the grid.
        """
        flat = FlatArray.of(self._array, coords)
        keywords = _with_system(flat, {"kernel": kernel, **keywords}, grid)
        request = request_for(flat, keywords, background, covariates, mask)
        if stack := as_stack(request, {} if grid is None else grid):
            return StackResult(stack).mapped(grid, spacing, to_crs)
        model = fitted(flat, keywords)
        field = model.predict_grid(grid, spacing=spacing, crs=to_crs, mask=mask)
        many = field.sizes["_field"] > _FIELDS and field["prediction"].size > _VALUES
        if many and is_given(request.settings) and not np.ndim(request.settings.noise):
            cut = StackResult(request).mapped(field.isel(_field=0, drop=True), None, None)
            return cut.assign_attrs(field.attrs | cut.attrs)
        return flat.unfolded(field)
