"""Rooms with sources and walls, and their exact dose. The doses owe nothing to gpdask."""

from dataclasses import dataclass

import numpy as np

import gpdask as gd


def path_in_box(source, points, low, high):
    """The length of each ray from ``source`` that lies in a box."""
    ray = points - source
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.sort([(np.array(low) - source) / ray, (np.array(high) - source) / ray], axis=0)
    enter, leave = np.nanmax(ends[0], axis=1).clip(0, 1), np.nanmin(ends[1], axis=1).clip(0, 1)
    return (leave - enter).clip(0) * np.linalg.norm(ray, axis=1)


@dataclass(frozen=True)
class Room:
    sides: tuple
    #: Each is a strength and a place.
    sources: tuple
    #: Each is two corners and an attenuation.
    walls: tuple = ()
    background: float = 0.0
    noise: float = 0.05
    #: With it a source adds A exp(-kr) / (4πr), and without it A / r².
    k: float | None = None
    count: int = 60

    @property
    def box(self):
        return {name: (0, side) for name, side in zip("xyz", self.sides)}

    @property
    def grid(self):
        return {name: np.arange(0, side + 0.01, 0.5) for name, side in zip("xyz", self.sides)}

    def dose(self, points):
        total = self.background
        for strength, place in self.sources:
            r = np.linalg.norm(points - place, axis=1).clip(1e-9)
            depth = sum(mu * path_in_box(np.array(place), points, a, b) for a, b, mu in self.walls)
            law = r**-2 if self.k is None else np.exp(-self.k * r) / (4 * np.pi * r)
            total = total + strength * law * np.exp(-depth)
        return total

    def readings(self, seed, clustered=False):
        """Uniform, or in clusters of ten."""
        random = np.random.default_rng(seed)
        X = random.uniform(0, self.sides, (self.count, len(self.sides)))
        if clustered:
            X = np.repeat(X[: self.count // 10], 10, axis=0) + random.normal(0, 0.6, X.shape)
            X = np.clip(X, 0, self.sides)
        return X, self.dose(X) * (1 + self.noise * random.normal(size=self.count))

    def cells(self):
        """The cells of `grid` in the order of a map, and which are over 0.3 from every source."""
        mesh = np.meshgrid(*list(self.grid.values())[::-1], indexing="ij")
        points = np.column_stack([axis.ravel() for axis in mesh[::-1]])
        gaps = [np.linalg.norm(points - place, axis=1) for _, place in self.sources]
        return points, np.min([np.ones(len(points)), *gaps], axis=0) > 0.3

    def score(self, prediction, variance=None):
        """The RMSE of the logarithm, the hottest 1% over its truth, and the 95% coverage."""
        points, kept = self.cells()
        truth, mapped = self.dose(points[kept]), np.ravel(prediction)[kept]
        hottest = truth >= np.quantile(truth, 0.99)
        error, coverage = np.log(mapped / truth), np.nan
        if variance is not None:
            log_variance = np.log1p(np.ravel(variance)[kept] / mapped**2)
            coverage = np.mean((error - log_variance / 2) ** 2 < 1.96**2 * log_variance)
        return np.sqrt(np.mean(error**2)), np.exp(np.median(error[hottest])), coverage


@dataclass(frozen=True)
class Waves(Room):
    """A smooth field with troughs and crests inside, which no attenuation gives."""

    phase: float = 0.0

    def dose(self, points):
        x, y, z = (points / self.sides).T
        crests = np.sin(6 * x + self.phase) * np.cos(5 * y - self.phase)
        return np.exp(2 + crests + 0.5 * np.cos(3 * z + 2 * x))


def kriging_error(room, X, y):
    """That of the better of two automatic krigings of the logarithm, which favours kriging."""
    models = gd.Kriging(), gd.Kriging(trend="linear")
    maps = (np.exp(model.fit(X, np.log(y)).predict(room.cells()[0])) for model in models)
    return min(room.score(dose)[0] for dose in maps)


SHIELDED = Room(
    (10, 8, 4),
    ((300, (2.3, 2.6, 1.1)), (100, (7.6, 5.2, 1.8))),
    (((4.9, 0, 0), (5.1, 5, 4), 10),),
    background=0.1,
)
OUTSIDE = Room(
    (10, 8, 4),
    ((1000, (-1, 2, 1)), (600, (11, 6, 2.5)), (300, (5, -1.5, 3))),
    noise=0.02,
    k=0.4,
)
SMOOTH = Waves((10, 8, 4), ())


def random_room(seed, inside):
    """One to three sources inside, with up to two walls; or two to four outside, with none."""
    random = np.random.default_rng([seed, inside])
    sides = np.round(2 * random.uniform((6, 5, 3), (14, 10, 5))) / 2
    places = random.uniform(0.1, 0.9, (random.integers(1, 4) + (not inside), 3)) * sides
    sources = [(float(10 ** random.uniform(2, 3)), place) for place in places]
    if not inside:
        for place in places:
            axis, gap = random.integers(2), random.uniform(0.7, 2.5)
            place[axis] = random.choice([-gap, sides[axis] + gap])
        return Room(tuple(sides), tuple(sources), noise=0.02, k=random.uniform(0.15, 0.6))
    walls = []
    for _ in range(random.integers(1, 3)):
        low, high, axis = np.zeros(3), sides.copy(), random.integers(2)
        low[axis] = random.uniform(0.25, 0.75) * sides[axis]
        high[axis] = low[axis] + random.uniform(0.1, 0.4)
        (low if random.random() < 0.5 else high)[1 - axis] = sides[1 - axis] * random.uniform(
            0.3, 0.7
        )
        walls.append((low, high, random.uniform(1, 3) / (high - low)[axis]))
    return Room(tuple(sides), tuple(sources), tuple(walls), background=0.1)
