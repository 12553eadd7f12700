"""The keywords of `PINN` that steer training, checked."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from gpdask.frame.values import as_floats
from gpdask.inputs.columns import check_count

WEIGHTS = {"data": 1.0, "equation": 0.1, "boundary": 1.0, "initial": 1.0}

#: The most steps after those of Adam, by default.
_POLISH = 2500
#: The defaults of the keywords that checkpoints of version 1 did not have.
_SINCE = {"fourier": (), "causal": False, "target_loss": 0, "members": 1}

_CHOICES = {
    "sampler": ("kriging", "rad", "uniform"),
    "device": ("auto", "cpu", "cuda"),
    "precision": ("single", "double"),
}


@dataclass(frozen=True)
class Schedule:
    """The keywords of `PINN` that steer training, validated. `PINN` describes each."""

    layers: Any
    weights: Any
    collocation: int
    sampler: str
    interval: int
    synchronous: bool
    steps: int
    lbfgs_steps: int | None
    learning_rate: float
    tolerance: float
    device: str
    precision: str
    bfgs_steps: int | None
    fourier: Any
    causal: Any
    target_loss: float
    members: int

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {getattr(self, name)!r}")
        for name, least in (("collocation", 20), ("interval", 1), ("steps", 0), ("members", 1)):
            check_count(getattr(self, name), name, least)
        given = [name for name in ("bfgs_steps", "lbfgs_steps") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError("give bfgs_steps or lbfgs_steps, not both: each names an optimiser")
        for name in given:
            check_count(getattr(self, name), name, 0)
        scales = as_floats(() if self.fourier is None else self.fourier, "fourier").ravel()
        if isinstance(self.fourier, bool) or not ((scales > 0) & (scales < math.inf)).all():
            raise ValueError(
                "fourier takes the typical number of waves across the domain, or a list of such; "
                f"got {self.fourier!r}"
            )
        object.__setattr__(self, "fourier", tuple(scales.tolist()))
        for name in ("causal", "target_loss"):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real | np.bool_) and 0 <= float(value) < math.inf):
                raise ValueError(f"{name} must be a number of 0 or more, not {value!r}")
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
        """The most steps of both optimisers together."""
        given = self.bfgs_steps if self.lbfgs_steps is None else self.lbfgs_steps
        return self.steps + (_POLISH if given is None else given)

    def text(self, version: int) -> str:
        """The settings as text, for the identity of a checkpoint of this ``version``.

        The device is left out, so that any device may resume the fit.
        """
        values = {field.name: getattr(self, field.name) for field in fields(self)} | {
            "device": "auto"
        }
        if version == 1:
            values["lbfgs_steps"] = self.total - self.steps
            later = {"bfgs_steps": values["bfgs_steps"], **_SINCE}
            values = {k: v for k, v in values.items() if k not in later or v != later[k]}
        return f"Schedule({', '.join(f'{name}={value!r}' for name, value in values.items())})"


def history_column(unknown: str) -> str:
    """The history's column for an unknown: its name, with a prefix if that is taken."""
    taken = ("step", "optimizer", "loss", *WEIGHTS, "moves", "waiting", "residual_evaluations")
    return f"learned_{unknown}" if unknown in taken else unknown
