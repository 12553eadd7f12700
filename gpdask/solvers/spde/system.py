"""The posterior of the nodes of a mesh, for fields that have the same readings.

With the prior precision ``Q`` of all terms, it has the precision ``P = Q + AᵀWA``. By Woodbury's
identity ``BᵀK⁻¹B = BᵀWB - (AᵀWB)ᵀ P⁻¹ AᵀWB``, from which the trend and the likelihood follow.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpdask.linalg.sparse.analysis import SparseAnalysis, with_analysis
from gpdask.linalg.sparse.factor import SparseCholesky
from gpdask.linalg.whitening import whitener
from gpdask.meshes.mesh import PRESENT, Interpolation, Mesh
from gpdask.meshes.terms import MeshKernel
from gpdask.solvers.spde.sums import NormalSums


class Residue(NamedTuple):
    """The variance that a target shares with no node: if it sees any, and if it sees none."""

    unresolved: float
    sill: float

    def at(self, targets: Interpolation) -> np.ndarray:
        """That of each, or NaN inside a barrier."""
        return np.asarray(np.where(targets.sees, self.unresolved, self.sill) + targets.blank)


class NodeMoments(NamedTuple):
    """What a prediction needs. It is sent to the tasks."""

    #: (nodes, fields): the mean of the field about its trend. (terms, fields): the trend.
    means: np.ndarray
    coefficients: np.ndarray
    #: (nodes, terms): the design, kriged. And ``R`` such that the trend's covariance is ``RᵀR``.
    design: np.ndarray
    root: np.ndarray
    #: The covariance of the nodes that share a cell, if the variance is wanted.
    covariance: sparse.csr_array | None = None

    def __sizeof__(self) -> int:
        return self.means.nbytes + self.design.nbytes + 12 * getattr(self.covariance, "nnz", 0)

    def mean(self, weights: sparse.csr_array, design: np.ndarray) -> np.ndarray:
        """At targets with those weights of interpolation, and that design."""
        return np.asarray(weights @ self.means + design @ self.coefficients)

    def trend_root(self, weights: sparse.csr_array, design: np.ndarray) -> np.ndarray:
        """``U`` such that the trend adds ``U Uᵀ`` to their covariance."""
        return np.asarray((design - weights @ self.design) @ self.root.T)

    def variance(self, weights: sparse.csr_array, design: np.ndarray) -> np.ndarray:
        """That of the interpolated field."""
        simple = ((weights @ self.covariance) * weights).sum(axis=1)
        return np.asarray(simple + np.square(self.trend_root(weights, design)).sum(axis=1))


def _precision(
    mesh: Mesh, kernel: MeshKernel, gram: sparse.csr_array, device: str
) -> tuple[sparse.sparray, float]:
    """``P``, and ``log |Q|``. Each cell's pairs are entries, as only there is the inverse found."""
    priors, logdets = zip(*(mesh.precision(term, device) for term in kernel.terms))
    if len(priors) == 1:
        return priors[0] + gram, logdets[0]
    cross = gram + mesh.cell_pairs.astype(float) * PRESENT
    return sparse.block_array([[priors[0] + gram, cross], [cross, priors[1] + gram]]), sum(logdets)


class MeshSystem:
    """Factors ``P``. The unknowns are the nodes of the first term, and then those of any second."""

    def __init__(
        self,
        mesh: Mesh,
        kernel: MeshKernel,
        sums: NormalSums,
        terms: int,
        device: str,
        analysis: SparseAnalysis | None = None,
    ) -> None:
        """``terms`` is the width of the design. An earlier ``analysis`` is used if it serves."""
        self.size, self.scales = len(mesh), len(kernel.terms)
        #: Of their ``gram`` only the diagonal is kept.
        self.sums = sums._replace(gram=sparse.diags_array(sums.gram.diagonal(), format="csr"))
        matrix, logdet = _precision(mesh, kernel, sums.gram, device)
        places = np.tile(mesh.places, (self.scales, 1))
        matrix, self.analysis = with_analysis(matrix, places, analysis or mesh.analysis)
        self.factor = SparseCholesky(self.analysis, matrix.data, device)
        #: ``log |K|``.
        self.logdet = self.factor.logdet - logdet + sums.logdet
        self._pairs, self._terms = mesh.cell_pairs, terms
        self.regress(sums)

    def regress(self, sums: NormalSums) -> None:
        """Take the values of other ``sums`` over the same readings."""
        kriged, fields = self.covariance_times(sums.right), len(sums.products) - self._terms
        forms = sums.products - sums.right.T @ kriged
        root = whitener(forms[fields:, fields:])
        coefficients = root.T @ (root @ forms[fields:, :fields])
        #: ``rᵀK⁻¹r`` of each field.
        self.misfits = forms.diagonal()[:fields] - (forms[fields:, :fields] * coefficients).sum(
            axis=0
        )
        design, self._gram = kriged[:, fields:], sums.products[fields:, fields:]
        self.moments = NodeMoments(
            kriged[:, :fields] - design @ coefficients, coefficients, design, root
        )

    def _summed(self, columns: np.ndarray) -> np.ndarray:
        return np.asarray(columns.reshape(self.scales, self.size, -1).sum(axis=0))

    def covariance_times(self, columns: np.ndarray) -> np.ndarray:
        """The nodes' posterior covariance, given the trend, times some columns."""
        return self._summed(self.factor.solve(np.tile(columns, (self.scales, 1))))

    def deviations(self, white: np.ndarray) -> np.ndarray:
        """Draws from that covariance, from (scales × nodes, draws) standard normals."""
        return self._summed(self.factor.colour(white))

    @cached_property
    def cell_covariance(self) -> sparse.csr_array:
        """That covariance among the nodes of each cell."""
        inverse = self.factor.selected_inverse()
        if self.scales > 1:
            adding = sparse.hstack([sparse.eye_array(self.size)] * self.scales, format="csr")
            inverse = adding @ inverse @ adding.T
        return sparse.csr_array(inverse * self._pairs)

    def log_likelihood(self, restricted: bool, scale: float = 1.0) -> float:
        """Of all fields, under ``scale`` times all variances. REML lacks ``½ log |FᵀF|``."""
        freedom = self.sums.readings - restricted * self._terms
        shared = self.logdet - 2 * restricted * np.log(self.moments.root.diagonal()).sum()
        shared += freedom * math.log(2 * math.pi * scale)
        return float(-(self.misfits.sum() / scale + len(self.misfits) * shared) / 2)
