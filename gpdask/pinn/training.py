"""The training loop: Adam, then BFGS, in rounds between which points and readings change."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpdask.pinn import samplers
from gpdask.pinn.bfgs import MOST_PARAMETERS, Bfgs
from gpdask.pinn.checkpoint import TrainingState
from gpdask.pinn.coordinator import Coordinator
from gpdask.pinn.lbfgs import Lbfgs
from gpdask.pinn.loss import Loss
from gpdask.pinn.network import initial_weights
from gpdask.pinn.settings import WEIGHTS, Schedule, history_column

#: A loss this many times the least so far has diverged.
_DIVERGED = 1e8
_MOST_DECAY = 3e-6
#: The rate of the causal weights if none is given, the least of them, and the steps that they last.
_CAUSAL, _CAUSAL_FLOOR, _CAUSAL_INTERVAL = 1e3, 1e-3, 25
#: The attributes that a `TrainingState` records under their names, which checkpoints therefore fix.
_PLAIN = ("step", "end", "evaluations", "outcome", "weights", "history", "least", "idle", "moves")


class Diverged(Exception):
    """The loss is no longer a usable number."""


def pick_device(device: str) -> str:
    """Resolve the ``device`` keyword to the one on which this process trains."""
    if device == "cuda" and not torch.cuda.is_available():
        raise RuntimeError(
            'device="cuda" needs a CUDA build of PyTorch and a GPU in this process, which trains '
            'the network; install one, or pass device="cpu"'
        )
    return "cuda" if device != "cpu" and torch.cuda.is_available() else "cpu"


@contextmanager
def training_modes() -> Iterator[None]:
    """Enable gradients and disable autocast, whatever modes of PyTorch the caller is in."""
    with torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit PyTorch to one thread inside a task, since Dask already runs a task on each core."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class Training:
    """The training loop and its state: the parameters, optimisers, points and history."""

    def __init__(self, loss: Loss, schedule: Schedule, seed: int, fully_constrained: bool) -> None:
        self.loss, self.schedule, self.seed = loss, schedule, seed
        self.step, self.evaluations, self.outcome, self.warning = 0, 0, "", ""
        self._decay, self._readings = 0.0, 0
        self.moves, self.end = -1, schedule.total
        random = self._random(0)
        start = np.r_[initial_weights(loss.sizes, random), loss.coefficients.initial(random)]
        self.parameters = loss.tensor(start, loss.dtype)
        self.weights = WEIGHTS | ({} if schedule.weights == "balanced" else schedule.weights or {})
        self.moments = self.parameters.new_zeros((2, len(start)))
        # BFGS goes on to fit the noise where L-BFGS stalls, unless the conditions prevent it.
        dense = schedule.lbfgs_steps is None and (
            fully_constrained or schedule.bfgs_steps is not None
        )
        dense &= len(start) <= MOST_PARAMETERS
        self.optimiser: Bfgs | Lbfgs = (Bfgs if dense else Lbfgs)(self.parameters)
        self.coordinator = Coordinator()
        # Unknown numbers have no prior, but the weights of unknown fields do.
        unknowns = loss.coefficients.unknowns.values()
        decays = [
            np.ones(loss.count),
            *(np.full(unknown.count, bool(unknown.sizes)) for unknown in unknowns),
        ]
        self._decaying = loss.tensor(np.concatenate(decays), loss.dtype)
        self.history: list[dict[str, Any]] = []
        self.least, self.idle, self._gain = math.inf, 0, 0.0
        self.move(loss.domain.sample(schedule.collocation, random))

    def _random(self, purpose: int) -> np.random.Generator:
        """Randomness from the seed and the step alone, so that a resumed run repeats it."""
        return np.random.default_rng([self.seed, self.step, purpose])

    def move(self, points: np.ndarray) -> None:
        """Train on these collocation points from now on."""
        self.points, self._batch = points, self.loss.batch(points, whole=True)
        self._current: tuple[float, Tensor] | None = None
        self._causal_weights: Tensor | None = None
        self.moves += 1

    def set_readings(self, points: np.ndarray, values: np.ndarray) -> None:
        """Train on these readings from now on."""
        self.loss.set_readings(points, values)
        self._readings = len(points)
        self._batch = self.loss.batch(self.points, whole=True)
        self._current, self.least, self.idle = None, math.inf, 0

    def extend(self) -> None:
        """Make sure that a whole round is still to come."""
        self.outcome, self.end = "", max(self.end, self.step + self.schedule.interval)

    @property
    def ended(self) -> bool:
        """Whether no round is left."""
        return bool(self.outcome) or self.step >= self.end

    def state(self) -> TrainingState:
        """Copy the state, for a checkpoint or another task. Call it between rounds."""
        tensors = {"parameters": self.parameters, "moments": self.moments}
        arrays = {name: tensor.cpu().numpy().copy() for name, tensor in tensors.items()}
        record = {name: getattr(self, name) for name in (*_PLAIN, "warning")}
        record = copy.deepcopy(record) | {"count": self.optimiser.count}
        return TrainingState(record, arrays | {"points": self.points} | self.optimiser.state())

    def restore(self, state: TrainingState) -> None:
        """Resume from the result of `state`. An empty one leaves training at its start."""
        record, arrays = copy.deepcopy(state.record), state.arrays
        if not arrays:
            return
        self.move(arrays["points"])
        for name in _PLAIN:
            setattr(self, name, record[name])
        self.warning = record.get("warning", "")
        self.parameters.copy_(self.loss.tensor(arrays["parameters"]))
        self.moments.copy_(self.loss.tensor(arrays["moments"]))
        self.optimiser.restore(record["count"], arrays)
        if record.get("extend") and not self.warning:
            self.least, self.idle = math.inf, 0
            self.extend()

    def coefficients(self) -> dict[str, float]:
        """The unknowns as they stand."""
        learned = self.loss.coefficients.learned(self.parameters[self.loss.count :])
        return {k if at is None else f"{k}[{at}]": float(v) for (k, at), v in learned.items()}

    def _objective(self, parameters: Tensor) -> tuple[float, Tensor]:
        leaf = parameters.detach().requires_grad_()
        terms = self.loss.terms(leaf, self._batch, self._causal_weights)
        total: Any = sum(self.weights[name] * term for name, term in terms.items())
        gradient, decaying = torch.autograd.grad(total, leaf)[0], parameters * self._decaying
        gradient.add_(decaying, alpha=2 * self._decay)
        return float(total.detach()) + self._decay * float(decaying @ decaying), gradient

    def _balance(self) -> None:
        """Move the weights towards those that give each term a gradient of the same size."""
        leaf = self.parameters.detach().requires_grad_()
        norms = {
            name: float(torch.autograd.grad(term, leaf, retain_graph=True)[0].norm())
            for name, term in self.loss.terms(leaf, self._batch).items()
        }
        for name, norm in norms.items():
            if 0 < norm < math.inf and 0 < norms["equation"] < math.inf:
                wanted = min(max(self.weights["equation"] * norms["equation"] / norm, 1e-3), 1e3)
                self.weights[name] = self.weights[name] ** 0.7 * wanted**0.3

    def _update_causal_weights(self) -> None:
        """Weigh each time by ``exp(-ε ∫ residual² dt)`` up to it, so that early ones come first."""
        causal = self.schedule.causal
        with torch.no_grad():
            squares = self.loss.residual(self.parameters, self._batch).square().mean(0)
        times, order = self._batch.places.x[:, self.loss.domain.time].sort()
        spans = times.diff(prepend=times.new_tensor([-1])) / 2
        rate = _CAUSAL if isinstance(causal, bool | np.bool_) else causal
        self._causal_weights, self._current = torch.empty_like(squares), None
        self._causal_weights[order] = (
            (-rate * (spans * squares[order]).cumsum(0)).exp().clamp(_CAUSAL_FLOOR)
        )

    def _adam(self, gradient: Tensor, rate: float) -> None:
        """Take a step of Adam. PyTorch's optimisers would take seconds to import its compiler."""
        mean, square = (
            self.moments[0].lerp_(gradient, 0.1),
            self.moments[1].lerp_(gradient**2, 1e-3),
        )
        size = (square / (1 - 0.999 ** (self.step + 1))).sqrt_().add_(1e-8)
        self.parameters.addcdiv_(mean, size, value=-rate / (1 - 0.9 ** (self.step + 1)))

    def _advance(self) -> None:
        """One step of the optimiser whose turn it is."""
        if self.schedule.causal and (
            self._causal_weights is None or not self.step % _CAUSAL_INTERVAL
        ):
            self._update_causal_weights()
        value, gradient = self._current or self._objective(self.parameters)
        if not value <= _DIVERGED * self.least or not math.isfinite(gradient.sum()):
            raise Diverged(f"{value:.3g}")
        self.least, schedule = min(self.least, max(value, 1e-4)), self.schedule
        if value <= schedule.target_loss and self._total()[0] <= schedule.target_loss:
            self.outcome = "reached the target loss"
            return
        if self.step < schedule.steps:
            # A tenfold decay hands BFGS weights that no longer jump about.
            rate = schedule.learning_rate * 0.1 ** (self.step / schedule.steps)
            self._adam(gradient, rate)
        elif accepted := self.optimiser.step(self._objective, self.parameters, value, gradient):
            self.parameters.copy_(accepted[0])
            self._current = accepted[1:]
            self._gain += 1 - accepted[1] / value
        else:
            self._current, self._stuck = (value, gradient), True
        self.step += 1

    def _sizes(self, points: np.ndarray) -> np.ndarray:
        """The size of the residual at ``points``."""
        self.evaluations += len(points)
        with torch.no_grad():
            parts = [
                self.loss.residual(self.parameters, self.loss.batch(part)).norm(dim=0)
                for part in np.array_split(points, math.ceil(len(points) / 4096))
            ]
        return np.nan_to_num(torch.cat(parts).cpu().numpy(), posinf=0)

    def _resample(self) -> None:
        schedule, domain, random = self.schedule, self.loss.domain, self._random(1)
        if schedule.sampler == "rad":
            candidates = domain.sample(samplers.CANDIDATES * schedule.collocation, random)
            sizes = self._sizes(candidates)
            self.move(samplers.draw(candidates, sizes, schedule.collocation, random))
        elif schedule.sampler == "kriging" and not self.coordinator.waiting:
            places, seed = samplers.probes(domain, self.points, random), int(random.integers(2**62))
            arguments = domain, places, self._sizes(places), schedule.collocation, seed
            self.coordinator.submit(partial(samplers.by_kriging, *arguments))
            self._collect(schedule.synchronous)

    def _collect(self, wait: bool = False) -> None:
        if (points := self.coordinator.collect(wait)) is not None:
            self.move(points)

    def _total(self) -> tuple[float, dict[str, float]]:
        with torch.no_grad():
            terms = {k: float(v) for k, v in self.loss.terms(self.parameters, self._batch).items()}
        return sum(self.weights[name] * term for name, term in terms.items()), terms

    def _record(self) -> None:
        total, terms = self._total()
        if self.history and self.history[-1]["step"] == self.step:
            self.history.pop()
        if not total <= _DIVERGED * self.least or not math.isfinite(total):
            raise Diverged(f"{total:.3g}")
        self.history.append(
            {
                "step": self.step,
                "optimizer": "adam" if self.step <= self.schedule.steps else self.optimiser.name,
                "loss": total,
                **terms,
                **{history_column(name): value for name, value in self.coefficients().items()},
                "moves": self.moves,
                "waiting": self.coordinator.waiting,
                "residual_evaluations": self.evaluations,
            }
        )

    def _round(self, tick: Callable[[], Any]) -> None:
        schedule = self.schedule
        if self.step:
            self._resample()
        if schedule.weights == "balanced" and self.step < schedule.steps:
            self._balance()
        # A unit normal prior on the weights, against noise as large as the readings' misfit. It
        # keeps the network smooth far from noisy readings, and fades when they are exact.
        misfit = self.weights["data"] * self.history[-1].get("data", 0.0)
        self._decay, self._current = min(misfit / max(self._readings, 1), _MOST_DECAY), None
        end = min((self.step // schedule.interval + 1) * schedule.interval, self.end)
        polishing, self._gain, self._stuck = self.step >= schedule.steps, 0.0, False
        self._causal_weights = None
        while self.step < end and not (self._stuck or self.outcome):
            self._advance()
            self._collect()
            tick()
        self.step = self.step if self.outcome else end
        self.optimiser.pause()
        self._record()
        self.idle = self.idle + 1 if polishing and self._gain < schedule.tolerance else 0
        if self.idle >= 2 and not self.outcome:
            self.outcome = "converged"

    def run(self, between: Callable[[], Any], tick: Callable[[], Any], rounds: int = -1) -> None:
        """Train to the end, or for so many ``rounds``. ``between`` is called after each."""
        try:
            if not self.history:
                self._record()
        except Diverged:
            raise ValueError(
                "the loss is not finite before the first step; check the equation for divisions "
                "by zero, and for roots or logarithms of negative numbers"
            ) from None
        good = self.parameters.clone(), self.step, self.history[-1]["loss"]
        try:
            while rounds and not self.ended:
                rounds -= 1
                self._round(tick)
                if self.history[-1]["loss"] <= 10 * good[2] or self.step > self.schedule.steps:
                    good = self.parameters.clone(), self.step, self.history[-1]["loss"]
                between()
        except Diverged as error:
            self.parameters.copy_(good[0])
            self.history = [row for row in self.history if row["step"] <= good[1]]
            self.outcome = f"diverged at step {self.step}"
            self.warning = (
                f"the loss diverged to {error} at step {self.step}, so training stopped and the "
                f"weights of step {good[1]} were kept; lower learning_rate, or check the equation"
            )
        finally:
            self.coordinator.cancel()
