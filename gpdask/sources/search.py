"""MCMC chains side by side on Dask: annealing from many starts finds the mode, then they sample."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gpdask.runtime.graph import Graph
from gpdask.sources import mcmc, rays
from gpdask.sources.mcmc import SourceProblem
from gpdask.sources.scene import LAWS, with_rows

#: The chains that sample, and the draws of each.
_CHAINS, _DRAWS = 8, 24
#: The most rounds in which the better half is annealed again, and how many may gain nothing.
_ROUNDS, _PATIENCE = 10, 2
#: The search is run again, up to so often, until three agree or the misfit is a usual noise.
_RACES, _USUAL = 4, 0.07
#: The log evidence is only good to about this.
_EVIDENCE_ERROR = 3.0
#: The most readings that the search and the sampling see. Kriging the residual uses them all.
_SEARCHED, _SAMPLED = 200, 1000
#: The power of the likelihood is raised in this many stages, and the last few are at 1.
_STAGES, _FINAL_STAGES = 24, 6
#: The steps in a stage, and between two draws.
_STEPS, _APART = 600, 600

#: Where a chain ended, and the log evidence there.
ChainEnd = tuple[np.ndarray, float]


def _thinned(problem: SourceProblem, most: int) -> SourceProblem:
    """Keep at most so many readings: the highest, near the sources, and a random rest."""
    order = np.argsort(-problem.values)
    rest = np.random.default_rng(0).permutation(order[most // 10 :])
    return with_rows(problem, np.r_[order[: most // 10], rest][:most])


def _start(problem: SourceProblem, law: str, seed: Sequence[int]) -> np.ndarray:
    random = np.random.default_rng(seed)
    state = random.uniform(problem.low, problem.high)
    state[[rays.POWER, rays.SOURCE_COUNT, rays.WALL_COUNT]] = LAWS[law][0], 0, 0
    for _ in range(int(problem.low[rays.SOURCE_COUNT])):
        mcmc.add_source(problem, state, random)
    return state


def _anneal(
    problem: SourceProblem, state: np.ndarray, effective_size: float, seed: Sequence[int]
) -> ChainEnd:
    """Anneal from a likelihood tempered to ``effective_size`` readings up to all."""
    state = state.copy()
    state[rays.RESIDUAL] = problem.low[rays.RESIDUAL]
    first = min(effective_size / len(problem.values), 1.0)
    powers = np.r_[np.geomspace(first, 1, _STAGES - _FINAL_STAGES), np.ones(_FINAL_STAGES)]
    states, evidence = mcmc.run(problem, state, powers, _STEPS, True, np.random.default_rng(seed))
    return states[-1], float(evidence[-_FINAL_STAGES // 2 :].mean())


def _sample(
    problem: SourceProblem, state: np.ndarray, seed: Sequence[int]
) -> tuple[np.ndarray, float]:
    """Run one chain from a mode, and return its draws and their mean log evidence."""
    random = np.random.default_rng(seed)
    if len(problem.values) > _SEARCHED:  # the search saw fewer, so the mode has moved
        state = mcmc.run(problem, state, np.ones(3), _APART, True, random)[0][-1]
    states, evidence = mcmc.run(problem, state, np.ones(_DRAWS + 6), _APART, False, random)
    return states[-_DRAWS:], float(evidence[-_DRAWS:].mean())


def _resample(evidence: Sequence[float]) -> np.ndarray:
    """Which ends the sampling chains start from, by systematic resampling."""
    shares = np.cumsum(special.softmax(np.nan_to_num(evidence, nan=-1e300) / _EVIDENCE_ERROR))
    return np.searchsorted(shares, (np.arange(_CHAINS) + 0.5) / _CHAINS)


def _pooled(runs: list[ChainEnd]) -> np.ndarray:
    """The draws of the chains that kept up with the best."""
    best = max(evidence for _, evidence in runs)
    return np.vstack([states for states, evidence in runs if evidence > best - 2 * _EVIDENCE_ERROR])


def _without_residual(problem: SourceProblem) -> SourceProblem:
    high = problem.high.copy()
    high[rays.RESIDUAL] = problem.low[rays.RESIDUAL]
    return problem._replace(high=high)


def _multistart(
    problem: SourceProblem, laws: Sequence[str], starts: int, seed: int
) -> list[ChainEnd]:
    """Anneal from fresh starts, and then the better half again while the evidence rises."""
    graph, ends = Graph(), []
    for at in range(starts):
        # A residual field can stand in for a wall that is still to be found, so most start bare.
        variant = problem if at // len(laws) % 3 == 2 else _without_residual(problem)
        state = _start(variant, laws[at % len(laws)], (seed, at))
        ends.append(graph.add("start", _anneal, graph.share(variant), state, 12, (seed, 1, at)))
    ends, best = graph.compute(ends, "sources"), []
    for turn in range(2, 2 + _ROUNDS):
        best.append(max(evidence for _, evidence in ends))
        if len(best) > _PATIENCE and best[-1] < best[-1 - _PATIENCE] + _EVIDENCE_ERROR:
            break
        graph, ranked = Graph(), sorted(ends, key=lambda end: -end[1])
        tasks = []
        for at in range(starts):
            state, effective_size = ranked[at % -(-starts // 2)][0], (10, 20, 35)[(at + turn) % 3]
            variant = problem if (at + turn) % 2 else _without_residual(problem)
            tasks.append(
                graph.add(
                    "search", _anneal, graph.share(variant), state, effective_size, (seed, turn, at)
                )
            )
        annealed = graph.compute(tasks, "sources")
        ends = [max(pair, key=lambda end: end[1]) for pair in zip(annealed, ranked)]
    return ends


def _leaves_only_noise(problem: SourceProblem, state: np.ndarray, noise_known: bool) -> bool:
    """Whether the residuals of a state are no larger than the noise."""
    misfits = problem.values - rays.log_doses(state[None], problem.pieces, problem.points)[0]
    return bool(
        np.mean((misfits * (problem.weights / 1.3 if noise_known else 1 / _USUAL)) ** 2) < 1
    )


def sample_posterior(
    problem: SourceProblem, laws: Sequence[str], noise_known: bool, starts: int, seed: int
) -> np.ndarray:
    """Draw states from the posterior, as rows."""
    for_search, for_sampling = _thinned(problem, _SEARCHED), _thinned(problem, _SAMPLED)
    ends: list[ChainEnd] = []
    bests: list[float] = []
    for repeat in range(_RACES):
        new_ends = _multistart(for_search, laws, starts, seed * _RACES + repeat)
        ends, bests = ends + new_ends, sorted([*bests, max(evidence for _, evidence in new_ends)])
        agreed = repeat > 1 and bests[-1] < bests[-3] + _EVIDENCE_ERROR
        if agreed or _leaves_only_noise(
            for_search, max(ends, key=lambda end: end[1])[0], noise_known
        ):
            break
    graph, chosen = Graph(), _resample([evidence for _, evidence in ends])
    runs = [
        graph.add("draw", _sample, graph.share(for_sampling), ends[end][0], (seed, 0, at))
        for at, end in enumerate(chosen)
    ]
    return np.asarray(_pooled(graph.compute(runs, "sources")))
