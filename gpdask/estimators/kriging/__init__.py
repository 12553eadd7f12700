"""Kriging of one variable, or of several fields that share a kernel."""
