"""Probabilities of thresholds and of classes, by kriging their indicators."""
