"""The `CoKriging` estimator."""

import dataclasses
from collections.abc import Iterator, Mapping
from itertools import combinations
from numbers import Real
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score

from gpdask.estimators.base import FitState
from gpdask.estimators.cokriging.fitting import fit_cokriging, solve_in_memory
from gpdask.estimators.cokriging.saving import record_cokriging, restore_cokriging
from gpdask.estimators.cokriging.structures import fitted_structures, structure_attrs
from gpdask.estimators.cokriging.variables import WHOLE_SITES
from gpdask.estimators.fitting import Submodel
from gpdask.estimators.scikit_learn import ScikitLearnMixin
from gpdask.estimators.settings import Keywords, KrigingKeywords
from gpdask.inputs.additions import order_fields
from gpdask.inputs.columns import check_count
from gpdask.inputs.grid import Grid
from gpdask.inputs.observations import read_values
from gpdask.inputs.variables import as_table, name_on_maps, variables_of
from gpdask.notices import Notes
from gpdask.posterior import explanation, maps
from gpdask.posterior.cokriging import CoPrediction
from gpdask.posterior.cosimulation import cosimulate
from gpdask.selection.cross_validation import cross_validate_variables


@dataclasses.dataclass(eq=False, repr=False)
class CoKriging(Keywords, ScikitLearnMixin, RegressorMixin, BaseEstimator):
    """Kriging of several variables, each with the help of the others.

    Variables ``a`` and ``b`` have the covariance of a linear model of coregionalisation::

        C(a at x, b at x′) = Σ Bₛ[a, b] kₛ(x, x′)

    with a positive semi-definite matrix ``Bₛ`` for each kernel. The equations are then those of
    `Kriging`, with a trend for each variable. It pays where one variable was measured at fewer
    places than another that goes with it. It cannot describe one that is shifted against another.

    Parameters
    ----------
    structures : list, optional
        Pairs of a kernel and its matrix, in the order of the columns of ``y`` or as a DataFrame
        with their names. Kernels alone have their matrices fitted. By default structures and
        transforms are chosen by validation, and a variable that does not help is kriged alone.
    trend, noise, transform : optional
        As for `Kriging`: one for all variables, a list with one each, or a dict by name. ``noise``
        may also be a table like ``y``. Errors of different variables are taken as independent.
    neighbors : int, optional
        How many of each variable the local method uses; 20 by default. Giving it selects that.
    max_distance, min_neighbors, sectors : optional
        As for `Kriging`. The fewest are counted among the variable that is predicted.
    geographic, crs, method, tolerance, variance_tolerance : optional
        As for `Kriging`.
    device, tile_size, duplicates, precision : optional
        As for `Kriging`.

    Attributes
    ----------
    variables_ : list
        The names of the columns of ``y``.
    structures_ : list of (Kernel, DataFrame)
        The model in use, for the transformed values if there is a transform.
    noise_ : dict
        Each variable's noise variance.
    coefficients_, method_, jitter_, notes_
        As for `Kriging`.

    Examples
    --------
    >>> from gpdask import kernels
    >>> model = CoKriging([(kernels.Exponential(1, 10), [[1, 0.8], [0.8, 1]])])
    >>> model.fit([[0, 0], [10, 0]], [[1, 5], [np.nan, 7]]).predict([[10, 0]]).round(6)
    array([[2.6, 7. ]])
    """

    _kind = "cokriging"

    structures: Any = None
    _: dataclasses.KW_ONLY
    transform: Any = KrigingKeywords.transform
    precision: str = KrigingKeywords.precision

    def _fit(
        self, keywords: dict[str, Any], X: Any, y: Any, covariates: Any, notes: Notes
    ) -> FitState:
        return fit_cokriging(keywords, X, y, covariates, notes, self._degrees_by_name)

    def _keeps_lazy(self, keywords: dict[str, Any]) -> bool:
        noise = keywords["noise"]  # which must not be given row by row
        listed = noise.values() if isinstance(noise, Mapping) else noise
        few = isinstance(noise, Mapping | list | tuple) and len(noise) < 100
        return all(isinstance(one, str | Real) for one in (listed if few else [noise]))

    def _submodels_in_memory(self, purpose: str) -> list[Submodel]:
        return solve_in_memory(self._state, purpose)

    def _set_attributes(self) -> None:
        self.variables_ = variables_of(self._state.data)
        self.structures_ = fitted_structures(self._state)
        noises = (posterior.reading_noise() for posterior in self._posteriors)
        self.noise_ = dict(zip(self.variables_, noises))

    @property
    def coefficients_(self) -> pd.DataFrame:
        """The ``estimate`` and the standard error ``std`` of each term of each variable's trend."""
        tables = [explanation.coefficients(posterior) for posterior in self._posteriors]
        return pd.concat(tables, keys=self.variables_, names=["variable"])

    def _prediction(self, layers: maps.Layers, offsets: np.ndarray | None) -> CoPrediction:
        return CoPrediction(layers.requests(self._posteriors), offsets, bool(layers.covariance))

    def predict(
        self,
        P: Any,
        return_std: bool = False,
        *,
        covariates: Any = None,
        block: Any = None,
        lazy: bool = False,
    ) -> Any:
        """Each variable's expected value at points. A Dask array in gives lazy arrays out.

        Parameters
        ----------
        P, return_std, covariates, block, lazy
            As in `Kriging.predict`.

        Returns
        -------
        mean : (m, variables) array
        std : the same shape, if asked for
        """
        P, covariates = self._lazily(P, covariates, lazy)
        arrays = self._at_points(P, covariates, maps.Layers(return_std), block)
        if not return_std:
            return np.stack(arrays, axis=1)
        return np.stack(arrays[::2], axis=1), np.sqrt(np.stack(arrays[1::2], axis=1))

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
        arrays = self._at_points(P, covariates, maps.Layers(True, covariance=True), block)
        every = range(len(self.variables_))
        entries = {(a, a): arrays[2 * a + 1] for a in every}
        entries |= dict(zip(combinations(every, 2), arrays[2 * len(every) :]))
        rows = [[entries[min(a, b), max(a, b)] for b in every] for a in every]
        return np.stack([np.stack(row, axis=1) for row in rows], axis=1)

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
        cells = self._cells(grid, spacing, covariates, mask, crs)
        return self._map(cells, maps.Layers(variance, quantiles, covariance=covariance), block)

    def _label(self, layers: maps.Layers, arrays: Iterator[da.Array], grid: Grid) -> xr.Dataset:
        names, field = [name_on_maps(name) for name in self.variables_], dict[str, xr.DataArray]()
        for name, posterior in zip(names, self._posteriors):
            of_variable = layers.assemble(arrays, posterior.data.labels, grid)
            field |= {f"{name}_{key}": layer for key, layer in of_variable.items()}
        for (a, b), array in zip(combinations(names, 2), arrays):
            layer = maps.labelled(array, self._posterior.data.labels, grid)
            long_name = f"covariance of the errors of {a} and {b}"
            field[f"{a}_{b}_covariance"] = layer.assign_attrs(long_name=long_name)
        return xr.Dataset(field)

    def _simulate(self, table: np.ndarray, size: int, seed: Any) -> np.ndarray:
        size = check_count(size, "size")
        settings, posteriors = (
            self._state.submodels[0].settings,
            self._in_memory("draws")._posteriors,
        )
        how = np.random.default_rng(seed), settings.tile_size, not settings.tolerance
        return cosimulate(posteriors, table, size, *how)

    def sample(
        self, P: Any, size: int = 1, seed: Any = None, *, covariates: Any = None
    ) -> np.ndarray:
        """Conditional simulation of all variables together, with their cross-covariances.

        Each structure is drawn as in `Kriging.sample`, and the sum is conditioned by co-kriging.

        Parameters
        ----------
        P, size, seed, covariates
            As in `Kriging.sample`.

        Returns
        -------
        (size, m, variables) ndarray
        """
        return self._simulate(np.asarray(self._targets(P, covariates)), size, seed)

    def sample_grid(
        self,
        grid: Any = None,
        size: int = 1,
        seed: Any = None,
        *,
        spacing: Any = None,
        crs: Any = None,
        covariates: Any = None,
        mask: Any = None,
    ) -> xr.Dataset:
        """`sample` on a grid, as a Dataset of the variables with a first dimension ``draw``.

        Parameters
        ----------
        grid, size, seed, spacing, crs, covariates, mask
            As in `Kriging.sample_grid`.
        """
        cells, posteriors = self._cells(grid, spacing, covariates, mask, crs), self._posteriors
        draws = maps.draw_on_grid(
            cells,
            check_count(size, "size"),
            len(posteriors),
            lambda at: self._simulate(at, size, seed),
        )
        variables = {
            name_on_maps(name): maps.labelled_draws(
                draws[:, [at]], posterior.data.labels, cells.grid
            )
            for at, (name, posterior) in enumerate(zip(self.variables_, posteriors))
        }
        return xr.Dataset(variables, attrs=self._attrs())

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
        model = self._in_memory("cross-validation")
        data, posteriors = model._state.data, model._posteriors
        self._check_folds(folds)
        tables = cross_validate_variables(data, posteriors, folds, blocks, seed, keep_others)
        return pd.concat(tables, keys=self.variables_, names=["variable"])

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """The mean over the variables of ``R²``, each where it was measured.

        Parameters
        ----------
        X, y, covariates
            As in `fit`.
        sample_weight : (n,) array_like, optional
        """
        X, y, sample_weight, covariates = self._paired_rows(X, y, sample_weight, covariates)
        y = as_table(y)[0]
        predicted = self.predict(X, covariates=covariates)
        values = order_fields(*read_values(y, X, len(predicted)), self._state.data, y)
        weights = np.ones(len(values)) if sample_weight is None else np.asarray(sample_weight)
        columns = zip(values.T, predicted.T, ~np.isnan(values.T))
        scores = [
            r2_score(a[at], b[at], sample_weight=weights[at]) for a, b, at in columns if at.any()
        ]
        return float(np.mean(scores))

    def _map_validation(self) -> tuple[Any, str]:
        return self.cross_validate("auto", keep_others=False), WHOLE_SITES

    def _model_attrs(self) -> dict[str, Any]:
        def by_variable(values: Any) -> str:
            return ", ".join(f"{name}: {value}" for name, value in zip(self.variables_, values))

        noises = ("per observation" if np.ndim(noise) else noise for noise in self.noise_.values())
        transforms = (posterior.transform.name or "none" for posterior in self._posteriors)
        return {
            **structure_attrs(self.variables_, self.structures_),
            "trend": by_variable(settings.trend for settings, _ in self._state.submodels),
            "noise": by_variable(noises),
            "transform": by_variable(transforms),
        }

    def _short_description(self) -> str:
        attrs, kernels = self._model_attrs(), ", ".join(str(k) for k, _ in self.structures_)
        return f"{kernels}; transform {attrs['transform']}"

    def _record(self, with_factor: bool) -> dict[str, Any]:
        return record_cokriging(self._state, with_factor)

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> tuple[Self, FitState]:
        state = restore_cokriging(record)
        return cls(**state.keywords), state
