"""The inputs of a network: a point's coordinates, and Fourier features of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

#: The random waves for each scale of ``fourier``. Each gives a cosine and a sine.
_WAVES = 12


class Features(NamedTuple):
    """Some of the coordinates ``x`` in [-1, 1], and then ``cos(ω · x + φ)`` for each wave."""

    #: The axes whose coordinates are passed as they are.
    straight: list[int]
    #: (waves, d + 1): ``ω``, and then ``φ``.
    waves: np.ndarray

    @classmethod
    def bare(cls, count: int, columns: Sequence[int] | None = None) -> "Features":
        """The given ``columns`` of ``count`` coordinates, or all of them, with no waves."""
        return cls(list(range(count) if columns is None else columns), np.empty((0, count + 1)))

    @classmethod
    def of(
        cls, count: int, periodic: list[int], fourier: Sequence[float], random: np.random.Generator
    ) -> "Features":
        """Draw the Fourier features. A ``periodic`` axis enters through whole waves alone.

        ``fourier`` holds typical numbers of waves across the box.
        """
        parts = [scale * random.normal(size=(_WAVES, count)) for scale in fourier]
        cycles = np.vstack([np.eye(count)[periodic], *parts])
        cycles[:, periodic] = np.round(cycles[:, periodic])
        phases = np.repeat([0, -np.pi / 2], len(cycles))
        waves = np.c_[np.pi * np.tile(cycles, (2, 1)), phases]
        return cls([axis for axis in range(count) if axis not in periodic], waves)

    @property
    def width(self) -> int:
        """The number of the network's inputs."""
        return len(self.straight) + len(self.waves)

    def derivative(self, x: np.ndarray, axes: Sequence[int] = ()) -> np.ndarray:
        """The (n, width) features, differentiated along each of ``axes`` in turn."""
        lines = x[:, self.straight]
        if axes:
            lines = 0 * lines + np.equal(self.straight, axes[0]) * (len(axes) == 1)
        angles = x @ self.waves[:, :-1].T + (self.waves[:, -1] + len(axes) * np.pi / 2)
        return np.c_[lines, np.cos(angles) * self.waves[:, list(axes)].prod(axis=1)]

    def traced(self, x: Any) -> Any:
        """Compute the features of a tensor in PyTorch, so that autograd can follow them."""
        import torch

        waves = x.new_tensor(self.waves)
        return torch.cat([x[:, self.straight], (x @ waves[:, :-1].T + waves[:, -1]).cos()], 1)
