"""Which of a target's nearest observations a search with sectors or groups takes."""

import math

import numpy as np

from gpdask.solvers.base import Quotas, Radius


def _ranks(labels: np.ndarray) -> np.ndarray:
    """For each entry, how many before it in its row have the same label."""
    order, columns = np.argsort(labels, axis=1, kind="stable"), np.arange(labels.shape[1])
    ordered, ranks = np.take_along_axis(labels, order, axis=1), np.empty(labels.shape, np.intp)
    starts = np.where(ordered != np.roll(ordered, 1, axis=1), columns, 0)
    np.put_along_axis(ranks, order, columns - np.maximum.accumulate(starts, axis=1), axis=1)
    return ranks


def sectors_of(
    quotas: Quotas, radius: Radius | None, geographic: bool, targets: np.ndarray, near: np.ndarray
) -> np.ndarray:
    """The sector of each of the (targets, neighbours, coordinates) points ``near`` a target.

    They are equal slices of the plane, or of an ellipsoid's first two axes. In a volume, eight
    are the octants.
    """
    lags = near - targets[:, None]
    if geographic:
        lags[..., 0] = ((lags[..., 0] + 180) % 360 - 180) * np.cos(np.radians(targets[:, 1:2]))
    if radius is not None and radius.matrix:
        lags = lags[..., list(radius.axes)] @ np.transpose(radius.matrix)
    else:
        lags = lags[..., list(quotas.axes)]
    if lags.shape[2] == 1:
        return np.asarray(lags[..., 0] < 0).astype(int)
    if lags.shape[2] == 3 and quotas.sectors == 8:
        return np.asarray((lags < 0) @ [1, 2, 4])
    turns = np.arctan2(lags[..., 1], lags[..., 0]) / (2 * math.pi)
    return np.asarray(np.floor(turns * quotas.sectors).astype(int) % quotas.sectors)


def within_quotas(
    quotas: Quotas, members: np.ndarray, groups: np.ndarray | None, sectors: np.ndarray, most: int
) -> np.ndarray:
    """Up to ``most`` of the ``members``, which come nearest first and with -1 for none.

    Only the nearest of each group count, and of those the nearest in each sector.
    """
    taken = members >= 0
    if quotas.per_group is not None:
        assert groups is not None
        taken &= _ranks(np.where(taken, groups[members], -1)) < quotas.per_group
    if quotas.sectors > 1:
        taken &= _ranks(np.where(taken, sectors, -1)) < math.ceil(most / quotas.sectors)
    first = np.argsort(~taken, axis=1, kind="stable")[:, :most]
    return np.take_along_axis(np.where(taken, members, -1), first, axis=1)
