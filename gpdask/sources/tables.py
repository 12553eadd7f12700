"""The MCMC draws, summed up as tables in the user's units."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial import distance

from gpdask.pinn.equations import Unknown
from gpdask.selection.scores import LEVEL
from gpdask.sources import rays
from gpdask.sources.scene import LAWS, Scene, SourcePrior

_QUANTILES = 0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2


def commonest(states: np.ndarray, entry: int) -> np.ndarray:
    """The states whose integer ``entry``, such as the number of sources, is at its mode."""
    return states[states[:, entry] == np.bincount(states[:, entry].astype(int)).argmax()]


def law_of(states: np.ndarray) -> str:
    """The name of the law in most states."""
    power = commonest(states, rays.POWER)[0, rays.POWER]
    return next(name for name, (law_power, _) in LAWS.items() if law_power == power)


def _relabelled(items: np.ndarray, width: int) -> np.ndarray:
    """Undo label switching in (draws, count, features), by the first ``width`` features."""
    typical = items[-1]
    for _ in range(3):
        orders = (
            linear_sum_assignment(
                distance.cdist(typical[:, :width], draw[:, :width], "sqeuclidean")
            )[1]
            for draw in items
        )
        items = np.stack([draw[order] for draw, order in zip(items, orders)])
        typical = np.median(items, axis=0)
    return items


def _intervals(values: np.ndarray, names: Sequence[str], index: str) -> pd.DataFrame:
    """The medians and intervals of (draws, rows, names) values, sorted by the last name."""
    middle, lower, upper = np.quantile(values, _QUANTILES, axis=0)
    columns = dict(zip(names, middle.T))
    for at, name in enumerate(names):
        columns |= {f"{name}_lower": lower[:, at], f"{name}_upper": upper[:, at]}
    table = pd.DataFrame(columns).sort_values(names[-1], ascending=False, ignore_index=True)
    return table.rename_axis(index)


def sources(scene: Scene, states: np.ndarray, axes: Sequence[str]) -> pd.DataFrame:
    """The place and strength of each, among the states of the commonest law and number."""
    power, factor = LAWS[law_of(states)]
    states = commonest(commonest(states, rays.POWER), rays.SOURCE_COUNT)
    count = int(states[0, rays.SOURCE_COUNT])
    items = states[:, rays.SOURCES : rays.WALLS].reshape(len(states), -1, rays.SOURCE)[:, :count]
    if len(axes) == 2:  # above and below the plane look alike
        items[..., 2] = abs(items[..., 2])
    items = _relabelled(items, 3)
    offset = [scene.size * items[..., 2]] * (len(axes) == 2)
    strength = np.exp(items[..., rays.STRENGTH]) * scene.size**power * factor
    values = np.dstack([scene.outward(items[..., :3]), *offset, strength])
    return _intervals(values, [*axes, *["offset"] * len(offset), "strength"], "source")


def walls(scene: Scene, states: np.ndarray, axes: Sequence[str]) -> pd.DataFrame:
    """The ends within the room, and ``μ`` times the thickness, of each wall that was found."""
    states = commonest(states, rays.WALL_COUNT)
    count = int(states[0, rays.WALL_COUNT])
    items = states[:, rays.WALLS : rays.SHIELDS].reshape(len(states), -1, rays.WALL)[:, :count]
    angles = np.vectorize(rays.heading, [float])(items[..., rays.HEADING])
    angles = np.where(angles > 0.8 * np.pi, angles - np.pi, angles)  # the ends keep their order
    steps, middle = np.dstack([np.cos(angles), np.sin(angles)]), items[..., [rays.X, rays.Y]]
    ends = []
    for sign, reach in ((-1, rays.BACK), (1, rays.FORTH)):
        room = (scene.half[:2] - np.sign(sign * steps) * middle) / np.maximum(abs(steps), 1e-12)
        ends.append(
            middle + sign * steps * np.minimum(items[..., reach] ** 2, room.min(axis=2))[..., None]
        )
    items = _relabelled(np.dstack([*ends, np.exp(items[..., rays.DEPTH])]), 4)
    level = np.flatnonzero(scene.basis[:, 2] == 0).tolist()
    items[..., :4] = items[..., :4] * scene.size + np.tile(scene.origin[level], 2)
    names = [f"{axes[at]}_{end}" for end in ("start", "end") for at in level]
    return _intervals(items, [*names, "depth"], "wall")


def coefficients(scene: Scene, states: np.ndarray, prior: SourcePrior) -> pd.DataFrame:
    """The background, ``k`` and what was learned of the shields."""
    states = commonest(states, rays.POWER)
    entries = {"background": (rays.BACKGROUND, 1.0), "k": (rays.DECAY, scene.size)}
    entries = {
        key: entry for key, entry in entries.items() if isinstance(getattr(prior, key), Unknown)
    }
    for number, shield in enumerate(prior.shields):
        for at, (name, unit) in enumerate((("attenuation", scene.size), ("buildup", 1.0))):
            if isinstance(getattr(shield, name), Unknown):
                entries[f"{name}[{number}]"] = rays.SHIELDS + 2 * number + at, unit
    rows = [np.exp(np.quantile(states[:, at], _QUANTILES)) / unit for at, unit in entries.values()]
    return pd.DataFrame(rows, list(entries), ["estimate", "lower", "upper"])


def _cell(value: float, lower: float, upper: float) -> str:
    """An estimate and its interval as text, with the digits that the interval leaves meaningful."""
    digits = 1 - math.floor(math.log10(upper - lower)) if upper > lower else 6
    value, lower, upper = (round(number, digits) + 0.0 for number in (value, lower, upper))
    return f"{value:.12g} ({lower:.12g} to {upper:.12g})"


def with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """A table of sources or walls as text, with each interval in one cell."""
    kept = table.drop(columns=table.filter(regex="_(lower|upper)$").columns)
    for name in (column for column in kept if f"{column}_lower" in table):
        rows = table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy().tolist()
        kept[name] = [_cell(*row) for row in rows]
    return kept
