"""Partitions, orderings and neighbours of point sets."""
