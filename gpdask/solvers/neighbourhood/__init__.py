"""Kriging in a moving neighbourhood: ``method="local"``.

`solver` estimates the trend and builds the graphs, and `systems` solves the kriging systems. Which
observations a target uses is up to a `base.MovingNeighbourhood`: `nearest` or `search`.
"""
