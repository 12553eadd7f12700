"""What the probabilities are of: thresholds or classes, their indicators, and their constraints."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.missing import decoded
from gpdask.frame.values import as_floats
from gpdask.inputs.blocks import RowBlocks
from gpdask.inputs.observations import Observations

_MOST_CLASSES = 64


def _between(edges: np.ndarray, data: Observations) -> np.ndarray:
    """The count and the sum of the readings below, between and above the ``edges``."""
    readings = data.values[:, 0]
    between, bins = np.searchsorted(edges, readings), len(edges) + 1
    return np.array([np.bincount(between, None, bins), np.bincount(between, readings, bins)])


@dataclass(frozen=True)
class Thresholds:
    """The events ``y > threshold``."""

    dim: ClassVar[str] = "threshold"
    #: In the user's order.
    values: np.ndarray
    #: The mean of the readings below, between and above the ascending thresholds.
    means: np.ndarray

    @classmethod
    def of(cls, given: Any, data: Observations) -> "Thresholds":
        """Check the ``given`` thresholds against the readings, and find the means between them."""
        values = as_floats(given, "thresholds").ravel()
        if not len(values) or np.isnan(values).any() or len(set(values)) < len(values):
            raise ValueError(f"thresholds must be one or more different numbers, not {given!r}")
        low, high = data.values.min(), data.values.max()
        if len(outside := values[(values < low) | (values >= high)]):
            raise ValueError(
                f"the threshold {outside[0]:g} is outside the data, which run from {low:g} to "
                f"{high:g}, so all readings lie on one side of it; drop it, or check its unit"
            )
        edges = np.sort(values)
        counts, sums = np.sum(data.each(partial(_between, edges)), axis=0)
        middles = np.r_[0, (edges[1:] + edges[:-1]) / 2, 0]
        return cls(values, np.where(counts, sums / np.maximum(counts, 1), middles))

    def indicators(self, readings: np.ndarray) -> np.ndarray:
        """(n, events) ones and zeros."""
        return np.asarray(readings[:, None] > self.values, dtype=float)

    def corrected(self, kriged: np.ndarray) -> np.ndarray:
        """The nearest probabilities that fall as the threshold rises: isotonic regression."""
        order = np.argsort(self.values)
        kriged, best = kriged[:, order], np.full(kriged.shape, np.inf)
        for start in range(len(order)):
            means = kriged[:, start:].cumsum(axis=1) / np.arange(1, len(order) - start + 1)
            onward = np.maximum.accumulate(means[:, ::-1], axis=1)[:, ::-1]
            best[:, start:] = np.minimum(best[:, start:], onward)
        return np.asarray(best.clip(0, 1)[:, np.argsort(order)])

    def summary(self, probabilities: np.ndarray) -> np.ndarray:
        """The expected value, from probabilities along the first axis."""
        rises = np.tensordot(np.diff(self.means), probabilities[np.argsort(self.values)], 1)
        return np.asarray(self.means[0] + rises)


@dataclass(frozen=True)
class Classes:
    """The events ``y == class``. Readings hold the numbers of the classes."""

    dim: ClassVar[str] = "class"
    values: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, readings: int) -> "Classes":
        """Check the classes that occur among so many readings."""
        if len(values) < 2:
            raise ValueError(
                f"y has only the class {values[0].item()!r}, so there is nothing to map"
            )
        fractions = values.dtype.kind == "f" and (values % 1).any()
        if len(values) > _MOST_CLASSES or (fractions and len(values) > readings / 4):
            raise ValueError(
                f"y has {len(values)} different values, which are too many to be classes; "
                "for a measured quantity, pass thresholds="
            )
        return cls(values)

    def corrected(self, kriged: np.ndarray) -> np.ndarray:
        """The nearest probabilities that sum to 1: the projection on the simplex."""
        excess = np.sort(kriged, axis=1)[:, ::-1].cumsum(axis=1) - 1
        shift = (excess / np.arange(1, kriged.shape[1] + 1)).max(axis=1, keepdims=True)
        return np.asarray((kriged - shift).clip(0, 1))

    def summary(self, probabilities: np.ndarray) -> np.ndarray:
        """The number of the likeliest class, from probabilities along the first axis."""
        return np.where(np.isnan(probabilities[0]), np.nan, probabilities.argmax(axis=0))

    def named(self, numbers: np.ndarray) -> np.ndarray:
        """The classes behind a `summary`, with None for NaN."""
        classes = self.values[np.nan_to_num(numbers).astype(int)]
        if (missing := np.isnan(numbers)).any():
            classes = classes.astype(object)
            classes[missing] = None
        return np.asarray(classes)


def numbered(y: Any, known: np.ndarray | None = None) -> tuple[Any, np.ndarray]:
    """Replace each class in ``y`` by its number, or NaN for none. Return that and the classes.

    The numbers count among the ``known`` classes, if those are given.
    """
    y = decoded(y) if isinstance(y, xr.DataArray) else y
    flat = np.ma.filled(y.astype(object), None) if np.ma.isMA(y) else y
    flat = y if isinstance(y, pd.Series) else pd.Series(np.ravel(np.asarray(flat, dtype=object)))
    codes, classes = pd.factorize(flat.infer_objects(), sort=True)
    if known is not None:
        codes = np.r_[pd.Index(known).get_indexer(classes.tolist()), -1][codes]
    numbers: Any = np.where(codes < 0, np.nan, codes).reshape(np.asarray(y, dtype=object).shape)
    if isinstance(y, pd.Series):
        numbers = pd.Series(numbers, y.index, name=y.name)
    elif isinstance(y, pd.DataFrame):
        numbers = pd.DataFrame(numbers, y.index, y.columns)
    elif isinstance(y, xr.DataArray):
        numbers = y.copy(data=numbers).drop_attrs(deep=False)
    return numbers, np.array(classes.tolist())


def _classes_in(y: Any) -> np.ndarray:
    return numbered(y)[1][: 100 * _MOST_CLASSES]  # enough to be refused


def _numbers_among(classes: np.ndarray, y: Any) -> Any:
    return numbered(y, classes)[0]


def numbered_blocks(rows: RowBlocks) -> tuple[RowBlocks, np.ndarray]:
    """`numbered`, for values that stay on the workers."""
    classes = numbered([c for found in rows.of_values(_classes_in) for c in found.tolist()])[1]
    return replace(rows, prepare=partial(_numbers_among, classes)), classes


def numbers_in(data: Observations) -> np.ndarray:
    """The numbers of the classes that some readings have."""
    return np.unique(data.values).astype(int)


def class_indicators(numbers: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """(n, classes) ones and zeros, for the classes with these ``numbers``."""
    return np.asarray(readings[:, None] == numbers, dtype=float)
