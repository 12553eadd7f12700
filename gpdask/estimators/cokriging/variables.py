"""A table of several variables, parted into the observations and the settings of each."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from gpdask.estimators.settings import Settings
from gpdask.inputs.observations import Observations, read_noise
from gpdask.inputs.rows import loaded, row_labels
from gpdask.inputs.variables import as_table, variables_of
from gpdask.notices import Notes

#: The keywords that may differ between variables.
OF_EACH = ("trend", "noise", "transform")


@contextmanager
def about(name: Any) -> Iterator[None]:
    """Let an error name the variable."""
    try:
        yield
    except ValueError as error:
        raise type(error)(f"{name!r}: {error}") from None


def _each(value: Any, names: list[Any], keyword: str, default: Any) -> list[Any]:
    """A keyword for each variable, from one for all, a list, a mapping or a table."""
    if isinstance(value, pd.Series) and value.index.isin(names).all() and len(value) <= len(names):
        value = value.to_dict()
    if isinstance(value, Mapping | pd.DataFrame):
        if unknown := [name for name in value if name not in names]:
            raise ValueError(f"{keyword} names {unknown[0]!r}, but the variables are {names}")
        return [value.get(name, default) for name in names]
    if getattr(value, "ndim", 0) == 2 and value.shape[1] == len(names):
        return list(value.T)
    if (isinstance(value, list | tuple) or np.ndim(value) == 1) and len(value) == len(names):
        return list(value)
    return [value] * len(names)


def read_variables(
    keywords: dict[str, Any], X: Any, Y: Any, covariates: Any, notes: Notes, by_name: bool
) -> tuple[Observations, list[tuple[Settings, Observations]]]:
    """All that was measured, and each variable's part. ``keywords`` are those of `Settings`."""
    X, (Y, attrs) = loaded(X, "X"), as_table(Y)
    index, reading = row_labels(X), {key: keywords[key] for key in ("kernel", "crs", "geographic")}
    data = Settings(**reading).read(X, Y, covariates, notes, by_name)
    names, parts = variables_of(data), []
    defaults = Settings().keywords
    each = {key: _each(keywords[key], names, key, defaults[key]) for key in OF_EACH}
    for at, name in enumerate(names):
        with about(name):
            settings = Settings(**keywords | {key: values[at] for key, values in each.items()})
            given = 0.0 if settings.fit_noise else settings.noise
            noise = read_noise(given, index, len(data) + data.dropped)
            noise = np.delete(noise, data.skipped)
            rows = np.flatnonzero(~np.isnan(data.values[:, at]))
            if lacking := int(np.isnan(noise[rows]).sum()):
                raise ValueError(
                    f"{lacking} of its readings have NaN for their noise; give them one"
                )
        labels = dataclasses.replace(
            data.labels, name=str(name), attrs=attrs.get(name, {}), fields=None
        )
        own = dataclasses.replace(data, values=data.values[:, [at]], noise=noise, labels=labels)
        parts.append((settings, own.take(rows)))
    return data, parts
