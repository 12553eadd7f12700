"""Kriging from the nearest observations."""
