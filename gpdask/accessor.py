"""``DataArray.gpdask``: kriging that keeps coordinates and attributes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpdask.estimators.kriging.model import KrigingModel
from gpdask.frame.coordinates import read_places
from gpdask.frame.matching import infer_geographic_system
from gpdask.frame.missing import decoded
from gpdask.inputs.arrays import FlatArray
from gpdask.inputs.cells import read_cells
from gpdask.inputs.rasters import coordinates_of


class GpdaskAccessor:
    """Kriges a raster with holes, or values at stations.

    The axes of space are the coordinates with the usual names (x, y, z, lon, lat, easting and so
    on) unless ``coords`` names them. Every other dimension, such as time, runs over separate
    fields that share one kernel. Longitude and latitude turn on ``geographic``.
    """

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    @staticmethod
    def _fit(flat: FlatArray, keywords: dict[str, Any], grid: Any = None) -> KrigingModel:
        noise, (X, y) = keywords.get("noise", 0), flat.observed
        if np.size(noise) == len(flat.values) > 1:
            keywords["noise"] = flat.column(noise)[flat.seen]
        model = KrigingModel(**keywords)
        model._degrees_by_name = True
        if model.crs is None and isinstance(grid, xr.DataArray | xr.Dataset):
            frame = read_places(X, "the array")[0]
            model.crs = infer_geographic_system(frame, [coordinates_of(grid)])
        return model.fit(X, y)

    def fill_gaps(
        self,
        kernel: Any = None,
        *,
        coords: Sequence[str] | None = None,
        mask: Any = None,
        **keywords: Any,
    ) -> xr.DataArray:
        """Replace each NaN or nodata by its kriged value, and leave the rest as it is.

        Parameters
        ----------
        kernel, **keywords
            As for `Kriging`.
        coords : list of str, optional
            The coordinates that are the axes of space.
        mask : optional
            The gaps to fill, as for `Kriging.predict_grid`. Others stay NaN.

        Returns
        -------
        xarray.DataArray
            In memory. Attributes that start with ``gpdask_`` record the model.
        """
        if not decoded(self._array).isnull().any():
            return self._array.copy()
        flat = FlatArray.of(self._array, coords)
        model = self._fit(flat, {"kernel": kernel, **keywords})
        holes, filled = np.isnan(flat.values).any(axis=1) & flat.placed, flat.values.copy()
        if mask is not None:
            data = model._posterior.data
            cells = read_cells(data.labels, data.points, flat.array, mask=mask)
            holes &= flat.column(cells.grid.template.copy(data=cells.wanted()))
        mean = model.predict(flat.places.isel(_place=holes)) if holes.any() else filled[holes]
        filled[holes] = np.where(np.isnan(filled[holes]), mean, filled[holes])
        result = flat.array.copy(data=filled.reshape(flat.array.shape).astype(flat.array.dtype))
        record = {f"gpdask_{name}": value for name, value in model._attrs().items()}
        return result.transpose(*self._array.dims).assign_attrs(record)

    def krige(
        self,
        grid: Any = None,
        kernel: Any = None,
        *,
        spacing: Any = None,
        to_crs: Any = None,
        mask: Any = None,
        coords: Sequence[str] | None = None,
        **keywords: Any,
    ) -> xr.Dataset:
        """Krige onto another grid.

        Parameters
        ----------
        grid, spacing, mask
            As for `Kriging.predict_grid`.
        to_crs : optional
            The reference system of the map. ``crs`` is that of the array, as for `Kriging`.
        kernel, **keywords
            As for `Kriging`.
        coords : list of str, optional
            The coordinates that are the axes of space.

        Returns
        -------
        xarray.Dataset
            Lazy ``prediction`` and ``variance``, on the array's other dimensions and the grid.
        """
        flat = FlatArray.of(self._array, coords)
        model = self._fit(flat, {"kernel": kernel, **keywords}, grid)
        return flat.unfolded(model.predict_grid(grid, spacing=spacing, crs=to_crs, mask=mask))
