"""
Travel-time tomography
======================

Waves were sent between 24 stations round a disc of rock, and you want the slowness inside, which
is one over the velocity. The data are not readings of the field, but times along rays. Rays bend
towards fast rock, so the problem is nonlinear.

You supply the physics as two functions: the times for a given field, and their derivatives.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

import gpdask as gd

STATIONS, NOISE = 24, 0.005


def mesh(count=700):
    """Nodes in the unit disc, those on its rim first. Every third of those is a station."""
    turn = np.arange(3 * STATIONS) * 2 * np.pi / (3 * STATIONS)
    radius, spiral = 0.96 * np.sqrt((np.arange(count) + 0.5) / count), np.arange(count) * 2.39996
    inner = radius * np.exp(1j * spiral) + np.random.default_rng(0).normal(0, 0.006, count)
    nodes = np.r_[np.exp(1j * turn), inner]
    return np.c_[nodes.real, nodes.imag]


class Rays:
    """First arrivals between all stations, along the quickest paths through nearby nodes."""

    def __init__(self, nodes):
        self.nodes, self.stations = nodes, np.arange(0, 3 * STATIONS, 3)
        self.links = KDTree(nodes).query_pairs(0.17, output_type="ndarray").T
        self.pairs = np.triu_indices(STATIONS, 1)

    def _length(self, a, b):
        return np.linalg.norm(self.nodes[a] - self.nodes[b], axis=-1)

    def _search(self, log_slowness):
        a, b = self.links
        times = self._length(a, b) * np.exp((log_slowness[a] + log_slowness[b]) / 2)
        graph = sparse.csr_matrix((times, (a, b)), (len(self.nodes),) * 2)
        return dijkstra(graph, directed=False, indices=self.stations, return_predecessors=True)

    def times(self, log_slowness):
        return self._search(log_slowness)[0][self.pairs[0], self.stations[self.pairs[1]]]

    def jacobian(self, log_slowness):
        """By Fermat's principle a small change alters the time along a ray, but not the ray."""
        previous = self._search(log_slowness)[1]
        source, at = self.pairs[0], self.stations[self.pairs[1]]
        matrix, rays = np.zeros((len(at), len(self.nodes))), np.arange(len(at))
        while len(rays := rays[previous[source[rays], at[rays]] >= 0]):
            a, b = at[rays], previous[source[rays], at[rays]]
            half = self._length(a, b) * np.exp((log_slowness[a] + log_slowness[b]) / 2) / 2
            matrix[rays, a] += half
            matrix[rays, b] += half
            at[rays] = b
        return matrix


nodes = mesh()
rays = Rays(nodes)
bodies = [(0.35, (-0.35, 0.25)), (-0.35, (0.35, -0.25))]
truth = sum(a * np.exp(-np.sum((nodes - centre) ** 2, axis=1) / 0.12) for a, centre in bodies)
data = rays.times(truth) + np.random.default_rng(1).normal(0, NOISE, len(rays.pairs[0]))

# %%
# The prior says that the field is smooth and near zero. `gpdask.gauss_newton` finds the field that
# best reconciles that with the times, and can draw others that fit about as well.

prior = gd.priors.DensePrior(nodes, gd.kernels.Matern(0.15**2, 0.4, nu=2.5))
# Paths switch from link to link, so the objective has kinks and a fine tolerance is no use.
posterior = gd.gauss_newton(rays.times, rays.jacobian, data, NOISE**2, prior, tolerance=0.02)
draws = posterior.sample(300, seed=0)
error = np.linalg.norm(posterior.model - truth) / np.linalg.norm(truth)
print(
    f"objective {posterior.history[0]:.0f} to {posterior.history[-1]:.0f} in "
    f"{len(posterior.history) - 1} steps; relative error {error:.2f}"
)

# %%
# The scatter of the draws is the uncertainty. It is largest in the slow body, which the rays avoid.

signed = {"cmap": "RdBu_r", "vmin": -0.35, "vmax": 0.35}
panels = [
    ("True log slowness", truth, signed),
    ("Most probable", posterior.model, signed),
    ("One posterior draw", draws[0], signed),
    ("Standard deviation", draws.std(axis=0), {"cmap": "magma"}),
]
figure = plt.figure(figsize=(9, 7.4), layout="constrained")
for axis, (title, values, style) in zip(figure.subplots(2, 2).flat, panels):
    figure.colorbar(axis.tripcolor(*nodes.T, values, shading="gouraud", **style))
    axis.triplot(*nodes.T, color="grey", linewidth=0.2)
    axis.plot(*nodes[rays.stations].T, "g^")
    axis.set(title=title, aspect="equal")
plt.show()
