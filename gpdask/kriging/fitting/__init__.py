"""Choosing a kernel and its parameters from the observations."""
