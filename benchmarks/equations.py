"""Poisson's equation on an L, and Allen-Cahn with periodic ends, solved by classical methods."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from gpdask import pinn

#: The diffusivity of Allen-Cahn: Raissi, Perdikaris and Karniadakis's, and that of DeepXDE's demo.
SHARP, MILD = 1e-4, 1e-3


@cache
def l_shape(cells=400):
    """Points and values of -∇²u = 1 with u = 0 around [-1, 1]² less [0, 1]², by differences."""
    axis = np.linspace(-1, 1, cells + 1)[1:-1]
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    inside = points.min(axis=1) < -1e-9
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (cells - 1,) * 2) * (cells / 2) ** 2
    matrix = sparse.kronsum(line, line, "csr")[inside][:, inside]
    return points[inside][::7], spsolve(matrix, np.ones(inside.sum()))[::7]


def l_shape_model(**keywords):
    domain = pinn.Box([(-1, 1)] * 2, exclude=pinn.Box([(0, 1)] * 2))
    return pinn.PINN(pinn.Poisson(1.0), domain, conditions=pinn.Dirichlet(0), **keywords)


def start(points):
    return points[:, 0] ** 2 * np.cos(np.pi * points[:, 0])


@cache
def allen_cahn(diffusivity=SHARP, cells=2048, steps=2000):
    """Points and values of u_t = D u_xx + 5 (u - u³), by Strang splitting of two exact flows."""
    x, dt = np.linspace(-1, 1, cells, endpoint=False), 1 / steps
    damping = np.exp(-diffusivity * (np.pi * np.arange(cells // 2 + 1)) ** 2 * dt / 2)
    u, rows = start(x[:, None]), []
    for step in range(steps + 1):
        if not step % (steps // 50):
            rows.append(np.c_[x, np.full(cells, step * dt), u][::4])
        u = np.fft.irfft(damping * np.fft.rfft(u))
        u = u / np.sqrt(u**2 + (1 - u**2) * np.exp(-10 * dt))
        u = np.fft.irfft(damping * np.fft.rfft(u))
    return np.vstack(rows)[:, :2], np.vstack(rows)[:, 2]


def _phases(x, u, diffusivity):
    return u.d("t") - diffusivity * u.laplacian - 5 * (u.value - u.value**3)


def allen_cahn_model(diffusivity=SHARP, **keywords):
    equation = pinn.Equation(_phases, diffusivity=diffusivity)
    conditions = [pinn.Initial(start), pinn.Periodic("x")]
    return pinn.PINN(equation, {"x": (-1, 1), "t": (0, 1)}, conditions=conditions, **keywords)


def relative_error(predict, points, values):
    return np.linalg.norm(np.ravel(predict(points)) - values) / np.linalg.norm(values)
