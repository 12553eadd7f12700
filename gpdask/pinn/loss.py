"""The terms of the loss, each without units, so that metres or millimetres train alike."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpdask.pinn import network
from gpdask.pinn.coefficients import Key
from gpdask.pinn.conditions import PointConstraint
from gpdask.pinn.domain import Domain
from gpdask.pinn.equations import Equation, Unknown
from gpdask.pinn.features import Features
from gpdask.pinn.hard import HardConstraint, series
from gpdask.pinn.network import Propagate
from gpdask.pinn.residual import CollocationPoints, Fallback, Residual, reach
from gpdask.pinn.surrogate import Surrogate, count_weights


class DeviceConstraint(NamedTuple):
    """A `PointConstraint` as tensors, with its rows in the batch. An unknown value is None."""

    constraint: PointConstraint
    rows: slice
    values: Tensor | None
    #: The (d, n) normals, and the characteristic length along each.
    normals: Tensor | None
    lengths: Tensor | None
    transfer: Tensor | None


class CollocationBatch(NamedTuple):
    """Collocation points, with all that stays the same while the weights change.

    The readings and the conditions' points follow them, as one pass costs less than two.
    """

    places: CollocationPoints
    #: All of the points, in [-1, 1].
    x: np.ndarray
    jet: Tensor
    targets: list[DeviceConstraint]
    #: For each field with hard conditions, the jets of its lift and its distance function.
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
        constraints: Sequence[PointConstraint],
        readings: np.ndarray,
        device: str,
        precision: str,
        features: Features | None = None,
        hard: Mapping[int, HardConstraint] | None = None,
        fluxes: bool = True,
    ) -> None:
        """``readings`` are values of ``u``, with a column for each field, and set its scale."""
        self.equation, self.domain, self.device = equation, domain, torch.device(device)
        self.dtype = torch.float64 if precision == "double" else torch.float32
        self.features, self.hard = features or Features.bare(len(domain.axes)), hard or {}
        self._constraints = [self.as_u(constraint) for constraint in constraints]
        self.readings: list[PointConstraint] = []
        readings = readings.reshape(-1, len(equation.fields))
        self.operator = operator = Residual(
            equation, domain, self._constraints, readings, self.tensor
        )
        normals = any(constraint.normals is not None for constraint in constraints)
        operator.set_scales((~np.isnan(readings)).sum(axis=0) > 1, normals, fluxes)
        operator.coefficients.add_conditions(constraints, operator.centre, operator.spread)
        self.coefficients, self.channels = operator.coefficients, operator.channels
        self.sizes = (self.features.width, *hidden, operator.outputs)
        self.count = count_weights(self.sizes)
        #: The change of a coordinate in [-1, 1] over its axis's characteristic length.
        self.steps = 2 * domain.units / (domain.high - domain.low)

    def as_u(self, constraint: PointConstraint) -> PointConstraint:
        """Return a constraint on ``u``, which for a ``log`` equation is the values' logarithm."""
        if (
            not self.equation.log
            or constraint.normals is not None
            or isinstance(constraint.values, Unknown)
        ):
            return constraint
        if (constraint.values <= 0).any():
            raise ValueError(
                f"{self.equation} is solved for the logarithm, so its {constraint.term} values "
                f"must be positive, but one is {constraint.values.min():g}"
            )
        return constraint._replace(values=np.log(constraint.values))

    def tensor(self, values: Any, dtype: torch.dtype = torch.float64) -> Tensor:
        """Copy ``values`` to a tensor on the device."""
        return torch.tensor(np.asarray(values), dtype=dtype, device=self.device)

    def set_readings(self, points: np.ndarray, values: np.ndarray) -> None:
        """Take these (n, fields) readings of ``u``. Batches made before are then out of date."""
        self.readings = [
            PointConstraint("data", points[known], values[known, at], field=at)
            for at, known in enumerate(~np.isnan(values.T))
            if known.any()
        ]

    def _jet_of(self, derivative: Callable[[tuple[int, ...]], np.ndarray]) -> np.ndarray:
        """A function's jet, from its derivatives by the coordinates in [-1, 1]."""
        return self.channels.jet(lambda axes: derivative(axes) * self.steps[list(axes)].prod())

    def _hard_parts(self, at: int, x: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        lift, distance = (series(coefficients, x, axes) for coefficients in self.hard[at])
        centre = 0 if axes else self.operator.centre[at]
        return np.array([(lift - centre) / self.operator.spread[at], distance])

    def batch(
        self, points: np.ndarray, whole: bool | Sequence[PointConstraint] = False
    ) -> CollocationBatch:
        """Prepare collocation points for `residual`, or for `terms` with constraints.

        ``whole`` is True for the readings and all conditions, or else lists the constraints to
        include.
        """
        constraints = self.readings + self._constraints if whole is True else whole or []
        targets, start = [], len(points)
        for constraint in constraints:
            rows = slice(start, start + len(constraint.points))
            start = rows.stop
            along = (
                [None] * 2
                if constraint.normals is None
                else [constraint.normals.T, reach(constraint.normals, self.domain)]
            )
            parts = constraint.values, *along, constraint.transfer
            tensors = [
                self.tensor(part) if isinstance(part, np.ndarray) else None for part in parts
            ]
            targets.append(DeviceConstraint(constraint, rows, *tensors))
        x = self.domain.normalise(
            np.vstack([points, *(constraint.points for constraint in constraints)])
        )
        jet = self.tensor(self._jet_of(partial(self.features.derivative, x)), self.dtype)
        hard = {at: self.tensor(self._jet_of(partial(self._hard_parts, at, x))) for at in self.hard}
        return CollocationBatch(self.operator.places(points), x, jet, targets, hard)

    def _bare(self, weights: Tensor, x: np.ndarray, at: int, axes: Sequence[int]) -> Tensor:
        with torch.enable_grad():
            inputs = self.tensor(x, self.dtype).requires_grad_()
            out = network.plain(weights, self.sizes, self.features.traced(inputs))[:, at]
            for axis in axes:
                out = torch.autograd.grad(out.sum(), inputs, create_graph=True)[0][:, axis]
        return out.double()

    def nested(
        self, weights: Tensor, batch: CollocationBatch, at: int, axes: tuple[int, ...]
    ) -> Tensor:
        """A derivative that no channel carries, by reverse-mode differentiation."""
        x, scale = batch.x[: len(batch.places.x)], float(self.steps[list(axes)].prod())
        if at not in self.hard:
            return self._bare(weights, x, at, axes) * scale
        total = self.tensor(self._hard_parts(at, x, axes)[0])
        for picks in np.ndindex(*[2] * len(axes)):  # Leibniz's rule
            of_distance, of_network = (
                tuple(a for a, pick in zip(axes, picks) if pick == p) for p in (0, 1)
            )
            distance = self.tensor(self._hard_parts(at, x, of_distance)[1])
            total = total + distance * self._bare(weights, x, at, of_network)
        return total * scale

    def lifted(self, jet: Tensor, batch: CollocationBatch) -> Tensor:
        """Apply the hard conditions to the network's (channels, n, outputs) jet.

        The result is the jet of ``(u - centre) / spread``.
        """
        if not batch.hard:
            return jet
        outputs = list(jet.unbind(2))
        for at, parts in batch.hard.items():
            outputs[at] = parts[:, 0] + self.channels.product(parts[:, 1], outputs[at])
        return torch.stack(outputs, 2)

    def _constraint_misfit(
        self, jet: Tensor, target: DeviceConstraint, learned: dict[Key, Tensor]
    ) -> Tensor:
        constraint, log = target.constraint, self.equation.log
        centre, spread = (
            float(scale[constraint.field]) for scale in (self.operator.centre, self.operator.spread)
        )
        values, transfer = target.values, target.transfer
        if values is None:
            values = learned["boundary", constraint.number]
            values = values.log() if log and constraint.normals is None else values
        if target.normals is None:
            return jet[0] - (values - centre) / spread
        slope = (jet[1 : 1 + len(target.normals)] * target.normals).sum(0)
        if constraint.transfer is None:
            wanted = values * target.lengths / spread
            return slope - (wanted / torch.exp(centre + spread * jet[0]) if log else wanted)
        u = centre + spread * jet[0]
        biot = target.lengths * (
            learned["transfer", constraint.number] if transfer is None else transfer
        )
        gap = values / u.exp() - 1 if log else values - u
        return (slope - biot * gap / spread) / (1 + biot**2).sqrt()

    def misfits(
        self, jet: Tensor, raw: Tensor, batch: CollocationBatch, fallback: Fallback
    ) -> list[Misfit]:
        """The misfits of the equation and each constraint. Each depends on one point's jet."""
        learned, count = self.coefficients.learned(raw, batch.places.x), len(batch.places.x)
        inner, *rest = jet.split(
            [count, *(len(target.constraint.points) for target in batch.targets)], dim=1
        )
        misfits = [
            Misfit("equation", slice(count), self.operator(inner, learned, batch.places, fallback))
        ]
        for part, target in zip(rest, batch.targets):
            values = self._constraint_misfit(part[..., target.constraint.field], target, learned)
            misfits.append(Misfit(target.constraint.term, target.rows, values[None]))
        return misfits

    def _misfits(self, parameters: Tensor, batch: CollocationBatch) -> list[Misfit]:
        weights, raw = parameters.split([self.count, len(parameters) - self.count])
        fallback = partial(self.nested, weights, batch)
        jet = Propagate.apply(weights, self.sizes, batch.jet, self.channels).double()
        return self.misfits(self.lifted(jet, batch), raw, batch, fallback)

    def residual(self, parameters: Tensor, batch: CollocationBatch) -> Tensor:
        """The (equations, n) residual, as a share of what a unit change in the jet would cause."""
        return self._misfits(parameters, batch)[0].values

    def terms(
        self, parameters: Tensor, batch: CollocationBatch, causal_weights: Tensor | None = None
    ) -> dict[str, Tensor]:
        """The mean square misfit of each term. ``causal_weights`` weigh the collocation points."""
        terms: dict[str, Tensor] = {}
        for term, _, values in self._misfits(parameters, batch):
            weighted = term == "equation" and causal_weights is not None
            square = (values.square() * causal_weights if weighted else values.square()).mean()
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
