"""The co-kriging model. Commands use it bare, since scikit-learn takes a second to import."""

import dataclasses
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.estimators.base import Estimator, FitState, Keywords
from gpdask.estimators.cokriging import fitting, saving
from gpdask.frame.compass import from_north
from gpdask.inputs.variables import name_on_maps, variables_of
from gpdask.notices import Notes
from gpdask.posterior import explanation, maps, points
from gpdask.posterior.cokriging import CoPrediction
from gpdask.selection import co_validation
from gpdask.solvers.joint import JointSystem, VariableView


@dataclasses.dataclass(eq=False, repr=False)
class CoKrigingModel(Keywords, Estimator):
    """All that `CoKriging` does by itself. That class describes the keywords."""

    _kind = "cokriging"

    structures: Any = None
    _: dataclasses.KW_ONLY
    transform: Any = None
    precision: str = "double"

    def _fit(
        self, keywords: dict[str, Any], X: Any, y: Any, covariates: Any, notes: Notes
    ) -> FitState:
        return fitting.fit(keywords, X, y, covariates, notes, self._by_name)

    @property
    def _joint(self) -> JointSystem | None:
        views = (own.solver for own in self._posteriors if isinstance(own.solver, VariableView))
        return next((view.joint for view in views), None)

    def _publish(self) -> None:
        data, joint = self._state.data, self._joint
        self.variables_ = names = variables_of(data)
        coupled = np.array([isinstance(own.solver, VariableView) for own in self._posteriors])
        placing, eye = np.eye(len(names))[coupled], np.eye(len(names))
        found = [(k, placing.T @ B @ placing) for k, B in (joint.structures if joint else ())]
        for at in np.flatnonzero(~coupled):
            found.append((self._posteriors[at].choice.kernel, np.diag(eye[at])))
        self.structures_ = [
            (from_north(kernel, data.labels.frame), pd.DataFrame(matrix, names, names))
            for kernel, matrix in found
        ]
        self.noise_ = {name: own.reading_noise() for name, own in zip(names, self._posteriors)}

    @property
    def coefficients_(self) -> pd.DataFrame:
        """The ``estimate`` and the standard error ``std`` of each term of each variable's trend."""
        tables = [explanation.coefficients(own) for own in self._posteriors]
        return pd.concat(tables, keys=self.variables_, names=["variable"])

    def _at(
        self, P: Any, covariates: Any, block: Any, variance: bool, covariance: bool
    ) -> list[Any]:
        requests = [(own, [own.mean(), *[own.variance()] * variance]) for own in self._posteriors]
        offsets, *_ = (own.read_block(block) for own in self._posteriors)  # each may refuse
        prediction = CoPrediction(requests, offsets, covariance)
        return points.at_points(prediction, self._targets(P, covariates))

    def predict(
        self, P: Any, return_std: bool = False, *, covariates: Any = None, block: Any = None
    ) -> Any:
        """Each variable's expected value at points. A Dask array in gives lazy arrays out.

        Parameters
        ----------
        P, return_std, covariates, block
            As in `Kriging.predict`.

        Returns
        -------
        mean : (m, variables) array
        std : the same shape, if asked for
        """
        found = self._at(P, covariates, block, bool(return_std), False)
        if not return_std:
            return np.concatenate(found, axis=1)
        return np.concatenate(found[::2], axis=1), np.sqrt(np.concatenate(found[1::2], axis=1))

    def error_covariance(self, P: Any, *, covariates: Any = None, block: Any = None) -> Any:
        """The covariances between the variables' errors at each point.

        With it, a combination ``wᵀz`` of the variables has the variance ``wᵀC w``.

        Parameters
        ----------
        P, covariates, block
            As in `Kriging.predict`.

        Returns
        -------
        (m, variables, variables) array
        """
        found, every = self._at(P, covariates, block, True, True), range(len(self.variables_))
        entries = {(a, a): found[2 * a + 1] for a in every}
        entries |= dict(zip(combinations(every, 2), found[2 * len(every) :]))
        rows = [[entries[min(a, b), max(a, b)] for b in every] for a in every]
        return np.stack([np.concatenate(row, axis=1) for row in rows], axis=1)

    def predict_grid(
        self,
        grid: Any = None,
        *,
        spacing: Any = None,
        crs: Any = None,
        covariates: Any = None,
        mask: Any = None,
        block: Any = None,
        variance: bool = True,
        covariance: bool = False,
        quantiles: Any = None,
    ) -> xr.Dataset:
        """A lazy map of every variable. Only what is loaded, plotted or written is computed.

        Parameters
        ----------
        grid, spacing, crs, covariates, mask, block, variance, quantiles
            As in `Kriging.predict_grid`.
        covariance : bool
            Include the `error_covariance` of each pair of variables.

        Returns
        -------
        xarray.Dataset
            With names like ``zinc_prediction``, ``zinc_variance`` and ``zinc_lead_covariance``.
            Columns of ``y`` with no name are ``y0``, ``y1`` and so on.
        """
        cells, posteriors = self._cells(grid, spacing, covariates, mask, crs), self._posteriors
        layers = maps.Layers(variance, quantiles, None)
        offsets, *_ = (maps.block_offsets(own, cells.grid, block) for own in posteriors)
        requests = [(own, layers.statistics(own)) for own in posteriors]
        prediction = CoPrediction(requests, offsets, bool(covariance))
        arrays, found = iter(maps.on_cells(prediction, cells)), dict[str, xr.DataArray]()
        names = [name_on_maps(name) for name in self.variables_]
        for name, own in zip(names, posteriors):
            field = layers.assemble(arrays, own.data.labels, cells.grid)
            found |= {f"{name}_{key}": layer for key, layer in field.items()}
        for (a, b), array in zip(combinations(names, 2), arrays):
            layer = maps.labelled(array, posteriors[0].data.labels, cells.grid)
            told = f"covariance of the errors of {a} and {b}"
            found[f"{a}_{b}_covariance"] = layer.assign_attrs(long_name=told)
        return xr.Dataset(found, attrs=maps.how(prediction) | self._attrs())

    def cross_validate(
        self,
        folds: Any = None,
        *,
        blocks: Any = None,
        seed: int | None = 0,
        keep_others: bool = True,
    ) -> pd.DataFrame:
        """Predict each reading from the rest, with the fitted model.

        Parameters
        ----------
        folds, blocks, seed
            As in `Kriging.cross_validate`. A site is in one fold for all variables.
        keep_others : bool
            Drop one variable at a time, which tells how well gaps in a sample are filled. False
            drops all that was measured at a site, which tells how good the map between sites is.
            That needs a fit for each fold, so beyond 250 sites its default is ``folds="auto"``.

        Returns
        -------
        pandas.DataFrame
            As for `Kriging`, under a first level ``variable``: score ``table.loc["zinc"]``.
        """
        data, posteriors = self._state.data, self._posteriors
        tables = co_validation.cross_validate(data, posteriors, folds, blocks, seed, keep_others)
        return pd.concat(tables, keys=self.variables_, names=["variable"])

    def _trial(self) -> tuple[Any, str]:
        # Between the sites no variable is known, so none may help at a hidden one.
        return self.cross_validate("auto", keep_others=False), "sites with all their variables"

    def _model_attrs(self) -> dict[str, Any]:
        def each(values: Any) -> str:
            return ", ".join(f"{name}: {own}" for name, own in zip(self.variables_, values))

        noise = ("per observation" if np.ndim(own) else own for own in self.noise_.values())
        return {
            "variables": ", ".join(map(str, self.variables_)),
            "structures": "; ".join(f"{k!r} × {B.values.tolist()}" for k, B in self.structures_),
            "trend": each(settings.trend for settings, _ in self._state.parts),
            "noise": each(noise),
            "transform": each(own.transform.name or "none" for own in self._posteriors),
        }

    def _gist(self) -> str:
        attrs, kernels = self._model_attrs(), ", ".join(str(k) for k, _ in self.structures_)
        return f"{kernels}; transform {attrs['transform']}"

    def _record(self, with_factor: bool) -> dict[str, Any]:
        return saving.record(self._state, self._joint, with_factor)

    @classmethod
    def _revive(cls, found: dict[str, Any]) -> tuple[Self, FitState]:
        fitted = saving.restore(found)
        return cls(**fitted.keywords), fitted
