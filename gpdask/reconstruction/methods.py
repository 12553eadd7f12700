"""The candidate methods of `reconstruct`, behind one interface."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
import xarray as xr
from sklearn.base import clone

from gpdask.notices import DeferredNotes, deferring_to
from gpdask.pinn import PINN
from gpdask.reconstruction import hybrid
from gpdask.reconstruction.survey import Survey


class CandidateMethod(Protocol):
    """A candidate method. Its ``notes`` are deferred, and reported only if it is chosen."""

    name: str
    notes: DeferredNotes

    def interval(self, points: np.ndarray) -> np.ndarray:
        """The (2, m) median of the field, and the upper end of its 95% interval."""

    def map(self) -> xr.Dataset:
        """Fit all the readings, and return the lazy map on the survey's cells."""


class EstimatorMethod:
    """A candidate that is one estimator: `Kriging` or `PointSources`."""

    def __init__(self, name: str, model: Any, survey: Survey, readings: Any = None) -> None:
        """``readings`` is the user's ``(X, y)``, to be fitted in place of the survey's copy."""
        self.name, self.notes, self._model, self._survey = name, DeferredNotes(), model, survey
        self._readings = readings or survey.readings

    @property
    def transform(self) -> Any:
        """The estimator's ``transform`` keyword."""
        return self._model.transform

    @cached_property
    def fitted(self) -> Any:
        """The estimator, fitted to all the readings on first use."""
        with deferring_to(self.notes):
            return clone(self._model).fit(*self._readings)

    def variant(self, **keywords: Any) -> "EstimatorMethod":
        """Return an unfitted copy with some of the estimator's keywords changed."""
        model = clone(self._model).set_params(**keywords)
        return EstimatorMethod(self.name, model, self._survey, self._readings)

    def held_out(self, held: np.ndarray) -> np.ndarray:
        """Predict ``u`` at the readings of the mask ``held``, from a fit to the others."""
        model, survey = clone(self._model), self._survey
        if np.ndim(model.noise):
            model.set_params(noise=np.asarray(model.noise)[~held])
        X, y = survey.readings
        (rows,) = X.sizes
        with deferring_to(DeferredNotes()):
            model.fit(X.isel({rows: ~held}), y[~held])
            median = model.quantile(X.isel({rows: held}), 0.5)
        # Kriging without a transform may go below zero, which should not count as infinitely wrong.
        return np.log(np.maximum(median, survey.values.min() / 10)) if survey.log else median

    def interval(self, points: np.ndarray) -> np.ndarray:
        with deferring_to(DeferredNotes()):
            return np.asarray(self.fitted.quantile(points, [0.5, 0.975]))

    def map(self) -> xr.Dataset:
        cells = self._survey.cells
        return self.fitted.predict_grid(cells.grid.template, mask=cells.mask_array())


class HybridMethod:
    """The hybrid candidate: a network as the trend, with its residual kriged.

    `held_out` predicts with the network alone. `calibrated` adds the kriged residual.
    """

    name = "hybrid"

    def __init__(self, model: PINN, survey: Survey) -> None:
        self.notes, self._model, self._survey = DeferredNotes(), model, survey
        self.folds: list[hybrid.Fold] = []

    @cached_property
    def fitted(self) -> PINN:
        """The network, trained on all the readings on first use."""
        with deferring_to(self.notes):
            return self._model.fit(*self._survey.readings)

    def held_out(self, held: np.ndarray) -> np.ndarray:
        """Train a network without the ``held`` readings, keep it, and predict ``u`` there."""
        points, number = self._survey.points, len(self.folds) + 1
        self.folds.append(hybrid.train_fold(self._model, points, self._survey.values, held, number))
        return self.folds[-1].network(points[held])

    @cached_property
    def calibrated(self) -> hybrid.Calibration:
        """The residual's kernel and noise, fitted to the folds held out so far."""
        return hybrid.calibrate(self.folds, self._survey.points, self._survey.u)

    @cached_property
    def _hybrid(self) -> hybrid.Hybrid:
        survey = self._survey
        self.notes.tell(f"the variance is calibrated on {self.calibrated.tested} held-out readings")
        with deferring_to(self.notes):
            return hybrid.Hybrid(self.fitted, self.folds, self.calibrated, survey.points, survey.u)

    def interval(self, points: np.ndarray) -> np.ndarray:
        mean, variance = self._hybrid.moments(points)
        ends = np.array([mean, mean + 1.96 * np.sqrt(variance)])
        return np.exp(ends) if self._survey.log else ends

    def map(self) -> xr.Dataset:
        return self._hybrid.map(self._survey.cells)


class BlendedMethod:
    """A weighted average of two candidates: of their means and standard deviations of ``u``.

    That assumes fully correlated errors, which gives the widest intervals.
    """

    name = "blend"

    def __init__(
        self, parts: tuple[CandidateMethod, CandidateMethod], share: float, log: bool
    ) -> None:
        self.parts, self.shares, self._log, self.notes = (
            parts,
            (share, 1 - share),
            log,
            DeferredNotes(),
        )

    def _average(self, values: list[Any]) -> Any:
        return self.shares[0] * values[0] + self.shares[1] * values[1]

    def interval(self, points: np.ndarray) -> np.ndarray:
        ends = [part.interval(points) for part in self.parts]
        return np.asarray(
            np.exp(self._average(list(np.log(ends)))) if self._log else self._average(ends)
        )

    def map(self) -> xr.Dataset:
        maps, means, stds = [part.map() for part in self.parts], [], []
        for part, field in zip(self.parts, maps):
            part.notes.replay(self.notes, f"{part.name}: ")
            mean: Any = field["prediction"].variable.transpose(*maps[0]["prediction"].dims)
            variance: Any = field["variance"].variable.transpose(*mean.dims)
            if self._log:
                variance = np.log1p(variance / mean**2)
                mean = np.log(mean) - variance / 2
            means.append(mean)
            stds.append(variance**0.5)
        mean, variance = self._average(means), self._average(stds) ** 2
        if self._log:
            mean = np.exp(mean + variance / 2)
            variance = np.expm1(variance) * mean**2
        layers = {"prediction": mean, "variance": variance}
        field = maps[0].assign({n: maps[0][n].copy(data=layer.data) for n, layer in layers.items()})
        shares = ", ".join(f"{part.name} {w:.2f}" for part, w in zip(self.parts, self.shares))
        return field.assign_attrs(
            maps[1].attrs | maps[0].attrs, blend=shares, notes="\n".join(self.notes)
        )
