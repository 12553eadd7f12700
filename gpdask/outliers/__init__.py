"""Telling the points that lie on a smooth surface from those that do not."""

from gpdask.outliers.consensus import insac
from gpdask.outliers.ground import segment_ground

__all__ = ["insac", "segment_ground"]
