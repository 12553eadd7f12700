"""Where the collocation points go next. Nothing here needs PyTorch, so it runs on any worker."""

import numpy as np

from gpdask.estimators.kriging.estimator import Kriging
from gpdask.inputs.observations import location_ids
from gpdask.kernels import Exponential, Nugget
from gpdask.pinn.domain import Domain

#: Candidates for each collocation point.
CANDIDATES = 10
#: The share of the points that stays uniform.
UNIFORM = 0.5


def draw(
    candidates: np.ndarray, scores: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """``count`` of the candidates: a share uniformly, and the rest in proportion to ``scores``."""
    total = scores.sum()
    chances = (1 - UNIFORM) * scores / (total or 1.0) + UNIFORM / len(scores)
    return candidates[random.choice(len(scores), count, replace=False, p=chances / chances.sum())]


def _spacing(count: int, dimensions: int) -> float:
    """The distance between ``count`` even points in the normalised box."""
    return float(2 * count ** (-1 / dimensions))


def probes(domain: Domain, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A point near each collocation point. At the points themselves training hides the residual."""
    reach = _spacing(*points.shape) * (domain.high - domain.low) / 8
    moved = points + reach * random.normal(size=points.shape)
    lost = ~domain.contains(moved)
    moved[lost] = domain.sample(int(lost.sum()), random)
    return moved


def by_kriging(
    domain: Domain, places: np.ndarray, residuals: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """Krige the size of the residual to the candidates, and draw where it is high or uncertain."""
    random = np.random.default_rng(seed)
    candidates = domain.sample(CANDIDATES * count, random)
    places = domain.normalise(places)
    distinct = np.unique(location_ids(places, False))
    kernel = Exponential(0.99, 2 * _spacing(*places.shape)) + Nugget(0.01)
    model = Kriging(kernel, neighbors=8, device="cpu").fit(places[distinct], residuals[distinct])
    mean, std = model._moments(domain.normalise(candidates))
    # The kernel has unit variance, and the uncertainty of a residual grows with its size.
    return draw(candidates, np.maximum(mean, 0) * (1 + std), count, random)
