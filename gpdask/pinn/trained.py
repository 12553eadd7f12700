"""The outcome of a fit: all that prediction needs, and what is told of the training."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gpdask
from gpdask.inputs.labels import Labels
from gpdask.pinn.problem import Problem
from gpdask.pinn.settings import Schedule
from gpdask.pinn.surrogate import Committee, Surrogate


class Report(NamedTuple):
    """Of one network."""

    networks: dict[str, Surrogate]
    history: list[dict[str, Any]]
    coefficients: dict[str, float]
    points: np.ndarray
    #: How far its fields have still to move, once that is judged.
    correction: float | None


def _history(reports: Sequence[Report]) -> pd.DataFrame:
    """For an ensemble, the mean. A member that has ended counts with its last row."""
    tables = [pd.DataFrame(own.history).set_index("step") for own in reports]
    longest = max(tables, key=lambda own: own.index[-1])
    if len(tables) == 1:
        return longest
    rows = pd.concat([own.reindex(longest.index, method="ffill") for own in tables])
    return longest.assign(**rows.select_dtypes("float").groupby(level=0).mean())


class Trained(NamedTuple):
    """``committees`` has the equation's fields, and then the unknown coefficient fields."""

    committees: dict[str, Committee]
    labels: Labels
    attrs: dict[str, Any]
    history: pd.DataFrame
    coefficients: dict[str, float]
    collocation: np.ndarray
    notes: list[str]
    #: Their coordinates, followed by ``u`` for each field.
    readings: np.ndarray

    @classmethod
    def of(
        cls,
        reports: Sequence[Report],
        problem: Problem,
        schedule: Schedule,
        seed: int,
        readings: np.ndarray,
        notes: Sequence[str],
    ) -> "Trained":
        """From the report of each member."""
        first, history = reports[0], _history(reports)
        values = {name: [own.coefficients[name] for own in reports] for name in first.coefficients}
        coefficients = {name: float(np.mean(own)) for name, own in values.items()}
        attrs = {
            "source": f"gpdask {gpdask.__version__}",
            "method": "pinn",
            "transform": "log" if problem.equation.log else "none",
            "equation": repr(problem.equation),
            "domain": repr(problem.domain.box),
            "conditions": repr(problem.conditions),
            "layers": str(schedule.layers),
            "sampler": schedule.sampler,
            "members": len(reports),
            "seed": seed,
            "steps": int(history.index[-1]),
            "loss": float(history["loss"].iloc[-1]),
            "observations": len(readings),
            **learned_attrs(coefficients),
            "notes": "\n".join(notes),
        }
        if judged := [own.correction for own in reports if own.correction is not None]:
            attrs["remaining_correction"] = float(np.mean(judged))
        committees = {n: Committee([own.networks[n] for own in reports]) for n in first.networks}
        rest = coefficients, first.points, [*notes], readings
        return cls(committees, problem.labels, attrs, history, *rest)

    @property
    def network(self) -> Surrogate:
        """The first member's first field."""
        return next(iter(self.committees.values())).members[0]

    @property
    def members(self) -> int:
        """The networks for each field."""
        return len(next(iter(self.committees.values())).members)

    @property
    def fields(self) -> list[str]:
        """The names of the equation's."""
        return list(self.committees)[: 1 if self.labels.fields is None else len(self.labels.fields)]


def learned_attrs(coefficients: dict[str, float]) -> dict[str, float]:
    """Unknowns as the attributes of a map."""
    return {f"learned_{n.replace('[', '_').rstrip(']')}": own for n, own in coefficients.items()}
