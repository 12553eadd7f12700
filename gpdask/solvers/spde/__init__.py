"""Kriging on a mesh, through the sparse factor of the posterior precision."""
