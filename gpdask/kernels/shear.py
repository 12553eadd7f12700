"""Geometric anisotropy in parameters that stay smooth where there is none.

An azimuth has no meaning, and no derivative, while the lengths are equal. So a fit that starts from
an isotropic kernel moves a `Shear`, and only its result is turned into lengths and angles.
"""

import dataclasses
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.base import Kernel, Leaf, Linearised, _Combination
from gpdask.kernels.geometry import Pairs
from gpdask.kernels.stationary import LinearMap, Stationary, linear_map_of


@dataclass(frozen=True, repr=False)
class Shear(Leaf):
    """A linear map of the separations that keeps volumes. It is a leaf only to hold parameters."""

    #: ``a`` and ``b`` in the plane's metric ``√(1 + a² + b²) I + [[a, b], [b, -a]]``, or empty.
    skew: tuple[float, ...] = ()
    #: How far layers rise along the third axis for a step along x and along y, or empty.
    rise: tuple[float, ...] = ()
    fitted: ClassVar[tuple[str, ...]] = ("skew", "rise")
    _signed: ClassVar[tuple[str, ...]] = fitted

    def matrix(self, size: int, step: np.ndarray | None = None) -> np.ndarray:
        """The map of ``size`` columns, with ``step`` added to the skew and then the rise."""
        values = np.array([*self.skew, *self.rise]) + (0 if step is None else step)
        matrix = np.eye(size, dtype=values.dtype)
        if self.skew:
            a, b = values[:2]
            c = np.sqrt(1 + a * a + b * b)
            matrix[:2, :2] = np.array([[1 + c + a, b], [b, 1 + c - a]]) / np.sqrt(2 + 2 * c)
        if self.rise:
            matrix[2, :2] = -values[-2:]
        return matrix

    def _evaluate(self, pairs: Pairs) -> Array:
        raise TypeError("a shear is no covariance; it belongs inside a Sheared kernel")

    def _reaches(self, points: Pairs, patch: Pairs) -> Array:
        return self._evaluate(points)


class Sheared(_Combination):
    """An unrotated `Stationary` kernel that reads sheared separations. Its parts are the two."""

    parts: tuple[Stationary, Shear]

    def _join(self, show: object) -> str:
        return str(self.rotated())

    def _scaled(self, factor: float) -> Kernel:
        return Sheared((self.parts[0]._scaled(factor), self.parts[1]))

    def _evaluate(self, pairs: Pairs) -> Array:
        return self._linearise(pairs).values

    def _linearise(self, pairs: Pairs) -> Linearised:
        kernel = self.parts[0]
        return kernel._linearise(pairs, self.linear_map(len(pairs.columns(kernel.axes))))

    def linear_map(self, size: int) -> LinearMap:
        """The map from separations in ``size`` columns to those whose length is ``r``."""
        return _sheared_map(*self.parts, size)

    def rotated(self) -> Stationary:
        """The same covariance as an ordinary kernel, with lengths and GSLIB's angles."""
        kernel, shear = self.parts
        lengths = [*np.ravel(kernel.length)] * (1 if isinstance(kernel.length, tuple) else 2)
        if shear.rise:
            _, inverse_lengths, axes = np.linalg.svd(self.linear_map(3).matrix)
            upright = int(abs(axes[:, 2]).argmax())
            order = [*(axis for axis in (2, 1, 0) if axis != upright), upright]
            axes = axes[order]
            axes[2] *= np.sign(axes[2, 2])
            axes[1] = np.cross(axes[2], axes[0])
            return dataclasses.replace(
                kernel,
                length=tuple(1 / inverse_lengths[order]),
                azimuth=(90 - math.degrees(math.atan2(axes[0, 1], axes[0, 0]))) % 360,
                dip=math.degrees(math.asin(axes[0, 2])),
                roll=math.degrees(math.atan2(axes[1, 2], axes[2, 2])),
            )
        a, b = shear.skew
        stretch = math.sqrt(math.sqrt(1 + a * a + b * b) + math.hypot(a, b))
        lengths[:2] = lengths[0] * stretch, lengths[1] / stretch
        azimuth = -math.degrees(math.atan2(b, a)) / 2 % 180
        return dataclasses.replace(kernel, length=tuple(lengths), azimuth=azimuth)


@lru_cache(maxsize=64)
def _sheared_map(kernel: Stationary, shear: Shear, size: int) -> LinearMap:
    scaling, tangents, _ = linear_map_of(kernel, size)
    matrix = scaling @ shear.matrix(size)
    inverse, steps = np.linalg.inv(matrix), 1e-30j * np.eye(len(shear.skew) + len(shear.rise))
    outer = [scaling @ shear.matrix(size, step).imag * 1e30 @ inverse for step in steps]
    return LinearMap(matrix, tangents, outer)
