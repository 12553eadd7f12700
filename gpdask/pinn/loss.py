"""The terms of the loss, each without units, so that metres or millimetres train alike."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from gpdask.pinn import network
from gpdask.pinn.conditions import Edge, evaluate
from gpdask.pinn.domain import Domain
from gpdask.pinn.equations import Equation, Unknown
from gpdask.pinn.field import Field
from gpdask.pinn.network import Channels, Propagate
from gpdask.pinn.surrogate import Surrogate

#: Unknown coefficients may have far to go, so they move this much faster than a weight.
_PACE = 5.0


class Batch(NamedTuple):
    """Points, with all that stays the same while the weights change."""

    points: Tensor
    jet: Tensor
    #: The coefficients that are functions of place.
    known: dict[str, Tensor]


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
    ) -> None:
        """``readings`` are values of ``u``, and set its scale."""
        self.equation, self.domain, self.device = equation, domain, torch.device(device)
        self.dtype = torch.float64 if precision == "double" else torch.float32
        self.sizes = (len(domain.axes), *hidden, 1)
        self.count = sum((a + 1) * b for a, b in zip(self.sizes, self.sizes[1:]))
        self._units = domain.units
        self._edges = [self._as_u(edge) for edge in edges]
        levels = np.concatenate([readings, *(e.values for e in self._edges if e.normals is None)])
        self.centre = float(levels.mean()) if len(levels) else 0.0
        spread = float(levels.std()) if len(levels) else 0.0
        self.spread = spread if spread > 1e-9 * abs(self.centre) else 0.0
        guess = equation._guess(self.spread or 1.0, float(self._units[domain.space or 0].max()))
        self.unknowns = {
            (name, at): Unknown(
                guess if part.start is None else part.start, equation._is_positive(name, part)
            )
            for name, value in equation.coefficients.items()
            for at, part in (enumerate(value) if _is_list(value) else [(None, value)])
            if isinstance(part, Unknown)
        }
        self.channels = Channels()
        self._settle_scales(len(readings) > 1)
        self.set_readings(np.empty((0, len(domain.axes))), np.empty(0))

    def _as_u(self, edge: Edge) -> Edge:
        if not self.equation.log or edge.normals is not None:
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

    def batch(self, points: np.ndarray, whole: bool = False) -> Batch:
        """Prepare points for `residual`, or if ``whole`` for `terms`.

        The readings and the edges then follow them in the jet, as one pass costs less than two.
        """
        everywhere = np.vstack([points, self._measured]) if whole else points
        inputs = self.tensor(self.domain.normalise(everywhere), self.dtype)
        jet = self.channels.seed(inputs, 2 * self._units / (self.domain.high - self.domain.low))
        known = {
            name: self.tensor(evaluate(value, points, name, vector=True))
            for name, value in self.equation.coefficients.items()
            if callable(value)
        }
        return Batch(self.tensor(points), jet, known)

    def learned(self, raw: Tensor) -> dict[tuple[str, int | None], Tensor]:
        """The unknowns' values, from their parameters."""
        values = {}
        for (key, unknown), step in zip(self.unknowns.items(), _PACE * raw.double()):
            start = unknown.start or 0.0
            if unknown.positive:
                # Exponential upwards, but linear near zero: early training often drives a
                # coefficient there, and its logarithm would have no gradient left to come back by.
                values[key] = start * (step + math.asinh(1)).sinh().abs()
            else:
                values[key] = start + (start or 1) * step
        return values

    def _coefficients(self, raw: Tensor, batch: Batch) -> dict[str, Tensor]:
        learned = self.learned(raw) if self.unknowns else {}

        def one(name: str, at: int | None, value: Any) -> Tensor:
            return learned[name, at] if isinstance(value, Unknown) else self.tensor(value)

        return batch.known | {
            name: torch.stack([one(name, at, part) for at, part in enumerate(value)])
            if _is_list(value)
            else one(name, None, value)
            for name, value in self.equation.coefficients.items()
            if name not in batch.known
        }

    def _apply(self, jet: Tensor, raw: Tensor, batch: Batch, fallback: Any) -> tuple[Tensor, Field]:
        """The (equations, n) residual in the user's units, for a jet of the bare network."""
        jet = torch.addcmul(self._offsets, jet, self._factors)
        field = Field(self.domain, jet, self.channels, fallback)
        result = self.equation.residual(batch.points, field, **self._coefficients(raw, batch))
        parts = list(result) if isinstance(result, list | tuple) else [result]
        if not all(isinstance(part, Tensor) and part.shape == jet.shape[1:] for part in parts):
            found = [tuple(getattr(part, "shape", ())) for part in parts]
            raise ValueError(
                f"the equation must return a tensor of shape ({jet.shape[1]},), like u.value, but "
                f"it gave {found}; use x[:, 0] rather than x[:, :1], and torch's functions"
            )
        return torch.stack(parts), field

    def _restore_units(self) -> None:
        """Work out what takes each channel to the user's units."""
        first, second = self.channels
        units = [1, *self._units[list(first)], *(self._units[list(p[0])].prod() for p in second)]
        self._offsets = self.tensor([self.centre, *[0] * (len(units) - 1)])[:, None]
        self._factors = self.tensor(self.spread / np.array(units))[:, None]

    def _settle_scales(self, measured: bool) -> None:
        """Find the derivatives that the equation uses, and how much it responds to them."""
        random = np.random.default_rng(0)
        points, raw = self.domain.sample(257, random), self.tensor(np.zeros(len(self.unknowns)))
        from_data, self.spread = self.spread, self.spread or 1.0

        def probe(size: float) -> tuple[Tensor, Tensor, Field]:
            self._restore_units()
            batch = self.batch(points)
            leaves = [self.tensor(size * random.normal(size=batch.jet.shape[:2])).requires_grad_()]

            def higher(axes: tuple[int, ...]) -> Tensor:
                leaves.append(self.tensor(size * random.normal(size=(1, 257))).requires_grad_())
                return leaves[-1][0] * float(self.spread / self._units[list(axes)].prod())

            residuals, field = self._apply(leaves[0], raw, batch, higher)
            responses = []
            for residual in residuals:
                if not residual.requires_grad:
                    raise ValueError("the equation does not depend on u; build it from u's parts")
                slopes = torch.autograd.grad(residual.sum(), leaves, None, True, allow_unused=True)
                squares = torch.cat([slope for slope in slopes if slope is not None]) ** 2
                responses.append(squares.sum(0).sqrt().nanmean())
            return residuals.detach(), torch.stack(responses), field

        self.channels = probe(1.0)[2].wanted()
        if any(edge.normals is not None for edge in self._edges):
            self.channels = self.channels._replace(first=tuple(range(len(self.domain.axes))))
        if not (measured and from_data):
            # With no readings, the forcing and the fluxes tell how far the field must move.
            forced = (probe(0.0)[0].abs().nanmean(1) / probe(1.0)[1]).nan_to_num(0, 0).max()
            sizes = [from_data, float(forced) * self.spread / 4]
            for edge in self._edges:
                if edge.normals is not None and not self.equation.log:
                    sizes.append(float(np.mean(abs(edge.values * (edge.normals @ self._units)))))
            self.spread = max(sizes) or 1.0
        self._response = probe(1.0)[1][:, None]
        if not bool((self._response > 0).all() and self._response.isfinite().all()):
            raise ValueError(
                "the equation's residual is not finite, or does not change with u; check it for "
                "divisions by zero and for zero coefficients"
            )

    def _nested(self, weights: Tensor, batch: Batch, axes: tuple[int, ...]) -> Tensor:
        """A derivative that no channel carries, by reverse-mode differentiation."""
        with torch.enable_grad():
            inputs = batch.jet[0, : len(batch.points)].clone().requires_grad_()
            out = network.plain(weights, self.sizes, inputs)
            for axis in axes:
                out = torch.autograd.grad(out.sum(), inputs, create_graph=True)[0][:, axis]
        halves = (self.domain.high - self.domain.low) / 2
        return out.double() * float(self.spread / halves[list(axes)].prod())

    def _residual(self, parameters: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        weights, raw = parameters.split([self.count, len(self.unknowns)])
        jet = Propagate.apply(weights, self.sizes, batch.jet, self.channels).double()
        own, rest = jet.split([len(batch.points), jet.shape[1] - len(batch.points)], dim=1)
        fallback = partial(self._nested, weights, batch)
        return self._apply(own, raw, batch, fallback)[0] / self._response, rest

    def residual(self, parameters: Tensor, batch: Batch) -> Tensor:
        """The (equations, n) residual, as a share of what a unit change in the jet would cause."""
        return self._residual(parameters, batch)[0]

    def set_readings(self, points: np.ndarray, values: np.ndarray) -> None:
        """Take these readings of ``u``. Batches made before are then out of date."""
        edges = [Edge("data", points, values, None)] * bool(len(points)) + self._edges
        self._targets = []
        for edge in edges:
            if edge.normals is None:
                target, normals = (edge.values - self.centre) / self.spread, None
            else:
                target = edge.values * (abs(edge.normals) @ self._units) / self.spread
                normals = self.tensor(edge.normals.T)
            self._targets.append((edge.term, self.tensor(target), normals))
        self._measured = np.vstack([points[:0], *(edge.points for edge in edges)])

    def terms(self, parameters: Tensor, batch: Batch) -> dict[str, Tensor]:
        """The mean square of each kind of misfit."""
        residual, jets = self._residual(parameters, batch)
        terms = {"equation": residual.square().mean()}
        parts = jets.split([len(target) for _, target, _ in self._targets], dim=1)
        for jet, (term, target, normals) in zip(parts, self._targets):
            if normals is not None and self.equation.log:
                target = target / torch.exp(self.centre + self.spread * jet[0])
            found = jet[0] if normals is None else (jet[1 : 1 + len(normals)] * normals).sum(0)
            square = mse_loss(found, target)
            terms[term] = terms[term] + square if term in terms else square
        return terms

    def surrogate(self, parameters: Tensor) -> Surrogate:
        """The network with these parameters."""
        weights = parameters[: self.count].detach().cpu().numpy().astype(float)
        return Surrogate(
            self.domain, self.sizes, weights, self.centre, self.spread, self.equation.log
        )


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)
