"""One fit from start to end: its inputs checked, its checkpoints, and a verdict on the result."""

import dataclasses
import hashlib
import importlib.util
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpdask
from gpdask.frame.axes import Axis
from gpdask.frame.frame import Frame
from gpdask.inputs.columns import check_count
from gpdask.inputs.labels import Labels
from gpdask.notices import Notes
from gpdask.pinn import checkpoint
from gpdask.pinn.conditions import as_conditions
from gpdask.pinn.domain import Domain, bounding_domain
from gpdask.pinn.equations import Equation
from gpdask.pinn.readings import read_readings
from gpdask.pinn.regions import as_box
from gpdask.pinn.settings import Schedule
from gpdask.pinn.surrogate import Surrogate
from gpdask.runtime.scheduler import progress_bar

#: A misfit above this share of the field's spread means that the fit has failed.
_POOR = 0.3


class Trained(NamedTuple):
    """All that prediction needs."""

    network: Surrogate
    labels: Labels
    attrs: dict[str, Any]


def as_equation(equation: Any) -> Equation:
    """The ``equation`` keyword as an Equation."""
    if isinstance(equation, type):
        raise TypeError(f"the equation is a class; write {equation.__name__}(...)")
    return equation if isinstance(equation, Equation) else Equation(equation)


class Run:
    """Sets up a `Training`, and sees it through."""

    def __init__(
        self,
        equation: Any,
        domain: Any,
        conditions: Any,
        X: Any,
        y: Any,
        schedule: Schedule,
        seed: int,
        notes: Notes,
    ) -> None:
        self.equation, box, self.notes = as_equation(equation), as_box(domain), notes
        self.conditions = as_conditions(conditions)
        if X is not None and y is not None:
            self.table, region, self.labels = read_readings(X, y, box, self.equation.log, notes)
            self.domain = region or Domain(
                bounding_domain(self.table[:, :-1], self.labels.frame.names)
            )
        elif X is None and y is None and box is not None and self.conditions:
            self.domain = Domain(box)
            self.table = np.empty((0, len(self.domain.axes) + 1))
            self.labels = Labels(
                Frame(tuple(map(Axis.named, self.domain.axes)), box.axes is not None)
            )
        else:
            raise ValueError("fit needs readings X and y, or else a domain and conditions")
        if importlib.util.find_spec("torch") is None:
            raise ImportError(
                'training a network needs PyTorch; install the "pinn" extra, or pip install torch'
            )
        from gpdask.pinn.loss import Loss
        from gpdask.pinn.training import Training, pick_device

        random = np.random.default_rng([check_count(seed, "seed", 0), 1])
        count = max(schedule.collocation // 10, 20) * max(len(self.domain.axes) - 1, 1)
        edges = [c._sample(self.domain, count, random) for c in self.conditions]
        device, given = pick_device(schedule.device), self.table[:, -1]
        loss = Loss(
            self.equation,
            self.domain,
            schedule.layers,
            edges,
            given,
            device,
            schedule.precision,
        )
        self.training, self._given = Training(loss, schedule, seed), len(given)
        self._add(self.table[:0])
        self._store: Callable[[], None] = lambda: None

    def _add(self, rows: np.ndarray) -> None:
        self.table = np.vstack([self.table, rows])
        self.training.set_readings(self.table[:, :-1], self.table[:, -1])

    def _identity(self) -> str:
        """A digest of the problem. The first loss stands for the functions, which have no other."""
        training = self.training
        schedule = dataclasses.replace(training.schedule, device="auto")
        loss = training.loss.terms(training.parameters, training.loss.batch(training.points, True))
        first = [f"{float(term):.3g}" for term in loss.values()]
        text = repr((self.equation, self.domain.box, self.conditions, schedule, training.seed))
        return hashlib.sha256(f"{text}{first}".encode() + self.table.tobytes()).hexdigest()

    def keep_in(self, path: Path) -> None:
        """Resume from ``path`` if it is there, and write to it after each round."""
        if not path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {path.parent} does not exist")
        identity = self._identity()
        if path.exists():
            record, arrays = checkpoint.read(path, identity)
            self._add(arrays["added"])
            checkpoint.restore(self.training, record, arrays)
            self.notes.tell(f"resumed from step {self.training.step}")
        self._store = lambda: checkpoint.write(
            path, identity, self.training, self.table[self._given :]
        )

    def train(self, between: Callable[[], bool], inbox: deque[np.ndarray]) -> None:
        """``between`` runs after each round, and returns whether to stop."""
        training = self.training

        def after_round() -> bool:
            stop = between()
            while inbox and not stop:
                self._add(inbox.popleft())
                training.extend()
            self._store()
            return stop

        with progress_bar("train", training.end, "step") as bar:
            training.run(after_round, lambda: bar.update(training.step - bar.n))

    def review(self) -> None:
        """Note how training ended, and warn if the result is not to be trusted."""
        training, last = self.training, self.training.history[-1]
        failures = training.coordinator.failures
        if failures:
            tell = self.notes.tell if training.moves else self.notes.warn
            tell(f"{len(failures)} kriging(s) of the residual failed, the last with {failures[-1]}")
        if training.warning:
            self.notes.warn(training.warning)
            return
        self.notes.tell(f"training {training.outcome or 'used all its steps'} ({training.step})")
        for term in ("data", "boundary", "initial", "equation"):
            misfit = np.sqrt(last.get(term, 0))
            if misfit > _POOR and training.weights[term] and training.outcome != "was stopped":
                self.notes.warn(
                    f"the {term} term is still {misfit:.0%} of its natural size, so the map is "
                    "doubtful; train longer, or check that the equation suits the readings"
                )

    def snapshot(self) -> Trained:
        """The network as it stands."""
        training = self.training
        attrs = {
            "source": f"gpdask {gpdask.__version__}",
            "method": "pinn",
            "transform": "log" if self.equation.log else "none",
            "equation": repr(self.equation),
            "domain": repr(self.domain.box),
            "conditions": repr(self.conditions),
            "layers": str(training.schedule.layers),
            "sampler": training.schedule.sampler,
            "seed": training.seed,
            "steps": training.history[-1]["step"],
            "loss": training.history[-1]["loss"],
            "observations": len(self.table),
            **{
                "learned_" + name.replace("[", "_").rstrip("]"): value
                for name, value in training.coefficients().items()
            },
            "notes": "\n".join(self.notes),
        }
        return Trained(training.loss.surrogate(training.parameters), self.labels, attrs)
