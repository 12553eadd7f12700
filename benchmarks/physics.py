"""Burgers' shock, with its exact solution."""

import numpy as np

import gpdask as gd

VISCOSITY = 0.01 / np.pi


def cole_hopf(points, viscosity=VISCOSITY):
    """Burgers' solution from -sin πx, by Gauss-Hermite quadrature of the Cole-Hopf integrals."""
    nodes, weights = np.polynomial.hermite.hermgauss(200)
    y = points[:, :1] - np.sqrt(4 * viscosity * points[:, 1:]) * nodes
    exponent = -np.cos(np.pi * y) / (2 * np.pi * viscosity) + np.log(weights)
    f = np.exp(exponent - exponent.max(axis=1, keepdims=True))
    return -(np.sin(np.pi * y) * f).sum(axis=1) / f.sum(axis=1)


def burgers_model(viscosity=VISCOSITY, **keywords):
    pinn = gd.pinn
    conditions = [pinn.Initial(lambda p: -np.sin(np.pi * p[:, 0])), pinn.Dirichlet(0)]
    domain = {"x": (-1, 1), "t": (0, 1)}
    return pinn.PINN(pinn.Burgers(viscosity), domain, conditions=conditions, **keywords)


def burgers_error(model, viscosity=VISCOSITY):
    """The relative L2 error on 256 × 100 points."""
    mesh = np.meshgrid(np.linspace(-1, 1, 256), np.linspace(0, 1, 100))
    points = np.column_stack([axis.ravel() for axis in mesh])
    exact = cole_hopf(points, viscosity)
    return np.linalg.norm(model.predict(points) - exact) / np.linalg.norm(exact)
