"""The coefficients of an equation and its conditions as tensors. Unknown ones are parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpdask.pinn import network
from gpdask.pinn.conditions import Edge, evaluate
from gpdask.pinn.domain import Domain
from gpdask.pinn.equations import Equation, Unknown, is_list
from gpdask.pinn.features import Features
from gpdask.pinn.surrogate import Surrogate, count_weights

#: Unknown coefficients may have far to go, so they move this much faster than a weight.
_PACE = 5.0
#: The hidden layers of an unknown field.
_LAYERS = (16, 16)

#: A name, and the component or the condition if there are several.
Key = tuple[str, int | None]


@dataclass
class Learned:
    """An unknown: ``start + size · step``, or for a positive one a multiple of ``start``."""

    start: float
    size: float
    positive: bool
    #: The axes along which it varies, and the sizes of its network.
    columns: Sequence[int] = ()
    sizes: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        """Its parameters."""
        return count_weights(self.sizes) if self.sizes else 1

    def value(self, own: Tensor, x: Tensor | None = None) -> Tensor:
        """From its parameters, at the points ``x`` in [-1, 1]."""
        if self.sizes and x is not None:
            step = network.plain(own, self.sizes, x[:, self.columns])[:, 0]
            return self.start * step.exp() if self.positive else self.start + self.size * step
        step = _PACE * own[0]
        if self.positive:
            # Exponential upwards, but linear near zero: early training often drives a
            # coefficient there, and its logarithm would have no gradient left to come back by.
            return self.start * (step + math.asinh(1)).sinh().abs()
        return self.start + self.size * step


class Coefficients:
    """``raw`` is the part of the parameters that follows the network's weights."""

    def __init__(
        self, equation: Equation, domain: Domain, guess: float, tensor: Callable[[Any], Tensor]
    ) -> None:
        self._equation, self._domain, self._tensor = equation, domain, tensor
        self.unknowns: dict[Key, Learned] = {
            (name, at): self._learned(part, guess, equation._is_positive(name, part))
            for name, value in equation.coefficients.items()
            for at, part in (enumerate(value) if is_list(value) else [(None, value)])
            if isinstance(part, Unknown)
        }

    def _learned(self, unknown: Unknown, guess: float, positive: bool) -> Learned:
        start, names = unknown.start, unknown.varies
        if start is None:
            start = 0.0 if names and not positive else guess
        if not names:
            return Learned(start, start or 1, positive)
        names = self._domain.space if names is True else [names] if np.isscalar(names) else names
        columns = [self._domain.index(name) for name in names]
        return Learned(start, start or 1, positive, columns, (len(columns), *_LAYERS, 1))

    def add_conditions(self, edges: Sequence[Edge], centre: np.ndarray, spread: np.ndarray) -> None:
        """Their unknowns start at, and move by, what suits the field."""
        length, log = float(self._domain.units[self._domain.space or 0].max()), self._equation.log
        for edge in edges:
            if isinstance(given := edge.values, Unknown):
                level, size = float(centre[edge.field]), float(spread[edge.field])
                if log:
                    level, size = math.exp(level), size * math.exp(level)
                slope = edge.normals is not None and edge.transfer is None
                positive = log and not slope if given.positive is None else given.positive
                level, size = (0.0, size / length) if slope else (level, size)
                level = max(abs(level), size * 1e-3) if positive else level
                start = level if given.start is None else given.start
                self.unknowns["boundary", edge.number] = Learned(start, size, positive)
            if isinstance(rate := edge.transfer, Unknown):
                positive = rate.positive is not False
                self.unknowns["transfer", edge.number] = self._learned(rate, 1 / length, positive)
        for (name, at), own in self.unknowns.items():
            if own.positive and own.start <= 0:
                raise ValueError(f"{name}[{at}] is positive, so it cannot start from {own.start}")

    def first(self, random: np.random.Generator) -> np.ndarray:
        """The ``raw`` at which every unknown has its start."""
        parts = [np.empty(0)]
        for own in self.unknowns.values():
            parts.append(network.initial_weights(own.sizes, random) if own.sizes else np.zeros(1))
            parts[-1][-1 - _LAYERS[-1] :] = 0
        return np.concatenate(parts)

    def split(self, raw: Tensor) -> dict[Key, Tensor]:
        """The parameters of each unknown."""
        counts = [own.count for own in self.unknowns.values()]
        return dict(zip(self.unknowns, raw.double().split(counts))) if counts else {}

    def learned(self, raw: Tensor, x: Tensor | None = None) -> dict[Key, Tensor]:
        """The unknowns' values. The fields among them need the points."""
        return {
            key: self.unknowns[key].value(own, x)
            for key, own in self.split(raw).items()
            if x is not None or not self.unknowns[key].sizes
        }

    def known(self, points: np.ndarray) -> dict[str, Tensor]:
        """Those that are functions of place."""
        return {
            name: self._tensor(evaluate(value, points, name, vector=True))
            for name, value in self._equation.coefficients.items()
            if callable(value)
        }

    def keywords(self, learned: dict[Key, Tensor], known: dict[str, Tensor]) -> dict[str, Tensor]:
        """All of the equation's, by name."""

        def one(name: str, at: int | None, value: Any) -> Tensor:
            return learned[name, at] if isinstance(value, Unknown) else self._tensor(value)

        return known | {
            name: torch.stack([one(name, at, part) for at, part in enumerate(value)])
            if is_list(value)
            else one(name, None, value)
            for name, value in self._equation.coefficients.items()
            if name not in known
        }

    def surrogates(self, raw: Tensor) -> dict[str, Surrogate]:
        """The unknown fields."""
        found = {}
        for key, weights in self.split(raw).items():
            if (own := self.unknowns[key]).sizes:
                level = (math.log(own.start), 1.0) if own.positive else (own.start, own.size)
                sees = Features.bare(len(self._domain.axes), own.columns)
                found[key[0]] = Surrogate(
                    self._domain,
                    own.sizes,
                    weights.cpu().numpy().copy(),
                    *level,
                    own.positive,
                    sees,
                )
        return found
