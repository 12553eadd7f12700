"""The base of the estimators: fitting, predictions at points and on grids, and saving."""

import copy
import dataclasses
import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cache
from typing import Any, ClassVar, Self

import dask.array as da
import numpy as np
import xarray as xr

import gpdask
from gpdask.estimators import fitting
from gpdask.estimators.fitting import Submodel
from gpdask.frame.values import as_floats
from gpdask.inputs.blocks import RowBlocks, evaluate_together
from gpdask.inputs.cells import Cells, read_cells
from gpdask.inputs.grid import Grid
from gpdask.inputs.lazy import compute_together, has_row_names, is_shuffled
from gpdask.inputs.masks import hull_vertices
from gpdask.inputs.observations import Observations
from gpdask.inputs.targets import read_lazy_targets, read_targets
from gpdask.notices import Notes, record_notes, restore_notes, warn
from gpdask.posterior import maps, points
from gpdask.posterior.maps import Layers
from gpdask.posterior.posterior import Posterior
from gpdask.posterior.prediction import Prediction
from gpdask.selection.layout import Layout
from gpdask.storage import archive


@dataclasses.dataclass(frozen=True)
class FitState:
    """All that `Estimator.fit` leaves behind."""

    #: The estimator's keywords at the time of the fit, whatever has been set since.
    keywords: dict[str, Any]
    #: All that was measured. Targets and grids are matched to this.
    data: Observations
    submodels: list[Submodel]


@dataclasses.dataclass(frozen=True)
class _Read:
    """Targets that have been read."""

    table: da.Array


#: The private attributes that belong to one fit.
_FIT = ("_fitted", "_gathered")


@cache
def _parameters(kind: type) -> tuple[str, ...]:
    return tuple(inspect.signature(kind).parameters)


class Estimator(ABC):
    """An estimator with one or more kriging posteriors over the same places.

    A subclass supplies the abstract methods, and its public methods call `_predict`, `_map` and
    their like. `ScikitLearnMixin` makes it an estimator of scikit-learn.
    """

    _not_fitted_error: type[Exception] = ValueError
    #: Whether columns called longitude and latitude mean the sphere even under a given kernel.
    _degrees_by_name = False
    #: Whether the rows of the fit came from a Dask shuffle, in an order that nobody else knows.
    _rows_shuffled = False
    #: The estimator's name in a saved model, by which `gpdask.load` and the report know it.
    _kind: ClassVar[str]

    @abstractmethod
    def _fit(
        self, keywords: dict[str, Any], X: Any, y: Any, covariates: Any, notes: Notes
    ) -> FitState:
        """Read, select and solve, from inputs in memory, or from `RowBlocks` in place of ``X``."""

    @abstractmethod
    def _set_attributes(self) -> None:
        """Set the public attributes that only this estimator has, such as ``kernel_``."""

    @abstractmethod
    def _model_attrs(self) -> dict[str, Any]:
        """The entries of `_attrs` that describe the model: kernel, trend, noise and so on."""

    def fit(self, X: Any, y: Any, covariates: Any = None, *, noise: Any = None) -> Self:
        """Select the model and solve its equations.

        Parameters
        ----------
        X : (n, d) array_like, DataFrame, GeoDataFrame or Dataset
            Locations. Column names become the axes of maps; dates count in days. Wherever rows
            have labels, they are paired by them.
        y : (n,) or (n, columns) array_like
            Values. Rows with nothing but NaN are dropped. To `Kriging`, several columns are fields
            that share the kernel and the factor, and to `CoKriging` they are the variables. Each
            may lack some stations.
        covariates : (n,) or (n, c) array_like, optional
            External drift: further terms of the trend, which must be known at the targets too.
            A categorical one gets a term for each class, and a raster is read at the locations.
        noise : optional
            In place of the keyword. Given here, scikit-learn's tools split it with the rows.

        Returns
        -------
        self
        """
        return self._fit_rows(X, y, covariates, noise)

    def _fit_rows(self, X: Any, y: Any, covariates: Any, noise: Any, **columns: Any) -> Self:
        """`fit`. Any further ``columns`` that are given go to `_fit` by name, in memory."""
        # A failed fit must not leave the last one to answer, and its factor makes room.
        for name in [name for name in vars(self) if name.endswith("_") or name in _FIT]:
            delattr(self, name)
        keywords, notes = self._keywords() | ({} if noise is None else {"noise": noise}), Notes()
        self._rows_shuffled = is_shuffled(X)
        inputs = {"X": X, "y": y, "covariates": covariates, "noise": keywords["noise"]}
        columns = {name: column for name, column in columns.items() if column is not None}
        apart = self._keeps_lazy(keywords) and not columns and keywords.get("sectors") is None
        evaluate = evaluate_together if apart else compute_together
        if isinstance(rows := evaluate(inputs | columns), RowBlocks):
            X, y, covariates = rows, None, None
            if rows.holds(3):  # the settings need only know that there is a noise for each row
                keywords["noise"] = np.empty(0)
        else:
            X, y, covariates, keywords["noise"], *others = rows
            columns = dict(zip(columns, others))
        return self._set_fit(self._fit(keywords, X, y, covariates, notes, **columns), notes)

    def _keeps_lazy(self, keywords: dict[str, Any]) -> bool:
        """Whether `_fit` can work on readings that stay on the workers."""
        return False

    def _in_memory(self, purpose: str) -> Self:
        """The same model with all its readings in this process, as some ``purpose`` needs."""
        if (whole := self._state.data.whole) is None:
            return self
        if "_gathered" not in vars(self):
            state, submodels = self._state, self._submodels_in_memory(purpose)
            same = state.data is self._posterior.data
            data = submodels[0].posterior.data if same else whole.gathered(purpose)
            state = FitState(state.keywords, data, submodels)
            self._gathered: Self = copy.copy(self)._set_fit(state, self.notes_)
        return self._gathered

    def _submodels_in_memory(self, purpose: str) -> list[Submodel]:
        """The submodels, solved anew for all their readings."""
        notes, submodels = Notes(silent=True), []
        for settings, posterior in self._state.submodels:
            readings = fitting.gathered(
                settings, posterior.data, posterior.selected, purpose, notes
            )
            submodels.append(fitting.solve(settings, *readings, notes))
        return submodels

    def _keywords(self) -> dict[str, Any]:
        """The keywords of the class that defines ``_kind``; a user's subclass may take others."""
        defining_class = next(base for base in type(self).__mro__ if "_kind" in vars(base))
        return {name: getattr(self, name) for name in _parameters(defining_class)}

    def _set_fit(self, state: FitState, notes: list[str]) -> Self:
        """Keep a fit, and set the public attributes from it."""
        self._fitted, frame = state, state.data.labels.frame
        self.notes_, self.n_features_in_ = list(notes), len(frame.axes)
        self.jitter_ = max(posterior.solver.latest.jitter for posterior in self._posteriors)
        if frame.named:
            self.feature_names_in_ = np.array(frame.names, dtype=object)
        self._set_attributes()
        return self

    @property
    def _state(self) -> FitState:
        if "_fitted" not in vars(self):
            raise self._not_fitted_error(
                f"this {type(self).__name__} is not fitted yet; call fit(X, y) first"
            )
        return self._fitted

    @property
    def _posteriors(self) -> list[Posterior]:
        return [submodel.posterior for submodel in self._state.submodels]

    @property
    def _posterior(self) -> Posterior:
        """The posterior of an estimator that has only one, or else the first."""
        return self._posteriors[0]

    @property
    def method_(self) -> str:
        """The method of the latest prediction, or else of the fit.

        It is ``"exact"``, ``"local"`` or, only under ``method="auto"``, ``"superobservations"``.
        On a mesh it is ``"spde"``.
        """
        return max(posterior.solver.latest.name for posterior in self._posteriors)

    def _targets(self, P: Any, covariates: Any, warn_far: bool = True) -> Any:
        """The targets' coordinates, then their covariates, with a warning if they lie far out."""
        if isinstance(P, _Read):
            return P.table
        return read_targets(self._state.data.labels, P, covariates, warn_far)

    def _lazily(self, P: Any, covariates: Any, lazy: bool) -> tuple[Any, Any]:
        """The targets and covariates to pass on, so that the results are lazy if that is asked."""
        if not lazy:
            return P, covariates
        return _Read(read_lazy_targets(self._state.data.labels, P, covariates)), None

    def _cells(self, grid: Any, spacing: Any, covariates: Any, mask: Any, crs: Any) -> Cells:
        """The cells of a map, from the keywords of ``predict_grid``."""
        data = self._state.data
        points = data.points
        if data.whole is not None and isinstance(mask, str):
            frame = data.labels.frame
            points = np.vstack([points, *data.each(lambda part: hull_vertices(frame, part.points))])
        return read_cells(data.labels, points, grid, spacing, covariates, mask, crs)

    def _prediction(self, layers: Layers, offsets: np.ndarray | None) -> Prediction:
        """The tasks that compute the ``layers``, at points or for blocks of these ``offsets``."""
        return Prediction(layers.requests([self._posterior]), offsets)

    def _at_points(
        self, P: Any, covariates: Any, layers: Layers, block: Any = None, warn_far: bool = True
    ) -> list[Any]:
        """An array for each of the ``layers``, with an axis for the fields if there are several."""
        # Each posterior may refuse a block.
        offsets, *_ = (posterior.read_block(block) for posterior in self._posteriors)
        prediction = self._prediction(layers, offsets)
        arrays = points.at_points(prediction, self._targets(P, covariates, warn_far))
        if self._posterior.data.labels.fields is None:
            return [array[:, 0] for array in arrays]
        return arrays

    def _predict(
        self, P: Any, return_std: bool, covariates: Any, block: Any = None, warn_far: bool = True
    ) -> Any:
        """The mean at points, or the mean and the standard deviation."""
        mean, *variance = self._at_points(P, covariates, Layers(return_std), block, warn_far)
        return (mean, np.sqrt(variance[0])) if return_std else mean

    def _quantile(self, P: Any, q: Any, covariates: Any = None, block: Any = None) -> Any:
        """The quantiles at points, with a first axis if ``q`` is a list."""
        layers = Layers(quantiles=as_floats(q, "the quantiles"), mean=False)
        arrays = self._at_points(P, covariates, layers, block)
        return np.stack(arrays) if np.ndim(q) else arrays[0]

    def _exceedance(self, P: Any, threshold: Any, covariates: Any = None, block: Any = None) -> Any:
        """The probabilities of exceedance at points, with a first axis for a list."""
        layers = Layers(thresholds=as_floats(threshold, "the thresholds"), mean=False)
        arrays = self._at_points(P, covariates, layers, block)
        return np.stack(arrays) if np.ndim(threshold) else arrays[0]

    def _map(self, cells: Cells, layers: Layers, block: Any = None) -> xr.Dataset:
        """The lazy map of every ``predict_grid``. Subclasses vary `_prediction` and `_label`."""
        grid = cells.grid
        offsets, *_ = (maps.block_offsets(posterior, grid, block) for posterior in self._posteriors)
        prediction = self._prediction(layers, offsets)
        field = self._label(layers, iter(maps.on_cells(prediction, cells)), grid)
        return field.assign_attrs(maps.prediction_attrs(prediction) | self._attrs())

    def _label(self, layers: Layers, arrays: Iterator[da.Array], grid: Grid) -> xr.Dataset:
        """Give names, coordinates and units to the results of `_prediction` on a grid."""
        return layers.assemble(arrays, self._posterior.data.labels, grid)

    def _attrs(self) -> dict[str, Any]:
        """The ``attrs`` of a result: the model, the solver, and what the fit chose or changed."""
        data, (settings, _) = self._state.data, self._state.submodels[0]
        # The least exact submodel speaks for all.
        dispatcher = max(
            (posterior.solver for posterior in self._posteriors),
            key=lambda candidate: candidate.latest.name,
        )
        reasons = (dispatcher.reason or "").splitlines()
        later = [f"for this result, {reason}" for reason in reasons if reason not in self.notes_]
        frame = data.labels.frame
        return {
            "source": f"gpdask {gpdask.__version__}",
            **self._model_attrs(),
            "geographic": int(frame.geographic),
            **({"observations_crs": frame.stated.code} if frame.stated else {}),
            "method": self.method_,
            "tolerance": float(settings.tolerance),
            **dispatcher.latest.attrs,
            "covariates": ", ".join(data.labels.covariates or ())
            or str(len(data.labels.levels) or "none"),
            "device": dispatcher.problem.covariance.device,
            "jitter": dispatcher.latest.jitter,
            "observations": data.count,
            "dropped_rows": data.dropped,
            "averaged_duplicates": max(
                posterior.data.merged or getattr(posterior.solver.latest, "merged", 0)
                for posterior in self._posteriors
            ),
            "notes": "\n".join(self.notes_ + later),
        }

    def _map_validation(self) -> tuple[Any, str]:
        """Cross-validate in the folds most like a map's gaps, and say what each fold holds out."""
        first = self._posterior
        layout = Layout.of_sites(first.data, first.repeats.first, first.trend.sphere)
        if layout.grouped:
            return self.cross_validate("auto"), layout.held_out
        return self.cross_validate(), "single readings"

    def _check_folds(self, folds: Any) -> None:
        """Warn if a label for each row is given by position, when the rows were shuffled."""
        if self._rows_shuffled and np.ndim(folds) and not has_row_names(folds):
            warn(
                "the model was fitted to one run of a Dask shuffle, such as a merge, so folds by "
                "position may belong to other rows; persist() the table before the fit"
            )

    @abstractmethod
    def cross_validate(self, folds: Any = None) -> Any:
        """A table of held-out predictions."""

    def _summary(self) -> str:
        """The ``repr`` of a fitted estimator."""
        attrs, axes = self._attrs(), ", ".join(self._state.data.labels.frame.names)
        return (
            f"<{type(self).__name__} of {attrs['observations']:,} observations on ({axes}): "
            f"{self._short_description()}; {self.method_}, on {attrs['device']}>"
        )

    @abstractmethod
    def _short_description(self) -> str:
        """The model in a few words, for `_summary`."""

    @abstractmethod
    def _record(self, with_factor: bool) -> dict[str, Any]:
        """The fit as plain values and arrays, for `save`."""

    @classmethod
    @abstractmethod
    def _from_record(cls, record: dict[str, Any]) -> tuple[Self, FitState]:
        """The inverse of `_record`: an unfitted estimator, and its fit on the machines at hand."""

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        """The fitted estimator, for `gpdask.load`."""
        model, state = cls._from_record(record)
        return model._set_fit(state, restore_notes(record))

    def save(
        self,
        path: Any,
        *,
        factor: bool = False,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Store the fitted model, with its observations, for `gpdask.load`.

        Parameters
        ----------
        path : str, Path or Zarr store
            A folder or a URL, such as ``"model.zarr"``.
        factor : bool
            Also store the dense factor if there is one, 4n² bytes. Without it a loaded model gives
            means at once, and computes the factor again when a variance is first wanted.
        overwrite : bool
            Replace ``path`` if it exists.
        storage_options : dict, optional
            For a URL, as in pandas.
        """
        archive.write(
            path,
            self._kind,
            self._record(factor) | record_notes(self.notes_),
            overwrite,
            storage_options,
        )
