"""A kernel's parameters as a flat list, for optimisers."""

import dataclasses
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

from gpdask.kernels.base import Kernel, Leaf


class Parameter(NamedTuple):
    """One number in a kernel, such as the second length of its second exponential term."""

    owner: str
    field: str
    #: Its place when the field holds one number per axis.
    position: int | None
    value: float
    #: None for the noise, which a fit treats as one more parameter.
    leaf: Leaf | None

    @property
    def name(self) -> str:
        """For example ``"exponential2.length[1]"``."""
        index = "" if self.position is None else f"[{self.position}]"
        return f"{self.owner}.{self.field}{index}" if self.leaf else self.owner

    @property
    def signed(self) -> bool:
        """Whether it may be negative, like an angle. The others are fitted by their logarithms."""
        return self.leaf is not None and self.field in self.leaf._signed

    def answers_to(self, name: str) -> bool:
        """Whether ``name`` is the full name, or the part of it for the term or the field."""
        short = self.name.partition(".")[2]
        if self.leaf is None:
            return name == self.owner
        return name in (self.name, f"{self.owner}.{self.field}", self.owner, self.field, short)


def parameters(kernel: Kernel) -> list[Parameter]:
    """The parameters, in the order of the kernel's derivatives."""
    listed = []
    seen: Counter[str] = Counter()
    for leaf in kernel.leaves():
        family = type(leaf).__name__.lower()
        seen[family] += 1
        owner = family if seen[family] == 1 else f"{family}{seen[family]}"
        for field in leaf._fitted():
            value = getattr(leaf, field)
            items = enumerate(value) if isinstance(value, tuple) else [(None, value)]
            listed += [Parameter(owner, field, at, item, leaf) for at, item in items]
    return listed


def with_values(kernel: Kernel, values: Iterable[float]) -> Kernel:
    """The kernel with new values, given in the order of `parameters`."""
    remaining = iter(values)

    def rebuild(leaf: Leaf) -> Leaf:
        changes: dict[str, Any] = {}
        for field in leaf._fitted():
            old = getattr(leaf, field)
            new = tuple(map(float, islice(remaining, len(old) if isinstance(old, tuple) else 1)))
            changes[field] = new if isinstance(old, tuple) else new[0]
        return dataclasses.replace(leaf, **changes)

    return kernel.map(rebuild)
