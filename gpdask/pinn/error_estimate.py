"""An a posteriori estimate of a trained network's error, at points that it never saw.

A small residual is no proof: an unstable equation may be all but obeyed by a wholly wrong field. So
the misfits ``r`` at fresh points are linearised in the weights, and the Gauss-Newton step ``δ``
that minimises ``|r + Jδ|²`` is found. What it would do to the field estimates the field's error.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpdask.pinn.conditions import PointConstraint
from gpdask.pinn.hard import series
from gpdask.pinn.loss import CollocationBatch, Loss
from gpdask.pinn.network import Channels, ForwardPass

#: The most weights that may move, and the most readings that hold the field.
_MOST = 2000
#: The step is damped by this share of the mean square misfit.
_DAMPING = 1e-2
#: The step of the differences for derivatives that no channel carries.
_STEP = 2e-3


class NetworkErrorEstimate(NamedTuple):
    """The terms of the loss at fresh points, and for each field the correction of ``u`` there."""

    terms: dict[str, float]
    #: (n, fields), in the units of ``u``.
    correction: np.ndarray
    #: The root mean square of that, as a share of the field's standard deviation.
    relative_error: np.ndarray


class _Jacobians:
    """Jacobians of the outputs and of the misfits, by a random subset of the weights."""

    def __init__(self, loss: Loss, parameters: Tensor) -> None:
        self._loss, self._given = loss, parameters[: loss.count]
        self._weights, self._raw = self._given.double(), parameters[loss.count :]
        self._chosen = np.random.default_rng(0).permutation(loss.count) < _MOST

    def of_output(self, x: np.ndarray, at: int) -> Tensor:
        loss = self._loss
        inputs = loss.tensor(loss.features.derivative(x))[None]
        forward = ForwardPass(self._weights, loss.sizes, inputs, Channels())
        given = torch.zeros_like(forward.out)
        given[0, :, at] = loss.tensor(series(loss.hard[at].distance, x)) if at in loss.hard else 1
        return forward.jacobian(given, self._chosen)

    def _of_derivative(self, x: np.ndarray, at: int, axes: tuple[int, ...]) -> Tensor:
        moves = _STEP * np.diag(self._loss.steps)[list(axes)]
        return sum(
            self.of_output(x + signs @ moves, at) * float(np.prod(signs / (2 * _STEP)))
            for signs in np.array(list(itertools.product((-1, 1), repeat=len(axes))))
        )

    def of_misfits(self, batch: CollocationBatch) -> Iterator[tuple[str, int, Tensor, Tensor]]:
        """Yield each row of misfits: its term, the term's size, its values and its Jacobian."""
        loss, higher = self._loss, []

        def through(rows: slice) -> ForwardPass:
            return ForwardPass(
                self._weights, loss.sizes, batch.jet[:, rows].double(), loss.channels
            )

        def fallback(at: int, axes: tuple[int, ...]) -> Tensor:
            leaf = loss.nested(self._given, batch, at, axes).detach().requires_grad_()
            higher.append((at, axes, leaf))
            return leaf

        jet = through(slice(None)).out.requires_grad_()
        for term, rows, misfits in loss.misfits(
            loss.lifted(jet, batch), self._raw, batch, fallback
        ):
            forward, leaves = through(rows), [jet, *(leaf for *_, leaf in higher)]
            for misfit in misfits:
                first, *rest = torch.autograd.grad(
                    misfit.sum(), leaves, None, True, allow_unused=True
                )
                block = forward.jacobian(
                    (0 * jet.detach() if first is None else first)[:, rows], self._chosen
                )
                for (at, axes, _), slope in zip(higher, rest):
                    if slope is not None:
                        block += slope[:, None] * self._of_derivative(batch.x[rows], at, axes)
                yield (
                    term,
                    misfits.numel(),
                    misfit.detach().nan_to_num(0, 0, 0),
                    block.nan_to_num_(0, 0, 0),
                )


def estimate_error(
    loss: Loss,
    parameters: Tensor,
    points: np.ndarray,
    constraints: Sequence[PointConstraint],
    weights: Mapping[str, float],
) -> NetworkErrorEstimate:
    """Estimate the error at fresh ``points`` and ``constraints``, under the terms' ``weights``."""
    subsets = [slice(None, None, -(-len(reading.points) // _MOST)) for reading in loss.readings]
    readings = [
        reading._replace(points=reading.points[rows], values=np.asarray(reading.values)[rows])
        for reading, rows in zip(loss.readings, subsets)
    ]
    batch = loss.batch(points, readings + [loss.as_u(constraint) for constraint in constraints])
    terms = {name: float(term.detach()) for name, term in loss.terms(parameters, batch).items()}
    jacobians, size = _Jacobians(loss, parameters), min(loss.count, _MOST)
    gram, right, noise = loss.tensor(np.zeros((size, size))), loss.tensor(np.zeros(size)), 0.0
    for term, count, misfit, block in jacobians.of_misfits(batch):
        gram.addmm_(block.T, block, alpha=weights[term] / count)
        # Readings are noisy, so the step is only asked to leave them alone.
        right.addmv_(block.T, misfit * (term != "data"), alpha=-weights[term] / count)
        noise += weights[term] * float(misfit @ misfit) / count / len(batch.x)
    gram.diagonal().add_(_DAMPING * noise + 1e-15 * float(gram.trace()) + 1e-300)
    step, x = torch.linalg.solve(gram, right), batch.x[: len(points)]
    spreads, fields = loss.operator.spread, loss.surrogates(parameters).values()
    moves = [(jacobians.of_output(x, at) @ step).cpu().numpy() for at in range(len(spreads))]
    correction = np.column_stack(moves) * spreads
    sizes = [max(field(points).std(), spread / 10) for field, spread in zip(fields, spreads)]
    return NetworkErrorEstimate(terms, correction, np.sqrt(np.mean(correction**2, axis=0)) / sizes)
