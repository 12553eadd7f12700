"""The dose of point sources behind shields, compiled for the CPU.

A *state* is one row of floats: the constants below are the places of its entries. Points are
(3, n), with the vertical last.
"""

import math

import numpy as np

from gpdask.backend.jit import compiler

compiled = compiler("reassoc")

MOST_SOURCES, MOST_WALLS = 8, 4
#: The power of the distance, and the numbers of sources and walls. Then the logarithms of the
#: background, of the medium's attenuation, and of the residual field's variance over the noise's.
POWER, SOURCE_COUNT, WALL_COUNT, BACKGROUND, DECAY, RESIDUAL = range(6)
#: Each source has a place and the logarithm of its strength.
SOURCES, SOURCE = 6, 4
STRENGTH = 3
#: A wall is upright. It reaches both ways from (X, Y), and its thickness and depth are logarithms.
WALLS, WALL = SOURCES + MOST_SOURCES * SOURCE, 8
X, Y, HEADING, BACK, FORTH, TOP, THICKNESS, DEPTH = range(WALL)
#: Each given shield has the logarithms of its attenuation and of its build-up.
SHIELDS = WALLS + MOST_WALLS * WALL

#: A shield is a sum of convex *pieces*. The row of one holds the shield's number, the sign, a ball
#: (centre, 1 if it is round in the vertical too, and radius, or 0 for none), and then slabs.
OWNER, SIGN, BALL, SLABS = 0, 1, 2, 7
#: A slab is ``low ≤ normal · x ≤ high``.
SLAB = 5

#: The square of a source's radius, in a room of length 1.
_CORE = 1e-6


@compiled
def heading(uniform: float) -> float:
    """The angle of a wall, from a uniform number: four walls in five follow an axis."""
    if uniform < 0.8:
        return 0.0 if uniform < 0.4 else math.pi / 2
    return (uniform - 0.8) * 5 * math.pi


@compiled
def _narrow(
    span: np.ndarray,
    source: np.ndarray,
    points: np.ndarray,
    normal: tuple[float, float, float],
    low: float,
    high: float,
) -> None:
    """Cut each ray's ``span``, from 0 at the source to 1 at its point, to a slab."""
    a, b, c = normal
    start = a * source[0] + b * source[1] + c * source[2]
    for i in range(points.shape[1]):
        rate = a * points[0, i] + b * points[1, i] + c * points[2, i] - start
        rate = 1 / (rate if rate else 1e-200)
        first, last = (low - start) * rate, (high - start) * rate
        span[0, i] = max(span[0, i], min(first, last))
        span[1, i] = min(span[1, i], max(first, last))


@compiled
def _narrow_to_ball(
    span: np.ndarray, source: np.ndarray, points: np.ndarray, ball: np.ndarray
) -> None:
    x, y, z = source[0] - ball[0], source[1] - ball[1], (source[2] - ball[2]) * ball[3]
    for i in range(points.shape[1]):
        u, v = points[0, i] - source[0], points[1, i] - source[1]
        w = (points[2, i] - source[2]) * ball[3]
        square = u * u + v * v + w * w + 1e-200
        middle = -(x * u + y * v + z * w) / square
        half = math.sqrt(max(middle**2 + (ball[4] ** 2 - x * x - y * y - z * z) / square, 0.0))
        span[0, i], span[1, i] = max(span[0, i], middle - half), min(span[1, i], middle + half)


@compiled
def _absorb(work: np.ndarray, attenuation: float, buildup: float) -> None:
    """Add a solid whose spans are in rows 0 and 1 to rows 2 and 3, and open the spans again."""
    for i in range(work.shape[1]):
        depth = attenuation * max(work[1, i] - work[0, i], 0.0)
        work[2, i] += depth
        work[3, i] += buildup * depth
        work[0, i], work[1, i] = 0.0, 1.0


@compiled
def source_dose(
    state: np.ndarray,
    which: int,
    pieces: np.ndarray,
    points: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write one source's ``A exp(-k r - Σ μ L) (1 + Σ a μ L) / r^p``. ``work`` is (4, n)."""
    source = state[SOURCES + which * SOURCE :]
    for i in range(len(out)):
        work[0, i], work[1, i], work[2, i], work[3, i] = 0.0, 1.0, 0.0, 0.0
    for piece in pieces:
        if piece[BALL + 4]:
            _narrow_to_ball(work, source, points, piece[BALL:])
        for at in range(SLABS, len(piece), SLAB):
            normal = piece[at], piece[at + 1], piece[at + 2]
            if piece[at] or piece[at + 1] or piece[at + 2]:
                _narrow(work, source, points, normal, piece[at + 3], piece[at + 4])
        at = SHIELDS + 2 * int(piece[OWNER])
        _absorb(work, piece[SIGN] * math.exp(state[at]), math.exp(state[at + 1]))
    for number in range(int(state[WALL_COUNT])):
        wall = state[WALLS + number * WALL :]
        angle, thickness = heading(wall[HEADING]), math.exp(wall[THICKNESS])
        c, s = math.cos(angle), math.sin(angle)
        along, across = c * wall[X] + s * wall[Y], c * wall[Y] - s * wall[X]
        ends = along - wall[BACK] ** 2, along + wall[FORTH] ** 2
        _narrow(work, source, points, (c, s, 0.0), ends[0], ends[1])
        _narrow(work, source, points, (-s, c, 0.0), across - thickness / 2, across + thickness / 2)
        _narrow(work, source, points, (0.0, 0.0, 1.0), -1e9, wall[TOP])
        _absorb(work, math.exp(wall[DEPTH]) / thickness, 0.0)
    decay, squared = math.exp(state[DECAY]), state[POWER] == 2
    x, y, z, strength = source[0], source[1], source[2], source[STRENGTH]
    for i in range(len(out)):
        square = (points[0, i] - x) ** 2 + (points[1, i] - y) ** 2 + (points[2, i] - z) ** 2
        r = math.sqrt(square)
        out[i] = (1 + work[3, i] * r) / (square + _CORE if squared else math.sqrt(square + _CORE))
        work[2, i] = strength - (decay + work[2, i]) * r
    for i in range(len(out)):
        out[i] *= math.exp(work[2, i])


@compiled
def log_doses(states: np.ndarray, pieces: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The (states, n) logarithm of the background plus all sources."""
    count = points.shape[1]
    out, work, one = np.empty((len(states), count)), np.empty((4, count)), np.empty(count)
    for row in range(len(states)):
        out[row] = math.exp(states[row, BACKGROUND])
        for which in range(int(states[row, SOURCE_COUNT])):
            source_dose(states[row], which, pieces, points, work, one)
            for i in range(count):
                out[row, i] += one[i]
        for i in range(count):
            out[row, i] = math.log(out[row, i] + 1e-300)
    return out
