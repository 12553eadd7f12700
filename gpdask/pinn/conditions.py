"""Boundary and initial conditions on the faces of a box."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpdask.frame.values import as_floats
from gpdask.pinn.domain import Domain


def evaluate(value: Any, points: np.ndarray, what: str, vector: bool = False) -> np.ndarray:
    """A number, or a user's function of the points, as one finite value or vector per point."""
    values = as_floats(value(points.copy()) if callable(value) else value, what)
    values = values[:, 0] if values.shape == (len(points), 1) else values
    if values.ndim and (len(values) != len(points) or values.ndim > 1 + vector):
        raise ValueError(
            f"{what} must give one value for each of the (n, d) points, but for "
            f"{points.shape} its shape is {values.shape}"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{what} is NaN or infinite in the domain; exclude that region")
    return values if values.ndim else np.full(len(points), values)


class Edge(NamedTuple):
    """Points on faces, and what a condition asks there."""

    term: str
    points: np.ndarray
    values: np.ndarray
    #: The outward normals, when ``values`` are derivatives along them.
    normals: np.ndarray | None


class Condition:
    """A value on some faces."""

    _derivative = False

    def __init__(self, value: Any, on: str | Sequence[str] | None = None) -> None:
        self.value, self.on = value, [on] if isinstance(on, str) else on

    def __repr__(self) -> str:
        where = f", on={list(self.on)}" if self.on and not isinstance(self, Initial) else ""
        return f"{type(self).__name__}({getattr(self.value, '__name__', self.value)}{where})"

    def _faces(self, domain: Domain) -> list[tuple[int, int]]:
        if not self.on:
            return [(axis, side) for axis in domain.space for side in (-1, 1)]
        return [
            (domain.index(name.rstrip("+-")), side)
            for name in self.on
            for side in {"-": (-1,), "+": (1,)}.get(name[-1:], (-1, 1))
        ]

    def _sample(self, domain: Domain, count: int, random: np.random.Generator) -> Edge:
        faces = self._faces(domain)
        parts = [domain.sample(-(-count // len(faces)), random, face) for face in faces]
        points = np.vstack(parts)
        if not len(points):
            raise ValueError(f"the faces of {self} are wholly excluded from the domain")
        normals = [side * np.eye(len(domain.axes))[axis] for axis, side in faces]
        return Edge(
            "initial" if faces == [(domain.time, -1)] else "boundary",
            points,
            evaluate(self.value, points, repr(self)),
            np.repeat(normals, list(map(len, parts)), axis=0) if self._derivative else None,
        )


class Dirichlet(Condition):
    """The field is ``value`` on faces of the box.

    Parameters
    ----------
    value : float or callable
        A number, or a NumPy function of the (n, d) points.
    on : str or list of str, optional
        ``"x-"`` is the face at the low end of x, ``"x+"`` the other, and ``"x"`` both. By default
        all the faces in space.
    """


class Neumann(Condition):
    """The field's derivative along the outward normal is ``value`` on faces of the box.

    Parameters
    ----------
    value, on
        As for `Dirichlet`.
    """

    _derivative = True


class Initial(Condition):
    """The field is ``value`` at the first time.

    Parameters
    ----------
    value : float or callable
        A number, or a NumPy function of the (n, d) points, time included.
    """

    def __init__(self, value: Any) -> None:
        super().__init__(value, "t-")


def as_conditions(conditions: Any) -> list[Condition]:
    """The ``conditions`` keyword as a list."""
    found = list(conditions) if isinstance(conditions, list | tuple) else [conditions]
    if not all(isinstance(condition, Condition) for condition in found):
        raise TypeError(f"conditions takes Dirichlet, Neumann and Initial, not {conditions!r}")
    return found
