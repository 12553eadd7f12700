"""The dose field and Burgers' shock, with their exact solutions."""

import numpy as np

import gpdask as gd

BOX = {"x": (0, 10), "y": (0, 8), "z": (0, 4)}
SIDES = np.array([10.0, 8.0, 4.0])
SOURCES = ((1000, (-1, 2, 1)), (600, (11, 6, 2.5)), (300, (5, -1.5, 3)))
K = 0.4
VISCOSITY = 0.01 / np.pi


def dose(points, sources=SOURCES, k=K):
    distances = [np.linalg.norm(points - np.array(place), axis=1) for _, place in sources]
    return sum(a * np.exp(-k * r) / (4 * np.pi * r) for (a, _), r in zip(sources, distances))


def dose_readings(seed, clustered, field=dose):
    """60 readings with 2% noise: uniform, or in six clusters of ten."""
    random = np.random.default_rng(seed)
    X = random.uniform(0, SIDES, (60, 3))
    if clustered:
        X = np.clip(np.repeat(X[:6], 10, axis=0) + random.normal(0, 0.6, (60, 3)), 0, SIDES)
    return X, field(X) * (1 + 0.02 * random.normal(size=60))


def box_points():
    axes = [np.linspace(0, side, count) for side, count in zip(SIDES, (26, 21, 11))]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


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
