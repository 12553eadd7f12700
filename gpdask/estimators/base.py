"""What the kriging estimators share: reading the input, grids, folds, attributes and saving."""

import dataclasses
import inspect
from abc import ABC, abstractmethod
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

import gpdask
from gpdask.estimators.settings import Settings
from gpdask.inputs.cells import Cells, read_cells
from gpdask.inputs.lazy import compute_together
from gpdask.inputs.observations import Observations
from gpdask.inputs.targets import read_targets
from gpdask.notices import Notes, record_notes, restore_notes
from gpdask.posterior.posterior import Posterior
from gpdask.selection.layout import Layout
from gpdask.storage import archive

#: A posterior, with the settings that led to it.
Part = tuple[Settings, Posterior]


@dataclasses.dataclass(frozen=True)
class FitState:
    """An estimator's fit."""

    #: Its keywords at the time, whatever was set since.
    keywords: dict[str, Any]
    #: All that was measured. Targets and grids are matched to this.
    data: Observations
    parts: list[Part]


@cache
def _parameters(kind: type) -> tuple[str, ...]:
    return tuple(inspect.signature(kind).parameters)


class Estimator(ABC):
    """One or more posteriors over the same places. It does without scikit-learn's slow import."""

    _Unfitted: type[Exception] = ValueError
    #: Whether columns called longitude and latitude mean the sphere even under a given kernel.
    _by_name = False
    #: The kind of its saved models.
    _kind: ClassVar[str]

    @abstractmethod
    def _fit(
        self, keywords: dict[str, Any], X: Any, y: Any, covariates: Any, notes: Notes
    ) -> FitState:
        """The work of `fit`."""

    @abstractmethod
    def _publish(self) -> None:
        """Set the fitted attributes that are this class's own."""

    @abstractmethod
    def _model_attrs(self) -> dict[str, Any]:
        """What a map should say of the kernels."""

    def fit(self, X: Any, y: Any, covariates: Any = None, *, noise: Any = None) -> Self:
        """Settle the model and solve its equations.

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
        # A failed fit must not leave the last one to answer, and its factor makes room.
        for name in [name for name in vars(self) if name.endswith("_") or name == "_fitted"]:
            delattr(self, name)
        keywords, notes = self._keywords() | ({} if noise is None else {"noise": noise}), Notes()
        X, y, covariates, keywords["noise"] = compute_together(
            {"X": X, "y": y, "covariates": covariates, "noise": keywords["noise"]}
        )
        return self._take(self._fit(keywords, X, y, covariates, notes), notes)

    def _keywords(self) -> dict[str, Any]:
        """Those of the class that defines the model; a user's subclass may take others."""
        own = next(base for base in type(self).__mro__ if "_kind" in vars(base))
        return {name: getattr(self, name) for name in _parameters(own)}

    def _take(self, fitted: FitState, notes: list[str]) -> Self:
        self._fitted, frame = fitted, fitted.data.labels.frame
        self.notes_, self.n_features_in_ = list(notes), len(frame.axes)
        self.jitter_ = max(own.solver.latest.jitter for own in self._posteriors)
        if frame.named:
            self.feature_names_in_ = np.array(frame.names, dtype=object)
        self._publish()
        return self

    @property
    def _state(self) -> FitState:
        if "_fitted" not in vars(self):
            raise self._Unfitted(
                f"this {type(self).__name__} is not fitted yet; call fit(X, y) first"
            )
        return self._fitted

    @property
    def _posteriors(self) -> list[Posterior]:
        return [posterior for _, posterior in self._state.parts]

    @property
    def method_(self) -> str:
        """``"exact"`` or ``"local"``: the method of the latest prediction, or else of the fit."""
        return max(own.solver.latest.name for own in self._posteriors)

    def _targets(self, P: Any, covariates: Any, wary: bool = True) -> Any:
        return read_targets(self._state.data.labels, P, covariates, wary)

    def _cells(self, grid: Any, spacing: Any, covariates: Any, mask: Any, crs: Any) -> Cells:
        data = self._state.data
        return read_cells(data.labels, data.points, grid, spacing, covariates, mask, crs)

    def _attrs(self) -> dict[str, Any]:
        data, (settings, _) = self._state.data, self._state.parts[0]
        # The least exact part speaks for all.
        router = max((own.solver for own in self._posteriors), key=lambda own: own.latest.name)
        later = [f"for this result, {router.verdict}"] * (
            router.verdict not in (None, *self.notes_)
        )
        frame = data.labels.frame
        return {
            "source": f"gpdask {gpdask.__version__}",
            **self._model_attrs(),
            "geographic": int(frame.geographic),
            **({"observations_crs": frame.stated.code} if frame.stated else {}),
            "method": self.method_,
            "tolerance": float(settings.tolerance),
            **router.latest.attrs,
            "covariates": ", ".join(data.labels.covariates or ())
            or str(len(data.labels.levels) or "none"),
            "device": router.problem.covariance.device,
            "jitter": router.latest.jitter,
            "observations": len(data),
            "dropped_rows": data.dropped,
            "averaged_duplicates": max(own.data.merged for own in self._posteriors),
            "notes": "\n".join(self.notes_ + later),
        }

    def _trial(self) -> tuple[Any, str]:
        """The validation that speaks best for a map, and what it hides."""
        first = self._posteriors[0]
        layout = Layout.of(first.solver.problem.points, first.data.labels, first.trend.sphere)
        if layout.grouped:
            return self.cross_validate("auto"), layout.held_out
        return self.cross_validate(), "single readings"

    @abstractmethod
    def cross_validate(self, folds: Any = None) -> Any:
        """A table of held-out predictions."""

    def _summary(self) -> str:
        attrs, axes = self._attrs(), ", ".join(self._state.data.labels.frame.names)
        return (
            f"<{type(self).__name__} of {attrs['observations']:,} observations on ({axes}): "
            f"{self._gist()}; {self.method_}, on {attrs['device']}>"
        )

    @abstractmethod
    def _gist(self) -> str:
        """The model in a few words."""

    @abstractmethod
    def _record(self, with_factor: bool) -> dict[str, Any]:
        """The plain state that `save` stores."""

    @classmethod
    @abstractmethod
    def _revive(cls, found: dict[str, Any]) -> tuple[Self, FitState]:
        """A model with the keywords of that state, and its fit on the machines at hand."""

    @classmethod
    def _restore(cls, found: dict[str, Any]) -> Self:
        model, fitted = cls._revive(found)
        return model._take(fitted, restore_notes(found))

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
        archive.write(path, self._kind, self._record(factor) | record_notes(self.notes_), overwrite)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class Keywords:
    """Those that all forms of kriging take, and `Kriging` describes. `Settings` checks them."""

    trend: Any = "constant"
    noise: Any = 0.0
    geographic: bool | None = None
    crs: Any = None
    method: str = "auto"
    neighbors: int | None = None
    max_distance: float | None = None
    min_neighbors: int | None = None
    tolerance: float = 1e-6
    device: str = "auto"
    tile_size: int | None = None
    duplicates: str = "auto"
