"""The kernels that a mesh can carry: one or two Matérn terms of one smoothness, and a nugget."""

import dataclasses
import math
import operator
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpdask.kernels import Exponential, Kernel, Matern, Nugget
from gpdask.kernels.base import Leaf, Sum
from gpdask.kernels.stationary import Stationary


def smoothness(dimensions: int) -> float:
    """The ``ν`` of the field that ``(1 - ∇·H∇) x = white noise`` defines."""
    return 2 - dimensions / 2


class Term(NamedTuple):
    """A Matérn field. Its first length runs along the ``azimuth``, which is x at 90°."""

    variance: float
    lengths: tuple[float, ...]
    azimuth: float = 90.0

    def kernel(self) -> Matern:
        """As a kernel."""
        lengths, turned = self.lengths, self.azimuth != 90
        length = lengths if turned or len(set(lengths)) > 1 else lengths[0]
        return Matern(
            self.variance,
            length,
            smoothness(len(lengths)),
            azimuth=self.azimuth if turned else None,
        )

    def unresolved(self, steps: np.ndarray) -> float:
        """About the variance that linear interpolation misses between nodes so far apart."""
        lags = steps / self.lengths
        half, whole = (1 - self.kernel().correlation(share * lags) for share in (0.5, 1))
        return self.variance * float(np.sum(2 * half - whole / 2)) / 2


class MeshKernel(NamedTuple):
    """A kernel in the form that a mesh takes."""

    terms: tuple[Term, ...]
    nugget: float = 0.0

    def kernel(self) -> Kernel:
        """As a kernel."""
        parts: list[Kernel] = [term.kernel() for term in self.terms]
        return reduce(operator.add, parts + [Nugget(self.nugget)] * bool(self.nugget))

    def unresolved(self, steps: np.ndarray) -> float:
        """The variance that nodes so far apart do not carry: the nugget, and that between them."""
        return self.nugget + sum(term.unresolved(steps) for term in self.terms)

    def scaled(self, factor: float) -> "MeshKernel":
        """With so many times the variance."""
        terms = tuple(term._replace(variance=term.variance * factor) for term in self.terms)
        return MeshKernel(terms, self.nugget * factor)

    @classmethod
    def nearest(cls, kernel: Kernel, extent: np.ndarray) -> "MeshKernel":
        """That whose terms fall to half where the two largest of a ``kernel`` do."""
        parts, terms = kernel.parts if isinstance(kernel, Sum) else (kernel,), []
        dimensions = len(extent)
        r, like = np.geomspace(1e-3, 1e3, 2001), Matern(nu=smoothness(dimensions))
        nugget = sum(part.variance for part in parts if isinstance(part, Nugget))
        for part in (part for part in parts if not isinstance(part, Nugget)):
            lengths, azimuth = extent / 3.0, 90.0
            for leaf in (
                leaf
                for leaf in part.leaves()
                if isinstance(leaf, Stationary) and not leaf.unbounded
            ):
                halves = [r[np.argmax(family.correlation(r) < 0.5)] for family in (leaf, like)]
                axes = list(leaf.axes or range(dimensions))
                if leaf.azimuth is not None:  # it counts from the second of its axes
                    azimuth = leaf.azimuth if axes[0] < axes[1] else (90 - leaf.azimuth) % 180
                    axes.sort()
                lengths[axes] = np.multiply(leaf.length, halves[0] / halves[1])
            variance = math.prod(leaf.variance for leaf in part.leaves())
            terms.append(Term(variance, tuple(lengths.tolist()), azimuth))
        terms = sorted(terms, reverse=True)[:2] or [
            Term(nugget or 1.0, tuple((extent / 3).tolist()))
        ]
        return cls(tuple(terms), nugget)

    @classmethod
    def of(cls, kernel: Kernel, extent: np.ndarray) -> "MeshKernel":
        """The ``kernel`` itself, or a ValueError that names the nearest one that would do."""
        nearest, nu = cls.nearest(kernel, extent), smoothness(dimensions := len(extent))
        parts = kernel.parts if isinstance(kernel, Sum) else (kernel,)

        def fits(part: Kernel) -> bool:
            axes, every = getattr(part, "axes", ()), tuple(range(dimensions))
            if axes not in (None, every, (1, 0, *every[2:])):
                return False
            if type(part) is Matern or type(part) is Exponential:
                return getattr(part, "nu", 0.5) == nu and not (part.dip or part.roll)
            return isinstance(part, Nugget)

        structures = sum(not isinstance(part, Nugget) for part in parts)
        if not (all(map(fits, parts)) and 1 <= structures <= 2):
            rounded = nearest.kernel().map(_rounded)
            raise ValueError(
                f"a mesh in {dimensions}-D carries one or two Matern terms with nu={nu:g}, and a "
                f"nugget, but not {kernel}; the nearest is {rounded}, or leave the kernel out"
            )
        return nearest


def _rounded(leaf: Leaf) -> Leaf:
    if not isinstance(leaf, Stationary):
        return leaf
    return dataclasses.replace(leaf, length=tuple(float(f"{n:.3g}") for n in np.ravel(leaf.length)))
