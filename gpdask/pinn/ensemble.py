"""Several networks, trained side by side on Dask, whose variance is set by held-out errors.

This process keeps every member's state. A task takes one through some rounds and gives it back, so
a lost worker costs those rounds alone, and between them all goes on as for a single network.
"""

import dataclasses
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpdask.notices import Notes, PutOff
from gpdask.pinn import checkpoint, folds
from gpdask.pinn.checkpoint import State
from gpdask.pinn.problem import Problem
from gpdask.pinn.run import Run, need_torch
from gpdask.pinn.settings import Schedule
from gpdask.pinn.surrogate import Committee
from gpdask.pinn.trained import Report, Trained
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.scheduler import progress_bar

#: The rounds of a task, unless a callback wants to see each.
_ROUNDS = 5
#: Without one of fewer readings than this, a member would have too little left.
_FEWEST = 8
#: Members agree by chance in places, so this share of the variance is the same everywhere.
_SHARED = 0.3


class Leg(NamedTuple):
    """Where a task left a member. Only one that has ended has notes and a correction."""

    state: State
    report: Report
    notes: PutOff
    correction: np.ndarray | None


def _leg(
    problem: Problem, schedule: Schedule, seed: int, state: State, added: np.ndarray, rounds: int
) -> Leg:
    need_torch()
    from gpdask.pinn.training import one_thread, own_modes

    with own_modes(), one_thread():
        run = Run(problem, schedule, seed, notes := PutOff())
        run.add(added)
        run.training.restore(state)
        run.training.run(lambda: None, lambda: None, rounds)
        if run.training.ended:
            run.review()
        return Leg(
            run.training.state(), run.report(), notes, run.verdict and run.verdict.correction
        )


class Ensemble:
    """Like a `Run`. Each member has its own seed, and trains without its own fold of readings."""

    def __init__(
        self, problem: Problem, schedule: Schedule, seed: int, notes: Notes, watched: bool
    ) -> None:
        self.problem, self.table, self.notes, self._seed = problem, problem.table, notes, seed
        self._schedule = dataclasses.replace(schedule, synchronous=True)
        self._rounds, count = 1 if watched else _ROUNDS, schedule.members
        self._identity = Run(problem, self._schedule, seed, notes).identity()
        points = problem.split(self.table)[0]
        self._folds = np.full(len(points), -1)
        if len(points) >= 3 * count:
            self._folds = folds.lifelike_folds(points, problem.domain, seed, count)
        elif len(points) >= _FEWEST:
            self._folds = np.arange(len(points)) % count
        self._seeds = np.random.default_rng(seed).integers(2**31, size=count).tolist()
        self._states = [State({}, {})] * count
        self._legs: list[Leg] = []
        self._path: Path | None = None

    def _add(self, rows: np.ndarray) -> None:
        count, dealt = len(self._seeds), np.arange(len(self.table), len(self.table) + len(rows))
        self.table = np.vstack([self.table, rows])
        self._folds = np.r_[self._folds, np.where(dealt < _FEWEST, -1, dealt % count)]

    def keep_in(self, path: Path) -> None:
        """Resume from ``path`` if it is there, and write to it whenever the members are back."""
        self._path = path
        if stored := checkpoint.read(path):
            checkpoint.check(path, stored, self._identity)
            self._add(stored.added)
            self._states = list(stored.states)
            self.notes.tell(f"resumed from step {max(own.record['step'] for own in self._states)}")

    def _advance(self, **changes: object) -> None:
        graph, given = Graph(), len(self.problem.table)
        tasks: list[Ref] = []
        for at, (seed, state) in enumerate(zip(self._seeds, self._states)):
            if self._legs and self._legs[at].correction is not None and not changes:
                tasks.append(None)
                continue
            kept = self._folds != at
            problem = dataclasses.replace(self.problem, table=self.problem.table[kept[:given]])
            state = state._replace(record=state.record | changes)
            rest = graph.share(state), self.table[given:][kept[given:]], self._rounds
            tasks.append(graph.add("member", _leg, problem, self._schedule, seed, *rest))
        found = iter(graph.compute([own for own in tasks if own is not None]))
        self._legs = [
            self._legs[at] if own is None else next(found) for at, own in enumerate(tasks)
        ]
        self._states = [own.state for own in self._legs]

    def train(self, between: Callable[[], bool], inbox: deque[np.ndarray]) -> None:
        """``between`` runs whenever the members are back, and returns whether to stop."""
        import torch

        threads = torch.get_num_threads()
        changes: dict[str, bool] = {}
        with progress_bar("train", self._schedule.total, "step") as bar:
            while changes or not self._legs or any(own.correction is None for own in self._legs):
                self._advance(**changes)
                torch.set_num_threads(threads)  # tasks on this process's threads may cross
                bar.update(max(own.record["step"] for own in self._states) - bar.n)
                stop, changes = between(), {}
                while inbox and not stop:
                    self._add(inbox.popleft())
                    changes = {"extend": True}
                if self._path is not None:
                    states = [own._replace(record=own.record | changes) for own in self._states]
                    added = self.table[len(self.problem.table) :]
                    checkpoint.write(self._path, self._identity, states, added)
                if stop:
                    self._advance(outcome="was stopped")

    def review(self) -> None:
        """Pass on what the members have to say."""
        for at, leg in enumerate(self._legs):
            leg.notes.pass_on(self.notes, f"member {at + 1}: ")
        if held := int((self._folds >= 0).sum()):
            self.notes.tell(f"the variance is calibrated on {held} held-out readings")
        else:
            self.notes.tell("the variance is set by the members' residuals at fresh points")

    def _held_out(self, committee: Committee, at: int) -> float:
        """The mean square error of ``u``, without that of the readings.

        A reading pulls the members that see it by the share of its misfit that is not noise.
        """
        points, values = self.problem.split(self.table)
        rows = np.flatnonzero((self._folds >= 0) & ~np.isnan(values[:, at]))
        if not len(rows):
            return 0.0
        u = np.array([own(points[rows]) for own in committee.members])
        outer = u[self._folds[rows], np.arange(len(rows))]
        inner = (u.sum(axis=0) - outer) / (len(u) - 1)
        return float(np.mean((values[rows, at] - outer) * (inner - outer)))

    def _calibrated(self, committee: Committee, at: int) -> Committee:
        places = self.problem.domain.sample(folds.SAMPLE, np.random.default_rng(0))
        count = len(committee.members)
        scatter = np.var([own(places) for own in committee.members], axis=0).mean()
        level = scatter * count / (count - 1)
        if at < len(self.problem.equation.fields):
            level = max(level, self._held_out(committee, at))
            if judged := [
                own.correction[:, at] for own in self._legs if own.correction is not None
            ]:
                level += np.mean(np.mean(judged, axis=0) ** 2)
        gain = (1 - _SHARED) * level / max(scatter, 1e-300)
        return Committee(committee.members, float(gain), float(_SHARED * level))

    def snapshot(self) -> Trained:
        """What the estimator shows."""
        about = self.problem, self._schedule, self._seed, self.table, self.notes
        found = Trained.of([own.report for own in self._legs], *about)
        for at, (name, committee) in enumerate(found.committees.items()):
            found.committees[name] = self._calibrated(committee, at)
        return found
