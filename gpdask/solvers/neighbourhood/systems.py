"""The task of kriging one chunk of targets, each from its neighbours.

With ``C`` among the neighbours, ``c`` to the target, and ``F`` and ``f`` for the means that each
neighbourhood estimates, the system is ``C λ + F μ = c`` and ``Fᵀλ = f``. The device reduces it to a
few sums ``[c, F]ᵀ C⁻¹ columns``, and the Lagrange multipliers ``μ`` follow from those on the host.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpdask.backend import Array, to_host
from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.linalg.jitter import least_jitter
from gpdask.notices import warn
from gpdask.runtime.resources import split
from gpdask.solvers.base import Sites
from gpdask.solvers.fused import FusedKriging
from gpdask.solvers.neighbourhood.base import Finder, NeighbourBatch
from gpdask.vecchia.neighbourhoods import PIVOT_FLOOR, Neighbourhoods, batch_size, renumber

#: The array calls for one shared system. With less work than those cost, the host is quicker.
_SHARED_CALLS = 60
#: The most shared systems that wait for one launch.
_WAITING = 4096


class Halo(NamedTuple):
    """The observations that a task is sent."""

    points: np.ndarray
    noise: np.ndarray
    #: The residuals from the global trend, that trend's other terms, and last ``F``.
    columns: np.ndarray

    def take(self, rows: np.ndarray) -> "Halo":
        """The given rows."""
        return Halo(*(array.take(rows, axis=0) for array in self))


class WeightedSums(NamedTuple):
    """The results of `KrigingSystems.solve`, added up by their shares."""

    sums: np.ndarray
    #: Whether a target was in any batch.
    reached: np.ndarray
    #: The most that any system needed.
    jitter: float


#: ``cᵀC⁻¹c`` as (targets, variables); ``cᵀC⁻¹ columns`` as (targets, variables, columns);
#: ``FᵀC⁻¹ columns`` as (targets or 1, means, columns); and the jitter that was added.
_Sums = tuple[np.ndarray, np.ndarray, np.ndarray, float]


@dataclass(frozen=True)
class KrigingSystems:
    """Kriges residuals from a global trend, with each variable's mean estimated locally."""

    covariance: Covariance
    sill: float
    #: The columns of the design that are a variable's mean, and the others.
    means: list[int]
    slopes: list[int]
    coefficients: np.ndarray
    #: ``R`` such that the slopes' errors have the covariance ``RᵀR``.
    slope_root: np.ndarray
    jitter: float = 0.0

    def halo_of(self, problem: Problem, fields: np.ndarray | slice = slice(None)) -> Halo:
        """The observations of some ``fields``, in the form that tasks krige from."""
        residuals = problem.values[:, fields] - problem.design @ self.coefficients
        columns = np.hstack([residuals, problem.design[:, self.slopes + self.means]])
        return Halo(problem.points, problem.noise, columns)

    def as_sites(self, halo: Halo) -> Sites:
        """Observations as targets."""
        terms = halo.columns[:, self.coefficients.shape[1] :]
        return Sites(halo.points, terms[:, np.argsort(self.slopes + self.means)])

    def _solve_each(
        self, points: np.ndarray, noise: np.ndarray, members: np.ndarray, sides: Array
    ) -> tuple[Array, float]:
        """Solve among each ascending row of ``members``. Also returns any further jitter."""
        among = self.covariance
        if members[:, 0].min() >= 0:
            solved = among.solve_neighbourhoods(points, noise + self.jitter, members, sides)
            if solved and (solved[1] > PIVOT_FLOOR * self.sill).all():
                return solved[0], 0.0
        near = Neighbourhoods.in_order(among, among.backend, points, noise, members)
        entries = near.entries(among, self.jitter, self.sill)
        return near.solve(among.backend, entries, sides, self.sill)

    def _separate(
        self, covariance: Covariance, halo: Halo, targets: list[np.ndarray], members: np.ndarray
    ) -> _Sums:
        """Solve a small system for each target, all in one batch."""
        backend, (count, k), variables = covariance.backend, members.shape, len(targets)
        xp, (used, members) = backend.xp, renumber(members, len(halo.points))
        points, noise, columns = halo.take(used)
        members.sort(axis=1)
        near, columns = backend.asarray(np.maximum(members, 0)), xp.asarray(columns)
        sides = xp.empty((variables + len(self.means), count, k))
        for at, places in enumerate(targets):
            sides[at] = covariance.gathered(points, near, places)
        for at in range(-len(self.means), 0):  # with one variable, F is the same in every row
            sides[at] = columns[:, at].take(near) if covariance.labelled else columns[0, at]
        if members[:, 0].min() < 0:  # blanks come first
            sides *= backend.asarray(np.arange(k) >= (members < 0).sum(axis=1, keepdims=True))
        solved, jitter = self._solve_each(points, noise, members, sides)
        sums = xp.empty((count, len(sides), columns.shape[1]))
        for part in backend.pieces(count, k * columns.shape[1] // 4):
            sums[part] = solved[:, part].swapaxes(0, 1) @ columns.take(near[part], axis=0)
        explained = xp.einsum("vmk,vmk->mv", solved[:variables], sides[:variables])
        sums = backend.to_host(sums)
        return backend.to_host(explained), sums[:, :variables], sums[:, variables:], jitter

    def _shared(self, covariance: Covariance, halo: Halo, targets: list[np.ndarray]) -> _Sums:
        """Factor one wide system, for targets that all use the whole of ``halo``."""
        among, size, places = self.covariance, len(halo.points), np.vstack(targets)
        if size * size * (size + len(places)) < _SHARED_CALLS * among.backend.call_flops:
            among, covariance = among.on_host(), covariance.on_host()
        backend = covariance.backend

        def factor(share: float) -> Array | None:
            noise = halo.noise + self.jitter + share * self.sill
            lower = backend.cholesky_small(among.lower_matrix(halo.points, noise))
            pivot = 0 if lower is None else float(lower.diagonal().min())
            return lower if pivot**2 > PIVOT_FLOOR * self.sill else None

        lower, share = least_jitter(factor)
        columns = backend.solve_lower_small(lower, backend.asarray(halo.columns.copy()))
        sums = backend.xp.empty((len(places), columns.shape[1] + 1))
        for part in backend.pieces(len(places), 32):
            whitened = backend.solve_lower_small(
                lower, covariance.matrix(halo.points, places[part])
            )
            sums[part, 0] = backend.xp.einsum("ij,ij->j", whitened, whitened)
            sums[part, 1:] = whitened.T @ columns
        sums = backend.to_host(sums).reshape(len(targets), len(targets[0]), -1).swapaxes(0, 1)
        of_means = backend.to_host(columns[:, columns.shape[1] - len(self.means) :].T @ columns)
        return sums[..., 0], sums[..., 1:], of_means[None], share * self.sill

    def _fused(self, covariance: Covariance, halo: Halo) -> FusedKriging | None:
        return FusedKriging.of(self.covariance, covariance, *halo, self.jitter, len(self.means))

    def _separate_on_device(
        self, covariance: Covariance, halo: Halo, targets: list[np.ndarray], members: Array
    ) -> _Sums:
        """`_separate` in one launch. What that cannot solve takes the general path, in parts."""
        (count, k), variables, jitter = members.shape, len(targets), 0.0
        fused, sides = self._fused(covariance, halo), variables + len(self.means)
        pivots, explained, sums = (fused and fused.each(members, targets)) or (
            np.zeros(count),
            np.empty((count, variables)),
            np.empty((count, sides, halo.columns.shape[1])),
        )
        if len(failed := np.flatnonzero(~(pivots > PIVOT_FLOOR * self.sill))):
            members, width = to_host(members), math.isqrt(k * (k + halo.columns.shape[1] // 4))
            for part in split(len(failed), batch_size(covariance.device, width)):
                rows, some = failed[part], [places[failed[part]] for places in targets]
                explained[rows], *both, more = self._separate(covariance, halo, some, members[rows])
                sums[rows], jitter = np.concatenate(both, axis=1), max(jitter, more)
        return explained, sums[:, :variables], sums[:, variables:], jitter

    def solve(
        self, covariance: Covariance, halo: Halo, several: Sequence[Sites], batch: NeighbourBatch
    ) -> tuple[np.ndarray, float]:
        """Return ``[λᵀ columns, μ, λᵀc + μᵀf]`` by target and variable, and any further jitter.

        ``μ`` takes the place of the columns of ``F``. ``covariance`` may average over blocks.
        """
        rows, members = batch.targets, batch.members
        targets = [sites.points.take(rows, axis=0) for sites in several]
        if members.ndim == 1:
            *sums, jitter = self._shared(covariance, halo.take(members), targets)
        else:
            separate = self._separate if covariance.device == "cpu" else self._separate_on_device
            *sums, jitter = separate(covariance, halo, targets, members)
        return self._constrained(several, rows, *sums), jitter

    def _solve_together(
        self,
        fused: FusedKriging,
        halo: Halo,
        several: Sequence[Sites],
        batches: Sequence[NeighbourBatch],
    ) -> Iterator[tuple[NeighbourBatch, np.ndarray, float]]:
        """`solve` for many shared systems, all in two launches."""
        rows, variables = np.concatenate([batch.targets for batch in batches]), len(several)
        counts = np.array([len(batch.targets) for batch in batches])
        targets = [sites.points.take(rows, axis=0) for sites in several]
        found = fused.shared([batch.members for batch in batches], targets, counts)
        sound = found.pivots > PIVOT_FLOOR * self.sill
        kept, of_means = np.repeat(sound, counts), np.repeat(found.of_means, counts * sound, axis=0)
        explained = found.explained.reshape(-1, variables)[kept]
        sums = found.sums.reshape(len(rows), variables, -1)[kept]
        solutions = self._constrained(several, rows[kept], explained, sums, of_means)
        for batch, solved, end in zip(batches, sound, np.cumsum(counts * sound)):
            if solved:
                yield batch, solutions[end - len(batch.targets) : end], 0.0
            else:
                yield batch, *self.solve(fused.covariance, halo, several, batch)

    def _solve_all(
        self,
        covariance: Covariance,
        halo: Halo,
        several: Sequence[Sites],
        batches: Iterable[NeighbourBatch],
    ) -> Iterator[tuple[NeighbourBatch, np.ndarray, float]]:
        """Each batch with what `solve` gives for it. On a GPU, shared systems wait for others."""
        fused, waiting = self._fused(covariance, halo), []
        for batch in batches:
            if fused and batch.members.ndim == 1 and fused.takes(len(batch.members)):
                waiting.append(batch)
            else:
                yield batch, *self.solve(covariance, halo, several, batch)
            if fused and len(waiting) == _WAITING:
                yield from self._solve_together(fused, halo, several, waiting)
                waiting = []
        if fused and waiting:
            yield from self._solve_together(fused, halo, several, waiting)

    def _constrained(
        self,
        several: Sequence[Sites],
        rows: np.ndarray,
        explained: np.ndarray,
        sums: np.ndarray,
        of_means: np.ndarray,
    ) -> np.ndarray:
        """The result of `solve` for those ``rows`` of the targets, from their `_Sums`."""
        count = len(self.means)
        wanted = np.stack([s.design.take(rows, 0).take(self.means, 1) for s in several], axis=1)
        first = sums.shape[2] - count
        misses, gram = sums[..., first:] - wanted, of_means[..., first:]
        # A variable with no neighbour drops out of the system, and cannot itself be predicted.
        absent = gram.diagonal(axis1=1, axis2=2)[:, None] == 0
        gram = gram + absent * np.eye(count)
        multipliers = misses / gram if count == 1 else np.linalg.solve(gram, misses.mT).mT
        multipliers[absent & (wanted != 0)] = np.nan
        kriged = sums[..., :first] - multipliers @ of_means[..., :first]
        explained = explained - (misses * multipliers).sum(axis=2)
        return np.concatenate([kriged, multipliers, explained[..., None]], axis=2)

    def accumulate(
        self,
        batches: Iterable[NeighbourBatch],
        halo: Halo,
        several: Sequence[Sites],
        block: np.ndarray | None,
        earlier: WeightedSums | None = None,
    ) -> WeightedSums:
        """Solve the ``batches``, and add up their shares for each target."""
        covariance, count = self.covariance.averaged(block), len(several[0].points)
        if earlier is None:
            kriged = np.zeros((count, len(several), halo.columns.shape[1] + 1))
            reached, most = np.zeros(count, dtype=bool), 0.0
        else:
            kriged, reached, most = earlier.sums.copy(), earlier.reached.copy(), earlier.jitter
        solved = self._solve_all(covariance, halo, several, batches)
        for batch, solution, jitter in solved if count else ():
            solution *= batch.shares[..., None]
            kriged[batch.targets] = kriged.take(batch.targets, axis=0) + solution
            reached[batch.targets], most = True, max(most, jitter)
        return WeightedSums(kriged, reached, most)

    def moments(
        self, total: WeightedSums, several: Sequence[Sites], block: np.ndarray | None
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """The mean and variance for each of ``several``, which differ only in the variable."""
        covariance, fields, moments = (
            self.covariance.averaged(block),
            self.coefficients.shape[1],
            [],
        )
        if total.jitter > self.jitter:
            warn(
                f"some neighbourhoods needed a jitter of {total.jitter:.3g}; add a Nugget or noise="
            )
        kriged = np.where(total.reached[:, None, None], total.sums, np.nan)
        for sites, sums in zip(several, kriged.swapaxes(0, 1)):
            unmatched = sites.design[:, self.slopes] - sums[:, fields : fields + len(self.slopes)]
            variance = covariance.host_variance(sites.points) - sums[:, -1]
            variance += np.square(unmatched @ self.slope_root.T).sum(axis=1)
            mean = sums[:, :fields] + sites.design @ self.coefficients
            moments.append((mean, np.maximum(variance, 0)[:, None]))
        return moments

    def predict(
        self,
        finder: Finder,
        halo: Halo,
        several: Sequence[Sites],
        block: np.ndarray | None,
        left_out: np.ndarray | None = None,
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """The `moments`, from a ``halo`` that holds all that the targets can use."""
        batches = finder(halo.points, several, left_out)
        return self.moments(self.accumulate(batches, halo, several, block), several, block)

    def on_host(self) -> "KrigingSystems":
        """The same, for the client, which need not have the device."""
        return replace(self, covariance=self.covariance.on_host())

    def weights(self, finder: Finder, halo: Halo, site: Sites) -> np.ndarray:
        """``[λ, μ]`` for one target, found by kriging unit vectors. NaN if nothing is in reach."""
        batches, size = list(finder(halo.points, [site], None)), len(halo.points)
        out = np.full(size + len(self.means), 0.0 if batches else np.nan)
        for targets, members, shares in batches:
            members = to_host(members)
            near = halo.take(members := members[members >= 0])
            means = near.columns[:, near.columns.shape[1] - len(self.means) :]
            near = near._replace(columns=np.c_[np.eye(len(members)), means])
            whole = NeighbourBatch(targets, np.arange(len(members)), shares)
            solution = self.solve(self.covariance, near, [site], whole)[0]
            out[np.r_[members, size : len(out)]] += solution[0, 0, :-1] * shares[0, 0]
        return out
