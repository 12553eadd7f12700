"""The likelihood of many kernels on one mesh, and their errors out of fold."""

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.linalg.sparse.analysis import SparseAnalysis
from gpdask.meshes.mesh import Mesh
from gpdask.meshes.terms import MeshKernel
from gpdask.solvers.spde.sums import NormalSums
from gpdask.solvers.spde.system import MeshSystem


class MeshLikelihood:
    """For readings in memory, each of which has its ``shares`` of a kernel's nugget."""

    def __init__(self, mesh: Mesh, problem: Problem, shares: np.ndarray, restricted: bool) -> None:
        self.mesh, self.problem, self.shares, self.restricted = mesh, problem, shares, restricted
        self.weights = mesh.interpolation(problem.points).weights
        self.used = np.diff(self.weights.indptr) > 0
        if self.used.sum() < problem.design.shape[1] + 4:
            raise ValueError(
                f"only {self.used.sum()} reading(s) see a node of the mesh, which is too few to "
                "fit a kernel; give one"
            )
        #: Whether a factor on all the variances follows in closed form.
        self.scales = not problem.noise.any()
        self._analyses: dict[int, SparseAnalysis] = {}
        self._even: dict[int, NormalSums] = {}

    def _noise(self, kernel: MeshKernel) -> np.ndarray:
        between = kernel.unresolved(self.mesh.spacing()) - kernel.nugget
        return np.asarray(self.problem.noise + between + kernel.nugget * self.shares)

    def _system(
        self, kernel: MeshKernel, fields: np.ndarray, rows: np.ndarray, whole: bool
    ) -> MeshSystem:
        problem, noise = self.problem, self._noise(kernel)[rows]
        if not (even := whole and not np.ptp(noise)) or fields[0] not in self._even:
            columns = np.hstack([problem.values[np.ix_(rows, fields)], problem.design[rows]])
            sums = NormalSums.through(
                self.weights[rows], columns, noise / noise[0] if even else noise
            )
        if even:  # then the sums are made once for all kernels
            sums = self._even[fields[0]] = self._even.get(fields[0]) or sums
            sums = sums.noisier(noise[0])
        known = self._analyses.get(len(kernel.terms))
        system = MeshSystem(self.mesh, kernel, sums, problem.design.shape[1], "cpu", known)
        self._analyses[len(kernel.terms)] = system.analysis
        return system

    def __call__(self, kernel: MeshKernel, scaled: bool) -> tuple[float, float]:
        """The log likelihood, if ``scaled`` at the best factor on the variances; and that."""
        present = ~np.isnan(self.problem.values)
        systems = [
            self._system(kernel, fields, np.flatnonzero(present[:, fields[0]]), True)
            for fields, _ in self.problem.patterns
        ]
        freedom = sum(
            len(s.misfits) * (s.sums.readings - self.restricted * self.problem.design.shape[1])
            for s in systems
        )
        scale = max(sum(s.misfits.sum() for s in systems) / freedom, 1e-300) if scaled else 1.0
        return sum(system.log_likelihood(self.restricted, scale) for system in systems), float(
            scale
        )

    def held_out(self, kernel: MeshKernel, folds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (readings, fields) errors of each fold from the others, and their variances."""
        problem, noise = self.problem, self._noise(kernel)
        errors, variances = np.full((2, *problem.values.shape), np.nan)
        for fields, _ in problem.patterns:
            present = self.used & ~np.isnan(problem.values[:, fields[0]])
            for fold in np.unique(folds[present]):
                held, rest = (
                    np.flatnonzero(present & (folds == fold)),
                    np.flatnonzero(present & (folds != fold)),
                )
                if len(rest) > problem.design.shape[1]:
                    system = self._system(kernel, fields, rest, False)
                    moments = system.moments._replace(covariance=system.cell_covariance)
                    at, where = (self.weights[held], problem.design[held]), np.ix_(held, fields)
                    errors[where] = problem.values[where] - moments.mean(*at)
                    variances[where] = (moments.variance(*at) + noise[held])[:, None]
        return errors, variances
