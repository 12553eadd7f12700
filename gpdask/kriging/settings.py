"""The estimator's keywords, checked, and the fit that they describe."""

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpdask.inputs.columns import check_count
from gpdask.inputs.observations import Observations, merge_repeats, read_observations
from gpdask.inputs.trend import Trend, trend_degree
from gpdask.kernels import Exponential, Kernel, Spherical
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Sphere
from gpdask.kernels.parse import parse_kernel
from gpdask.kriging.averaged import Averaged
from gpdask.kriging.choice import Choice, Survey
from gpdask.kriging.fitting.likelihood import rebind
from gpdask.kriging.fitting.tuning import Request, tune
from gpdask.kriging.posterior import Posterior
from gpdask.kriging.repeats import Repeats
from gpdask.kriging.solvers.base import Problem, Solver
from gpdask.kriging.solvers.exact import ExactSolver
from gpdask.kriging.solvers.factor import factor_bytes
from gpdask.kriging.solvers.local import LocalSolver
from gpdask.kriging.ties import untied
from gpdask.kriging.transforms import Transform, transform_for
from gpdask.notices import Notes
from gpdask.runtime.resources import Resources, current_resources, gigabytes

NEIGHBORS = 32
#: ``method="auto"`` stays exact while the factor should take no longer than this, at a nominal
#: speed per thread. Nominal, so that the choice does not depend on how busy the machine is.
_SECONDS, _FLOPS = 60, {"cpu": 4e10, "cuda": 2e12}

_CHOICES: dict[str, tuple[Any, ...]] = {
    "optimize": (None, "variogram", "likelihood", "reml"),
    "method": ("auto", "exact", "local"),
    "duplicates": ("auto", "mean", "error"),
    "precision": ("double", "mixed"),
    "geographic": (False, True),
}


@dataclass(frozen=True)
class Settings:
    """The keywords of `Kriging`, which describes them."""

    kernel: Any
    trend: Any
    noise: Any
    optimize: str | None
    transform: str | None
    geographic: bool
    method: str
    neighbors: int | None
    tolerance: float
    device: str
    tile_size: int | None
    duplicates: str
    precision: str
    bounds: Any
    fixed: Any
    restarts: int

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
        for name in ("neighbors", "tile_size"):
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
        refits = self.kernel is not None and (self.optimize is not None or self.fit_noise)
        if (self.bounds or self.fixed or self.restarts) and not refits:
            raise ValueError("bounds, fixed and restarts need a kernel, and optimize= to refit it")
        if trend_degree(self.trend) is None and self.kernel is not None and self.kernel._unbounded:
            raise ValueError(
                f'{self.kernel} has no sill, so the mean cannot be known; use trend="constant"'
            )

    @property
    def fit_noise(self) -> bool:
        """Whether the noise is to be estimated."""
        return isinstance(self.noise, str)

    def neighbours_for(self, n: int, resources: Resources, notes: Notes) -> int | None:
        """How many neighbours to krige from, or None for all ``n``."""
        k = self.neighbors or NEIGHBORS
        if self.method == "local" or self.neighbors is not None:
            if k >= n:
                notes.tell(f"all {n} observations are neighbours, so the method is exact")
            elif k > 2000:
                raise ValueError(f'neighbors={k} is past the limit of 2000; use method="exact"')
            return k if k < n else None
        if self.method == "exact" or not self.tolerance:
            return None
        needed = factor_bytes(n, resources.tile_size(n, self.tile_size), self.precision)
        seconds = n**3 / 3 / (_FLOPS[resources.device] * resources.threads)
        cost = f"the factor of {n:,} points takes {gigabytes(needed)} and about {seconds:,.0f} s"
        if seconds <= _SECONDS and (resources.holds(needed) or k >= n):
            notes.tell(
                f"chose the exact method: {cost}" if seconds > 1 else "chose the exact method"
            )
            return None
        notes.tell(f"chose the local method with {k} neighbours, which is approximate: {cost}")
        return k

    def solve(self, problem: Problem, neighbors: int | None, notes: Notes) -> Solver:
        """Solve ``problem`` locally, or exactly when ``neighbors`` is None."""
        if not problem.sill + problem.noise.min() > 0:
            raise ValueError(f"{problem.covariance.kernel} has no variance; give it some")
        if neighbors is not None:
            # A stated number of neighbours asks for the classical method, as far as it is sound.
            return LocalSolver(problem, neighbors, self.neighbors is None, notes)
        resources = current_resources(problem.covariance.device)
        return ExactSolver(
            problem, resources, notes, self.tile_size, self.tolerance, self.precision
        )

    @property
    def automatic(self) -> bool:
        """Whether the kernel and its parameters are left to the search."""
        return self.kernel is None and self.optimize is None

    def pose(
        self, data: Observations, repeats: Repeats, transform: Transform, device: str, notes: Notes
    ) -> Survey:
        """The problem that is left when each field is transformed and has its level taken off."""
        sites = data.take(repeats.first) if repeats else data
        sphere = Sphere.around(sites.points) if self.geographic else None
        trend = Trend.over(self.trend, sites, sphere)
        values, level = _centre(repeats.means(transform.forward(data.values)), trend, notes)
        covariance = Covariance.over(self.kernel or Exponential(), sites.points, device, sphere)
        design = trend.design(sites.points, sites.covariates)
        problem = Problem(covariance, sites.points, values, sites.noise, design, trend.mean is None)
        return Survey(data, repeats, trend, transform, level, problem)

    def _read(self, X: Any, y: Any, covariates: Any, notes: Notes) -> tuple[Observations, Repeats]:
        """The observations, and the repeats among them that are to tell the noise."""
        noise = 0.0 if self.fit_noise else self.noise
        data = read_observations(
            X,
            y,
            notes,
            covariates=covariates,
            noise=noise,
            geographic=self.geographic,
            duplicates=None,
        )
        if (
            self.automatic
            and not data.noise.any()
            and (self.fit_noise or self.duplicates == "auto")
        ):
            repeats = Repeats.among(data, self.geographic)
            # Rows at one place whose covariates differ are no repeats, and still need merging.
            distinct = not repeats and not data.covariates.size
            if distinct or (repeats.scatter(data.values)[1] and len(repeats.counts) > 4):
                return data, repeats
        if not self.fit_noise:
            data = merge_repeats(data, self.geographic, self.duplicates, notes)
        return data, Repeats.none(len(data))

    def fit(self, X: Any, y: Any, covariates: Any, notes: Notes) -> Posterior:
        """Clean the data, settle the model and solve it."""
        data, repeats = self._read(X, y, covariates, notes)
        if self.kernel is not None:
            _check_kernel(self.kernel, data, self.geographic, notes)
        resources, transform = current_resources(self.device), transform_for(self.transform, data)
        survey = self.pose(data, repeats, transform, resources.device, notes)
        neighbors = self.neighbours_for(len(repeats.counts), resources, notes)
        request = Request(
            self.kernel,
            self.optimize,
            self.fit_noise,
            self.bounds,
            self.fixed or (),
            self.restarts,
            self.tile_size,
            neighbors,
            self.transform is not None,
        )
        choice = tune(survey, request, resources, notes)
        if choice.transform is not transform:
            survey = self.pose(
                data, repeats, choice.transform, resources.device, Notes(silent=True)
            )
        problem = dataclasses.replace(
            survey.problem,
            covariance=rebind(survey.problem, choice.kernel),
            noise=survey.problem.noise + choice.noise / repeats.counts,
        )
        intervals = repeats.intervals(survey.transform, data.values, survey.level)
        problem, spread = untied(problem, intervals, choice.spread)
        choice = choice._replace(spread=spread)
        return self.posterior(survey, choice, self.solve(problem, neighbors, notes))

    def posterior(self, survey: Survey, choice: Choice, solver: Solver) -> Posterior:
        """The fitted model."""
        data, repeats, trend, transform, level, _ = survey
        # A user who asks for neither the transform nor the noise expects the mean of a reading.
        unasked = transform.chosen or (bool(repeats) and not self.fit_noise)
        averaged = Averaged(transform) if unasked and transform.name is not None else None
        return Posterior(
            data,
            trend,
            transform,
            level,
            solver,
            repeats,
            choice.spread,
            choice.noise,
            averaged,
            choice.account,
        )


def _check_kernel(kernel: Kernel, data: Observations, geographic: bool, notes: Notes) -> None:
    dimensions = data.points.shape[1]
    kernel._check(dimensions, geographic)
    for leaf in kernel._leaves():
        if isinstance(leaf, Spherical) and len(leaf.axes or range(dimensions)) > 3:
            notes.warn("Spherical is not a valid covariance beyond three dimensions; prefer Matern")


def _centre(values: np.ndarray, trend: Trend, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Take off the known mean or else the median, which leaves a constant field exactly zero."""
    empty = np.isnan(values).all(axis=0)
    if empty.any():
        notes.warn(
            f"{empty.sum()} of the {len(empty)} fields have no values, so their maps are NaN"
        )
    values = np.where(empty, 0.0, values)
    level = np.nanmedian(values, axis=0) if trend.mean is None else np.full(len(empty), trend.mean)
    return values - level, np.where(empty, np.nan, level)
