"""The families of stationary kernels. `Stationary` describes the arguments that they share."""

import math
from dataclasses import dataclass
from typing import ClassVar

from gpdask.backend import Array, array_namespace
from gpdask.kernels.base import positive
from gpdask.kernels.bessel import matern_correlation, matern_decay
from gpdask.kernels.stationary import Stationary


def _log(r: Array) -> Array:
    xp = array_namespace(r)
    return xp.log(xp.maximum(r, 1e-300))


class Exponential(Stationary):
    """Rough fields such as soil chemistry: ``variance * exp(-r)``."""

    def correlation(self, r: Array) -> Array:
        return array_namespace(r).exp(-r)

    def slope(self, r: Array, rho: Array) -> Array:
        return -r * rho


class Gaussian(Stationary):
    """Infinitely smooth fields: ``variance * exp(-r² / 2)``.

    Without a nugget or noise its matrix is nearly singular.
    """

    def correlation(self, r: Array) -> Array:
        # Underflow is slow in exp and in BLAS, and this far out the value is of no account.
        xp = array_namespace(r)
        return xp.exp(xp.maximum(-0.5 * r * r, -230.0))

    def slope(self, r: Array, rho: Array) -> Array:
        return -r * r * rho


class Spherical(Stationary):
    """Correlation that ends at a range: ``variance * (1 - 1.5 r + 0.5 r³)`` for ``r < 1``.

    It is a valid covariance in up to three dimensions.
    """

    def correlation(self, r: Array) -> Array:
        r = array_namespace(r).minimum(r, 1.0)
        return (1 - r) ** 2 * (1 + 0.5 * r)

    def slope(self, r: Array, rho: Array) -> Array:
        r = array_namespace(r).minimum(r, 1.0)
        return 1.5 * r * (r * r - 1)


@dataclass(frozen=True, repr=False)
class Matern(Stationary):
    """Fields of smoothness ``nu``: ``variance * 2^(1-ν) / Γ(ν) * z^ν K_ν(z)``, ``z = √(2ν) r``.

    ``nu=0.5`` is `Exponential`, and a large ``nu`` tends to `Gaussian`. Any ``nu`` up to 1,000
    works; 0.5, 1.5 and 2.5 have closed forms and are the fastest. Fits leave ``nu`` as it is.
    """

    nu: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("nu", positive(self, "nu", self.nu))
        if self.nu > 1000:
            raise ValueError("Matern: nu must be at most 1000; Gaussian is its limit")

    def correlation(self, r: Array) -> Array:
        return matern_correlation(self.nu, math.sqrt(2 * self.nu) * r)

    def slope(self, r: Array, rho: Array) -> Array:
        return -rho * matern_decay(self.nu, math.sqrt(2 * self.nu) * r)


@dataclass(frozen=True, repr=False)
class PoweredExponential(Stationary):
    """Roughness on a dial: ``variance * exp(-r^exponent)``, with ``0 < exponent <= 2``."""

    exponent: float = 1.5
    shape: ClassVar[str | None] = "exponent"
    _shape_bounds: ClassVar[tuple[float, float] | None] = (0.05, 2.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("exponent", positive(self, "exponent", self.exponent))
        if self.exponent > 2:
            raise ValueError(f"PoweredExponential: exponent must be at most 2, not {self.exponent}")

    def correlation(self, r: Array) -> Array:
        return array_namespace(r).exp(-(r**self.exponent))

    def slope(self, r: Array, rho: Array) -> Array:
        return -self.exponent * r**self.exponent * rho

    def _shape_slope(self, r: Array, rho: Array) -> Array:
        return self.slope(r, rho) * _log(r)


@dataclass(frozen=True, repr=False)
class RationalQuadratic(Stationary):
    """A mixture of Gaussian kernels of many lengths: ``variance * (1 + r² / 2α)^-α``."""

    alpha: float = 1.0
    shape: ClassVar[str | None] = "alpha"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("alpha", positive(self, "alpha", self.alpha))

    def correlation(self, r: Array) -> Array:
        xp = array_namespace(r)
        return xp.exp(-self.alpha * xp.log1p(r * r / (2 * self.alpha)))

    def slope(self, r: Array, rho: Array) -> Array:
        return -rho * r * r / (1 + r * r / (2 * self.alpha))

    def _shape_slope(self, r: Array, rho: Array) -> Array:
        t = r * r / (2 * self.alpha)
        return self.alpha * rho * (t / (1 + t) - array_namespace(r).log1p(t))


class Unbounded(Stationary):
    """A variogram ``variance * r^exponent`` that has no sill.

    Calling it gives minus the variogram, which serves as a covariance only in a model that
    estimates its mean.
    """

    unbounded: ClassVar[bool] = True
    exponent: float

    def correlation(self, r: Array) -> Array:
        return -(r**self.exponent)

    def slope(self, r: Array, rho: Array) -> Array:
        return self.exponent * rho


class Linear(Unbounded):
    """The unbounded variogram ``γ = variance * r``; its slope is ``variance / length``."""

    exponent = 1.0


@dataclass(frozen=True, repr=False)
class Power(Unbounded):
    """The unbounded variogram ``γ = variance * r^exponent``, with ``0 < exponent < 2``."""

    exponent: float = 1.5
    shape: ClassVar[str | None] = "exponent"
    _shape_bounds: ClassVar[tuple[float, float] | None] = (0.05, 1.98)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("exponent", positive(self, "exponent", self.exponent))
        if self.exponent >= 2:
            raise ValueError(f"Power: exponent must be below 2, not {self.exponent}")

    def _shape_slope(self, r: Array, rho: Array) -> Array:
        return self.slope(r, rho) * _log(r)
