"""A fully connected tanh network that carries its derivatives forward with its value.

Nested reverse-mode differentiation walks the network once for each second derivative, and once
more over all of that to train. Here a *jet* of channels goes through each layer in one product:
the value, the first derivatives, and the sums of second derivatives that the equation uses. With
``t = tanh z`` and ``s = 1 - t²``::

    h = t,    hᵢ = s zᵢ,    h_c = s (z_c - 2 t q_c),    q_c = Σ zᵢ zⱼ over the pairs of c
"""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpdask.backend import jets
from gpdask.pinn.surrogate import layers

Pairs = tuple[tuple[int, int], ...]


class Channels(NamedTuple):
    """What follows the value in a jet: derivatives along axes, then sums of second derivatives."""

    first: tuple[int, ...] = ()
    second: tuple[Pairs, ...] = ()

    def seed(self, inputs: Tensor, steps: np.ndarray) -> Tensor:
        """The jet of the inputs, which change by ``steps`` for a unit along each axis."""
        jet = inputs.new_zeros((1 + len(self.first) + len(self.second), *inputs.shape))
        jet[0] = inputs
        for channel, axis in enumerate(self.first, 1):
            jet[channel, :, axis] = float(steps[axis])
        return jet


@cache
def _pairs(channels: Channels) -> np.ndarray:
    """A row ``(c, i, j)`` of channel numbers for each product in a ``q_c``."""
    place = {axis: channel for channel, axis in enumerate(channels.first, 1)}
    rows = [
        (channel, place[i], place[j])
        for channel, pairs in enumerate(channels.second, 1 + len(place))
        for i, j in pairs
    ]
    return np.array(rows, dtype=np.int64).reshape(-1, 3)


def initial_weights(sizes: Sequence[int], random: np.random.Generator) -> np.ndarray:
    """Glorot-normal matrices and zero biases, as one vector."""
    parts = []
    for rows, columns in itertools.pairwise(sizes):
        parts += [random.normal(0, np.sqrt(2 / (rows + columns)), rows * columns)]
        parts += [np.zeros(columns)]
    return np.concatenate(parts)


def plain(weights: Tensor, sizes: Sequence[int], inputs: Tensor) -> Tensor:
    """The value alone, which autograd can differentiate to any order."""
    *hidden, last = layers(weights, sizes)
    for matrix, bias in hidden:
        inputs = torch.tanh(inputs @ matrix + bias)
    return (inputs @ last[0] + last[1])[:, 0]


def activate(z: Tensor, pairs: np.ndarray) -> None:
    """Turn the (channels, elements) ``z``, whose first row already holds ``t``, into ``h``."""
    for c, i, j in pairs.tolist():
        z[c].addcmul_(z[0] * z[i], z[j], value=-2)
    z[1:] *= 1 - z[0] ** 2


def pull_back(grad: Tensor, h: Tensor, pairs: np.ndarray) -> None:
    """Turn the gradient by ``h`` into the gradient by ``z``."""
    t, given = h[0], grad.clone()
    grad *= 1 - t**2
    grad[0].addcmul_(t, (given[1:] * h[1:]).sum(0), value=-2)
    for c, i, j in pairs.tolist():
        for target, a, b in ((0, h[i], h[j]), (i, t, h[j]), (j, t, h[i])):
            grad[target].addcmul_(given[c] * a, b, value=-2)


class Propagate(torch.autograd.Function):
    """The (channels, n) jet of the output, differentiable by the weights."""

    @staticmethod
    def forward(
        context: Any, weights: Tensor, sizes: Sequence[int], jet: Tensor, channels: Channels
    ) -> Tensor:
        count, n, _ = jet.shape
        stack, pairs, inputs = layers(weights, sizes), _pairs(channels), [jet.flatten(0, 1)]
        for matrix, bias in stack[:-1]:
            z = inputs[-1].mm(matrix)
            z[:n].add_(bias).tanh_()
            _apply(activate, jets.activate, count, pairs, z)
            inputs.append(z)
        out = inputs[-1].mm(stack[-1][0]).view(count, n)
        out[0].add_(stack[-1][1])
        context.state = stack, pairs, inputs
        return out

    @staticmethod
    def backward(context: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        (stack, pairs, inputs), (count, n) = context.state, given.shape
        grad, shares = given.reshape(-1, 1), []
        for level in reversed(range(len(stack))):
            shares += [grad[:n].sum(0), inputs[level].T.mm(grad).view(-1)]
            if level:
                grad = grad.mm(stack[level][0].T.contiguous())
                _apply(pull_back, jets.pull_back, count, pairs, grad, inputs[level])
        return torch.cat(shares[::-1]), None, None, None


def _apply(general: Any, fused: Any, count: int, pairs: np.ndarray, *tensors: Tensor) -> None:
    if tensors[0].is_cpu:
        fused(*(tensor.numpy().reshape(count, -1) for tensor in tensors), pairs)
    else:
        general(*(tensor.view(count, -1) for tensor in tensors), pairs)
