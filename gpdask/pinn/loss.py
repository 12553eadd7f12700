"""The terms of the loss, each without units, so that metres or millimetres train alike."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpdask.pinn import network
from gpdask.pinn.coefficients import Key
from gpdask.pinn.conditions import Edge
from gpdask.pinn.domain import Domain
from gpdask.pinn.equations import Equation, Unknown
from gpdask.pinn.features import Features
from gpdask.pinn.hard import Hard, series
from gpdask.pinn.network import Propagate
from gpdask.pinn.residual import Fallback, Places, Residual, reach
from gpdask.pinn.surrogate import Surrogate, count_weights


class Target(NamedTuple):
    """An edge on the device. An unknown is None."""

    edge: Edge
    rows: slice
    values: Tensor | None
    #: The (d, n) normals, and the length that counts as 1 along them.
    normals: Tensor | None
    lengths: Tensor | None
    transfer: Tensor | None


class Batch(NamedTuple):
    """Points, with all that stays the same while the weights change.

    The readings and the edges follow the collocation points, as one pass costs less than two.
    """

    places: Places
    #: All of the points, in [-1, 1].
    x: np.ndarray
    jet: Tensor
    targets: list[Target]
    #: For each field with hard conditions, the jets of its lift and its gate.
    hard: dict[int, Tensor]


class Misfit(NamedTuple):
    """The (equations or 1, n) misfits of one term at some rows of a batch."""

    term: str
    rows: slice
    values: Tensor


class Loss:
    """Mean squares of the misfits. The parameters are the weights followed by the unknowns."""

    def __init__(
        self,
        equation: Equation,
        domain: Domain,
        hidden: Sequence[int],
        edges: Sequence[Edge],
        readings: np.ndarray,
        device: str,
        precision: str,
        features: Features | None = None,
        hard: Mapping[int, Hard] | None = None,
        fluxes: bool = True,
    ) -> None:
        """``readings`` are values of ``u``, with a column for each field, and set its scale."""
        self.equation, self.domain, self.device = equation, domain, torch.device(device)
        self.dtype = torch.float64 if precision == "double" else torch.float32
        self.features, self.hard = features or Features.bare(len(domain.axes)), hard or {}
        self._edges = [self.as_u(edge) for edge in edges]
        self.readings: list[Edge] = []
        readings = readings.reshape(-1, len(equation.fields))
        self.operator = own = Residual(equation, domain, self._edges, readings, self.tensor)
        normals = any(edge.normals is not None for edge in edges)
        own.settle((~np.isnan(readings)).sum(axis=0) > 1, normals, fluxes)
        own.coefficients.add_conditions(edges, own.centre, own.spread)
        self.coefficients, self.channels = own.coefficients, own.channels
        self.sizes = (self.features.width, *hidden, own.outputs)
        self.count = count_weights(self.sizes)
        #: The change of a coordinate in [-1, 1] over the length that counts as 1.
        self.steps = 2 * domain.units / (domain.high - domain.low)

    def as_u(self, edge: Edge) -> Edge:
        """With the logarithm of its values, if ``u`` is that."""
        if not self.equation.log or edge.normals is not None or isinstance(edge.values, Unknown):
            return edge
        if (edge.values <= 0).any():
            raise ValueError(
                f"{self.equation} is solved for the logarithm, so its {edge.term} values must be "
                f"positive, but one is {edge.values.min():g}"
            )
        return edge._replace(values=np.log(edge.values))

    def tensor(self, values: Any, dtype: torch.dtype = torch.float64) -> Tensor:
        """``values`` on the device."""
        return torch.tensor(np.asarray(values), dtype=dtype, device=self.device)

    def set_readings(self, points: np.ndarray, values: np.ndarray) -> None:
        """Take these (n, fields) readings of ``u``. Batches made before are then out of date."""
        self.readings = [
            Edge("data", points[known], values[known, at], field=at)
            for at, known in enumerate(~np.isnan(values.T))
            if known.any()
        ]

    def _jet_of(self, derivative: Callable[[tuple[int, ...]], np.ndarray]) -> np.ndarray:
        """A function's jet, from its derivatives by the coordinates in [-1, 1]."""
        return self.channels.jet(lambda axes: derivative(axes) * self.steps[list(axes)].prod())

    def _hard_parts(self, at: int, x: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        lift, gate = (series(own, x, axes) for own in self.hard[at])
        centre = 0 if axes else self.operator.centre[at]
        return np.array([(lift - centre) / self.operator.spread[at], gate])

    def batch(self, points: np.ndarray, whole: bool | Sequence[Edge] = False) -> Batch:
        """Prepare points for `residual`, or for `terms` with all the edges or the given ones."""
        edges = self.readings + self._edges if whole is True else whole or []
        targets, start = [], len(points)
        for edge in edges:
            rows, start = slice(start, start + len(edge.points)), start + len(edge.points)
            along = (
                [None] * 2
                if edge.normals is None
                else [edge.normals.T, reach(edge.normals, self.domain)]
            )
            parts = edge.values, *along, edge.transfer
            tensors = [self.tensor(own) if isinstance(own, np.ndarray) else None for own in parts]
            targets.append(Target(edge, rows, *tensors))
        x = self.domain.normalise(np.vstack([points, *(edge.points for edge in edges)]))
        jet = self.tensor(self._jet_of(partial(self.features.derivative, x)), self.dtype)
        hard = {at: self.tensor(self._jet_of(partial(self._hard_parts, at, x))) for at in self.hard}
        return Batch(self.operator.places(points), x, jet, targets, hard)

    def _bare(self, weights: Tensor, x: np.ndarray, at: int, axes: Sequence[int]) -> Tensor:
        with torch.enable_grad():
            inputs = self.tensor(x, self.dtype).requires_grad_()
            out = network.plain(weights, self.sizes, self.features.traced(inputs))[:, at]
            for axis in axes:
                out = torch.autograd.grad(out.sum(), inputs, create_graph=True)[0][:, axis]
        return out.double()

    def nested(self, weights: Tensor, batch: Batch, at: int, axes: tuple[int, ...]) -> Tensor:
        """A derivative that no channel carries, by reverse-mode differentiation."""
        x, scale = batch.x[: len(batch.places.x)], float(self.steps[list(axes)].prod())
        if at not in self.hard:
            return self._bare(weights, x, at, axes) * scale
        total = self.tensor(self._hard_parts(at, x, axes)[0])
        for picks in np.ndindex(*[2] * len(axes)):  # Leibniz's rule
            own, rest = (tuple(a for a, pick in zip(axes, picks) if pick == p) for p in (0, 1))
            gate = self.tensor(self._hard_parts(at, x, own)[1])
            total = total + gate * self._bare(weights, x, at, rest)
        return total * scale

    def lifted(self, jet: Tensor, batch: Batch) -> Tensor:
        """From the network's (channels, n, outputs) jet, that of ``(u - centre) / spread``."""
        if not batch.hard:
            return jet
        outputs = list(jet.unbind(2))
        for at, own in batch.hard.items():
            outputs[at] = own[:, 0] + self.channels.product(own[:, 1], outputs[at])
        return torch.stack(outputs, 2)

    def _on_edge(self, jet: Tensor, target: Target, learned: dict[Key, Tensor]) -> Tensor:
        edge, log = target.edge, self.equation.log
        centre, spread = (
            float(own[edge.field]) for own in (self.operator.centre, self.operator.spread)
        )
        values, transfer = target.values, target.transfer
        if values is None:
            values = learned["boundary", edge.number]
            values = values.log() if log and edge.normals is None else values
        if target.normals is None:
            return jet[0] - (values - centre) / spread
        slope = (jet[1 : 1 + len(target.normals)] * target.normals).sum(0)
        if edge.transfer is None:
            wanted = values * target.lengths / spread
            return slope - (wanted / torch.exp(centre + spread * jet[0]) if log else wanted)
        u = centre + spread * jet[0]
        biot = target.lengths * (learned["transfer", edge.number] if transfer is None else transfer)
        gap = values / u.exp() - 1 if log else values - u
        return (slope - biot * gap / spread) / (1 + biot**2).sqrt()

    def misfits(self, jet: Tensor, raw: Tensor, batch: Batch, fallback: Fallback) -> list[Misfit]:
        """Each depends on the jet at its own point alone."""
        learned, count = self.coefficients.learned(raw, batch.places.x), len(batch.places.x)
        inner, *rest = jet.split([count, *(len(own.edge.points) for own in batch.targets)], dim=1)
        found = [
            Misfit("equation", slice(count), self.operator(inner, learned, batch.places, fallback))
        ]
        for part, own in zip(rest, batch.targets):
            values = self._on_edge(part[..., own.edge.field], own, learned)
            found.append(Misfit(own.edge.term, own.rows, values[None]))
        return found

    def _misfits(self, parameters: Tensor, batch: Batch) -> list[Misfit]:
        weights, raw = parameters.split([self.count, len(parameters) - self.count])
        fallback = partial(self.nested, weights, batch)
        jet = Propagate.apply(weights, self.sizes, batch.jet, self.channels).double()
        return self.misfits(self.lifted(jet, batch), raw, batch, fallback)

    def residual(self, parameters: Tensor, batch: Batch) -> Tensor:
        """The (equations, n) residual, as a share of what a unit change in the jet would cause."""
        return self._misfits(parameters, batch)[0].values

    def terms(
        self, parameters: Tensor, batch: Batch, emphasis: Tensor | None = None
    ) -> dict[str, Tensor]:
        """The mean square of each kind of misfit. ``emphasis`` weighs the collocation points."""
        terms: dict[str, Tensor] = {}
        for term, _, values in self._misfits(parameters, batch):
            weighed = term == "equation" and emphasis is not None
            square = (values.square() * emphasis if weighed else values.square()).mean()
            terms[term] = terms[term] + square if term in terms else square
        return terms

    def surrogates(self, parameters: Tensor) -> dict[str, Surrogate]:
        """The fields with these parameters, and then the coefficients that are unknown fields."""
        weights = parameters[: self.count].detach().cpu().numpy().astype(float)
        scales = zip(
            self.equation.fields, self.operator.centre.tolist(), self.operator.spread.tolist()
        )
        shared, log = (self.domain, self.sizes, weights), self.equation.log
        return {
            name: Surrogate(*shared, centre, spread, log, self.features, self.hard.get(at), at)
            for at, (name, centre, spread) in enumerate(scales)
        } | self.coefficients.surrogates(parameters[self.count :].detach())
