"""An ensemble of networks, trained in parallel on Dask, with a variance from held-out errors.

This process keeps every member's state. A task trains one member for some rounds and returns its
state, so a lost worker costs only those rounds. Between tasks, callbacks, new readings and
checkpoints work as for a single network.
"""

import dataclasses
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpdask.notices import DeferredNotes, Notes
from gpdask.pinn import checkpoint, folds
from gpdask.pinn.checkpoint import TrainingState
from gpdask.pinn.problem import PDEProblem
from gpdask.pinn.run import TrainingRun, need_torch
from gpdask.pinn.settings import Schedule
from gpdask.pinn.surrogate import Committee
from gpdask.pinn.trained import TrainedPINN, TrainingResult
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.scheduler import progress_bar

#: The rounds of a task, unless a callback wants to see each.
_ROUNDS = 5
#: With fewer readings than this none is held out, as a member would have too few left.
_FEWEST = 8
#: Members agree by chance in places, so this share of the variance is the same everywhere.
_SHARED = 0.3


class MemberProgress(NamedTuple):
    """A member after one task. ``notes`` and ``correction`` are set once its training has ended."""

    state: TrainingState
    report: TrainingResult
    notes: DeferredNotes
    correction: np.ndarray | None


def _train_member(
    problem: PDEProblem,
    schedule: Schedule,
    seed: int,
    state: TrainingState,
    added: np.ndarray,
    rounds: int,
) -> MemberProgress:
    """The task that trains one member from ``state`` for some ``rounds``."""
    need_torch()
    from gpdask.pinn.training import one_thread, training_modes

    with training_modes(), one_thread():
        run = TrainingRun(problem, schedule, seed, notes := DeferredNotes())
        run.add(added)
        run.training.restore(state)
        run.training.run(lambda: None, lambda: None, rounds)
        if run.training.ended:
            run.diagnose()
        return MemberProgress(
            run.training.state(),
            run.report(),
            notes,
            run.error_estimate and run.error_estimate.correction,
        )


class Ensemble:
    """Trains several networks, with the interface of `TrainingRun`.

    Each member has a different seed, and leaves out a different fold of the readings.
    """

    def __init__(
        self, problem: PDEProblem, schedule: Schedule, seed: int, notes: Notes, has_callback: bool
    ) -> None:
        self.problem, self.table, self.notes, self._seed = problem, problem.table, notes, seed
        self._schedule = dataclasses.replace(schedule, synchronous=True)
        self._rounds, count = 1 if has_callback else _ROUNDS, schedule.members
        self._identity = TrainingRun(problem, self._schedule, seed, notes).identity()
        points = problem.split(self.table)[0]
        self._folds = np.full(len(points), -1)
        if len(points) >= 3 * count:
            self._folds = folds.lifelike_folds(points, problem.domain, seed, count)
        elif len(points) >= _FEWEST:
            self._folds = np.arange(len(points)) % count
        self._seeds = np.random.default_rng(seed).integers(2**31, size=count).tolist()
        self._states = [TrainingState({}, {})] * count
        self._members: list[MemberProgress] = []
        self._path: Path | None = None

    def _add(self, rows: np.ndarray) -> None:
        count, numbers = len(self._seeds), np.arange(len(self.table), len(self.table) + len(rows))
        self.table = np.vstack([self.table, rows])
        self._folds = np.r_[self._folds, np.where(numbers < _FEWEST, -1, numbers % count)]

    def use_checkpoint(self, path: Path) -> None:
        """Resume from ``path`` if it exists, and write to it after each set of tasks."""
        self._path = path
        if stored := checkpoint.read(path):
            checkpoint.check(path, stored, self._identity)
            self._add(stored.added)
            self._states = list(stored.states)
            self.notes.tell(
                f"resumed from step {max(state.record['step'] for state in self._states)}"
            )

    def _advance(self, **changes: object) -> None:
        graph, given = Graph(), len(self.problem.table)
        tasks: list[Ref] = []
        for at, (seed, state) in enumerate(zip(self._seeds, self._states)):
            if self._members and self._members[at].correction is not None and not changes:
                tasks.append(None)
                continue
            kept = self._folds != at
            problem = dataclasses.replace(self.problem, table=self.problem.table[kept[:given]])
            state = state._replace(record=state.record | changes)
            rest = graph.share(state), self.table[given:][kept[given:]], self._rounds
            tasks.append(graph.add("member", _train_member, problem, self._schedule, seed, *rest))
        results = iter(graph.compute([task for task in tasks if task is not None]))
        self._members = [
            self._members[at] if task is None else next(results) for at, task in enumerate(tasks)
        ]
        self._states = [member.state for member in self._members]

    def train(self, between: Callable[[], bool], inbox: deque[np.ndarray]) -> None:
        """Train all members. ``between`` runs after each set of tasks; True from it stops them."""
        import torch

        threads = torch.get_num_threads()
        changes: dict[str, bool] = {}
        with progress_bar("train", self._schedule.total, "step") as bar:
            while (
                changes
                or not self._members
                or any(member.correction is None for member in self._members)
            ):
                self._advance(**changes)
                torch.set_num_threads(threads)  # tasks on this process's threads may cross
                bar.update(max(state.record["step"] for state in self._states) - bar.n)
                stop, changes = between(), {}
                while inbox and not stop:
                    self._add(inbox.popleft())
                    changes = {"extend": True}
                if self._path is not None:
                    states = [
                        state._replace(record=state.record | changes) for state in self._states
                    ]
                    added = self.table[len(self.problem.table) :]
                    checkpoint.write(self._path, self._identity, states, added)
                if stop:
                    self._advance(outcome="was stopped")

    def diagnose(self) -> None:
        """Report the members' notes and warnings, and how the variance was calibrated."""
        for at, member in enumerate(self._members):
            member.notes.replay(self.notes, f"member {at + 1}: ")
        if held := int((self._folds >= 0).sum()):
            self.notes.tell(f"the variance is calibrated on {held} held-out readings")
        else:
            self.notes.tell("the variance is set by the members' residuals at fresh points")

    def _held_out_error(self, committee: Committee, at: int) -> float:
        """Estimate the mean square error of ``u`` at held-out readings, net of their noise.

        A reading pulls the members that train on it by the share of its misfit that is not noise.
        """
        points, values = self.problem.split(self.table)
        rows = np.flatnonzero((self._folds >= 0) & ~np.isnan(values[:, at]))
        if not len(rows):
            return 0.0
        u = np.array([network(points[rows]) for network in committee.members])
        held_out = u[self._folds[rows], np.arange(len(rows))]
        in_sample = (u.sum(axis=0) - held_out) / (len(u) - 1)
        return float(np.mean((values[rows, at] - held_out) * (in_sample - held_out)))

    def _calibrated(self, committee: Committee, at: int) -> Committee:
        """Scale the members' variance for field ``at`` to match its estimated error."""
        places = self.problem.domain.sample(folds.SAMPLE, np.random.default_rng(0))
        count = len(committee.members)
        scatter = np.var([network(places) for network in committee.members], axis=0).mean()
        level = scatter * count / (count - 1)
        if at < len(self.problem.equation.fields):
            level = max(level, self._held_out_error(committee, at))
            if corrections := [
                member.correction[:, at]
                for member in self._members
                if member.correction is not None
            ]:
                level += np.mean(np.mean(corrections, axis=0) ** 2)
        gain = (1 - _SHARED) * level / max(scatter, 1e-300)
        return Committee(committee.members, float(gain), float(_SHARED * level))

    def snapshot(self) -> TrainedPINN:
        """The ensemble as trained so far, with its variance calibrated."""
        context = self.problem, self._schedule, self._seed, self.table, self.notes
        trained = TrainedPINN.of([member.report for member in self._members], *context)
        for at, (name, committee) in enumerate(trained.committees.items()):
            trained.committees[name] = self._calibrated(committee, at)
        return trained
