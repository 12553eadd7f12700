"""The kriging model. Commands use it bare, since scikit-learn takes a second to import."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import gpdask
from gpdask.inputs.cells import read_cells
from gpdask.inputs.columns import check_count
from gpdask.inputs.targets import read_targets
from gpdask.kernels import Kernel
from gpdask.kriging import covariances, maps, points, simulation, validation
from gpdask.kriging.compass import from_north
from gpdask.kriging.posterior import Posterior, Statistic
from gpdask.kriging.settings import Settings
from gpdask.notices import Notes


class Model:
    """All that `Kriging` does by itself. That class describes the keywords."""

    _Unfitted: type[Exception] = ValueError
    #: Whether columns called longitude and latitude mean the sphere even under a given kernel.
    _by_name = False

    def __init__(
        self,
        kernel: Kernel | str | None = None,
        *,
        trend: str | float = "constant",
        noise: Any = 0.0,
        optimize: str | None = None,
        transform: str | None = None,
        geographic: bool | None = None,
        crs: Any = None,
        method: str = "auto",
        neighbors: int | None = None,
        tolerance: float = 1e-6,
        device: str = "auto",
        tile_size: int | None = None,
        duplicates: str = "auto",
        precision: str = "double",
        bounds: dict[str, tuple[float, float]] | None = None,
        fixed: Sequence[str] | None = None,
        restarts: int = 0,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.noise = noise
        self.optimize = optimize
        self.transform = transform
        self.geographic = geographic
        self.crs = crs
        self.method = method
        self.neighbors = neighbors
        self.tolerance = tolerance
        self.device = device
        self.tile_size = tile_size
        self.duplicates = duplicates
        self.precision = precision
        self.bounds = bounds
        self.fixed = fixed
        self.restarts = restarts

    def fit(self, X: Any, y: Any, covariates: Any = None, *, noise: Any = None) -> Self:
        """Settle the kernel and factor the covariance matrix.

        Parameters
        ----------
        X : (n, d) array_like, DataFrame, GeoDataFrame or Dataset
            Locations. Column names become the axes of maps; dates count in days. Wherever rows
            have labels, they are paired by them.
        y : (n,) or (n, fields) array_like
            Values. Rows with NaN are dropped. Several fields share the kernel and the factor,
            and each may lack some stations.
        covariates : (n,) or (n, c) array_like, optional
            External drift: further terms of the trend, which must be known at the targets too.
            A categorical one gets a term for each class, and a raster is read at the locations.
        noise : float or (n,) array_like, optional
            In place of the keyword. Given here, scikit-learn's tools split it with the rows.

        Returns
        -------
        self
        """
        # A failed fit must not leave the last one to answer, and its factor makes room.
        for name in [name for name in vars(self) if name.endswith("_") or name == "_fitted"]:
            delattr(self, name)
        settings, notes = self._settings(), Notes()
        settings = settings if noise is None else dataclasses.replace(settings, noise=noise)
        data = settings.read(X, y, covariates, notes, self._by_name)
        return self._take(settings, settings.fit(data, notes), notes)

    def _take(self, settings: Settings, posterior: Posterior, notes: list[str]) -> Self:
        self._fitted, solver = (settings, posterior), posterior.solver
        self.kernel_ = from_north(solver.problem.covariance.kernel, posterior.data.labels.frame)
        self.noise_ = posterior.reading_noise()
        self.jitter_, self.notes_ = solver.latest.jitter, list(notes)
        self.n_features_in_ = posterior.data.points.shape[1]
        if posterior.data.labels.frame.named:
            self.feature_names_in_ = np.array(posterior.data.labels.frame.names, dtype=object)
        return self

    def _settings(self) -> Settings:
        return Settings(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Settings)})

    @property
    def _posterior(self) -> Posterior:
        if "_fitted" not in vars(self):
            raise self._Unfitted("this Kriging is not fitted yet; call fit(X, y) first")
        return self._fitted[1]

    @property
    def method_(self) -> str:
        """``"exact"`` or ``"local"``: the method of the latest prediction, or else of the fit."""
        return self._posterior.solver.latest.name

    def _at(
        self, P: Any, covariates: Any, statistics: list[Statistic], block: Any, wary: bool = True
    ) -> list[Any]:
        posterior = self._posterior
        table = read_targets(posterior.data.labels, P, covariates, wary)
        results = points.evaluate(posterior, table, statistics, block)
        return [r[:, 0] for r in results] if posterior.data.labels.fields is None else results

    def _moments(self, P: Any) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation, for callers that reach far out on purpose."""
        statistics = [self._posterior.mean(), self._posterior.variance()]
        mean, variance = self._at(P, None, statistics, None, wary=False)
        return mean, np.sqrt(variance)

    def predict(
        self, P: Any, return_std: bool = False, *, covariates: Any = None, block: Any = None
    ) -> Any:
        """The field's expected value at points. A Dask array in gives lazy arrays out.

        Parameters
        ----------
        P : (m, d) array_like or DataFrame
            Targets. Columns are matched by name, and a stated system or unit is converted.
        return_std : bool
            Also return the standard deviation, which costs far more than the mean.
        covariates : (m,) or (m, c) array_like, optional
            Needed if the fit had them.
        block : (b, d) array_like, optional
            Predict the mean over these offsets from each target. A nugget averages out.

        Returns
        -------
        mean : (m,) or (m, fields) array
        std : the same shape, if asked for
        """
        statistics = [self._posterior.mean(), *[self._posterior.variance()] * bool(return_std)]
        mean, *variance = self._at(P, covariates, statistics, block)
        return (mean, np.sqrt(variance[0])) if return_std else mean

    def quantile(self, P: Any, q: Any, *, covariates: Any = None, block: Any = None) -> Any:
        """The value that the field stays below with probability ``q``: ``μ + σ Φ⁻¹(q)``.

        Parameters
        ----------
        P, covariates, block
            As in `predict`.
        q : float or list of float
            Probabilities. A list adds a first axis to the result.
        """
        results = self._at(P, covariates, self._posterior.quantiles(q), block)
        return np.stack(results) if np.ndim(q) else results[0]

    def exceedance(
        self, P: Any, threshold: Any, *, covariates: Any = None, block: Any = None
    ) -> Any:
        """The probability that the field is above ``threshold``: ``Φ((μ - threshold) / σ)``.

        Parameters
        ----------
        P, covariates, block
            As in `predict`.
        threshold : float or list of float
            In the units of ``y``. A list adds a first axis to the result.
        """
        results = self._at(P, covariates, self._posterior.exceedances(threshold), block)
        return np.stack(results) if np.ndim(threshold) else results[0]

    def _attrs(self) -> dict[str, Any]:
        settings, posterior = self._fitted
        solver, verdict = posterior.solver.latest, posterior.solver.verdict
        later = [f"for this result, {verdict}"] * (verdict not in (None, *self.notes_))
        system = posterior.data.labels.frame.stated
        return {
            "source": f"gpdask {gpdask.__version__}",
            "kernel": repr(self.kernel_),
            "trend": str(settings.trend),
            "noise": "per observation" if np.ndim(self.noise_) else self.noise_,
            "transform": posterior.transform.name or "none",
            "geographic": int(posterior.geographic),
            **({"observations_crs": system.code} if system else {}),
            "method": self.method_,
            "tolerance": float(settings.tolerance),
            **solver.attrs,
            "covariates": ", ".join(posterior.data.labels.covariates or ())
            or str(len(posterior.data.labels.levels) or "none"),
            "device": posterior.solver.problem.covariance.device,
            "jitter": solver.jitter,
            "observations": len(posterior.data),
            "dropped_rows": posterior.data.dropped,
            "averaged_duplicates": posterior.data.merged,
            "notes": "\n".join(self.notes_ + later),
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

        Returns
        -------
        xarray.Dataset
            ``prediction`` and ``variance``. Its attributes record the model and every choice.
        """
        data = self._posterior.data
        field = maps.make_map(
            self._posterior,
            read_cells(data.labels, data.points, grid, spacing, covariates, mask, crs),
            block=block,
            variance=variance,
            quantiles=quantiles,
            thresholds=thresholds,
        )
        return field.assign_attrs(self._attrs())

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
        posterior = self._posterior
        rows = np.asarray(read_targets(posterior.data.labels, P, covariates))
        same = Q is None or (Q is P and covariates_q is None)
        columns = None if same else np.asarray(read_targets(posterior.data.labels, Q, covariates_q))
        return covariances.covariance(posterior, rows, columns)

    def _draw(self, table: np.ndarray, size: int, seed: Any) -> np.ndarray:
        settings, posterior = self._fitted
        random = np.random.default_rng(seed)
        return simulation.posterior_draws(
            posterior, table, size, random, settings.tile_size, not settings.tolerance
        )

    def sample(
        self, P: Any, size: int = 1, seed: Any = None, *, covariates: Any = None
    ) -> np.ndarray:
        """Draw fields from the posterior, or from the prior before `fit`.

        Up to 10,000 points, or with ``tolerance=0``, draws are ``mean + L z`` with the Cholesky
        factor of `covariance`. Larger sets are drawn from coarse to fine, each point from its 30
        nearest predecessors, and then conditioned by kriging.

        Parameters
        ----------
        P, covariates
            As in `predict`.
        size : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            Gives the same draws for any tiling and any number of workers.

        Returns
        -------
        (size, m) or (size, m, fields) ndarray
        """
        check_count(size, "size")
        if "_fitted" not in vars(self):
            return simulation.sample_prior(self._settings(), P, size, np.random.default_rng(seed))
        draws = self._draw(
            np.asarray(read_targets(self._posterior.data.labels, P, covariates)), size, seed
        )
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
    ) -> xr.DataArray:
        """`sample` on a grid, as a DataArray with a first dimension ``draw``.

        Parameters
        ----------
        grid, spacing, crs, covariates, mask
            As in `predict_grid`.
        size, seed
            As in `sample`.
        """
        check_count(size, "size")
        posterior, data = self._posterior, self._posterior.data
        cells = read_cells(data.labels, data.points, grid, spacing, covariates, mask, crs)
        draws = maps.draw_on_grid(
            posterior, cells, size, lambda table: self._draw(table, size, seed)
        )
        return draws.assign_attrs(self._attrs())

    def cross_validate(
        self, folds: Any = None, *, blocks: Any = None, seed: int | None = 0
    ) -> pd.DataFrame:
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
            deals out squares of that side. Implies five folds unless they are given.
        seed : int
            Seeds the dealing.

        Returns
        -------
        pandas.DataFrame
            ``observed``, ``prediction`` and ``variance`` as `predict` would give them; ``noise``
            if there is any; ``fold``; and under a transform the 95% interval of a measurement
            (``lower``, ``upper``), its ``crps``, and the probability ``pit`` of one below it.
        """
        posterior, labels = self._posterior, None
        if folds is not None or blocks:
            labels = validation.assign_folds(posterior, 5 if folds is None else folds, blocks, seed)
        return validation.cross_validate(posterior, labels)

    def log_marginal_likelihood(self, restricted: bool = False) -> float:
        """``-½ rᵀK⁻¹r - ½ log|K| - (n/2) log 2π``, where ``r = y - Fβ``.

        It is that of the transformed values, summed over the fields. The local method gives
        Vecchia's approximation, and so does ``"auto"`` if a factor would take over a minute.

        Parameters
        ----------
        restricted : bool
            Give REML, which adds ``-½ log|FᵀK⁻¹F| + ½ log|FᵀF| + (p/2) log 2π``. A variogram
            with no sill has only this one.
        """
        posterior = self._posterior
        if np.isnan(posterior.level).any():
            raise ValueError("some fields have no values; drop them to get a likelihood")
        return posterior.solver.log_likelihood(restricted or self.kernel_._unbounded)

    def save(self, path: str | Path, *, factor: bool = False, overwrite: bool = False) -> None:
        """Store the fitted model, with its observations, for `gpdask.load`.

        Parameters
        ----------
        path : str or Path
            A Zarr store, such as ``"model.zarr"``.
        factor : bool
            Also store the dense factor if there is one, 4n² bytes. Without it a loaded model gives
            means at once, and computes the factor again when a variance is first wanted.
        overwrite : bool
            Replace ``path`` if it exists.
        """
        from gpdask.kriging.saving import record
        from gpdask.storage import archive

        archive.write(path, "kriging", record(self, factor), overwrite)

    def _summary(self) -> str:
        attrs, axes = self._attrs(), ", ".join(self._posterior.data.labels.frame.names)
        noise = attrs["noise"] if np.ndim(self.noise_) else f"{self.noise_:.4g}"
        return (
            f"<Kriging of {attrs['observations']:,} observations on ({axes}): {self.kernel_}; "
            f"trend {attrs['trend']}, noise {noise}, transform {attrs['transform']}; "
            f"{self.method_}, on {attrs['device']}>"
        )
