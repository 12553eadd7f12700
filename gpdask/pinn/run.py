"""The fit of one network: setting up its loss, checkpointing it, and checking the result."""

import dataclasses
import hashlib
import importlib.util
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpdask.inputs.columns import check_count
from gpdask.notices import Notes
from gpdask.pinn import checkpoint, placing
from gpdask.pinn.features import Features
from gpdask.pinn.problem import PDEProblem
from gpdask.pinn.settings import Schedule
from gpdask.pinn.surrogate import layers
from gpdask.pinn.trained import TrainedPINN, TrainingResult
from gpdask.runtime.scheduler import progress_bar

if TYPE_CHECKING:
    from gpdask.pinn.error_estimate import NetworkErrorEstimate

#: A misfit above this share of the field's spread means that the fit has failed.
_POOR = 0.3
#: So does a correction above this share of its standard deviation.
_UNCONVERGED = 0.05
#: The number of fresh points at which the error is estimated.
FRESH = 4000


def need_torch() -> None:
    """Raise an ImportError that names the extra, if this process lacks PyTorch."""
    if importlib.util.find_spec("torch") is None:
        raise ImportError(
            "training a network needs PyTorch, on the workers too for an ensemble; install the "
            '"pinn" extra, or pip install torch'
        )


class TrainingRun:
    """Sets up the `Training` of one network, runs it with checkpoints, and diagnoses the result."""

    def __init__(
        self, problem: PDEProblem, schedule: Schedule, seed: int, notes: Notes, fluxes: bool = True
    ) -> None:
        need_torch()
        from gpdask.pinn.loss import Loss
        from gpdask.pinn.training import Training, pick_device

        self.problem, self.table, self.notes = problem, problem.table, notes
        domain, random = problem.domain, np.random.default_rng([check_count(seed, "seed", 0), 1])
        if schedule.causal and domain.time is None:
            raise ValueError(f"causal needs an axis t, but the domain has {list(domain.axes)}")
        constraints = problem.constraints(schedule.collocation, random)
        values = problem.split(self.table)[1]
        features = Features.of(len(domain.axes), problem.periodic, schedule.fourier, random)
        shape = pick_device(schedule.device), schedule.precision, features, problem.hard, fluxes
        loss = Loss(problem.equation, domain, schedule.layers, constraints, values, *shape)
        self.training = Training(loss, schedule, seed, problem.fully_constrained)
        self.add(self.table[:0])
        self._store: Callable[[], None] = lambda: None
        self.error_estimate: NetworkErrorEstimate | None = None

    def add(self, rows: np.ndarray) -> None:
        """Train on these readings too."""
        self.table = np.vstack([self.table, rows])
        self.training.set_readings(*self.problem.split(self.table))

    def _first_terms(self) -> list[str]:
        training = self.training
        terms = training.loss.terms(training.parameters, training.loss.batch(training.points, True))
        return [f"{float(term.detach()):.3g}" for term in terms.values()]

    def identity(self, version: int = checkpoint.VERSION) -> str:
        """A digest of the problem. The first loss stands for functions, which have no digest."""
        problem, training = self.problem, self.training
        parts = problem.equation, problem.domain.box, problem.conditions
        text = ", ".join([*map(repr, parts), training.schedule.text(version), repr(training.seed)])
        first = f"({text}){self._first_terms()}"
        return hashlib.sha256(first.encode() + self.table.tobytes()).hexdigest()

    def _migrate(self, path: Path, stored: checkpoint.Checkpoint) -> checkpoint.TrainingState:
        """Convert a state of version 1, which had no conditions on walls and used ``κ∇²u``."""
        training, state = self.training, stored.states[0]
        problem = dataclasses.replace(
            self.problem, placed=placing.without_walls(self.problem.placed)
        )
        old = TrainingRun(
            problem, training.schedule, training.seed, Notes(silent=True), fluxes=False
        )
        checkpoint.check(path, stored, old.identity(1))
        before, now = old.training.loss, training.loss
        if before.sizes == now.sizes and old._first_terms() == self._first_terms():
            return state
        weights, raw = np.split(state.arrays["parameters"].astype(float), [before.count])
        *hidden, (matrix, bias) = layers(weights, before.sizes)
        shift = (before.operator.centre - now.operator.centre) / before.operator.spread
        last = np.vstack([matrix, bias + shift]) * before.operator.spread / now.operator.spread
        last = np.pad(last, [(0, 0), (0, now.sizes[-1] - 1)])
        parameters = np.concatenate(
            [*(np.vstack(layer).ravel() for layer in hidden), last.ravel(), raw]
        )
        self.notes.warn(
            f"{path} was trained without the conditions on walls, or without the gradient of a "
            "conductivity; training starts again from its weights, with them"
        )
        fresh = training.state()
        return fresh._replace(arrays=fresh.arrays | {"parameters": parameters})

    def use_checkpoint(self, path: Path) -> None:
        """Resume from ``path`` if it is there, and write to it after each round."""
        identity, given = self.identity(), len(self.table)
        if stored := checkpoint.read(path):
            if stored.version > 1:
                checkpoint.check(path, stored, identity)
            state = stored.states[0] if stored.version > 1 else self._migrate(path, stored)
            self.add(stored.added)
            self.training.restore(state)
            self.notes.tell(f"resumed from step {stored.states[0].record['step']}")
        self._store = lambda: checkpoint.write(
            path, identity, [self.training.state()], self.table[given:]
        )

    def train(self, between: Callable[[], bool], inbox: deque[np.ndarray]) -> None:
        """Train to the end. ``between`` runs after each round, and returns whether to stop."""
        training = self.training

        def after_round() -> None:
            stop = between()
            while inbox and not stop:
                self.add(inbox.popleft())
                training.extend()
            self._store()
            if stop:
                training.outcome = "was stopped"

        with progress_bar("train", training.end, "step") as bar:
            training.run(after_round, lambda: bar.update(training.step - bar.n))

    def diagnose(self) -> None:
        """Note how training ended, and warn if the result is not to be trusted."""
        from gpdask.pinn.error_estimate import estimate_error

        training, problem = self.training, self.problem
        if failures := training.coordinator.failures:
            tell = self.notes.tell if training.moves else self.notes.warn
            tell(f"{len(failures)} kriging(s) of the residual failed, the last with {failures[-1]}")
        # A stream that no seed of a training gives, and the same for all of an ensemble.
        random = np.random.default_rng([0, 0, 0, 1])
        fresh = problem.domain.sample(FRESH, random), problem.constraints(FRESH, random)
        self.error_estimate = estimate_error(
            training.loss, training.parameters, *fresh, training.weights
        )
        if training.warning:
            self.notes.warn(training.warning)
            return
        self.notes.tell(f"training {training.outcome or 'used all its steps'} ({training.step})")
        if training.outcome == "was stopped":
            return
        poor = {
            t: square**0.5
            for t, square in self.error_estimate.terms.items()
            if not square**0.5 <= _POOR
        }
        for term in (term for term in poor if training.weights[term]):
            self.notes.warn(
                f"the {term} term is still {poor[term]:.0%} of its natural size, so the map is "
                "doubtful; train longer, or check that the equation suits the readings"
            )
        errors = self.error_estimate.relative_error
        if not poor and training.weights["equation"] and errors.max() > _UNCONVERGED:
            name = problem.equation.fields[errors.argmax()]
            self.notes.warn(
                f"training failed: to obey the equation at fresh points, {name} would have to move "
                f"by {errors.max():.0%} of its spread or more, so the map is "
                "doubtful; train longer or on more points, or try hard=, causal= or fourier="
            )

    def report(self) -> TrainingResult:
        """The network's fields, history and coefficients as they stand."""
        training, estimate = self.training, self.error_estimate
        return TrainingResult(
            training.loss.surrogates(training.parameters),
            training.history,
            training.coefficients(),
            training.points,
            None if estimate is None else float(estimate.relative_error.max()),
        )

    def snapshot(self) -> TrainedPINN:
        """The model as trained so far."""
        training = self.training
        context = self.problem, training.schedule, training.seed, self.table, self.notes
        return TrainedPINN.of([self.report()], *context)
