"""Pictures of maps and of how they were made. Each function returns a new pyplot figure."""

from gpdask.plot.diagnostics import history, validation, variogram
from gpdask.plot.fields import band, field, slices

__all__ = ["band", "field", "history", "slices", "validation", "variogram"]
