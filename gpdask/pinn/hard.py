"""Conditions that hold exactly: ``u = lift + distance · network``.

The lift has the boundary's values, and the smooth distance function is zero there. Both are
Chebyshev series on the box, so they have exact derivatives and can be stored. A value with a kink
has no short series, and is refused: the residual would never see the kink, and keep it.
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
from gpdask.pinn.placing import PlacedCondition
from gpdask.pinn.regions import Ball, Polygon

Function = Callable[[np.ndarray], np.ndarray]

_MOST_DEGREE, _MOST_NODES = 512, 1 << 21
#: Smaller terms are dropped, and a lift may miss its values by this much. Both are shares.
_SMALL, _EXACT = 1e-12, 1e-7


class HardConstraint(NamedTuple):
    """The Chebyshev coefficients of the lift and the distance function, by the domain's axes."""

    lift: np.ndarray
    distance: np.ndarray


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
    """Return the Chebyshev interpolant, doubling each degree until the last terms vanish."""
    degrees = np.full(len(domain.axes), 8)
    while True:
        nodes = [
            low + (high - low) * (1 + np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
            for low, high, degree in zip(domain.low, domain.high, degrees)
        ]
        mesh = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
        terms = fft.dctn(function(mesh.reshape(-1, len(nodes))).reshape(degrees + 1), 1)
        for axis, degree in enumerate(degrees):
            np.moveaxis(terms, axis, 0)[[0, degree]] /= 2
        used = np.argwhere(abs(terms) > _SMALL * abs(terms).max()).max(axis=0, initial=0)
        more = np.where(used > degrees - 3, 2 * degrees, degrees)
        if (more == degrees).all() or more.max() > _MOST_DEGREE or more.prod() > _MOST_NODES:
            return np.asarray(terms[tuple(slice(last + 1) for last in used)] / degrees.prod())
        degrees = more


def _with_faces(
    lift: Function, values: Mapping[int, Function], axis: int, domain: Domain, points: np.ndarray
) -> np.ndarray:
    """Evaluate ``lift`` after blending it into the values on one or both faces of an axis."""
    total, x = lift(points), domain.normalise(points)[:, axis]
    for side, value in values.items():
        on = points.copy()
        on[:, axis] = (domain.high if side > 0 else domain.low)[axis]
        total = total + (value(on) - lift(on)) * ((1 + side * x) / 2 if len(values) > 1 else 1)
    return total


def _value(placed: PlacedCondition, log: bool, points: np.ndarray) -> np.ndarray:
    values = evaluate(placed.condition.value, points, repr(placed.condition))
    return np.log(np.maximum(values, 1e-300)) if log else values


def _distance_function(
    faces: set[tuple[int, int]], walls: list[Any], domain: Domain, points: np.ndarray
) -> np.ndarray:
    """Evaluate a polynomial that is zero on all the given faces and walls."""
    x = domain.normalise(points)
    factors = [1 - side * x[:, axis] for axis, side in sorted(faces)]
    factors += [wall._distance_function(points[:, domain.columns(wall)]) for wall in walls]
    return np.asarray(np.prod(factors, axis=0))


def _of_field(placed: list[PlacedCondition], domain: Domain, log: bool) -> HardConstraint:
    """Build the lift and the distance function for one field's hard conditions."""
    faces = {face: part for part in placed for face in part.patch.faces}
    walls = {region: part for part in placed for region in part.patch.walls}
    for region, part in walls.items():
        around = isinstance(region, Polygon) and region is domain.box.within and region._convex
        if not (around or isinstance(region, Ball)):
            raise ValueError(
                f"{part.condition} cannot be built into the network on the walls of {region}, but "
                "only on faces, on balls and within a convex polygon; drop hard=True there"
            )
    # A wall's values are taken to be smooth in the whole box, where a face's are only used on it.
    lift: Function = partial(evaluate, 0.0, what="zero")
    if walls:
        lift = partial(_value, next(iter(walls.values())), log)
    random = np.random.default_rng(0)
    real = {face: part for face, part in faces.items() if domain.has_face(face)}
    if domain.box.within in walls:  # a second zero would pin the slope too
        real = {f: part for f, part in real.items() if f in domain.faces or f[0] == domain.time}
    for axis in sorted({axis for axis, _ in real}):
        values = {
            face[1]: partial(_value, part, log) for face, part in real.items() if face[0] == axis
        }
        lift = partial(_with_faces, lift, values, axis, domain)
    hard = HardConstraint(
        _fit(lift, domain), _fit(partial(_distance_function, set(real), [*walls], domain), domain)
    )
    checks = [part.patch.sample(domain, 2000, random)[0] for part in placed]
    wanted = [_value(part, log, points) for part, points in zip(placed, checks)]
    every = np.concatenate(wanted)
    for part, points, target in zip(placed, checks, wanted):
        miss = abs(series(hard.lift, domain.normalise(points)) - target).max()
        if miss > _EXACT * np.ptp(every) + 100 * _SMALL * abs(every).max():
            raise ValueError(
                f"{part.condition} cannot be built into the network, which would miss it by "
                f"{miss:.2g}: its values must be smooth, and agree with the other hard ones where "
                "they meet; drop hard=True"
            )
    size = abs(series(hard.distance, domain.normalise(domain.sample(2000, random)))).max()
    return HardConstraint(hard.lift, hard.distance / size)


def build(
    placed: Sequence[PlacedCondition],
    domain: Domain,
    log: bool,
    periodic: Sequence[int],
    notes: Notes,
) -> dict[int, HardConstraint]:
    """Build the lift and the distance function of each field that has hard conditions."""
    given = [part for part in placed if part.condition.hard]
    by_field = {
        field: _of_field([part for part in given if field in part.fields], domain, log)
        for field in sorted({field for part in given for field in part.fields})
    }
    x = np.random.default_rng(0).uniform(-1, 1, (200, len(domain.axes)))
    for axis in periodic:
        ends = [np.where(np.arange(x.shape[1]) == axis, side, x) for side in (-1, 1)]
        for terms in (part for hard in by_field.values() for part in hard):
            gaps = [np.ptp([series(terms, end, a) for end in ends], axis=0) for a in ((), (axis,))]
            if np.max(gaps) > 1e-4 * np.ptp(series(terms, x)) + 1e-9 * abs(terms).max():
                notes.warn(
                    f"the hard conditions do not repeat smoothly along {domain.axes[axis]}, so the "
                    "field keeps a kink at its ends; drop hard=True"
                )
                break
    return by_field
