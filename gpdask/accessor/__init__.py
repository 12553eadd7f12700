"""``DataArray.gpdask`` and ``Dataset.gpdask``: kriging that keeps coordinates and attributes."""

from gpdask.accessor.array import GpdaskAccessor
from gpdask.accessor.dataset import DatasetAccessor

__all__ = ["DatasetAccessor", "GpdaskAccessor"]
