"""Gaussian priors for inverse problems, behind the one interface of `Prior`."""

from gpdask.priors.base import Prior
from gpdask.priors.dense import DensePrior
from gpdask.priors.spde import SPDEPrior

__all__ = ["DensePrior", "Prior", "SPDEPrior"]
