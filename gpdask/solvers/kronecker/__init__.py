"""Stations × times under a product of kernels, solved through the two factors."""
