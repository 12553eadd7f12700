"""The estimator's keywords, checked, and the fit that they describe."""

import dataclasses
import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpdask.frame.compass import oriented
from gpdask.frame.settling import misnamed
from gpdask.inputs.columns import check_count
from gpdask.inputs.observations import Observations, merge_repeats, read_observations
from gpdask.inputs.repeats import Repeats
from gpdask.inputs.trend import trend_degree
from gpdask.kernels import Exponential, Kernel, Spherical
from gpdask.kernels.parse import parse_kernel
from gpdask.notices import Notes
from gpdask.posterior.posterior import Posterior
from gpdask.posterior.selected import SelectedModel, problem_to_solve
from gpdask.runtime.resources import Resources, current_resources
from gpdask.selection.kriging import Request, select_model
from gpdask.solvers.base import MOST_NEIGHBORS, Options, Radius
from gpdask.solvers.cholesky import factor_bytes
from gpdask.solvers.dispatch import LONG_PATIENCE, Dispatcher, routes_for
from gpdask.transforms.back_transform import BackTransform
from gpdask.transforms.monotone import Transform, transform_for
from gpdask.transforms.transformed import TransformedData, build_problem

NEIGHBORS = 32

_CHOICES: dict[str, tuple[Any, ...]] = {
    "optimize": (None, "variogram", "likelihood", "reml"),
    "method": ("auto", "exact", "local"),
    "duplicates": ("auto", "mean", "error"),
    "precision": ("double", "mixed"),
    "geographic": (None, False, True),
}


@dataclass(frozen=True)
class Settings:
    """The keywords of `Kriging`, which describes them."""

    kernel: Any = None
    trend: Any = "constant"
    noise: Any = 0.0
    optimize: str | None = None
    transform: str | None = None
    geographic: bool | None = None
    method: str = "auto"
    neighbors: int | None = None
    tolerance: float = 1e-6
    device: str = "auto"
    tile_size: int | None = None
    duplicates: str = "auto"
    precision: str = "double"
    bounds: Any = None
    fixed: Any = None
    restarts: int = 0
    crs: Any = None
    max_distance: float | None = None
    min_neighbors: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.kernel, str):
            object.__setattr__(self, "kernel", parse_kernel(self.kernel))
        if not isinstance(self.kernel, Kernel | None):
            raise TypeError(
                f"kernel must come from gpdask.kernels, or be None; got {self.kernel!r}"
            )
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {getattr(self, name)!r}")
        check_count(self.restarts, "restarts", 0)
        for name in ("neighbors", "min_neighbors", "tile_size"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)
        if not (isinstance(self.tolerance, numbers.Real) and 0 <= self.tolerance < 1):
            raise ValueError(f"tolerance must be at least 0 and below 1, not {self.tolerance!r}")
        if isinstance(self.noise, str) and (self.noise != "fit" or self.optimize == "variogram"):
            raise ValueError('noise must be a variance, or "fit" with a likelihood to fit it by')
        if self.neighbors is not None and self.method == "exact":
            raise ValueError(
                'method="exact" uses every observation; drop neighbors=, or use "local"'
            )
        self._check_radius()
        refits = self.kernel is not None and (self.optimize is not None or self.fit_noise)
        if (self.bounds or self.fixed or self.restarts) and not refits:
            raise ValueError("bounds, fixed and restarts need a kernel, and optimize= to refit it")
        if trend_degree(self.trend) is None and self.kernel is not None and self.kernel.unbounded:
            raise ValueError(
                f'{self.kernel} has no sill, so the mean cannot be known; use trend="constant"'
            )

    @property
    def fit_noise(self) -> bool:
        """Whether the noise is to be estimated."""
        return isinstance(self.noise, str)

    @property
    def keywords(self) -> dict[str, Any]:
        """By name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _check_radius(self) -> None:
        if self.max_distance is None:
            if self.min_neighbors is not None:
                raise ValueError("min_neighbors counts those within max_distance; give that too")
            return
        if not (isinstance(self.max_distance, numbers.Real) and 0 < self.max_distance < math.inf):
            raise ValueError(f"max_distance must be a positive number, not {self.max_distance!r}")
        if self.method == "exact":
            raise ValueError('method="exact" uses every observation; drop it, or max_distance=')
        if (self.min_neighbors or 1) > (self.neighbors or MOST_NEIGHBORS):
            raise ValueError(
                f"min_neighbors={self.min_neighbors} is more than a neighbourhood may hold "
                f"({self.neighbors or MOST_NEIGHBORS}), so the map would be empty; lower it"
            )

    def options(self, data: Observations | None = None) -> Options:
        """What the solvers read. A radius is measured in the axes of space that ``data`` has."""
        radius = None
        if self.max_distance is not None:
            axes: tuple[int, ...] = (0, 1)
            if data is not None and not (frame := data.labels.frame).geographic:
                spatial = (at for at, axis in enumerate(frame.axes) if axis.role != "time")
                axes = tuple(spatial) or (0,)
            radius = Radius(float(self.max_distance), self.min_neighbors or 1, axes)
        return Options(
            self.tolerance,
            self.tile_size,
            self.precision,
            self.neighbors or NEIGHBORS,
            self.neighbors is not None,
            self.kernel is not None,
            radius,
        )

    def method_for(self, n: int, notes: Notes, usual: int = NEIGHBORS) -> str:
        """The method for ``n`` observations, as far as the settings fix it."""
        k, radius = self.neighbors or usual, self.max_distance is not None
        if not (self.method == "local" or self.neighbors is not None or radius):
            return self.method if self.tolerance else "exact"
        if k >= n and not radius:
            notes.tell(f"all {n} observations are neighbours, so the method is exact")
            return "exact"
        if min(k, n) > MOST_NEIGHBORS:
            raise ValueError(
                f'neighbors={k} is past the limit of {MOST_NEIGHBORS}; use method="exact"'
            )
        return "local"

    def _likelihood_neighbours(self, method: str, n: int, resources: Resources) -> int | None:
        """Vecchia's neighbours for a refit by likelihood, or None for the exact likelihood."""
        fits = resources.holds(
            factor_bytes(n, resources.tile_size(n, self.tile_size), self.precision)
        )
        if method == "exact" and (fits or self.options().want_tiles):
            return None
        quick = fits and resources.seconds(n**3 / 3) <= LONG_PATIENCE
        return None if method == "auto" and (quick or n <= NEIGHBORS) else self.options().neighbors

    @property
    def automatic(self) -> bool:
        """Whether the kernel and its parameters are left to the search."""
        return self.kernel is None and self.optimize is None

    def pose(
        self, data: Observations, repeats: Repeats, transform: Transform, device: str, notes: Notes
    ) -> TransformedData:
        """The problem that is left when each field is transformed and has its level taken off."""
        kernel = self.kernel or Exponential()
        return build_problem(data, repeats, transform, self.trend, kernel, device, notes)

    def read(self, X: Any, y: Any, covariates: Any, notes: Notes, by_name: bool) -> Observations:
        """The observations, checked. ``by_name`` holds columns called lon and lat to their word."""
        data = read_observations(
            X,
            y,
            notes,
            covariates=covariates,
            noise=0.0 if self.fit_noise else self.noise,
            crs=self.crs,
            geographic=self.geographic,
            by_name=by_name or self.automatic,
        )
        if self.geographic is None and (cause := misnamed(data.labels.frame)):
            if by_name:
                raise ValueError(cause)
            if self.automatic:
                notes.warn(f"the coordinates are taken as flat: {cause}")
        return data

    def repeats(self, data: Observations, notes: Notes) -> tuple[Observations, Repeats]:
        """The observations to keep, and the repeats among them that are to tell the noise."""
        if (
            self.automatic
            and not data.noise.any()
            and (self.fit_noise or self.duplicates == "auto")
        ):
            repeats = Repeats.among(data)
            # Rows at one place whose covariates differ are no repeats, and still need merging.
            distinct = not repeats and not data.covariates.size
            if distinct or (repeats.scatter(data.values)[1] and len(repeats.counts) > 4):
                return data, repeats
        if not self.fit_noise:
            data = merge_repeats(data, self.duplicates, notes)
        return data, Repeats.none(len(data))

    def request(self, data: Observations, repeats: Repeats, resources: Resources) -> Request:
        """What model selection is asked to fit."""
        method = self.method_for(len(repeats.counts), Notes(silent=True))
        if self.max_distance is not None and self.neighbors is None:
            method = self.method  # a radius says nothing of the likelihood
        return Request(
            self.kernel and oriented(self.kernel, data.labels.frame),
            self.optimize,
            self.fit_noise,
            self.bounds,
            self.fixed or (),
            self.restarts,
            self.tile_size,
            self._likelihood_neighbours(method, len(repeats.counts), resources),
            self.transform is not None,
        )

    def settle(self, data: Observations, notes: Notes) -> tuple[TransformedData, SelectedModel]:
        """Choose whatever was left open."""
        data, repeats = self.repeats(data, notes)
        if self.kernel is not None:
            _check_kernel(self.kernel, data, notes)
        searches = self.kernel is None or self.optimize is not None or self.fit_noise
        resources = current_resources(self.device, math.inf if searches else len(data) ** 2)
        transform = transform_for(self.transform, data)
        transformed = self.pose(data, repeats, transform, resources.device, notes)
        request = self.request(data, repeats, resources)
        choice = select_model(transformed, request, resources, notes)
        return transformed.under(choice.transform), choice

    def solve(
        self,
        transformed: TransformedData,
        choice: SelectedModel,
        notes: Notes,
        before: Dispatcher | None = None,
    ) -> Posterior:
        """The fitted model, with what can be kept of the solver from ``before`` rows were added."""
        problem, choice = problem_to_solve(transformed, choice)
        options = self.options(transformed.data)
        routes = routes_for(self.method_for(len(problem.points), notes), problem, options)
        if before is None:
            return self.posterior(
                transformed, choice, Dispatcher.solve(problem, options, routes, notes)
            )
        return self.posterior(transformed, choice, before.extended(problem, routes, notes))

    def fit(self, data: Observations, notes: Notes) -> Posterior:
        """Settle the model and solve it."""
        return self.solve(*self.settle(data, notes), notes)

    def update(self, posterior: Posterior, data: Observations, notes: Notes) -> Posterior:
        """The same model for ``data``, which begins with the observations of ``posterior``."""
        (data, repeats), choice = self.repeats(data, notes), posterior.choice
        transform = choice.transform
        if not transform.chosen or (transform.name is None and np.nanmin(data.values) < 0):
            transform = transform_for(self.transform, data)
        if np.isinf(transform.forward(data.values)).any():
            raise ValueError(
                f"a new value lies outside the range of the {transform.name} transform that the "
                "fit chose; correct it, or fit all the observations anew"
            )
        if (selection := choice.selection) is not None:  # new sites were in no fold
            folds = np.full(len(repeats.counts), -1, dtype=np.int8)
            folds[: len(selection.folds)] = selection.folds[: len(folds)]
            choice = choice._replace(selection=selection._replace(folds=folds))
        transformed = self.pose(
            data, repeats, transform, posterior.solver.problem.covariance.device, notes
        )
        return self.solve(
            transformed, choice._replace(transform=transform), notes, posterior.solver
        )

    def posterior(
        self, transformed: TransformedData, choice: SelectedModel, solver: Dispatcher
    ) -> Posterior:
        """The fitted model."""
        data, repeats, trend, transform, level, _ = transformed
        # A user who asks for neither the transform nor the noise expects the mean of a reading.
        unasked = transform.chosen or (bool(repeats) and not self.fit_noise)
        back_transform = (
            BackTransform(transform) if unasked and transform.name is not None else None
        )
        return Posterior(
            data,
            trend,
            transform,
            level,
            solver,
            repeats,
            choice.scaling,
            choice.noise,
            back_transform,
            choice.selection,
        )


def _check_kernel(kernel: Kernel, data: Observations, notes: Notes) -> None:
    """Refuse a kernel that does not fit the coordinates, and warn of one that hardly does."""
    dimensions, frame = data.points.shape[1], data.labels.frame
    kernel.check(dimensions, frame.geographic)
    counts = any(own.axes or np.ndim(getattr(own, "length", 0)) for own in kernel.leaves())
    if counts and any(column > 1 for column, _ in frame.given[:2]):
        notes.warn(
            f"the kernel's axes and lengths count in the order {list(frame.names)}, since "
            "longitude and latitude come first on the sphere; give the columns in that order"
        )
    for leaf in kernel.leaves():
        if isinstance(leaf, Spherical) and len(leaf.axes or range(dimensions)) > 3:
            notes.warn("Spherical is not a valid covariance beyond three dimensions; prefer Matern")
