"""An array as the fields of one `Kriging`, which needs it all in memory."""

from typing import Any

import numpy as np
import xarray as xr

from gpdask.estimators.kriging.model import KrigingModel
from gpdask.estimators.reading import period_of
from gpdask.inputs.arrays import FlatArray
from gpdask.notices import logger


def fitted(flat: FlatArray, keywords: dict[str, Any]) -> KrigingModel:
    """The model of all the array's fields."""
    noise, (X, y) = keywords.get("noise", 0), flat.observed
    if np.size(noise) == len(flat.values) > 1:
        keywords = keywords | {"noise": flat.column(noise)[flat.seen]}
    if y.shape[1] == 1 and period_of(y.attrs):  # only a flat column is taken for directions unasked
        y = y[:, 0]
    model = KrigingModel(**keywords)
    model._degrees_by_name = True
    return model.fit(X, y)


def filled_at_once(
    flat: FlatArray, keywords: dict[str, Any], mask: Any, variance: bool
) -> tuple[list[xr.Variable], dict[str, Any]]:
    """The array with its gaps filled, and perhaps the variance; and the model's attributes."""
    model, gaps = fitted(flat, keywords), np.isnan(flat.values)
    data, noise = model._posterior.data, keywords.get("noise", 0.0)
    holes = gaps.any(axis=1) & flat.placed & flat.masked(mask, data.labels, data.points)
    noise = flat.column(noise)[:, None] if np.size(noise) == len(gaps) > 1 else data.noise.mean()
    tables = [flat.values.copy(), np.where(gaps, np.nan, noise)]
    if holes.any():
        found = model.predict(flat.places.isel(_place=holes), variance)
        for table, kriged in zip(tables, (found[0], found[1] ** 2) if variance else [found]):
            table[holes] = np.where(gaps[holes], kriged.reshape(len(kriged), -1), table[holes])
    if model.max_distance and (left := np.isnan(tables[0][holes]).all(axis=1).sum()):
        note = f"{left} place(s) stay NaN: they are never seen, and none is within max_distance"
        logger.warning(note)
        model.notes_.append(note)
    return [flat.shaped(table) for table in tables[: 1 + variance]], model._attrs()
