"""Pictures of maps and of how they were made. Each function returns a new pyplot figure."""

from gpdask.plot.diagnostics import cross_variograms, history, reliability, validation, variogram
from gpdask.plot.fields import band, field, slices
from gpdask.plot.scans import ground

__all__ = [
    "band",
    "cross_variograms",
    "field",
    "ground",
    "history",
    "reliability",
    "slices",
    "validation",
    "variogram",
]
