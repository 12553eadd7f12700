"""Transforms to a Gaussian field, back-transforms, censored data and variance scaling."""
