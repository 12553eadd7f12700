"""The field and its derivatives, as an equation sees them."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from gpdask.pinn.domain import Domain
from gpdask.pinn.network import Channels, Pairs


class Field:
    """``u`` at n points, in the user's units.

    Derivatives in ``channels`` are read from the jet. Any other is noted in `asked` and comes
    from ``fallback``, which takes the axes to differentiate along. ``diffuse`` serves `diffusion`.
    """

    def __init__(
        self,
        domain: Domain,
        jet: Tensor,
        channels: Channels,
        fallback: Callable[[tuple[int, ...]], Tensor],
        diffuse: Callable[["Field", Tensor], Tensor],
    ) -> None:
        self._diffuse = diffuse
        self._domain, self._channels, self._fallback = domain, channels, fallback
        self._rows = jet.unbind()
        self.value = self._rows[0]
        self.has_time = domain.time is not None
        self.asked: set[int | Pairs] = set()

    def _second(self, pairs: Pairs) -> Tensor:
        self.asked |= {pairs, *(axis for pair in pairs for axis in pair)}
        first, second = self._channels
        if pairs in second:
            return self._rows[1 + len(first) + second.index(pairs)]
        return torch.stack([self._fallback(pair) for pair in pairs]).sum(0)

    def d(self, *axes: str | int) -> Tensor:
        """The derivative along each of ``axes`` in turn."""
        columns = tuple(sorted(map(self._domain.index, axes)))
        if len(columns) == 2:
            return self._second(((columns[0], columns[1]),))
        if len(columns) == 1:
            self.asked.add(columns[0])
            if columns[0] in self._channels.first:
                return self._rows[1 + self._channels.first.index(columns[0])]
        return self._fallback(columns) if columns else self.value

    @property
    def gradient(self) -> Tensor:
        """The (n, axes) first derivatives in space."""
        return torch.stack([self.d(axis) for axis in self._domain.space], 1)

    @property
    def laplacian(self) -> Tensor:
        """The sum of the second derivatives in space."""
        return self._second(tuple((axis, axis) for axis in self._domain.space))

    def diffusion(self, conductivity: Tensor | float) -> Tensor:
        """``∇·(κ∇u)``."""
        if not isinstance(conductivity, Tensor) or not conductivity.ndim:
            return conductivity * self.laplacian
        if conductivity.shape != self.value.shape:
            raise ValueError(
                f"a conductivity is one number for each point, not {tuple(conductivity.shape)}"
            )
        return self._diffuse(self, conductivity)


def required_channels(fields: Iterable[Field]) -> Channels:
    """The channels that carry every derivative which the equation asked of these fields."""
    asked = {derivative for field in fields for derivative in field.asked}
    return Channels(
        tuple(sorted(derivative for derivative in asked if isinstance(derivative, int))),
        tuple(sorted(derivative for derivative in asked if not isinstance(derivative, int))),
    )
