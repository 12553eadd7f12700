"""Generated surveys, each with a known field."""

import numpy as np
import pandas as pd

from tests.helpers import simulate


def uniform(n, d=2, seed=0):
    return np.random.default_rng(seed).uniform(0, 100, (n, d))


def lines(count=12, each=100, ties=0, turn=0.0):
    """Points along parallel lines and across them, and each point's line."""
    along, across = np.linspace(0, 100, each), np.linspace(2, 98, count)
    points = [np.c_[np.full(each, at), along] for at in across]
    points += [np.c_[along, np.full(each, at)] for at in np.linspace(0, 100, ties + 2)[1:-1]]
    points = np.vstack(points) + np.random.default_rng(0).normal(0, 0.03, (len(points) * each, 2))
    cos, sin = np.cos(turn), np.sin(turn)
    return points @ [[cos, sin], [-sin, cos]], np.repeat(np.arange(count + ties), each)


def columns(count, each, seed=0):
    """Holes or stations: sites in a square of 100, each with steps of 1 along a third axis."""
    sites = np.repeat(uniform(count, seed=seed), each, axis=0)
    return np.c_[sites, np.tile(np.arange(float(each)), count)], np.repeat(np.arange(count), each)


def as_stations(points):
    table = pd.DataFrame(points[:, :2] * 300, columns=["x", "y"])
    return table.assign(time=pd.Timestamp("2021-03-01") + pd.to_timedelta(points[:, 2], "h"))


def field(kernel, X, P, seed=0):
    """One draw, at the observations and at the targets."""
    return np.split(simulate(kernel, np.r_[X, P], seed), [len(X)])


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def coverage(model, P, truth):
    low, high = model.quantile(P, [0.025, 0.975])
    return np.mean((low <= truth) & (truth <= high), axis=0)
