"""The keywords of the kriging estimators: their defaults, declared once, and their checks."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gpdask.estimators.search import search_quotas, search_radius
from gpdask.frame.frame import Frame
from gpdask.inputs.columns import check_count
from gpdask.inputs.learnt import is_regressor
from gpdask.inputs.trend import trend_degree
from gpdask.kernels import Kernel
from gpdask.kernels.parse import parse_kernel
from gpdask.meshes.barriers import as_given
from gpdask.notices import Notes
from gpdask.solvers.base import MOST_NEIGHBORS, Options

#: The size of a moving neighbourhood, unless the user gives one.
NEIGHBORS = 32
#: The error of each variance, as a share of it, when neither a method nor a tolerance is given.
VARIANCE_TOLERANCE = 0.02

_CHOICES: dict[str, tuple[Any, ...]] = {
    "optimize": (None, "variogram", "likelihood", "reml"),
    "method": ("auto", "exact", "local"),
    "duplicates": ("auto", "mean", "error"),
    "precision": ("double", "mixed"),
    "geographic": (None, False, True),
    "likelihood": ("gaussian", "poisson", "binomial"),
}
_SEARCH = "max_distance", "sectors", "max_per_group"
_NOT_ON_A_MESH = "neighbors", *_SEARCH, "bounds", "fixed", "restarts"


def _check_share(share: Any, name: str) -> None:
    if not (isinstance(share, numbers.Real) and 0 <= float(share) < 1):
        raise ValueError(f"{name} must be at least 0 and below 1, not {share!r}")


def _are_lengths(given: Any) -> bool:
    lengths = np.asarray(given)
    numbers = lengths.dtype.kind in "fiu" and lengths.ndim < 2 and lengths.size > 0
    return numbers and bool((np.isfinite(lengths) & (lengths > 0)).all())


@dataclass(eq=False, repr=False, kw_only=True)
class Keywords:
    """The keywords that every form of kriging takes. The docstring of `Kriging` describes them.

    An estimator inherits its ``__init__`` from here, and so stores them unchecked, as scikit-learn
    requires.
    """

    trend: Any = "constant"
    noise: Any = 0.0
    geographic: bool | None = None
    crs: Any = None
    method: str = "auto"
    neighbors: int | None = None
    max_distance: Any = None
    min_neighbors: int | None = None
    sectors: int | None = None
    tolerance: float = 1e-6
    variance_tolerance: float | None = None
    device: str = "auto"
    tile_size: int | None = None
    duplicates: str = "auto"


@dataclass(eq=False, repr=False)
class KrigingKeywords(Keywords):
    """All the keywords of `Kriging`. An estimator that takes some reads their defaults here."""

    kernel: Kernel | str | None = None
    _: dataclasses.KW_ONLY
    optimize: str | None = None
    transform: str | None = None
    precision: str = "double"
    bounds: dict[str, tuple[float, float]] | None = None
    fixed: Sequence[str] | None = None
    restarts: int = 0
    barriers: Any = None
    azimuth: Any = None
    mesh: Any = None
    likelihood: str = "gaussian"
    period: float | None = None
    max_per_group: int | None = None


@dataclass(eq=False)
class Settings(KrigingKeywords):
    """The keywords of one kriging model, checked. A fit reads these and never the estimator."""

    #: A `Kernel` or None, because any text has been parsed.
    kernel: Any = KrigingKeywords.kernel

    def __post_init__(self) -> None:
        if isinstance(self.kernel, str):
            self.kernel = parse_kernel(self.kernel)
        if not isinstance(self.kernel, Kernel | None):
            raise TypeError(
                f"kernel must come from gpdask.kernels, or be None; got {self.kernel!r}"
            )
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {getattr(self, name)!r}")
        check_count(self.restarts, "restarts", 0)
        for name in ("neighbors", "min_neighbors", "tile_size", "sectors", "max_per_group"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)
        _check_share(self.tolerance, "tolerance")
        if self.variance_tolerance is not None:
            _check_share(self.variance_tolerance, "variance_tolerance")
        if isinstance(self.noise, str) and (self.noise != "fit" or self.optimize == "variogram"):
            raise ValueError('noise must be a variance, or "fit" with a likelihood to fit it by')
        if self.neighbors is not None and self.method == "exact":
            raise ValueError(
                'method="exact" uses every observation; drop neighbors=, or use "local"'
            )
        self._check_radius()
        self._check_mesh()
        self._check_readings()
        refits = self.kernel is not None and (self.optimize is not None or self.fit_noise)
        if (self.bounds or self.fixed or self.restarts) and not refits:
            raise ValueError("bounds, fixed and restarts need a kernel, and optimize= to refit it")
        if trend_degree(self.trend) is None and self.kernel is not None and self.kernel.unbounded:
            raise ValueError(
                f'{self.kernel} has no sill, so the mean cannot be known; use trend="constant"'
            )

    def _check_readings(self) -> None:
        period, counted = self.period, self.likelihood != "gaussian"
        if period is not None and not (isinstance(period, numbers.Real) and 0 < period < math.inf):
            raise ValueError(f"period must be a full turn, such as 360 or 180, not {period!r}")
        if counted and period is not None:
            raise ValueError("counts are no directions; drop period=, or likelihood=")
        if (counted or period is not None) and self.transform is not None:
            raise ValueError("counts and directions have their own transforms; drop transform=")
        if period is not None and not isinstance(self.trend, str):
            raise ValueError('the trend of directions is "constant", "linear" or "quadratic"')

    def _check_radius(self) -> None:
        if self.searches and self.method == "exact":
            name = next(name for name in _SEARCH if getattr(self, name) is not None)
            raise ValueError(f'method="exact" uses every observation; drop it, or {name}=')
        if self.max_distance is None:
            if self.min_neighbors is not None:
                raise ValueError("min_neighbors counts those within max_distance; give that too")
            return
        if not _are_lengths(self.max_distance):
            raise ValueError(
                "max_distance must be a positive number, or one for each axis, not "
                f"{self.max_distance!r}"
            )
        if np.ndim(self.max_distance):
            self.max_distance = tuple(map(float, self.max_distance))
        if (self.min_neighbors or 1) > (self.neighbors or MOST_NEIGHBORS):
            raise ValueError(
                f"min_neighbors={self.min_neighbors} is more than a neighbourhood may hold "
                f"({self.neighbors or MOST_NEIGHBORS}), so the map would be empty; lower it"
            )

    def _check_mesh(self) -> None:
        if not self.on_mesh:
            return
        if self.barriers is not None:
            self.barriers = as_given(self.barriers)
        if not isinstance(self.azimuth, numbers.Real | xr.DataArray | None):
            raise TypeError("azimuth must be degrees from north: a number, or a DataArray")
        if self.mesh is not None and not _are_lengths(self.mesh):
            raise ValueError(
                f"mesh must be a positive spacing, or one for each axis, not {self.mesh!r}"
            )
        unfit = {name: getattr(self, name) for name in _NOT_ON_A_MESH if getattr(self, name)}
        for name, value in {"method": "local", "optimize": "variogram"}.items():
            unfit |= {name: value} if getattr(self, name) == value else {}
        if unfit:
            names = " and ".join(f"{name}={value!r}" for name, value in unfit.items())
            raise ValueError(
                "with barriers, azimuth or mesh, all readings are kriged on a mesh and fitted by "
                f"its likelihood; drop {names}"
            )

    @property
    def on_mesh(self) -> bool:
        """Whether the field is the solution of an SPDE on a mesh."""
        return any(given is not None for given in (self.barriers, self.azimuth, self.mesh))

    @property
    def searches(self) -> bool:
        """Whether a radius, sectors or groups decide which observations a target takes."""
        return any(getattr(self, name) is not None for name in _SEARCH)

    @property
    def regressor(self) -> Any:
        """The ``trend``, if it is one of scikit-learn's regressors or like them."""
        return self.trend if is_regressor(self.trend) else None

    @property
    def keywords(self) -> dict[str, Any]:
        """The values by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def fit_noise(self) -> bool:
        """Whether the noise is to be estimated."""
        return isinstance(self.noise, str)

    @property
    def automatic(self) -> bool:
        """Whether the kernel and its hyperparameters are left to model selection."""
        return self.kernel is None and self.optimize is None

    def _variance_share(self) -> float:
        """`variance_tolerance`, or 0 if the variance follows `tolerance`."""
        if self.variance_tolerance is not None:
            return float(self.variance_tolerance)
        unset = self.method == "auto" and self.tolerance == Keywords.tolerance
        return VARIANCE_TOLERANCE if unset and self.neighbors is None else 0.0

    def solver_options(self, frame: Frame | None = None) -> Options:
        """The keywords that the solvers read. A radius is measured along the axes of space."""
        radius = quotas = None
        if self.max_distance is not None:
            radius = search_radius(self.max_distance, self.min_neighbors or 1, self.kernel, frame)
        if self.sectors or self.max_per_group:
            quotas = search_quotas(self.sectors, self.max_per_group, frame)
        return Options(
            self.tolerance,
            self.tile_size,
            self.precision,
            self.neighbors or NEIGHBORS,
            self.neighbors is not None,
            self.kernel is not None,
            radius,
            self._variance_share(),
            self.method == "auto" and self.neighbors is None and not self.on_mesh,
            quotas=quotas,
        )

    def method_for(self, n: int, notes: Notes, default_neighbors: int = NEIGHBORS) -> str:
        """``"exact"``, ``"local"``, ``"spde"``, or ``"auto"`` if costs decide, for ``n`` sites."""
        if self.on_mesh:
            return "spde"
        k, radius = self.neighbors or default_neighbors, self.searches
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
