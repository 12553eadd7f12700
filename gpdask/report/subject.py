"""What a report is about, whichever estimator made it."""

import dataclasses
from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.labelled import as_dataset
from gpdask.inputs.labels import Labels

#: By title, the paragraphs, tables and figures of each part of the page.
Sections = dict[str, list[Any]]


class Level(IntEnum):
    """How much a finding weighs against the map."""

    PASSED = 0
    NOTE = 1
    CAUTION = 2
    PROBLEM = 3


class Finding(NamedTuple):
    """One line of the verdict."""

    level: Level
    headline: str
    detail: str = ""


class Check(NamedTuple):
    """Predictions of the readings, as ``cross_validate`` tabulates them."""

    table: pd.DataFrame
    #: For each row, the number of its place.
    places: np.ndarray
    #: A sentence on what was hidden from the model.
    how: str
    #: False if the model had seen those readings.
    blind: bool = True


@dataclasses.dataclass
class Subject:
    """One mapped quantity."""

    labels: Labels
    points: np.ndarray
    #: (n, fields), with NaN where one was not measured. Classes are given by their numbers.
    values: np.ndarray
    #: Or the reason why there is none.
    check: Check | str
    #: The label of each point in the input.
    index: pd.Index | None = None
    covariates: np.ndarray | None = None
    #: Takes points to coordinates in which the nearest are the most alike.
    space: Callable[[np.ndarray], np.ndarray] | None = None
    #: What the model takes the trend to be.
    trend: list[Any] = dataclasses.field(default_factory=list)
    thresholds: np.ndarray | None = None
    classes: np.ndarray | None = None
    #: Whether the readings are of something else than the map shows.
    indirect: bool = False
    #: Which variable of a map of several it is.
    variable: str | None = None
    #: What only its estimator can tell.
    findings: list[Finding] = dataclasses.field(default_factory=list)
    sections: Sections = dataclasses.field(default_factory=dict)

    @cached_property
    def stations(self) -> xr.Dataset:
        """The points, labelled."""
        return as_dataset(self.labels.frame, self.points)

    @property
    def name(self) -> str:
        """That of the quantity."""
        return str(self.labels.value_attrs.get("long_name", "value"))

    @property
    def label(self) -> str:
        """The name with its unit."""
        unit = self.labels.attrs.get("units")
        return f"{self.name} ({unit})" if unit else self.name

    def amount(self, value: float) -> str:
        """A value of the quantity, as a sentence would give it."""
        return f"{figures(value)} {self.labels.attrs.get('units', '')}".strip()


def figures(value: float, digits: int = 3) -> str:
    """``value`` to so many significant digits, with no exponent unless it is far from 1."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10**digits <= abs(rounded) < 1e9 else f"{rounded:.{digits}g}"
