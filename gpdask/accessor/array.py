"""The accessor of a DataArray."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from gpdask.accessor.classes import filled_with_classes, holds_classes, legend_after
from gpdask.accessor.one_fit import filled_at_once, fitted
from gpdask.accessor.routing import as_stack, request_for
from gpdask.frame.classes import LEGEND, has_legend
from gpdask.frame.coordinates import read_places
from gpdask.frame.matching import infer_geographic_system
from gpdask.frame.missing import decoded, valid_range
from gpdask.inputs.arrays import FlatArray, spatial_axes
from gpdask.inputs.features import Visits
from gpdask.inputs.labels import variance_attrs
from gpdask.inputs.rasters import coordinates_of
from gpdask.notices import warn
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


class _Accompanied(NamedTuple):
    background: Any
    covariates: Any
    mask: Any


def _series(array: xr.DataArray, coords: Any) -> tuple[list[str], Visits | None]:
    """The axes of space, and the array's series if each station has times of its own."""
    space = spatial_axes(array, coords)
    series = Visits.of(array, list(array.coords), space)
    return space, series if series and set(series.sizes) == set(array.dims) else None


def _filled(
    array: xr.DataArray,
    coords: Any,
    keywords: dict[str, Any],
    given: _Accompanied,
    variance: bool,
    classes: bool,
) -> tuple[list[xr.Variable], dict[str, Any]] | None:
    """The filled values, perhaps their variance, and the model's attributes. None if no gaps."""
    space, series = _series(array, coords)
    if series is not None and series.shares_times:
        values = decoded(array)
        table = series.tabled(values, space)
        given = _Accompanied(*(series.like_table(part, values, space) for part in given))
        if (found := _filled(table, space, keywords, given, variance, classes)) is None:
            return None
        variables = [series.untabled(xr.DataArray(variable)) for variable in found[0]]
        variables[0] = values.variable.where(values.variable.notnull(), variables[0]).compute()
        return variables, found[1]
    flat = FlatArray.of(array, coords if series is None else [*space, series.time])
    if classes:
        if given.background is not None or given.covariates is not None:
            raise ValueError("classes take no background or covariates; drop those")
        return filled_with_classes(flat, keywords, given.mask)
    if request := as_stack(request_for(flat, keywords, *given)):
        return (result := StackResult(request)).filled(variance), result.attrs
    if not np.isnan(flat.values).any():
        return None
    return filled_at_once(flat, keywords, given.mask, variance)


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
        categorical: bool | None = None,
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
        categorical : bool, optional
            Whether the values are the codes of classes, so that a gap gets the likeliest one. By
            default ``flag_values`` say so, or else patches of a few whole numbers, with a warning.
        return_variance : bool
            Also return the variance. At a reading it is the given ``noise``, or 0.

        Returns
        -------
        filled : xarray.DataArray
            Within any ``valid_range``, and lazy if the array is chunked. Attributes that
            start with ``gpdask_`` record the model.
        variance : xarray.DataArray, if asked for
        """
        array, values, keywords = self._array, decoded(self._array), {"kernel": kernel, **keywords}
        attrs, found = variance_attrs(values.attrs, array.name), None
        if values.dtype.kind not in "iub" and (array.chunks or values.isnull().any()):
            classes = holds_classes(array, categorical, kernel)
            given = _Accompanied(background, covariates, mask)
            found = _filled(array, coords, keywords, given, return_variance, classes)
        name = array.name and f"{array.name}_variance"
        if found is None:
            zeros = xr.DataArray(
                xr.zeros_like(array, float).data, array.coords, array.dims, name, attrs
            )
            return (array.copy(), zeros) if return_variance else array.copy()
        variables, record = found
        arrays = [variable.transpose(*array.dims).data for variable in variables]
        arrays = arrays if array.chunks else dask.compute(*arrays)
        filled, lazy = values.copy(deep=False, data=arrays[0]), variables[0].chunks is not None
        if limits := valid_range(array):
            filled.data = filled.variable.clip(*limits).where(values.isnull(), values.variable).data
        kept = {k: v for k, v in filled.attrs.items() if k not in (*LEGEND, "actual_range")}
        filled.attrs = kept | legend_after(array, classes)
        filled = filled.assign_attrs({f"gpdask_{key}": value for key, value in record.items()})
        if np.dtype(filled.encoding.get("dtype", float)).kind != "f":
            # A filled value may lie beyond what the file's integers can hold, and would wrap round.
            filled.encoding = {k: v for k, v in filled.encoding.items() if k not in _PACKING}
        results = [filled]
        if return_variance:
            results.append(xr.DataArray(arrays[1], array.coords, array.dims, name, attrs))
        if array.chunks and not lazy:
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
        array, (space, series) = self._array, _series(self._array, coords)
        if has_legend(array):
            warn("the values are the codes of classes, which have no average; use IndicatorKriging")
        if series is not None and series.check_shared("the array"):
            array, coords = series.tabled(values := decoded(array), space), space
            background, covariates = (
                series.like_table(part, values, space) for part in (background, covariates)
            )
        flat = FlatArray.of(array, coords)
        keywords = _with_system(flat, {"kernel": kernel, **keywords}, grid)
        request = request_for(flat, keywords, background, covariates, mask)
        if stack := as_stack(request, {} if grid is None else grid):
            return StackResult(stack).mapped(grid, spacing, to_crs)
        model = fitted(flat, keywords)
        field = model.predict_grid(grid, spacing=spacing, crs=to_crs, mask=mask)
        if "_field" not in field.dims:  # directions
            field = field.expand_dims(_field=[0])
        many = field.sizes["_field"] > _FIELDS and field["prediction"].size > _VALUES
        if many and is_given(request.settings) and not np.ndim(request.settings.noise):
            cut = StackResult(request).mapped(field.isel(_field=0, drop=True), None, None)
            return cut.assign_attrs(field.attrs | cut.attrs)
        return flat.unfolded(field)
