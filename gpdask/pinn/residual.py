"""An equation applied to jets, and the scales that make its fields and its residual about 1."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpdask.pinn.coefficients import Coefficients, Key
from gpdask.pinn.conditions import PointConstraint, evaluate
from gpdask.pinn.domain import Domain
from gpdask.pinn.equations import Equation, Unknown
from gpdask.pinn.field import Field, required_channels
from gpdask.pinn.network import Channels

#: Gives an output's derivative along some axes, without units, where no channel carries it.
Fallback = Callable[[int, tuple[int, ...]], Tensor]

_PROBES = 257


class CollocationPoints(NamedTuple):
    """Points in the user's units and in [-1, 1], and the coefficients that are functions there."""

    points: Tensor
    x: Tensor
    known: dict[str, Tensor]


class ResidualProbe(NamedTuple):
    """The equation evaluated at random jets, to measure its sensitivity to them."""

    residuals: Tensor
    #: (equations, fields): the sum of the squared derivatives by that field's jet, at each point.
    squares: Tensor
    fields: list[Field]

    @property
    def response(self) -> Tensor:
        """How much each equation changes for a unit change in the jets."""
        return self.squares.sum(1).sqrt().nanmean(1)


class Residual:
    """The equation's dimensionless residual, as a function of the jets of the network's outputs.

    The outputs are the fields, and then a flux ``q`` for each ``∇·(κ∇u)`` whose ``κ`` varies.
    That term becomes ``∇·q``, with the further residual ``q - κ∇u``. This mixed form needs no
    derivative of ``κ``, so layers and inclusions are solved like any other medium.
    """

    def __init__(
        self,
        equation: Equation,
        domain: Domain,
        constraints: Sequence[PointConstraint],
        readings: np.ndarray,
        tensor: Callable[[Any], Tensor],
    ) -> None:
        """``readings`` has a column of ``u`` per field. With the constraints, it sets the scale."""
        self.equation, self.domain, self._tensor = equation, domain, tensor
        self.centre, self.spread = np.zeros((2, len(equation.fields)))
        constraints = [
            constraint for constraint in constraints if not isinstance(constraint.values, Unknown)
        ]
        for at, column in enumerate(readings.T):
            levels = [
                column[~np.isnan(column)],
                *(_levels(c, equation.log) for c in constraints if c.field == at),
            ]
            if len(level := np.concatenate(levels)):
                self.centre[at] = level.mean()
                self.spread[at] = level.std() * (level.std() > 1e-9 * abs(level.mean()))
        self._length = float(domain.units[domain.space or 0].max())
        guess = equation._guess(float(self.spread[0]) or 1.0, self._length)
        self.coefficients = Coefficients(equation, domain, guess, tensor)
        self.channels = Channels()
        #: For each flux, its field and a typical ``κ``.
        self._fluxes: list[tuple[int, float]] = []
        self._seen: list[tuple[int, float]] = []
        self._uniform = [
            name for name, value in equation.coefficients.items() if self._is_uniform(value)
        ]
        self._constraints, self._random = constraints, np.random.default_rng(0)

    @property
    def outputs(self) -> int:
        """The number of the network's outputs: the fields, and the components of the fluxes."""
        return len(self.spread) + len(self._fluxes) * len(self.domain.space)

    def _is_uniform(self, coefficient: Any) -> bool:
        """Whether a coefficient is a function whose value is the same everywhere in space."""
        if not callable(coefficient):
            return False
        domain, points = self.domain, self.domain.sample(4096, np.random.default_rng(0))
        if domain.time is not None:
            points[:, domain.time] = np.repeat(points[:8, domain.time], 512)
        values = evaluate(
            coefficient, points[inside := domain.contains(points)], "a coefficient", True
        )
        times = np.repeat(np.arange(8) * (domain.time is not None), 512)[inside]
        return bool((values[1:] == values[:-1])[times[1:] == times[:-1]].all())

    def places(self, points: np.ndarray) -> CollocationPoints:
        """Move points to the device, and evaluate the known coefficients there."""
        x = self._tensor(self.domain.normalise(points))
        return CollocationPoints(self._tensor(points), x, self.coefficients.known(points))

    def _restore_units(self) -> None:
        """Set the offsets and factors that take each channel of each output to the user's units."""
        (first, second), units = self.channels, self.domain.units
        lengths = [1, *units[list(first)], *(units[list(pairs[0])].prod() for pairs in second)]
        slopes = [self.spread[at] / self._length for at, _ in self._fluxes]
        self._sizes = np.r_[self.spread, np.repeat(slopes, len(self.domain.space))]
        offsets = np.zeros((len(lengths), 1, self.outputs))
        offsets[0, 0, : len(self.centre)] = self.centre
        self._offsets = self._tensor(offsets)
        self._factors = self._tensor(self._sizes / np.array(lengths)[:, None, None])

    def _apply(
        self, jet: Tensor, learned: dict[Key, Tensor], places: CollocationPoints, fallback: Fallback
    ) -> tuple[Tensor, list[Tensor], list[Field]]:
        """The (equations, n) residual in the user's units, those of the fluxes, and the outputs."""
        space, count, self._seen = self.domain.space, len(self.spread), []
        extra: list[Tensor] = []

        def higher(at: int, axes: tuple[int, ...]) -> Tensor:
            return fallback(at, axes) * float(
                self._sizes[at] / self.domain.units[list(axes)].prod()
            )

        def diffuse(u: Field, kappa: Tensor) -> Tensor:
            if any(kappa is places.known[name] for name in self._uniform):
                return kappa * u.laplacian
            at = len(self._seen)
            if at >= len(self._fluxes):
                sizes = kappa.detach().abs()
                self._seen.append((fields.index(u), float(sizes[sizes > 0].log().mean().exp())))
                return kappa * u.laplacian
            self._seen.append(self._fluxes[at])
            start, typical = count + at * len(space), self._fluxes[at][1]
            size = (typical**2 + kappa**2).sqrt() * float(self._sizes[start])
            flux = list(zip(fields[start:], space))
            extra.extend((typical * q.value - kappa * u.d(axis)) / size for q, axis in flux)
            return typical * torch.stack([q.d(axis) for q, axis in flux]).sum(0)

        fields = [
            Field(self.domain, output_jet, self.channels, partial(higher, at), diffuse)
            for at, output_jet in enumerate(
                torch.addcmul(self._offsets, jet, self._factors).unbind(2)
            )
        ]
        keywords = self.coefficients.keywords(learned, places.known)
        result = self.equation.residual(places.points, *fields[:count], **keywords)
        parts = list(result) if isinstance(result, list | tuple) else [result]
        if not all(isinstance(part, Tensor) and part.shape == jet.shape[1:2] for part in parts):
            shapes = [tuple(getattr(part, "shape", ())) for part in parts]
            raise ValueError(
                f"the equation must return a tensor of shape ({jet.shape[1]},), like u.value, but "
                f"it gave {shapes}; use x[:, 0] rather than x[:, :1], and torch's functions"
            )
        return torch.stack(parts), extra, fields

    def __call__(
        self, jet: Tensor, learned: dict[Key, Tensor], places: CollocationPoints, fallback: Fallback
    ) -> Tensor:
        """The (rows, n) residual, as a share of what a unit change in the jet would cause."""
        parts, extra, _ = self._apply(jet, learned, places, fallback)
        scaled = parts / self.response[:, None]
        if not extra:
            return scaled
        # The rows are averaged, and those of the fluxes are not to water down the others.
        return torch.cat([scaled, torch.stack(extra)]) * (1 + len(extra) / len(parts)) ** 0.5

    def _probe(self, size: float, raw: Tensor | None = None) -> ResidualProbe:
        self._restore_units()
        shape = 1 + sum(map(len, self.channels)), _PROBES, self.outputs
        leaves = [self._tensor(size * self._random.normal(size=shape)).requires_grad_()]

        def higher(at: int, axes: tuple[int, ...]) -> Tensor:
            values = np.zeros((1, *shape[1:]))
            values[0, :, at] = size * self._random.normal(size=_PROBES)
            leaves.append(self._tensor(values).requires_grad_())
            return leaves[-1][0, :, at]

        learned = self.coefficients.learned(self._raw if raw is None else raw, self._places.x)
        residuals, _, fields = self._apply(leaves[0], learned, self._places, higher)
        squares = []
        for residual in residuals:
            if not residual.requires_grad:
                raise ValueError("the equation does not depend on u; build it from u's parts")
            derivatives = torch.autograd.grad(residual.sum(), leaves, None, True, allow_unused=True)
            used = [derivative for derivative in derivatives if derivative is not None]
            squares.append((torch.cat(used) ** 2).sum(0).T)
        return ResidualProbe(residuals.detach(), torch.stack(squares), fields)

    def _find_channels(self, normals: bool) -> None:
        self.channels = Channels()
        self.channels = required_channels(self._probe(1.0).fields)
        if normals:
            self.channels = self.channels._replace(first=tuple(range(len(self.domain.axes))))

    def _guess_spreads(self, given: np.ndarray, determined: np.ndarray) -> np.ndarray:
        """Estimate, from the forcing and the fluxes, the scale of fields that lack readings."""
        forcing = self._probe(0.0).residuals.abs().nanmean(1).cpu().numpy()
        per_unit = self._probe(1.0).squares.sqrt().nanmean(2).cpu().numpy() / self.spread
        with np.errstate(divide="ignore", invalid="ignore"):
            forced = np.nan_to_num(forcing[:, None] / per_unit, posinf=0).max(axis=0) / 4
            spreads = np.maximum(given, forced)
            for constraint in self._constraints:
                if (
                    constraint.normals is not None
                    and constraint.transfer is None
                    and not self.equation.log
                ):
                    slope = np.mean(
                        abs(np.asarray(constraint.values)) * reach(constraint.normals, self.domain)
                    )
                    spreads[constraint.field] = max(spreads[constraint.field], slope)
            spreads = np.where(determined, given, spreads)
            # A field of which nothing is known is as large as it must be to matter to the others.
            for _ in spreads:
                ratios = np.linalg.norm(per_unit * spreads, axis=1)[:, None] / per_unit
                least = np.where(ratios > 0, ratios, np.inf).min(axis=0)
                spreads = np.where((spreads > 0) | np.isinf(least), spreads, least)
        return np.where(spreads > 0, spreads, 1.0)

    def _size_unknown_fields(self) -> None:
        """Scale each unknown field that starts at zero, so that a step moves the residual by 1."""
        for key, unknown in self.coefficients.unknowns.items():
            if unknown.sizes and not unknown.start:
                moved, residuals = self._raw.clone(), []
                self.coefficients.split(moved)[key][-1] = 1
                for raw in (self._raw, moved):
                    self._random = np.random.default_rng(0)
                    residuals.append(self._probe(1.0, raw).residuals / self.response[:, None])
                unknown.size = 1 / (
                    float((residuals[1] - residuals[0]).abs().nanmean(1).max()) or 1
                )

    def set_scales(self, measured: np.ndarray, normals: bool, fluxes: bool) -> None:
        """Find the derivatives that the equation uses, and the scales of fields and residual.

        ``measured`` masks the fields with readings, ``normals`` tells whether a condition needs a
        normal derivative, and ``fluxes`` whether to use the mixed form where ``κ`` varies.
        """
        self._places = self.places(self.domain.sample(_PROBES, self._random))
        self._raw = self._tensor(self.coefficients.initial(np.random.default_rng(0)))
        given, self.spread = self.spread, np.where(self.spread > 0, self.spread, 1.0)
        self._find_channels(normals)
        if not (determined := measured & (given > 0)).all():
            self.spread = self._guess_spreads(given, determined)
        probe = self._probe(1.0)
        self.response = probe.response
        if not bool((self.response > 0).all() and self.response.isfinite().all()):
            raise ValueError(
                "the equation's residual is not finite, or does not change with u; check it for "
                "divisions by zero and for zero coefficients"
            )
        if unused := [
            n
            for n, sensitivity in zip(self.equation.fields, probe.squares.nansum((0, 2)))
            if not sensitivity
        ]:
            raise ValueError(f"no equation depends on the field {unused[0]}; drop it from fields")
        self._size_unknown_fields()
        if fluxes and self._seen:
            self._fluxes = self._seen
            self._find_channels(normals)
        self._restore_units()


def reach(normals: np.ndarray, domain: Domain) -> np.ndarray:
    """The domain's characteristic length along each normal."""
    return np.asarray(np.sqrt(normals**2 @ domain.units**2))


def _levels(constraint: PointConstraint, log: bool) -> np.ndarray:
    """The values of ``u`` that a constraint suggests, from which the field's scale is set."""
    values = np.asarray(constraint.values)
    if constraint.normals is None:
        return values
    if constraint.transfer is None:
        return values[:0]
    return np.log(values[values > 0]) if log else values
