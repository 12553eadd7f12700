"""A fully connected tanh network that carries its derivatives forward with its value.

Nested reverse-mode differentiation walks the network once for each second derivative, and once
more over all of that to train. Here a *jet* of channels goes through each layer in one product:
the value, the first derivatives, and the sums of second derivatives that the equation uses. With
``t = tanh z`` and ``s = 1 - t²``::

    h = t,    hᵢ = s zᵢ,    h_c = s (z_c - 2 t q_c),    q_c = Σ zᵢ zⱼ over the pairs of c
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpdask.backend import jets
from gpdask.pinn.surrogate import layers

Pairs = tuple[tuple[int, int], ...]


class Channels(NamedTuple):
    """The rows of a jet after its value: first derivatives, then sums of second derivatives."""

    first: tuple[int, ...] = ()
    second: tuple[Pairs, ...] = ()

    def jet(self, derivative: Callable[[tuple[int, ...]], np.ndarray]) -> np.ndarray:
        """The jet of a function, from its derivatives along any axes."""
        seconds = [sum(derivative(pair) for pair in pairs) for pairs in self.second]
        return np.array([derivative(()), *(derivative((axis,)) for axis in self.first), *seconds])

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        """The jet of the product of two (channels, n) jets."""
        rows = [a[0] * b[0], *(a[0] * b[1:] + a[1:] * b[0])]
        for c, i, j in _pairs(self).tolist():
            rows[c] = rows[c] + a[i] * b[j] + a[j] * b[i]
        return torch.stack(rows)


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
    """The (n, outputs) values alone, which autograd can differentiate to any order."""
    *hidden, last = layers(weights, sizes)
    for matrix, bias in hidden:
        inputs = torch.tanh(inputs @ matrix + bias)
    return inputs @ last[0] + last[1]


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


class ForwardPass:
    """One forward pass of a jet, kept for back-propagation. ``out`` is (channels, n, outputs)."""

    def __init__(self, weights: Tensor, sizes: Sequence[int], jet: Tensor, channels: Channels):
        count, n, _ = jet.shape
        self._stack, self._pairs = layers(weights, sizes), _pairs(channels)
        self._inputs = [jet.flatten(0, 1)]
        for matrix, bias in self._stack[:-1]:
            z = self._inputs[-1].mm(matrix)
            z[:n].add_(bias).tanh_()
            _apply(activate, jets.activate, count, self._pairs, z)
            self._inputs.append(z)
        self.out = self._inputs[-1].mm(self._stack[-1][0]).view(count, n, -1)
        self.out[0].add_(self._stack[-1][1])

    def _back(self, given: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Back-propagate: yield each layer's inputs and the gradient by its outputs, last first."""
        grad = given.reshape(-1, given.shape[2])
        for level in reversed(range(len(self._stack))):
            yield self._inputs[level], grad
            if level:
                grad = grad.mm(self._stack[level][0].T.contiguous())
                _apply(
                    pull_back, jets.pull_back, len(given), self._pairs, grad, self._inputs[level]
                )

    def gradient(self, given: Tensor) -> Tensor:
        """The gradient of ``Σ given · out`` by the weights."""
        shares = []
        for inputs, grad in self._back(given):
            shares += [grad[: given.shape[1]].sum(0), inputs.T.mm(grad).view(-1)]
        return torch.cat(shares[::-1])

    def jacobian(self, given: Tensor, chosen: np.ndarray) -> Tensor:
        """The (n, chosen) Jacobian: each point's part of `gradient`, for a mask of weights."""
        (count, n, _), end, shares = given.shape, len(chosen), []
        for inputs, grad in self._back(given):
            shape = inputs.shape[1] + 1, grad.shape[1]  # the bias is a last row
            layer_mask, end = (
                chosen[end - math.prod(shape) : end].reshape(shape),
                end - math.prod(shape),
            )
            rows, columns = np.nonzero(layer_mask[:-1])
            sides = zip(inputs.view(count, n, -1).mT, grad.view(count, n, -1).mT)
            shares.append(grad[:n].T[layer_mask[-1]])
            shares.append(sum(a.contiguous()[rows] * b.contiguous()[columns] for a, b in sides))
        return torch.cat(shares[::-1]).T


class Propagate(torch.autograd.Function):
    """The jet of the outputs, differentiable by the weights."""

    @staticmethod
    def forward(context: Any, *arguments: Any) -> Tensor:
        context.state = ForwardPass(*arguments)
        # The result holds the context, so keeping it there too would make a cycle.
        return vars(context.state).pop("out")

    @staticmethod
    def backward(context: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        return context.state.gradient(given), None, None, None


def _apply(general: Any, fused: Any, count: int, pairs: np.ndarray, *tensors: Tensor) -> None:
    if tensors[0].is_cpu:
        fused(*(tensor.numpy().reshape(count, -1) for tensor in tensors), pairs)
    else:
        general(*(tensor.view(count, -1) for tensor in tensors), pairs)
