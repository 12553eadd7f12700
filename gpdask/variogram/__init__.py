"""Empirical variograms and the kernels that fit them."""

from gpdask.variogram.cross import cross_variograms
from gpdask.variogram.empirical import empirical_variogram
from gpdask.variogram.fit import fit_variogram

__all__ = ["cross_variograms", "empirical_variogram", "fit_variogram"]
