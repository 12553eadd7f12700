"""Chains side by side on Dask: they race to the best mode, and the winners then sample it."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gpdask.backend import chains, rays
from gpdask.backend.chains import Study
from gpdask.runtime.graph import Graph
from gpdask.sources.scene import LAWS, with_rows

#: The chains that sample, and the draws of each.
_CHAINS, _DRAWS = 8, 24
#: The most rounds in which the better half melts and sets again, and how many may gain nothing.
_ROUNDS, _PATIENCE = 10, 2
#: The race is run again, up to so often, until three agree or the misfit is a usual noise.
_RACES, _USUAL = 4, 0.07
#: The log evidence is only good to about this.
_DOUBT = 3.0
#: The most readings that the search and the sampling see. Kriging the residual uses them all.
_SEARCHED, _SAMPLED = 200, 1000
#: The power of the likelihood is raised in this many stages, and the last few are at 1.
_STAGES, _SETTLED = 24, 6
#: The steps in a stage, and between two draws.
_STEPS, _APART = 600, 600

#: Where a chain ended, and the log evidence there.
End = tuple[np.ndarray, float]


def _thinned(study: Study, most: int) -> Study:
    """At most so many readings: the highest, which lie by the sources, and a random rest."""
    order = np.argsort(-study.values)
    rest = np.random.default_rng(0).permutation(order[most // 10 :])
    return with_rows(study, np.r_[order[: most // 10], rest][:most])


def _start(study: Study, law: str, seed: Sequence[int]) -> np.ndarray:
    random = np.random.default_rng(seed)
    state = random.uniform(study.low, study.high)
    state[[rays.POWER, rays.SOURCE_COUNT, rays.WALL_COUNT]] = LAWS[law][0], 0, 0
    for _ in range(int(study.low[rays.SOURCE_COUNT])):
        chains.add_source(study, state, random)
    return state


def _anneal(study: Study, state: np.ndarray, worth: float, seed: Sequence[int]) -> End:
    """Melt a state until the readings are ``worth`` so many, and let it set again."""
    state = state.copy()
    state[rays.RESIDUAL] = study.low[rays.RESIDUAL]
    first = min(worth / len(study.values), 1.0)
    powers = np.r_[np.geomspace(first, 1, _STAGES - _SETTLED), np.ones(_SETTLED)]
    states, evidence = chains.run(study, state, powers, _STEPS, True, np.random.default_rng(seed))
    return states[-1], float(evidence[-_SETTLED // 2 :].mean())


def _sample(study: Study, state: np.ndarray, seed: Sequence[int]) -> tuple[np.ndarray, float]:
    random = np.random.default_rng(seed)
    if len(study.values) > _SEARCHED:  # the search saw fewer, so the mode has moved
        state = chains.run(study, state, np.ones(3), _APART, True, random)[0][-1]
    states, evidence = chains.run(study, state, np.ones(_DRAWS + 6), _APART, False, random)
    return states[-_DRAWS:], float(evidence[-_DRAWS:].mean())


def _chosen(evidence: Sequence[float]) -> np.ndarray:
    """Which ends the sampling chains start from, by systematic resampling."""
    shares = np.cumsum(special.softmax(np.nan_to_num(evidence, nan=-1e300) / _DOUBT))
    return np.searchsorted(shares, (np.arange(_CHAINS) + 0.5) / _CHAINS)


def _pooled(runs: list[End]) -> np.ndarray:
    """The draws of the chains that kept up with the best."""
    best = max(evidence for _, evidence in runs)
    return np.vstack([states for states, evidence in runs if evidence > best - 2 * _DOUBT])


def _without_residual(study: Study) -> Study:
    high = study.high.copy()
    high[rays.RESIDUAL] = study.low[rays.RESIDUAL]
    return study._replace(high=high)


def _race(few: Study, laws: Sequence[str], starts: int, seed: int) -> list[End]:
    """Fresh starts, whose better half is then melted and set again while that gains."""
    graph, ends = Graph(), []
    for at in range(starts):
        # A residual field can stand in for a wall that is still to be found, so most start bare.
        own = few if at // len(laws) % 3 == 2 else _without_residual(few)
        state = _start(own, laws[at % len(laws)], (seed, at))
        ends.append(graph.add("start", _anneal, graph.share(own), state, 12, (seed, 1, at)))
    ends, best = graph.compute(ends, "sources"), []
    for turn in range(2, 2 + _ROUNDS):
        best.append(max(evidence for _, evidence in ends))
        if len(best) > _PATIENCE and best[-1] < best[-1 - _PATIENCE] + _DOUBT:
            break
        graph, ranked = Graph(), sorted(ends, key=lambda end: -end[1])
        tasks = []
        for at in range(starts):
            state, worth = ranked[at % -(-starts // 2)][0], (10, 20, 35)[(at + turn) % 3]
            own = few if (at + turn) % 2 else _without_residual(few)
            tasks.append(
                graph.add("search", _anneal, graph.share(own), state, worth, (seed, turn, at))
            )
        found = graph.compute(tasks, "sources")
        ends = [max(pair, key=lambda end: end[1]) for pair in zip(found, ranked)]
    return ends


def _fits(study: Study, state: np.ndarray, known: bool) -> bool:
    """Whether it leaves no more than noise."""
    misfits = study.values - rays.log_doses(state[None], study.pieces, study.points)[0]
    return bool(np.mean((misfits * (study.weights / 1.3 if known else 1 / _USUAL)) ** 2) < 1)


def draw(study: Study, laws: Sequence[str], known: bool, starts: int, seed: int) -> np.ndarray:
    """States drawn from the posterior, as rows. ``known`` tells whether the noise is."""
    few, most = _thinned(study, _SEARCHED), _thinned(study, _SAMPLED)
    ends: list[End] = []
    bests: list[float] = []
    for race in range(_RACES):
        found = _race(few, laws, starts, seed * _RACES + race)
        ends, bests = ends + found, sorted([*bests, max(evidence for _, evidence in found)])
        agreed = race > 1 and bests[-1] < bests[-3] + _DOUBT
        if agreed or _fits(few, max(ends, key=lambda end: end[1])[0], known):
            break
    graph, chosen = Graph(), _chosen([evidence for _, evidence in ends])
    runs = [
        graph.add("draw", _sample, graph.share(most), ends[own][0], (seed, 0, at))
        for at, own in enumerate(chosen)
    ]
    return np.asarray(_pooled(graph.compute(runs, "sources")))
