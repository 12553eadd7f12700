"""The `IndicatorKriging` estimator."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils import ClassifierTags

from gpdask.estimators import saving
from gpdask.estimators.base import FitState, Keywords
from gpdask.estimators.indicator.events import Classes, Thresholds, numbered
from gpdask.estimators.scikit_learn import ScikitLearnMixin
from gpdask.estimators.settings import Settings
from gpdask.frame.compass import from_north
from gpdask.frame.values import as_floats
from gpdask.inputs.rows import loaded
from gpdask.kernels.parse import spelled
from gpdask.notices import Notes, PutOff
from gpdask.posterior import maps, points
from gpdask.posterior.posterior import Posterior
from gpdask.posterior.prediction import Prediction
from gpdask.runtime.graph import Call, Ref
from gpdask.selection import cross_validation
from gpdask.selection.folds import assign_folds


def _joined(correct: Callable[[np.ndarray], np.ndarray], parts: Sequence[np.ndarray]) -> np.ndarray:
    return correct(np.hstack(parts))


class _Chances(Prediction):
    """One result, with a column for each event."""

    def __init__(self, posteriors: Sequence[Posterior], correct: Any) -> None:
        super().__init__([(own, [own.mean()]) for own in posteriors])
        self.outputs, self.fields = 1, sum(len(own.level) for own in posteriors)
        self._correct = correct

    def add(self, table: Ref, box: np.ndarray | None) -> list[Call]:
        return [Call(_joined, self._correct, super().add(table, box))]


@dataclasses.dataclass(eq=False, repr=False)
class IndicatorKriging(Keywords, ScikitLearnMixin):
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
    geographic, crs, method, neighbors, max_distance, min_neighbors : optional
        As for `Kriging`.
    tolerance, device, tile_size, duplicates : optional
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

    kernel: Any = None
    _: dataclasses.KW_ONLY
    thresholds: Any = None
    optimize: str | None = None

    def _fit(
        self, keywords: dict[str, Any], X: Any, y: Any, covariates: Any, notes: Notes
    ) -> FitState:
        shared = {key: own for key, own in keywords.items() if key not in ("kernel", "thresholds")}
        listed = isinstance(kernel := keywords["kernel"], list | tuple)
        if listed and (not kernel or any(own is None for own in kernel)):
            raise ValueError("a list needs a kernel for each threshold or class; or give none")
        each = [
            Settings(own, transform="none", **shared) for own in (kernel if listed else [kernel])
        ]
        y, thresholds = loaded(y, "y"), keywords["thresholds"]
        if thresholds is None:
            y, found = numbered(y)
        data = each[0].read(X, y, covariates, notes, self._by_name)
        if data.values.shape[1] > 1:
            raise ValueError(f"y must be one column, not {data.values.shape[1]}; fit one at a time")
        readings = data.values[:, 0]
        self._events: Classes | Thresholds = (
            Classes.of(readings, found)
            if thresholds is None
            else Thresholds.of(thresholds, readings)
        )
        indicators = self._events.indicators(readings)
        if listed and len(each) != indicators.shape[1]:
            raise ValueError(
                f"there are {len(each)} kernels for {self._events.values.tolist()}; give one for "
                "each, or a single kernel for all"
            )
        parts = []
        for at, settings in enumerate(each):
            columns = indicators[:, [at]] if listed else indicators
            fields = xr.DataArray(np.arange(columns.shape[1]), dims="field")
            labels = dataclasses.replace(data.labels, fields=fields)
            own = dataclasses.replace(data, values=columns, labels=labels)
            parts.append((settings, settings.fit(own, put_off := PutOff())))
            put_off.pass_on(notes)
        return FitState(keywords, data, parts)

    def _publish(self) -> None:
        events, frame = self._events, self._state.data.labels.frame
        setattr(self, "classes_" if isinstance(events, Classes) else "thresholds_", events.values)
        kernels = [from_north(own.choice.kernel, frame) for own in self._posteriors]
        self.kernels_ = kernels * (len(events.values) // len(kernels))

    def _chances(self, correct: bool) -> Prediction:
        return _Chances(self._posteriors, self._events.corrected if correct else np.asarray)

    def predict_proba(self, P: Any, *, covariates: Any = None, correct: bool = True) -> Any:
        """``P(y > threshold)`` or ``P(y = class)``. A Dask array in gives a lazy array out.

        Parameters
        ----------
        P, covariates
            As in `Kriging.predict`.
        correct : bool
            False gives the kriged indicators as they are, as gstat does.

        Returns
        -------
        (m, thresholds or classes) array
        """
        return points.at_points(self._chances(correct), self._targets(P, covariates))[0]

    def predict(self, P: Any, *, covariates: Any = None) -> np.ndarray:
        """The likeliest class, or with thresholds the expected value ``Σ pₖ mₖ``.

        ``pₖ`` is the probability of lying between two thresholds, and ``mₖ`` the mean of the
        readings there. So a few thresholds give a coarse value.

        Parameters
        ----------
        P, covariates
            As in `Kriging.predict`.
        """
        chances, events = np.asarray(self.predict_proba(P, covariates=covariates)), self._events
        found = events.summary(chances.T)
        return events.named(found) if isinstance(events, Classes) else found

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
            There a class is given by its position along ``class``.
        """
        cells, prediction = self._cells(grid, spacing, covariates, mask, crs), self._chances(True)
        events, labels, (chances,) = (
            self._events,
            self._state.data.labels,
            maps.on_cells(prediction, cells),
        )
        summary = da.map_blocks(
            events.summary, chances, drop_axis=0, meta=np.empty((0,) * (chances.ndim - 1))
        )
        attrs, name = labels.value_attrs, labels.value_attrs.get("long_name", "the field")
        told, units = f"probability that {name} exceeds the threshold", attrs.get("units")
        if isinstance(events, Classes):
            words = " ".join("_".join(str(own).split()) for own in events.values)
            attrs = {"long_name": "likeliest class", "flag_meanings": words}
            attrs["flag_values"], told = np.arange(len(events.values), dtype=float), "probability"
        values = events.values.astype(object) if events.values.dtype.kind == "U" else events.values
        along = xr.DataArray(values, dims=events.dim, attrs={"units": units} if units else {})
        of_events, alone = (dataclasses.replace(labels, fields=own) for own in (along, None))
        layers = {
            "probability": maps.labelled(chances, of_events, cells.grid).assign_attrs(
                long_name=told, units="1"
            ),
            "prediction": maps.labelled(summary[None], alone, cells.grid).assign_attrs(attrs),
        }
        return xr.Dataset(layers, attrs=maps.how(prediction) | self._attrs())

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
        first, events = self._posteriors[0], self._events
        labels = assign_folds(first.data, first.repeats, folds, blocks, seed)
        tables = [cross_validation.cross_validate(own, labels) for own in self._posteriors]
        observed, kriged = (
            np.hstack([own[name].to_numpy().reshape(len(first.data), -1) for own in tables])
            for name in ("observed", "prediction")
        )
        fold = {} if labels is None else {"fold": labels}
        each = [
            pd.DataFrame({"observed": ones, "probability": chances, **fold}, first.data.index)
            for ones, chances in zip(observed.T, events.corrected(kriged).T)
        ]
        return pd.concat(each, keys=events.values.tolist(), names=[events.dim])

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """Minus the Brier score ``mean((p - I)²)``, so that higher is better.

        Parameters
        ----------
        X, y, covariates
            As in `fit`.
        sample_weight : (n,) array_like, optional
        """
        X, y, sample_weight, covariates = self._scored(X, y, sample_weight, covariates)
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

    def _gist(self) -> str:
        kernels = ", ".join(map(str, self.kernels_[: len(self._posteriors)]))
        return f"{self._events.values.tolist()} under {kernels}"

    def _record(self, with_factor: bool) -> dict[str, Any]:
        state, events = self._state, self._events
        keywords = saving.plain_keywords(state.keywords)
        texts = [own.kernel and spelled(own.kernel) for own, _ in state.parts]
        keywords["kernel"] = texts if isinstance(keywords["kernel"], list | tuple) else texts[0]
        keywords["thresholds"] = events.values.tolist() if isinstance(events, Thresholds) else None
        return {
            "keywords": keywords,
            **saving.record_data(state.data),
            "parts": [saving.record_part(part, with_factor) for part in state.parts],
            "events": {**vars(events), "values": events.values.tolist()},
        }

    @classmethod
    def _revive(cls, found: dict[str, Any]) -> tuple[Self, FitState]:
        keywords = saving.usable_keywords(found["keywords"])
        model, kind = cls(**keywords), Classes if keywords["thresholds"] is None else Thresholds
        model._events = kind(**found["events"] | {"values": np.array(found["events"]["values"])})
        parts = [saving.restore_part(part) for part in found["parts"]]
        return model, FitState(keywords, saving.restore_data(found), parts)
