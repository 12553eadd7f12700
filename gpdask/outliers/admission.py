"""The tests that let a point join a consensus."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr


@dataclass(frozen=True)
class Admission:
    """The test by which `insac` admits a point as an inlier: by residual or by probability."""

    test: str = "residual"
    max_variance: float = np.inf
    max_residual: float = 3.0
    within: float = 0.1
    level: float = 0.8

    def __post_init__(self) -> None:
        if self.test not in ("residual", "probability"):
            raise ValueError(f'test must be "residual" or "probability", not {self.test!r}')
        if not (
            self.max_variance > 0
            and self.max_residual > 0
            and self.within > 0
            and 0 < self.level < 1
        ):
            raise ValueError(
                "max_variance, max_residual and within must be positive, and level between 0 and 1"
            )

    def __call__(self, residual: np.ndarray, std: np.ndarray, noise: np.ndarray) -> np.ndarray:
        if self.test == "residual":
            limit = self.max_residual * np.sqrt(std**2 + noise)
            return np.asarray((std**2 < self.max_variance) & (abs(residual) <= limit))
        std = np.maximum(std, 1e-100)
        return np.asarray(
            ndtr((residual + self.within) / std) - ndtr((residual - self.within) / std) > self.level
        )
