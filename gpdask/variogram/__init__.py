"""Empirical variograms and the kernels that fit them."""

from gpdask.variogram.empirical import empirical_variogram
from gpdask.variogram.fit import fit_variogram

__all__ = ["empirical_variogram", "fit_variogram"]
