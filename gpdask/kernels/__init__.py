"""Covariance functions, as immutable values that add, multiply and scale.

A kernel takes ``(variance, length)`` and is a function of ``r = distance / length``.

>>> kernel = Spherical(0.59, 897) + Nugget(0.05)
>>> kernel([[0.0, 0.0]], [[0.0, 0.0], [900.0, 0.0]]).round(2)
array([[0.64, 0.  ]])
"""

from gpdask.kernels.base import Kernel, Product, Sum
from gpdask.kernels.custom import Pairwise
from gpdask.kernels.families import (
    Exponential,
    Gaussian,
    Linear,
    Matern,
    Power,
    PoweredExponential,
    RationalQuadratic,
    Spherical,
)
from gpdask.kernels.special import Gibbs, Nugget, Periodic
from gpdask.kernels.stationary import Stationary

__all__ = [
    "Exponential",
    "Gaussian",
    "Gibbs",
    "Kernel",
    "Linear",
    "Matern",
    "Nugget",
    "Pairwise",
    "Periodic",
    "Power",
    "PoweredExponential",
    "Product",
    "RationalQuadratic",
    "Spherical",
    "Stationary",
    "Sum",
]
