"""Conditions that hold exactly: ``u = lift + gate · network``, where the gate is zero.

Both are Chebyshev series on the box, so they have exact derivatives and can be stored. A value with
a kink has no short series, and is refused: the residual would never see the kink, and keep it.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from gpdask.notices import Notes
from gpdask.pinn.conditions import evaluate
from gpdask.pinn.domain import Domain
from gpdask.pinn.placing import Placed
from gpdask.pinn.regions import Ball, Polygon

Function = Callable[[np.ndarray], np.ndarray]

_MOST_DEGREE, _MOST_NODES = 512, 1 << 21
#: Smaller terms are dropped, and a lift may miss its values by this much. Both are shares.
_SMALL, _EXACT = 1e-12, 1e-7


class Hard(NamedTuple):
    """The coefficients of both series, with an axis for each of the domain's."""

    lift: np.ndarray
    gate: np.ndarray


def series(coefficients: np.ndarray, x: np.ndarray, axes: Sequence[int] = ()) -> np.ndarray:
    """A series at the points ``x`` in [-1, 1], differentiated along each of ``axes`` in turn."""
    for axis in axes:
        coefficients = chebyshev.chebder(coefficients, axis=axis)
    out, shape = np.empty(len(x)), coefficients.shape
    block = max(_MOST_NODES // coefficients.size, 1)
    for part in (slice(start, start + block) for start in range(0, len(x), block)):
        rest = chebyshev.chebvander(x[part, 0], shape[0] - 1) @ coefficients.reshape(shape[0], -1)
        for column, size in zip(x[part].T[1:], shape[1:]):
            terms = chebyshev.chebvander(column, size - 1)
            rest = np.einsum("ni,nij->nj", terms, rest.reshape(len(rest), size, -1))
        out[part] = rest[:, 0]
    return out


def _fit(function: Function, domain: Domain) -> np.ndarray:
    """The interpolant, whose degree is doubled along each axis until its last terms vanish."""
    degrees = np.full(len(domain.axes), 8)
    while True:
        nodes = [
            low + (high - low) * (1 + np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
            for low, high, degree in zip(domain.low, domain.high, degrees)
        ]
        mesh = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
        found = fft.dctn(function(mesh.reshape(-1, len(nodes))).reshape(degrees + 1), 1)
        for axis, degree in enumerate(degrees):
            np.moveaxis(found, axis, 0)[[0, degree]] /= 2
        used = np.argwhere(abs(found) > _SMALL * abs(found).max()).max(axis=0, initial=0)
        more = np.where(used > degrees - 3, 2 * degrees, degrees)
        if (more == degrees).all() or more.max() > _MOST_DEGREE or more.prod() > _MOST_NODES:
            return np.asarray(found[tuple(slice(last + 1) for last in used)] / degrees.prod())
        degrees = more


def _with_faces(
    lift: Function, values: Mapping[int, Function], axis: int, domain: Domain, points: np.ndarray
) -> np.ndarray:
    """``lift``, blended into the values on one or both faces of an axis."""
    total, x = lift(points), domain.normalise(points)[:, axis]
    for side, value in values.items():
        on = points.copy()
        on[:, axis] = (domain.high if side > 0 else domain.low)[axis]
        total = total + (value(on) - lift(on)) * ((1 + side * x) / 2 if len(values) > 1 else 1)
    return total


def _value(own: Placed, log: bool, points: np.ndarray) -> np.ndarray:
    values = evaluate(own.condition.value, points, repr(own.condition))
    return np.log(np.maximum(values, 1e-300)) if log else values


def _gate(
    faces: set[tuple[int, int]], walls: list[Any], domain: Domain, points: np.ndarray
) -> np.ndarray:
    x = domain.normalise(points)
    factors = [1 - side * x[:, axis] for axis, side in sorted(faces)]
    factors += [own._gate(points[:, domain.columns(own)]) for own in walls]
    return np.asarray(np.prod(factors, axis=0))


def _of_field(placed: list[Placed], domain: Domain, log: bool) -> Hard:
    faces = {face: own for own in placed for face in own.patch.faces}
    walls = {region: own for own in placed for region in own.patch.walls}
    for region, own in walls.items():
        around = isinstance(region, Polygon) and region is domain.box.within and region._convex
        if not (around or isinstance(region, Ball)):
            raise ValueError(
                f"{own.condition} cannot be built into the network on the walls of {region}, but "
                "only on faces, on balls and within a convex polygon; drop hard=True there"
            )
    # A wall's values are taken to be smooth in the whole box, where a face's are only used on it.
    lift: Function = partial(evaluate, 0.0, what="zero")
    if walls:
        lift = partial(_value, next(iter(walls.values())), log)
    random = np.random.default_rng(0)
    real = {face: own for face, own in faces.items() if domain.has_face(face)}
    if domain.box.within in walls:  # a second zero would pin the slope too
        real = {f: own for f, own in real.items() if f in domain.faces or f[0] == domain.time}
    for axis in sorted({axis for axis, _ in real}):
        values = {
            face[1]: partial(_value, own, log) for face, own in real.items() if face[0] == axis
        }
        lift = partial(_with_faces, lift, values, axis, domain)
    hard = Hard(_fit(lift, domain), _fit(partial(_gate, set(real), [*walls], domain), domain))
    checks = [own.patch.sample(domain, 2000, random)[0] for own in placed]
    wanted = [_value(own, log, points) for own, points in zip(placed, checks)]
    every = np.concatenate(wanted)
    for own, points, target in zip(placed, checks, wanted):
        miss = abs(series(hard.lift, domain.normalise(points)) - target).max()
        if miss > _EXACT * np.ptp(every) + 100 * _SMALL * abs(every).max():
            raise ValueError(
                f"{own.condition} cannot be built into the network, which would miss it by "
                f"{miss:.2g}: its values must be smooth, and agree with the other hard ones where "
                "they meet; drop hard=True"
            )
    size = abs(series(hard.gate, domain.normalise(domain.sample(2000, random)))).max()
    return Hard(hard.lift, hard.gate / size)


def build(
    placed: Sequence[Placed], domain: Domain, log: bool, periodic: Sequence[int], notes: Notes
) -> dict[int, Hard]:
    """For each field that has hard conditions."""
    given = [own for own in placed if own.condition.hard]
    found = {
        field: _of_field([own for own in given if field in own.fields], domain, log)
        for field in sorted({field for own in given for field in own.fields})
    }
    x = np.random.default_rng(0).uniform(-1, 1, (200, len(domain.axes)))
    for axis in periodic:
        ends = [np.where(np.arange(x.shape[1]) == axis, side, x) for side in (-1, 1)]
        for own in (part for hard in found.values() for part in hard):
            gaps = [np.ptp([series(own, end, a) for end in ends], axis=0) for a in ((), (axis,))]
            if np.max(gaps) > 1e-4 * np.ptp(series(own, x)) + 1e-9 * abs(own).max():
                notes.warn(
                    f"the hard conditions do not repeat smoothly along {domain.axes[axis]}, so the "
                    "field keeps a kink at its ends; drop hard=True"
                )
                break
    return found
