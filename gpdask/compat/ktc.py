"""The smoothness prior of the Kuopio Tomography Challenge's code, on `DensePrior`."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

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

    Attributes
    ----------
    L, mean : ndarray
        They define the prior, and either may be assigned.
    covariancetype : str
    c : float
        These two are read by `compute_L`.
    """

    def __init__(
        self, ginv: Any, corrlength: float, var: float, mean: Any, covariancetype: str | None = None
    ) -> None:
        self.corrlength, self.mean, self.c = corrlength, mean, 1e-9
        self.covariancetype = covariancetype or "Squared Distance"
        self.compute_L(ginv, corrlength, var)
        self._column(mean, "mean", None)

    def compute_L(self, g: Any, corrlength: float, var: float) -> None:
        """Set ``L`` from ``Γ`` on the nodes ``g``, by the current ``covariancetype`` and ``c``."""
        families = {
            "Squared Distance": (Gaussian, corrlength / math.sqrt(2 * math.log(100))),
            "Ornstein-Uhlenbeck": (Exponential, corrlength),
        }
        if self.covariancetype not in families:
            raise ValueError(
                f"covariancetype must be one of {list(families)}, not {self.covariancetype!r}"
            )
        if not var > self.c:
            raise ValueError(f"var must be above the {self.c:g} on the diagonal, not {var}")
        family, length = families[self.covariancetype]
        # Read backwards, the lower Cholesky factor is an upper one: Γ = U Uᵀ, and L = U⁻¹.
        self._prior = DensePrior(
            as_floats(g, "the nodes")[::-1], family(var - self.c, length), noise=self.c
        )
        for stale in ("L", "_hessian"):
            vars(self).pop(stale, None)

    @cached_property
    def L(self) -> np.ndarray:
        """The upper triangle with ``LᵀL = Γ⁻¹``. It is formed only if it is read."""
        return self._prior._gathered(tiled.invert_factor, backwards=True)

    def _explicit_root(self) -> np.ndarray | None:
        """Return `L` if the user has read or assigned it, and so may have changed it; else None."""
        if (root := vars(self).get("L")) is None:
            return None
        root = as_floats(root.toarray() if sparse.issparse(root) else root, "L")
        if root.ndim != 2:
            raise ValueError(f"L must be a matrix, not of shape {root.shape}")
        return root

    def _column(self, values: Any, name: str, root: np.ndarray | None) -> np.ndarray:
        values = as_floats(values, name)
        size = self._prior.size if root is None else root.shape[1]
        if values.shape not in ((size,), (size, 1)) and (name != "mean" or values.size != 1):
            raise ValueError(f"{name} must have shape ({size},) or ({size}, 1), not {values.shape}")
        return np.broadcast_to(values.reshape(-1, 1), (size, 1))

    def _deviation(self, args: Any, root: np.ndarray | None) -> np.ndarray:
        model = self._column(args[0], "args[0]", root)
        return np.asarray(model - self._column(self.mean, "mean", root))

    @cached_property
    def _hessian(self) -> np.ndarray:
        return np.asarray(self._prior.hessian(matrix=True)[::-1, ::-1])

    def draw_samples(self, nsamples: int) -> np.ndarray:
        """(nodes, nsamples) draws ``mean + L⁻¹ z``. They follow ``np.random.seed``."""
        root = self._explicit_root()
        mean = self._column(self.mean, "mean", root)
        white = np.random.randn(len(mean), nsamples)  # noqa: NPY002
        if root is None:
            return np.asarray(mean + self._prior._color(white[::-1])[::-1])
        solve = np.linalg.solve if np.tril(root, -1).any() else linalg.solve_triangular
        return np.asarray(mean + solve(root, white))

    def eval_fun(self, args: Any) -> float:
        """``½ |L (args[0] - mean)|²``."""
        root = self._explicit_root()
        deviation = self._deviation(args, root)
        white = self._prior._whiten(deviation[::-1]) if root is None else root @ deviation
        return float(np.square(white).sum()) / 2

    def compute_hess_and_grad(self, args: Any, nparam: int) -> tuple[np.ndarray, np.ndarray]:
        """``LᵀL`` and ``LᵀL (args[0] - mean)``, padded with zeros to ``nparam``.

        The gradient is a column if ``args[0]`` is one.
        """
        root = self._explicit_root()
        deviation = self._deviation(args, root)
        if (extra := nparam - len(deviation)) < 0:
            raise ValueError(f"nparam must be at least the {len(deviation)} nodes, not {nparam}")
        if root is None:
            hessian, gradient = self._hessian, self._prior.gradient(deviation[::-1])[::-1]
        else:
            hessian, gradient = root.T @ root, root.T @ (root @ deviation)
        gradient = np.pad(gradient[:, 0], (0, extra))
        return np.pad(hessian, (0, extra)), gradient[:, None] if np.ndim(args[0]) == 2 else gradient
