"""What a solver is given, and what it must answer."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import dask.array as da
import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.search_space import SearchSpace
from gpdask.merging.misfit import Scaling
from gpdask.meshes.mesh import Mesh
from gpdask.notices import Notes
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.resources import Resources, split

#: The most observations in a neighbourhood.
MOST_NEIGHBORS = 2000


class ToleranceNotMet(Exception):
    """A solver cannot meet the tolerance on this problem, and leaves it to another."""


class Sites(NamedTuple):
    """One chunk of targets, as a task receives it. It may be empty."""

    points: np.ndarray
    design: np.ndarray

    def cut(self, size: int) -> list["Sites"]:
        """Split the targets into consecutive chunks of ``size``."""
        parts = split(len(self.points), size)
        return [Sites(self.points[part].copy(), self.design[part]) for part in parts]


class Query(NamedTuple):
    """A request for predictions at ``size`` targets, by which a solver plans its work."""

    size: int
    variance: bool
    #: For block kriging, the offsets that discretise a block.
    block: np.ndarray | None = None
    #: The share of the targets that a mask leaves.
    share: float = 1.0
    #: A few of the targets, if they are known beforehand.
    sample: np.ndarray | None = None

    def pairs(self, observations: int) -> float:
        """The number of kernel values, if each target meets so many ``observations``."""
        return (
            self.size * self.share * observations * (1 if self.block is None else len(self.block))
        )

    def entries(self, problem: Problem) -> float:
        """The number of entries in the largest matrix that a dense answer needs."""
        n, points = len(problem.points), self.size * (1 if self.block is None else len(self.block))
        return max(n, points) * max(n, problem.columns)


class Job(NamedTuple):
    """What a solver is wanted for. A draw needs a covariance that is exact enough to factor."""

    kind: Literal["fit", "predict", "covariance", "draw", "leave_one_out", "likelihood"]
    query: Query


class Cost(NamedTuple):
    """The estimated cost of a job, fit included: nominal seconds, and bytes on all workers."""

    seconds: float
    memory: float
    #: The part of those seconds that `SolverClass.solve` takes.
    solving: float
    #: Seconds that are worth waiting for this answer, however quick the local one is.
    patience: float = 0.0


class LogLikelihood(NamedTuple):
    """A log likelihood with its standard error: 0 if it is exact, and NaN if that is unknown."""

    value: float
    error: float


class Variation(NamedTuple):
    """The covariance and the added noise after a small ``step`` in one hyperparameter."""

    covariance: Covariance
    noise: float
    step: float


class Radius(NamedTuple):
    """A search radius."""

    distance: float
    #: With fewer observations in reach, there is no prediction.
    fewest: int
    #: The coordinates that it is measured in.
    axes: tuple[int, ...]
    #: For an ellipsoid, its radii, and the rows of the map from those coordinates to a unit ball.
    radii: tuple[float, ...] = ()
    matrix: tuple[tuple[float, ...], ...] = ()
    #: Whether that map also says which observations are the nearest.
    ranks: bool = False

    def space(self, like: SearchSpace, dimensions: int) -> SearchSpace:
        """The coordinates in which `distance` is measured."""
        rows = np.eye(len(like.origin))[[*self.axes, *[dimensions] * bool(like.sphere)]]
        return SearchSpace(like.sphere, like.origin, self.matrix @ rows if self.matrix else rows)


class Quotas(NamedTuple):
    """The most neighbours that one direction, or one hole or line, may supply."""

    sectors: int
    per_group: int | None
    #: The coordinates of space, with those of the map's plane first.
    axes: tuple[int, ...]


class Options(NamedTuple):
    """The settings that solvers read."""

    tolerance: float
    tile_size: int | None
    precision: str
    neighbors: int
    #: Whether the user stated that number, and so asked for the classical local method.
    classical: bool
    given_kernel: bool
    radius: Radius | None = None
    #: The error of a variance as a share of it, where that is more than `tolerance` allows.
    variance_tolerance: float = 0.0
    #: Whether the method was left open, so that its details may be chosen as well.
    automatic: bool = False
    #: The factors that the caller puts on the variance, for a solver that checks the model.
    scaling: Scaling | None = None
    #: How many such jobs the caller has, among which the patience for an exact answer is shared.
    jobs: int = 1
    #: If there is one, only the SPDE solver can serve.
    mesh: Mesh | None = None
    quotas: Quotas | None = None

    @property
    def want_tiles(self) -> bool:
        """Whether a setting applies only to the dense factor, and so asks for that solver."""
        return not self.tolerance or self.tile_size is not None or self.precision != "double"


class Predictor(Protocol):
    """A plan for one query, which adds its tasks to one graph."""

    #: The most targets in a chunk.
    chunk: int
    #: Whether the targets of a chunk should lie close together.
    compact: bool
    #: Says how the result is computed, and so how exact it is.
    description: str

    @property
    def entries(self) -> float:
        """The size of the job, for `graph_for`."""

    @property
    def slowest(self) -> int | None:
        """An axis along which a chunk should have as few different values as can be."""

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        """Tasks for the (m, fields) mean and the (m, 1 or fields) variance, if it is wanted.

        ``box`` bounds the targets, if they are `compact` and known before the graph runs.
        """


@runtime_checkable
class JointPredictor(Protocol):
    """A `Predictor` that does most of its work once for all variables at a place."""

    def add_together(
        self, graph: Graph, several: list[Ref], box: np.ndarray | None
    ) -> list[tuple[Ref, Ref]]:
        """`Predictor.add` for ``several`` chunks that differ only in the variable."""


class Solver(Protocol):
    """A solved `Problem`."""

    #: The name of its entry in a saved model.
    key: str
    problem: Problem

    @property
    def name(self) -> str:
        """The method that it serves."""

    @property
    def jitter(self) -> float:
        """The variance that was added to the diagonal so that it could be factored."""

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes that describe this solver in a map."""

    def predictor(self, query: Query) -> Predictor:
        """Plan a prediction."""

    def covariance(self, rows: Sites, columns: Sites | None) -> da.Array:
        """The lazy posterior covariance. Without ``columns``, of the rows among themselves."""

    def with_values(self, values: np.ndarray) -> "Solver":
        """The solver for other values at the same stations."""

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The field's mean and variance at each station, from all the others."""

    def log_likelihood(self, restricted: bool) -> float:
        """The log marginal likelihood, summed over the fields."""

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        """The (terms, fields) coefficients, and their (fields, terms, terms) covariances."""

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """``λ`` and ``μ`` with ``Kλ + Fμ = k``, a row for each target. No field may have gaps."""

    def record(self, with_factor: bool) -> dict[str, Any]:
        """The solver's entries in a saved model."""


@runtime_checkable
class Extensible(Protocol):
    """A `Solver` that can keep its work when observations are added."""

    def extended(self, problem: Problem, resources: Resources) -> Solver | None:
        """The solver for a problem whose matrix begins with this one's, or None on failure."""


#: Returns whether another solver could take over the job.
HasFallback = Callable[[], bool]


class SolverClass(Protocol):
    """A solver's class: it estimates the cost of a job, and makes or restores a `Solver`."""

    name: str
    key: str

    def cost(
        self, problem: Problem, options: Options, job: Job, resources: Resources
    ) -> Cost | None:
        """An estimate, or None if the job is not for this solver."""

    def solve(
        self,
        problem: Problem,
        options: Options,
        resources: Resources,
        notes: Notes,
        has_fallback: HasFallback,
    ) -> Solver:
        """Solve the problem. If it ``has_fallback``, it may give up with `ToleranceNotMet`."""

    def restore(
        self, problem: Problem, options: Options, resources: Resources, record: dict[str, Any]
    ) -> Solver:
        """Rebuild the solver from a saved model that holds its `Solver.record`."""
