"""Kriging from all observations, through the tiled Cholesky factor."""
