"""
The ground in a LiDAR scan
==========================

A vehicle's laser scanner sees a street that climbs ahead and falls behind, with kerbs, a bank and
parked cars. You want to know which points are ground. One plane would not do, so
`gpdask.segment_ground` grows a smooth profile outward in every direction.

The scan is simulated by :download:`street.py </../examples/street.py>`, which must lie beside this
script.
"""

import matplotlib.pyplot as plt
from street import SENSOR_HEIGHT, precision_and_recall, scan

import gpdask as gd

cloud, truth = scan()
result = gd.segment_ground(cloud, SENSOR_HEIGHT, adaptive=True)
ground = result["ground"].values
precision, recall = precision_and_recall(ground, truth)
print(f"{len(cloud):,} points: precision {precision:.3f}, recall {recall:.3f}")

# %%
# Precision is the share of the points called ground that are so, and recall is the share of the
# ground that was found.

figure = plt.figure(figsize=(9, 8), layout="constrained")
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
plt.show()
