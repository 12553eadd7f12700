"""Maps and posterior covariances from the iterative solver's weights."""

import math
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np

from gpdask.kernels.covariance import Covariance
from gpdask.kernels.search_space import SearchSpace
from gpdask.notices import warn
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.solvers import cg
from gpdask.solvers.base import Sites
from gpdask.solvers.iterative import weights
from gpdask.solvers.iterative.batched import target_forms
from gpdask.solvers.iterative.interpolation import interpolated
from gpdask.solvers.iterative.pieces import CubePiece, PiecedVectors
from gpdask.solvers.iterative.sums import ChunkSums, MultipoleSources, source_tasks
from gpdask.solvers.iterative.system import IterativeSystem
from gpdask.solvers.iterative.variances import TargetVectors, VarianceTolerance
from gpdask.solvers.iterative.window import WindowInputs
from gpdask.solvers.iterative.windows import WindowPlan
from gpdask.solvers.regression import Readout, mean_of, variance_of

#: Columns of a posterior covariance that are solved for together, and the rows of a block.
_COLUMNS, _ROWS = 32, 1 << 15


def _variances(
    plan: "VariancePlan", probes: MultipoleSources, observed: WindowInputs, targets: np.ndarray
) -> np.ndarray:
    """The variances of simple kriging, each from a window."""
    covariance, priors = plan.covariance, plan.covariance.host_variance(targets)
    given = targets, plan.space(targets), probes.at(covariance, targets), priors
    wanted = TargetVectors(covariance, observed.points, *given, plan.tolerance)
    forms, excess = target_forms(plan.windows, observed, wanted)
    plan.tolerance.report(excess)
    return np.asarray(priors - forms)


def _explained(
    plan: "VariancePlan", probes: MultipoleSources, observed: WindowInputs, sites: Sites
) -> np.ndarray:
    if not len(targets := sites.points):
        return np.empty(0)
    variances_at = partial(_variances, plan, probes, observed)
    one_variable = not (plan.covariance.labelled and np.ptp(targets[:, -1]))
    if plan.interpolates and one_variable:
        simple = interpolated(
            variances_at, targets, plan.space, observed.nearby.tree, plan.tolerance
        )
    else:
        simple = variances_at(targets)
    return np.asarray(plan.covariance.host_variance(targets) - simple)


@dataclass(frozen=True)
class VariancePlan:
    """The settings by which ``kᵀK⁻¹k`` is computed in windows."""

    covariance: Covariance
    space: SearchSpace
    windows: WindowPlan
    tolerance: VarianceTolerance
    #: Whether crowded targets are tried with `interpolated`.
    interpolates: bool


@dataclass
class IterativePredictor:
    """Predicts by multipole sums and windows, at about a constant cost for each target."""

    chunk: int
    description: str
    sums: ChunkSums
    readout: Readout
    #: For the variance, with the results of `probe_tasks`.
    forms: VariancePlan | None
    probes: list[Ref]
    compact: bool = True
    slowest: int | None = None
    entries: float = math.inf

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        sums, readout = self.sums.add(graph, sites), graph.share(self.readout)
        mean = graph.add("mean", mean_of, readout, sums, sites)
        if self.forms is None:
            return mean, None
        shared = map(graph.share, (self.forms, *self.probes))
        explained = [graph.add("windows", _explained, *shared, sites)]
        covariance = graph.share(self.sums.exact.covariance)
        return mean, graph.add("variance", variance_of, covariance, readout, sums, sites, explained)


def _covariances(covariance: Covariance, targets: np.ndarray, piece: CubePiece) -> np.ndarray:
    return covariance.backend.to_host(covariance.matrix(piece.points, targets))


def solve_for(
    system: IterativeSystem, sites: Sites, allowed: float
) -> tuple[IterativeSystem, PiecedVectors]:
    """``K⁻¹k``, with the system whose products were fine enough."""
    rhs = system.pieces.map(_covariances, system.covariance, sites.points, system.pieces.refs)
    limits = np.full(len(sites.points), allowed / 4)
    if (accuracy := weights.accuracy_for(system, rhs, limits)) < system.accuracy:
        system = system.aimed_at(accuracy)
    x, _, excess = cg.solve(system, rhs, limits, weights.STEPS, rows=system.pieces)
    worst = max(excess.max() / 4, abs(system.true_residuals(x, rhs)).max() / allowed)
    if worst > 1:
        warn(
            f"some covariances are good only to about {10 ** math.ceil(math.log10(worst))} times "
            "the tolerance; add a Nugget or noise=, or pass tolerance=0 for the dense factor"
        )
    return system, x


def _kriging_weights(system: IterativeSystem, sites: Sites, allowed: float) -> MultipoleSources:
    graph, (system, x) = Graph(), solve_for(system, sites, allowed)
    multipole, *sources = graph.compute(source_tasks(graph, system.products, x))
    return MultipoleSources(multipole, sources)


def _block(
    readout: Readout,
    rows: tuple[Sites, np.ndarray],
    columns: tuple[Sites, np.ndarray],
    solved: MultipoleSources,
) -> np.ndarray:
    covariance = solved.multipole.covariance
    block = covariance.backend.to_host(covariance.matrix(rows[0].points, columns[0].points))
    left, right = (
        readout.trend_root(sums, sites.design, readout.patterns[0])
        for sites, sums in (rows, columns)
    )
    return np.asarray(block - solved.at(covariance, rows[0].points) + left @ right.T)


def posterior(
    system: IterativeSystem,
    predictor: IterativePredictor,
    rows: Sites,
    columns: Sites,
    allowed: float,
) -> da.Array:
    """``k(P, Q) - k_Pᵀ (K⁻¹ k_Q) + U_P U_Qᵀ``, with a solve for each of the fewer targets."""
    if len(columns.points) > len(rows.points):
        return posterior(system, predictor, columns, rows, allowed).T
    graph, sides = Graph(), (rows.cut(_ROWS), columns.cut(_COLUMNS))
    left, right = (
        [[graph.share(sites), predictor.sums.add(graph, graph.share(sites))] for sites in side]
        for side in sides
    )
    shared, readout = graph.share(system), graph.share(predictor.readout)
    blocks: dict[tuple[int, int], Call] = {}
    for j, column in enumerate(right):
        solved = graph.add("solve", _kriging_weights, shared, column[0], allowed)
        blocks |= {(i, j): Call(_block, readout, row, column, solved) for i, row in enumerate(left)}
    return graph.array(
        "posterior", blocks, [[len(sites.points) for sites in side] for side in sides]
    )
