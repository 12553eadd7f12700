"""A table of several variables, split into the observations and the settings of each."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpdask.estimators.reading import read
from gpdask.estimators.settings import Settings
from gpdask.inputs.blocks import RowBlocks
from gpdask.inputs.labels import Labels
from gpdask.inputs.observations import Observations, read_noise
from gpdask.inputs.rows import load_table, row_labels
from gpdask.inputs.variables import as_table, table_of, variables_of
from gpdask.notices import Notes

#: The keywords that may differ between variables.
PER_VARIABLE = ("trend", "noise", "transform")
#: What is held out to validate a map: between the sites no variable is known, so none may help.
WHOLE_SITES = "sites with all their variables"


@contextmanager
def naming_variable(name: Any) -> Iterator[None]:
    """Put the variable's name before the message of a `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise type(error)(f"{name!r}: {error}") from None


def _per_variable(value: Any, names: list[Any], keyword: str, default: Any) -> list[Any]:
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


def _attrs_of(Y: Any) -> Any:
    return as_table(Y)[1]


def _variable(
    at: int, labels: Labels, noise: float | np.ndarray, data: Observations
) -> Observations:
    """The readings of the variable in column ``at``."""
    noise = np.broadcast_to(noise, len(data))
    readings = dataclasses.replace(data, values=data.values[:, [at]], noise=noise, labels=labels)
    return readings.take(np.flatnonzero(~np.isnan(data.values[:, at])))


def read_variables(
    keywords: dict[str, Any], X: Any, Y: Any, covariates: Any, notes: Notes, degrees_by_name: bool
) -> tuple[Observations, list[tuple[Settings, Observations]]]:
    """Read the whole table, and give it with each variable's settings and observations.

    ``keywords`` are those of `Settings`, but any of `PER_VARIABLE` may have a value for each.
    """
    if isinstance(X, RowBlocks):
        attrs, X = X.of_values(_attrs_of)[0], dataclasses.replace(X, prepare=table_of)
    else:
        X, (Y, attrs) = load_table(X, "X"), as_table(Y)
    index, reading = row_labels(X), {key: keywords[key] for key in ("kernel", "crs", "geographic")}
    data = read(Settings(**reading), X, Y, covariates, notes, degrees_by_name)
    names, variables = variables_of(data), []
    defaults = Settings().keywords
    per_variable = {
        key: _per_variable(keywords[key], names, key, defaults[key]) for key in PER_VARIABLE
    }
    for at, name in enumerate(names):
        with naming_variable(name):
            settings = Settings(
                **keywords | {key: values[at] for key, values in per_variable.items()}
            )
            if settings.regressor is not None:
                raise ValueError("co-kriging has no trend by a regressor; use Kriging")
            given = 0.0 if settings.fit_noise else settings.noise
            noise = read_noise(given, index, len(data) + len(data.skipped))
            noise = np.delete(noise, data.skipped)
            rows = np.flatnonzero(~np.isnan(data.values[:, at]))
            if lacking := int(np.isnan(noise[rows]).sum()):
                raise ValueError(
                    f"{lacking} of its readings have NaN for their noise; give them one"
                )
        labels = dataclasses.replace(
            data.labels, name=str(name), attrs=attrs.get(name, {}), fields=None
        )
        variable = partial(_variable, at, labels, noise if data.whole is None else noise[0])
        variables.append((settings, data.then(variable)))
    return data, variables
