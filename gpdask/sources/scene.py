"""A room, its shields and the prior of its sources, in the scaled units of the MCMC sampler."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial import distance

from gpdask.pinn.domain import Domain
from gpdask.pinn.equations import Unknown
from gpdask.sources import rays
from gpdask.sources.mcmc import SourceProblem
from gpdask.sources.shields import Shield, pieces

#: For each law, the power of the distance and the factor beside it.
LAWS = {"inverse_square": (2, 1.0), "diffusion": (1, 4 * math.pi)}
#: Stands for the logarithm of zero.
_NOTHING = -700.0
#: No reading is taken to be more exact than this share of itself.
_FINEST = 1e-3
#: The length of the residual field in the chains, and how many of its eigenvectors they keep.
_LENGTH, _MODES = 0.4, 64


@dataclass(frozen=True)
class Scene:
    """The room and its shields in scaled coordinates, ``(x - origin) @ basis / size``.

    There the room has length 1 and z is last. ``half`` is half its sides, and ``pieces`` is the
    table of shields that `rays` reads.
    """

    origin: np.ndarray
    basis: np.ndarray
    size: float
    half: np.ndarray
    pieces: np.ndarray

    @classmethod
    def of(cls, domain: Domain, vertical: int, shields: Sequence[Shield]) -> "Scene":
        """The scene of a domain. With three axes, ``vertical`` is the column of the upright one."""
        columns = [at for at in range(len(domain.axes)) if at != vertical or len(domain.axes) < 3]
        basis = np.eye(3)[np.argsort([*columns, vertical][: len(domain.axes)])]
        origin, sides = (domain.low + domain.high) / 2, domain.high - domain.low
        size = float(sides.max())
        table = pieces(shields, domain, basis, origin, size)
        return cls(origin, basis, size, sides @ basis / (2 * size), table)

    def inward(self, points: np.ndarray) -> np.ndarray:
        """The user's (m, d) points as the (3, m) of `rays`."""
        return np.ascontiguousarray(((points - self.origin) @ self.basis).T / self.size)

    def outward(self, places: np.ndarray) -> np.ndarray:
        """Places along the last axis, in the user's coordinates."""
        return np.asarray(self.origin + self.size * places @ self.basis.T)

    def log_doses(self, states: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The (states, m) logarithm of the dose at the user's points."""
        return np.asarray(rays.log_doses(states, self.pieces, self.inward(points)))


def correlation(distances: np.ndarray, length: float) -> np.ndarray:
    """The correlation of the residual field: a Matérn function of smoothness 3/2."""
    scaled = math.sqrt(3) * distances / length
    return np.asarray((1 + scaled) * np.exp(-scaled))


def with_rows(problem: SourceProblem, rows: np.ndarray) -> SourceProblem:
    """The problem for some of its readings, with the residual field's modes at their places."""
    points, weights = np.ascontiguousarray(problem.points[:, rows]), problem.weights[rows]
    shares = weights / np.median(weights)
    matrix = correlation(distance.cdist(points.T, points.T), _LENGTH) * np.outer(shares, shares)
    eigenvalues, modes = linalg.eigh(
        matrix, subset_by_index=(max(len(rows) - _MODES, 0), len(rows) - 1)
    )
    return problem._replace(
        points=points,
        values=problem.values[rows],
        weights=weights,
        modes=modes.T[::-1].copy(),
        eigenvalues=eigenvalues[::-1].copy(),
    )


def _log_bounds(value: Any, scale: float, low: float, high: float) -> tuple[float, float]:
    """The bounds of ``log(value · scale)``: one number if it is known."""
    if isinstance(value, Unknown):
        if (start := value.start) is not None:
            low, high = min(low, start * scale / 10), max(high, start * scale * 10)
        return math.log(low), math.log(high)
    return (math.log(value * scale) if value else _NOTHING,) * 2


@dataclass(frozen=True)
class SourcePrior:
    """The keywords of `PointSources` that say what may be there."""

    shields: Sequence[Shield]
    #: The least and the most sources.
    sources: tuple[int, int]
    walls: int
    laws: Sequence[str]
    k: Any
    background: Any

    def with_readings(
        self, scene: Scene, points: np.ndarray, u: np.ndarray, noise: np.ndarray
    ) -> SourceProblem:
        """The problem for log readings ``u`` of error variance ``noise``, 0 if unknown."""
        bounds, half = np.zeros((rays.SHIELDS + 2 * len(self.shields), 2)), scene.half
        bounds[rays.POWER] = 1, 2
        bounds[rays.SOURCE_COUNT], bounds[rays.WALL_COUNT] = self.sources, (0, self.walls)
        least = math.exp(u.min())
        bounds[rays.BACKGROUND] = _log_bounds(self.background, 1, least / 1e4, 2 * np.exp(u).mean())
        bounds[rays.DECAY] = _log_bounds(self.k, scene.size, 1e-6, 40)
        bounds[rays.RESIDUAL] = np.log([1e-25, 1e4])  # most of the prior is on no field at all
        strengths = slice(rays.SOURCES + rays.STRENGTH, rays.WALLS, rays.SOURCE)
        bounds[strengths] = u.min() - 3, u.max() + 6
        walls = bounds[rays.WALLS : rays.SHIELDS].reshape(-1, rays.WALL, 2)
        walls[:, [rays.X, rays.Y]] = np.c_[-half[:2], half[:2]]
        walls[:, rays.HEADING], walls[:, [rays.BACK, rays.FORTH]] = (0, 1), (0, 1.1)
        # Most walls reach the ceiling. Readings on one level cannot tell.
        walls[:, rays.TOP] = (-half[2] / 2, 6 * half[2]) if half[2] > 0.01 else (1e3, 1e3)
        walls[:, rays.THICKNESS], walls[:, rays.DEPTH] = np.log([0.005, 0.1]), np.log([0.2, 8])
        for at, shield in zip(range(rays.SHIELDS, len(bounds), 2), self.shields):
            thinnest = (shield.solid.high - shield.solid.low).min() / scene.size
            bounds[at] = _log_bounds(shield.attenuation, scene.size, 0.01, 30 / thinnest)
            bounds[at + 1] = _log_bounds(shield.buildup, 1, 0.01, 10)
        weights = 1 / np.sqrt(np.maximum(noise, _FINEST**2))
        low, high = np.ascontiguousarray(bounds.T)
        places, none = scene.inward(points), np.empty((0, 0))
        return SourceProblem(
            places, np.array(u), weights, none, np.empty(0), scene.pieces, half, low, high
        )
