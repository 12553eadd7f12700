"""Physics-informed networks. Only training needs PyTorch; a trained network runs on NumPy."""

from gpdask.pinn.conditions import Dirichlet, Initial, Neumann
from gpdask.pinn.equations import (
    AdvectionDiffusion,
    Attenuation,
    Burgers,
    Equation,
    Heat,
    Poisson,
    Unknown,
)
from gpdask.pinn.estimator import PINN
from gpdask.pinn.regions import Ball, Box, Polygon

__all__ = [
    "PINN",
    "AdvectionDiffusion",
    "Attenuation",
    "Ball",
    "Box",
    "Burgers",
    "Dirichlet",
    "Equation",
    "Heat",
    "Initial",
    "Neumann",
    "Poisson",
    "Polygon",
    "Unknown",
]
