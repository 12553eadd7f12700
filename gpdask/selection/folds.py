"""The one place that splits observations into folds."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gpdask.inputs.lazy import compute_together
from gpdask.inputs.observations import Observations, location_ids
from gpdask.inputs.repeats import Repeats
from gpdask.inputs.rows import aligned
from gpdask.kernels.geometry import Sphere
from gpdask.notices import logger
from gpdask.selection.layout import Layout, snapped
from gpdask.spatial.groups import centres
from gpdask.spatial.ordering import thinning_levels
from gpdask.spatial.partition import compact_groups


def assign_folds(
    data: Observations, repeats: Repeats, folds: Any, blocks: Any, seed: int | None
) -> np.ndarray | None:
    """The fold of each reading by the keywords of ``cross_validate``, or None to leave one out.

    The repeats at a site stay in one fold, unless the user's own labels part them.
    """
    if folds is None and not blocks:
        return None
    folds, points, sites = 5 if folds is None else folds, data.points[repeats.first], repeats.sites
    sphere = Sphere.around(points) if data.labels.frame.geographic else None
    if isinstance(folds, str):
        if folds != "auto" or blocks:
            raise ValueError(f'folds may be "auto", without blocks=, but not {folds!r}')
        layout = Layout.of_sites(dataclasses.replace(data, roles=None), repeats.first, sphere)
        logger.info("holding out %s", layout.held_out)
        return grouped_folds(layout, seed)[sites]
    if isinstance(folds, numbers.Integral):
        places = points if sphere is None else sphere.embed(points)
        return k_fold(places, int(folds), blocks, seed)[sites]
    folds = compute_together({"folds": folds, "the fit": data.index.to_series()})[0]
    if isinstance(folds, pd.Series) and folds.index.is_unique:
        index = data.index
        folds = aligned(folds, index, "folds", True) if index.isin(folds.index).all() else folds
    labels = np.asarray(folds)
    if len(data.skipped) and labels.shape == (len(data) + len(data.skipped),) and not data.merged:
        labels = np.delete(labels, data.skipped)
    labels = labels[sites] if labels.shape == (len(points),) else labels
    if labels.shape != sites.shape or len(np.unique(labels)) < 2 or blocks:
        raise ValueError(
            f'folds must be "auto", a number, or without blocks= one label for each of the '
            f"{len(sites)} observations that the fit kept, with two or more different labels"
        )
    return labels


def k_fold(places: np.ndarray, folds: int, blocks: Any, seed: int | None) -> np.ndarray:
    """The fold of each place: at random, or by spatial blocks.

    With ``blocks=True`` each fold is one compact region. A length shares out squares of that side.
    """
    count, random = len(places), np.random.default_rng(seed)
    if not 2 <= folds <= count:
        raise ValueError(f"folds must be between 2 and the {count} observations, not {folds}")
    if blocks is True:
        labels = np.empty(count, dtype=int)
        for fold, rows in enumerate(compact_groups(places, folds)):
            labels[rows] = fold
        return labels
    cells = np.arange(count)
    if blocks:
        if not blocks > 0:
            raise ValueError(f"blocks must be True or a positive length, not {blocks}")
        squares = (places - places.min(axis=0)) // blocks
        cells = np.unique(squares, axis=0, return_inverse=True)[1].ravel()
        if cells.max() + 1 < folds:
            raise ValueError(
                f"blocks of side {blocks} give fewer than {folds} groups; make them smaller"
            )
    return np.asarray((random.permutation(cells.max() + 1) % folds)[cells])


def rows_in(data: Observations, points: np.ndarray) -> np.ndarray:
    """For each of the ``points``, the first row of ``data`` at that place."""
    return location_ids(np.vstack([data.points, points]), data.labels.frame.geographic)[len(data) :]


def grouped_folds(layout: Layout, seed: int | None = 0) -> np.ndarray:
    """The fold of each place, with its whole group. Every fold has groups from all over."""
    if layout.folds is not None:
        return layout.folds
    middles = snapped(centres(snapped(layout.places), layout.groups))
    count = min(10 if len(layout.places) <= 10_000 else 5, len(middles))
    # Shuffled in the coarse-to-fine order, the folds do not depend on the order of the rows.
    folds = np.empty(len(middles), dtype=np.intp)
    shuffled = np.random.default_rng(seed).permutation(len(middles))
    folds[thinning_levels(middles)[0]] = shuffled % count
    return folds[layout.groups]


def held_out_masks(*labels: np.ndarray) -> Iterator[list[np.ndarray]]:
    """For each fold in turn, which rows it holds out of each table, given their folds' labels."""
    for fold in np.unique(np.concatenate(labels)):
        yield [table == fold for table in labels]
