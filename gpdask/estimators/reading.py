"""The first step of a fit: read the observations, and check them against the keywords."""

import dataclasses
import math
from typing import Any

import numpy as np

from gpdask.estimators import plausibility
from gpdask.estimators.settings import Settings
from gpdask.frame.coordinates import invalid_degrees_message
from gpdask.inputs.blocks import RowBlocks
from gpdask.inputs.observations import (
    Observations,
    read_observations,
)
from gpdask.inputs.qualifiers import check_informative, qualified
from gpdask.inputs.reductions import read_partitioned
from gpdask.inputs.rows import load_table, row_labels
from gpdask.meshes.checks import without_inside
from gpdask.notices import Notes

AS_NUMBERS = (
    "the values are directions, but are kriged as numbers, which is wrong where they pass 360; "
    "krige one field at a time, with period=360"
)


def period_of(attrs: dict[str, Any]) -> float | None:
    """A full turn in the values' unit, if their standard name is that of a direction."""
    if not str(attrs.get("standard_name", "")).endswith(("_to_direction", "_from_direction")):
        return None
    return 2 * math.pi if str(attrs.get("units", "")).startswith("rad") else 360.0


def with_period(settings: Settings, y: Any, notes: Notes) -> Settings:
    """The settings for values ``y`` that say they are directions, if no keyword is in the way."""
    given = settings.period, settings.transform, settings.regressor
    plain = all(keyword is None for keyword in given) and settings.likelihood == "gaussian"
    plain = plain and isinstance(settings.trend, str) and not np.ndim(settings.noise)
    if not (plain and settings.automatic and settings.noise in (0, "fit")):
        return settings
    if getattr(y, "ndim", 0) != 1 or not (period := period_of(getattr(y, "attrs", {}))):
        return settings
    notes.tell('the values are directions, and are kriged as such; transform="none" turns that off')
    return dataclasses.replace(settings, period=period)


def check_readings(settings: Settings, data: Observations) -> None:
    """Refuse keywords that do not suit what was read."""
    check_informative(data, settings.likelihood)
    if settings.max_per_group and data.groups is None:
        raise ValueError("max_per_group needs each reading's hole or line; give groups= to fit")
    if settings.regressor is not None and not data.covariates.size:
        raise ValueError("the trend is a regressor, which needs covariates; give them to fit")
    if (settings.period or settings.regressor is not None) and data.values.shape[1] > 1:
        raise ValueError(
            "directions, and a trend by a regressor, take one field at a time; split y"
        )
    if settings.period and data.sides is not None:
        raise ValueError("no direction is below another; drop below= and above=, or period=")
    if settings.period and (turns := np.ptp(data.values) / settings.period) > 2.001:
        raise ValueError(
            f"the directions span {turns:.3g} times the period of {settings.period:g}; make any "
            "code for a calm or a gap NaN, and give period= in their unit"
        )


def read(
    settings: Settings,
    X: Any,
    y: Any,
    covariates: Any,
    notes: Notes,
    degrees_by_name: bool,
    **columns: Any,
) -> Observations:
    """Check the arguments of ``fit``, and turn them into floats with their labels kept apart.

    With ``degrees_by_name``, columns called longitude and latitude are degrees on the sphere even
    under a given kernel, and values that cannot be degrees are an error. The ``columns`` go to
    `qualified`.
    """
    placing: dict[str, Any] = {"crs": settings.crs, "geographic": settings.geographic}
    placing["by_name"] = (
        degrees_by_name or settings.automatic or plausibility.is_in_km(settings.kernel)
    )
    noise = 0.0 if settings.fit_noise else settings.noise
    if isinstance(X, RowBlocks):
        data = read_partitioned(X, noise, notes, **placing)
    else:
        data = read_observations(X, y, notes, covariates=covariates, noise=noise, **placing)
    if settings.period is None and period_of(data.labels.attrs):
        notes.warn(AS_NUMBERS)
    if columns or settings.likelihood != "gaussian":
        data = qualified(data, columns, row_labels(load_table(X, "X")), settings.likelihood)
    check_readings(settings, data)
    plausibility.warn_of_origin(data, notes)
    plausibility.warn_of_values(data, settings.period, notes)
    if settings.period:  # a single column, whose two components are the posterior's fields
        data = dataclasses.replace(data, labels=dataclasses.replace(data.labels, fields=None))
    if settings.geographic is None and (cause := invalid_degrees_message(data.labels.frame)):
        if degrees_by_name:
            raise ValueError(cause)
        if settings.automatic:
            notes.warn(f"the coordinates are taken as flat: {cause}")
    if settings.barriers is not None:
        data = without_inside(settings.barriers, data, notes)
    if settings.automatic and not degrees_by_name:  # the readers of files have warned already
        plausibility.warn_of_markers(data, notes)
    return data
