"""Bayesian inversion: separable linear problems in closed form, and others by Gauss–Newton."""
