"""Add measurements to a model's observations, read as the earlier ones were."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from gpdask.frame.coordinates import refuse_rows
from gpdask.inputs.lazy import compute_together
from gpdask.inputs.observations import Observations, read_noise, read_values
from gpdask.inputs.qualifiers import qualified
from gpdask.inputs.readings import ARRAYS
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


def _joined(data: Observations, new: Observations) -> dict[str, Any]:
    """The optional arrays of both. New readings are in none of the earlier groups."""
    arrays: dict[str, Any] = {}
    if data.groups is not None:
        groups = np.arange(len(new)) if new.groups is None else new.groups
        arrays["groups"] = np.r_[data.groups, data.groups.max() + 1 + groups]
    elif new.groups is not None:
        raise ValueError("the fit had no groups, so neither can the new readings; drop groups=")
    if data.sides is not None or new.sides is not None:
        arrays["sides"] = np.concatenate(
            [np.zeros(len(p), np.int8) if p.sides is None else p.sides for p in (data, new)]
        )
    if data.exposure is not None:
        arrays["exposure"] = np.r_[data.exposure, new.exposure]
    return arrays


def append_observations(
    data: Observations, inputs: dict[str, Any], notes: Notes, likelihood: str = "gaussian"
) -> Observations:
    """``data`` and then new rows. ``inputs`` are X, y, covariates, noise and any qualifiers."""
    X, y, covariates, noise, *others = compute_together(inputs)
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
    columns = dict(zip(list(inputs)[4:], others))
    if data.exposure is not None and columns.get("exposure") is None and (data.exposure != 1).any():
        raise ValueError(
            "the counts of the fit had an exposure, so pass exposure= for the new ones"
        )
    points, drift = np.split(table, [dimensions], axis=1)
    new = Observations(points, values, variances, drift, index, data.labels)
    new = dataclasses.replace(new.take(np.flatnonzero(~missing)), skipped=np.flatnonzero(missing))
    new = qualified(new, columns, row_labels(X), likelihood)
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(data, name), getattr(new, name)]) for name in ARRAYS
    }
    frame = data.labels.frame.around(arrays["points"].T)
    return Observations(
        **arrays | _joined(data, new),
        index=data.index.append(new.index),
        labels=dataclasses.replace(data.labels, frame=frame),
        dropped=data.dropped + int(missing.sum()),
        merged=data.merged,
    )
