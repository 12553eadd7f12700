"""Stacks in time: slices on the same places, kriged a few at a time under one model."""
