"""CoFI's Matérn regularisation, on `SPDEPrior`. Where CoFI is installed, it is one of CoFI's."""

import math
import numbers
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from gpdask.priors import SPDEPrior

__all__ = ["DimensionMismatchError", "SPDEMaternReg"]


class _Mismatch(ValueError):
    """A stand-in for CoFI's ``DimensionMismatchError`` when CoFI is not installed."""

    def __init__(self, **sides: Any) -> None:
        text = "{entered_name} has the size {entered_dimension}, but {expected_source} has "
        super().__init__((text + "{expected_dimension}").format(**sides))


BaseRegularization, QuadraticReg, DimensionMismatchError = object, object, _Mismatch
if not TYPE_CHECKING:
    with suppress(ImportError):
        from cofi._exceptions import DimensionMismatchError
        from cofi.utils import BaseRegularization, QuadraticReg


def _require_size(name: str, size: int, source: str, expected: int) -> None:
    if size != expected:
        raise DimensionMismatchError(
            entered_name=name,
            entered_dimension=size,
            expected_source=source,
            expected_dimension=expected,
        )


class _Regularization:
    """CoFI's operators on a penalty: a call, and weighted sums such as ``0.5 * a + b``."""

    _size: int

    @property
    def model_size(self) -> int:
        """The number of cells."""
        return self._size

    @property
    def model_shape(self) -> tuple[int]:
        """The shape of a model, which is flat, as in CoFI."""
        return (self._size,)

    def __call__(self, model: Any) -> float:
        return float(self.reg(model))  # type: ignore[attr-defined]

    def __rmul__(self, weight: float) -> "_Weighted":
        return _Weighted((weight, self)) if isinstance(weight, numbers.Real) else NotImplemented

    def __add__(self, other: Any) -> "_Weighted":
        if not hasattr(other, "model_size"):
            return NotImplemented
        _require_size("second term", other.model_size, "the first", self.model_size)
        return _Weighted((1.0, self), (1.0, other))


class _Weighted(_Regularization, BaseRegularization):  # type: ignore[misc,valid-type]
    def __init__(self, *terms: tuple[float, Any]) -> None:
        self.terms, self._size = terms, terms[0][1].model_size

    def reg(self, model: Any) -> Any:
        return sum(weight * term.reg(model) for weight, term in self.terms)

    def gradient(self, model: Any) -> Any:
        return sum(weight * term.gradient(model) for weight, term in self.terms)

    def hessian(self, model: Any) -> Any:
        return sum(weight * term.hessian(model) for weight, term in self.terms)


def _read_only(name: str) -> Any:
    return property(lambda self: self._constants[name])


class SPDEMaternReg(_Regularization, QuadraticReg):  # type: ignore[misc,valid-type]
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
        None of these can be assigned.
    """

    ell, sigma, kappa, rho = map(_read_only, ("ell", "sigma", "kappa", "rho"))
    grid_shape, grid_spacing = map(_read_only, ("grid_shape", "grid_spacing"))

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
        if np.size(mean) != 1:
            _require_size("reference_model", np.size(mean), "model_shape", math.prod(model_shape))
        self._prior = prior = SPDEPrior(model_shape, sigma**2, ell, spacing=grid_spacing, mean=mean)
        self._size = prior.size
        self._constants = {
            "ell": float(ell),
            "sigma": sigma,
            "kappa": prior._kappa,
            "rho": 2.0 * ell,
            "grid_shape": prior.shape,
            "grid_spacing": tuple(prior._spacing.tolist()),
        }
        if self.rho > (half := (prior._spacing * prior.shape).max() / 2):
            warnings.warn(
                f"ell={ell} gives a practical range of {self.rho:.1f}, which exceeds half the "
                f"longest side of the grid ({half:.1f}), so the longest waves are barely "
                "constrained and solvers may converge slowly; shorten ell, or widen the grid",
                UserWarning,
                stacklevel=2,
            )

    def _flat(self, model: Any) -> np.ndarray:
        _require_size("model", np.size(model), "model_size", self.model_size)
        return np.ravel(model)

    @property
    def matrix(self) -> sparse.csr_matrix:
        """The sparse square root ``R`` of the prior's precision."""
        return self._prior._root

    def reg(self, model: Any) -> float:
        """``|R (m - m₀)|²``."""
        return float(np.square(self.matrix @ self._prior._deviation(self._flat(model))).sum())

    def gradient(self, model: Any) -> np.ndarray:
        """``2 RᵀR (m - m₀)``, flat."""
        return 2 * self._prior.gradient(self._flat(model))

    def hessian(self, model: Any) -> sparse.csr_matrix:
        """The sparse ``2 RᵀR``."""
        if model is not None:
            self._flat(model)
        return 2 * self._prior.hessian(matrix=True)
