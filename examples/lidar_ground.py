"""Ground segmentation of a simulated LiDAR scan of a street with slopes, kerbs and vehicles."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpdask as gd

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


def precision_and_recall(found, truth):
    return (found & truth).sum() / found.sum(), (found & truth).sum() / truth.sum()


def main(folder):
    cloud, truth = scan()
    result = gd.segment_ground(cloud, SENSOR_HEIGHT, adaptive=True)
    ground = result["ground"].values
    precision, recall = precision_and_recall(ground, truth)
    print(f"{len(cloud):,} points: precision {precision:.3f}, recall {recall:.3f}")

    figure = Figure(figsize=(10, 9), layout="constrained")
    above, side = figure.subplots(2, 1, height_ratios=[3, 1], sharex=True)
    lane = abs(cloud[:, 1]) < 5
    for name, rows, colour in [
        ("ground", ground & truth, "tan"),
        ("obstacle", ~ground & ~truth, "tab:blue"),
        ("wrong", ground != truth, "red"),
    ]:
        above.scatter(*cloud[rows, :2].T, s=1, c=colour, label=name)
        side.scatter(*cloud[rows & lane][:, [0, 2]].T, s=1, c=colour)
    above.set(ylabel="y (m)", title=f"Precision {precision:.3f}, recall {recall:.3f}")
    above.legend(markerscale=6)
    side.set(xlabel="x (m)", ylabel="z (m)", title="The road from the side")
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "lidar_ground.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "example-output"))
