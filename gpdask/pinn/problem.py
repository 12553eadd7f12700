"""What a network is to learn, checked and with its conditions placed. It needs no PyTorch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpdask.frame.axes import Axis
from gpdask.frame.frame import Frame
from gpdask.inputs.labels import Labels
from gpdask.notices import Notes
from gpdask.pinn import hard, placing
from gpdask.pinn.conditions import Condition, PointConstraint, as_conditions
from gpdask.pinn.domain import Domain, bounding_domain
from gpdask.pinn.equations import Equation, as_equation
from gpdask.pinn.readings import read_readings, with_fields
from gpdask.pinn.regions import as_box


@dataclass(frozen=True)
class PDEProblem:
    """An equation, a domain, conditions and readings."""

    equation: Equation
    domain: Domain
    conditions: list[Condition]
    #: The readings: their coordinates, followed by ``u`` for each field.
    table: np.ndarray
    labels: Labels
    placed: list[placing.PlacedCondition]
    periodic: list[int]
    hard: dict[int, hard.HardConstraint]

    @classmethod
    def of(
        cls, equation: Any, domain: Any, conditions: Any, X: Any, y: Any, notes: Notes
    ) -> "PDEProblem":
        """Build the problem from the arguments of `PINN` and of its ``fit``."""
        equation, box, given = as_equation(equation), as_box(domain), as_conditions(conditions)
        fields = equation.fields
        if X is not None and y is not None:
            table, matched, labels = read_readings(X, y, box, equation.log, notes, fields=fields)
            region = matched or Domain(
                bounding_domain(table[:, : -len(fields)], labels.frame.names)
            )
        elif X is None and y is None and box is not None and given:
            region = Domain(box)
            table = np.empty((0, len(region.axes) + len(fields)))
            frame = Frame(tuple(map(Axis.named, region.axes)), box.axes is not None)
            labels = with_fields(Labels(frame), fields)
        else:
            raise ValueError("fit needs readings X and y, or else a domain and conditions")
        placed = placing.place(given, region, fields, bool(len(table)), notes)
        periodic = placing.periodic_axes(given, region)
        built = hard.build(placed, region, equation.log, periodic, notes)
        return cls(equation, region, given, table, labels, placed, periodic, built)

    @property
    def fully_constrained(self) -> bool:
        """Whether noise can hardly bend the field: no readings, or conditions all around."""
        domain, patches = self.domain, [condition.patch for condition in self.placed]
        faces = [face for face in domain.faces if face[0] not in self.periodic]
        faces += [] if domain.time is None else [(domain.time, -1)]
        covered = [part for patch in patches for part in (*patch.faces, *patch.walls)]
        return not len(self.table) or (
            all(face in covered or not domain.has_face(face) for face in faces)
            and all(region in covered for region, _ in domain.cuts)
        )

    def split(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split a table of readings into its points and its values."""
        return table[:, : len(self.domain.axes)], table[:, len(self.domain.axes) :]

    def constraints(self, collocation: int, random: np.random.Generator) -> list[PointConstraint]:
        """Sample each condition's points, in proportion to the number of collocation points."""
        count = max(collocation // 10, 20) * max(len(self.domain.axes) - 1, 1)
        return [
            constraint
            for part in self.placed
            for constraint in part.constraints(self.domain, count, random)
        ]
