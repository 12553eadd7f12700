"""Whether an array is kriged as a stack, a few slices at a time, or by one fit to all of it."""

from typing import Any

import numpy as np

from gpdask.estimators.kriging.model import KrigingModel
from gpdask.estimators.reading import AS_NUMBERS, period_of
from gpdask.estimators.settings import Settings
from gpdask.inputs.arrays import FlatArray
from gpdask.notices import warn
from gpdask.stacks.fitting import LEAST_SLICES, is_given, is_open
from gpdask.stacks.results import StackRequest, moves
from gpdask.stacks.stack import time_dimension


def request_for(
    flat: FlatArray, keywords: dict[str, Any], background: Any, covariates: Any, mask: Any
) -> StackRequest:
    """The arguments of a method, with the keywords checked."""
    settings = Settings(**KrigingModel(**keywords)._keywords())
    return StackRequest(flat, settings, background, covariates, mask)


def _is_own(grid: Any, flat: FlatArray) -> bool:
    coords = getattr(grid, "coords", {})
    return all(
        n in coords and coords[n].variable.equals(flat.array[n].variable) for n in flat.places
    )


def _sliced_in_time(request: StackRequest, grid: Any) -> StackRequest:
    """The request with time taken out of its ``coords``, if slices in time can answer it."""
    flat, settings = request.flat, request.settings
    array, names = flat.array, [str(name) for name in flat.places]
    time = time_dimension(array, tuple(name for name in names if name in array.dims))
    space = [name for name in names if name != time]
    if time is None or not space or any(time in array[name].dims for name in space):
        return request
    if np.ndim(settings.noise) or not (grid is None or _is_own(grid, flat)):
        return request
    accompanied = request.background is not None or request.covariates is not None
    in_time = is_given(settings) and names[-1] == time and bool(accompanied or array.chunks)
    if not (in_time or (is_open(settings) and array.sizes[time] >= LEAST_SLICES)):
        return request
    return request._replace(flat=FlatArray.of(array.transpose(*flat.given), space), in_time=in_time)


def as_stack(request: StackRequest, grid: Any = None) -> StackRequest | None:
    """The request for `StackResult`, or None if one fit serves. Filling has no ``grid``."""
    flat, settings, background, covariates, mask, _ = request = _sliced_in_time(request, grid)
    time = time_dimension(flat.array, flat.others)
    raced = time is not None and flat.array.sizes[time] >= LEAST_SLICES and is_open(settings)
    lazy = flat.others and flat.array.chunks and (time is not None or not settings.automatic)
    accompanied = background is not None or covariates is not None or moves(mask, flat)
    if settings.likelihood == "gaussian" and settings.period is None and settings.regressor is None:
        if (stacked := raced or lazy or accompanied) and period_of(flat.array.attrs):
            warn(AS_NUMBERS)
        return request if stacked else None
    if flat.others or accompanied:
        raise ValueError(
            "counts, directions and a trend by a regressor take one slice with no background or "
            "covariates here; select a slice, or fit Kriging to a table of the readings"
        )
    return None
