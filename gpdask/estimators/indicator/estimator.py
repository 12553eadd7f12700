"""The `IndicatorKriging` estimator."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils import ClassifierTags

from gpdask.estimators import fitting, reading, saving
from gpdask.estimators.base import FitState
from gpdask.estimators.indicator.events import (
    Classes,
    Thresholds,
    class_indicators,
    numbered,
    numbered_blocks,
    numbers_in,
)
from gpdask.estimators.scikit_learn import ScikitLearnMixin
from gpdask.estimators.settings import Keywords, KrigingKeywords, Settings
from gpdask.frame.compass import with_azimuth_from_north
from gpdask.frame.values import as_floats
from gpdask.inputs.blocks import RowBlocks
from gpdask.inputs.grid import Grid
from gpdask.inputs.observations import Observations
from gpdask.inputs.rows import load_table
from gpdask.kernels.parse import spelled
from gpdask.notices import DeferredNotes, Notes
from gpdask.posterior import maps, points
from gpdask.posterior.posterior import Posterior
from gpdask.posterior.prediction import Prediction
from gpdask.runtime.graph import Call, Ref
from gpdask.selection import cross_validation
from gpdask.selection.folds import assign_folds


def _corrected(
    correct: Callable[[np.ndarray], np.ndarray], parts: Sequence[np.ndarray]
) -> np.ndarray:
    return correct(np.hstack(parts))


def _coded(
    indicators: Callable[[np.ndarray], np.ndarray], events: Any, data: Observations
) -> Observations:
    """The readings, with the indicators of some ``events`` for their values."""
    columns = indicators(data.values[:, 0])[:, events]
    fields = xr.DataArray(np.arange(columns.shape[1]), dims="field")
    labels = dataclasses.replace(data.labels, fields=fields)
    return dataclasses.replace(data, values=columns, labels=labels)


class _Probabilities(Prediction):
    """The kriged indicators of all posteriors as one result, with a column for each event."""

    def __init__(self, posteriors: Sequence[Posterior], correct: Any) -> None:
        super().__init__(maps.Layers().requests(posteriors))
        self.outputs, self.fields = 1, sum(len(posterior.level) for posterior in posteriors)
        self._correct = correct

    def add(self, table: Ref, box: np.ndarray | None) -> list[Call]:
        return [Call(_corrected, self._correct, super().add(table, box))]


@dataclasses.dataclass(eq=False, repr=False)
class IndicatorKriging(Keywords, ScikitLearnMixin, BaseEstimator):
    """The probability of passing thresholds, or of classes, with no assumed distribution.

    The indicator ``I = 1`` where ``y > threshold``, or where ``y`` is the class, is kriged, and
    its mean is the probability. Kriging can leave that outside [0, 1] or out of order. It is then
    moved to the nearest valid probabilities, which never worsens the Brier score.

    An indicator forgets how far a reading is from the threshold. For a quantity that a transform
    makes about Gaussian, `Kriging.exceedance` is usually sharper.

    Parameters
    ----------
    kernel : Kernel, str or list of them, optional
        That of the indicators: one for all, which then share one factor, or one for each
        threshold or class. By default one for all is chosen by validation.
    thresholds : float or list of float, optional
        In the units of ``y``. Without them, ``y`` holds classes: words or whole numbers.
    trend, noise, optimize : optional
        As for `Kriging`, of the indicators.
    geographic, crs, method, neighbors, max_distance, min_neighbors, sectors : optional
        As for `Kriging`.
    tolerance, variance_tolerance, device, tile_size, duplicates : optional
        As for `Kriging`.

    Attributes
    ----------
    thresholds_ or classes_ : ndarray
        What the columns of `predict_proba` stand for.
    kernels_ : list of Kernel
        The kernel in use for each column.
    method_, jitter_, notes_
        As for `Kriging`.

    Examples
    --------
    >>> from gpdask import kernels
    >>> model = IndicatorKriging(kernels.Exponential(1, 10)).fit([0, 10], ["clay", "sand"])
    >>> model.predict_proba([0, 5]).round(6)
    array([[1. , 0. ],
           [0.5, 0.5]])
    """

    _kind = "indicator"

    kernel: Any = KrigingKeywords.kernel
    _: dataclasses.KW_ONLY
    thresholds: Any = None
    optimize: str | None = KrigingKeywords.optimize

    def _fit(
        self, keywords: dict[str, Any], X: Any, y: Any, covariates: Any, notes: Notes
    ) -> FitState:
        shared: dict[str, Any] = keywords | {"transform": "none"}
        given, thresholds = shared.pop("kernel"), shared.pop("thresholds")
        listed = isinstance(given, list | tuple)
        if listed and (not given or any(kernel is None for kernel in given)):
            raise ValueError("a list needs a kernel for each threshold or class; or give none")
        all_settings = [Settings(kernel, **shared) for kernel in (given if listed else [given])]

        if all_settings[0].regressor is not None:
            raise ValueError("indicator kriging has no trend by a regressor; use a polynomial")
        if thresholds is None and isinstance(X, RowBlocks):
            X, classes = numbered_blocks(X)
        elif thresholds is None:
            y, classes = numbered(load_table(y, "y"))
        data = reading.read(all_settings[0], X, y, covariates, notes, self._degrees_by_name)
        if data.values.shape[1] > 1:
            raise ValueError(f"y must be one column, not {data.values.shape[1]}; fit one at a time")
        self._events: Classes | Thresholds
        if thresholds is None:
            numbers = np.unique(np.concatenate(data.each(numbers_in)))
            self._events = Classes.of(classes[numbers], data.count)
            indicators: Callable[[np.ndarray], np.ndarray] = partial(class_indicators, numbers)
        else:
            self._events = events = Thresholds.of(thresholds, data)
            indicators = events.indicators
        if listed and len(given) != len(self._events.values):
            raise ValueError(
                f"there are {len(given)} kernels for {self._events.values.tolist()}; give one for "
                "each, or a single kernel for all"
            )

        submodels = []
        for at, settings in enumerate(all_settings):
            coded = data.then(partial(_coded, indicators, [at] if listed else slice(None)))
            deferred = DeferredNotes()  # so that a note which each kernel repeats is told once
            transformed, selected = fitting.select(settings, coded, deferred)
            submodels.append(fitting.solve(settings, transformed, selected, deferred))
            deferred.replay(notes)
        return FitState(keywords, data, submodels)

    def _keeps_lazy(self, keywords: dict[str, Any]) -> bool:
        return True

    def _set_attributes(self) -> None:
        events, frame = self._events, self._state.data.labels.frame
        setattr(self, "classes_" if isinstance(events, Classes) else "thresholds_", events.values)
        kernels = [
            with_azimuth_from_north(posterior.selected.kernel, frame)
            for posterior in self._posteriors
        ]
        self.kernels_ = kernels * (len(events.values) // len(kernels))

    def _prediction(self, layers: maps.Layers, offsets: np.ndarray | None) -> Prediction:
        return _Probabilities(self._posteriors, self._events.corrected)

    def predict_proba(
        self, P: Any, *, covariates: Any = None, correct: bool = True, lazy: bool = False
    ) -> Any:
        """``P(y > threshold)`` or ``P(y = class)``. A Dask array in gives a lazy array out.

        Parameters
        ----------
        P, covariates, lazy
            As in `Kriging.predict`.
        correct : bool
            False gives the kriged indicators as they are, as gstat does.

        Returns
        -------
        (m, thresholds or classes) array
        """
        prediction = _Probabilities(
            self._posteriors, self._events.corrected if correct else np.asarray
        )
        return points.at_points(prediction, self._targets(*self._lazily(P, covariates, lazy)))[0]

    def predict(self, P: Any, *, covariates: Any = None) -> np.ndarray:
        """The likeliest class, or with thresholds the expected value ``Σ pₖ mₖ``.

        ``pₖ`` is the probability of lying between two thresholds, and ``mₖ`` the mean of the
        readings there. So a few thresholds give a coarse value.

        Parameters
        ----------
        P, covariates
            As in `Kriging.predict`.
        """
        probabilities = np.asarray(self.predict_proba(P, covariates=covariates))
        summary = self._events.summary(probabilities.T)
        return self._events.named(summary) if isinstance(self._events, Classes) else summary

    def predict_grid(
        self,
        grid: Any = None,
        *,
        spacing: Any = None,
        crs: Any = None,
        covariates: Any = None,
        mask: Any = None,
    ) -> xr.Dataset:
        """A lazy map.

        Parameters
        ----------
        grid, spacing, crs, covariates, mask
            As in `Kriging.predict_grid`.

        Returns
        -------
        xarray.Dataset
            ``probability`` along ``threshold`` or ``class``, and the ``prediction`` of `predict`.
            There a class is given by its position along ``class``; `write_map` writes the numbers
            of numbered classes.
        """
        return self._map(self._cells(grid, spacing, covariates, mask, crs), maps.Layers())

    def _label(self, layers: maps.Layers, arrays: Iterator[da.Array], grid: Grid) -> xr.Dataset:
        events, labels, probabilities = self._events, self._state.data.labels, next(arrays)
        meta = np.empty((0,) * (probabilities.ndim - 1))
        summary = da.map_blocks(events.summary, probabilities, drop_axis=0, meta=meta)
        attrs, name = labels.value_attrs, labels.value_attrs.get("long_name", "the field")
        long_name, units = f"probability that {name} exceeds the threshold", attrs.get("units")
        if isinstance(events, Classes):
            words = " ".join("_".join(str(value).split()) for value in events.values)
            attrs = {"long_name": "likeliest class", "flag_meanings": words}
            attrs["flag_values"] = np.arange(len(events.values), dtype=float)
            long_name = "probability"
        values = events.values.astype(object) if events.values.dtype.kind == "U" else events.values
        along = xr.DataArray(values, dims=events.dim, attrs={"units": units} if units else {})
        probability = maps.labelled(probabilities, dataclasses.replace(labels, fields=along), grid)
        prediction = maps.labelled(summary[None], dataclasses.replace(labels, fields=None), grid)
        return xr.Dataset(
            {
                "probability": probability.assign_attrs(long_name=long_name, units="1"),
                "prediction": prediction.assign_attrs(attrs),
            }
        )

    def cross_validate(
        self, folds: Any = None, *, blocks: Any = None, seed: int | None = 0
    ) -> pd.DataFrame:
        """Each reading's probabilities from the others. Pass the table to `scores`.

        Parameters
        ----------
        folds, blocks, seed
            As in `Kriging.cross_validate`.

        Returns
        -------
        pandas.DataFrame
            ``observed`` (1 or 0), ``probability`` and any ``fold``, under a first level
            ``threshold`` or ``class``.
        """
        model = self._in_memory("cross-validation")
        first, events = model._posterior, self._events
        self._check_folds(folds)
        labels = assign_folds(first.data, first.repeats, folds, blocks, seed)
        tables = [
            cross_validation.cross_validate(posterior, labels) for posterior in model._posteriors
        ]
        observed, kriged = (
            np.hstack([table[name].to_numpy().reshape(len(first.data), -1) for table in tables])
            for name in ("observed", "prediction")
        )
        fold = {} if labels is None else {"fold": labels}
        by_event = [
            pd.DataFrame({"observed": ones, "probability": probabilities, **fold}, first.data.index)
            for ones, probabilities in zip(observed.T, events.corrected(kriged).T)
        ]
        return pd.concat(by_event, keys=events.values.tolist(), names=[events.dim])

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """Minus the Brier score ``mean((p - I)²)``, so that higher is better.

        Parameters
        ----------
        X, y, covariates
            As in `fit`.
        sample_weight : (n,) array_like, optional
        """
        X, y, sample_weight, covariates = self._paired_rows(X, y, sample_weight, covariates)
        events = self._events
        if isinstance(events, Classes):
            observed = np.ravel(np.asarray(y, dtype=object))[:, None] == events.values
        else:
            observed = events.indicators(as_floats(y, "y").ravel())
        if pd.isna(np.asarray(y)).any():
            raise ValueError("y has missing values, which cannot be scored; drop those rows")
        misses = np.square(self.predict_proba(X, covariates=covariates) - observed).mean(axis=1)
        return -float(np.average(misses, weights=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        if self.thresholds is None:
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        return tags

    def _model_attrs(self) -> dict[str, Any]:
        kernels = "; ".join(map(repr, self.kernels_[: len(self._posteriors)]))
        return {"kernel": kernels, "trend": str(self._state.keywords["trend"])}

    def _short_description(self) -> str:
        kernels = ", ".join(map(str, self.kernels_[: len(self._posteriors)]))
        return f"{self._events.values.tolist()} under {kernels}"

    def _record(self, with_factor: bool) -> dict[str, Any]:
        state, events = self._state, self._events
        keywords = saving.plain_keywords(state.keywords)
        texts = [settings.kernel and spelled(settings.kernel) for settings, _ in state.submodels]
        keywords["kernel"] = texts if isinstance(keywords["kernel"], list | tuple) else texts[0]
        keywords["thresholds"] = events.values.tolist() if isinstance(events, Thresholds) else None
        return {
            "keywords": keywords,
            **saving.record_data(state.data),
            "parts": [
                saving.record_submodel(submodel, with_factor) for submodel in state.submodels
            ],
            "events": {**vars(events), "values": events.values.tolist()},
        }

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> tuple[Self, FitState]:
        keywords = saving.usable_keywords(record["keywords"])
        model, kind = cls(**keywords), Classes if keywords["thresholds"] is None else Thresholds
        model._events = kind(**record["events"] | {"values": np.array(record["events"]["values"])})
        submodels = [saving.restore_submodel(stored) for stored in record["parts"]]
        return model, FitState(keywords, saving.restore_data(record), submodels)
