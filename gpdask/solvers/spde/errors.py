"""Draws of the kriging error on a mesh."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpdask.inputs.observations import location_ids
from gpdask.meshes.mesh import Mesh
from gpdask.solvers.base import Sites
from gpdask.solvers.spde.system import Residue


class MeshErrors(NamedTuple):
    """Draws at the nodes and of the trend's coefficients, from which those anywhere follow."""

    mesh: Mesh
    residue: Residue
    #: (nodes, draws, fields) and (terms, draws, fields).
    nodes: np.ndarray
    shifts: np.ndarray
    #: Correlates independent (..., fields) noise among the fields.
    mix: Callable[[np.ndarray], np.ndarray]

    def __sizeof__(self) -> int:
        return self.nodes.nbytes + self.mesh.__sizeof__()

    def __call__(self, sites: Sites, random: np.random.Generator) -> np.ndarray:
        """(targets, draws, fields), which are NaN inside a barrier."""
        found, shape = (
            self.mesh.interpolation(sites.points),
            (len(sites.points), *self.nodes.shape[1:]),
        )
        white = self.mix(random.standard_normal(shape))[
            location_ids(sites.points, self.mesh.lattice.spherical)
        ]
        errors = (found.weights @ self.nodes.reshape(len(self.nodes), -1)).reshape(shape)
        errors += white * np.sqrt(self.residue.at(found))[:, None, None]
        return np.asarray(errors + np.tensordot(sites.design, self.shifts, 1))
