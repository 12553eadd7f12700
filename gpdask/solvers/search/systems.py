"""The task of kriging in search neighbourhoods, each with its own mean for each variable."""

import math
from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from gpdask.backend import Array
from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.linalg.jitter import JITTERS, NotPositiveDefinite
from gpdask.notices import warn
from gpdask.runtime.resources import split
from gpdask.solvers.base import Options, Sites
from gpdask.solvers.search.finder import Finder
from gpdask.spatial.ordering import nearest
from gpdask.spatial.partition import compact_groups
from gpdask.vecchia.likelihood import estimate_trend
from gpdask.vecchia.neighbourhoods import (
    PIVOT_FLOOR,
    Neighbourhoods,
    batch_size,
    distinct_rows,
    renumber,
)

#: Wider systems are factored one by one, and once for all targets that have the same.
_WIDE = 128
#: A dense variable helps a sparse one only if it is known beside that one's readings too.
_COMPANIONS = 2


class Kriged(NamedTuple):
    """Some targets. The weights are NaN where there are too few neighbours."""

    targets: np.ndarray
    #: Rows of the observations, or -1.
    members: np.ndarray
    #: These and the rest have a first axis for what is wanted at the targets.
    weights: np.ndarray
    #: Those of the constants, such that ``C λ + F μ = c``.
    multipliers: np.ndarray
    #: What the weights take from the prior variance.
    explained: np.ndarray


def _constants(design: np.ndarray, members: list[np.ndarray]) -> list[int]:
    """The columns that have one value on the rows of a variable, and are zero elsewhere."""
    return [
        at
        for at, column in enumerate(design.T)
        if any(
            np.count_nonzero(column) == len(r) and column[r[0]] != 0 == np.ptp(column[r])
            for r in members
        )
    ]


class Searched:
    """Kriges residuals from a global trend, for fields that have the same stations."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.radius = problem, options.radius
        self.covariance = problem.covariance.tabulated(1e5 * len(problem.points))
        points, design = problem.points, problem.design
        self.space = space = self.covariance.search_space(points)
        labels = points[:, -1] * self.covariance.labelled
        members = [np.flatnonzero(labels == own) for own in range(int(labels.max()) + 1)]
        most = options.neighbors if options.classical or self.radius is None else None
        self.finders = [Finder(points, rows, space, most, self.radius) for rows in members]
        #: For a pair of variables, each row of the sparser has the nearest rows of the denser.
        self.companions: list[tuple[int, np.ndarray]] = []
        for (a, few), (b, many) in permutations(enumerate(members), 2):
            if len(many) > 1.5 * len(few) and not options.classical and self.radius is None:
                places = space(np.c_[points[few, :-1], np.full(len(few), b)])
                rows = np.full((len(points) + 1, _COMPANIONS), -1, dtype=np.int32)
                rows[few] = many[nearest(self.finders[b].tree, places, _COMPANIONS)[1]]
                self.companions.append((a, rows))
        self.constants = _constants(design, members)
        self.slopes = np.setdiff1d(np.arange(design.shape[1]), self.constants)
        self.coefficients = np.zeros((design.shape[1], problem.values.shape[1]))
        self.root = np.zeros((0, design.shape[1]))
        if len(self.slopes):
            estimate = estimate_trend(problem)
            self.coefficients, self.root = estimate.coefficients, estimate.whitener
        self.residuals = problem.values - design @ self.coefficients

    def _neighbours(self, targets: np.ndarray, own: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Ascending rows after the blanks, and by variable whether it has too few."""
        labelled, found = self.covariance.labelled, []
        for label, finder in enumerate(self.finders):
            asked = np.c_[targets[:, :-1], np.full(len(targets), label)] if labelled else targets
            found.append(finder(asked, own))
        counts = np.array([(rows >= 0).sum(axis=1) for rows in found])
        for variable, rows in self.companions:
            near = rows[found[variable]].reshape(len(targets), -1)
            found.append(near if own is None else np.where(near == own[:, None], -1, near))
        return distinct_rows(np.hstack(found)), counts < (self.radius.fewest if self.radius else 1)

    def _one_by_one(self, members: np.ndarray, sides: Array) -> tuple[Array, float]:
        backend, problem, most = self.covariance.backend, self.problem, 0.0
        distinct, which = np.unique(members, axis=0, return_inverse=True)
        for number, rows in enumerate(distinct):
            rows, blanks = rows[rows >= 0], int((rows < 0).sum())
            for share in JITTERS:
                noise = problem.noise[rows] + share * problem.sill
                lower = backend.cholesky(self.covariance.lower_matrix(problem.points[rows], noise))
                if lower is not None and lower.diagonal().min() ** 2 > PIVOT_FLOOR * problem.sill:
                    break
            else:
                raise NotPositiveDefinite()
            at = backend.asarray(np.flatnonzero(which.ravel() == number))
            half = backend.solve_lower(lower, sides[:, at, blanks:].reshape(-1, len(rows)).T.copy())
            solved = backend.solve_lower(lower, half, True)
            sides[:, at, blanks:] = solved.T.reshape(len(sides), len(at), len(rows))
            most = max(most, share * problem.sill)
        return sides, most

    def _solve(
        self, covariance: Covariance, several: Sequence[Sites], members: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The weights, the multipliers and what they explain. NaN if a mean has no neighbour."""
        backend, problem, present = covariance.backend, self.problem, members >= 0
        used, local = renumber(members, len(problem.points))
        points, at = problem.points[used], backend.asarray(np.maximum(local, 0))
        each = [backend.to_host(covariance.gathered(points, at, own.points)) for own in several]
        cross, count = np.array(each) * present, len(several)
        design = problem.design[members[..., None], self.constants] * present[..., None]
        sides = backend.asarray(np.concatenate([cross, np.moveaxis(design, 2, 0)]))
        if members.shape[1] > _WIDE:
            solved, jitter = self._one_by_one(members, sides.copy())
        else:
            near = Neighbourhoods.of(covariance, points, problem.noise[used], local)
            entries = near.entries(self.covariance, 0.0, problem.sill)
            solved, jitter = near.solve(backend, entries, sides, problem.sill)
        if jitter:
            warn("some neighbourhoods needed a jitter on their diagonal; add a Nugget or noise=")
        solved = backend.to_host(solved)
        wanted = np.array([own.design[:, self.constants] for own in several])
        moments, absent = np.moveaxis(solved, 0, 1) @ design, ~design.any(axis=1)
        gram = moments[:, count:] + absent[:, None] * np.eye(len(self.constants))
        misses = np.moveaxis(moments[:, :count], 1, 2) - np.moveaxis(wanted, 0, 2)
        multipliers = np.moveaxis(np.linalg.solve(gram, misses), 2, 0)
        multipliers[(absent & (wanted != 0)).any(axis=2)] = np.nan
        weights = solved[:count] - np.einsum("cmk,lmc->lmk", solved[count:], multipliers)
        explained = (weights * cross).sum(axis=2) + (multipliers * wanted).sum(axis=2)
        return weights, multipliers, explained

    def krige(
        self, several: Sequence[Sites], block: np.ndarray | None, own: np.ndarray | None = None
    ) -> Iterator[Kriged]:
        """Batches of the targets that have neighbours. ``several`` differ only in the variable."""
        covariance, points = self.covariance.averaged(block), several[0].points
        count = math.ceil(len(points) / 1024)
        for rows in compact_groups(self.space(points), count) if count else ():
            found, short = self._neighbours(points[rows], None if own is None else own[rows])
            labels = np.array([sites.points[rows, -1] for sites in several]) * covariance.labelled
            short = (short & (labels[:, None] == np.arange(len(short))[:, None])).any(axis=1)
            wanted = np.flatnonzero(~short.all(axis=0) & (found[:, -1] >= 0))
            width = int((found[wanted] >= 0).sum(axis=1).max(initial=1))
            size = 1024 if width > _WIDE else batch_size(covariance.device, width)
            for part in (wanted[run] for run in split(len(wanted), size)):
                at, members = rows[part], found[part]
                members = members[:, (members >= 0).any(axis=0)]
                some = [Sites(sites.points[at], sites.design[at]) for sites in several]
                results = self._solve(covariance, some, members)
                for result in results:
                    result[short[:, part]] = np.nan
                yield Kriged(at, members, *results)

    def predict(
        self, several: Sequence[Sites], block: np.ndarray | None, own: np.ndarray | None = None
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each one's mean and variance. ``own`` is the row that each target must leave out."""
        covariance, wanted = self.covariance.averaged(block), np.array([s.design for s in several])
        mean = np.full((*wanted.shape[:2], self.residuals.shape[1]), np.nan)
        variance = np.full(wanted.shape[:2], np.nan)
        for at, members, weights, _, explained in self.krige(several, block, own):
            mean[:, at] = (weights[:, :, None] @ self.residuals[members])[:, :, 0]
            variance[:, at] = -explained
            if len(self.slopes):
                matched = (weights[:, :, None] @ self.problem.design[members])[:, :, 0]
                variance[:, at] += np.square((wanted[:, at] - matched) @ self.root.T).sum(axis=2)
        variance += [covariance.backend.to_host(covariance.variance(s.points)) for s in several]
        return list(zip(mean + wanted @ self.coefficients, np.maximum(variance, 0)[..., None]))
