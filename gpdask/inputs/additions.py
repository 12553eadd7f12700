"""Add measurements to a model's observations, read as the earlier ones were."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from gpdask.frame.coordinates import refuse_rows
from gpdask.inputs.lazy import compute_together
from gpdask.inputs.observations import Observations, read_noise, read_values
from gpdask.inputs.rows import load_table, row_labels
from gpdask.inputs.targets import read_targets
from gpdask.notices import Notes


def order_fields(values: np.ndarray, given: Any, data: Observations, y: Any) -> np.ndarray:
    """The columns of ``values`` in the order of the fields of ``data``.

    ``given`` is the coordinate of the fields of ``y``. They are matched by name if they have names.
    """
    fields, count = data.labels.fields, data.values.shape[1]
    if values.shape[1] != count:
        raise ValueError(f"y must have {count} column(s), as in fit, not {values.shape[1]}")
    if fields is None or given is None or (not hasattr(y, "columns") and not hasattr(y, "dims")):
        return values
    model_fields, new_fields = pd.Index(fields.values), pd.Index(given.values)
    if model_fields.equals(new_fields) or model_fields.equals(pd.RangeIndex(count)):
        return values
    if not model_fields.isin(new_fields).all():
        raise ValueError(f"y needs the columns {list(model_fields)}, but it has {list(new_fields)}")
    return values[:, new_fields.get_indexer(model_fields)]


def append_observations(
    data: Observations, X: Any, y: Any, covariates: Any, noise: Any, notes: Notes
) -> Observations:
    """``data`` followed by the new rows."""
    X, y, covariates, noise = compute_together(
        {"X": X, "y": y, "covariates": covariates, "noise": noise}
    )
    X, y, dimensions = load_table(X, "X"), load_table(y, "y"), data.points.shape[1]
    table = np.asarray(read_targets(data.labels, X, covariates))
    values = order_fields(*read_values(y, X, len(table)), data, y)
    refuse_rows(np.isinf(values), "y", "an infinite value", "correct it, or make it NaN")
    variances = read_noise(noise, index := row_labels(X), len(table))
    if (missing := np.isnan(values).all(axis=1) | np.isnan(variances)).any():
        notes.warn(f"dropped {missing.sum()} of {len(table)} new rows with missing values")
    if index is None or index.nlevels != data.index.nlevels or index.isin(data.index).any():
        counted = data.index.dtype.kind in "iu"
        first = int(data.index.max()) + 1 if counted else len(data) + data.dropped + data.merged
        index = pd.RangeIndex(first, first + len(table))
    points = np.vstack([data.points, table[~missing, :dimensions]])
    return Observations(
        points,
        np.vstack([data.values, values[~missing]]),
        np.r_[data.noise, variances[~missing]],
        np.vstack([data.covariates, table[~missing, dimensions:]]),
        data.index.append(index[~missing]),
        dataclasses.replace(data.labels, frame=data.labels.frame.around(points.T)),
        data.dropped + int(missing.sum()),
        data.merged,
        groups=None
        if data.groups is None
        else np.r_[data.groups, data.groups.max() + 1 + np.arange((~missing).sum())],
    )
