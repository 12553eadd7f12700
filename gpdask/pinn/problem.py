"""What a network is to learn, checked and with its conditions placed. It needs no PyTorch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpdask.frame.axes import Axis
from gpdask.frame.frame import Frame
from gpdask.inputs.labels import Labels
from gpdask.notices import Notes
from gpdask.pinn import hard, placing
from gpdask.pinn.conditions import Condition, Edge, as_conditions
from gpdask.pinn.domain import Domain, bounding_domain
from gpdask.pinn.equations import Equation, as_equation
from gpdask.pinn.readings import read_readings, with_fields
from gpdask.pinn.regions import as_box


@dataclass(frozen=True)
class Problem:
    """An equation, a domain, conditions and readings."""

    equation: Equation
    domain: Domain
    conditions: list[Condition]
    #: The readings: their coordinates, followed by ``u`` for each field.
    table: np.ndarray
    labels: Labels
    placed: list[placing.Placed]
    periodic: list[int]
    hard: dict[int, hard.Hard]

    @classmethod
    def of(
        cls, equation: Any, domain: Any, conditions: Any, X: Any, y: Any, notes: Notes
    ) -> "Problem":
        """From the arguments of `PINN` and of its ``fit``."""
        equation, box, given = as_equation(equation), as_box(domain), as_conditions(conditions)
        fields = equation.fields
        if X is not None and y is not None:
            table, found, labels = read_readings(X, y, box, equation.log, notes, fields=fields)
            region = found or Domain(bounding_domain(table[:, : -len(fields)], labels.frame.names))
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
    def rigid(self) -> bool:
        """Whether noisy readings have little to bend: there are none, or conditions all around."""
        domain, patches = self.domain, [own.patch for own in self.placed]
        faces = [face for face in domain.faces if face[0] not in self.periodic]
        faces += [] if domain.time is None else [(domain.time, -1)]
        held = [part for own in patches for part in (*own.faces, *own.walls)]
        return not len(self.table) or (
            all(face in held or not domain.has_face(face) for face in faces)
            and all(region in held for region, _ in domain.cuts)
        )

    def split(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points and the values of some readings."""
        return table[:, : len(self.domain.axes)], table[:, len(self.domain.axes) :]

    def edges(self, collocation: int, random: np.random.Generator) -> list[Edge]:
        """Points for each condition, as many as suit so many in the domain."""
        count = max(collocation // 10, 20) * max(len(self.domain.axes) - 1, 1)
        return [edge for own in self.placed for edge in own.edges(self.domain, count, random)]
