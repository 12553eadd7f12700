"""The methods that `reconstruct` chooses among, behind one face."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
import xarray as xr
from sklearn.base import clone

from gpdask.notices import PutOff, held_back
from gpdask.pinn import PINN
from gpdask.reconstruction import hybrid
from gpdask.reconstruction.survey import Survey


class Entrant(Protocol):
    """What it has to say is kept in ``notes``, and told only if it wins."""

    name: str
    notes: PutOff

    def interval(self, points: np.ndarray) -> np.ndarray:
        """The (2, m) median of the field, and the upper end of its 95% interval."""

    def map(self) -> xr.Dataset:
        """On the survey's cells, from all the readings."""


class Estimated:
    """`Kriging` or `PointSources`."""

    def __init__(self, name: str, model: Any, survey: Survey, readings: Any = None) -> None:
        """``readings`` are the user's own ``X`` and ``y``, if it is to see those."""
        self.name, self.notes, self._model, self._survey = name, PutOff(), model, survey
        self._readings = readings or survey.readings

    @property
    def transform(self) -> Any:
        """That which it was told to use."""
        return self._model.transform

    @cached_property
    def fitted(self) -> Any:
        """To all the readings."""
        with held_back(self.notes):
            return clone(self._model).fit(*self._readings)

    def variant(self, **keywords: Any) -> "Estimated":
        """The same with other settings."""
        model = clone(self._model).set_params(**keywords)
        return Estimated(self.name, model, self._survey, self._readings)

    def held_out(self, held: np.ndarray) -> np.ndarray:
        """``u`` at the readings of a mask, from the others."""
        model, survey = clone(self._model), self._survey
        if np.ndim(model.noise):
            model.set_params(noise=np.asarray(model.noise)[~held])
        X, y = survey.readings
        (rows,) = X.sizes
        with held_back(PutOff()):
            model.fit(X.isel({rows: ~held}), y[~held])
            median = model.quantile(X.isel({rows: held}), 0.5)
        # Kriging without a transform may go below zero, which should not count as infinitely wrong.
        return np.log(np.maximum(median, survey.values.min() / 10)) if survey.log else median

    def interval(self, points: np.ndarray) -> np.ndarray:
        with held_back(PutOff()):
            return np.asarray(self.fitted.quantile(points, [0.5, 0.975]))

    def map(self) -> xr.Dataset:
        cells = self._survey.cells
        return self.fitted.predict_grid(cells.grid.template, mask=cells.mask)


class Network:
    """The hybrid. Its held-out values are those of the bare network, until it is `calibrated`."""

    name = "hybrid"

    def __init__(self, model: PINN, survey: Survey) -> None:
        self.notes, self._model, self._survey = PutOff(), model, survey
        self.folds: list[hybrid.Fold] = []

    @cached_property
    def fitted(self) -> PINN:
        """To all the readings."""
        with held_back(self.notes):
            return self._model.fit(*self._survey.readings)

    def held_out(self, held: np.ndarray) -> np.ndarray:
        """As for `Estimated`. The network that gave it is kept."""
        points, number = self._survey.points, len(self.folds) + 1
        self.folds.append(hybrid.train_fold(self._model, points, self._survey.values, held, number))
        return self.folds[-1].network(points[held])

    @cached_property
    def calibrated(self) -> hybrid.Calibration:
        """On the folds that were held out."""
        return hybrid.calibrate(self.folds, self._survey.points, self._survey.u)

    @cached_property
    def _whole(self) -> hybrid.Hybrid:
        survey = self._survey
        self.notes.tell(f"the variance is calibrated on {self.calibrated.tested} held-out readings")
        with held_back(self.notes):
            return hybrid.Hybrid(self.fitted, self.folds, self.calibrated, survey.points, survey.u)

    def interval(self, points: np.ndarray) -> np.ndarray:
        mean, variance = self._whole.moments(points)
        ends = np.array([mean, mean + 1.96 * np.sqrt(variance)])
        return np.exp(ends) if self._survey.log else ends

    def map(self) -> xr.Dataset:
        return self._whole.map(self._survey.cells)


class Blend:
    """Two methods, whose means and standard deviations of ``u`` are averaged.

    That takes their errors to go together, which is the cautious end.
    """

    name = "blend"

    def __init__(self, parts: tuple[Entrant, Entrant], share: float, log: bool) -> None:
        self.parts, self.shares, self._log, self.notes = parts, (share, 1 - share), log, PutOff()

    def _mixed(self, values: list[Any]) -> Any:
        return self.shares[0] * values[0] + self.shares[1] * values[1]

    def interval(self, points: np.ndarray) -> np.ndarray:
        ends = [own.interval(points) for own in self.parts]
        return np.asarray(
            np.exp(self._mixed(list(np.log(ends)))) if self._log else self._mixed(ends)
        )

    def map(self) -> xr.Dataset:
        maps, means, stds = [own.map() for own in self.parts], [], []
        for own, field in zip(self.parts, maps):
            own.notes.pass_on(self.notes, f"{own.name}: ")
            mean: Any = field["prediction"].variable.transpose(*maps[0]["prediction"].dims)
            variance: Any = field["variance"].variable.transpose(*mean.dims)
            if self._log:
                variance = np.log1p(variance / mean**2)
                mean = np.log(mean) - variance / 2
            means.append(mean)
            stds.append(variance**0.5)
        mean, variance = self._mixed(means), self._mixed(stds) ** 2
        if self._log:
            mean = np.exp(mean + variance / 2)
            variance = np.expm1(variance) * mean**2
        layers = {"prediction": mean, "variance": variance}
        field = maps[0].assign({n: maps[0][n].copy(data=own.data) for n, own in layers.items()})
        shares = ", ".join(f"{own.name} {w:.2f}" for own, w in zip(self.parts, self.shares))
        return field.assign_attrs(
            maps[1].attrs | maps[0].attrs, blend=shares, notes="\n".join(self.notes)
        )
