"""The coefficients of an equation and its conditions as tensors. Unknown ones are parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpdask.pinn import network
from gpdask.pinn.conditions import PointConstraint, evaluate
from gpdask.pinn.domain import Domain
from gpdask.pinn.equations import Equation, Unknown, is_list
from gpdask.pinn.features import Features
from gpdask.pinn.surrogate import Surrogate, count_weights

#: Unknown coefficients may have far to go, so they move this much faster than a weight.
_STEP_SCALE = 5.0
#: The hidden layers of an unknown field.
_LAYERS = (16, 16)

#: A name, and the component or the condition if there are several.
Key = tuple[str, int | None]


@dataclass
class LearnedCoefficient:
    """The parametrisation of an unknown: ``start + size · step``, or a multiple of ``start``.

    The multiple keeps a ``positive`` one above zero. For an unknown field, ``step`` is the output
    of a small network.
    """

    start: float
    size: float
    positive: bool
    #: The axes along which it varies, and the sizes of its network.
    columns: Sequence[int] = ()
    sizes: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        """The number of its parameters."""
        return count_weights(self.sizes) if self.sizes else 1

    def value(self, parameters: Tensor, x: Tensor | None = None) -> Tensor:
        """Evaluate the unknown from its ``parameters``; a field at the points ``x`` in [-1, 1]."""
        if self.sizes and x is not None:
            step = network.plain(parameters, self.sizes, x[:, self.columns])[:, 0]
            return self.start * step.exp() if self.positive else self.start + self.size * step
        step = _STEP_SCALE * parameters[0]
        if self.positive:
            # Exponential upwards, but linear near zero: early training often drives a
            # coefficient there, and its logarithm would have no gradient left to come back by.
            return self.start * (step + math.asinh(1)).sinh().abs()
        return self.start + self.size * step


class Coefficients:
    """The known and unknown coefficients of an equation and its conditions.

    In the methods, ``raw`` is the tail of the parameter vector, after the network's weights.
    """

    def __init__(
        self, equation: Equation, domain: Domain, guess: float, tensor: Callable[[Any], Tensor]
    ) -> None:
        self._equation, self._domain, self._tensor = equation, domain, tensor
        self.unknowns: dict[Key, LearnedCoefficient] = {
            (name, at): self._learned(part, guess, equation._is_positive(name, part))
            for name, value in equation.coefficients.items()
            for at, part in (enumerate(value) if is_list(value) else [(None, value)])
            if isinstance(part, Unknown)
        }

    def _learned(self, unknown: Unknown, guess: float, positive: bool) -> LearnedCoefficient:
        start, names = unknown.start, unknown.varies
        if start is None:
            start = 0.0 if names and not positive else guess
        if not names:
            return LearnedCoefficient(start, start or 1, positive)
        names = self._domain.space if names is True else [names] if np.isscalar(names) else names
        columns = [self._domain.index(name) for name in names]
        return LearnedCoefficient(start, start or 1, positive, columns, (len(columns), *_LAYERS, 1))

    def add_conditions(
        self, constraints: Sequence[PointConstraint], centre: np.ndarray, spread: np.ndarray
    ) -> None:
        """Add the conditions' unknowns, with starts and step sizes on the field's scale."""
        length, log = float(self._domain.units[self._domain.space or 0].max()), self._equation.log
        for constraint in constraints:
            if isinstance(given := constraint.values, Unknown):
                level, size = float(centre[constraint.field]), float(spread[constraint.field])
                if log:
                    level, size = math.exp(level), size * math.exp(level)
                slope = constraint.normals is not None and constraint.transfer is None
                positive = log and not slope if given.positive is None else given.positive
                level, size = (0.0, size / length) if slope else (level, size)
                level = max(abs(level), size * 1e-3) if positive else level
                start = level if given.start is None else given.start
                self.unknowns["boundary", constraint.number] = LearnedCoefficient(
                    start, size, positive
                )
            if isinstance(rate := constraint.transfer, Unknown):
                positive = rate.positive is not False
                self.unknowns["transfer", constraint.number] = self._learned(
                    rate, 1 / length, positive
                )
        for (name, at), unknown in self.unknowns.items():
            if unknown.positive and unknown.start <= 0:
                raise ValueError(
                    f"{name}[{at}] is positive, so it cannot start from {unknown.start}"
                )

    def initial(self, random: np.random.Generator) -> np.ndarray:
        """The initial ``raw``, at which every unknown has its starting value."""
        parts = [np.empty(0)]
        for unknown in self.unknowns.values():
            parts.append(
                network.initial_weights(unknown.sizes, random) if unknown.sizes else np.zeros(1)
            )
            parts[-1][-1 - _LAYERS[-1] :] = 0
        return np.concatenate(parts)

    def split(self, raw: Tensor) -> dict[Key, Tensor]:
        """Split ``raw`` into the parameters of each unknown."""
        counts = [unknown.count for unknown in self.unknowns.values()]
        return dict(zip(self.unknowns, raw.double().split(counts))) if counts else {}

    def learned(self, raw: Tensor, x: Tensor | None = None) -> dict[Key, Tensor]:
        """Evaluate the unknowns. Unknown fields are left out unless the points ``x`` are given."""
        return {
            key: self.unknowns[key].value(parameters, x)
            for key, parameters in self.split(raw).items()
            if x is not None or not self.unknowns[key].sizes
        }

    def known(self, points: np.ndarray) -> dict[str, Tensor]:
        """Evaluate the coefficients that are functions of position."""
        return {
            name: self._tensor(evaluate(value, points, name, vector=True))
            for name, value in self._equation.coefficients.items()
            if callable(value)
        }

    def keywords(self, learned: dict[Key, Tensor], known: dict[str, Tensor]) -> dict[str, Tensor]:
        """Assemble every coefficient by name, as the keywords of the equation's residual."""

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
        """The unknown fields as NumPy networks, by name."""
        surrogates = {}
        for key, weights in self.split(raw).items():
            if (unknown := self.unknowns[key]).sizes:
                level = (
                    (math.log(unknown.start), 1.0)
                    if unknown.positive
                    else (unknown.start, unknown.size)
                )
                features = Features.bare(len(self._domain.axes), unknown.columns)
                surrogates[key[0]] = Surrogate(
                    self._domain,
                    unknown.sizes,
                    weights.cpu().numpy().copy(),
                    *level,
                    unknown.positive,
                    features,
                )
        return surrogates
