"""CoFI's Matérn regularisation, on `SPDEPrior`."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gpdask.priors import SPDEPrior

__all__ = ["SPDEMaternReg"]


class _Regularization:
    """Calling, weighting and adding, as in ``0.5 * first + second``."""

    model_shape: tuple[int, ...]

    @property
    def model_size(self) -> int:
        """The number of cells."""
        return math.prod(self.model_shape)

    def __call__(self, model: Any) -> float:
        return float(self.reg(model))  # type: ignore[attr-defined]

    def __rmul__(self, weight: float) -> "_Weighted":
        return (
            _Weighted(((weight, self),), self.model_shape)
            if isinstance(weight, numbers.Real)
            else NotImplemented
        )

    def __add__(self, other: Any) -> "_Weighted":
        if getattr(other, "model_size", None) != self.model_size:
            raise ValueError(
                f"only a regularisation of {self.model_size} cells can be added to this one"
            )
        return _Weighted(((1.0, self), (1.0, other)), self.model_shape)


@dataclass(frozen=True)
class _Weighted(_Regularization):
    terms: tuple[tuple[float, Any], ...]
    model_shape: tuple[int, ...]

    def reg(self, model: Any) -> Any:
        return sum(weight * term.reg(model) for weight, term in self.terms)

    def gradient(self, model: Any) -> Any:
        return sum(weight * term.gradient(model) for weight, term in self.terms)

    def hessian(self, model: Any) -> Any:
        return sum(weight * term.hessian(model) for weight, term in self.terms)


class SPDEMaternReg(_Regularization):
    """The penalty ``|R (m - m₀)|²``, with no ½, for the ``R`` of a 2-D `SPDEPrior`.

    Parameters
    ----------
    model_shape : (int, int)
        The grid.
    ell : float
        The Matérn length: ``κ = √2 / ell``.
    sigma : float
        The standard deviation away from the edges.
    grid_spacing : float or (float, float)
        The size of a cell.
    reference_model : array_like, optional
        ``m₀``; zero by default.

    Attributes
    ----------
    ell, sigma, kappa : float
    rho : float
        The practical range, ``2 ell``.
    grid_shape, grid_spacing : tuple
    model_shape : (int,)
        Flat, as in CoFI.
    """

    def __init__(
        self,
        model_shape: tuple[int, int],
        ell: float,
        sigma: float = 1.0,
        grid_spacing: Any = 1.0,
        reference_model: Any = None,
    ) -> None:
        if np.shape(model_shape) != (2,) or not (ell > 0 and sigma > 0):
            raise ValueError(
                "model_shape must be 2-D, and ell and sigma positive; got "
                f"{model_shape}, {ell}, {sigma}"
            )
        mean = 0.0 if reference_model is None else np.ravel(reference_model)
        self._prior = SPDEPrior(model_shape, sigma**2, ell, spacing=grid_spacing, mean=mean)
        self.ell, self.sigma, self.kappa, self.rho = (
            float(ell),
            sigma,
            self._prior._kappa,
            2.0 * ell,
        )
        self.grid_shape, self.grid_spacing = self._prior.shape, tuple(self._prior._spacing.tolist())
        self.model_shape = (self._prior.size,)

    @property
    def matrix(self) -> sparse.csr_matrix:
        """``R``."""
        return self._prior._root

    def reg(self, model: Any) -> float:
        """``|R (m - m₀)|²``."""
        return float(np.square(self.matrix @ self._prior._deviation(np.ravel(model))).sum())

    def gradient(self, model: Any) -> np.ndarray:
        """``2 RᵀR (m - m₀)``, flat."""
        return 2 * self._prior.gradient(np.ravel(model))

    def hessian(self, model: Any) -> sparse.csr_matrix:
        """The sparse ``2 RᵀR``."""
        return 2 * self._prior.hessian(matrix=True)
