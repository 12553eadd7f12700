"""Kriging from a search neighbourhood: within a radius, and from each of several variables."""
