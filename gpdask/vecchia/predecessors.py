"""Each point's nearest neighbours among the points before it."""

import numpy as np

from gpdask.runtime.graph import Call, Graph
from gpdask.runtime.resources import split
from gpdask.spatial.ordering import build_tree, generations, predecessors


def find_predecessors(places: np.ndarray, ranks: np.ndarray, k: int) -> np.ndarray:
    """The ``k`` nearest earlier rows of ``places`` for each of the ascending ``ranks``."""
    graph = Graph()
    whole, found = graph.share(places), []
    for generation in generations(len(places)):
        wanted = ranks[slice(*np.searchsorted(ranks, [generation.start, generation.stop]))]
        if len(wanted):
            tree = graph.add(
                "tree", build_tree, Call(np.ndarray.__getitem__, whole, slice(generation.stop))
            )
            found += [
                graph.add("predecessors", predecessors, tree, wanted[part], k)
                for part in split(len(wanted), 16384)
            ]
    return np.concatenate(graph.compute(found, "neighbours"))
