"""Merging dense, noisy readings into the means of cells, in memory or on the workers."""
