"""A tanh layer's derivative channels on the CPU, fused so that they are read from memory once.

`gpdask.pinn.network` has the formulas, and the version for other devices. Arrays are
(channels, elements), and each row of ``pairs`` is a second-order channel and two first-order ones.
"""

import numpy as np

from gpdask.backend.jit import compiler

_compile = compiler()
_BLOCK = 512


@_compile
def activate(z: np.ndarray, pairs: np.ndarray) -> None:
    """Turn the pre-activations ``z``, whose first row holds ``t = tanh`` already, into ``h``."""
    one = z.dtype.type(1)
    for start in range(0, z.shape[1], _BLOCK):
        t = z[0, start : start + _BLOCK]
        for p in range(len(pairs)):
            out = z[pairs[p, 0], start : start + _BLOCK]
            a, b = z[pairs[p, 1], start : start + _BLOCK], z[pairs[p, 2], start : start + _BLOCK]
            for e in range(len(t)):
                out[e] -= (t[e] + t[e]) * a[e] * b[e]
        for channel in range(1, len(z)):
            out = z[channel, start : start + _BLOCK]
            for e in range(len(t)):
                out[e] *= one - t[e] * t[e]


@_compile
def pull_back(grad: np.ndarray, h: np.ndarray, pairs: np.ndarray) -> None:
    """Turn the gradient by ``h`` into the gradient by ``z``."""
    one = h.dtype.type(1)
    for start in range(0, h.shape[1], _BLOCK):
        t, value = h[0, start : start + _BLOCK], grad[0, start : start + _BLOCK]
        for e in range(len(t)):
            value[e] *= one - t[e] * t[e]
        for channel in range(1, len(h)):
            g, output = grad[channel, start : start + _BLOCK], h[channel, start : start + _BLOCK]
            for e in range(len(t)):
                value[e] -= (t[e] + t[e]) * g[e] * output[e]
            # First-order channels come first, so they are ready for what the pairs add to them.
            for p in range(len(pairs)):
                if pairs[p, 0] == channel:
                    i, j = pairs[p, 1], pairs[p, 2]
                    a, b = h[i, start : start + _BLOCK], h[j, start : start + _BLOCK]
                    for e in range(len(t)):
                        value[e] -= (g[e] + g[e]) * a[e] * b[e]
                    for target, other in ((i, b), (j, a)):
                        out = grad[target, start : start + _BLOCK]
                        for e in range(len(t)):
                            out[e] -= (t[e] + t[e]) * g[e] * other[e]
            for e in range(len(t)):
                g[e] *= one - t[e] * t[e]
