"""The smoothness prior of the Kuopio Tomography Challenge's code, on `DensePrior`."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from gpdask.frame.values import as_floats
from gpdask.kernels import Exponential, Gaussian
from gpdask.linalg import tiled
from gpdask.priors import DensePrior

__all__ = ["SMPrior"]


class SMPrior:
    """A Gaussian prior on the nodes of a mesh, with ``c = 1e-9`` added to its diagonal.

    With ``a = var - c``, the covariance ``Γ`` at distance ``d`` is ``a exp(-d² / 2b²)`` with
    ``b = corrlength / √(2 ln 100)``, or ``a exp(-d / corrlength)``.

    Parameters
    ----------
    ginv : (nodes, d) array_like
        The nodes' coordinates.
    corrlength, var : float
        The correlation length and the variance.
    mean : (nodes, 1) or (nodes,) array_like, or float
    covariancetype : {"Squared Distance", "Ornstein-Uhlenbeck"}
        The first by default.
    """

    def __init__(
        self, ginv: Any, corrlength: float, var: float, mean: Any, covariancetype: str | None = None
    ) -> None:
        self.corrlength, self.mean, self.c = corrlength, mean, 1e-9
        self.covariancetype = covariancetype or "Squared Distance"
        families = {
            "Squared Distance": (Gaussian, corrlength / math.sqrt(2 * math.log(100))),
            "Ornstein-Uhlenbeck": (Exponential, corrlength),
        }
        if self.covariancetype not in families:
            raise ValueError(
                f"covariancetype must be one of {list(families)}, not {covariancetype!r}"
            )
        if not var > self.c:
            raise ValueError(f"var must be above the {self.c:g} on the diagonal, not {var}")
        family, length = families[self.covariancetype]
        # Read backwards, the lower Cholesky factor is an upper one: Γ = U Uᵀ, and L = U⁻¹.
        self._prior = DensePrior(
            as_floats(ginv, "ginv")[::-1], family(var - self.c, length), noise=self.c
        )
        self._column(mean, "mean")

    def _column(self, values: Any, name: str) -> np.ndarray:
        return (
            self._prior._flat(values, name)
            if np.size(values) > 1
            else np.full((self._prior.size, 1), np.ravel(values)[0])
        )

    def _reversed_deviation(self, args: Any) -> np.ndarray:
        return np.asarray(self._prior._flat(args[0], "args[0]") - self._column(self.mean, "mean"))[
            ::-1
        ]

    @cached_property
    def L(self) -> np.ndarray:
        """The upper triangle with ``LᵀL = Γ⁻¹``. It is formed only if it is read."""
        return self._prior._gathered(tiled.invert_factor, backwards=True)

    @cached_property
    def _hessian(self) -> np.ndarray:
        return np.asarray(self._prior.hessian(matrix=True)[::-1, ::-1])

    def draw_samples(self, nsamples: int) -> np.ndarray:
        """(nodes, nsamples) draws ``mean + L⁻¹ z``. They follow ``np.random.seed``."""
        white = np.random.randn(self._prior.size, nsamples)  # noqa: NPY002
        return np.asarray(self._column(self.mean, "mean") + self._prior._color(white[::-1])[::-1])

    def eval_fun(self, args: Any) -> float:
        """``½ |L (args[0] - mean)|²``."""
        return float(np.square(self._prior._whiten(self._reversed_deviation(args))).sum()) / 2

    def compute_hess_and_grad(self, args: Any, nparam: int) -> tuple[np.ndarray, np.ndarray]:
        """``Γ⁻¹`` and ``Γ⁻¹ (args[0] - mean)``, padded with zeros to ``nparam``.

        The gradient is a column if ``args[0]`` is one.
        """
        extra = nparam - self._prior.size
        if extra < 0:
            raise ValueError(f"nparam must be at least the {self._prior.size} nodes, not {nparam}")
        gradient = np.pad(self._prior.gradient(self._reversed_deviation(args))[::-1, 0], (0, extra))
        return np.pad(self._hessian, (0, extra)), gradient[:, None] if np.ndim(
            args[0]
        ) == 2 else gradient
