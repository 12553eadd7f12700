"""A simulated LiDAR scan of a street with slopes, kerbs and vehicles."""

import numpy as np

SENSOR_HEIGHT = 1.8


def terrain(x, y):
    """A road along x that climbs ahead and falls behind, with kerbs and a bank on one side."""
    road = 0.08 * np.logaddexp(0, x - 14) - 0.04 * np.logaddexp(0, -x - 16)
    return road + 0.12 * (abs(y) > 5.5) + 0.12 * np.logaddexp(0, y - 12) - SENSOR_HEIGHT


def scan(seed=0, beams=48, steps=900):
    """Cast rays at the terrain and at boxes. Returns the hits, and which are on the ground."""
    random = np.random.default_rng(seed)
    tilt, turn = np.meshgrid(
        np.radians(np.linspace(-24, 3, beams)), np.arange(steps) * 2 * np.pi / steps
    )
    rays = np.stack(
        [np.cos(tilt) * np.cos(turn), np.cos(tilt) * np.sin(turn), np.sin(tilt)], -1
    ).reshape(-1, 3)
    reach = np.full(len(rays), np.inf)
    for distance in np.arange(2, 50, 0.05):
        x, y, z = distance * rays.T
        reach[np.isinf(reach) & (z <= terrain(x, y))] = distance
    on_ground = np.ones(len(rays), dtype=bool)
    for x in np.arange(-35, 36, 7.0):
        centre = np.array([x + random.uniform(-1, 1), random.choice([-3.8, 3.8])])
        half, height = ([2.2, 0.9], 1.5) if random.random() < 0.75 else ([2.8, 1.1], 2.6)
        base = terrain(*centre) + 0.25  # the body clears the road
        corners = np.array([[*(centre - half), base], [*(centre + half), base + height]])
        crossings = corners[:, None] / np.where(rays == 0, 1e-12, rays)
        enter, leave = crossings.min(axis=0).max(axis=1), crossings.max(axis=0).min(axis=1)
        hit = (enter > 0) & (enter < leave) & (enter < reach)
        reach[hit], on_ground[hit] = enter[hit], False
    seen = np.isfinite(reach)
    return rays[seen] * (reach[seen] + random.normal(0, 0.02, seen.sum()))[:, None], on_ground[seen]


def precision_and_recall(predicted, truth):
    return (predicted & truth).sum() / predicted.sum(), (predicted & truth).sum() / truth.sum()
