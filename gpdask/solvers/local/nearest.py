"""The task of local kriging: one chunk of targets from the observations around it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.covariance import Covariance, SearchSpace
from gpdask.linalg.jitter import JITTERS, NotPositiveDefinite
from gpdask.notices import warn
from gpdask.solvers.base import Sites
from gpdask.solvers.local.gaps import Pyramid, gap_share, shore_share
from gpdask.spatial.ordering import build_tree, nearest
from gpdask.spatial.partition import compact_groups
from gpdask.vecchia.neighbourhoods import PIVOT_FLOOR, Neighbourhoods, batch_size, renumber

#: The array calls for one support. With less work than those cost, the host is quicker.
_SUPPORT_CALLS = 60


class Table(NamedTuple):
    """Observations in coarse-to-fine order."""

    points: np.ndarray
    noise: np.ndarray
    #: The residuals from the global trend, then that trend's terms other than the constant.
    columns: np.ndarray
    levels: np.ndarray

    def take(self, rows: np.ndarray) -> "Table":
        """The given rows."""
        return Table(*(array[rows] for array in self))


@dataclass(frozen=True)
class LocalModel:
    """Kriges residuals from a global trend, with the constant estimated in each neighbourhood."""

    covariance: Covariance
    space: SearchSpace
    #: None where gaps get no special treatment.
    pyramid: Pyramid | None
    k: int
    sill: float
    jitter: float
    constant: bool
    coefficients: np.ndarray
    #: ``R`` such that the slopes' errors have the covariance ``RᵀR``.
    slope_root: np.ndarray
    #: Whether the wide supports take over from the shore of a gap on, or only deep inside it.
    from_shore: bool

    def _lagrange(self, to_targets: Array, to_ones: Array) -> tuple[Array, Array]:
        """From ``1ᵀC⁻¹c`` and ``1ᵀC⁻¹1``: the weight on ``C⁻¹1``, and the variance that it adds."""
        shortfall = (1 - to_targets) * float(self.constant)
        return shortfall / to_ones, shortfall**2 / to_ones

    def from_neighbours(
        self, covariance: Covariance, table: Table, targets: np.ndarray, neighbours: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """``[kriged columns, change in variance]`` for each target, and any further jitter used."""
        backend = covariance.backend
        xp, (used, members) = backend.xp, renumber(neighbours, len(table.points))
        points = table.points[used]
        near = Neighbourhoods.of(covariance, points, table.noise[used], members)
        cross = covariance.gathered(points, near.members, targets)
        entries = near.entries(self.covariance, self.jitter, self.sill)
        (simple, ones), jitter = near.solve(
            backend, entries, xp.stack([cross, xp.ones_like(cross)]), self.sill
        )
        multiplier, added = self._lagrange(simple.sum(axis=1), ones.sum(axis=1))
        weights = simple + multiplier[:, None] * ones
        columns = backend.asarray(table.columns[used])
        out = xp.empty((len(targets), columns.shape[1] + 1))
        for part in backend.pieces(len(targets), self.k * columns.shape[1] // 4):
            out[part, :-1] = (weights[part, None] @ columns.take(near.members[part], axis=0))[:, 0]
        out[:, -1] = added - (simple * cross).sum(axis=1)
        return backend.to_host(out), jitter

    def _from_support(
        self, covariance: Covariance, table: Table, targets: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The same as `from_neighbours`, for targets that share all of ``table``."""
        own, size = self.covariance, len(table.points)
        if size * size * (size + len(targets)) < _SUPPORT_CALLS * own.backend.call_flops:
            own, covariance = own.on_host(), covariance.on_host()
        backend = covariance.backend
        xp = backend.xp
        for share in JITTERS:
            noise = table.noise + self.jitter + share * self.sill
            lower = backend.cholesky_often(own.lower_matrix(table.points, noise))
            if lower is not None and float(lower.diagonal().min()) ** 2 > PIVOT_FLOOR * self.sill:
                break
        else:
            raise NotPositiveDefinite()
        given = backend.solve_often(
            lower, backend.asarray(np.c_[table.columns, np.ones(len(noise))])
        )
        ones = given[:, -1] @ given
        out = xp.empty((len(targets), given.shape[1]))
        for part in backend.pieces(len(targets), 32):
            whitened = backend.solve_often(lower, covariance.matrix(table.points, targets[part]))
            sums = whitened.T @ given
            multiplier, added = self._lagrange(sums[:, -1], ones[-1])
            out[part] = sums + multiplier[:, None] * ones
            out[part, -1] = added - xp.einsum("ij,ij->j", whitened, whitened)
        return backend.to_host(out), share * self.sill

    def predict(
        self, table: Table, sites: Sites, block: np.ndarray | None, own: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance. ``own`` is the row that each target must leave out."""
        covariance, targets = self.covariance.averaged(block), sites.points
        tree, places = build_tree(self.space(table.points)), self.space(targets)
        kriged = np.zeros((len(targets), table.columns.shape[1] + 1))
        share, reach, jitters = np.zeros(len(targets)), np.zeros(len(targets)), [0.0]
        batches = math.ceil(len(targets) / batch_size(covariance.device, self.k))
        for rows in compact_groups(places, batches) if batches else ():
            count = self.k + (own is not None)
            if self.from_shore:
                distances, neighbours = nearest(tree, places[rows], count)
            else:  # a stated number of neighbours keeps its answers, ties included
                distances, neighbours = tree.query(places[rows], [*range(1, count + 1)])
            if own is not None:
                others = np.argsort(neighbours == own[rows, None], axis=1, kind="stable")[:, :-1]
                neighbours = np.take_along_axis(neighbours, others, axis=1)
            elif self.pyramid is not None:
                share[rows], reach[rows] = gap_share(distances, targets.shape[1]), distances[:, -1]
                if self.from_shore:
                    shore = shore_share(tree.data, places[rows], neighbours, distances)
                    share[rows] = np.maximum(share[rows], shore)
            rows, neighbours = rows[share[rows] < 1], neighbours[share[rows] < 1]
            if len(rows):
                values, jitter = self.from_neighbours(covariance, table, targets[rows], neighbours)
                kriged[rows] = values * (1 - share[rows, None])
                jitters.append(jitter)
        gap = np.flatnonzero(share)
        if len(gap) and self.pyramid is not None:
            for support, members, weights in self.pyramid.supports(
                tree, table.levels, places[gap], reach[gap]
            ):
                rows = gap[members]
                values, jitter = self._from_support(covariance, table.take(support), targets[rows])
                kriged[rows] += values * (weights * share[rows])[:, None]
                jitters.append(jitter)
        if max(jitters) > self.jitter:
            warn(
                f"some neighbourhoods needed a jitter of {max(jitters):.3g}; add a Nugget or noise="
            )
        fields = self.coefficients.shape[1]
        unmatched = sites.design[:, self.constant :] - kriged[:, fields:-1]
        variance = covariance.backend.to_host(covariance.variance(targets)) + kriged[:, -1]
        variance += np.square(unmatched @ self.slope_root.T).sum(axis=1)
        return kriged[:, :fields] + sites.design @ self.coefficients, np.maximum(variance, 0)[
            :, None
        ]
