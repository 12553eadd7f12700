"""What the sources leave unexplained, kriged, and the two together as one prediction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial import distance

from gpdask.kernels import Matern
from gpdask.posterior.posterior import Posterior, Statistic
from gpdask.posterior.prediction import Moments, Prediction
from gpdask.runtime.graph import Call, Ref
from gpdask.sources import rays
from gpdask.sources.scene import Scene, correlation

#: The most readings that choose the kernel, and that each draw is conditioned on.
_MOST = 600
#: The field's variances over the noise's that are tried.
_RATIOS = np.r_[0, np.geomspace(0.1, 1e8, 91)]
#: The share of the draws that is winsorised at each end, and what that leaves of a normal variance.
_STRAY, _LEFT = 0.02, 0.93


def fit_residual_kernel(
    scene: Scene, states: np.ndarray, points: np.ndarray, u: np.ndarray, noise: np.ndarray
) -> tuple[Matern, np.ndarray]:
    """Fit the residual's kernel, and the readings' noise if ``noise`` is all 0.

    ``u`` holds the logarithms of the readings. The likelihood is that of each draw's residuals,
    since those of the mean of the draws would be too small.
    """
    rows = np.random.default_rng(0).permutation(len(u))[:_MOST]
    known, count = bool(noise.any()), len(rows)
    scale = np.sqrt(np.maximum(noise[rows], 1e-8)) if known else np.ones(count)
    misfits = (u[rows] - scene.log_doses(states, points[rows])) / scale
    distances, ratios, best = distance.cdist(points[rows], points[rows]), _RATIOS, []
    # Draws scatter smoothly about their mean, which would pass for a field. So ask the chains.
    fields = np.mean(states[:, rays.RESIDUAL] > math.log(0.1)) > 0.8
    if not (fields or (known and np.mean(misfits**2) > 1 + 3 * math.sqrt(2 / count))):
        ratios = ratios[:1]
    for length in scene.size * np.geomspace(0.03, 1, 7 if len(ratios) > 1 else 1):
        shares = np.median(scale) / scale
        eigenvalues, modes = linalg.eigh(correlation(distances, length) * np.outer(shares, shares))
        spectra, power = (
            1 + np.outer(ratios, eigenvalues.clip(0)),
            ((misfits @ modes) ** 2).mean(axis=0),
        )
        squares = (power / spectra).sum(axis=1)
        levels = np.ones(len(ratios)) if known else np.maximum(squares / count, 1e-8)
        costs = (squares / levels + count * np.log(levels) + np.log(spectra).sum(axis=1)) / 2
        at = np.argmin(costs)
        best.append((costs[at], length, levels[at], ratios[at]))
    _, length, level, ratio = min(best)
    variance = level * max(ratio, 1e-9) * np.median(scale) ** 2
    return Matern(variance, length, nu=1.5), noise if known else np.full(len(u), level)


@dataclass(frozen=True)
class Draws:
    """MCMC draws of the sources. Near the readings, each is corrected by its kriged residual."""

    scene: Scene
    states: np.ndarray
    #: The places and the noise of the readings, and the variance and the length of their residual.
    points: np.ndarray
    noise: np.ndarray
    variance: float
    length: float
    #: The variance of the white residual that belongs to the field, and not to the instrument.
    roughness: float = 0.0

    @property
    def structured(self) -> bool:
        """Whether the residual is more than noise."""
        return bool(self.variance > 1e-6 * np.median(self.noise) + 1e-16)

    def _covariance(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        return self.variance * correlation(distance.cdist(A, B), self.length)

    @cached_property
    def _corrections(self) -> tuple[np.ndarray, np.ndarray]:
        """Some readings' places, and the weights that krige each draw's departure from the mean."""
        rows = np.random.default_rng(0).permutation(len(self.points))[:_MOST]
        points, doses = self.points[rows], self.scene.log_doses(self.states, self.points[rows])
        matrix = self._covariance(points, points) + np.diag(self.noise[rows] + 1e-8 * self.variance)
        return points, linalg.solve(matrix, (doses - doses.mean(axis=0)).T, assume_a="pos").T

    def moments(self, points: np.ndarray) -> np.ndarray:
        """The (2, m) mean of the log dose, and its variance over the draws of the sources."""
        out, stray = np.empty((2, len(points))), math.ceil(_STRAY * len(self.states))
        for start in range(0, len(points), 512):
            part = slice(start, start + 512)
            doses = self.scene.log_doses(self.states, points[part])
            if self.structured:
                doses -= self._corrections[1] @ self._covariance(self._corrections[0], points[part])
            # A few draws with a stray source or wall would leave specks all over the variance.
            ordered = np.sort(doses.T, axis=1)
            winsorised = ordered.clip(ordered[:, [stray]], ordered[:, [-1 - stray]])
            out[:, part] = doses.mean(axis=0), winsorised.var(axis=1) / _LEFT + self.roughness
        return out


def _with_sources(part: np.ndarray, moments: np.ndarray, which: int) -> np.ndarray:
    return np.asarray(part + moments[which, :, None])


class DosePrediction(Prediction):
    """Statistics of the lognormal dose: the sources' moments added to the kriged residual's."""

    def __init__(self, draws: Draws, requests: Sequence[tuple[Posterior, list[Statistic]]]) -> None:
        super().__init__(requests)
        self._draws = draws

    def plan(
        self, count: int, share: float = 1.0, sample: np.ndarray | None = None, lazy: bool = True
    ) -> None:
        super().plan(count, share, sample, lazy=True)  # few readings may still mean many rays
        self.chunk = min(self.chunk, max(count // 16, 2048), 1 << 16)  # the rays cost the most

    def moments(self, at: int, table: Ref, box: np.ndarray | None) -> Moments:
        sites, *parts = super().moments(at, table, box)
        of_sources = self.graph.add("rays", Draws.moments, self.graph.share(self._draws), table)
        return Moments(sites, *(Call(_with_sources, p, of_sources, i) for i, p in enumerate(parts)))
