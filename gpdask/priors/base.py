"""The interface of a Gaussian prior, built on a square root of its covariance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gpdask.frame.names import default_axes
from gpdask.frame.values import as_floats
from gpdask.inputs.columns import check_count


class Prior(ABC):
    """The Gaussian ``N(mean, C)`` with ``C = S Sᵀ``.

    Models may be given in the prior's ``shape``, flattened in C order, or as a column.

    Attributes
    ----------
    shape : tuple of int
        The shape of a model.
    size : int
        The number of its cells.
    mean : ndarray
    """

    def __init__(self, shape: tuple[int, ...], mean: Any) -> None:
        self.shape, self.size = shape, math.prod(shape)
        centre = (
            self._flat(mean, "mean").reshape(shape).copy()
            if np.size(mean) > 1
            else as_floats(mean, "mean").item()
        )
        if not np.isfinite(centre).all():
            raise ValueError("mean has NaN or infinite values")
        self.mean = np.broadcast_to(centre, shape)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {self.shape}>"

    def _flat(self, model: Any, name: str) -> np.ndarray:
        values = as_floats(model, name)
        if values.shape not in (self.shape, (self.size,), (self.size, 1)):
            raise ValueError(
                f"{name} must have shape {self.shape} or ({self.size},), not {values.shape}"
            )
        return values.reshape(-1, 1)

    def _deviation(self, model: Any) -> np.ndarray:
        return np.asarray(self._flat(model, "the model") - self.mean.reshape(-1, 1))

    @abstractmethod
    def _color(self, columns: np.ndarray, transpose: bool = False) -> np.ndarray:
        """``S`` or ``Sᵀ`` times (size, k) columns."""

    @abstractmethod
    def _whiten(self, columns: np.ndarray, transpose: bool = False) -> np.ndarray:
        """``S⁻¹`` or ``S⁻ᵀ`` times (size, k) columns."""

    @abstractmethod
    def _precision(self) -> Any:
        """``C⁻¹`` as a matrix."""

    @abstractmethod
    def logdet(self) -> float:
        """``log |C|``."""

    @abstractmethod
    def variance(self) -> np.ndarray:
        """The diagonal of ``C``, shaped like a model."""

    #: A point for each cell, if the precision is sparse and joins only cells that are near.
    _places: np.ndarray | None = None
    #: Its length of correlation, and the least and the greatest that its cells can show.
    _length, _length_range = 1.0, (1.0, 1.0)

    @property
    def _flops(self) -> float:
        """About those of `_color` for one column, in the time of a dense product's."""
        return float(self.size) ** 2

    @property
    def _labels(self) -> tuple[tuple[str, ...], dict[str, Any]]:
        """The dimensions and the coordinates of a model."""
        return default_axes(len(self.shape))[::-1], {}

    @property
    def _description(self) -> str:
        """Its parameters in words."""
        return type(self).__name__

    def _rescaled(self, variance: float, length: float, shift: float) -> "Prior":
        """The prior with those factors on its variance and lengths, and its mean shifted."""
        raise TypeError(f"a {type(self).__name__} cannot be fitted; leave optimize off")

    def _to_plain(self) -> dict[str, Any]:
        """Its arguments as plain values and arrays, for saving."""
        raise NotImplementedError

    def _plain_mean(self) -> Any:
        return np.array(self.mean) if np.ptp(self.mean) else float(self.mean.flat[0])

    def _describe_mean(self) -> str:
        return "a mean that varies" if np.ptp(self.mean) else f"mean {self.mean.flat[0]:.4g}"

    def _operator(self, multiply: Callable[[np.ndarray, bool], np.ndarray]) -> LinearOperator:
        def act(transpose: bool) -> Callable[[np.ndarray], np.ndarray]:
            return lambda x: multiply(np.asarray(x, dtype=float).reshape(self.size, -1), transpose)

        return LinearOperator(
            (self.size, self.size), act(False), act(True), act(False), float, act(True)
        )

    def negative_log_density(self, model: Any) -> float:
        """``½ (m - mean)ᵀ C⁻¹ (m - mean) + ½ log |C| + (size / 2) log 2π``."""
        distance = np.square(self._whiten(self._deviation(model))).sum()
        return float(distance + self.logdet() + self.size * math.log(2 * math.pi)) / 2

    def gradient(self, model: Any) -> np.ndarray:
        """``C⁻¹ (m - mean)``, shaped like ``model``."""
        return np.asarray(self.hessian() @ self._deviation(model)).reshape(np.shape(model))

    def hessian(self, matrix: bool = False) -> Any:
        """``C⁻¹`` on flattened models: a SciPy ``LinearOperator``, or on request a matrix."""
        if matrix:
            return self._precision()
        return self._operator(lambda columns, _: self._whiten(self._whiten(columns), True))

    def sample(self, size: int = 1, seed: Any = None) -> np.ndarray:
        """``(size, *shape)`` draws ``mean + S z``, the same for a ``seed`` on any scheduler."""
        check_count(size, "size")
        white = np.random.default_rng(seed).standard_normal((size, self.size))
        return np.asarray(self.mean + self._color(white.T).T.reshape(size, *self.shape))
