"""Bayesian inversion: separable linear problems in closed form, and others by Gauss–Newton."""

from gpdask.inverse.gauss_newton import gauss_newton
from gpdask.inverse.separable import KroneckerInversion

__all__ = ["KroneckerInversion", "gauss_newton"]
