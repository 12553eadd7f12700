"""The `PointSources` estimator."""

import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator, RegressorMixin

from gpdask.estimators import saving
from gpdask.estimators.base import FitState
from gpdask.estimators.scikit_learn import ScikitLearnMixin
from gpdask.estimators.settings import Keywords
from gpdask.inputs.repeats import Repeats
from gpdask.notices import Notes
from gpdask.pinn import regions
from gpdask.pinn.domain import domain_grid
from gpdask.pinn.trained import learned_attrs
from gpdask.posterior import maps
from gpdask.posterior.posterior import Posterior
from gpdask.selection import cross_validation
from gpdask.selection.folds import assign_folds, held_out_masks
from gpdask.sources import fitting, review, shields, tables
from gpdask.sources.fitting import SourceFit
from gpdask.sources.residual import DosePrediction
from gpdask.sources.scatter import without_scatter
from gpdask.transforms.monotone import Log


@dataclasses.dataclass(eq=False, repr=False)
class PointSources(ScikitLearnMixin, RegressorMixin, BaseEstimator):
    """Finds the sources of a dose, and maps it: ``b + Σ A G(r) T``, times a kriged residual.

    ``G`` is ``exp(-kr) / r²`` or ``exp(-kr) / (4πr)``, and ``T`` is what the shields on the way let
    pass. The number of sources, their places and strengths, and walls that nobody mentioned are all
    drawn from their posterior, so the variance holds their uncertainty. A source that adds
    little to every reading cannot be found. For a field that no such sources make, use `Kriging`,
    or let `reconstruct` choose.

    Parameters
    ----------
    domain : pinn.Box or its bounds, optional
        The room. Sources may lie outside it. By default the box around the readings.
    shields : list of Shield
        A bare Box, Ball or Polygon is a shield whose attenuation is learned.
    sources : int or (int, int), optional
        Their number, or the least and the most. By default up to 8.
    walls : int
        The most upright walls to look for besides the shields, up to 4.
    law : {"auto", "inverse_square", "diffusion"}
        The first or the second ``G``. The second solves `pinn.Attenuation`'s equation in a volume.
    k, background : float, optional
        The medium's attenuation, and ``b``. By default they are learned.
    noise : "fit", float or (n,) array_like
        The variance of the logarithm of a reading: 0.0025 for an error of 5%, 1/N for N counts.
    starts : int
        The searches that run side by side. More find more in a crowded room.
    seed : int
        Gives the same result on any number of workers.
    crs, device
        As for `Kriging`. The rays are always traced on the CPU.

    Attributes
    ----------
    sources_ : pandas.DataFrame
        A row for each, strongest first: the medians of its coordinates and of its ``strength``
        ``A``, and for each of those a ``_lower`` and an ``_upper`` end of the 95% interval.
        Readings on a plane add the source's ``offset`` from it.
    walls_ : pandas.DataFrame
        Likewise the ends of each wall that was found, and its ``depth``: ``μ`` times its thickness.
    coefficients_ : pandas.DataFrame
        ``estimate``, ``lower`` and ``upper`` of the background, ``k`` and the shields' unknowns.
    law_ : str
    noise_ : float or (n,) ndarray
    notes_ : list of str

    Examples
    --------
    >>> X = np.random.default_rng(0).uniform(0, 5, (30, 3))
    >>> room = PointSources().fit(X, 0.1 + 40 / ((X - (1, 2, 3)) ** 2).sum(axis=1))
    >>> room.sources_[["x", "y", "z", "strength"]].round(1).values.tolist()
    [[1.0, 2.0, 3.0, 40.0]]
    """

    _kind = "sources"

    domain: Any = None
    _: dataclasses.KW_ONLY
    shields: Any = ()
    sources: Any = None
    walls: int = 3
    law: str = "auto"
    k: Any = None
    background: Any = None
    noise: Any = "fit"
    starts: int = 12
    seed: int = 0
    crs: Any = Keywords.crs
    device: str = Keywords.device

    def _fit(
        self, keywords: dict[str, Any], X: Any, y: Any, covariates: Any, notes: Notes
    ) -> FitState:
        if covariates is not None:
            raise ValueError("PointSources takes no covariates; leave them out, or use Kriging")
        prior, data = fitting.read_prior(keywords), fitting.read(keywords, X, y, notes)
        domain = fitting.domain_of(keywords, data)
        scene = fitting.scene_of(prior, domain, data)
        self._source_fit = fitting.fit_sources(keywords, prior, scene, data)
        review.review(self._source_fit, prior, domain, notes)
        return FitState(keywords, data, [self._source_fit.residual])

    def _set_attributes(self) -> None:
        scene, states = self._source_fit.draws.scene, self._source_fit.draws.states
        prior, axes = fitting.read_prior(self._state.keywords), self._state.data.labels.frame.names
        self.sources_ = tables.sources(scene, without_scatter(self._source_fit.draws, prior), axes)
        self.walls_ = tables.walls(scene, states, axes)
        self.coefficients_ = tables.coefficients(scene, states, prior)
        self.law_, self.noise_ = (
            tables.law_of(states),
            self._source_fit.residual.posterior.reading_noise(),
        )

    def _model_attrs(self) -> dict[str, Any]:
        draws, prior = self._source_fit.draws, fitting.read_prior(self._state.keywords)
        kernel = self._source_fit.residual.settings.kernel
        return {
            "law": self.law_,
            "sources": self.sources_.to_csv(index=False, float_format="%.10g"),
            "walls": self.walls_.to_csv(index=False, float_format="%.10g"),
            "shields": repr(prior.shields),
            **learned_attrs(self.coefficients_["estimate"].to_dict()),
            "residual_kernel": repr(kernel) if draws.structured else "none",
            "noise": "per observation" if np.ndim(self.noise_) else self.noise_,
            "transform": "log",
            "seed": self._state.keywords["seed"],
        }

    def _short_description(self) -> str:
        return f"{len(self.sources_)} source(s), {len(self.walls_)} wall(s) found, {self.law_}"

    @property
    def _posterior(self) -> Posterior:
        """The residual's posterior under a logarithm, so that its statistics are the dose's."""
        return dataclasses.replace(self._posteriors[0], transform=Log())

    def _prediction(self, layers: maps.Layers, offsets: np.ndarray | None) -> DosePrediction:
        return DosePrediction(self._source_fit.draws, layers.requests([self._posterior]))

    def predict(self, P: Any, return_std: bool = False, *, covariates: Any = None) -> Any:
        """The expected dose at points, ``exp(μ + σ²/2)``. A Dask array in gives lazy arrays out.

        Parameters
        ----------
        P, return_std
            As in `Kriging.predict`.
        covariates : None
            For scikit-learn's tools.
        """
        return self._predict(P, return_std, covariates)

    def quantile(self, P: Any, q: Any) -> Any:
        """The dose that is not exceeded with probability ``q``: ``exp(μ + σ Φ⁻¹(q))``.

        Parameters
        ----------
        P, q
            As in `Kriging.quantile`.
        """
        return self._quantile(P, q)

    def exceedance(self, P: Any, threshold: Any) -> Any:
        """The probability of a dose above ``threshold``: ``Φ((μ - log threshold) / σ)``.

        Parameters
        ----------
        P, threshold
            As in `Kriging.exceedance`.
        """
        return self._exceedance(P, threshold)

    def predict_grid(
        self,
        grid: Any = None,
        *,
        spacing: Any = None,
        crs: Any = None,
        mask: Any = None,
        variance: bool = True,
        quantiles: Any = None,
        thresholds: Any = None,
    ) -> xr.Dataset:
        """A lazy map of the dose.

        Parameters
        ----------
        grid, spacing, crs, mask, variance, quantiles, thresholds
            As in `Kriging.predict_grid`. ``spacing`` covers the domain, if one was given.

        Returns
        -------
        xarray.Dataset
            ``prediction`` and ``variance``. Its attributes hold ``sources`` and ``walls`` as CSV.
        """
        keywords, data = self._state.keywords, self._state.data
        if grid is None and keywords["domain"] is not None:
            covered = domain_grid(
                fitting.domain_of(keywords, data), None, spacing, data.labels, crs
            )
            grid, spacing, crs = covered.template, None, None
        cells = self._cells(grid, spacing, None, mask, crs)
        field = self._map(cells, maps.Layers(variance, quantiles, thresholds))
        del field.attrs["prediction_method"]  # it would tell of the residual alone
        return field.assign_attrs(method="sources", kriging_method=field.attrs["method"])

    def cross_validate(
        self, folds: Any = 5, *, blocks: Any = None, seed: int | None = 0
    ) -> pd.DataFrame:
        """Predict each fold from a whole new search among the other readings.

        Parameters
        ----------
        folds, blocks, seed
            As in `Kriging.cross_validate`, whose table this gives. None leaves one out at a time.
        """
        keywords, data = self._state.keywords, self._state.data
        prior = fitting.read_prior(keywords)
        self._check_folds(folds)
        labels = assign_folds(data, Repeats.among(data), folds, blocks, seed)
        labels = Repeats.among(data).sites if labels is None else labels
        mean, variance = np.empty((2, len(data), 1))
        for (held,) in held_out_masks(labels):
            rest = data.take(np.flatnonzero(~held))
            fit = fitting.fit_sources(keywords, prior, self._source_fit.draws.scene, rest)
            mean[held], variance[held] = fit.log_moments(data.points[held])
        measured = dataclasses.replace(data, noise=self._posterior.data.noise)
        posterior = dataclasses.replace(self._posterior, data=measured)
        return cross_validation.tabulated(posterior, labels, mean, variance)

    def _map_validation(self) -> tuple[Any, str]:
        return self.cross_validate(), "groups of readings"

    def _record(self, with_factor: bool) -> dict[str, Any]:
        keywords = saving.plain_keywords(self._state.keywords)
        prior, box = fitting.read_prior(keywords), regions.as_box(keywords["domain"])
        keywords["domain"] = box and regions.to_plain(box)
        keywords["shields"] = [shields.to_plain(shield) for shield in prior.shields]
        keywords |= {name: shields.plain_amount(keywords[name]) for name in ("k", "background")}
        return {
            "keywords": keywords,
            "values": self._state.data.values,
            "noise": self._state.data.noise,
            "states": self._source_fit.draws.states,
            "roughness": self._source_fit.draws.roughness,
            "residual": saving.record_submodel(self._source_fit.residual, with_factor),
        }

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> tuple[Self, FitState]:
        keywords = saving.usable_keywords(record["keywords"])
        keywords["domain"] = keywords["domain"] and regions.from_plain(keywords["domain"])
        keywords["shields"] = [shields.from_plain(stored) for stored in keywords["shields"]]
        keywords |= {key: shields.from_plain_amount(keywords[key]) for key in ("k", "background")}
        model, residual = cls(**keywords), saving.restore_submodel(record["residual"])
        data = dataclasses.replace(
            residual.posterior.data, values=record["values"], noise=record["noise"]
        )
        scene = fitting.scene_of(
            fitting.read_prior(keywords), fitting.domain_of(keywords, data), data
        )
        model._source_fit = SourceFit.of(
            scene, record["states"], residual, bool(data.noise.any()), record.get("roughness", 0.0)
        )
        return model, FitState(keywords, data, [residual])
