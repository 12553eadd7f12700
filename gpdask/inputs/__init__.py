"""Turns what users pass into checked arrays, and remembers the labels that came with it."""
