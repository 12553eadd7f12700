"""The training set: the observations, arranged once so that any model is quick to fit and score.

It serves kriging and co-kriging alike. Fields are independent, so each has neighbours of its own
alone. Variables are coupled, so each also has neighbours among the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpdask.inputs.observations import Observations
from gpdask.kernels.search_space import SearchSpace
from gpdask.selection.batch import TrainingBatch
from gpdask.selection.folds import grouped_folds, rows_in
from gpdask.selection.layout import Layout
from gpdask.spatial.neighbours import build_tree, nearest, query
from gpdask.spatial.ordering import along_curve, thinning_levels
from gpdask.transforms.transformed import TransformedData
from gpdask.vecchia.neighbourhoods import distinct_rows
from gpdask.vecchia.predecessors import find_predecessors

#: The neighbours of a term of the likelihood, and of a held-out reading, for independent fields.
FIT_NEIGHBOURS, HELD_NEIGHBOURS = 20, 28
#: The importance of a term that is predicted from its own line, hole or cluster.
_CLOSE = 0.3


class TrainingBlock(NamedTuple):
    """One field or variable."""

    transformed: TransformedData
    field: int
    #: Its sites, as rows of the problem, from coarse to fine.
    sites: np.ndarray

    @property
    def readings(self) -> np.ndarray:
        """The measured values, as one column with a row for each reading."""
        return self.transformed.data.values[:, [self.field]]

    @property
    def design(self) -> np.ndarray:
        """The terms of the trend at its sites."""
        return np.asarray(self.transformed.problem.design[self.sites])


def sample_rows(weights: np.ndarray, count: int) -> np.ndarray:
    """About ``count`` ascending rows, each with a chance in proportion to its weight, or 1."""
    if len(weights) <= count:
        return np.arange(len(weights))
    chances = weights
    for _ in range(8):
        chances = np.minimum(chances * (count / chances.sum()), 1)
    return np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))


def layered_neighbours(known: np.ndarray, targets: np.ndarray, k: int, device: str) -> np.ndarray:
    """Find ``k`` rows of ``known`` for each target: half the nearest, then ever sparser ones.

    ``known`` runs from coarse to fine. The nearest alone may all lie on one line or in one hole,
    and would then stand in poorly for kriging from everything.
    """
    if len(known) <= 3 * k:
        return np.asarray(build_tree(known).query(targets, [*range(1, min(k, len(known)) + 1)])[1])
    chosen = query(build_tree(known, device), targets, k // 2)[1]
    for layer in (1, 2, 3):
        size = int(len(known) * (k / 2 / len(known)) ** (layer / 3.5))
        wanted = (k - chosen.shape[1]) // (4 - layer)
        near = query(build_tree(known[:size], device), targets, min(3 * wanted, size))[1]
        taken = (near == chosen.T[:, :, None]).any(axis=0)
        fresh = np.argsort(taken, axis=1, kind="stable")[:, :wanted]
        chosen = np.hstack([chosen, np.take_along_axis(np.where(taken, -1, near), fresh, 1)])
    return np.asarray(chosen)


def _among(rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.where(chosen < 0, -1, rows[chosen])


def _padded(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Stack tables of neighbours, filling the narrower ones with -1."""
    width = max(table.shape[1] for table in tables)
    return np.vstack([np.pad(t + 1, ((0, 0), (0, width - t.shape[1]))) - 1 for t in tables])


class TrainingSet:
    """A table with a row for each site of each block: block after block, each coarse to fine.

    ``locations`` gives each row's place in the ``layout``. Methods that search for neighbours take
    the rows as ``places``, in whose coordinates the nearest are the most correlated.
    """

    def __init__(
        self, layout: Layout, blocks: Sequence[TrainingBlock], locations: np.ndarray, coupled: bool
    ) -> None:
        self.layout, self.blocks, self.locations, self.coupled = layout, blocks, locations, coupled
        sizes = [len(block.sites) for block in blocks]
        self.spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes))]
        #: The block of each row, and the blocks by their number of sites, the most first.
        self.owners = np.repeat(np.arange(len(blocks)), sizes)
        self.by_size = np.argsort(np.negative(sizes), kind="stable")
        self.points = np.vstack([block.transformed.problem.points[block.sites] for block in blocks])
        self.device = blocks[0].transformed.problem.covariance.device
        #: The fold of each place in the layout.
        self.folds = grouped_folds(layout)
        self._k = max(32 // len(blocks), 7) if coupled else FIT_NEIGHBOURS

    @classmethod
    def of_fields(
        cls, transformed: TransformedData, layout: Layout, fields: np.ndarray
    ) -> "TrainingSet":
        """For some ``fields`` that share a kernel, on the sites that ``layout`` describes."""
        order = thinning_levels(layout.even)[0]
        present = ~np.isnan(transformed.problem.values[order[:, None], fields])
        blocks = [TrainingBlock(transformed, f, order[has]) for f, has in zip(fields, present.T)]
        return cls(layout, blocks, np.concatenate([block.sites for block in blocks]), False)

    @classmethod
    def of_variables(
        cls, data: Observations, variables: Sequence[TransformedData], space: SearchSpace
    ) -> "TrainingSet":
        """For coupled ``variables``, each of which has some of the rows of ``data``."""
        blocks = [
            TrainingBlock(variable, 0, thinning_levels(space(variable.problem.points))[0])
            for variable in variables
        ]
        points = np.vstack([block.transformed.problem.points[block.sites] for block in blocks])
        layout = Layout.of_sample(data.points, data.roles, data.labels, space.sphere)
        return cls(layout, blocks, rows_in(data, points), True)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def measured(self) -> bool:
        """False for limits or counts, which come as one field."""
        return self.blocks[0].transformed.data.measured

    @property
    def groups(self) -> np.ndarray:
        """Each row's line, hole, station or cluster."""
        return np.asarray(self.layout.groups[self.locations])

    @property
    def five_folds(self) -> np.ndarray:
        """The folds merged into five, for what has to be done once more without each."""
        return (self.folds % 5).astype(np.int8)

    def batch(
        self, points: np.ndarray, labels: np.ndarray, targets: np.ndarray, near: np.ndarray
    ) -> TrainingBatch:
        """Conditionals among ``points``, whose ``labels`` number their variables or their lines."""
        if self.coupled or self.layout.heading:
            points = np.column_stack([points, labels])
        return TrainingBatch(
            points, self.layout.axes.sphere, targets, near, self.coupled, self.device
        )

    def _with_secondary(
        self,
        places: np.ndarray,
        targets: np.ndarray,
        near: np.ndarray,
        others: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Add, of each other variable, the rows nearest to the target and to each neighbour.

        What another variable says of the target counts against what it says of the neighbours.
        """
        tables = [near]
        for rows in (rows for rows in others if len(rows)):
            tree = build_tree(places[rows])
            tables.append(rows[nearest(tree, places[targets], min(self._k // 2, tree.n))[1]])
            tables.append(np.where(near < 0, -1, rows[tree.query(places[near])[1]]))
        return distinct_rows(np.hstack(tables))

    def likelihood_batch(self, places: np.ndarray, count: int) -> tuple[TrainingBatch, np.ndarray]:
        """About ``count`` terms of Vecchia's likelihood, and the importance of each.

        Most of a dense survey's terms lie among its closest pairs. They are thinned, so that the
        distances which the map must bridge keep their say. A coupled variable is also conditioned
        on those that have more sites.
        """
        rows, targets, tables = [np.arange(s.start, s.stop) for s in self.spans], [], []
        order = self.by_size if self.coupled else np.arange(len(rows))
        for turn, block in enumerate(rows[at] for at in order):
            weights = np.arange(1, len(block)) ** -(1.0 if self.layout.grouped else 0.5)
            ranks = 1 + sample_rows(weights, count // len(rows))
            near = find_predecessors(
                places[block], ranks, min(self._k, len(block) - 1), self.device
            )
            targets.append(block[ranks])
            tables.append(_among(block, near))
            if self.coupled:
                denser = [rows[at] for at in order[:turn]]
                tables[-1] = self._with_secondary(places, targets[-1], tables[-1], denser)
        chosen, groups = np.concatenate(targets), self.groups
        along = along_curve(places[chosen])  # terms that share pairs then find them in the cache
        chosen, near = chosen[along], _padded(tables)[along]
        close = (groups[near[:, 0]] == groups[chosen]) & (self.layout.grouped and not self.coupled)
        labels = self.owners if self.coupled else groups
        return self.batch(self.points, labels, chosen, near), np.where(close, _CLOSE, 1.0)

    def validation_batch(self, places: np.ndarray, count: int) -> tuple[TrainingBatch, np.ndarray]:
        """About ``count`` rows to predict from the other folds, and their neighbours.

        The targets of a block ascend, with the nearest neighbours first. Those of a coupled
        variable come twice: with the other variables kept at the held-out sites, and without.
        """
        rows, folds = [np.arange(s.start, s.stop) for s in self.spans], self.folds[self.locations]
        k, targets, tables = self._k + 4 if self.coupled else HELD_NEIGHBOURS, [], []
        for block in rows:
            some = block
            if self.layout.typical is not None:
                typical = self.layout.typical[self.locations[block]]
                some = block[typical] if typical.any() else block
            some = some[sample_rows(np.ones(len(some)), count // len(rows))]
            others = [other for other in rows if other is not block]
            held, kept, dropped = [], [], []
            for fold in np.unique(folds[some]):
                hidden, known = some[folds[some] == fold], block[folds[block] != fold]
                if not len(known):
                    continue
                near = layered_neighbours(places.take(known, 0), places[hidden], k, self.device)
                near = _among(known, near)
                held.append(hidden)
                kept.append(near)
                if self.coupled:
                    outside = [other[folds[other] != fold] for other in others]
                    kept[-1] = self._with_secondary(places, hidden, near, others)
                    dropped.append(self._with_secondary(places, hidden, near, outside))
            for version in filter(None, (kept, dropped)):
                order = np.argsort(np.concatenate(held))
                targets.append(np.concatenate(held)[order])
                tables.append(_padded(version)[order])
        # The map will know no lines, so here each site is a line of its own.
        near, labels = _padded(tables), self.owners if self.coupled else self.locations
        return self.batch(self.points, labels, np.concatenate(targets), near), near
