"""The `Solver` on a mesh. It takes the nugget and what lies between the nodes for noise."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs.observations import location_ids
from gpdask.inputs.problem import Problem
from gpdask.meshes.mesh import Mesh
from gpdask.meshes.terms import MeshKernel
from gpdask.notices import Notes
from gpdask.runtime.graph import Call, Graph, Ref, from_numpy
from gpdask.runtime.resources import Resources, require_host_memory, split
from gpdask.solvers.base import Cost, HasFallback, Job, Options, Query, Sites
from gpdask.solvers.spde.errors import MeshErrors
from gpdask.solvers.spde.sums import NormalSums, normal_sums
from gpdask.solvers.spde.system import MeshSystem, NodeMoments, Residue

#: The values in a block of columns over the nodes.
_BLOCK = 1 << 23


def _predicted(
    mesh: Mesh, groups: Sequence[tuple[np.ndarray, NodeMoments]], residue: Residue, sites: Sites
) -> tuple[np.ndarray, np.ndarray]:
    found = mesh.interpolation(sites.points)
    mean, variance = np.zeros((2, len(sites.points), sum(len(fields) for fields, _ in groups)))
    for fields, moments in groups:
        mean[:, fields] = moments.mean(found.weights, sites.design) + found.blank[:, None]
        if moments.covariance is not None:
            variance[:, fields] = (
                moments.variance(found.weights, sites.design) + residue.at(found)
            )[:, None]
    return mean, variance


class MeshPredictor:
    """Interpolates the moments of the nodes."""

    chunk, compact, slowest = 1 << 17, False, None

    def __init__(self, solver: "SpdeSolver", query: Query) -> None:
        self._groups = tuple(
            (
                fields,
                system.moments._replace(
                    covariance=system.cell_covariance if query.variance else None
                ),
            )
            for fields, system in solver.systems
        )
        self._mesh, self._residue = solver.mesh, solver.residue
        self.entries = query.size * 16
        self.description = (
            f"a sparse factor on a mesh of {len(solver.mesh):,} nodes, "
            "which is approximate below their spacing"
        )

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        shared = map(graph.share, (self._mesh, self._groups))
        both = graph.add("interpolate", _predicted, *shared, graph.share(self._residue), sites)
        return Call(tuple.__getitem__, both, 0), Call(tuple.__getitem__, both, 1)


class SpdeSolver:
    """Kriges a Matérn field on ``options.mesh``, with a factor for each pattern of gaps."""

    name, key, jitter = "spde", "spde", 0.0

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self.problem, self.mesh = problem, mesh
        self.kernel = MeshKernel.of(problem.covariance.kernel, np.ones(problem.dimensions))
        self.white = self.kernel.unresolved(mesh.spacing())
        self.residue = Residue(self.white, problem.sill)
        self.systems: list[tuple[np.ndarray, MeshSystem]] = []
        for term in self.kernel.terms:  # now, while no sums take up memory
            mesh.precision(term, problem.covariance.device)
        groups = [group.fields for part in problem.partitioned for group in part.groups]
        for fields in groups or [fields for fields, _ in problem.patterns]:
            sums = normal_sums(mesh, problem, fields, self.white)
            if sums.readings < max(problem.design.shape[1], 1):
                raise ValueError(
                    f"only {sums.readings} reading(s) see a node of the mesh; give a finer mesh="
                )
            earlier = self.systems[-1][1].analysis if self.systems else None
            arguments = problem.design.shape[1], problem.covariance.device, earlier
            self.systems.append((fields, MeshSystem(mesh, self.kernel, sums, *arguments)))

    @classmethod
    def cost(cls, problem: Problem, options: Options, job: Job, resources: Resources) -> Cost:
        return Cost(0, 0, 0)  # it is never weighed against another

    @classmethod
    def solve(
        cls,
        problem: Problem,
        options: Options,
        resources: Resources,
        notes: Notes,
        has_fallback: HasFallback,
    ) -> "SpdeSolver":
        assert options.mesh is not None
        (solver := cls(problem, options.mesh))._report(notes)
        return solver

    @classmethod
    def restore(
        cls, problem: Problem, options: Options, resources: Resources, record: dict[str, Any]
    ) -> "SpdeSolver":
        assert options.mesh is not None
        return cls(problem, options.mesh)

    def record(self, with_factor: bool) -> dict[str, Any]:
        return {self.key: self.mesh.to_plain()}

    def _report(self, notes: Notes) -> None:
        """Warn of readings that are not used, and of basins that have none."""
        sums: NormalSums = max(
            (system.sums for _, system in self.systems), key=lambda s: s.readings
        )
        if sums.hidden:
            notes.warn(
                f"{sums.hidden:,} reading(s) lie in channels narrower than the mesh, and are not "
                "used; give a finer mesh="
            )
        if self.mesh.barrier is None:
            return
        if not self.mesh.is_cut:
            notes.warn("the barriers block nothing near the readings; check their reference system")
        elif empty := self.mesh.basins_without(sums.gram.diagonal() > 0):
            notes.warn(
                f"{empty} basin(s) are cut off from all readings, so the map there is the trend, "
                "with the prior's variance; leave them out with mask=, or if narrow channels lead "
                "there, give a finer mesh="
            )

    @property
    def attrs(self) -> dict[str, Any]:
        spacing = ", ".join(f"{step:.4g}" for step in self.mesh.spacing())
        stretch = {"equatorial_stretch": math.exp(self.mesh.stretch)} if self.mesh.stretch else {}
        return {
            "solver": "SPDE mesh",
            "mesh_nodes": len(self.mesh),
            "mesh_spacing": spacing,
            **stretch,
        }

    def predictor(self, query: Query) -> MeshPredictor:
        return MeshPredictor(self, query)

    def _blocks(self, count: int) -> list[slice]:
        return split(count, max(_BLOCK // len(self.mesh), 1))

    def covariance(self, rows: Sites, columns: Sites | None) -> da.Array:
        (_, system), columns = self.systems[0], columns or rows
        require_host_memory(
            24 * len(rows.points) * len(columns.points), "this covariance", "ask for fewer targets"
        )
        left, right = (self.mesh.interpolation(sites.points) for sites in (rows, columns))
        roots = (
            system.moments.trend_root(left.weights, rows.design),
            system.moments.trend_root(right.weights, columns.design),
        )
        matrix = roots[0] @ roots[1].T + left.blank[:, None]
        for part in self._blocks(len(columns.points)):
            matrix[:, part] += left.weights @ system.covariance_times(
                right.weights[part].T.toarray()
            )
        ids = location_ids(np.vstack([rows.points, columns.points]), self.mesh.lattice.spherical)
        matrix += (ids[: len(matrix), None] == ids[len(matrix) :]) * self.residue.at(right)
        return from_numpy(matrix, 2048)

    def errors(self, size: int, random: np.random.Generator, mix: Any) -> MeshErrors:
        """So many draws of the error. ``mix`` correlates white noise among the fields."""
        count, terms = self.problem.values.shape[1], self.problem.design.shape[1]
        require_host_memory(
            16 * len(self.mesh) * size * count, "this many draws", "draw fewer at a time"
        )
        unknowns = len(self.mesh) * len(self.kernel.terms)
        nodes, shifts = np.empty((len(self.mesh), size, count)), np.empty((terms, size, count))
        for part in split(size, max(_BLOCK // (unknowns * count), 1)):
            white = mix(random.standard_normal((part.stop - part.start, unknowns + terms, count)))
            for fields, system in self.systems:
                columns = white.swapaxes(0, 1)[..., fields].reshape(unknowns + terms, -1)
                trend, shape = system.moments.root.T @ columns[unknowns:], (len(white), len(fields))
                field = system.deviations(columns[:unknowns]) - system.moments.design @ trend
                nodes[:, part, fields] = field.reshape(len(field), *shape)
                shifts[:, part, fields] = trend.reshape(terms, *shape)
        return MeshErrors(self.mesh, self.residue, nodes, shifts, mix)

    def variance_of_sums(self, sites: Sites, shares: np.ndarray) -> np.ndarray:
        """For each field, the variance of the targets' sum by (targets, 1 or fields) ``shares``."""
        found, out = self.mesh.interpolation(sites.points), np.empty(self.problem.values.shape[1])
        for fields, system in self.systems:
            some = shares[:, fields] if shares.shape[1] > 1 else shares
            nodes, roots = (
                found.weights.T @ some,
                system.moments.trend_root(found.weights, sites.design).T @ some,
            )
            out[fields] = (
                (nodes * system.covariance_times(nodes)).sum(axis=0)
                + np.square(roots).sum(axis=0)
                + self.residue.at(found) @ some**2
            )
        return out

    def with_values(self, values: np.ndarray) -> "SpdeSolver":
        problem = dataclasses.replace(self.problem, values=values)
        if len(self.systems) > 1 or len(problem.absent):
            return SpdeSolver(problem, self.mesh)
        other, system, fields = (
            copy.copy(self),
            copy.copy(self.systems[0][1]),
            np.arange(values.shape[1]),
        )
        system.regress(normal_sums(self.mesh, problem, fields, self.white))
        other.problem, other.systems = problem, [(fields, system)]
        return other

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        problem, noise = self.problem, self.problem.noise + self.white
        found, (mean, variance) = (
            self.mesh.interpolation(problem.points),
            np.empty((2, *problem.values.shape)),
        )
        weights = found.weights
        for fields, system in self.systems:
            moments = system.moments._replace(covariance=system.cell_covariance)
            # A reading's share in its own prediction is its leverage.
            rest = np.where(
                found.sees, 1 - moments.variance(weights, problem.design) / noise, np.nan
            )
            rest[~(rest > 1e-10)] = np.nan
            errors = problem.values[:, fields] - moments.mean(weights, problem.design)
            mean[:, fields] = problem.values[:, fields] - errors / rest[:, None]
            variance[:, fields] = (noise / rest - problem.noise)[:, None]
        return mean, variance

    def log_likelihood(self, restricted: bool) -> float:
        total, used = 0.0, self.mesh.interpolation(self.problem.points).sees
        for fields, system in self.systems:
            design = self.problem.design[used & ~np.isnan(self.problem.values[:, fields[0]])]
            total += (
                system.log_likelihood(restricted)
                + restricted * len(fields) * np.linalg.slogdet(design.T @ design)[1] / 2
            )
        return float(total)

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        terms, count = self.problem.design.shape[1], self.problem.values.shape[1]
        coefficients, covariances = np.empty((terms, count)), np.empty((count, terms, terms))
        for fields, (_, found, _, root, _) in ((f, system.moments) for f, system in self.systems):
            coefficients[:, fields], covariances[fields] = found, root.T @ root
        return coefficients, covariances

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        problem, system = self.problem, self.systems[0][1]
        wanted, read = (self.mesh.interpolation(p) for p in (sites.points, problem.points))
        targets, readings = wanted.weights, read.weights
        kriged = system.covariance_times(targets.T.toarray())
        multipliers = -system.moments.trend_root(targets, sites.design) @ system.moments.root
        weights = (
            readings @ kriged - (problem.design - readings @ system.moments.design) @ multipliers.T
        )
        return weights.T * (read.sees / (problem.noise + self.white)) + wanted.blank[
            :, None
        ], multipliers
