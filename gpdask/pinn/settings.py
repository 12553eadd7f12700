"""The keywords of `PINN` that steer training, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpdask.inputs.columns import check_count

WEIGHTS = {"data": 1.0, "equation": 0.1, "boundary": 1.0, "initial": 1.0}

_CHOICES = {
    "sampler": ("kriging", "rad", "uniform"),
    "device": ("auto", "cpu", "cuda"),
    "precision": ("single", "double"),
}


@dataclass(frozen=True)
class Schedule:
    """See `PINN`."""

    layers: Any
    weights: Any
    collocation: int
    sampler: str
    interval: int
    synchronous: bool
    steps: int
    lbfgs_steps: int
    learning_rate: float
    tolerance: float
    device: str
    precision: str

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {getattr(self, name)!r}")
        for name, least in (("collocation", 20), ("interval", 1), ("steps", 0), ("lbfgs_steps", 0)):
            check_count(getattr(self, name), name, least)
        if not isinstance(self.layers, list | tuple) or not self.layers:
            raise ValueError(f"layers must list the widths, such as (32, 32), not {self.layers!r}")
        widths = tuple(check_count(width, "the width of a layer") for width in self.layers)
        object.__setattr__(self, "layers", widths)
        if not (0 < self.learning_rate < math.inf and self.tolerance >= 0 and self.total):
            raise ValueError(
                "learning_rate must be positive, tolerance not negative, and the steps not all 0"
            )
        fixed = isinstance(self.weights, Mapping) and all(
            name in WEIGHTS and 0 <= weight < math.inf for name, weight in self.weights.items()
        )
        if not fixed and self.weights not in (None, "balanced"):
            raise ValueError(
                f'weights must be "balanced", or numbers of 0 or more for some of {list(WEIGHTS)}; '
                f"got {self.weights!r}"
            )

    @property
    def total(self) -> int:
        """The steps of both optimisers."""
        return self.steps + self.lbfgs_steps
