"""Far-field compression: fast ``kᵀw`` and ``kᵀQk`` over a compact set of targets.

Seen from a small box of targets, the covariance with a distant observation is smooth, so a few
polynomials represent it. Only the observations that fail that test stay exact. Splitting the box
moves more of them into the polynomials, level by level.
"""
