"""Solids that weaken the rays through them."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpdask.pinn import regions
from gpdask.pinn.domain import Domain
from gpdask.pinn.equations import Unknown
from gpdask.pinn.regions import Ball, Box, Polygon, Region
from gpdask.sources import rays

#: A box, and a triangle of a polygon.
_MOST_SLABS = 6


def amount(value: Any, name: str) -> float | Unknown:
    """Check a coefficient: a number that is not negative, or else an `Unknown` to be learned."""
    if value is None or isinstance(value, Unknown):
        if value is not None and value.start is not None and value.start <= 0:
            raise ValueError(f"{name} is positive, so it cannot start from {value.start}")
        return value or Unknown()
    if not isinstance(value, int | float | np.number) or not 0 <= value < math.inf:
        raise ValueError(
            f"{name} must be a number of 0 or more, or None to learn it, not {value!r}"
        )
    return float(value)


class Shield:
    """A solid that lets ``(1 + a μL) exp(-μL)`` of a ray pass, whose path in it is ``L``.

    Where shields overlap or follow each other, their ``μL`` add up, and so do their ``a μL``.

    Parameters
    ----------
    solid : pinn.Box, pinn.Ball or pinn.Polygon
        Or the bounds of a box. It spans any axis that it does not name, so a box on x and y is a
        wall from floor to ceiling, and a ball on them a pillar. ``Box(within=)`` cuts one short.
    attenuation : float or pinn.Unknown, optional
        ``μ``, per unit of length. By default it is learned.
    buildup : float or pinn.Unknown
        ``a``, for the rays that scatter and still get through.
    """

    def __init__(self, solid: Any, attenuation: Any = None, buildup: Any = 0.0) -> None:
        self.solid: Any = solid if isinstance(solid, Region) else regions.as_box(solid)
        if self.solid is None or getattr(self.solid, "exclude", None):
            raise ValueError(
                "a shield is a Box, Ball or Polygon with nothing excluded; build a hollow one from "
                "several, or from a shapely polygon with a hole"
            )
        self.attenuation = amount(attenuation, "attenuation")
        self.buildup = amount(buildup, "buildup")

    def __repr__(self) -> str:
        return f"Shield({self.solid}, {self.attenuation}, {self.buildup})"


def as_shields(shields: Any) -> list[Shield]:
    """The ``shields`` keyword as a list. A bare solid has an attenuation to be learned."""
    given = shields if isinstance(shields, list | tuple) else [] if shields is None else [shields]
    return [shield if isinstance(shield, Shield) else Shield(shield) for shield in given]


def plain_amount(value: Any) -> Any:
    """For saving: an unknown becomes a list of its start."""
    return [value.start] if isinstance(value, Unknown) else value


def from_plain_amount(value: Any) -> Any:
    """The inverse of `plain_amount`."""
    return Unknown(*value) if isinstance(value, list) else value


def to_plain(shield: Shield) -> list[Any]:
    """As plain values, for saving."""
    amounts = map(plain_amount, (shield.attenuation, shield.buildup))
    return [regions.to_plain(shield.solid), *amounts]


def from_plain(record: list[Any]) -> Shield:
    """The inverse of `to_plain`."""
    return Shield(regions.from_plain(record[0]), *map(from_plain_amount, record[1:]))


def _triangles(polygon: Polygon) -> Iterator[tuple[float, list[tuple[np.ndarray, float]]]]:
    """Signed triangles from one corner that add up to it, each as half-planes ``n · x ≥ c``."""
    apex = polygon.rings[0][0]
    for start, step in zip(*polygon._sides):
        if sign := np.sign((start - apex) @ (step[::-1] * (1, -1))):
            corners = np.array([apex, start, start + step])
            normals = sign * (np.roll(corners, -1, axis=0) - corners)[:, ::-1] * (-1, 1)
            yield sign, [(normal, normal @ corner) for normal, corner in zip(normals, corners)]


def pieces(
    shields: Sequence[Shield], domain: Domain, basis: np.ndarray, origin: np.ndarray, size: float
) -> np.ndarray:
    """The shields as the table of convex pieces that `rays` reads, in a `Scene`'s coordinates."""
    rows = []

    def slab(columns: list[int], normal: Any, low: float, high: float) -> list[float]:
        shift = origin[columns] @ normal
        return [*normal @ basis[columns], (low - shift) / size, (high - shift) / size]

    for owner, shield in enumerate(shields):
        solid = shield.solid
        slabs, ball = [], [0.0] * 5
        parts: list[tuple[float, list[Any]]] = [(1.0, [])]
        if isinstance(solid, Box):
            sides = zip(domain.columns(solid), solid.low, solid.high)
            slabs, solid = [slab([at], np.ones(1), *ends) for at, *ends in sides], solid.within
        columns = [] if solid is None else domain.columns(solid)
        if isinstance(solid, Ball):
            used = basis[columns].sum(axis=0)
            if not used[:2].all():
                raise ValueError(f"the shield {solid} must be a sphere or an upright cylinder")
            centre = (solid.centre - origin[columns]) @ basis[columns] / size
            ball = [*centre, used[2], solid.radius / size]
        elif isinstance(solid, Polygon):
            parts = [
                (sign, [slab(columns, normal, least, np.inf) for normal, least in planes])
                for sign, planes in _triangles(solid)
            ]
        for sign, more in parts:
            row = np.r_[owner, sign, ball, np.ravel(slabs + more)].clip(-1e30, 1e30)
            rows.append(np.pad(row, (0, rays.SLABS + _MOST_SLABS * rays.SLAB - len(row))))
    return np.reshape(rows, (-1, rays.SLABS + _MOST_SLABS * rays.SLAB))
