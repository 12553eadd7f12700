"""A stack's variance, fitted to the errors under gaps that were laid over its readings."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from gpdask.selection.calibration import optimism, overall_factor
from gpdask.stacks.forms import Parts

#: The prior mean and deviation of the exponents on the slice's roughness, the place's and the
#: variance itself; of the logarithm of the weight on what was estimated; and of that on the unseen.
_PRIOR = np.array([[0.7, 0.3], [0.5, 0.3], [1.0, 0.15], [-1.0, 2.0], [0.0, 0.5]])
#: The independent errors that one slice's patch of hidden readings counts for.
_PER_GROUP = 2


class VarianceModel(NamedTuple):
    """``factor (slice^a place^b (kriged + w estimated)^c + u unseen)``, in units of ``typical``."""

    parameters: np.ndarray
    typical: float
    factor: float = 1.0
    #: The multiple of the kriging variance that is beside the unseen.
    level: float = 1.0

    @classmethod
    def of(
        cls, parts: Parts, errors: np.ndarray, noise: np.ndarray, groups: int
    ) -> "VarianceModel":
        """Fit it by a Laplace likelihood, which a few large errors do not rule.

        The ``errors`` include the readings' known ``noise``, and the variance does not.
        """
        typical = float(np.mean(parts.kriged)) or 1.0
        weight, sizes = min(_PER_GROUP * groups / len(errors), 1), abs(errors) + 1e-150

        def model(x: np.ndarray) -> "VarianceModel":
            return cls(x[1:], typical, level=float(np.exp(x[0])))

        def loss(x: np.ndarray) -> float:
            std = np.sqrt(model(x)(parts) + noise + 1e-12 * typical)
            prior = np.square((x[1:] - _PRIOR[:, 0]) / _PRIOR[:, 1]).sum() / 2
            return float(weight * (np.log(std) + 1.25 * sizes / std).sum() + prior)

        start = np.r_[np.log(np.mean(sizes**2) / typical), _PRIOR[:, 0]]
        bounds = [(start[0] - 9, start[0] + 9), (0, 1), (0, 1), (0.5, 1.5), (-9, 5), (-3, 3)]
        fitted = model(minimize(loss, start, bounds=bounds).x)
        squares = np.square(errors) / (fitted(parts) + noise + 1e-12 * typical)
        return fitted._replace(factor=overall_factor(squares) * optimism(len(start), 2 * groups))

    def __call__(self, parts: Parts) -> np.ndarray:
        """The variance of each prediction."""
        of_slice, of_place, power, estimated, unseen = self.parameters
        base = (parts.kriged + np.exp(estimated) * parts.estimated) / self.typical
        shaped = parts.of_slice**of_slice * parts.of_place**of_place * base**power
        # What no reading saw errs alike in all slices, so the folds are too few to make it less.
        of_unseen = max(self.factor * np.exp(unseen), 1)
        return np.asarray(
            self.factor * self.level * self.typical * shaped + of_unseen * parts.unseen
        )
