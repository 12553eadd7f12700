"""Kernels that users write as a function of two points."""

from abc import abstractmethod
from typing import ClassVar

from gpdask.backend import Array
from gpdask.kernels.base import Leaf
from gpdask.kernels.geometry import Pairs


class Pairwise(Leaf):
    """The base for any kernel ``variance * covariance(x, x′)``. Subclass it and write that method.

    Nothing is known of its shape, so no sum over it is compressed, and neighbours are the nearest
    in plain distance. For a function of the distance, `Stationary` is far quicker.

    Parameters
    ----------
    variance : float
        The factor on ``covariance``.
    axes : int or tuple of int, optional
        The columns of the points that the kernel reads. By default all.
    """

    stationary: ClassVar[bool] = False
    level: ClassVar[bool] = False

    @abstractmethod
    def covariance(self, a: Array, b: Array) -> Array:
        """The covariance of the points ``a[..., :]`` and ``b[..., :]``, which broadcast.

        On the sphere they are east, north, any further axes, and up, in km from the globe's centre.
        """

    def _evaluate(self, pairs: Pairs) -> Array:
        values = self.covariance(*pairs.select(pairs.columns(self.axes)))
        if getattr(values, "shape", None) != pairs.shape:
            raise ValueError(
                f"{type(self).__name__}.covariance(a, b) must give one value for each pair; the "
                "coordinates are on the last axis, so read a[..., 0] or sum with axis=-1"
            )
        return self.variance * values

    def _reaches(self, points: Pairs, patch: Pairs) -> Array:
        return points.backend.xp.ones(points.shape, dtype=bool)
