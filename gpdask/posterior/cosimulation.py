"""Conditional simulation of variables that are coupled by a model of coregionalisation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpdask.kernels.covariance import Covariance
from gpdask.posterior.points import evaluate
from gpdask.posterior.posterior import Posterior
from gpdask.posterior.simulation import Scores, posterior_draws, prior_draws
from gpdask.solvers.joint import JointSystem, VariableView


def _coupled_prior(
    joint: JointSystem,
    points: np.ndarray,
    size: int,
    random: np.random.Generator,
    tile_size: int | None,
    exact: bool,
) -> np.ndarray:
    """(points, size, variables) draws: for each structure, independent ones times a root of B."""
    like = joint.problems[0].covariance
    total = np.zeros((len(points), size, len(joint.problems)))
    for kernel, matrix in joint.structures:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        root = (vectors * np.sqrt(eigenvalues.clip(0))) @ vectors.T
        covariance = Covariance.over(kernel, points, like.device, like.sphere)
        draws = prior_draws(covariance, points, total[0].size, random, tile_size, exact)
        total += draws.reshape(total.shape) @ root
    return total


def _conditioned(
    joint: JointSystem,
    targets: np.ndarray,
    size: int,
    random: np.random.Generator,
    tile_size: int | None,
    exact: bool,
) -> tuple[np.ndarray, JointSystem]:
    """Prior draws at the ``targets``, and the system that kriges their misfit to the readings."""
    points = np.vstack([*(problem.points for problem in joint.problems), targets])
    prior, misfits = _coupled_prior(joint, points, size, random, tile_size, exact), []
    for label, problem in enumerate(joint.problems):
        errors = np.sqrt(problem.noise)[:, None] * random.standard_normal(
            (len(problem.noise), size)
        )
        measured = prior[slice(*joint.rows[label:][:2]), :, label] + errors
        misfits.append(replace(problem, values=problem.values - measured))
    return prior[joint.rows[-1] :], joint.refit(misfits)


def cosimulate(
    posteriors: Sequence[Posterior],
    table: np.ndarray,
    size: int,
    random: np.random.Generator,
    tile_size: int | None,
    exact: bool,
) -> np.ndarray:
    """(size, m, variables) draws, conditioned by co-kriging. One kriged alone is drawn alone."""
    out, targets = np.empty((size, len(table), len(posteriors))), None
    points = table[:, : posteriors[0].data.points.shape[1]]
    for at, posterior in enumerate(posteriors if len(table) else ()):
        if not isinstance(view := posterior.solver, VariableView):
            out[..., [at]] = posterior_draws(posterior, table, size, random, tile_size, exact)
            continue
        if targets is None:
            targets, misfit = _conditioned(view.joint, points, size, random, tile_size, exact)
        kriged, gaussian = (
            posterior.gaussian(VariableView(misfit, view.label)),
            posterior.gaussian(),
        )
        draws = targets[..., view.label] + evaluate(kriged, table, [kriged.mean()])[0]
        (mean,) = evaluate(gaussian, table, [gaussian.mean()])
        out[..., [at]] = Scores.of(posterior).to_values(draws.T[..., None], mean, points, random)
    return out
