"""A kernel's parameters as a flat list, for optimisers."""

import dataclasses
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gpdask.kernels.base import Kernel, Leaf

ANGLES = ("azimuth", "dip", "roll")


class Parameter(NamedTuple):
    """One number in a kernel, such as the second length of its second exponential term."""

    owner: str
    field: str
    #: Its place when the field holds one number per axis.
    position: int | None
    value: float
    leaf: Leaf | None

    @property
    def name(self) -> str:
        """For example ``"exponential2.length[1]"``."""
        index = "" if self.position is None else f"[{self.position}]"
        return f"{self.owner}.{self.field}{index}" if self.leaf else self.owner

    def answers_to(self, name: str) -> bool:
        """Whether ``name`` is the full name, or the part of it for the term or the field."""
        short = self.name.partition(".")[2]
        if self.leaf is None:
            return name == self.owner
        return name in (self.name, f"{self.owner}.{self.field}", self.owner, self.field, short)


def parameters(kernel: Kernel) -> list[Parameter]:
    """The parameters, in the order of the kernel's gradient."""
    found = []
    seen: Counter[str] = Counter()
    for leaf in kernel.leaves():
        family = type(leaf).__name__.lower()
        seen[family] += 1
        owner = family if seen[family] == 1 else f"{family}{seen[family]}"
        for field in leaf._fitted():
            value = getattr(leaf, field)
            items = enumerate(value) if isinstance(value, tuple) else [(None, value)]
            found += [Parameter(owner, field, at, item, leaf) for at, item in items]
    return found


def with_values(kernel: Kernel, values: Iterable[float]) -> Kernel:
    """The kernel with new values, given in the order of `parameters`."""
    remaining = iter(values)

    def rebuild(leaf: Leaf) -> Leaf:
        changes: dict[str, Any] = {}
        for field in leaf._fitted():
            new = tuple(float(next(remaining)) for _ in range(np.size(getattr(leaf, field))))
            changes[field] = new if len(new) > 1 else new[0]
        return dataclasses.replace(leaf, **changes)

    return kernel.map(rebuild)
