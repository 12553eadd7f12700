"""The Matérn function ``f(z) = 2^(1-ν) / Γ(ν) z^ν K_ν(z)`` for any ν.

SciPy's ``kv`` is slow and CuPy has none. So ``g = log f + z``, which is smooth in ``log z``, is
tabulated once per ν as piecewise polynomials that both devices evaluate to about 1e-14.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from gpdask.backend import Array, array_namespace

_LOW, _HIGH, _STEPS, _DEGREE = -60.0, 9.0, 32, 6


def _direct(nu: float, z: np.ndarray) -> np.ndarray:
    return np.asarray(2 ** (1 - nu) / math.gamma(nu) * z**nu * special.kve(nu, z))


def _exponent(nu: float, z: np.ndarray) -> np.ndarray:
    """``log f + z``. High orders would overflow, so they are reached by recurrence."""
    if nu <= 2:
        return np.asarray(np.log(_direct(nu, z)))
    steps = math.ceil(nu - 2)
    order = nu - steps
    value = _direct(order, z)
    total, ratio = np.log(value), value / _direct(order - 1, z)
    for _ in range(steps):
        growth = z * z / (4 * order * (order - 1)) / ratio
        total, ratio, order = total + np.log1p(growth), 1 + growth, order + 1
    return np.asarray(total)


@lru_cache(maxsize=32)
def _table(nu: float) -> np.ndarray:
    nodes = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1)) / 2
    cells = np.arange((_HIGH - _LOW) * _STEPS + 1)
    values = _exponent(nu, np.exp(_LOW + (cells + nodes[:, None]) / _STEPS))
    return np.linalg.solve(np.vander(nodes), values)


def _look_up(table: np.ndarray, z: Array) -> Array:
    xp = array_namespace(z)
    position = (xp.log(xp.clip(z, math.exp(_LOW), math.exp(_HIGH))) - _LOW) * _STEPS
    cell = xp.rint(position)
    offset, index = position - cell, cell.astype(np.int64)
    coefficients = xp.asarray(table)
    total = coefficients[0].take(index)
    for degree in range(1, len(table)):
        total *= offset
        total += coefficients[degree].take(index)
    return total


def matern_correlation(nu: float, z: Array) -> Array:
    """``f(z)``."""
    xp = array_namespace(z)
    if nu == 0.5:
        return xp.exp(-z)
    if nu == 1.5:
        return (1 + z) * xp.exp(-z)
    if nu == 2.5:
        return (1 + z * (1 + z / 3)) * xp.exp(-z)
    return xp.where(z > 0, xp.exp(xp.minimum(_look_up(_table(nu), z) - z, 0.0)), 1.0)


def matern_decay(nu: float, z: Array) -> Array:
    """``-z f′(z) / f(z)``."""
    if nu == 0.5:
        return z
    if nu == 1.5:
        return z * z / (1 + z)
    if nu == 2.5:
        return z * z * (1 + z) / (3 + z * (3 + z))
    derivative = _table(nu)[:-1] * (_STEPS * np.arange(_DEGREE, 0, -1))[:, None]
    return array_namespace(z).where(z > 0, z - _look_up(derivative, z), 0.0)
