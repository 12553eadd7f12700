"""Each point's nearest neighbours among the points before it."""

import numpy as np

from gpdask.runtime.graph import Call
from gpdask.runtime.resources import graph_for, split
from gpdask.spatial.neighbours import build_tree, generations, predecessors

#: The searches in one task.
_SEARCHES = 16_384


def find_predecessors(
    places: np.ndarray, ranks: np.ndarray, k: int, device: str = "cpu"
) -> np.ndarray:
    """Find the ``k`` nearest earlier rows of ``places`` for each of the ascending ``ranks``.

    The nearest comes first, and a missing one is -1. A GPU may order equally near ones otherwise.
    """
    graph = graph_for("cpu", len(ranks) * k)
    whole, tasks = graph.share(places), []
    for generation in generations(len(places)):
        wanted = ranks[slice(*np.searchsorted(ranks, [generation.start, generation.stop]))]
        if len(wanted):
            earlier = Call(np.ndarray.__getitem__, whole, slice(generation.stop))
            tree = graph.add("tree", build_tree, earlier, device)
            tasks += [
                graph.add("predecessors", predecessors, tree, wanted[part], k)
                for part in split(len(wanted), _SEARCHES)
            ]
    return np.concatenate(graph.compute(tasks, "neighbours"))
