"""Physics-informed networks. Only training needs PyTorch; a trained network runs on NumPy."""

from gpdask.pinn.conditions import Dirichlet, Initial, Neumann, Periodic, Robin
from gpdask.pinn.equations import (
    AdvectionDiffusion,
    Attenuation,
    Burgers,
    Equation,
    Heat,
    Poisson,
    System,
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
    "Periodic",
    "Poisson",
    "Polygon",
    "Robin",
    "System",
    "Unknown",
]
