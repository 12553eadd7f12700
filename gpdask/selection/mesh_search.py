"""Maximising the likelihood of a kernel on a mesh, and predicting folds there."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from gpdask.linalg.jitter import NotPositiveDefinite
from gpdask.meshes.geometry import UTMOST_STEPS, MeshGeometry
from gpdask.meshes.terms import MeshKernel, Term
from gpdask.selection.fields import training_fields
from gpdask.solvers.dispatch import MeshLikelihood
from gpdask.spatial.partition import spread_rows
from gpdask.transforms.transformed import TransformedData

#: The most readings, fields and patterns of gaps that the likelihood reads.
_READINGS, _FIELDS, _PATTERNS = 200_000, 40, 3


class MeshFit(NamedTuple):
    """Hyperparameters, with their log likelihood. The nugget may stand for noise."""

    kernel: MeshKernel
    stretch: float = 0.0
    value: float = -math.inf


def _turned(term: Term, aspect: float, skew: float) -> Term:
    """With the logarithm of its anisotropy ratio longer by steps along x and along the diagonal."""
    first, second, *rest = term.lengths
    tensor = math.log(first / second) * np.exp(2j * math.radians(90 - term.azimuth))
    tensor, mean = tensor + complex(aspect, skew), math.sqrt(first * second)
    lengths = mean * math.exp(abs(tensor) / 2), mean * math.exp(-abs(tensor) / 2), *rest
    return Term(term.variance, lengths, float(90 - np.degrees(np.angle(tensor)) / 2) % 180)


class MeshSearch:
    """On some of the observations, with a further ``noise``, and a mesh that suits a ``kernel``."""

    def __init__(
        self,
        transformed: TransformedData,
        geometry: MeshGeometry,
        kernel: MeshKernel,
        restricted: bool,
        noise: float = 0.0,
    ) -> None:
        problem = transformed.problem
        self.geometry, self.mesh, within = geometry.for_fitting(kernel, problem.points)
        #: Whether the readings are those of a window, and their rows.
        self.windowed, self.rows = (
            len(within) < len(problem.points),
            within[spread_rows(len(within), _READINGS)],
        )
        self.longest = np.minimum(2 * self.geometry.extent, UTMOST_STEPS * self.mesh.spacing())
        problem = dataclasses.replace(problem, noise=problem.noise + noise).take(self.rows)
        fields = training_fields(problem.values)[:_FIELDS]
        patterns = dataclasses.replace(problem, values=problem.values[:, fields]).patterns
        self.fields = fields[np.sort(np.concatenate([group for group, _ in patterns[:_PATTERNS]]))]
        problem = dataclasses.replace(problem, values=problem.values[:, self.fields])
        shares = 1 / transformed.repeats.counts[self.rows]
        self.likelihood = MeshLikelihood(self.mesh, problem, shares, restricted)

    def _changed(self, start: MeshFit, step: dict[str, float]) -> tuple[MeshKernel, float]:
        """The kernel and the stretch after a ``step`` in the logarithms."""
        plane, terms = self.geometry.plane, []
        for at, before in enumerate(start.kernel.terms):
            term, logs = before, np.full(len(before.lengths), step.get(f"length {at}", 0.0))
            logs[np.setdiff1d(range(len(logs)), plane)] += step.get("other axis", 0.0)
            if "skew" in step:
                term = _turned(term, step["aspect"], step["skew"])
            elif "aspect" in step:
                logs[plane] += step["aspect"] * np.array([0.5, -0.5])
            lengths = term.lengths * np.exp(logs)
            if f"length {at}" in step:
                lengths = lengths.clip(self.mesh.spacing() / 2, self.longest)
            # Of a long length the data tell only variance / length^2ν, so both move together.
            factor = step.get(f"variance {at}", 0.0) + 1.5 * np.log(lengths / before.lengths).mean()
            terms.append(
                Term(term.variance * math.exp(factor), tuple(lengths.tolist()), term.azimuth)
            )
        nugget = start.kernel.nugget * math.exp(step.get("nugget", 0.0))
        return MeshKernel(tuple(terms), nugget), start.stretch + step.get("stretch", 0.0)

    def run(self, start: MeshFit, free: list[str], scaled: bool = True) -> MeshFit:
        """Search the ``free`` ones, and if ``scaled`` also a factor on all the variances."""
        profiled = scaled and self.likelihood.scales
        free = free + ["variance 0"] * (scaled and not profiled)
        best = start._replace(value=-math.inf)

        def loss(x: np.ndarray) -> float:
            nonlocal best
            kernel, self.mesh.stretch = self._changed(start, dict(zip(free, x.tolist())))
            try:
                value, scale = self.likelihood(kernel, profiled)
            except (NotPositiveDefinite, np.linalg.LinAlgError):
                return math.inf
            if value > best.value:
                best = MeshFit(kernel.scaled(scale), self.mesh.stretch, value)
            return -value

        options = {"initial_tr_radius": 0.6, "final_tr_radius": 0.06, "maxfev": 10 + 8 * len(free)}
        bounds = [(-9, 9)] * len(free)
        minimize(loss, np.zeros(len(free)), method="COBYQA", bounds=bounds, options=options)
        if best.value == -math.inf:
            raise NotPositiveDefinite("no kernel could be fitted on the mesh; give one, or noise=")
        return best

    def noisier(self, fit: MeshFit, factor: float) -> MeshFit:
        """With so many times the variance that the mesh does not carry."""
        nugget = fit.kernel.nugget + (factor - 1) * fit.kernel.unresolved(self.mesh.spacing())
        return fit._replace(kernel=fit.kernel._replace(nugget=nugget))

    def held_out(self, fit: MeshFit, folds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (readings, fields) errors out of fold, and their variances."""
        self.mesh.stretch = fit.stretch
        return self.likelihood.held_out(fit.kernel, folds)
