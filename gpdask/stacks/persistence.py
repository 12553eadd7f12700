"""A first guess of a slice from those before and after it.

Each place is kriged along time, and so is each increment between neighbours. `Places.integrate`
joins the two, so the guess has the detail of whichever slices saw a place, and none of their
outlines. What the guess leaves of the slice's own readings is then kriged in space.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from gpdask.spatial.neighbours import build_tree, query
from gpdask.stacks.places import Places, Slices

#: The slices on each side that a guess uses.
REACH = 4
_WEIGHTS = (1e-4, 2e-3, 0.03, 0.4, 6.0)


class Autocovariance(NamedTuple):
    """``variance (lasting + (shared - lasting) exp(-(τ / length)^power))`` at a lag τ above 0."""

    variance: float
    shared: float
    lasting: float
    length: float
    power: float

    @classmethod
    def of(cls, slices: Slices, values: np.ndarray) -> "Autocovariance":
        """Fit it to the columns of ``values``, which have a row for each of the ``slices``."""
        step, found = float(np.median(np.diff(slices.times))), []
        for lag in range(1, 2 * REACH + 1):
            rows = np.flatnonzero(slices.positions[lag:] - slices.positions[:-lag] == lag)
            first, second = values[rows], values[rows + lag]
            lags = np.round((slices.times[rows + lag] - slices.times[rows]) / step, 1)
            for tau in np.unique(lags)[:8]:
                a, b = first[lags == tau], second[lags == tau]
                if (count := (~np.isnan(a * b)).sum()) > 2:
                    squares = max(np.nansum(a * a + b * b), 1e-300)
                    found.append((tau, 2 * np.nansum(a * b) / squares, count))
        variance = float(np.nanmean(values**2)) if found else 0.0
        if not variance:
            return cls(0.0, 0.0, 0.0, step, 1.0)
        lags, correlations, counts = np.array(found).T
        weights = np.sqrt(counts / counts.max()) / (1.02 - correlations) / np.sqrt(lags + 0.1)

        def model(x: np.ndarray) -> "Autocovariance":
            return cls(variance, x[0], x[0] * x[1], step * np.exp(x[2]), x[3])

        def misfits(x: np.ndarray) -> np.ndarray:
            return np.r_[weights * (model(x).correlation(lags * step) - correlations), x[3] / 100]

        start = np.clip(correlations[0] + 0.1, 0.01, 0.99), 0.2, 1.0, 1.3
        return model(least_squares(misfits, start, bounds=([0, 0, -2, 1], [0.999, 1, 6, 2])).x)

    def correlation(self, lags: np.ndarray) -> np.ndarray:
        """Between two different readings."""
        decay = np.exp(-((abs(lags) / self.length) ** self.power))
        return np.asarray(self.lasting + (self.shared - self.lasting) * decay)

    def krige(self, lags: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column at lag 0 from its values at these ``lags``, and the share that is left."""
        count, missing = len(lags), np.isnan(values)
        has = (np.arange(1 << count)[:, None] >> np.arange(count) & 1).astype(float)
        among = self.correlation(lags[:, None] - lags) * has[:, :, None] * has[:, None]
        among[:, range(count), range(count)] = 1
        cross = self.correlation(lags) * has
        weights = np.linalg.solve(among, cross[..., None])[..., 0]
        patterns, guess = np.zeros(values.shape[1], dtype=np.uint8), np.zeros(values.shape[1])
        for at in range(count):
            patterns |= (~missing[at]).view(np.uint8) << at
        for at in range(count):
            guess += weights[:, at].take(patterns) * np.where(missing[at], 0, values[at])
        return guess, (1 - (weights * cross).sum(axis=1)).take(patterns)


class Persistence(NamedTuple):
    """How the anomalies of a stack last, and how their increments do."""

    levels: Autocovariance
    increments: Autocovariance
    #: The weight of a level that is half explained, against that of an increment.
    weight: float = 1.0

    @classmethod
    def of(cls, places: Places, slices: Slices, anomalies: np.ndarray) -> "Persistence":
        """Estimate it from the ``anomalies`` of some ``slices``."""
        step = len(anomalies) * len(places) // 500_000 + 1
        tables = anomalies[:, ::step], places.increments(anomalies, slice(None, None, 2 * step - 1))
        return cls(Autocovariance.of(slices, tables[0]), Autocovariance.of(slices, tables[1]))

    def strength(self, step: float) -> float:
        """The greater of the two correlations, between slices that are a ``step`` apart."""
        parts = self.levels, self.increments
        return max(float(part.correlation(np.array(step))) for part in parts)

    def tuned(
        self, places: Places, slices: Slices, anomalies: np.ndarray, rows: list[int]
    ) -> "Persistence":
        """With the weight that leaves those ``rows`` smoothest, over one step and over several."""
        here = np.arange(0, len(places), len(places) // 5000 + 1)
        count = min(60, len(places) // 8 + 2)
        near = query(build_tree(places.embedded), places.embedded[here], count)[1][:, [1, -1]]

        def roughness(candidate: "Persistence") -> float:
            guesses = [candidate.guess(places, slices, anomalies, row)[0] for row in rows]
            left = anomalies[rows] - guesses
            squares = np.nan_to_num(np.square(left[:, near] - left[:, here, None]))
            return float(squares[..., 0].sum() * squares[..., 1].sum() ** 2)

        return min((self._replace(weight=weight) for weight in _WEIGHTS), key=roughness)

    def guess(
        self, places: Places, slices: Slices, anomalies: np.ndarray, row: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The guess of one ``row`` from the others, and the share of its detail that it lacks."""
        near = np.flatnonzero(abs(slices.positions - slices.positions[row]) <= REACH)
        near = near[near != row]
        if not len(near):
            return np.zeros(len(places)), np.ones(len(places))
        lags, others = slices.times[near] - slices.times[row], anomalies[near].astype(np.float32)
        levels, unknown = self.levels.krige(lags, others)
        increments, lacking = self.increments.krige(lags, places.increments(others))
        weights = self.weight * (1 - unknown) / np.maximum(unknown, 1e-4) + 1e-5
        ones = np.ones(len(increments))
        guess = places.integrate(levels[None], weights, increments[None], ones)[0]
        return guess, places.at_ends(lacking) / np.maximum(places.at_ends(ones), 1)
