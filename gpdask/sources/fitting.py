"""The fit of point sources: read, draw the sources by MCMC, and krige their residual."""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from gpdask.estimators.fitting import Submodel, select, solve
from gpdask.estimators.settings import Settings
from gpdask.frame.frame import Frame
from gpdask.inputs.columns import check_count
from gpdask.inputs.observations import Observations, read_observations
from gpdask.notices import Notes
from gpdask.pinn.domain import Domain
from gpdask.pinn.readings import check_positive, in_domain
from gpdask.pinn.regions import Box, as_box
from gpdask.posterior import points
from gpdask.posterior.maps import Layers
from gpdask.sources import rays, search
from gpdask.sources.residual import DosePrediction, Draws, fit_residual_kernel
from gpdask.sources.scene import LAWS, Scene, SourcePrior
from gpdask.sources.shields import amount, as_shields

#: One source and a background take five numbers, and the noise a sixth.
LEAST = 8
#: No meter repeats to better than this share, so a fitted noise up to it may well be the field's.
_FINER_THAN_METERS = 0.01


def read_prior(keywords: dict[str, Any]) -> SourcePrior:
    """Check the keywords of `PointSources` that say what may be there, and gather them."""
    count, law, walls = keywords["sources"], keywords["law"], keywords["walls"]
    span: Any = (0, rays.MOST_SOURCES) if count is None else count
    span = [span] * 2 if np.isscalar(span) else span
    whole = np.shape(span) == (2,) and all(isinstance(bound, numbers.Integral) for bound in span)
    if not (whole and 0 <= span[0] <= span[1] <= rays.MOST_SOURCES):
        raise ValueError(
            f"sources must be a number from 0 to {rays.MOST_SOURCES}, or the least and the most; "
            f"got {count!r}"
        )
    if check_count(walls, "walls", 0) > rays.MOST_WALLS:
        raise ValueError(f"at most {rays.MOST_WALLS} walls can be found; give the rest as shields=")
    if law not in ("auto", *LAWS):
        raise ValueError(f"law must be one of {('auto', *LAWS)}, not {law!r}")
    check_count(keywords["starts"], "starts", 2)
    check_count(keywords["seed"], "seed", 0)
    known = [amount(keywords[name], name) for name in ("k", "background")]
    laws = list(LAWS) if law == "auto" else [law]
    return SourcePrior(as_shields(keywords["shields"]), (span[0], span[1]), walls, laws, *known)


def misplaced(frame: Frame, points: np.ndarray) -> str | None:
    """The reason why sources cannot be found from readings at these places, or None."""
    if frame.angular:
        return "point sources need lengths, but the coordinates are degrees; project them"
    if len(frame.axes) not in (2, 3) or any(axis.role == "time" for axis in frame.axes):
        return f"point sources need two or three axes of space, but X has {list(frame.names)}"
    if len({unit for at in range(len(frame.axes)) if (unit := frame.unit(at))}) > 1:
        return f"point sources need one unit on all of {list(frame.names)}; convert them"
    if (count := len(np.unique(points, axis=0))) < LEAST:
        return f"too few points: finding sources needs readings at {LEAST} places, not {count}"
    return None


def read(keywords: dict[str, Any], X: Any, y: Any, notes: Notes) -> Observations:
    """The readings, on the axes of the domain if there is one. A noise of 0 is to be fitted."""
    noise = keywords["noise"]
    if isinstance(noise, str) and noise != "fit":
        raise ValueError(f'noise must be the variance of log y, or "fit", not {noise!r}')
    given = 0.0 if isinstance(noise, str) else noise
    data = read_observations(X, y, notes, noise=given, crs=keywords["crs"], geographic=False)
    if cause := misplaced(data.labels.frame, data.points):
        raise ValueError(cause)
    if data.values.shape[1] != 1:
        raise ValueError(
            f"point sources explain one field, but y has {data.values.shape[1]} columns"
        )
    check_positive(data, "point sources are fitted to the logarithm")
    changes: dict[str, Any] = {"labels": data.labels}
    if (box := as_box(keywords["domain"])) is not None:
        changes["points"], changes["labels"] = in_domain(data, Domain(box, data.labels.frame.names))
    changes["labels"] = dataclasses.replace(changes["labels"], fields=None)
    if not isinstance(noise, str):
        changes["noise"] = np.maximum(data.noise, 1e-10)
    return dataclasses.replace(data, **changes)


def domain_of(keywords: dict[str, Any], data: Observations) -> Domain:
    """The domain, or else the box around the readings. They may all be on one level."""
    low, high = data.points.min(axis=0), data.points.max(axis=0)
    least = 1e-6 * (high - low).max()
    box = as_box(keywords["domain"]) or Box(list(zip(low - least, high + least)))
    return Domain(box, data.labels.frame.names)


def scene_of(prior: SourcePrior, domain: Domain, data: Observations) -> Scene:
    """The scene of a domain. Its vertical is the axis with that role, or else the last."""
    roles = [axis.role for axis in data.labels.frame.axes]
    return Scene.of(domain, roles.index("z") if roles.count("z") == 1 else 2, prior.shields)


class SourceFit(NamedTuple):
    """The draws of the sources, and the kriging of their residual in the logarithm."""

    draws: Draws
    residual: Submodel
    #: The standard deviation of the logarithm that neither sources nor a given noise explain.
    misfit: float

    @classmethod
    def of(
        cls,
        scene: Scene,
        states: np.ndarray,
        residual: Submodel,
        noise_known: bool,
        roughness: float,
    ) -> "SourceFit":
        """From the MCMC ``states``, and the kriged residual of their mean."""
        data, kernel = residual.posterior.data, residual.settings.kernel
        length = float(np.mean(kernel.length))
        draws = Draws(scene, states, data.points, data.noise, kernel.variance, length, roughness)
        unexplained = kernel.variance + (0 if noise_known else data.noise.mean())
        return cls(draws, residual, math.sqrt(unexplained))

    def log_moments(self, targets: np.ndarray) -> list[np.ndarray]:
        """The (m, 1) mean and variance of the log dose."""
        requests = Layers(variance=True).requests([self.residual.posterior])
        return points.at_points(DosePrediction(self.draws, requests), targets)


def fit_sources(
    keywords: dict[str, Any], prior: SourcePrior, scene: Scene, data: Observations
) -> SourceFit:
    """Draw the sources, and krige the residual of their mean."""
    u = np.log(data.values[:, 0])
    problem = prior.with_readings(scene, data.points, u, data.noise)
    states = search.sample_posterior(
        problem, prior.laws, bool(data.noise.any()), keywords["starts"], keywords["seed"]
    )
    kernel, noise = fit_residual_kernel(scene, states, data.points, u, data.noise)
    blocks = np.array_split(data.points, len(u) // 4096 + 1)
    mean = np.concatenate([scene.log_doses(states, block).mean(axis=0) for block in blocks])
    residuals = dataclasses.replace(data, values=(u - mean)[:, None], noise=noise)
    settings = Settings(kernel, trend=0.0, noise=noise, geographic=False, device=keywords["device"])
    notes = Notes(silent=True)
    transformed, selected = select(settings, residuals, notes)
    residual = solve(settings, transformed, selected, notes)
    known = bool(data.noise.any())
    roughness = 0.0 if known else min(float(noise.mean()), _FINER_THAN_METERS**2)
    return SourceFit.of(scene, states, residual, known, roughness)
