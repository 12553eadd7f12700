"""The outcome of a fit: all that prediction needs, and the record of the training."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gpdask
from gpdask.inputs.labels import Labels
from gpdask.pinn.problem import PDEProblem
from gpdask.pinn.settings import Schedule
from gpdask.pinn.surrogate import Committee, Surrogate


class TrainingResult(NamedTuple):
    """What the training of one network has produced so far."""

    networks: dict[str, Surrogate]
    history: list[dict[str, Any]]
    coefficients: dict[str, float]
    points: np.ndarray
    #: The estimated error as a share of the field's standard deviation, once training has ended.
    correction: float | None


def _history(reports: Sequence[TrainingResult]) -> pd.DataFrame:
    """The training history, averaged over the members. One that has ended repeats its last row."""
    tables = [pd.DataFrame(report.history).set_index("step") for report in reports]
    longest = max(tables, key=lambda table: table.index[-1])
    if len(tables) == 1:
        return longest
    rows = pd.concat([table.reindex(longest.index, method="ffill") for table in tables])
    return longest.assign(**rows.select_dtypes("float").groupby(level=0).mean())


class TrainedPINN(NamedTuple):
    """A fitted model. ``committees`` has the equation's fields, then the unknown fields."""

    committees: dict[str, Committee]
    labels: Labels
    attrs: dict[str, Any]
    history: pd.DataFrame
    coefficients: dict[str, float]
    collocation: np.ndarray
    notes: list[str]
    #: The readings' coordinates, followed by ``u`` for each field.
    readings: np.ndarray

    @classmethod
    def of(
        cls,
        reports: Sequence[TrainingResult],
        problem: PDEProblem,
        schedule: Schedule,
        seed: int,
        readings: np.ndarray,
        notes: Sequence[str],
    ) -> "TrainedPINN":
        """Combine the results of the members, of which there may be just one."""
        first, history = reports[0], _history(reports)
        values = {
            name: [report.coefficients[name] for report in reports] for name in first.coefficients
        }
        coefficients = {name: float(np.mean(estimates)) for name, estimates in values.items()}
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
        if corrections := [
            report.correction for report in reports if report.correction is not None
        ]:
            attrs["remaining_correction"] = float(np.mean(corrections))
        committees = {
            n: Committee([report.networks[n] for report in reports]) for n in first.networks
        }
        rest = coefficients, first.points, [*notes], readings
        return cls(committees, problem.labels, attrs, history, *rest)

    @property
    def network(self) -> Surrogate:
        """The first member's first field."""
        return next(iter(self.committees.values())).members[0]

    @property
    def members(self) -> int:
        """The number of networks for each field."""
        return len(next(iter(self.committees.values())).members)

    @property
    def fields(self) -> list[str]:
        """The names of the equation's fields."""
        return list(self.committees)[: 1 if self.labels.fields is None else len(self.labels.fields)]


def learned_attrs(coefficients: dict[str, float]) -> dict[str, float]:
    """The learned coefficients as the attributes of a map, each with the prefix ``learned_``."""
    return {
        f"learned_{n.replace('[', '_').rstrip(']')}": value for n, value in coefficients.items()
    }
