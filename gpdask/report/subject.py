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


class Severity(IntEnum):
    """How much a finding weighs against the map."""

    PASSED = 0
    NOTE = 1
    CAUTION = 2
    PROBLEM = 3


class Finding(NamedTuple):
    """The outcome of one check, as a line of the report's summary."""

    severity: Severity
    headline: str
    detail: str = ""


class ValidationTable(NamedTuple):
    """Predictions of the readings, in the table that ``cross_validate`` gives."""

    table: pd.DataFrame
    #: For each row, the index of its point in the subject.
    places: np.ndarray
    #: A sentence on what was held out.
    how: str
    #: False if the model was fitted to those readings, so that the errors are in-sample.
    blind: bool = True


@dataclasses.dataclass
class Subject:
    """What a report needs to know of one mapped quantity."""

    labels: Labels
    points: np.ndarray
    #: (n, fields), with NaN where one was not measured. Classes are given by their numbers.
    values: np.ndarray
    #: The validation, or the reason why there is none.
    check: ValidationTable | str
    #: The label of each point in the input.
    index: pd.Index | None = None
    covariates: np.ndarray | None = None
    #: Maps points to coordinates in which the model is isotropic.
    space: Callable[[np.ndarray], np.ndarray] | None = None
    #: Paragraphs and tables on the model's trend.
    trend: list[Any] = dataclasses.field(default_factory=list)
    thresholds: np.ndarray | None = None
    classes: np.ndarray | None = None
    #: Whether the readings are of something else than the map shows.
    indirect: bool = False
    #: Its name in a map of several variables.
    variable: str | None = None
    #: The findings and the sections that are special to its estimator.
    findings: list[Finding] = dataclasses.field(default_factory=list)
    sections: Sections = dataclasses.field(default_factory=dict)

    @cached_property
    def stations(self) -> xr.Dataset:
        """The points as a Dataset, with a variable for each coordinate."""
        return as_dataset(self.labels.frame, self.points)

    @property
    def name(self) -> str:
        """The name of the quantity."""
        return str(self.labels.value_attrs.get("long_name", "value"))

    @property
    def label(self) -> str:
        """The name with its unit."""
        unit = self.labels.attrs.get("units")
        return f"{self.name} ({unit})" if unit else self.name

    def amount(self, value: float) -> str:
        """Format a value of the quantity with its unit, for a sentence."""
        return f"{significant_digits(value)} {self.labels.attrs.get('units', '')}".strip()


def significant_digits(value: float, digits: int = 3) -> str:
    """``value`` to so many significant digits, with no exponent unless it is far from 1."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10**digits <= abs(rounded) < 1e9 else f"{rounded:.{digits}g}"
