"""Kernels as an optimiser likes them: free of units, with named parameters that terms can share.

A `Form` gives every pair's covariance with its derivatives, and in the end the `Kernel` that
it stands for.
"""

import dataclasses
import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpdask.kernels.base import Kernel
from gpdask.kernels.geometry import EARTH_RADIUS, Sphere
from gpdask.kernels.special import Nugget
from gpdask.kernels.stationary import Stationary


@dataclass(frozen=True)
class Axes:
    """Columns sorted into kinds, each with a unit of its own. The first kind is the map's plane."""

    #: The columns of the embedded points. On the sphere, "up" is the plane's third.
    kinds: tuple[tuple[int, ...], ...]
    origin: np.ndarray
    #: The extent of each column's kind.
    units: np.ndarray
    sphere: Sphere | None

    @classmethod
    def over(cls, points: np.ndarray, plane: tuple[int, ...], sphere: Sphere | None) -> "Axes":
        """Every column that varies, and is not in the ``plane``, is a kind of its own."""
        embedded = points if sphere is None else sphere.embed(points)
        origin = np.array([column.min() for column in embedded.T])
        units = np.array([column.max() for column in embedded.T]) - origin
        others = [(at,) for at in range(points.shape[1]) if at not in plane and units[at]]
        plane = plane if sphere is None else (*plane, points.shape[1])
        units[list(plane)] = units[list(plane)].max()
        return cls((plane, *others), origin, np.where(units > 0, units, 1.0), sphere)

    def places(self, points: np.ndarray) -> np.ndarray:
        """``points`` in the unit cube."""
        embedded = points if self.sphere is None else self.sphere.embed(points)
        return np.asarray((embedded - self.origin) / self.units)

    def plan(self, places: np.ndarray) -> np.ndarray:
        """``places`` seen from above. The sphere is unrolled so as to keep areas."""
        flat = places[:, list(self.columns(0))]
        if self.sphere is None:
            return flat
        up = (places[:, -1] * self.units[-1] + self.origin[-1]) / EARTH_RADIUS
        flat = (flat + self.origin[:2] / self.units[:2]) * np.sqrt(2 / (1 + up + 1e-9))[:, None]
        return np.asarray(flat - flat.min(axis=0))

    def columns(self, kind: int) -> tuple[int, ...]:
        """The user's columns of one kind."""
        return self.kinds[kind][:2]


class Separations:
    """The lags of a list of pairs, with the products that every form reads."""

    def __init__(self, axes: Axes, lags: np.ndarray, together: np.ndarray | None = None) -> None:
        """``lags`` has a row for each column of the places. ``together`` marks pairs of a group."""
        self.axes, self.lags = axes, lags
        self.squares = [sum(lags[at] * lags[at] for at in kind) for kind in axes.kinds]
        same = np.flatnonzero(sum(self.squares) == 0)
        self._sharing = {"point": same, "group": same if together is None else together}
        self._plane: tuple[np.ndarray, ...] | None = None

    def sharing(self, what: str) -> np.ndarray:
        """The pairs that lie at one ``"point"``, one ``"site"`` or in one ``"group"``."""
        if what not in self._sharing:
            self._sharing[what] = np.flatnonzero(self.squares[0] == 0)
        return self._sharing[what]

    @property
    def plane(self) -> tuple[np.ndarray, ...]:
        """``x² + y²``, ``x² - y²`` and ``2xy``."""
        if self._plane is None:
            x, y = (self.lags[at] for at in self.axes.columns(0))
            self._plane = x * x + y * y, x * x - y * y, 2 * x * y
        return self._plane


class Factor(NamedTuple):
    """A correlation function over some kinds of axes. Strings name its parameters."""

    family: Stationary
    #: For each kind that it reads, the logarithm of the length; or a number, the length itself.
    lengths: Mapping[int, str | float]
    #: ``a`` and ``b`` in the plane's metric ``√(1 + a² + b²) I + [[a, b], [b, -a]]``.
    skew: tuple[str, ...] = ()
    #: The slopes along x and y of the layers that the second kind of axis crosses.
    dip: tuple[str, ...] = ()


class Part(NamedTuple):
    """A variance, named by its logarithm, times a product of factors.

    With no factor it is a nugget.
    """

    variance: str
    factors: tuple[Factor, ...] = ()
    #: What shares one value of a nugget: a ``"point"``, a ``"site"`` in the plane, or a
    #: ``"group"``. Kernels know no groups, so there the last is a point's too.
    shared_by: str = "point"


def _names(part: Part) -> list[str]:
    found = (n for f in part.factors for n in (*f.lengths.values(), *f.skew, *f.dip))
    return [part.variance, *(name for name in found if isinstance(name, str))]


def _angles(frame: np.ndarray) -> dict[str, float]:
    """GSLIB's angles for a rotation whose rows are the three axes."""
    return {
        "azimuth": (90 - math.degrees(math.atan2(frame[0, 1], frame[0, 0]))) % 360,
        "dip": math.degrees(math.asin(frame[0, 2])),
        "roll": math.degrees(math.atan2(frame[1, 2], frame[2, 2])),
    }


@dataclass(frozen=True)
class Form:
    """A sum of parts, with a value for each parameter."""

    parts: tuple[Part, ...]
    values: Mapping[str, float]

    @property
    def names(self) -> list[str]:
        """The parameters that the parts read."""
        return list(dict.fromkeys(name for part in self.parts for name in _names(part)))

    @property
    def sill(self) -> float:
        """The variance at a point."""
        return sum(math.exp(self.values[part.variance]) for part in self.parts)

    def at(self, values: Mapping[str, float]) -> "Form":
        """The same form with some new values."""
        return Form(self.parts, {**self.values, **values})

    def _length(self, factor: Factor, kind: int) -> float:
        own = factor.lengths[kind]
        return math.exp(self.values[own]) if isinstance(own, str) else own

    def _correlation(
        self, factor: Factor, pairs: Separations, slopes: bool
    ) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
        """``ρ``, and its derivatives if ``slopes``."""
        shares, pulls = {}, []  # the terms of r², and the derivatives of r² / 2 by shapes
        for kind in factor.lengths:
            square, weight = pairs.squares[kind], self._length(factor, kind) ** -2
            if kind == 0 and factor.skew:
                a, b = (self.values[name] for name in factor.skew)
                (whole, *waves), c = pairs.plane, math.sqrt(1 + a * a + b * b)
                square = np.maximum(square + (c - 1) * whole + a * waves[0] + b * waves[1], 0)
                for name, value, wave in zip(factor.skew, (a, b), waves) if slopes else ():
                    pulls.append((name, (value / c * whole + wave) * (weight / 2)))
            elif kind == 1 and factor.dip:
                level = [pairs.lags[at] for at in pairs.axes.columns(0)]
                rise = sum(self.values[name] * lag for name, lag in zip(factor.dip, level))
                across = pairs.lags[pairs.axes.kinds[1][0]] - rise
                square = across * across
                for name, lag in zip(factor.dip, level) if slopes else ():
                    pulls.append((name, across * lag * -weight))
            shares[kind] = square * weight
        squared = reduce(operator.add, shares.values())
        r = np.sqrt(squared)
        rho = factor.family.correlation(r)
        if not slopes:
            return rho, []
        slope = factor.family.slope(r, rho)
        free = [(kind, name) for kind, name in factor.lengths.items() if isinstance(name, str)]
        if len(shares) == 1 and not pulls:
            return rho, [(name, -slope) for _, name in free]
        slope /= np.maximum(squared, 1e-200)
        pulls += [(name, -shares[kind]) for kind, name in free]
        return rho, [(name, slope * pull) for name, pull in pulls]

    def covariances(self, pairs: Separations, slopes: np.ndarray | None = None) -> np.ndarray:
        """Each pair's covariance. ``slopes`` gains its derivatives, a row for each of `names`."""
        total, rows = np.zeros(pairs.lags.shape[1]), {n: i for i, n in enumerate(self.names)}
        for part in self.parts:
            variance = math.exp(self.values[part.variance])
            if not part.factors:
                at = pairs.sharing(part.shared_by)
                total[at] += variance
                if slopes is not None:
                    slopes[rows[part.variance]][at] += variance
                continue
            found = [self._correlation(own, pairs, slopes is not None) for own in part.factors]
            value = reduce(operator.mul, (rho for rho, _ in found), variance)
            total += value
            if slopes is not None:
                slopes[rows[part.variance]] += value
                for i, (_, own) in enumerate(found):
                    rest = (rho for j, (rho, _) in enumerate(found) if j != i)
                    others = reduce(operator.mul, rest, variance)
                    for name, slope in own:
                        slopes[rows[name]] += others * slope
        return total

    def mapping(self, factor: Factor, axes: Axes) -> np.ndarray:
        """``A`` such that the factor's ``r`` is ``|A h|``, for a lag ``h`` between places."""
        matrix = np.zeros((len(axes.units),) * 2)
        for kind in factor.lengths:
            columns = list(axes.kinds[kind])
            matrix[columns, columns] = 1 / self._length(factor, kind)
        plane = list(axes.columns(0))
        if factor.skew:
            a, b = (self.values[name] for name in factor.skew)
            c = math.sqrt(1 + a * a + b * b)
            root = np.array([[1 + c + a, b], [b, 1 + c - a]]) / math.sqrt(2 + 2 * c)
            matrix[np.ix_(plane, plane)] = root / self._length(factor, 0)
        if factor.dip:
            rises = np.array([self.values[name] for name in factor.dip])
            matrix[axes.kinds[1][0], plane] = -rises / self._length(factor, 1)
        return matrix

    def _leaf(self, factor: Factor, axes: Axes, variance: float) -> Stationary:
        kinds = sorted(factor.lengths)
        columns = [at for kind in kinds for at in axes.columns(kind)]
        lengths = [
            self._length(factor, k) * axes.units[at] for k in kinds for at in axes.columns(k)
        ]
        angles = {}
        if factor.dip:
            matrix = (self.mapping(factor, axes) / axes.units)[np.ix_(columns, columns)]
            _, inverse, frame = np.linalg.svd(matrix)
            upright = int(abs(frame[:, 2]).argmax())
            order = [*(at for at in (2, 1, 0) if at != upright), upright]
            frame, lengths = frame[order], list(1 / inverse[order])
            frame[2] *= np.sign(frame[2, 2])
            frame[1] = np.cross(frame[2], frame[0])
            angles = _angles(frame)
        elif factor.skew:
            a, b = (self.values[name] for name in factor.skew)
            root = math.sqrt(math.sqrt(1 + a * a + b * b) + math.hypot(a, b))
            lengths[:2] = lengths[0] * root, lengths[1] / root
            angles = {"azimuth": -math.degrees(math.atan2(b, a)) / 2 % 180}
        return dataclasses.replace(
            factor.family,
            variance=variance,
            length=tuple(lengths) if angles or len(kinds) > 1 else lengths[0],
            axes=_unless_all(columns, axes),
            **angles,
        )

    def kernel(self, axes: Axes, scale: float = 1.0) -> Kernel:
        """``scale`` times this covariance, on the user's coordinates."""
        terms: list[Kernel] = []
        white = 0.0
        for part in self.parts:
            variance = scale * math.exp(self.values[part.variance])
            if not part.factors and part.shared_by != "site":
                white += variance
                continue
            leaves: list[Kernel] = [
                self._leaf(factor, axes, 1.0 if i else variance)
                for i, factor in enumerate(part.factors)
            ]
            terms.append(reduce(operator.mul, leaves or [Nugget(variance, axes=axes.columns(0))]))
        return reduce(operator.add, terms + [Nugget(white)] * bool(white))


def _unless_all(columns: list[int], axes: Axes) -> tuple[int, ...] | None:
    count = len(axes.units) - (axes.sphere is not None)
    return None if columns == list(range(count)) else tuple(columns)
