"""Every file of kernels, for what compiles, checks or times them all."""

from gpdask.backend.fused.cells import CellKernels
from gpdask.backend.fused.conditionals import ConditionalKernels
from gpdask.backend.fused.covariances import CovarianceKernels
from gpdask.backend.fused.module import KernelModule
from gpdask.backend.fused.multipole import MultipoleKernels
from gpdask.backend.fused.near_field import NearFieldKernels
from gpdask.backend.fused.neighbourhoods import NeighbourhoodKernels
from gpdask.backend.fused.root import RootKernels
from gpdask.backend.fused.search import SearchKernels
from gpdask.backend.fused.variogram import VariogramKernels
from gpdask.backend.fused.windows import WindowKernels

MODULES: tuple[type[KernelModule], ...] = (
    CovarianceKernels,
    NearFieldKernels,
    MultipoleKernels,
    SearchKernels,
    NeighbourhoodKernels,
    WindowKernels,
    RootKernels,
    ConditionalKernels,
    CellKernels,
    VariogramKernels,
)
