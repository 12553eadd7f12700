"""Kriging from all observations in near-linear time, without a factor of the whole matrix."""
