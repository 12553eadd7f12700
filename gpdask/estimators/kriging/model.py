"""The methods of `Kriging`. The work is in `fitting` and in the package `posterior`."""

import copy
import dataclasses
from functools import partial
from typing import Any, Literal, Self, overload

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from gpdask.estimators import fitting, reading, saving
from gpdask.estimators.base import Estimator, FitState
from gpdask.estimators.kriging.prior import sample_prior
from gpdask.estimators.settings import KrigingKeywords, Settings
from gpdask.frame.compass import with_azimuth_from_north
from gpdask.inputs.columns import check_count
from gpdask.inputs.lazy import compute_together
from gpdask.inputs.learnt import is_regressor
from gpdask.inputs.observations import read_noise
from gpdask.inputs.rows import load_table, row_labels, take_rows
from gpdask.notices import Notes
from gpdask.posterior import (
    averages,
    covariances,
    explanation,
    maps,
    points,
    simulation,
    suggestion,
)
from gpdask.posterior.block_draws import block_draws
from gpdask.posterior.errors import DESCRIPTION
from gpdask.posterior.lazy_draws import lazy_draws
from gpdask.posterior.posterior import Posterior
from gpdask.runtime.resources import require_host_memory
from gpdask.selection import cross_validation
from gpdask.selection.folds import assign_folds
from gpdask.selection.partitioned_validation import (
    can_validate_apart,
    fold_rule,
    validate_partitions,
)


def _state_of(submodel: fitting.Submodel) -> FitState:
    return FitState(submodel.settings.keywords, submodel.posterior.data, [submodel])


class KrigingModel(KrigingKeywords, Estimator):
    """`Kriging` without its bases from scikit-learn.

    The two are apart only because scikit-learn takes a second to import. The commands and the
    xarray accessor use this class, and so start without it.
    """

    _kind = "kriging"

    def fit(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        *,
        noise: Any = None,
        groups: Any = None,
        below: Any = None,
        above: Any = None,
        exposure: Any = None,
    ) -> Self:
        """Select the model and solve its equations.

        Parameters
        ----------
        X : (n, d) array_like, DataFrame, GeoDataFrame or Dataset
            Locations. Column names become the axes of maps; dates count in days. Wherever rows
            have labels, they are paired by them.
        y : (n,) or (n, fields) array_like
            Values. Rows with nothing but NaN are dropped. Several fields share the kernel and the
            factor, and each may lack some stations.
        covariates : (n,) or (n, c) array_like, optional
            External drift: further terms of the trend, which must be known at the targets too.
            A categorical one gets a term for each class, and a raster is read at the locations.
        noise : optional
            In place of the keyword. Given here, scikit-learn's tools split it with the rows.
        groups : (n,) array_like, optional
            Each reading's hole, line or station. The automatic fit and ``cross_validate("auto")``
            hold out whole ones, and otherwise recognise them.
        below, above : (n,) bool array_like, optional
            True where ``y`` holds a limit, such as that of detection, and the reading was beyond.
        exposure : float or (n,) array_like, optional
            For counts, the time or area of each, or the number of trials; 1 by default. With this
            or any of the three above, Dask inputs are gathered.

        Returns
        -------
        self
        """
        columns = {"groups": groups, "below": below, "above": above, "exposure": exposure}
        return self._fit_rows(X, y, covariates, noise, **columns)

    def _fit(
        self,
        keywords: dict[str, Any],
        X: Any,
        y: Any,
        covariates: Any,
        notes: Notes,
        **columns: Any,
    ) -> FitState:
        settings = reading.with_period(Settings(**keywords), y, notes)
        data = reading.read(settings, X, y, covariates, notes, self._degrees_by_name, **columns)
        transformed, selected = fitting.select(settings, data, notes, curves=True)
        submodel = fitting.solve(settings, transformed, selected, notes)
        return FitState(keywords, submodel.posterior.data, [submodel])

    def _keeps_lazy(self, keywords: dict[str, Any]) -> bool:
        plain = keywords["likelihood"] == "gaussian" and keywords["period"] is None
        return plain and not is_regressor(keywords["trend"])

    def _set_attributes(self) -> None:
        posterior = self._posterior
        kernel, frame = posterior.solver.problem.covariance.kernel, posterior.data.labels.frame
        self.kernel_, self.noise_ = (
            with_azimuth_from_north(kernel, frame),
            posterior.reading_noise(),
        )

    @property
    def coefficients_(self) -> pd.DataFrame:
        """The ``estimate`` of each term of the trend, and its standard error ``std``."""
        return explanation.coefficients(self._posterior)

    def _of_readings(self) -> Self:
        """The same fit, with results that describe a new reading and not the field."""
        (settings, posterior), model = self._state.submodels[0], copy.copy(self)
        submodel = fitting.Submodel(settings, posterior.of_readings())
        model._fitted = dataclasses.replace(self._state, submodels=[submodel])
        return model

    def _moments(self, P: Any) -> Any:
        """The mean and the standard deviation, with no warning of targets far from the data."""
        return self._predict(P, True, None, warn_far=False)

    def predict(
        self,
        P: Any,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        covariates: Any = None,
        block: Any = None,
        lazy: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """The field's expected value at points. A Dask array in gives lazy arrays out.

        Parameters
        ----------
        P : (m, d) array_like or DataFrame
            Targets. Columns are matched by name, and a stated system or unit is converted.
        return_std : bool
            Also return the standard deviation, which costs far more than the mean.
        return_cov : bool
            Or the `covariance` among the targets, in memory.
        covariates : (m,) or (m, c) array_like, optional
            Needed if the fit had them.
        block : (b, d) array_like, optional
            Block kriging: the mean over these offsets from each target. A nugget averages out.
        lazy : bool
            Return Dask arrays. A Dask table of targets then stays on the workers.
        include_noise : bool
            Describe a new reading at each target, with its error, and not the field. If each
            observation has a noise of its own, that of a new one is their mean.

        Returns
        -------
        mean : (m,) or (m, fields) array
        std : the same shape, if asked for
        cov : (m, m) or (m, m, fields) array, if asked for
        """
        if not return_cov:
            P, covariates = self._lazily(P, covariates, lazy)
            model = self._of_readings() if include_noise else self
            return model._predict(P, return_std, covariates, block)
        if return_std or lazy or include_noise or block is not None:
            raise ValueError(
                "return_cov goes with neither return_std, block, lazy nor include_noise; drop those"
            )
        posterior = self._with_covariance()
        table = np.asarray(self._targets(P, covariates))
        cov = covariances.covariance_by_field(posterior, table)
        mean = points.evaluate(posterior, table, [posterior.mean()])[0]
        return (mean[..., 0], cov[..., 0]) if posterior.data.labels.fields is None else (mean, cov)

    def quantile(
        self,
        P: Any,
        q: Any,
        *,
        covariates: Any = None,
        block: Any = None,
        include_noise: bool = False,
    ) -> Any:
        """The value that the field stays below with probability ``q``: ``μ + σ Φ⁻¹(q)``.

        Parameters
        ----------
        P, covariates, block, include_noise
            As in `predict`.
        q : float or list of float
            Probabilities. A list adds a first axis to the result.
        """
        model = self._of_readings() if include_noise else self
        return model._quantile(P, q, covariates, block)

    def exceedance(
        self,
        P: Any,
        threshold: Any,
        *,
        covariates: Any = None,
        block: Any = None,
        include_noise: bool = False,
    ) -> Any:
        """The probability that the field is above ``threshold``: ``Φ((μ - threshold) / σ)``.

        Parameters
        ----------
        P, covariates, block, include_noise
            As in `predict`.
        threshold : float or list of float
            In the units of ``y``. A list adds a first axis to the result.
        """
        model = self._of_readings() if include_noise else self
        return model._exceedance(P, threshold, covariates, block)

    def _model_attrs(self) -> dict[str, Any]:
        (settings, posterior), told = self._state.submodels[0], dict[str, Any]()
        data, learnt = posterior.data, posterior.trend.learnt
        if data.exposure is not None:
            told["likelihood"] = settings.likelihood
        if data.sides is not None:
            told |= {"below": int((data.sides < 0).sum()), "above": int((data.sides > 0).sum())}
        if settings.period is not None:
            told["period"] = float(settings.period)
        curved = ", curved in the covariates" * bool(learnt and not learnt.given)
        return told | {
            "kernel": repr(self.kernel_),
            "trend": " ".join(str(self._state.keywords["trend"]).split()) + curved,
            "noise": "per observation" if np.ndim(self.noise_) else self.noise_,
            "transform": self._posterior.transform.name or "none",
            "describes": "a new reading" if self._posterior.reading else "the field",
        }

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
        quantiles: Any = None,
        thresholds: Any = None,
        include_noise: bool = False,
    ) -> xr.Dataset:
        """A lazy map. Nothing is computed until it is loaded, plotted or written.

        Parameters
        ----------
        grid : mapping or xarray object
            1-D axes by name, giving a map on (z, y, x); or any object whose grid to copy,
            in any reference system. Longitudes and latitudes may be 2-D.
        spacing : float, str, timedelta, or one per axis
            In place of ``grid``: cover the observations at this spacing, such as 40, ``"1km"``
            or ``"6h"``.
        crs : str, int or pyproj.CRS, optional
            The reference system of the map, if it is not that of the observations.
        covariates : raster, or mapping or list of rasters, optional
            A DataArray is matched by its coordinates; a bare array must have the map's shape.
            Cells where a covariate is NaN are left out.
        mask : raster, polygon or "hull", optional
            True where the map is wanted, a polygon around that (shapely, GeoJSON or GeoPandas), or
            the observations' convex hull. The rest is NaN and costs nothing.
        block : bool, int or (b, d) array_like, optional
            Cell averages, from this many points along each axis (4 for True), or from offsets.
        variance : bool
            Include the variance.
        quantiles, thresholds : list of float, optional
            Add the variables ``quantiles`` and ``exceedance``.
        include_noise : bool
            As in `predict`.

        Returns
        -------
        xarray.Dataset
            ``prediction`` and ``variance``. Its attributes record the model and every choice.
        """
        cells = self._cells(grid, spacing, covariates, mask, crs)
        model = self._of_readings() if include_noise else self
        return model._map(cells, maps.Layers(variance, quantiles, thresholds), block)

    def average(
        self,
        regions: Any,
        grid: Any = None,
        *,
        spacing: Any = None,
        crs: Any = None,
        covariates: Any = None,
        mask: Any = None,
    ) -> xr.Dataset:
        """The field's mean ``Σ wᵢ μᵢ`` over each region, and its standard deviation ``√(wᵀ C w)``.

        ``w`` are the shares of the region's area that its cells have, on the sphere if the model or
        the grid is geographic, and ``C`` is their posterior `covariance`. That is never formed.
        Under a transform the standard deviation is an upper bound.

        Parameters
        ----------
        regions : polygons, or a raster of labels
            A GeoDataFrame, GeoJSON, or a list or mapping of polygons, which may overlap. A cell
            belongs to those that hold its centre. In a raster, NaN is no region.
        grid, spacing, crs, covariates, mask
            The cells, as in `predict_grid`.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``std`` by ``region``, and by any fields and any time of the grid.
        """
        cells = self._cells(grid, spacing, covariates, mask, crs)
        found = averages.average(self._with_covariance(), regions, cells)
        return found.assign_attrs(self._attrs())

    def covariance(
        self, P: Any, Q: Any = None, *, covariates: Any = None, covariates_q: Any = None
    ) -> da.Array:
        """The lazy posterior covariance ``k(P, Q) - k_Pᵀ K⁻¹ k_Q + u_Pᵀ (FᵀK⁻¹F)⁻¹ u_Q``.

        A slice computes only its own tiles. This needs the exact method. Fields with variances of
        their own give the mean of their covariances.

        Parameters
        ----------
        P, Q : (m, d) array_like or DataFrame
            Two sets of points. ``Q`` defaults to ``P``.
        covariates, covariates_q : array_like, optional
            The covariates at ``P`` and at ``Q``.

        Returns
        -------
        (len(P), len(Q)) dask.array.Array
        """
        posterior = self._with_covariance()
        rows = np.asarray(self._targets(P, covariates))
        same = Q is None or (Q is P and covariates_q is None)
        columns = None if same else np.asarray(self._targets(Q, covariates_q))
        return covariances.covariance(posterior, rows, columns)

    def _with_covariance(self) -> Posterior:
        """The posterior, with the readings gathered unless it has their cell means at hand."""
        solver = self._posterior.solver
        if solver.innermost()[0].problem.partitioned and not solver.on_mesh:
            return self._in_memory("the posterior covariance")._posterior
        return self._posterior

    def _simulate(
        self, table: np.ndarray, size: int, seed: Any, offsets: np.ndarray | None
    ) -> np.ndarray:
        settings, random = self._state.submodels[0].settings, np.random.default_rng(seed)
        draw = partial(
            simulation.posterior_draws,
            random=random,
            tile_size=settings.tile_size,
            exact=not settings.tolerance,
        )
        if offsets is None:
            return draw(self._posterior, table, size)
        return block_draws(
            self._in_memory("draws of blocks")._posterior, table, offsets, size, draw
        )

    def sample(
        self,
        P: Any,
        size: int = 1,
        seed: Any = None,
        *,
        covariates: Any = None,
        block: Any = None,
        include_noise: bool = False,
    ) -> np.ndarray:
        """Conditional simulation: draw fields from the posterior, or from the prior before `fit`.

        Up to 10,000 points, or with ``tolerance=0``, draws are ``mean + L z`` with the Cholesky
        factor of `covariance`. Larger sets are drawn from coarse to fine, each point from its 30
        nearest predecessors, and then conditioned by kriging. If the readings stay on the workers,
        each point is drawn from its predecessors and the readings around it, which is approximate.

        After an automatic fit of many fields, their draws share any lasting pattern and its trend.

        Parameters
        ----------
        P, covariates, include_noise
            As in `predict`.
        block : (b, d) array_like, optional
            Draw the mean over these offsets from each target, under any transform. A nugget
            averages out, and a block has the covariates of its target.
        size : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            Gives the same draws for any tiling and any number of workers.

        Returns
        -------
        (size, m) or (size, m, fields) ndarray
        """
        check_count(size, "size")
        if include_noise:
            return self._of_readings().sample(P, size, seed, covariates=covariates, block=block)
        if "_fitted" not in vars(self) and block is None:
            return sample_prior(Settings(**self._keywords()), P, size, np.random.default_rng(seed))
        offsets = self._posterior.read_block(block, drawn=True)
        draws = self._simulate(np.asarray(self._targets(P, covariates)), size, seed, offsets)
        return draws[..., 0] if self._posterior.data.labels.fields is None else draws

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
        block: Any = None,
        lazy: bool = False,
        include_noise: bool = False,
    ) -> xr.DataArray:
        """`sample` on a grid, as a DataArray with a first dimension ``draw``.

        Parameters
        ----------
        grid, spacing, crs, covariates, mask, block
            As in `predict_grid`.
        size, seed, include_noise
            As in `sample`.
        lazy : bool
            Return a Dask-backed array, for grids and readings of any number. Each cell is drawn
            from its predecessors and the readings around it, which is approximate. A seed gives
            the same draws however they are computed, but not those of ``lazy=False``.
        """
        check_count(size, "size")
        model = self._of_readings() if include_noise else self
        posterior, cells = model._posterior, self._cells(grid, spacing, covariates, mask, crs)
        offsets = maps.block_offsets(posterior, cells.grid, block, drawn=True)
        if offsets is not None and lazy:
            raise ValueError("lazy draws are of points; draw a finer grid, and coarsen it")
        if lazy:
            array: Any = lazy_draws(posterior, cells, size, np.random.default_rng(seed))
        else:
            draw = partial(model._simulate, size=size, seed=seed, offsets=offsets)
            array = maps.draw_on_grid(cells, size, len(posterior.level), draw)
        draws = maps.labelled_draws(array, posterior.data.labels, cells.grid)
        draws.attrs |= {} if offsets is None else {"block_points": len(offsets)}
        if (lazy or posterior.solver.problem.partitioned) and not posterior.solver.on_mesh:
            draws.attrs["simulation_method"] = DESCRIPTION
        return draws.assign_attrs(model._attrs())

    def cross_validate(
        self, folds: Any = None, *, blocks: Any = None, seed: int | None = 0, lazy: bool = False
    ) -> Any:
        """Predict each observation from the others, with the fitted kernel and transform.

        Leave-one-out needs no refit: its residuals are ``(K⁻¹r)ᵢ / (K⁻¹)ᵢᵢ``, with ``K⁻¹``
        corrected for the trend. Pass the table to `scores`.

        Parameters
        ----------
        folds : "auto", int or (n,) array_like, optional
            ``"auto"`` holds out whole lines, holes, stations or clusters, as the automatic fit
            does. Or a number of folds, or each observation's fold. By default leave-one-out.
        blocks : bool or float, optional
            Keep neighbours in one fold: True makes each fold one compact region, and a length
            assigns squares of that side. Implies five folds unless they are given.
        seed : int
            Seeds the assignment to folds.
        lazy : bool
            Return a Dask DataFrame. For readings that stay on the workers it stays there too, and
            each reading's fold then follows from its place, so folds are of about equal size.

        Returns
        -------
        pandas.DataFrame
            ``observed``, ``prediction`` and ``variance`` as `predict` would give them; ``noise``
            if there is any; ``fold``; and under a transform the 95% interval of a measurement
            (``lower``, ``upper``), its ``crps``, and the probability ``pit`` of one below it.
            ``censored`` is -1 or 1 where ``observed`` is a limit. Counts come per unit of exposure.
        """
        posterior, alone = self._posterior, folds is None and not blocks
        if (lazy or alone) and can_validate_apart(posterior, folds):
            rule = None if alone else fold_rule(posterior, folds, blocks, seed)
            table = validate_partitions(posterior, rule)
            if not lazy:
                needed = 16 * posterior.data.count * len(posterior.level) * (len(table.columns) + 1)
                require_host_memory(needed, "this table", "pass lazy=True")
            return table if lazy else table.compute()
        posterior = self._in_memory("cross-validation")._posterior
        self._check_folds(folds)
        labels = assign_folds(posterior.data, posterior.repeats, folds, blocks, seed)
        table = cross_validation.cross_validate(posterior, labels)
        if lazy:
            import dask.dataframe as dd

            return dd.from_delayed([dask.delayed(table)], table[:0], verify_meta=False)
        return table

    @overload
    def log_marginal_likelihood(
        self, restricted: bool = ..., *, return_std: Literal[False] = ..., seed: int = ...
    ) -> float: ...

    @overload
    def log_marginal_likelihood(
        self, restricted: bool = ..., *, return_std: Literal[True], seed: int = ...
    ) -> tuple[float, float]: ...

    def log_marginal_likelihood(
        self, restricted: bool = False, *, return_std: bool = False, seed: int = 0
    ) -> float | tuple[float, float]:
        """``-½ rᵀK⁻¹r - ½ log|K| - (n/2) log 2π``, where ``r = y - Fβ``.

        It is that of the transformed values, summed over the fields. It is exact unless a factor
        would take over a minute, or with ``method="exact"`` an hour, or would not fit in memory.
        It is then estimated by stochastic Lanczos quadrature, with a standard error that is logged.
        The local method gives Vecchia's approximation, and so does ``"auto"`` if that estimate
        would take over ten minutes. For limits and counts it is that of expectation propagation.

        Parameters
        ----------
        restricted : bool
            Give REML, which adds ``-½ log|FᵀK⁻¹F| + ½ log|FᵀF| + (p/2) log 2π``. A variogram
            with no sill has only this one.
        return_std : bool
            Also return the standard error. It is 0 for an exact value, and NaN if unknown.
        seed : int
            Fixes the random probes of an estimate, whatever the number of threads or workers.
        """
        seed = check_count(seed, "seed", 0)
        posterior = self._in_memory("the likelihood")._posterior
        if np.isnan(posterior.level).any():
            raise ValueError("some fields have no values; drop them to get a likelihood")
        value, error = posterior.log_likelihood(restricted or self.kernel_.unbounded, seed)
        return (value, error) if return_std else value

    def weights(self, P: Any, *, covariates: Any = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The kriging weights ``λ`` and Lagrange multipliers ``μ``: ``Kλ + Fμ = k``, ``Fᵀλ = f``.

        The mean is ``λᵀy``, and the variance ``k(x, x) - λᵀk - μᵀf``. Both are of the transformed
        values if there is a transform, and a known mean takes the weight that is left.

        Parameters
        ----------
        P, covariates
            As in `predict`.

        Returns
        -------
        weights : DataFrame
            A row for each target, and a column for each observation under its row's label.
        multipliers : DataFrame
            A column for each term of the trend, as ``coefficients_`` names them.
        """
        P, covariates = compute_together({"the targets": P, "covariates": covariates})
        table = np.asarray(self._targets(P, covariates))
        posterior = self._in_memory("the weights")._posterior
        return explanation.weights(posterior, table, row_labels(load_table(P, "the targets")))

    def suggest(
        self,
        count: int,
        candidates: Any = None,
        *,
        threshold: float | None = None,
        covariates: Any = None,
        noise: float | None = None,
    ) -> Any:
        """The next sites to measure, chosen together to lower the variance over all candidates.

        A reading at ``c`` lowers the variance at ``r`` by ``C(r, c)² / (C(c, c) + noise)``, with
        the posterior covariance ``C``. The sum of that is made as large as can be found.

        Parameters
        ----------
        count : int
            The number of sites.
        candidates : (m, d) array_like or DataFrame, optional
            Where one could measure, which also stands for the region that matters. By default a
            grid over the observations' convex hull. Of more than 3,500, a random part is weighed.
        threshold : float, optional
            Lower instead the expected ``Σ p (1 - p)``, where ``p`` is the `exceedance` of this.
        covariates : optional
            At the candidates, if the fit had any.
        noise : float, optional
            The variance of a new reading's error. By default the mean of the observations'.

        Returns
        -------
        The chosen rows of ``candidates``, in the form that it has.
        """
        check_count(count, "count")
        model = self._in_memory("suggesting sites")
        posterior, data = model._posterior, model._state.data
        candidates, covariates = compute_together(
            {"candidates": candidates, "covariates": covariates}, keep_arrays=True
        )
        candidates = (
            suggestion.hull(data) if candidates is None else load_table(candidates, "candidates")
        )
        noise = data.noise.mean() if noise is None else read_noise(noise, None, 1)[0]
        table = np.asarray(self._targets(candidates, covariates))
        if data.exposure is not None:  # a new count tells about as much as the earlier ones
            noise = 1 / np.mean(1 / posterior.solver.problem.noise) - posterior.noise
        rows = suggestion.suggest(posterior, count, table, threshold, noise + posterior.noise)
        return take_rows(candidates, rows)

    def update(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        *,
        noise: Any = None,
        groups: Any = None,
        below: Any = None,
        above: Any = None,
        exposure: Any = None,
    ) -> Self:
        """A new model with these readings added, under the same kernel. This one stays as it is.

        A dense factor gains rows, for ``n²`` flops a reading. Other solvers keep no such factor,
        and solve anew; ``tolerance=0`` asks for one.

        Parameters
        ----------
        X, y, covariates, groups, below, above, exposure
            As in `fit`. ``X`` is matched to the earlier coordinates, as targets are. The groups are
            all new ones.
        noise : float or array_like, optional
            That of the new readings. By default the model's, if it is one number.

        Returns
        -------
        Kriging
        """
        notes = Notes()
        model = self._in_memory("an update")
        inputs = {"X": X, "y": y, "covariates": covariates, "noise": noise}
        inputs |= {"groups": groups, "below": below, "above": above, "exposure": exposure}
        submodel = fitting.update(model._state.submodels[0], inputs, notes)
        return copy.copy(model)._set_fit(_state_of(submodel), [*self.notes_, *notes])

    def _record(self, with_factor: bool) -> dict[str, Any]:
        return saving.record_submodel(self._state.submodels[0], with_factor)

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> tuple[Self, FitState]:
        state = _state_of(saving.restore_submodel(record))
        return cls(**state.keywords), state

    def _short_description(self) -> str:
        attrs = self._model_attrs()
        noise = attrs["noise"] if np.ndim(self.noise_) else f"{self.noise_:.4g}"
        return (
            f"{self.kernel_}; trend {attrs['trend']}, noise {noise}, transform {attrs['transform']}"
        )
