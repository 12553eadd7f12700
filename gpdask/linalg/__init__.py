"""Tiled linear algebra on Dask arrays."""

from gpdask.linalg.arrays import cho_solve, cholesky, logdet, solve_triangular

__all__ = ["cho_solve", "cholesky", "logdet", "solve_triangular"]
