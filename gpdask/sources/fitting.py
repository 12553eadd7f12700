"""From readings to drawn sources and their kriged residual, and the same without each fold."""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from gpdask.backend import rays
from gpdask.estimators.base import Part
from gpdask.estimators.settings import Settings
from gpdask.frame.frame import Frame
from gpdask.inputs.columns import check_count
from gpdask.inputs.observations import Observations, read_observations
from gpdask.notices import Notes
from gpdask.pinn.domain import Domain
from gpdask.pinn.readings import check_positive, in_domain
from gpdask.pinn.regions import Box, as_box
from gpdask.posterior import points
from gpdask.posterior.posterior import Posterior
from gpdask.sources import residual, search
from gpdask.sources.residual import Dose, Draws
from gpdask.sources.scene import LAWS, Prior, Scene
from gpdask.sources.shields import amount, as_shields

#: One source and a background take five numbers, and the noise a sixth.
LEAST = 8


def read_prior(keywords: dict[str, Any]) -> Prior:
    """The keywords of `PointSources`, checked."""
    count, law, walls = keywords["sources"], keywords["law"], keywords["walls"]
    span: Any = (0, rays.MOST_SOURCES) if count is None else count
    span = [span] * 2 if np.isscalar(span) else span
    whole = np.shape(span) == (2,) and all(isinstance(own, numbers.Integral) for own in span)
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
    return Prior(as_shields(keywords["shields"]), (span[0], span[1]), walls, laws, *known)


def misplaced(frame: Frame, points: np.ndarray) -> str | None:
    """Why point sources cannot be found from readings at these places, if they cannot."""
    if frame.angular:
        return "point sources need lengths, but the coordinates are degrees; project them"
    if len(frame.axes) not in (2, 3) or any(axis.role == "time" for axis in frame.axes):
        return f"point sources need two or three axes of space, but X has {list(frame.names)}"
    if len({own for at in range(len(frame.axes)) if (own := frame.unit(at))}) > 1:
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


def room(keywords: dict[str, Any], data: Observations) -> Domain:
    """The domain, or else the box around the readings. They may all be on one level."""
    low, high = data.points.min(axis=0), data.points.max(axis=0)
    least = 1e-6 * (high - low).max()
    box = as_box(keywords["domain"]) or Box(list(zip(low - least, high + least)))
    return Domain(box, data.labels.frame.names)


def scene_of(prior: Prior, domain: Domain, data: Observations) -> Scene:
    """The vertical is the axis that says so, or else the last."""
    roles = [axis.role for axis in data.labels.frame.axes]
    return Scene.of(domain, roles.index("z") if roles.count("z") == 1 else 2, prior.shields)


class Found(NamedTuple):
    """The sources, and the kriging of what they leave."""

    draws: Draws
    part: Part
    #: The standard deviation of the logarithm that neither they nor a given noise explain.
    misfit: float

    @classmethod
    def of(cls, scene: Scene, states: np.ndarray, part: Part, known: bool) -> "Found":
        """``known`` tells whether the noise was given."""
        data, kernel = part[1].data, part[0].kernel
        length = float(np.mean(kernel.length))
        draws = Draws(scene, states, data.points, data.noise, kernel.variance, length)
        return cls(draws, part, math.sqrt(kernel.variance + (0 if known else data.noise.mean())))

    @property
    def posterior(self) -> Posterior:
        """That whose statistics are those of the dose."""
        return residual.of_dose(self.part[1])

    def log_moments(self, targets: np.ndarray) -> list[np.ndarray]:
        """The (m, 1) mean and variance of the log dose."""
        plain = self.part[1]
        return points.at_points(Dose(self.draws, plain, [plain.mean(), plain.variance()]), targets)


def find(keywords: dict[str, Any], prior: Prior, scene: Scene, data: Observations) -> Found:
    """Draw the sources, and krige the residual of their mean."""
    u = np.log(data.values[:, 0])
    study = prior.study(scene, data.points, u, data.noise)
    states = search.draw(
        study, prior.laws, bool(data.noise.any()), keywords["starts"], keywords["seed"]
    )
    kernel, noise = residual.choose(scene, states, data.points, u, data.noise)
    blocks = np.array_split(data.points, len(u) // 4096 + 1)
    mean = np.concatenate([scene.log_doses(states, own).mean(axis=0) for own in blocks])
    left = dataclasses.replace(data, values=(u - mean)[:, None], noise=noise)
    settings = Settings(kernel, 0.0, noise, geographic=False, device=keywords["device"])
    part = settings, settings.fit(left, Notes(silent=True))
    return Found.of(scene, states, part, bool(data.noise.any()))
