"""The input of a variogram: places, and values less their trend, in memory or on the workers."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gpdask.inputs.blocks import RowBlocks
from gpdask.inputs.observations import Observations, read_observations
from gpdask.inputs.reductions import read_partitioned
from gpdask.inputs.trend import Trend
from gpdask.kernels.geometry import Sphere
from gpdask.notices import Notes
from gpdask.runtime.graph import Graph, Ref
from gpdask.spatial.partition import bounding_box


def read(inputs: RowBlocks | list[Any], notes: Notes, **placing: Any) -> Observations:
    """Check the ``X``, ``y``, covariates and noise of a fit, as `evaluate_together` gave them."""
    if isinstance(inputs, RowBlocks):
        return read_partitioned(inputs, 0.0, notes, by_name=False, **placing)
    return read_observations(inputs[0], inputs[1], notes, covariates=inputs[2], **placing)


def random_rows(counts: Sequence[int], size: int, seed: Any) -> list[np.ndarray]:
    """Choose ``size`` rows of a table whose pieces have these ``counts``. Give those of each."""
    starts = np.cumsum([0, *counts])
    rows = np.sort(np.random.default_rng(seed).choice(starts[-1], size, replace=False))
    parts = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    return [part - start for part, start in zip(parts, starts)]


def _take(piece: Observations, rows: np.ndarray) -> np.ndarray:
    return dataclasses.replace(piece.take(rows), index=pd.RangeIndex(len(rows))).as_table()


def thinned(data: Observations, size: int, seed: Any) -> Observations:
    """``size`` random readings, in memory. They are the same wherever the readings are."""
    if (whole := data.whole) is None:
        return data.take(np.random.default_rng(seed).choice(len(data), size, replace=False))
    graph, chosen = Graph(), random_rows(whole.counts.tolist(), size, seed)
    tasks = [graph.add("thin", _take, whole.piece(graph, i), rows) for i, rows in enumerate(chosen)]
    return data.from_table(np.vstack(graph.compute(tasks)))


def detrended(values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Each field's least-squares residual from the trend. Missing values stay missing."""
    residuals = values.copy()
    for column in residuals.T:
        seen = ~np.isnan(column)
        if design.shape[1] and seen.any():
            column -= design @ np.linalg.lstsq(design[seen], column[seen])[0]
    return residuals


def _places(data: Observations, sphere: Sphere | None) -> np.ndarray:
    """The coordinates to take distances between. Azimuths count from north in any column order."""
    frame = data.labels.frame
    order = list(dict.fromkeys([*(frame.plane or ()), *range(len(frame.axes))]))
    return np.asarray(data.points[:, order] if sphere is None else sphere.embed(data.points))


def _normal_equations(trend: Trend, piece: Observations) -> np.ndarray:
    """``Fᵀ [F y]`` for each field of a piece, over the rows that have it."""
    design = trend.design(piece.points, piece.covariates)
    tables = (np.c_[design, column][~np.isnan(column)] for column in piece.values.T)
    return np.array([table[:, :-1].T @ table for table in tables])


def _residual_piece(trend: Trend, coefficients: np.ndarray, piece: Observations) -> np.ndarray:
    fitted = trend.design(piece.points, piece.covariates) @ coefficients
    return np.hstack([_places(piece, trend.sphere), piece.values - fitted])


def _combined(
    dimensions: int, weights: Sequence[tuple[int, float]], table: np.ndarray
) -> np.ndarray:
    total = sum(weight * table[:, dimensions + field] for field, weight in weights)
    return np.asarray(np.c_[table[:, :dimensions], total][~np.isnan(total)])


def _corners(dimensions: int, table: np.ndarray) -> np.ndarray:
    return bounding_box(table[:, :dimensions]) if len(table) else table[:, :dimensions]


def _squares(dimensions: int, table: np.ndarray) -> np.ndarray:
    values = table[:, dimensions:]
    return np.array([np.nansum(values**2, axis=0), (~np.isnan(values)).sum(axis=0)])


@dataclass(frozen=True)
class Residuals:
    """A table with columns of coordinates and then of fields. Its pieces may be on the workers."""

    pieces: Sequence[Ref]
    dimensions: int
    fields: int

    @classmethod
    def of(cls, data: Observations, trend: str) -> "Residuals":
        """Remove the least-squares fit of ``trend`` and the covariates from all the readings."""
        sphere = Sphere.around(data.points) if data.labels.frame.geographic else None
        terms, places = Trend.over(trend, data, sphere), _places(data, sphere)
        if (whole := data.whole) is None:
            values = detrended(data.values, terms.design(data.points, data.covariates))
            return cls([np.hstack([places, values])], places.shape[1], values.shape[1])
        # The terms are orthogonal over the sample, so the normal equations are well conditioned.
        systems = np.sum(whole.each(partial(_normal_equations, terms)), axis=0)
        coefficients = np.array([np.linalg.lstsq(s[:, :-1], s[:, -1])[0] for s in systems]).T
        graph = Graph()
        given = graph.share(terms), graph.share(coefficients)
        pieces = graph.persist(
            [
                graph.add("residuals", _residual_piece, *given, whole.piece(graph, number))
                for number in range(len(whole.sizes))
            ]
        )
        return cls(pieces, places.shape[1], data.values.shape[1])

    @property
    def in_memory(self) -> bool:
        """Whether it is one array in this process."""
        return len(self.pieces) == 1 and isinstance(self.pieces[0], np.ndarray)

    def _each(self, function: Callable[[np.ndarray], Any], keep: bool = False) -> list[Any]:
        """``function`` of each piece. With ``keep`` the results stay where the pieces are."""
        if self.in_memory:
            return [function(self.pieces[0])]
        graph = Graph()
        tasks = [graph.add("residuals", function, graph.share(piece)) for piece in self.pieces]
        return graph.persist(tasks) if keep else graph.compute(tasks)

    @cached_property
    def counts(self) -> list[int]:
        """The rows of each piece."""
        return self._each(len)

    def extent(self) -> np.ndarray:
        """The sides of the box around the places."""
        return np.asarray(np.ptp(np.vstack(self._each(partial(_corners, self.dimensions))), axis=0))

    def scales(self) -> np.ndarray:
        """The root mean square of each field."""
        squares, counts = np.sum(self._each(partial(_squares, self.dimensions)), axis=0)
        return np.asarray(np.sqrt(squares / counts))

    def combined(self, weights: Sequence[tuple[int, float]]) -> "Residuals":
        """The sum of some fields, each given with its weight, at the places that have them all."""
        pieces = self._each(partial(_combined, self.dimensions, weights), keep=True)
        return Residuals(pieces, self.dimensions, 1)
